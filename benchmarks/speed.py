"""Time skcqte beside its peers, on the same problems in the same run.

Each figure is the best of several rounds, taken in turn with its peers' rounds, so
that a busy machine slows all alike.
"""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.linear_model import QuantileRegressor
from threadpoolctl import threadpool_limits

from skcqte import (
    DistributedLagRegressor,
    QuantileEffectTest,
    QuantileSweep,
    SpatioTemporalVCDP,
    TemporalVCDP,
)
from skcqte._models.vcdp.replicates import regenerate
from skcqte._solver.cells import fit_cells
from skcqte.datasets import make_switchback
from skcqte.design import make_schedule, recommend_schedule
from skcqte.exceptions import DesignWarning
from skcqte.preprocessing import make_panel
from skcqte.simulation import SwitchbackSimulator, power_analysis

KEYS = {"day": "day", "interval": "interval", "treatment": "treatment"}

# boot.rq draws its own problems from a cell. boot.rq.xy, the compiled loop inside
# it, takes rows by index, and so can be given exactly ours.
R_SCRIPT = """
suppressMessages(library(quantreg))
data <- matrix(readBin("problems", "double", 5 * 40 * 24000), ncol = 5, byrow = TRUE)
x <- data[, 1:4]; y <- data[, 5]; rows <- matrix(seq_along(y), 40)
whole <- function() for (j in 1:24)
  boot.rq(x[rows[, j], ], y[rows[, j]], 0.5, R = 1000, bsmethod = "xy")
best <- function(f) min(replicate(3, system.time(f())[["elapsed"]]))
writeBin(as.vector(t(boot.rq.xy(x, y, rows))), "coef")
cat(best(whole), best(function() boot.rq.xy(x, y, rows)))
"""


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def best_of(rounds, jobs):
    times = [{name: timed(job) for name, job in jobs.items()} for _ in range(rounds)]
    return pd.DataFrame(times).min()


def show(title, table):
    print(
        f"\n{title}\n{table.to_string(float_format='{:,.4g}'.format, na_rep='')}",
        flush=True,
    )


def make_job(
    days=40, intervals=24, regions=None, resamples=999, quantiles=(0.5,), n_jobs=1
):
    data = make_switchback(days, intervals, regions, random_state=0)
    model = TemporalVCDP(**KEYS)
    if regions:
        places = {"neighbors": data.neighbors, "coordinates": data.coordinates}
        model = SpatioTemporalVCDP(**KEYS, region="region", **places)
    test = QuantileEffectTest(
        model, n_resamples=resamples, n_jobs=n_jobs, random_state=0
    )
    estimator = QuantileSweep(test, quantiles) if len(quantiles) > 1 else test
    return partial(estimator.fit, data.data, data.target)


def bootstrap_problems():
    """Return the 24,000 regressions of one test: X (24000, 40, 4) and y."""
    model = TemporalVCDP(**KEYS).fit(*make_switchback(random_state=0, return_X_y=True))
    draws = np.random.default_rng(0).random((1000, 2, 40))
    chunks = [
        np.concatenate([d, t[..., :1, :]], axis=3)
        for d, t in regenerate([model.fit_], draws)
    ]
    data = np.concatenate(chunks).reshape(-1, 5, 40).swapaxes(1, 2)
    return data[..., :4], data[..., 4]


