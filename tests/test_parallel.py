"""Any workers give the same numbers, and pass on errors and Ctrl-C."""

import _thread
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal

import skcqte
from helpers import temporal
from skcqte import QuantileEffectTest, QuantileSweep
from skcqte._engine import resampling
from skcqte._engine.parallel import run_tasks
from skcqte.datasets import make_switchback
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
    return (
        sweep.summary(),
        last.bootstrap_distribution_,
        last.permutation_distribution_,
        power,
    )


def test_backends_give_identical_results(backend):
    expected = results(1)
    with parallel_config(backend=backend):
        for ours, theirs in zip(results(2), expected, strict=True):
            assert_array_equal(ours, theirs)


def test_an_error_in_a_worker_reaches_the_caller(backend):
    tasks = [("1",), ("2",), ("three",)]
    with parallel_config(backend=backend), pytest.raises(ValueError, match="'three'"):
        list(run_tasks(int, tasks, [1] * 3, n_jobs=2, verbose=0, unit=""))


def test_batching_changes_nothing(table, monkeypatch):
    test = QuantileEffectTest(temporal(), n_resamples=50, random_state=0)
    expected = test.fit(*table).bootstrap_distribution_
    monkeypatch.setattr(resampling, "_TASK_ROWS", 1400)
    monkeypatch.setattr(resampling, "_CHUNK_VALUES", 4100)
    assert_array_equal(test.fit(*table).bootstrap_distribution_, expected)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_abandons_the_remaining_work(table, monkeypatch, n_jobs):
    calls, estimate, once = [], resampling.estimate_effects, threading.Lock()

    def interrupt_once(*arguments):
        calls.append(None)
        if len(calls) > 4 and once.acquire(blocking=False):
            _thread.interrupt_main()
        return estimate(*arguments)

    monkeypatch.setattr(resampling, "estimate_effects", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        QuantileEffectTest(temporal(), n_resamples=10**6, n_jobs=n_jobs).fit(*table)
    assert len(calls) < 100  # of 367


def test_runs_where_no_cache_can_be_written(tmp_path):
    # A file in place of each cache folder stops even root from writing there.
    package = tmp_path / "skcqte"
    shutil.copytree(
        Path(skcqte.__file__).parent,
        package,
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    blocked = package / "_engine" / "__pycache__"
    blocked.touch()
    homes = ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR")
    script = (
        "import skcqte; model = skcqte.TemporalVCDP().fit([[0], [1], [2]], [1, 3, 5]);"
        "print(skcqte.__file__, *model.predict([[3]]).round())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env={**os.environ, **dict.fromkeys(homes, str(blocked))},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.strip() == f"{package / '__init__.py'} 7.0"
    assert not list(tmp_path.rglob("*.nbi"))
