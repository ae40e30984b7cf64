"""The usual week of a history."""

import numpy as np

from skcqte._typing import Floats, Ints


def usual_week(outcome: Floats, numbers: Ints, n_weeks: int) -> Floats:
    """Return (7, n_intervals, n_regions) from outcomes (n_days, ...) with NaN gaps.

    Each weekday takes the median level and the median shape of its last `n_weeks`
    days. A cell with no row on those stays NaN.
    """
    result = np.full((7, *outcome.shape[1:]), np.nan)
    for weekday in np.unique(numbers % 7):
        days = outcome[numbers % 7 == weekday][-n_weeks:]
        usual = _median(days)
        # Busy and quiet days are first scaled to the usual level, which steadies the
        # shape of the day: the part that a model of hourly steps relies on.
        level = np.nansum(np.abs(days), axis=1, keepdims=True)
        wanted = np.nansum(np.abs(usual) * ~np.isnan(days), axis=1, keepdims=True)
        close = (level > wanted / 2) & (level < wanted * 2)
        result[weekday] = _median(
            days * np.divide(wanted, level, np.ones(level.shape), where=close)
        )
    return result


def _median(values: Floats) -> Floats:
    """Return the median over the first axis of what is not NaN."""
    ordered = np.sort(values, axis=0)
    n = (~np.isnan(values)).sum(axis=0)[None]
    middle = np.concatenate([np.maximum(n - 1, 0) // 2, n // 2])
    return np.take_along_axis(ordered, middle, axis=0).mean(axis=0)


def fill_week(week: Floats) -> Floats:
    """Give a weekday that lacks a cell the median of the other weekdays."""
    return np.where(np.isnan(week), _median(week), week)
