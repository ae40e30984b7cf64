"""A market of drivers, in which a policy moves trips to those who earn least.

All chance is drawn first, so both policies can meet the same days.
"""

import numpy as np
import pandas as pd

N_DRIVERS, TRIPS_EACH = 150, 10


def trips(arms, seed, start="2025-05-05", fairness=0.4):
    """Return each trip's time, driver, fare and arm, under one arm for each day.

    A driver's chance of a trip follows their hours. The new policy gives a share
    `fairness` of the trips to drivers in inverse proportion to those.
    """
    rng = np.random.default_rng(seed)
    hours = rng.lognormal(0, 0.5, N_DRIVERS)
    weather = np.convolve(rng.standard_t(5, len(arms) + 2), [0.04, 0.02, 0.01], "valid")
    days = []
    for day, arm in enumerate(arms):
        demand = np.exp(weather[day]) * (1.15 if day % 7 >= 5 else 1.0)
        n = rng.poisson(N_DRIVERS * TRIPS_EACH * demand)
        today = hours * rng.gamma(8, 1 / 8, N_DRIVERS)
        fair = arm * fairness
        chances = (1 - fair) * today / today.sum() + fair / hours / (1 / hours).sum()
        columns = {
            "time": np.sort(86_400 * day + rng.integers(86_400, size=n)),
            "driver": np.searchsorted(chances.cumsum(), rng.random(n)),
            "fare": rng.gamma(3, 4, n).round(2),
            "arm": arm,
        }
        days.append(pd.DataFrame(columns))
    table = pd.concat(days, ignore_index=True)
    return table.assign(time=pd.Timestamp(start) + pd.to_timedelta(table["time"], "s"))


def daily_totals(table):
    return table.groupby([table["time"].dt.floor("D"), "driver"])["fare"].sum()
