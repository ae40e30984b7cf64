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


def cities(gain, names=("Rome",), days=28, mirrored=True, seed=0):
    """Return hours in some cities. `gain` gives each row's share that the arm adds."""
    rng = np.random.default_rng(seed)
    arms = make_schedule(days, design="drifting", switch_length=8, random_state=rng)
    time = pd.date_range("2025-05-05", periods=len(arms), freq="h")
    table = pd.concat(
        pd.DataFrame(
            {"time": time, "city": name, "arm": arms["treatment"] ^ (i % 2 * mirrored)}
        )
        for i, name in enumerate(names)
    ).reset_index(drop=True)
    table["clock"] = table["time"].dt.hour
    table["rain"] = np.tile(rng.gamma(1, 2, len(time)).round(2), len(names))
    table["usual"] = 100 + 60 * np.sin((table["clock"] - 11) * np.pi / 12)
    table["noise"] = rng.normal(0, 0.02, len(table))
    table["sales"] = table["usual"] * (1 + table["noise"] + gain(table) * table["arm"])
    return table


def in_the_evening(table):
    return np.where(table["clock"].between(16, 19), 0.1, -0.05)