def peers(rounds):
    X, y = bootstrap_problems()
    design, target = (
        np.ascontiguousarray(a)[:, None, None] for a in (X.swapaxes(1, 2), y[:, None])
    )

    def ours():
        return fit_cells(design, target, np.ones((1, 1, 40), bool), [0.5])[:, 0, 0, 0]

    def scikit_learn():
        fits = (QuantileRegressor(alpha=0).fit(X[i, :, 1:], y[i]) for i in range(96))
        return np.array([[fit.intercept_, *fit.coef_] for fit in fits])

    def statsmodels():
        with warnings.catch_warnings(action="ignore"):
            return np.array(
                [sm.QuantReg(y[i], X[i]).fit(0.5).params for i in range(96)]
            )

    solvers = {
        "skcqte, solver alone": ours,
        "scikit-learn": scikit_learn,
        "statsmodels": statsmodels,
    }
    coefs, test, times = (
        {name: solve() for name, solve in solvers.items()},
        make_job(),
        [],
    )
    probe = ["Rscript", "-e", "library(quantreg)"]
    has_r = (
        shutil.which("Rscript")
        and not subprocess.run(probe, capture_output=True).returncode
    )
    with tempfile.TemporaryDirectory() as folder:
        np.dstack([X, y]).tofile(Path(folder, "problems"))
        Path(folder, "peer.R").write_text(R_SCRIPT)
        for _ in range(rounds):
            row = {"skcqte, whole test": min(timed(test) for _ in range(3)) / 24_000}
            row |= {
                name: timed(solve) / len(coefs[name]) for name, solve in solvers.items()
            }
            if has_r:
                printed = subprocess.check_output(
                    ["Rscript", "peer.R"], cwd=folder, text=True
                )
                row["boot.rq"], row["boot.rq's inner loop"] = (
                    np.array(printed.split(), float) / 24_000
                )
                coefs["boot.rq's inner loop"] = np.fromfile(
                    Path(folder, "coef")
                ).reshape(-1, 4)
            times.append(row)

    def loss(coef):
        return np.abs(
            y[: len(coef)] - np.einsum("bnp,bp->bn", X[: len(coef)], coef)
        ).sum(axis=1)

    excess = {
        name: loss(coef) / loss(coefs["skcqte, solver alone"][: len(coef)]) - 1
        for name, coef in coefs.items()
    }
    if (
        min(gaps.min() for gaps in excess.values()) < -1e-9
        or excess["scikit-learn"].max() > 1e-6
    ):
        sys.exit("The objectives disagree.")
    cost = pd.DataFrame(times).min()
    table = {
        "µs per regression": 1e6 * cost,
        "times the whole test": cost / cost.iloc[0],
        "worst excess loss": {name: gaps.max() for name, gaps in excess.items()},
    }
    show("Peers, on one core", pd.DataFrame(table, cost.index))
    if not has_r:
        print("R with quantreg was not found, so boot.rq is left out.")


def jobs(rounds):
    X, y = make_switchback(
        68, direct_effect=0, state_effect=0, random_state=0, return_X_y=True
    )
    simulator = SwitchbackSimulator(TemporalVCDP(**KEYS)).fit(
        X.drop(columns="treatment"), y
    )
    deciles = np.arange(1, 10) / 10

    def power(n_jobs):
        return partial(
            power_analysis,
            simulator,
            n_days=40,
            effect_sizes=[0, 0.01],
            n_jobs=n_jobs,
            random_state=0,
        )

    def solver_alone(n_jobs):
        """Work with no serial part, whose speed-up is all that the machine allows."""
        X, y = bootstrap_problems()
        cells = X.swapaxes(1, 2).copy()[:, None, None], y.copy()[:, None, None, None]
        solve = delayed(fit_cells)(*cells, np.ones((1, 1, 40), bool), [0.5])
        return partial(Parallel(n_jobs, prefer="threads"), [solve] * 40)

    makers = {
        "solver alone": (40 * 24_000, solver_alone),
        "temporal test": (24 * 1000, make_job),
        "nine-quantile sweep": (24 * 9000, partial(make_job, quantiles=deciles)),
        "paper's spatial job": (
            34 * 12 * 9 * 501,
            partial(make_job, 24, 34, 12, 500, deciles),
        ),
        "power analysis, 400 runs": (24 * 200 * 400, power),
    }
    rows = {}
    for name, (count, make) in makers.items():
        one, two = best_of(2 * rounds, {n: make(n_jobs=n) for n in (1, 2)})
        rows[name] = {
            "seconds": one,
            "µs per regression": 1e6 * one / count,
            "speed-up on 2 workers": one / two,
        }
    show("Whole jobs", pd.DataFrame(rows).T)


def lag_job(
    days=28,
    intervals=24,
    regions=None,
    quantiles=("mean",),
    resamples=999,
    n_jobs=1,
    **settings,
):
    data = make_switchback(
        days, intervals, regions, design="jittered", switch_length=2, random_state=0
    )
    places = {"region": "region", "neighbors": data.neighbors} if regions else {}
    model = DistributedLagRegressor(**KEYS, across_days=True, **places | settings)
    test = QuantileEffectTest(
        model, n_resamples=resamples, n_jobs=n_jobs, random_state=0
    )
    return partial(QuantileSweep(test, quantiles).analyse, data.data, data.target)


