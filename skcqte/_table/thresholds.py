"""Thresholds around a percentile, found where the events are.

They come from a histogram and not from a sample, so every source gives the same.
"""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.special import expit, logit

from skcqte._sources.scan import fetch
from skcqte._typing import Floats

# On the log odds of the percentile. A policy seldom moves those by more than 1.
_STEPS = np.array([-2, -1.3, -0.8, -0.45, -0.2, 0, 0.2, 0.45, 0.8, 1.3, 2])
_BINS = 100  # to each factor of e, so a bin spans 1% of its distance from the mean


def histogram(parts: Sequence[Any]) -> pd.DataFrame:
    """Return the `count` and the `top` value of fine bins of the column x, in order."""
    x = nw.col("x")
    parts = [part.filter(x.is_finite()) for part in parts]
    sums = pd.concat(
        fetch(part.select(n=nw.len(), total=x.sum(), size=x.abs().sum()))
        for part in parts
    ).sum()
    if not sums["n"]:
        return pd.DataFrame({"count": [], "top": []})
    # Rounded, so that the order of the sums makes no difference.
    centre = float(f"{sums['total'] / sums['n']:.6g}")
    unit = 1e-4 * float(f"{sums['size'] / sums['n']:.2g}") or 1.0
    bins = {
        "above": x > centre,
        "bin": (((x - centre).abs() / unit + 1).log() * _BINS).round(0),
    }
    found = pd.concat(
        fetch(
            part.with_columns(**bins).group_by(*bins).agg(count=nw.len(), top=x.max())
        )
        for part in parts
    )
    merged = found.groupby(list(bins)).agg({"count": "sum", "top": "max"})
    return merged.sort_values("top", ignore_index=True)


def thresholds(bins: pd.DataFrame, percentile: float) -> Floats:
    """Return values of the column, from well below a percentile to well above it."""
    shares = (bins["count"].cumsum() / bins["count"].sum()).to_numpy()
    places = np.searchsorted(shares, expit(logit(percentile / 100) + _STEPS))
    # With ties, the value under the lowest shows where the lump begins.
    places = np.r_[places, places[0] - 1] if len(set(places)) < len(places) else places
    return bins["top"].to_numpy(float)[np.unique(places[places >= 0])]
