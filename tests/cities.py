"""Generated markets that share some of their noise, and experiments run in them."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import skcqte

PAST = "2025-01-06"
START = "2025-02-17"  # six weeks later
SIZES = {"a": 900, "b": 800, "c": 500, "d": 450}


def wander(rng, shape, size):
    return lfilter([size * 0.45], [1, -0.9], rng.normal(size=shape), axis=0)


def cities(seed, days=14, start=START, sizes=SIZES, shared=0.06):
    """Hourly sales, with a rhythm of each city's own and weather that all have."""
    rng = np.random.default_rng([seed, days])
    time = pd.date_range(start, periods=24 * days, freq="h")
    shape = len(time), len(sizes)
    noise = wander(rng, (len(time), 1), shared) + wander(rng, shape, 0.015)
    noise += rng.normal(0, 0.02, shape)
    phase = time.hour.to_numpy()[:, None] - np.arange(len(sizes))
    sales = list(sizes.values()) * (1 + 0.4 * np.sin(phase * np.pi / 12)) * (1 + noise)
    keys = pd.MultiIndex.from_product([time, sizes], names=["time", "city"])
    return keys.to_frame(index=False).assign(sales=sales.ravel())


def one_city(seed, days=14, start=START):
    return cities(seed, days, start, {"a": 900}, 0.01).drop(columns="city")


def planned(past=None, save="e.toml", **settings):
    past = cities(0, 42, PAST) if past is None else past
    usual = {"timestamp": "time", "outcome": "sales", "days": 14, "start": START}
    usual |= {"runs": 3, "seed": 0, "market": "city" if "city" in past else None}
    return skcqte.plan(past, **usual | settings, save=save)


def ran(table, plan, gain=0.05, arm="treatment"):
    """Join the arms, and add a `gain`: one for all cities, or one for each."""
    names = {"timestamp": "time", "market": "city", "treatment": arm}
    rows = table.merge(plan.schedule.rename(columns=names))
    gain = rows["city"].map(gain).fillna(0) if isinstance(gain, dict) else gain
    return rows.assign(sales=rows["sales"] * (1 + gain * rows[arm]))


def analysed(export, settings="e.toml", **more):
    more = {"resamples": 99, "quantiles": "mean", **more}
    if settings is None:
        usual = {"timestamp": "time", "outcome": "sales", "treatment": "treatment"}
        more = {**usual, "horizon": "auto", "seed": 0, **more}
    return skcqte.analyze(export, settings=settings, **more)


def first(result):
    return result.decisions().iloc[0]


def width(result):
    return first(result)["relative_high"] - first(result)["relative_low"]


def covers(row, truth):
    return row["relative_low"] < truth < row["relative_high"]


def found(result, kind):
    return [one for one in result.findings if one.kind == kind]
