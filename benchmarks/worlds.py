"""Markets in which an experiment can be run, for the studies that need several."""

from pathlib import Path

import numpy as np

import market
import stocks
from cached import hourly_history
from planted import KEYS, experiment
from skcqte import DistributedLagRegressor
from skcqte.design import make_schedule
from skcqte.preprocessing import SeasonalForecast

DAYS = 28
SIMULATORS = ["market", "scooters", "kitchen"]  # each has a policy of its own
NAMES = ["flights", "rides", "wave", *SIMULATORS]


def with_forecast(X, history):
    past = X.assign(day=X["day"] - DAYS)
    return X.assign(forecast=SeasonalForecast().fit(past, history).predict(X))


def on_market(X, _, rng):
    """Run four weeks of the old policy, then the schedule or either policy alone."""
    world, before = market.draw_world(2 * DAYS, rng), np.zeros(len(X), dtype=int)
    mixed, old, new = (
        np.array(market.run(world, np.r_[before, arms]))
        for arms in (X["treatment"], before, before + 1)
    )
    y, idle, waiting = mixed[:, len(X) :]
    X = with_forecast(X.assign(idle=idle, waiting=waiting), old[0, : len(X)])
    return X, y, (new - old)[0, len(X) :].sum() / DAYS, old[0, len(X) :]


def on_stocks(X, business, rng):
    """Do the same for a business whose state stays hidden."""
    demand, before = stocks.draw_demand(2 * DAYS, rng), np.zeros(len(X))
    mixed, old, new = (
        business(demand, np.r_[arms_before, arms]).reshape(2, -1)
        for arms_before, arms in (
            (before, X["treatment"]),
            (before, before),
            (before + 1, before + 1),
        )
    )
    return with_forecast(X, old[0]), mixed[1], (new - old)[1].sum() / DAYS, old[1]


def draw(name, seed):
    """Return 28 days under drifting runs of 8 hours, with a forecast.

    That is the table, its outcome with no policy, and for a simulator the outcome under
    its own policy with the true total. A `name` may also be a CSV of timestamp and
    earnings by hour.
    """
    design = {"design": "drifting", "switch_length": 8}
    if isinstance(name, Path) or name in ("flights", "rides"):
        source = {"flights": (None, None), "rides": (None, name)}.get(name)
        X, y = experiment(source or (name, "earnings"), seed, **design)
        return X.drop(columns="region"), y.ravel(), None
    rng = np.random.default_rng(seed)
    X = make_schedule(DAYS, **design, random_state=rng)
    if name == "wave":
        days = hourly_history(None)["y"].to_numpy().reshape(-1, 24)
        past, y = days[rng.integers(len(days) - 2 * DAYS) :][: 2 * DAYS].reshape(2, -1)
        return with_forecast(X, past), y, None
    if name == "market":
        arms = X["treatment"].to_numpy().repeat(2)
        X = make_schedule(DAYS, market.PER_DAY).assign(treatment=arms)
        X, y, truth, old = on_market(X, None, rng)
    else:
        X, y, truth, old = on_stocks(X, getattr(stocks, name), rng)
    return X, old, (y, truth)


def model_for(name, X, **settings):
    """Return the mean's model with a reach of 8 hours. Flights close at night."""
    per_hour = 2 if name == "market" else 1
    usual = {"horizon": "auto", "reach": 8 * per_hour, "across_days": name != "flights"}
    columns = {"states": [], "covariates": ["forecast"], **KEYS}
    return DistributedLagRegressor("mean", **usual | columns | settings)


def label(name):
    return name.stem if isinstance(name, Path) else name
