"""What a rule for where and when to run a policy earns, and if it is recommended.

Effects are planted on 28 real days, and owe nothing to the model. Run it again to
resume.
"""

from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

import skcqte
from cached import market_days, market_stretch
from common import Study, percent
from planted import at, fading
from skcqte.design import make_schedule
from skcqte.exceptions import NotIdentifiedError
from speed import best_of, show

DAYS = 28
FIRST = pd.Timestamp("2024-01-01")
ERRORS = 10  # the size of an effect, in standard errors of the total with no effect
CASES = {
    "none": "hour",
    "an even gain": "hour",
    "gains in the rush, loses at night": "hour",
    "gains in the rush, all paid back": "hour",
    "gains in half of the markets, loses in the rest": "market",
    "gains when a covariate is high, loses otherwise": "rain",
}


def with_peaks(y):
    """Give each day's hours two sharp commuting peaks, and keep their noise."""
    hour = np.arange(24)
    shape = np.exp(-((hour - 8) ** 2) / 2) + 1.2 * np.exp(-((hour - 17.5) ** 2) / 2.5)
    shape += 0.15 + 0.25 * ((hour > 8) & (hour < 22))
    return shape[:, None] * y.mean() / y.mean(axis=0)


def added(case, arms, usual, rain):
    """Return what some arms (n_days, m, r) add to the outcome, for a size of 1."""
    m, r = usual.shape
    hour = np.arange(m)[:, None] + (0 if m == 24 else 7)
    rush = ((hour >= 7) & (hour < 10) & (m == 24)) | ((hour >= 16) & (hour < 20))
    night = (hour >= 22) | (hour < (5 if m == 24 else 12))  # or the flights' mornings

    def later(response, amounts):
        series = amounts.reshape((1, -1, r) if m == 24 else amounts.shape)
        return lfilter(response, [1], series, axis=1).reshape(amounts.shape)

    if "even" in case:
        return later((at(0) + fading(1)) / 8, arms) * usual
    if "night" in case:
        return arms * usual * (1.0 * rush - night)
    if "paid back" in case:
        early = rush if m == 24 else hour < 12  # so that the day is left to pay in
        return later(at(0) - fading(2), arms * usual * early)
    if "markets" in case:
        return arms * usual * np.resize([1, -1, -1, 1], r) / 2
    if "covariate" in case:
        return arms * usual * np.where(rain > np.quantile(rain, 0.75), 1, -1 / 3)
    return 0 * arms


def one_run(seed, source, case, size, has_peaks=False):
    rng = np.random.default_rng(seed)
    n_days, m, r = market_days(*source).shape
    run = 8 if m == 24 else 5
    start = int(rng.integers(28, n_days - DAYS + 1))
    X, y, sides = market_stretch(source, start, DAYS, run)
    if has_peaks:
        factors = with_peaks(y)
        X = X.assign(forecast=X["forecast"] * np.tile(factors.ravel(), DAYS))
        y = y * factors
    schedule = make_schedule(
        DAYS, m, design="drifting", switch_length=run, random_state=rng
    )
    arms = schedule["treatment"].to_numpy().reshape(DAYS, m, 1) != (
        sides if r > 1 else 0
    )
    rain = lfilter([1], [1, -0.8], rng.normal(size=DAYS * m)).reshape(DAYS, m, 1)
    rain = np.broadcast_to(rain, y.shape)
    usual = y.mean(axis=0)
    table = X.assign(
        day=FIRST + pd.to_timedelta(X["day"], "D"),
        interval=X["interval"] + (0 if m == 24 else 7),
        arm=1 * arms.ravel(),
        rain=rain.ravel(),
        y=(y + size * added(case, 1.0 * arms, usual, rain)).ravel(),
    )
    by = CASES[case] if size else None
    result = skcqte.analyze(
        table.rename(columns={"interval": "clock hour"}),
        day="day",
        interval="clock hour",
        market="market" if r > 1 else None,
        treatment="arm",
        outcome="y",
        covariates="forecast",
        horizon="auto",
        quantiles="mean",
        by=by,
        seed=0,
    )
    if by is None:
        return result.summary()["std_error"].iloc[0] / usual.sum()
    try:
        rollout = result.rollout()
    except NotIdentifiedError:  # by chance, the covariate seemed to follow the arms
        return {"earned": 0.0, "recommended": False}
    if by == "rain":
        edges = [float(label.split()[-1]) for label in rollout.rule.index[:-1]]
        segments = np.searchsorted(edges, rain)
    else:
        segments = np.indices(y.shape)[1 if by == "hour" else 2]

    def gain(runs):  # the days run on, so that the last one pays back too
        twice = [np.tile(x, (2, 1, 1)) for x in (1.0 * runs, rain)]
        return size * added(case, twice[0], usual, twice[1])[DAYS:].sum() / y.sum()

    truth = gain(rollout.rule.to_numpy()[segments])
    low, high = np.array([rollout.low, rollout.high]) / usual.sum()
    best = sum(max(gain(segments == i), 0) for i in range(segments.max() + 1))
    covered = low - 1e-9 <= truth <= high + 1e-9
    return {
        "best": best,
        "earned": truth,
        "recommended": rollout.recommended,
        "covered": covered,
    }


