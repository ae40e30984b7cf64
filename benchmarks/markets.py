"""Mirrored markets and holdouts on real days, and what many markets cost.

The markets are the three airports of the flights, unless a file is given. Run it again
to resume.
"""

import time
import tracemalloc

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

from cached import market_days, market_stretch, markets_table
from common import Study, percent
from planted import KEYS, at, fading
from skcqte import DistributedLagRegressor, QuantileEffectTest
from skcqte._models.designs import draw_schedule
from skcqte.design import recommend_schedule


def analyse(X, y, seed, resamples, **settings):
    model = DistributedLagRegressor("mean", horizon="auto", market="market", **KEYS)
    model.set_params(states=[], covariates=list(X.filter(["forecast"])), **settings)
    test = QuantileEffectTest(model, n_resamples=resamples, random_state=seed)
    return test.analyse(X, y.ravel())


def one_run(seed, source, resamples, design, gains=0.0, response=None, run=0, days=28):
    """Plant `gains` by market. With holdouts, one market is treated."""
    rng = np.random.default_rng([29, seed])
    every = market_days(*source)
    n, m, r = every.shape
    is_long = run >= m
    settings = {"across_days": m == 24 or is_long, "reach": 2 * m if is_long else None}
    kind = "balanced" if is_long else "drifting"
    slowest = 1.25 if m == 24 and run in (0, 8) else 1.0
    run = run or (8 if m == 24 else 5)
    start = int(rng.integers(28 * (n >= days + 28), n - days + 1))
    X, y, is_mirror = market_stretch(source, start, days, run)
    count = r if design == "independent" else 1
    arms = draw_schedule((m, count, days), run, kind, None, rng, slowest=slowest)
    arms = np.abs(np.moveaxis(arms, 2, 0) - is_mirror * (design == "mirrored"))
    usual = y.mean(axis=0)
    treated = np.ones(r, bool)
    if design not in ("mirrored", "common", "independent"):
        treated = np.arange(r) == (seed % r if r > 4 else 0)
        settings["holdout"] = np.flatnonzero(~treated).tolist()
    if design == "unrelated holdouts":  # from other days, and another time of day
        y = np.where(treated, y, np.roll(y[::-1], 7, axis=1))
    arms = arms * treated
    response = at(0) if response is None else response
    series = arms.reshape(1 if settings["across_days"] else days, -1, r)
    added = lfilter(response, [1], series, axis=1).reshape(y.shape) * usual * gains
    arrived = response.sum() if settings["across_days"] else response.cumsum()[:m, None]
    truth = (arrived * usual * gains * treated).sum()
    if design == "a holdout loses":
        added[..., np.flatnonzero(~treated)[0]] -= added.sum(axis=2) / 3
    X = X.assign(treatment=arms.ravel().astype(int))
    y = y + added
    if design == "alone":
        X, y, settings["holdout"] = X[treated[X["market"]]], y[..., treated], None
    test = analyse(X, y, seed, resamples, **settings)
    total = test.summary().loc["total"]
    size = usual[:, treated].sum()
    return {
        "error": (total["estimate"] - truth) / size,
        "half-width": (total["ci_high"] - total["ci_low"]) / 2 / size,
        "covered": total["ci_low"] <= truth <= total["ci_high"],
        "ships": total["ci_low"] > 0 and test.trusted_,
        "verdict": total["ci_low"] > 0 or total["ci_high"] < 0,
        "named": any(one.kind == "holdout" for one in test.findings_),
    }


