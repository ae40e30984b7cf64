"""The arm that ran where a row is absent, as far as the other days reveal it."""

import numpy as np

from skcqte._typing import Floats


def complete_schedule(
    schedule: Floats, reference: Floats | None = None, fall_back: bool = True
) -> Floats:
    """Replace each NaN by its mean over the days that follow the same pattern.

    A switchback repeats a few patterns, so this is usually exactly 0 or 1. Days
    that agree in every region count first, then days that agree in this region,
    then all days.

    Parameters
    ----------
    schedule : ndarray of shape (n_intervals, n_regions, n_days)
        0 for control, 1 for treated and NaN where the row is absent.
    reference : ndarray of shape (n_intervals, n_regions, n_other_days), optional
        Further days to compare with.
    fall_back : bool, default=True
        Whether all days count in the end. If not, NaN can remain.

    Returns
    -------
    ndarray of shape (n_intervals, n_regions, n_days)
    """
    if not np.isnan(schedule).any():
        return schedule
    known = schedule if reference is None else np.dstack([schedule, reference])
    n_days, n_known = schedule.shape[2], known.shape[2]
    result = _match(schedule.reshape(-1, n_days), known.reshape(-1, n_known))
    result = result.reshape(schedule.shape)
    for region in np.flatnonzero(np.isnan(result).any(axis=(0, 2))):
        own = _match(schedule[:, region], known[:, region])
        np.copyto(result[:, region], own, where=np.isnan(result[:, region]))
    if not fall_back:
        return result
    n_seen = np.maximum((~np.isnan(known)).sum(axis=2, keepdims=True), 1)
    share = np.nansum(known, axis=2, keepdims=True) / n_seen
    return np.where(np.isnan(result), share, result)


def _match(days: Floats, known: Floats) -> Floats:
    """Fill each column of `days` from the columns of `known` that never differ."""
    treated, control = (known == 1) * 1.0, (known == 0) * 1.0
    result = days.copy()
    incomplete = np.flatnonzero(np.isnan(days).any(axis=0))
    for some in np.array_split(incomplete, 1 + len(incomplete) // 256):
        part = days[:, some]
        alike = (treated.T @ (part == 0) + control.T @ (part == 1)) == 0
        with np.errstate(invalid="ignore"):
            share = (treated @ alike) / ((treated + control) @ alike)
        result[:, some] = np.where(np.isnan(part), share, part)
    return result
