"""Single values that outweigh all the other noise."""

import numpy as np
import pandas as pd

from skcqte._typing import Bools, Floats

_MOST = 5  # that are looked for: more than those are a heavy tail
_FEWEST_ROWS = 100


def find_spikes(values: Floats) -> Bools:
    """Mark the rows that alone add as much variance to a total as all the others.

    A row counts by how far it stands out from both the one before and the one after,
    so the hours of a storm or a holiday do not.
    """
    if np.isfinite(values).sum() < _FEWEST_ROWS:
        return np.zeros(values.shape, dtype=bool)
    cells = pd.DataFrame(values.reshape(len(values), -1))
    rest = np.nan_to_num(cells - cells.median()).reshape(-1, values.shape[2])
    rest = rest / (np.abs(rest).max() or 1)
    steps = np.diff(rest, axis=0, prepend=0, append=0)
    rise = steps[:-1]
    fall = -steps[1:]
    height = np.where(rise * fall > 0, np.minimum(np.abs(rise), np.abs(fall)), 0)
    # A spike makes two steps, and a step has twice the variance of a row.
    others = np.sort(steps**2, axis=None)[: -2 * _MOST].sum() / 2
    is_spike = (height**2 > others) & (others > 0)
    return is_spike.reshape(values.shape) & np.isfinite(values)
