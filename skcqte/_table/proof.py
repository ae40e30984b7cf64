"""The arms of empty intervals, as far as the log's own regularities prove them.

A regularity counts only if it has no exception, and chance would produce it less than
once in 10,000 logs.
"""

import numpy as np

from skcqte._table.log import Log
from skcqte._typing import Ints

_CHANCE = 1e-4


def _agree(arms: Ints, axis: int) -> Ints | None:
    """Return the one arm along an axis, -1 for none, or None if there are two."""
    high = arms.max(axis=axis, keepdims=True)
    return high if ((arms == high) | (arms < 0)).all() else None


def _shared(arms: Ints, axis: int, chance: float) -> Ints | None:
    """Return the same, if it is beyond a `chance` for each repeat of an arm."""
    one = _agree(arms, axis)
    repeats = 0 if one is None else (arms >= 0).sum() - (one >= 0).sum()
    return one if chance**repeats < _CHANCE else None


def _windows(arms: Ints) -> Ints:
    """Fill (n_days, n_intervals, n_regions) within the longest fixed windows."""
    n, m, r = arms.shape
    pairs = (arms[:, 1:] >= 0) & (arms[:, :-1] >= 0)
    n_switches = (pairs & (arms[:, 1:] != arms[:, :-1])).any(axis=2).sum()
    for length in range(m, 1, -1):
        # Free switches would fall on the windows' edges once in `length` times.
        if m % length or (length < m and float(length) ** -n_switches > _CHANCE):
            continue
        one = _shared(arms.reshape(n, -1, length, r), 2, 0.9 if length == m else 0.5)
        if one is not None:
            return _alternation(one[:, :, 0]).repeat(length, axis=1)
    return _alternation(arms)


def _alternation(arms: Ints) -> Ints:
    """Fill the days, if two arms take strict turns within each."""
    if arms.max() != 1:
        return arms
    turns = np.arange(arms.shape[1])[:, None] % 2
    first = _shared(np.where(arms < 0, -1, arms ^ turns), 1, 0.5)
    return arms if first is None else np.where(first < 0, -1, first ^ turns)


def proven_arms(log: Log, empty: Ints) -> Ints:
    """Return the arm of each empty key, or -1."""
    keys = log.groups[1]
    per_day = log.clock.per_day * log.n_regions
    days = np.unique(keys // per_day)

    def places(keys: Ints) -> tuple[Ints, ...]:
        return np.searchsorted(days, keys // per_day), *np.divmod(
            keys % per_day, log.n_regions
        )

    arms = np.full((len(days), log.clock.per_day, log.n_regions), -1, dtype=np.intp)
    arms[places(keys)] = log.last_arms()
    # Regions that always agree count once for each switch that they make together.
    city = _agree(arms, 2)
    if city is not None:
        both = (arms[:, 1:] >= 0) & (arms[:, :-1] >= 0) & (arms[:, 1:] != arms[:, :-1])
        together = np.maximum(both.sum(axis=2) - 1, 0).sum()
        arms = city if 0.5**together < _CHANCE else arms
    filled = _windows(arms)
    return np.broadcast_to(filled, (*filled.shape[:2], log.n_regions))[places(empty)]
