"""Percentiles, segments and daily looks, on real departures with planted effects.

The departures are those of nycflights13 (CC0). Run it again to resume.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import skcqte
from common import Study, percent
from planted import KEYS, departures, experiment, real_days, table_of
from skcqte import DistributedLagRegressor, QuantileEffectTest, Scorecard
from skcqte.design import make_schedule, recommend_schedule
from skcqte.preprocessing import make_panel

DAYS, FIRST, HOURS = 28, 6, 16
PERCENTILES = (50, 90, 99)
# What the policy does to a delay, and how many minutes after its arm it does so.
EFFECTS = {
    "none": (lambda delay: delay, 0),
    "a shift of 5 minutes": (lambda delay: delay - 5, 0),
    "the tail alone, late": (lambda d: d - 0.4 * np.maximum(d - 15, 0), 30),
}


def trial(seed):
    """Return 28 days of departures, a schedule, and each one's earlier arms."""
    rng, table = np.random.default_rng(seed), departures(FIRST, FIRST + HOURS - 1)
    start = pd.Timestamp("2013-01-01") + pd.Timedelta(days=rng.integers(365 - DAYS))
    minutes = (table["time"] - start).dt.total_seconds() // 60
    rows = table[minutes.between(0, DAYS * 1440 - 1)]
    day, minute = np.divmod(minutes[rows.index].to_numpy(int), 1440)
    plan = make_schedule(
        DAYS, HOURS, design="jittered", switch_length=3, random_state=rng
    )
    arms = plan["treatment"].to_numpy().reshape(DAYS, HOURS)

    def arm(before):
        hour = (minute - before) // 60 - FIRST
        return np.where(hour >= 0, arms[day, np.maximum(hour, 0)], 0), hour >= 0

    hours = 24 * plan["day"] + FIRST + plan["interval"]
    plan["timestamp"] = start + pd.to_timedelta(hours, "h")
    return rows, plan[["timestamp", "treatment"]], arm


class Lean(DistributedLagRegressor):
    """The same estimates and intervals, with no checks to distrust them."""

    def diagnose(self, result):
        return []


def analyze(rows, plan, seed, resamples, metric, rule, by=None):
    column = {metric.partition(":")[0]: rule}
    with warnings.catch_warnings(action="ignore"):
        panel = make_panel(rows, "time", schedule=plan, aggregate=column, by=by)
    model = Lean("mean", horizon=1, states=[], **KEYS)
    test = QuantileEffectTest(model, n_resamples=resamples, random_state=seed)
    return Scorecard(test, [metric], by=by).analyse(panel[list(KEYS)], panel)


def percentile_run(seed, effect, percentile, resamples):
    (rows, plan, arm), (change, lateness) = trial(seed), EFFECTS[effect]
    (treated, reached), delay = arm(lateness), rows["delay"].to_numpy()
    # Delays are logged in whole minutes, which a uniform part makes continuous again.
    delay = delay + np.random.default_rng(seed).uniform(-0.5, 0.5, len(delay))
    seen, new = (np.where(one, change(delay), delay) for one in (treated, reached))
    truth = np.percentile(new, percentile) - np.percentile(delay, percentile)
    rule = f"p{percentile}"
    result = analyze(
        rows.assign(delay=seen), plan, seed, resamples, f"delay:{rule}", rule
    )
    found, now = result.decisions().iloc[0], arm(0)[0]
    settled = now == arm(30)[0]
    old, new = (np.percentile(seen[settled & (now == a)], percentile) for a in (0, 1))
    return {
        "truth": truth,
        "error": found["estimate"] - truth,
        "error after a burn-in": new - old - truth,
        "covered": float(found["low"] <= truth <= found["high"]),
    }


