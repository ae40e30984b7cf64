"""Any workers give the same numbers, and pass on errors and Ctrl-C."""

import _thread
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal
from sklearn.base import clone

from helpers import temporal
from skcqte import QuantileEffectTest, QuantileSweep
from skcqte._models.vcdp import fit, replicates
from skcqte._resampling import replicates as resampling
from skcqte._resampling.parallel import run_tasks
from skcqte.datasets import make_switchback
from skcqte.design import recommend_schedule
from skcqte.exceptions import DesignWarning
from skcqte.simulation import SwitchbackSimulator, power_analysis


@pytest.fixture(scope="module", params=["threading", "loky", "dask"])
def backend(request):
    if request.param != "dask":
        yield request.param
        return
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster),
    ):
        yield "dask"


@cache
def expected_results():
    return results(1)


def results(n_jobs):
    X, y = make_switchback(random_state=0, return_X_y=True)
    test = QuantileEffectTest(
        temporal(), method="permutation", n_resamples=399, random_state=0
    )
    sweep = QuantileSweep(test, (0.3, 0.5), n_jobs=n_jobs).fit(X, y)
    simulator = SwitchbackSimulator(temporal()).fit(X.drop(columns="treatment"), y)
    power = power_analysis(
        simulator, n_days=14, n_runs=12, n_resamples=19, n_jobs=n_jobs, random_state=0
    )
    last = sweep.estimators_[-1]
    plan = recommend_schedule(X, y, 5, 1, n_runs=2, n_jobs=n_jobs, random_state=0)
    return (
        plan.alternatives,
        sweep.summary(),
        last.bootstrap_distribution_,
        last.permutation_distribution_,
        power,
    )


def test_backends_give_identical_results(backend):
    expected = expected_results()
    with parallel_config(backend=backend):
        for ours, theirs in zip(results(2), expected, strict=True):
            assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    "config", [{"require": "sharedmem"}, {"backend": "sequential"}]
)
def test_a_configuration_that_excludes_processes(config):
    with parallel_config(**config):
        done = run_tasks(
            abs,
            [(-1,), (-2,)],
            [1, 1],
            n_jobs=2,
            verbose=0,
            unit="",
            prefer="processes",
        )
        assert list(done) == [1, 2]


def test_an_error_in_a_worker_reaches_the_caller(backend):
    tasks = [("1",), ("2",), ("three",)]
    with parallel_config(backend=backend), pytest.raises(ValueError, match="'three'"):
        list(run_tasks(int, tasks, [1] * 3, n_jobs=2, verbose=0, unit=""))


def test_batching_changes_nothing(table, monkeypatch):
    test = QuantileEffectTest(temporal(), n_resamples=50, random_state=0)
    expected = test.fit(*table).bootstrap_distribution_
    monkeypatch.setattr(resampling, "_TASK_ROWS", 1400)
    monkeypatch.setattr(replicates, "_CHUNK_VALUES", 4100)
    assert_array_equal(test.fit(*table).bootstrap_distribution_, expected)


@pytest.fixture
def ctrl_c():
    """Listen for Ctrl-C, which a shell's background jobs ignore."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_abandons_the_remaining_work(table, monkeypatch, n_jobs):
    calls, estimate, once = [], fit.estimate_effects, threading.Lock()

    def interrupt_once(*arguments):
        calls.append(None)
        if len(calls) > 4 and once.acquire(blocking=False):
            _thread.interrupt_main()
        return estimate(*arguments)

    monkeypatch.setattr(fit, "estimate_effects", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        QuantileEffectTest(temporal(), n_resamples=10**6, n_jobs=n_jobs).fit(*table)
    assert len(calls) < 100  # of 367


def test_fits_in_threads_leave_the_warning_filters_alone(table):
    before = list(warnings.filters)
    test = QuantileEffectTest(temporal(quantile=0.01), n_resamples=19)
    with pytest.warns(DesignWarning, match="Too few days") as caught:  # noqa: PT031
        inside = list(warnings.filters)
        with ThreadPoolExecutor(4) as pool:
            tests = list(pool.map(lambda _: clone(test).fit(*table), range(16)))
        assert warnings.filters == inside
    assert len(caught) == sum(len(one.warnings_) for one in tests)
    assert warnings.filters == before
    with pytest.warns(DesignWarning, match="Too few days"):
        clone(tests[0].model_).fit(*table)
