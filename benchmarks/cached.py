"""Days and schedules that are slow to make, and are kept once in each worker.

Workers can import this module. They could not unpickle a cached function of a script.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from planted import generated_city, real_days, table_of
from skcqte import DistributedLagRegressor, TemporalVCDP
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


def hourly_stretch(path, where):
    """Return 28 days with a forecast, of a file's largest market or made up."""
    n_days = len(hours(None) if path is None else market_days(path, 1))
    return _hourly_stretch(path, 28 + int(where * (n_days - 28 - N_DAYS + 1)))


@cache
def _hourly_stretch(path, start):
    days = hours(None)[..., None] if path is None else market_days(path, 1)
    past = table_of(start - 28, 28, (24, 1)), days[start - 28 : start].ravel()
    X = table_of(start, N_DAYS, (24, 1))
    forecast = SeasonalForecast(region="region").fit(*past).predict(X)
    return X.assign(forecast=forecast), days[start : start + N_DAYS]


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


class DaysWithStates(NamedTuple):
    """Rows by day, interval and region. `carried` is what follows the states."""

    table: pd.DataFrame
    states: list
    covariates: list
    edges: Any = None


@cache
def days_with_states(source, edges):
    """Return "flights", a generated "city", or an hourly file whose outcome is last."""
    if source == "flights":
        table = load_flights().frame.assign(region=0)
        table["day"], table["interval"] = np.divmod(table.index, 14)
        roles = {"states": ["backlog"], "covariates": ["scheduled"]}
        year = TemporalVCDP(day="day", interval="interval", bandwidth=0, **roles)
        slopes = year.fit(table, table["delay_minutes"]).coef_["backlog"].to_numpy()
        carried = slopes[table["interval"]] * table["backlog"]
        table = table.assign(outcome=table["delay_minutes"], carried=carried)
        return DaysWithStates(table, **roles)
    if source == "city":  # whose regions differ in size by up to nine times
        city = generated_city()
        table = city.frame.rename(columns={"income": "outcome"})
        scaled = ["demand", "supply", "outcome"]
        table[scaled] = table[scaled].mul(1 + table["region"] * 4 % 9, axis=0)
        return DaysWithStates(table, ["demand", "supply"], [], city.neighbors)
    table = pd.read_csv(source, parse_dates=["timestamp"])
    time = table.pop("timestamp").dt
    keys = {"day": time.normalize().factorize(sort=True)[0], "interval": time.hour}
    keys["region"] = table.pop("region") if "region" in table else 0
    *states, outcome = table.columns
    table = table.assign(**keys, outcome=table[outcome], carried=table[outcome])
    pairs = None if edges is None else pd.read_csv(edges)
    return DaysWithStates(table.sort_values(list(keys)), states, [], pairs)