def runs(study, count, *settings):
    tasks = (delayed(one_run)(seed, *settings) for seed in range(count))
    return pd.DataFrame(Parallel(study.jobs)(tasks))


def rule_table(study, source, has_peaks):
    error = runs(study, min(study.runs, 20), source, "none", 0, has_peaks)[0].median()
    rows = []
    for case, by in CASES.items():
        if (by == "market" and source[1] == 1) or (has_peaks and "rush" not in case):
            continue
        labels = {"markets": source[1], "peaks": has_peaks, "effect": case}
        settings = source, case, ERRORS * error, has_peaks
        cell = study.cell(labels, runs, study, study.runs, *settings)
        figures = cell[["best", "earned", "recommended", "covered"]].mean().map(percent)
        rows.append({"effect": case, "size": percent(ERRORS * error), **figures})
    return pd.DataFrame(rows)


def times():
    """Time an analysis of 20 markets, with and without a rule by hour and market."""
    data = skcqte.datasets.make_switchback(DAYS, 24, 20, random_state=0).frame
    arms = make_schedule(DAYS, design="drifting", switch_length=8, random_state=0)
    mirrored = arms["treatment"].to_numpy()[:, None] != np.arange(20) % 2
    data["treatment"] = 1 * mirrored.ravel()
    data["income"] *= 1 + 0.05 * data["treatment"] * np.sign(data["interval"] - 11.5)
    keys = {"day": "day", "interval": "interval", "market": "region"}
    keys |= {
        "treatment": "treatment",
        "outcome": "income",
        "horizon": "auto",
        "seed": 0,
    }
    rows = {}
    for name, quantiles in {
        "a plan's": ["mean", 0.1, 0.5, 0.9],
        "the mean": "mean",
    }.items():
        run = partial(skcqte.analyze, data, quantiles=quantiles, **keys)
        with_rule = partial(run, by=["hour", "region"])
        no_rule = patch("skcqte._results.scores.choose_rule", lambda *_: "")
        jobs = {"no segments": run, "no rule": no_rule(with_rule), "rule": with_rule}
        rows[name] = best_of(4, jobs)
    table = pd.DataFrame(rows).T
    show("Seconds, by quantiles", table)
    show("With the rule, over each", table.rdiv(table["rule"], axis=0))


def main():
    study = Study(
        "rollout",
        __doc__,
        runs=300,
        resamples=999,
        numbers={
            "markets": (1, "how many of the largest to use"),
            "peaks": (0, "1 gives hourly days two sharp commuting peaks"),
            "time": (0, "1 only times it"),
        },
        file="a CSV of timestamp, market and the outcome, in place of the flights",
    )
    if study.time:
        times()
        return
    source = study.file, int(study.markets)
    study.publish("rollout", rule_table(study, source, bool(study.peaks)))


if __name__ == "__main__":
    main()
