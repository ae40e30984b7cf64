"""The rule that gains most, among those that a person can state.

Such a rule picks some levels of each factor, such as hours and markets, and runs the
policy where all are picked. It gives up a little gain for fewer clauses and ranges.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcqte._typing import Bools, Floats, Ints

_PRICE = 0.1  # of what the best rule gains: the most that a simpler one may give up
_ROUNDS = 3


class Axis(NamedTuple):
    """One factor's level in each segment."""

    levels: Ints  # (n_segments,) from 0
    is_ordered: bool = False
    wraps: bool = False  # as the hours do at midnight


def _fewer_ranges(picked: Bools, sums: Floats, wraps: bool, price: float) -> Bools:
    """Turn over the range that matters least, for as long as the price allows."""
    while picked.any() and not picked.all():
        ranges = np.r_[0, np.cumsum(picked[1:] != picked[:-1])]
        if wraps and picked[0] == picked[-1]:
            ranges %= ranges[-1]
        costs = np.bincount(ranges, np.where(picked, sums, -sums))
        if (price := price - costs.min()) < 0:
            break
        picked = picked ^ (ranges == costs.argmin())
    return picked


def _pick(sums: Floats, axis: Axis, price: float) -> Bools:
    """Choose one factor's levels, given what each gains under the other clauses."""
    picked = sums > 0
    if axis.is_ordered:
        return _fewer_ranges(picked, sums, axis.wraps, price)
    return picked | (picked.any() and -sums[~picked].sum() <= price)


def best_rule(gains: Floats, axes: Sequence[Axis]) -> list[Bools]:
    """Return, for each factor, the segments whose level of it is picked.

    The factors take turns, from the best single segment and from all of them.
    """
    price = _PRICE * min(gains[gains > 0].sum(), -gains[gains < 0].sum()) / len(axes)
    best = gains.argmax()
    starts = (
        [np.ones(len(gains), dtype=bool) for _ in axes],
        [axis.levels == axis.levels[best] for axis in axes],
    )
    for picks in starts:
        for i, axis in list(enumerate(axes)) * _ROUNDS:
            others = np.all([np.ones(len(gains)), *picks[:i], *picks[i + 1 :]], axis=0)
            sums = np.bincount(axis.levels, gains * others).astype(float)
            picks[i] = _pick(sums, axis, price)[axis.levels]
    return max(starts, key=lambda picks: gains[np.all(picks, axis=0)].sum())