def cases(r, m, n, unit):
    """Return `one_run`'s arguments by name. The smallest effect is one `unit`."""
    first, last = np.eye(r)[[0, -1]]
    one, two, five, ten = (f"{k * unit:.0%}" for k in (1, 2, 5, 10))
    found = {
        "common": {"design": "common"},
        "independent": {"design": "independent"},
        "mirrored": {},
        f"{one} everywhere": {"gains": unit},
        f"{two} everywhere": {"gains": 2 * unit},
        f"{five} in the largest": {"gains": 5 * unit * first},
        f"{five} in the smallest": {"gains": 5 * unit * last},
        f"{five} and -{five} in the two largest": {
            "gains": 5 * unit * (first - np.eye(r)[1])
        },
        f"{five}, all paid back": {"gains": 5 * unit, "response": at(0) - fading(2)},
        "one market alone": {"design": "alone"},
        "the others held out": {"design": "holdouts"},
        "unrelated holdouts": {"design": "unrelated holdouts"},
        f"{five}, of which a holdout loses a third": {
            "design": "a holdout loses",
            "gains": 5 * unit,
        },
    }
    if n >= 84:
        slow = {"gains": 10 * unit, "run": 5 * m // 2, "days": 56}
        found[f"reach of 2 days: {ten}"] = slow
        found[f"reach of 2 days: {ten}, all paid back"] = slow | {
            "response": at(0) - fading(m / 2)
        }
    return {name: {"design": "mirrored"} | case for name, case in found.items()}


def at_detectable(study, source):
    """Plan on all the days, and return cases at the sizes that the plan can detect."""
    days = market_days(*source)
    n_days = min(28, len(days) - 10)
    plan = recommend_schedule(
        markets_table(0, days),
        days.ravel(),
        n_days,
        market="market",
        across_days=days.shape[1] == 24,
        n_runs=max(2 * study.runs // 3, 2),
        n_jobs=study.jobs,
        random_state=0,
    )
    print(plan.markets.to_string())
    return plan.alternatives.query("recommended")


def runs(study, source, settings):
    tasks = (
        delayed(one_run)(seed, source, study.resamples, **settings)
        for seed in range(study.runs)
    )
    return pd.DataFrame(Parallel(study.jobs)(tasks))


def cost(n_markets, resamples):
    """Return the seconds and the peak megabytes of one test of generated markets."""
    rng = np.random.default_rng(0)
    y = rng.gamma(100, size=(28, 24, n_markets)) * rng.gamma(400, size=(28, 24, 1))
    arms = np.moveaxis(draw_schedule((24, 1, 28), 8, "drifting", None, rng), 2, 0)
    X = markets_table(0, y)
    X["treatment"] = ((arms + np.arange(n_markets)) % 2).ravel().astype(int)
    start = time.process_time()
    analyse(X, y, 0, resamples, across_days=True)
    seconds = time.process_time() - start
    tracemalloc.start()
    analyse(X, y, 0, resamples, across_days=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"markets": n_markets, "seconds": seconds, "peak MB": peak / 1e6}


def main():
    numbers = {
        "count": (100, "how many of the largest markets to use"),
        "unit": (0.03, "the smallest effect to plant, as a share"),
    }
    about = "an hourly CSV: the timestamp, the market, and last the outcome"
    study = Study("markets", __doc__, 300, 199, numbers, file=about)
    source = study.file, study.count
    n, m, r = market_days(*source).shape
    found = cases(r, m, n, study.unit)
    best = study.cell(
        {"markets": r, "name": "plan"}, at_detectable, study, source
    ).iloc[0]
    planned = {
        "design": "mirrored",
        "run": best["switch_length"],
        "days": best["n_days"],
    }
    late = at(m // 6)
    for speed, response in (("fast", at(0)), ("late", late)):
        gains = best[f"detectable_{speed}"]
        name = f"the plan's detectable effect, {speed}"
        found[name] = planned | {"gains": gains, "response": response}
    rows = []
    for name, settings in found.items():
        cell = study.cell({"markets": r, "case": name}, runs, study, source, settings)
        means = cell.drop(columns=["markets", "case"]).mean().rename({"error": "bias"})
        error = np.sqrt((cell["error"] ** 2).mean())
        rows.append({"case": name, "error": percent(error), **means.map(percent)})
    study.publish(f"markets-{r}", pd.DataFrame(rows))
    cost(2, 9)  # which compiles
    costs = [cost(count, 5 * study.resamples) for count in (10, 100)]
    study.publish("cost", pd.DataFrame(costs).round(2))


if __name__ == "__main__":
    main()
