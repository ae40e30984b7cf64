"""Which markets run a schedule, which its mirror image, and which one of their own."""

from typing import Literal, NamedTuple, get_args

import numpy as np

from skcqte._models.lag.holdouts import moving_mean, own_noise
from skcqte._panel.arrays import Panel
from skcqte._typing import Bools, Floats, Ints

Pattern = Literal["mirrored", "independent", "common"]
PATTERNS: tuple[Pattern, ...] = get_args(Pattern)
_STARTS = 8  # of the search, each from sides drawn at random


class Sides(NamedTuple):
    """Each region's part in a design. All are (n_regions,)."""

    schedule: Ints  # which of several schedules it follows
    is_mirror: Bools
    is_held: Bools

    @classmethod
    def of(cls, panel: Panel, pattern: Pattern, is_mirror: Bools) -> "Sides":
        """Lay a pattern over a panel, whose regions are one market if it has none."""
        schedule = np.zeros(len(is_mirror), np.intp)
        if pattern == "independent" and panel.markets is not None:
            schedule = np.unique(panel.markets.codes, return_inverse=True)[1]
        return cls(schedule, is_mirror & (pattern == "mirrored"), panel.held)


def _improved(covariance: Floats, signs: Floats) -> Floats:
    """Move one market or two to the other side, for as long as the variance falls."""
    signs = signs.copy()
    while True:
        single = 4 * (covariance.diagonal() - signs * (covariance @ signs))
        change = single[:, None] + single + 8 * covariance * np.outer(signs, signs)
        np.fill_diagonal(change, single)
        if change.min() >= -1e-9 * covariance.trace():
            return signs
        signs[np.unique(np.unravel_index(change.argmin(), change.shape))] *= -1


def deal(covariance: Floats) -> Bools:
    """Split markets in two, so that the sides' difference has the least variance."""
    starts = np.random.default_rng(0).choice([-1.0, 1.0], (_STARTS, len(covariance)))
    found = [_improved(covariance, signs) for signs in starts]
    best = min(found, key=lambda signs: signs @ covariance @ signs)
    return best != best[covariance.diagonal().argmax()]


def mirror_side(past: Panel, days: Bools, run: int) -> Bools:
    """Mark the regions that are to run the mirror image, by some `days` of a history.

    The covariance is that of the markets' swings over about a `run`. It is shrunk half
    way to that of markets which all move in proportion to their size, so the sides are
    balanced by size too, and few days or many markets cannot lead it far astray.
    """
    markets = past.markets
    assert markets is not None
    noise, root = own_noise(past, past.tested & days)
    noise = markets.sums(noise * root)
    swings = moving_mean(noise, run // 2) - moving_mean(noise, 3 * run)
    swings = swings.reshape(-1, swings.shape[2])
    sizes = markets.sums(root**2).sum(axis=0)
    parts = swings.T @ swings, np.outer(sizes, sizes)
    covariance = np.sum([part / (part.trace() or 1.0) for part in parts], axis=0)
    by_region = np.unique(markets.codes, return_inverse=True)[1]
    return deal(covariance)[by_region] & ~past.held
