"""Drawn combinations of features, each taken from a plan to its decision.

SKCQTE_COMBINATIONS=200 runs more of them.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skcqte
from skcqte.design import make_schedule

GAIN = 0.2
ZONES = ["America/New_York", "Europe/Rome", "Asia/Kolkata"]
HOURS = {
    "always": range(24),
    "by day": range(7, 22),
    "by night": [*range(18, 24), *range(4)],
    "for meals": [11, 12, 13, 18, 19, 20, 21],
}
METRICS = ["fare", "fare/trips", "fare:typical", "fare:day:p50", "fare:p50"]


def draw(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    n_markets = pick(0, 0, 2, 3)
    zones = dict(zip("abc", ZONES[: max(n_markets, 1)], strict=False))
    return {
        "markets": list(zones),
        "has_markets": bool(n_markets),
        "regions": pick([None], [None], ["north", "south"]),
        "zones": pick(None, "Europe/Rome", zones if n_markets else ZONES[2]),
        "hours": pick(*HOURS),
        "closed_days": pick([], [], [0], [5, 6]),
        "only_one_closes": pick(False, True),
        "has_holdout": n_markets == 3 and pick(False, True),
        "n_arms": pick(2, 2, 2, 3),
        "metric": pick(*METRICS),
        "other": pick(None, None, "schedule", "column"),
        "horizon": pick("auto", "auto", 1),
        "target": pick("flagd", "growthbook", "growthbook-api", "windows"),
    }


def trips(case, first, n_days, rng):
    """Return single trips on each market's own clock, with no policy."""
    parts = []
    for market in case["markets"]:
        hours = pd.date_range(first, periods=24 * n_days + 4, freq="h")
        dates = hours - pd.Timedelta(hours=4 if case["hours"] == "by night" else 0)
        is_open = hours.hour.isin(HOURS[case["hours"]]) & (dates >= first)
        is_open &= dates < pd.Timestamp(first) + pd.Timedelta(days=n_days)
        if market == "a" or not case["only_one_closes"]:
            is_open &= ~dates.day_of_week.isin(case["closed_days"])
        for region in case["regions"]:
            hour = hours[is_open].repeat(rng.poisson(40, is_open.sum()))
            time = hour + pd.to_timedelta(rng.integers(3600_000, size=len(hour)), "ms")
            columns = {"time": time, "hour": hour, "city": market, "area": region}
            parts.append(
                pd.DataFrame(columns | {"fare": rng.gamma(25, 0.4, len(hour))})
            )
    return pd.concat(parts, ignore_index=True).dropna(axis=1)


def settings_of(case):
    return {
        "timestamp": "time",
        "outcome": case["metric"],
        "aggregate": ["sum", "trips=count"] if "/" in case["metric"] else "sum",
        "market": "city" if case["has_markets"] else None,
        "region": case["regions"][0] and "area",
        "timezone": case["zones"],
        "holdout": "c" if case["has_holdout"] else None,
        "horizon": case["horizon"],
    }


def other_schedule(rng):
    arms = make_schedule(60, design="jittered", switch_length=5, random_state=rng)
    times = pd.date_range("2025-06-02", periods=len(arms), freq="h")
    return pd.DataFrame({"timestamp": times, "treatment": arms["treatment"]})


def from_plan_to_result(case, rng):
    other = other_schedule(rng)
    alongside = {"schedule": other, "column": "pricing"}.get(case["other"])
    skcqte.plan(
        trips(case, "2025-04-28", 35, rng).drop(columns="hour"),
        **settings_of(case),
        alongside=alongside,
        days=14,
        start="2025-06-02",
        runs=2,
        seed=0,
        save="e.toml",
    )
    longer = skcqte.extend("e.toml", 21, save="e.toml")
    longer.export("flags.out", case["target"], timezone="UTC")
    assert Path("flags.out").stat().st_size

    schedule = pd.read_csv("e-schedule.csv", parse_dates=["timestamp"])
    if case["n_arms"] == 3:  # every other run of the new policy gets a twin of it
        runs = schedule.groupby("timestamp")["treatment"].first().diff().ne(0).cumsum()
        schedule["treatment"] *= 1 + schedule["timestamp"].map(runs) // 2 % 2
        schedule.to_csv("e-schedule.csv", index=False)
    names = {"timestamp": "hour", "market": "city", "region": "area"}
    rows = trips(case, "2025-06-02", 35, rng).merge(schedule.rename(columns=names))
    rows["fare"] *= 1 + GAIN * (rows["treatment"] > 0)
    if case["other"]:
        rows["pricing"] = rows["hour"].map(other.set_index("timestamp")["treatment"])
        rows["fare"] += rows["pricing"]
    return skcqte.analyze(
        rows.drop(columns="hour"), settings="e.toml", quantiles="mean", resamples=99
    )


@pytest.mark.parametrize("seed", range(int(os.environ.get("SKCQTE_COMBINATIONS", 8))))
def test_the_planted_effect_is_found(seed):
    rng = np.random.default_rng(seed)
    case = draw(rng)
    print(case)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = from_plan_to_result(case, rng)
    assert result.decision.progress == "day 21 of 21"
    # A fixed horizon's own test gives a false alarm once in some hundreds.
    assert {one.kind for one in result.findings if one.severity == "distrust"} <= {
        "horizon"
    }
    for _, row in result.decisions().iterrows():
        width = row["relative_high"] - row["relative_low"]
        assert abs(row["relative"] - GAIN) < max(width, 0.02) < 0.6
