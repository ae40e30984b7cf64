"""An outage, or days still to come, written as zeros."""

import numpy as np
import pandas as pd
from scipy import stats

from skcqte._faults.grid import stretches
from skcqte._typing import Bools, Floats, Ints

# Minus the log of a stretch's chance. Neighbouring rows are not independent, so this is
# far beyond any usual level.
_SURPRISE = 20.0
_LEAST_SPREAD = 0.02  # of a cell's median, since a few days can agree by chance


def _closed_every_week(is_zero: Bools, is_open: Bools, weekday: Ints) -> Bools:
    """Mark the cells that are zero on each of two or more like weekdays."""
    last = np.flatnonzero(is_open.any(axis=(1, 2))).max()
    so_far = np.arange(len(weekday)) <= last
    closed = np.zeros_like(is_zero)
    for day in range(7):
        alike = (weekday == day) & so_far
        always = (is_zero[alike].sum(axis=0) > 1) & ~is_open[alike].any(axis=0)
        closed[weekday == day] = always
    return closed


def _surprise(values: Floats, is_zero: Bools, is_open: Bools) -> Floats:
    """Return minus the log of the chance of a zero in each cell, by its other days."""
    sizes = np.where(is_open, np.abs(values), np.nan)
    cells = pd.DataFrame(sizes.reshape(len(sizes), -1))
    deciles = cells.quantile([0.1, 0.5, 0.9]).to_numpy()
    low, median, high = deciles.reshape(3, *sizes.shape[1:])
    spread = np.maximum((high - low) / 2 / stats.norm.isf(0.1), _LEAST_SPREAD * median)
    n_open = is_open.sum(axis=0)
    in_tail = stats.t.sf(median / spread, np.maximum(n_open - 1, 1))
    n_others = np.maximum(is_zero.sum(axis=0) - 1, 0)
    as_often = n_others / np.maximum(n_others + n_open, 1)
    return np.nan_to_num(-np.log(np.maximum(in_tail, as_often) + 1e-300))


def _is_the_policy(is_zero: Bools, arms: Floats) -> bool:
    """Say whether an outcome is zero under one arm alone, as a new fee would be."""
    known = ~np.isnan(arms)
    shares = pd.Series(is_zero[known]).groupby(arms[known]).mean()
    return bool(shares.max() > 0.95 and shares.min() < 0.5)


def find_outages(values: Floats, arms: Floats, numbers: Ints) -> Bools:
    """Mark the stretches of zeros that the same times of other days do not explain."""
    is_zero = values == 0
    is_open = np.abs(values) > 0
    if not (is_zero.any() and is_open.any()) or _is_the_policy(is_zero, arms):
        return np.zeros_like(is_zero)
    is_zero &= ~_closed_every_week(is_zero, is_open, numbers % 7)
    surprise = is_zero * _surprise(values, is_zero, is_open)
    in_time = (-1, values.shape[2])
    stretch = stretches(~is_open.reshape(in_time)).reshape(values.shape)
    sums = np.bincount(stretch.ravel(), surprise.ravel())
    is_found = (surprise > 0) & (sums[stretch] > _SURPRISE)
    # A quiet region's zeros at the same times belong to the same outage.
    return is_zero & is_found.any(axis=2, keepdims=True)
