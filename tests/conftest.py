import pytest

from skcqte.datasets import make_switchback


@pytest.fixture
def experiment():
    return make_switchback(n_days=24, n_intervals=8, random_state=0)


@pytest.fixture
def table(experiment):
    return experiment.data, experiment.target


@pytest.fixture
def city():
    return make_switchback(n_days=24, n_intervals=6, n_regions=6, random_state=0)
