"""Days and schedules that are slow to make, and are kept once in each worker.

Workers can import this module. They could not unpickle a cached function of a script.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from planted import real_days, table_of
from skcqte import DistributedLagRegressor
from skcqte._models.designs import draw_schedule
from skcqte.datasets import load_flights
from skcqte.design._alongside import around
from skcqte.preprocessing import SeasonalForecast
from skcqte.simulation._experiments import Scenario
from skcqte.simulation._sides import mirror_side

FIRST = pd.Timestamp("2024-01-01")
GUARDRAILS = ["a", "b", "c"]
N_DAYS = 28


@cache
def hours(path):
    """Return hours (n_days, 24): a daily wave, a level that wanders, and noise."""
    if path is not None:
        return real_days(path, "earnings")[..., 0]
    rng = np.random.default_rng(0)
    level = lfilter(
        [0.02 * np.sqrt(1 - 0.92**2)], [1, -0.92], rng.normal(size=24 * 700)
    )
    noise = level.reshape(-1, 24) + rng.normal(0, 0.015, (700, 24))
    return 1000 * (1 + 0.5 * np.sin((np.arange(24) - 10) * np.pi / 12)) * (1 + noise)


@cache
def hourly_history(path):
    """Return those hours as a table, with guardrails that are other days' outcomes."""
    days = hours(path)
    table = pd.DataFrame({"time": pd.date_range(FIRST, periods=days.size, freq="h")})
    shifted = {k: np.roll(days, 28 * i, 0).ravel() for i, k in enumerate(GUARDRAILS, 1)}
    return table.assign(y=days.ravel(), **shifted)


@cache
def market_days(path, count):
    """Return an outcome by day, hour and market, for the `count` largest markets."""
    if path is None:
        delays = load_flights(by_airport=True).frame["delay_minutes"]
        days = delays.to_numpy(float).reshape(-1, 14, 3)
    else:
        table = pd.read_csv(path, parse_dates=[0])
        clock, market, outcome = (table.iloc[:, i] for i in (0, 1, -1))
        keys = [clock.dt.normalize(), clock.dt.hour, market]
        grid = outcome.groupby(keys).sum().unstack([1, 2]).sort_index(axis=1)
        days = grid.to_numpy(float).reshape(len(grid), 24, -1)
        days = np.where(np.isnan(days), np.nanmedian(days, axis=0), days)
    return days[..., np.argsort(-days.mean(axis=(0, 1)))[: int(count)]]


def markets_table(first, days):
    return table_of(first, len(days), days.shape[1:]).rename(
        columns={"region": "market"}
    )


@cache
def market_stretch(source, start, n_days, run):
    """Return some days with any forecast, and sides that are dealt from other days."""
    days = market_days(*source)
    y = days[start : start + n_days]
    X = markets_table(start, y)
    first = max(start - 28, 0)
    past = days[first:start]
    if len(past) == 28:
        forecast = SeasonalForecast(market="market")
        X["forecast"] = forecast.fit(markets_table(first, past), past.ravel()).predict(
            X
        )
    else:
        past = np.delete(days, range(start, start + n_days), axis=0)
    reader = DistributedLagRegressor(day="day", interval="interval", market="market")
    panel = reader.read(markets_table(0, past), past.ravel()).panel
    return X, y, mirror_side(panel, np.ones(len(past), bool), run)


@cache
def planned(count, m, seed):
    """Return arms (count, n_days, m) as plans draw them, each around those before."""
    rng = np.random.default_rng([count, seed])
    run, slowest = (8, 1.25) if m == 24 else (5, 1.0)
    arms = draw_schedule((m, 1, N_DAYS), run, "drifting", None, rng, slowest=slowest)
    scenario = Scenario("consecutive", N_DAYS, run, "drifting", 0.5, None, 0, 0, 0)
    for _ in range(count - 1):
        pool = around(scenario, arms[:, None], run, rng).pool
        arms = np.concatenate([arms, rng.choice(pool, 1, axis=1)], axis=1)
    return arms.transpose(1, 2, 0)
