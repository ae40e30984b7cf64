"""A log of trips under a schedule, for the tests of `plan` and `analyze`."""

import numpy as np
import pandas as pd

from skcqte.design import make_schedule

QUICK = {
    "timestamp": "time",
    "horizon": 1,
    "quantiles": "mean",
    "resamples": 39,
    "seed": 0,
}


def hours(days=28, start="2025-05-05", seed=0, length=2):
    """Return each hour's time and arm, and sales that the arm lifts by 120 a day."""
    rng = np.random.default_rng(seed)
    arms = make_schedule(
        days, design="jittered", switch_length=length, random_state=rng
    )["treatment"]
    time = pd.date_range(start, periods=len(arms), freq="h")
    return pd.DataFrame(
        {
            "time": time,
            "arm": arms,
            "sales": 100 + 5 * arms + rng.normal(0, 2, len(arms)),
        }
    )


def schedule_of(table):
    return table[["time", "arm"]].set_axis(["timestamp", "treatment"], axis=1)


def trips(table, rate=12, seed=0):
    """Spread events over the hours. The new arm adds 1 to a fare in the north alone."""
    rng = np.random.default_rng(seed)
    rows = table.loc[table.index.repeat(rng.poisson(rate, len(table))), ["time", "arm"]]
    rows["time"] += pd.to_timedelta(rng.integers(3600, size=len(rows)), "s")
    rows["area"] = rng.choice(["north", "south"], len(rows))
    rows["fare"] = (
        rng.gamma(25, 0.4, len(rows)) + rows["arm"] * (rows["area"] == "north")
    ).round(2)
    return rows.sort_values("time", ignore_index=True)


def total(result, row=0):
    return result.decisions()["estimate"].iloc[row]
