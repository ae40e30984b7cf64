"""How much each row counts: by its cell's share of the business, and by nothing else.

A pooled regression averages the cells' effects, each by its weight times how much its
arm varies. So the weights undo that variation, and leave the cell's share of a day's
outcome. None depends on what a day or a row did: a policy that breaks on some days
makes just those erratic, and weights by precision would hide its harm.
"""

import numpy as np
from scipy.special import bdtr

from skcqte._models.lag.timeline import Timeline
from skcqte._panel.arrays import Panel
from skcqte._typing import Bools, Floats, Ints

_CHANCE = 1e-3  # so low that among a day's cells, lost rows seldom pass for closed ones
_BALANCE_ROUNDS = 6  # each goes half of the way that is left
_MOST = 10.0  # times what its switches alone ask for: more would be all noise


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
    found = present.sum(axis=0)
    due = expected.sum(axis=0)
    rate = found / np.maximum(due, 1)
    regular = rate >= rate.max() / 2
    for _ in range(2):  # the second pass has the others' rate without the closed ones
        usual = found[regular].sum() / due[regular].sum()
        regular = (rate >= usual) | (bdtr(found, due, usual) > _CHANCE)
    return np.where(regular, due, found / usual) / len(present)


def cell_shares(panel: Panel, weekday: Ints | None) -> Floats:
    """Return a panel's `open_shares`, over each market's first day to its last."""
    present = np.moveaxis(panel.present, 2, 0)
    if panel.markets is None:
        return open_shares(present.reshape(len(present), -1), weekday)
    shares = np.zeros(present.shape[1:])
    for regions in panel.tested_markets():
        own = present[..., regions].reshape(len(present), -1)
        if len(seen := np.flatnonzero(own.any(axis=1))):
            days = np.isin(np.arange(len(own)), range(seen[0], seen[-1] + 1))
            if weekday is not None and days.sum() >= 7:  # it has shown its closed days
                days |= ~np.isin(weekday, weekday[seen])
            found = open_shares(own[days], None if weekday is None else weekday[days])
            shares[:, regions] = found.reshape(len(shares), -1)
    return shares.ravel()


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
    own = _contrast_precision(usual + kept * excess)
    region = _contrast_precision(usual)
    both = counts.all(axis=0) & (own > 0)
    return np.divide(region, own, np.ones(own.shape), where=both).ravel()


def balance_regions(lags: Floats, weights: Floats) -> Floats:
    """Return factors (n_regions,) by which each region's effect counts for its size.

    `lags` (n_lags, n_new_arms, n_times, n_regions) has the own arms, as the regression
    sees them. A region moves the total by how much its schedule says of that, which
    is little if it seldom switches. One that lacks an arm keeps a typical weight.
    """
    k = len(lags)
    r = lags.shape[-1]
    by_region = np.ascontiguousarray(lags.transpose(1, 3, 0, 2))
    grams = by_region @ by_region.swapaxes(2, 3)
    grams /= np.maximum(weights.reshape(-1, r).sum(axis=0), 1e-300)[:, None, None]
    sizes = weights.reshape(-1, r).sum(axis=0)
    own = grams[..., 0, 0]
    seen = own > 1e-9 * own.max(axis=1, keepdims=True)

    def even(influence: Floats) -> Floats:
        typical = (influence * seen).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        return np.divide(typical[:, None], influence, np.ones(seen.shape), where=seen)

    start = factors = even(own)
    response = (np.arange(k) == 0) + 1 / k  # half at once, half spread over the lags
    for _ in range(_BALANCE_ROUNDS):
        pooled = np.einsum("ar,arjk->ajk", factors * sizes, grams)
        total = np.linalg.pinv(pooled, hermitian=True).sum(axis=2)
        influence = np.einsum("aj,arjk,k->ar", total, grams, response)
        wanted = even(
            np.maximum(influence, 1e-9 * influence.max(axis=1, keepdims=True) + 1e-300)
        )
        factors = np.clip(np.sqrt(factors * wanted), start / _MOST, start * _MOST)
    return factors.mean(axis=0)
