"""Both models and the platforms' method, on effects that owe nothing to any of them.

Each method runs under a schedule that suits it, for 28 days, and estimates the mean's
total. Run it again to resume.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from cluster_experiments import ClusteredOLSAnalysis
from joblib import Parallel, delayed
from scipy.signal import lfilter

import market
import stocks
from common import Study, percent
from skcqte import DistributedLagRegressor, QuantileEffectTest, TemporalVCDP
from skcqte.datasets import load_flights
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning
from worlds import DAYS, on_market, on_stocks, with_forecast

KEYS = {"day": "day", "interval": "interval", "treatment": "treatment"}
METHODS = [
    "lag model, auto",
    "lag model",
    "VCDP, runs of 1",
    "VCDP, runs of 3",
    "platforms",
]
FLIGHTS = load_flights().frame.rename(columns={"hour": "interval"})
# The horizon, and the share of the response that is left after each further hour, or
# the business to run.
CASES = {
    "flights, same hour": (2, None),
    "flights, next hour": (2, 0.0),
    "flights, half-life 1": (4, 0.5),
    "flights, half-life 3": (4, 0.8),
    "market, horizon 2": (2, None),
    "market, horizon 6": (6, None),
    "scooters": (2, stocks.scooters),
    "kitchen": (2, stocks.kitchen),
}


def schedule(method, n_intervals, horizon, rng):
    design, length = {
        "lag model, auto": ("jittered", n_intervals // 3),
        "lag model": ("drifting", horizon + 1),
        "VCDP, runs of 1": ("fresh", 1),
        "VCDP, runs of 3": ("fresh", 3),
        "platforms": ("coin_flip", horizon),
    }[method]
    return make_schedule(
        DAYS, n_intervals, design=design, switch_length=length, random_state=rng
    )


def on_flights(X, decay, rng):
    """Add 20% to the delays, and to the backlog what an earlier arm adds."""
    start = 14 * rng.integers(DAYS, 364 - DAYS)
    rows, arms = (
        FLIGHTS[start : start + len(X)],
        X["treatment"].to_numpy().reshape(DAYS, 14),
    )

    def respond(arms):
        return (
            1.0 * arms if decay is None else lfilter([0, 1 - decay], [1, -decay], arms)
        )

    delays, backlog = (
        rows[name].to_numpy().reshape(DAYS, 14) for name in ("delay_minutes", "backlog")
    )
    lift = 0.2 * respond(arms)
    X = X.assign(
        backlog=(backlog + backlog.mean(axis=0) * lift * (decay is not None)).ravel()
    )
    truth = 0.2 * respond(np.ones(14)) @ delays.mean(axis=0)
    history = FLIGHTS["delay_minutes"].to_numpy()[start - len(X) : start]
    y = (delays + delays.mean(axis=0) * lift).ravel()
    return with_forecast(X, history), y, truth, delays


def platforms(X, y, horizon, burn_in):
    """Drop some rows after each switch, and regress with errors by window."""
    step = np.arange(len(X))
    arm = X["treatment"].to_numpy()
    since = step - np.maximum.accumulate(step * (arm != np.roll(arm, 1)))
    dummies = pd.get_dummies(
        X.assign(weekday=X["day"] % 7)[["interval", "weekday"]].astype(str),
        drop_first=True,
        dtype=float,
    )
    table = dummies.assign(
        forecast=X["forecast"],
        target=y,
        window=step // horizon,
        treatment=np.where(arm, "B", "A"),
    )
    analysis = ClusteredOLSAnalysis(["window"], covariates=[*dummies, "forecast"])
    found = analysis.get_inference_results(table[since >= burn_in], 0.05)
    bounds = found.conf_int.lower, found.conf_int.upper
    return *(np.array([found.ate, *bounds]) * X["interval"].nunique()), False


def one_run(case, method, seed, n_resamples):
    horizon, decay = CASES[case]
    worlds = {"flights": (on_flights, 14), "market": (on_market, market.PER_DAY)}
    world, per_day = worlds.get(case.partition(",")[0], (on_stocks, 24))
    X = schedule(method, per_day, horizon, np.random.default_rng([seed, 1]))
    X, y, truth, old = world(X, decay, np.random.default_rng(seed))
    size = old.sum() / DAYS
    if method == "platforms":
        estimate, low, high, warned = platforms(X, y, horizon, horizon // 2)
    else:
        settings = {"quantile": "mean", "covariates": ["forecast"], **KEYS}
        model = TemporalVCDP(**settings)
        if method.startswith("lag model"):
            model = DistributedLagRegressor(
                horizon=horizon if method == "lag model" else "auto",
                across_days=world is not on_flights,
                **settings,
            )
        with warnings.catch_warnings(action="ignore", category=DesignWarning):
            test = QuantileEffectTest(
                model, n_resamples=n_resamples, random_state=seed
            ).fit(X, y)
        estimate, low, high = test.summary().loc[
            "total", ["estimate", "ci_low", "ci_high"]
        ]
        warned = not test.trusted_
    covered = low <= truth <= high
    return truth / size, (estimate - truth) / size, covered, not (covered or warned)


def runs(study, case, method):
    tasks = (
        delayed(one_run)(case, method, seed, study.resamples)
        for seed in range(study.runs)
    )
    return pd.DataFrame(
        Parallel(study.jobs)(tasks), columns=["truth", "error", "covered", "silent"]
    )


def main():
    study, rows = Study("comparison", __doc__, runs=300, resamples=199), []
    for case, method in itertools.product(CASES, METHODS):
        if "VCDP" in method and callable(CASES[case][1]):
            continue  # it would have no state
        if "auto" in method and case == "market, horizon 6":
            continue  # it would repeat the row before
        cell = study.cell({"case": case, "method": method}, runs, study, case, method)
        figures = {
            "truth": cell["truth"].mean(),
            "bias": cell["error"].mean(),
            "error": np.sqrt(np.mean(cell["error"] ** 2)),
            "coverage": cell["covered"].mean(),
            "missed, no warning": cell["silent"].mean(),
        }
        rows.append(
            {
                "case": case,
                "method": method,
                **{k: percent(v) for k, v in figures.items()},
            }
        )
    study.publish("comparison", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
