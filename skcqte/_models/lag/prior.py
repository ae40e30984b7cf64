"""What a response may look like when no horizon is set: named families, and one scale.

A response is ``scale * (z_1 * part_1 + z_2 * part_2 + ...)``, with standard normal z
and the parts of one member of one family. The first interval's effect is among them, so
a large one says that its payback may be large too. Lags here count steps of time.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from skcqte._typing import Floats, Ints

# These two are chosen by `benchmarks/prior.py`. A family's members share its weight.
WEIGHTS = {
    "at once": 34,
    "fades": 28,
    "builds up": 18,
    "late": 10,
    "short tail": 2,
    "long tail": 8,
    "paid back": 8,
    "early": 8,
    "anything": 4,
    "outlasts": 1,
}
SCALE = 4.0  # of each part's Cauchy distribution, in standard errors of a typical total

LEADS = 2  # steps before a switch in which it can already have an effect
# Where groups of lags end, in reaches. At 4, the slowest fade allowed has 0.4% left.
_ENDS = np.r_[np.arange(1, 9) / 8, 1.25, 1.75, 2.5, 4.0]
# No shape is exact. Each departs from it at random, by a tenth of the scale in all.
_MISFIT = 0.1
# The scales to average over. They go on far enough not to shrink an exact fit.
SIZES = np.r_[2.0 ** np.arange(6), 128.0 * 8.0 ** np.arange(7)]


class Shapes(NamedTuple):
    """Normal priors on the coefficients of the groups of lags, at a scale of 1."""

    roots: Floats  # (n_shapes, n_groups, n_groups) square roots of the covariances
    weights: Floats  # (n_shapes,)
    families: np.ndarray  # (n_shapes,) their names
    typical: Floats  # (n_groups,) the response whose standard error is the scale's unit


def size_weights(scale: float) -> Floats:
    """Weigh the `SIZES` as ``scale / |z|`` falls, which makes a normal part Cauchy."""
    between = np.sqrt(SIZES[1:] * SIZES[:-1])
    return np.diff(2 * ndtr(-scale / between), prepend=0, append=1)


def lag_edges(reach: int, n_lags: int) -> Ints:
    """Cut the leads and up to `n_lags` lags into groups that widen with age."""
    edges = np.r_[-LEADS:4, 1 + np.ceil(reach * _ENDS)]
    return np.unique(np.clip(edges, 1 - n_lags, n_lags)).astype(np.intp)


class _Profiles(NamedTuple):
    """Responses with a total of 1. Lengths are in reaches."""

    reach: int
    lag: Ints

    def at(self, lag: int) -> Floats:
        return 1.0 * (self.lag == lag)

    def even(self, first: int, last: float) -> Floats:
        within = (first <= self.lag) & (self.lag <= max(last * self.reach, 1))
        return within / within.sum()

    def fading(self, first: int, half_life: float) -> Floats:
        decay = 0.5 ** (1 / (half_life * self.reach))
        since = self.lag - first
        return (since >= 0) * (1 - decay) * decay ** np.abs(since)


def _families(shape: _Profiles, edges: Ints) -> dict[str, list[list[Floats]]]:
    """List each family's members, and each member's parts."""
    now = shape.at(0)
    fast, slow, slowest = (shape.fading(1, x) for x in (1 / 8, 1 / 4, 1 / 2))
    # Each group of lags by itself, which stands for any lag in it.
    single = {int(first): shape.at(first) for first in edges[:-1]}
    within = [part for first, part in single.items() if 0 < first <= shape.reach]
    beyond = [part for first, part in single.items() if first > shape.reach]
    long_before, before, after = (shape.at(lag) for lag in (-2, -1, 1))
    # Business waits one step or two: for any later arm, or for the switch itself.
    put_off = [
        now - before,
        now - (before + long_before) / 2,
        now - (before + after) / 2,
        now - (long_before + 2 * after) / 3,
    ]
    return {
        "at once": [[now]],
        "fades": [
            [shape.fading(first, half_life)]
            for first in (0, 1)
            for half_life in (1 / 8, 1 / 4, 1 / 2, 1)
        ],
        "builds up": [[shape.even(0, x)] for x in (1 / 4, 1 / 2)],
        "late": [[part] for part in within],
        "short tail": [[now, fast], [now, shape.even(1, 1 / 2)]],
        "long tail": [
            [head, tail]
            for head in (shape.fading(0, 1 / 8), fast)
            for tail in (shape.even(1, 1), slowest)
        ],
        "paid back": [
            [now - share * tail] for tail in (slow, slowest) for share in (0.5, 1)
        ],
        "early": [[now, before], *([moved, now / 4] for moved in put_off)],
        "anything": [
            [now, after, before, long_before],
            [now, *within],
            [now, fast, slowest],
            [now, *(shape.even(0, x) for x in (1 / 4, 1 / 2, 3 / 4, 1))],
        ],
        "outlasts": [[now, shape.even(1, 2)], [now, *within, *beyond]]
        if beyond
        else [],
    }


@lru_cache(32)
def shapes(reach: int, n_lags: int) -> Shapes:
    """Return every member of every family, on the groups of `lag_edges`."""
    edges = lag_edges(reach, n_lags)
    shape = _Profiles(reach, np.arange(-LEADS, 4 * reach + n_lags))
    grouped = (edges[:-1, None] <= shape.lag) & (shape.lag < edges[1:, None])
    widths = np.diff(edges)
    rough = shape.fading(0, 1 / 2) + 0.01 * (shape.lag < 0)
    misfit = np.diag(_MISFIT**2 * (grouped @ rough) + 1e-12)
    roots = []
    weights = []
    families = []
    for name, members in _families(shape, edges).items():
        for parts in members:
            totals = grouped @ np.transpose(parts)
            roots.append(np.linalg.cholesky(totals @ totals.T + misfit))
            weights.append(WEIGHTS[name] / len(members))
            families.append(name)
    return Shapes(
        np.array(roots) / widths[:, None],
        np.array(weights),
        np.array(families),
        grouped @ shape.fading(1, 1 / 4) / widths,
    )