def own_days(path, outcome, n_days, regions=None):
    """Return the first days of an hourly file with arms drawn on them, or made ones."""
    if path is None:
        X, y = make_switchback(n_days, 24, regions, random_state=0, return_X_y=True)
        X = X.drop(columns="treatment")
    else:
        region = "region" if regions else None
        table = pd.read_csv(path).drop(columns=["lon", "lat"], errors="ignore")
        X = make_panel(table, freq="1h", region=region)
        X["day"], X["interval"] = (X[k].factorize(True)[0] for k in ("day", "interval"))
        X = X[X["day"] < n_days]
        y = X.pop(outcome)
    labels = X["region"].unique() if regions else None
    arms = make_schedule(
        n_days, 24, labels, design="jittered", switch_length=3, random_state=0
    )
    return X.merge(arms, how="left"), y.to_numpy()


def refits(rounds, zones=None, hourly=None):
    X, y = own_days(zones, "fare_revenue", 28, regions=21)
    columns = np.column_stack([X["treatment"].shift(k, fill_value=0) for k in range(3)])
    columns = np.column_stack([np.ones(len(y)), columns])

    def least_squares():
        for _ in range(200):
            np.linalg.lstsq(columns, y, rcond=None)

    def test(model, X, y, resamples, n_jobs):
        options = {"n_resamples": resamples, "n_jobs": n_jobs, "random_state": 0}
        return partial(QuantileEffectTest(model, **options).analyse, X, y)

    lag = partial(
        DistributedLagRegressor, **KEYS, region="region", states=[], across_days=True
    )
    cases = {
        "mean": (lag("mean"), X, y, 4999),
        "median": (lag(0.5), X, y, 4999),
        "TemporalVCDP": (TemporalVCDP(**KEYS), *own_days(hourly, "earnings", 40), 4999),
    }
    made = {(k, n): test(*case, n) for k, case in cases.items() for n in (1, 2)}
    times = best_of(rounds, made | {("lstsq", 1): least_squares})
    times = times.set_axis(pd.MultiIndex.from_tuples(times.index)).unstack()
    table = {
        "seconds": times[1],
        "a refit, in lstsq": (times[1] / 4999 / (times[1]["lstsq"] / 200))[
            ["mean", "median"]
        ],
        "speed-up on 2 workers": times[1] / times[2],
    }
    show("Whole tests of 4,999 resamples", pd.DataFrame(table).loc[list(cases)])


