"""Several experiments on the same real days, each planned around the earlier ones.

The days are the flights', unless a file is given. Run it again to resume.
"""

import time

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

import skcqte
from cached import N_DAYS, planned
from common import Study, percent
from planted import KEYS, at, experiment, real_days
from responses import PAYBACK, RESPONSES
from skcqte import DistributedLagRegressor, QuantileEffectTest

SHAPES = [*RESPONSES.values(), *PAYBACK.values()]
N_SETS = 20  # of planned schedules, which are slow to draw; each run shuffles one


def schedules(kind, m, rng):
    """Return every experiment's arms, with ours first."""
    if isinstance(kind, int):
        return rng.permutation(planned(kind, m, int(rng.integers(N_SETS))))
    ours = planned(1, m, int(rng.integers(2**30)))
    theirs = {
        "hourly coin flips": rng.integers(2, size=ours.shape),
        "strict alternation": (np.arange(ours.size) // 2 % 2).reshape(ours.shape),
        "another default plan": planned(1, m, int(rng.integers(2**30))),
    }
    return np.concatenate([ours, theirs[kind]])


def one_run(seed, source, resamples, unit, kind, interaction=0.0):
    """Plant 2 units of our own, and 5 to 8 of any shape for each other experiment."""
    rng = np.random.default_rng([30, seed])
    X, y = experiment(source, seed, design="coin_flip")
    y = y[..., 0]
    usual = y.mean(axis=0)
    across_days = len(usual) == 24
    ours, *theirs = schedules(kind, len(usual), rng)

    def added(arms, response):
        series = arms.reshape(1 if across_days else N_DAYS, -1)
        return lfilter(response, [1], series).reshape(y.shape) * usual * unit

    X = X.drop(columns="region").assign(treatment=ours.ravel().astype(int))
    y = y + added(ours, 2 * at(0))
    together = y + added(ours * (theirs[0] - 0.5), interaction * at(0))
    for arms in theirs:
        together += added(arms, rng.uniform(5, 8) * SHAPES[rng.integers(len(SHAPES))])
    others = {f"other {i}": arms.ravel() for i, arms in enumerate(theirs)}
    found = {}
    for name, outcome, columns in (("alone", y, {}), ("beside", together, others)):
        model = DistributedLagRegressor("mean", horizon="auto", states=[], **KEYS)
        model.set_params(across_days=across_days, alongside=list(columns))
        model.set_params(covariates=list(X.filter(["forecast"])))
        test = QuantileEffectTest(model, n_resamples=resamples, random_state=seed)
        start = time.process_time()
        total = (
            test.analyse(X.assign(**columns), outcome.ravel()).summary().loc["total"]
        )
        low, estimate, high = total[["ci_low", "estimate", "ci_high"]] / usual.sum()
        found |= {
            f"seconds {name}": time.process_time() - start,
            f"width {name}": high - low,
            f"square {name}": (estimate - 2 * unit) ** 2,
            f"ships {name}": low > 0,
        }
    named = [one for one in test.findings_ if one.kind == "interaction"]
    if interaction:
        named = [one for one in named if "other 0" in one]
    return found | {
        "covered": low <= 2 * unit <= high,
        "interaction named": bool(named),
    }


def runs(study, source, settings):
    tasks = (
        delayed(one_run)(seed, source, study.resamples, study.unit, **settings)
        for seed in range(study.runs)
    )
    return pd.DataFrame(Parallel(study.jobs)(tasks))


def plan_cost(study, source):
    """Return how many times as long a plan takes beside three others as alone."""
    days = real_days(*source)[:112, :, 0]
    dates = pd.date_range("2024-01-01", periods=len(days) + N_DAYS).to_numpy()
    times = (dates[:, None] + np.arange(days.shape[1]) * np.timedelta64(1, "h")).ravel()
    past = pd.DataFrame({"time": times[: days.size], "y": days.ravel()})
    others = [
        pd.DataFrame({"timestamp": times[days.size :], "treatment": arms.ravel()})
        for arms in planned(3, days.shape[1], 0)
    ]
    settings = {"days": N_DAYS, "start": str(dates[len(days)])[:10], "seed": 0}
    seconds = []
    for alongside in (None, others):
        start = time.process_time()
        more = {"runs": min(study.runs, 200), "alongside": alongside}
        skcqte.plan(past, timestamp="time", outcome="y", **settings, **more)
        seconds.append(time.process_time() - start)
    return pd.DataFrame({"a plan's time": [round(seconds[1] / seconds[0], 2)]})


def main():
    numbers = {"unit": (0.1, "half of the effect to plant, as a share")}
    about = "an hourly CSV with timestamp and earnings"
    study = Study("alongside", __doc__, 300, 199, numbers, file=about)
    source = study.file, "earnings" if study.file else "delay"
    cases = {f"{n} planned": {"kind": n} for n in (4, 8)}
    name = f"4 planned, one interaction of {5 * study.unit:.0%}"
    cases[name] = {"kind": 4, "interaction": 5.0}
    for kind in ("hourly coin flips", "strict alternation", "another default plan"):
        cases[f"beside {kind}"] = {"kind": kind}
    rows = []
    for name, settings in cases.items():
        means = study.cell({"case": name}, runs, study, source, settings)
        means = means.drop(columns="case").mean()
        ratios = {
            label: round((means[f"{key} beside"] / means[f"{key} alone"]) ** power, 2)
            for label, key, power in [
                ("width", "width", 1),
                ("error", "square", 0.5),
                ("time", "seconds", 1),
            ]
        }
        rates = means[["covered", "ships alone", "ships beside", "interaction named"]]
        rows.append({"case": name, **ratios, **rates.map(percent)})
    study.publish("alongside", pd.DataFrame(rows))
    study.publish("cost", plan_cost(study, source))


if __name__ == "__main__":
    main()
