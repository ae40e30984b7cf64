import shlex

import pytest

from helpers import warnings_of
from skcqte._cli import main
from skcqte.datasets import make_switchback


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    """Fail on a DesignWarning of any kind but those in the test's `may_warn`."""
    kinds = {k for mark in pyfuncitem.iter_markers("may_warn") for k in mark.args}
    if not kinds:
        return (yield)
    with warnings_of(*kinds):
        return (yield)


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