def traced(job):
    """Return the peak of the memory that a job allocates."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def lags(rounds):
    from cluster_experiments import ClusteredOLSAnalysis

    X, y = make_switchback(
        28, design="jittered", switch_length=2, random_state=0, return_X_y=True
    )
    table = X.assign(
        target=y, window=X.index // 2, treatment=np.where(X["treatment"], "B", "A")
    )
    peer, deciles = (
        ClusteredOLSAnalysis(["window"], covariates=["demand", "supply"]),
        np.arange(1, 10) / 10,
    )
    vcdp = make_job(28, quantiles=deciles)
    sweep = vcdp().central()
    times = best_of(
        2 * rounds,
        {
            "peer": partial(peer.get_pvalue, table),
            "mean": lag_job(),
            "auto": lag_job(horizon="auto"),
            "sweep": lag_job(quantiles=deciles),
            "vcdp": vcdp,
            "checks": partial(sweep.model_.diagnose, sweep.result().inference),
        },
    )
    ratios = {
        "ms for one ClusteredOLSAnalysis fit": 1e3 * times["peer"],
        "refits for the mean in that time": 1000 * times["peer"] / times["mean"],
        "an open horizon, in tests at horizon 2": times["auto"] / times["mean"],
        "nine-quantile sweep, in VCDP sweeps": times["sweep"] / times["vcdp"],
        "the VCDP's checks, as a share of its sweep": times["checks"] / times["vcdp"],
    }
    show("The lag model on 28 x 24 rows", pd.Series(ratios))

    base, growth = {"days": 28, "intervals": 24, "regions": 4}, {}
    for level in ("mean", 0.5):
        sizes = {"base": base} | {
            name: {**base, name: 10 * n} for name, n in base.items()
        }
        made = {
            k: lag_job(**size, quantiles=[level], resamples=49)
            for k, size in sizes.items()
        }
        for what, cost in (
            ("time", best_of(rounds, made)),
            ("memory", pd.Series({name: traced(job) for name, job in made.items()})),
        ):
            growth[f"{what} at {level}"] = (cost / cost["base"]).iloc[1:]
    show(f"Ten times one of {base}", pd.DataFrame(growth))


def carryover(rounds):
    ratios = {}
    design = {"design": "jittered", "switch_length": 8, "random_state": 0}
    for regions in (None, 12):
        data = make_switchback(28, 24, regions, **design)
        model = TemporalVCDP(**KEYS)
        if regions:
            model = SpatioTemporalVCDP(
                **KEYS, region="region", neighbors=data.neighbors
            )
        jobs = {}
        for kind in ("markov", "schedule"):
            test = QuantileEffectTest(
                clone(model).set_params(carryover=kind), random_state=0
            )
            sweep = QuantileSweep(test, (0.1, 0.5, 0.9))
            for name, estimator in {"test": test, "sweep of 3": sweep}.items():
                jobs[name, kind] = partial(estimator.fit, data.data, data.target)
        times = best_of(rounds, jobs)
        times = times.set_axis(pd.MultiIndex.from_tuples(times.index)).unstack()
        ratios[f"{regions or 1} regions"] = times["schedule"] / times["markov"]
    show("Carryover from the schedule, in times the paper's", pd.DataFrame(ratios))


def cities(rounds):
    made = {
        (n, name): lag_job(regions=n, resamples=99, neighbors=None, spillover=name)
        for n in (30, 300)
        for name in ("local", "city")
    }
    costs = {"seconds": best_of(rounds, made).to_numpy()}
    costs["MB"] = [traced(job) / 1e6 for job in made.values()]
    table = pd.DataFrame(costs, pd.MultiIndex.from_tuples(made))
    ratios = table.xs("city", level=1) / table.xs("local", level=1)
    growth = (table.loc[300] / table.loc[30]).add_prefix(
        "300 regions over 30, ", axis=0
    )
    show(
        "The city term",
        pd.concat([ratios.add_prefix("with it over without, at ", axis=0), growth]),
    )


def plan_job(horizon, hourly=None, **settings):
    X, y = own_days(hourly, "earnings", 175)
    options = {"across_days": True, "random_state": 0, **settings}
    return partial(recommend_schedule, X, y, (14, 28), horizon, **options)


def plans(rounds, hourly=None, against=None):
    """Time the default plan, beside that of the release in another checkout."""
    jobs = {"this, auto": ("auto", {}), "this, horizon 2": (2, {})}
    if against:
        jobs["the other, horizon 2"] = 2, {"PYTHONPATH": str(Path(against).resolve())}
    script = (
        "from speed import *; job = plan_job({!r}, {!r}); job(n_runs=2); "
        "print(timed(job))"
    )
    path = hourly and str(Path(hourly).resolve())
    times = {
        name: next(in_new_process(script.format(horizon, path), **environment))
        for name, (horizon, environment) in jobs.items()
    }
    show("Seconds for a default plan", pd.Series(times))


def planning(rounds):
    import cluster_experiments as ce

    X, y = make_switchback(
        175, direct_effect=0, state_effect=0, random_state=0, return_X_y=True
    )
    time_of_row = pd.Timestamp("2024-01-01") + pd.to_timedelta(X.index, "h")
    peer = ce.PowerAnalysis(
        ce.ConstantPerturbator(),
        ce.SwitchbackSplitter("time", "2h", ["time"]),
        ce.ClusteredOLSAnalysis(["time"], covariates=["demand"]),
        n_simulations=20,
    )
    table = X.assign(target=y, time=time_of_row).drop(columns="treatment")[: 28 * 24]
    plan = partial(
        recommend_schedule, X, y, 28, 2, across_days=True, n_runs=100, random_state=0
    )
    times = best_of(
        rounds,
        {"peer": partial(peer.power_analysis, table, average_effect=0.0)}
        | {n: partial(plan, n_jobs=n) for n in (1, 2)},
    )
    ours, theirs = times[1] / 500, times["peer"] / 20
    ratios = {
        "ms for an experiment and its test": 1e3 * ours,
        "in experiments of cluster-experiments": ours / theirs,
        "speed-up on 2 workers": times[1] / times[2],
    }
    show("A plan of 28 days on 175 x 24 rows", pd.Series(ratios))


def panel_job(n_events):
    rng = np.random.default_rng(0)
    seconds = rng.integers(70 * 86_400, size=n_events)
    events = pd.DataFrame(
        {
            "timestamp": pd.Timestamp("2024-01-01", tz="UTC")
            + pd.to_timedelta(seconds, "s"),
            "region": rng.integers(20, size=n_events),
            "arm": seconds // 3600 % 2,
            "fare": rng.gamma(2, size=n_events),
        }
    )
    rules = {"fare": "sum", "trips": "count"}
    return partial(
        make_panel,
        events,
        timezone="Europe/Berlin",
        treatment="arm",
        region="region",
        aggregate=rules,
    )


def million_rows_job():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10**6, 3))
    return partial(TemporalVCDP().fit, X, X.sum(axis=1) + rng.standard_t(3, 10**6))


def scaling(rounds):
    base = {"days": 40, "intervals": 24, "regions": 4, "resamples": 199}
    larger = {
        f"10 times the {name}": make_job(**{**base, name: 10 * size})
        for name, size in base.items()
    }
    times = best_of(rounds, {"base": make_job(**base), **larger})
    show(f"Time relative to {base}", (times / times["base"]).iloc[1:])

    rows = {}
    for name, call in {
        "test, 999 resamples": "make_job()",
        "test, 99,999 resamples": "make_job(resamples=99_999)",
        "test, 365 x 48 x 100, 39 resamples": "make_job(365, 48, 100, 39)",
        "lag model, 28 x 96 x 300, horizon 8": "lag_job(28, 96, 300, resamples=39, "
        "horizon=8)",
        "one fit on a million rows": "million_rows_job()",
        "make_panel, 1 million events": "panel_job(10**6)",
        "make_panel, 5 million events": "panel_job(5 * 10**6)",
    }.items():
        seconds, peak = in_new_process(
            f"from speed import *; print(timed({call}), peak_memory())"
        )
        rows[name] = {"seconds": seconds, "peak MB": peak}
    show("Each in a new process", pd.DataFrame(rows).T)


def peak_memory():
    """Return this process's peak resident megabytes. Only Linux reports its own."""
    status = Path("/proc/self/status")
    return (
        int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
        if status.exists()
        else np.nan
    )