def segment_run(seed, only, resamples):
    """Cut late minutes by a fifth of their usual size, at one airport or at all."""
    rows, plan, arm = trial(seed)
    rows = rows.assign(late=rows["delay"].clip(lower=0))
    usual = rows.groupby(["airport", rows["time"].dt.hour])["late"].transform("mean")
    cut = -0.2 * usual * (True if only is None else rows["airport"] == only)
    truth = cut.groupby(rows["airport"]).sum() / DAYS
    rows["late"] += cut * arm(0)[0]
    found = (
        analyze(rows, plan, seed, resamples, "late", "sum", "airport")
        .segments()
        .droplevel([0, 1])
    )
    return {
        "covered": float(truth.between(found["low"], found["high"]).all()),
        "differ": float(found["p_difference"].iloc[0] < 0.05),
    }


def looks_run(seed, source, harm, resamples):
    """Look every day, and return the first with a verdict, or 0."""
    X, y = experiment(source, seed, design="drifting", switch_length=3)
    X = X.drop(columns="region")
    y = (y - harm * y.mean(axis=0) * X["treatment"].to_numpy().reshape(y.shape)).ravel()
    model = DistributedLagRegressor(
        "mean", across_days=source[0] is not None, covariates=["forecast"], **KEYS
    )
    test = QuantileEffectTest(model, n_resamples=resamples, random_state=seed)
    for day in range(1, DAYS + 1):
        n = day * len(X) // DAYS
        card = Scorecard(test, [skcqte.Metric("outcome", margin=0)], planned_days=DAYS)
        if card.analyse(X[:n], y[:n]).decisions()["gain"].iloc[0]:
            return {"day": day}
    return {"day": 0}


def runs(study, function, *args):
    tasks = (
        delayed(function)(seed, *args, study.resamples) for seed in range(study.runs)
    )
    return pd.DataFrame(Parallel(study.jobs)(tasks))


def detectable(study, source):
    days = real_days(*source)
    X, across = table_of(0, len(days), days.shape[1:]), source[0] is not None
    options = {"across_days": across, "n_runs": study.runs // 3 + 2, "random_state": 0}
    table = recommend_schedule(X, days.ravel(), DAYS, 2, **options).alternatives
    return table.query("design == 'drifting'")


def percentiles(study):
    rows = []
    for effect, percentile in itertools.product(EFFECTS, PERCENTILES):
        labels = {"effect": effect, "percentile": percentile}
        cell = study.cell(labels, runs, study, percentile_run, effect, percentile)
        errors = np.sqrt((cell.filter(like="error") ** 2).mean()).round(1)
        truth, covered = round(cell["truth"].mean(), 1), percent(cell["covered"].mean())
        rows.append({**labels, "truth": truth, **errors, "coverage": covered})
    study.publish("percentiles", pd.DataFrame(rows))


def segments_and_looks(study):
    one, every = (
        study.cell({"only": only}, runs, study, segment_run, only).mean(
            numeric_only=True
        )
        for only in ("JFK", None)
    )
    rates = {
        "an effect at one airport: all segments are covered": one["covered"],
        "the same relative effect everywhere: p_difference < 0.05": every["differ"],
    }
    sources = {"flights": (None, None)}
    sources |= {"your file": (study.hourly, "earnings")} if study.hourly else {}
    for name, source in sources.items():
        size = study.cell({"plan": name}, detectable, study, source)[
            "detectable"
        ].item()
        null, harm = (
            study.cell(
                {"looks": name, "harm": k}, runs, study, looks_run, source, k * size
            )["day"]
            for k in (0, 3)
        )
        rates[f"{name}, a look every day, no effect: any verdict"] = (null > 0).mean()
        rates[f"{name}, three times the detectable harm: stopped by day 14"] = (
            harm.between(1, 14).mean()
        )
    table = pd.Series(rates, name="per cent").map(percent).rename_axis("case")
    study.publish("segments_and_looks", table.reset_index())


if __name__ == "__main__":
    files = {"hourly": "a CSV of timestamp and earnings by hour, for the looks too"}
    study = Study("questions", __doc__, runs=300, resamples=199, **files)
    percentiles(study)
    segments_and_looks(study)
