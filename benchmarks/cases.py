"""Varied analyses and plans with fixed seeds, through the public functions alone.

`release.py` runs them under two releases. Each returns a `Result` or a `Plan`.
"""

from functools import partial

import numpy as np
import pandas as pd

import skcqte
from skcqte.datasets import load_flights, make_switchback
from skcqte.design import make_schedule

QUANTILES = ["mean", 0.1, 0.5, 0.9]
BY_DAY = {"day": "day", "interval": "interval", "treatment": "treatment"}


def flights(first, n_days, by_airport=False):
    """Return real days of flight delays, with a timestamp."""
    table = load_flights(by_airport=by_airport).frame
    table["time"] = table["day"] + pd.to_timedelta(table["hour"], "h")
    last = pd.Timestamp(first) + pd.Timedelta(days=n_days)
    return table[table["time"].between(first, last, "left")].reset_index(drop=True)


def delays(n_days=28, switch_length=4):
    """Return those days under a policy that cuts the delays by a fifth."""
    table = flights("2013-05-06", n_days)
    arms = make_schedule(
        n_days, 14, design="jittered", switch_length=switch_length, random_state=0
    )
    table["arm"] = arms["treatment"]
    table["delay_minutes"] *= 1 - 0.2 * table["arm"]
    return table


def windows(n_days=28, per_day=24, n_arms=2, switch_length=8):
    """Return a market that runs round the clock, with an effect that fades."""
    rng = np.random.default_rng(0)
    n = n_days * per_day
    lengths = switch_length + rng.integers(-1, 2, n)
    steps = rng.integers(1, n_arms, n)
    arm = np.repeat(steps.cumsum() % n_arms, lengths)[:n]
    time = pd.date_range("2025-01-06", periods=n, freq=pd.Timedelta(days=1) / per_day)
    usual = 100 + 50 * np.sin(2 * np.pi * np.arange(n) / per_day)
    noise = np.convolve(rng.standard_t(4, n), 0.7 ** np.arange(20))[:n]
    lift = np.convolve(arm, [0.02, 0.01, 0.005])[:n]
    requests = rng.poisson(usual * (1 + 0.03 * noise).clip(0.2))
    return pd.DataFrame(
        {
            "time": time,
            "arm": arm,
            "income": usual * (1 + 0.03 * noise + lift),
            "requests": requests,
            "done": rng.binomial(requests, 0.8 + 0.01 * arm),
            "wait": rng.gamma(20, 0.25, n) - 0.1 * arm,
        }
    )


def trips(rate=30):
    """Return single events in two areas, and their schedule."""
    rng = np.random.default_rng(1)
    hours = windows(21, switch_length=3)[["time", "arm"]]
    rows = hours.loc[hours.index.repeat(rng.poisson(rate, len(hours)))]
    rows["time"] += pd.to_timedelta(rng.integers(3600, size=len(rows)), "s")
    rows["area"] = rng.choice(["north", "south"], len(rows))
    rows["fare"] = rng.gamma(9, 1, len(rows)).round(2) + 0.3 * rows["arm"]
    rows["wait"] = rng.exponential(6 - rows["arm"])
    schedule = hours.set_axis(["timestamp", "treatment"], axis=1)
    return rows.reset_index(drop=True), schedule


def analyze(source, **settings):
    usual = {"timestamp": "time", "treatment": "arm", "horizon": "auto"}
    quick = {"quantiles": "mean", "resamples": 99, "seed": 0}
    return skcqte.analyze(source, **usual | quick | settings)


def year(quantiles=QUANTILES, **settings):
    """Analyse a year of half hours with three arms."""
    table = windows(365, 48, n_arms=3, switch_length=16)
    options = {"outcome": "income", "resamples": 999, "quantiles": quantiles}
    return partial(analyze, table, **options | settings)


def of_windows(rows=slice(None), shape=(), **settings):
    return analyze(windows(*shape)[rows], **{"outcome": "income"} | settings)


def of_delays(**settings):
    return analyze(delays(), **{"outcome": "delay_minutes"} | settings)


def of_trips(rate=30, lazy=False, scheduled=False, **settings):
    rows, schedule = trips(rate)
    if lazy:
        import polars as pl

        rows = pl.from_pandas(rows).lazy()
    usual = {"horizon": 1, "schedule": schedule if scheduled else None}
    return analyze(rows, **usual | settings)


def of_regions(n_regions, design="jittered", with_neighbors=True, **settings):
    city = make_switchback(
        28, 12, n_regions, design=design, switch_length=3, random_state=0
    )
    if n_regions:
        settings["region"] = "region"
    if n_regions and with_neighbors:
        pairs = [(a, b) for a, near in city.neighbors.items() for b in near]
        settings["neighbors"] = pd.DataFrame(pairs, columns=["a", "b"])
    return analyze(city.frame, timestamp=None, outcome="income", **BY_DAY, **settings)