def in_new_process(script, **environment):
    options = {
        "cwd": Path(__file__).parent,
        "env": {**os.environ, **environment},
        "text": True,
    }
    return map(
        float,
        subprocess.check_output([sys.executable, "-c", script], **options).split(),
    )


def startup(rounds):
    script = "from speed import *; print(timed(lambda: make_job()()))"
    times = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            times.append(
                [next(in_new_process(script, NUMBA_CACHE_DIR=cache)) for _ in range(2)]
            )
    table = pd.DataFrame(times, columns=["compiling", "from the cache"])
    show("Seconds for the first test of a process", table.agg(["min", "max"]).T)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            peers,
            jobs,
            lags,
            refits,
            carryover,
            cities,
            plans,
            planning,
            scaling,
            startup,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--zones",
        help="a CSV of timestamp, region and fare_revenue by hour, to time real rows",
    )
    parser.add_argument("--hourly", help="one of timestamp, states and earnings")
    parser.add_argument("--against", help="a checkout of another release, for plans")
    options = parser.parse_args()
    warnings.simplefilter("ignore", DesignWarning)
    parts["plans"] = partial(plans, hourly=options.hourly, against=options.against)
    parts["refits"] = partial(refits, zones=options.zones, hourly=options.hourly)
    print(
        platform.platform(),
        f"{os.cpu_count()} cores, Python {platform.python_version()}",
    )
    with threadpool_limits(1):
        for name in options.only:
            parts[name](options.rounds)
