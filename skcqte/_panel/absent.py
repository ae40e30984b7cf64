"""What stands in for the arm where a row is absent, as far as the other rows show it.

No such row enters a regression. Its arm can still enter others' neighbours or lags.
"""

import numpy as np

from skcqte._typing import Floats, Ints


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
    n_days = schedule.shape[2]
    n_known = known.shape[2]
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
    treated = (known == 1) * 1.0
    control = (known == 0) * 1.0
    result = days.copy()
    incomplete = np.flatnonzero(np.isnan(days).any(axis=0))
    for some in np.array_split(incomplete, 1 + len(incomplete) // 256):
        part = days[:, some]
        alike = (treated.T @ (part == 0) + control.T @ (part == 1)) == 0
        with np.errstate(invalid="ignore"):
            share = (treated @ alike) / ((treated + control) @ alike)
        result[:, some] = np.where(np.isnan(part), share, part)
    return result


def treated_series(arms: Ints, age: Ints, n_new_arms: int) -> Floats:
    """Return 1 where each new arm ran. `arms` (n_times, n_regions) is -1 if absent.

    A lone absent row gets each arm's share among the rows that lie between the same
    two arms. Its error is then unrelated to what is known, and biases nothing.
    """
    treated = (arms == np.arange(1, n_new_arms + 1)[:, None, None]).astype(np.float64)
    treated[:, arms < 0] = np.nan
    if (arms >= 0).all():
        return treated
    inside = (age[1:-1] > 0) & (age[2:] > 0)
    between = (arms[:-2] >= 0) & (arms[2:] >= 0) & inside[:, None]
    setting = arms[:-2] * (n_new_arms + 1) + arms[2:]
    size = (n_new_arms + 1) ** 2
    seen = between & (arms[1:-1] >= 0)
    lone = between & (arms[1:-1] < 0)
    counts = np.bincount(setting[seen], minlength=size)
    for one in treated[:, 1:-1]:
        sums = np.bincount(setting[seen], one[seen], minlength=size)
        one[lone] = (sums / np.where(counts, counts, np.nan))[setting[lone]]
    return treated


def likely_arms(treated: Floats, n_intervals: int) -> Ints:
    """Turn `treated_series` into arms that keep the pattern, to lend to other days."""
    _, n_times, r = treated.shape
    n = n_times // n_intervals
    likely = np.argmax(np.concatenate([1 - treated.sum(axis=0)[None], treated]), axis=0)
    arms = np.where(np.isnan(treated[0]), -1, likely).reshape(n, n_intervals * r)
    for order in (slice(None), slice(None, None, -1)):  # from the nearest day
        days = arms[order]
        last = np.maximum.accumulate(np.arange(n)[:, None] * (days >= 0))
        arms = np.take_along_axis(days, last, axis=0)[order]
    return np.maximum(arms, 0).reshape(-1, r)


def _recoding(own: Ints, other: Ints) -> Ints | None:
    """Return what turns another series' arms into these, if one table of codes does."""
    n_arms = max(own.max(), other.max(), 0) + 1
    both = (own >= 0) & (other >= 0)
    pairs = np.bincount(other[both] * n_arms + own[both], minlength=n_arms**2)
    seen = pairs.reshape(n_arms, n_arms) > 0
    if max(seen.sum(axis=0).max(), seen.sum(axis=1).max()) > 1:
        return None
    return np.where(seen.any(axis=1), seen.argmax(axis=1), np.arange(n_arms))


def arms_by_side(arms: Ints, likely: Ints) -> Ints:
    """Complete `arms` (n_times, n_regions) from regions on the same schedule.

    Its mirror image serves too. `likely` stands in where no such region has a row.
    """
    schedules: list[Ints] = []  # as far as they are known, in their first region's arms
    fallbacks = []
    members = {}
    for region in np.argsort((arms < 0).sum(axis=0), kind="stable"):
        own = arms[:, region]
        found = ((i, _recoding(own, one)) for i, one in enumerate(schedules))
        i, codes = next((pair for pair in found if pair[1] is not None), (-1, None))
        if codes is None:
            i, codes = len(schedules), np.arange(arms.max() + 1)
            schedules.append(own.copy())
            fallbacks.append(likely[:, region])
        news = (schedules[i] < 0) & (own >= 0)
        schedules[i][news] = np.argsort(codes)[own[news]]
        members[region] = i, codes
    result = arms.copy()
    for region, (i, codes) in members.items():
        whole = np.where(schedules[i] < 0, fallbacks[i], schedules[i])
        np.copyto(
            result[:, region], codes.take(whole, mode="clip"), where=arms[:, region] < 0
        )
    return result