def with_gaps(**settings):
    rows = np.random.default_rng(0).random(28 * 24) > 0.05
    return of_windows(rows, **settings)


def after_history():
    table = windows(49)
    schedule = table.loc[21 * 24 :, ["time", "arm"]]
    schedule = schedule.set_axis(["timestamp", "treatment"], axis=1)
    return analyze(table, outcome=["income", "done"], treatment=None, schedule=schedule)


def plan(source, **settings):
    usual = {"timestamp": "time", "days": 14, "runs": 10, "seed": 0}
    return skcqte.plan(source, **usual | {"start": "2027-03-22"} | settings)


def plan_flights(by_airport=False, **settings):
    past = flights("2013-01-07", 84, by_airport)
    return plan(past, outcome="delay_minutes", **settings)


def plan_windows(**settings):
    return plan(windows(70).drop(columns="arm"), outcome="requests", **settings)


GUARDED = {
    "outcome": ["income", "done/requests", "wait"],
    "average": "wait",
    "lower_is_better": "wait",
}
EVENTS = {"outcome": ["fare", "n", "fare/n"], "aggregate": ["sum", "n=count"]}
TAILS = {"outcome": ["wait:p90", "fare"], "aggregate": "sum"}
ANALYSES = {
    "open horizon": partial(of_windows, quantiles=QUANTILES),
    "fixed horizon": partial(of_windows, horizon="2h", quantiles=QUANTILES),
    "horizon too short": partial(of_windows, horizon=0),
    "three arms": partial(of_windows, shape=(42, 48, 3, 16), quantiles=QUANTILES),
    "guardrails": partial(of_windows, **GUARDED, quantiles=["mean", 0.5]),
    "quantiles alone": partial(of_windows, **GUARDED, quantiles=[0.25, 0.75]),
    "permutation": partial(of_windows, method="permutation", quantiles=QUANTILES),
    "strata": partial(
        of_delays, horizon=1, method="permutation", strata="weekday", quantiles=0.5
    ),
    "normal, two-sided": partial(of_delays, method="normal", alternative="two-sided"),
    "by weekday": partial(of_windows, **GUARDED, by="weekday"),
    "by week at a quantile": partial(of_delays, by="week", quantiles=0.5, horizon=2),
    "interim look": partial(of_windows, slice(11 * 24 + 5), planned_days=28),
    "too early": partial(of_windows, slice(30), planned_days=28),
    "lost rows": partial(with_gaps, quantiles=["mean", 0.5]),
    "excluded days": partial(of_windows, exclude_days=["2025-01-09", "2025-01-20"]),
    "part of the day": partial(of_windows, between=["06:00", "22:00"], horizon=2),
    "a history": lambda: of_delays(
        history=flights("2013-04-08", 28), covariates="scheduled", quantiles=QUANTILES
    ),
    "days before the schedule": after_history,
    "events": partial(of_trips, **EVENTS, by="area"),
    "sparse events": partial(of_trips, 2, scheduled=True, **EVENTS),
    "sparse means": partial(of_trips, 2, outcome="fare", aggregate="mean", by="area"),
    "burn-in": partial(of_trips, outcome="fare", aggregate="mean", burn_in="15min"),
    "a percentile": partial(of_trips, **TAILS, by="area", quantiles=["mean", 0.5]),
    "a percentile, lazily": partial(of_trips, lazy=True, **TAILS, by="area"),
    "neighbours": partial(of_regions, 6, quantiles=["mean", 0.5], by="region"),
    "city": partial(of_regions, 6, with_neighbors=False, spillover="city", horizon=2),
    "neighbours and city": partial(of_regions, 6, spillover="city"),
    "temporal VCDP": partial(
        of_regions, None, "fresh", horizon=None, quantiles=QUANTILES
    ),
    "spatial VCDP": partial(of_regions, 6, "fresh", horizon=None, quantiles=0.5),
    "VCDP with guardrails": partial(of_windows, **GUARDED, horizon=None, states=[]),
}
PLANS = {
    "flights": plan_flights,
    "two lengths": partial(plan_flights, days=[28, 14], effect=20, reach=3),
    "fixed horizon": partial(plan_windows, horizon=2),
    "a clock change": partial(plan_windows, timezone="Europe/Berlin"),
    "airports": partial(plan_flights, True, region="airport", horizon=1),
    "airports as a city": partial(
        plan_flights, True, region="airport", spillover="city"
    ),
}
