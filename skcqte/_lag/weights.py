"""How much each row counts: by its cell's share of the business, and by nothing else.

A pooled regression averages the cells' effects, each by its weight times how much its
arm varies. So the weights undo that variation, and leave the cell's share of a day's
outcome. None depends on what a day or a row did: a policy that breaks on some days
makes just those erratic, and weights by precision would hide its harm.
"""

import numpy as np
from scipy.special import bdtr

from skcqte._lag.design import Timeline
from skcqte._typing import Bools, Floats, Ints

_CHANCE = 1e-3  # so low that among a day's cells, lost rows seldom pass for closed ones


def open_shares(present: Bools, weekday: Ints | None) -> Floats:
    """Return the share of the days on which each cell is open, from (n_days, n_cells).

    A row that was lost is part of a day all the same. A cell counts as closed where it
    lacks every one of a weekday's rows, or more rows than the others lose.
    """
    if present.all():
        return np.ones(present.shape[1])
    expected = np.ones(present.shape, dtype=bool)
    if weekday is not None:
        for day in np.flatnonzero(np.bincount(weekday) > 1):
            expected[weekday == day] = present[weekday == day].any(axis=0)
    found, due = present.sum(axis=0), expected.sum(axis=0)
    rate = found / np.maximum(due, 1)
    regular = rate >= rate.max() / 2
    for _ in range(2):  # the second pass has the others' rate without the closed ones
        usual = found[regular].sum() / due[regular].sum()
        regular = (rate >= usual) | (bdtr(found, due, usual) > _CHANCE)
    return np.where(regular, due, found / usual) / len(present)


def _contrast_precision(shares: Floats) -> Floats:
    """Return p (1 - p), or its like for more arms on axis 0. It is 0 if one lacks."""
    with np.errstate(divide="ignore"):
        return 1 / (1 / shares[0] + (1 / shares[1:]).mean(axis=0))


def balance_hours(timeline: Timeline) -> Floats:
    """Return factors (n_cells,) that make up for seldom treated times of day.

    A cell's shares are shrunk to its region's by as much as chance explains their
    spread (James and Stein), so that an even design gets even weights.
    """
    counts = timeline.counts
    n = np.maximum(counts.sum(axis=0), 1)
    usual = counts.sum(axis=1, keepdims=True) / n.sum(axis=0)
    excess = counts / n - usual
    chance = (usual * (1 - usual) / n).sum(axis=(0, 1))
    # Neighbouring intervals share their runs, so chance alone can double the spread.
    spread = np.maximum((excess**2).sum(axis=(0, 1)), 1e-300)
    kept = np.maximum(1 - 2 * chance / spread, 0)
    own, region = _contrast_precision(usual + kept * excess), _contrast_precision(usual)
    both = counts.all(axis=0) & (own > 0)
    return np.divide(region, own, np.ones(own.shape), where=both).ravel()


def balance_regions(timeline: Timeline, whitened: Floats, weights: Floats) -> Floats:
    """Return factors (n_regions,) that make up for regions that seldom switch.

    `whitened` (n_new_arms, n_rows) has the own arms, as the regression sees them. A
    region that lacks an arm says nothing of it, and keeps a typical weight.
    """
    r = timeline.arms.shape[1]
    squares = (whitened**2).reshape(len(whitened), -1, r).sum(axis=1)
    information = squares / np.maximum(weights.reshape(-1, r).sum(axis=0), 1e-300)
    seen = information > 1e-9 * information.max(axis=1, keepdims=True)
    typical = information.sum(axis=1, keepdims=True) / np.maximum(
        seen.sum(axis=1, keepdims=True), 1
    )
    return np.divide(typical, information, np.ones(seen.shape), where=seen).mean(axis=0)
