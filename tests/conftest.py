import shlex

import pytest

from skcqte._cli import main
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


@pytest.fixture
def command(capsys):
    """Run a command line, and return its status, output and messages."""
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())
