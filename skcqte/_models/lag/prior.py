"""What a response may look like when no horizon is set: named families, and one scale.

A response is ``s * (z_1 * part_1 + z_2 * part_2 + ...)``, with standard normal z and
the parts of one member of one family. The first step's effect is among them, so a large
one says that its payback may be large too. Lags here count steps of time.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from skcqte._models.lag.belief import Prior
from skcqte._typing import Floats, Ints

LEADS = 2  # steps before a switch in which it can already have an effect
# Where groups of lags end, in reaches. At 4, a half-life of half the reach leaves 0.4%.
_ENDS = np.r_[np.arange(1, 9) / 8, 1.25, 1.75, 2.5, 4.0]
# The sizes that stand for the integral over s, as multiples of the scale. They go on
# far enough not to shrink an exact fit.
SIZES = np.r_[2.0 ** np.arange(-2, 5), 32.0 * 4.0 ** np.arange(11)]


def size_weights() -> Floats:
    """Give each of `SIZES` the probability that 1 / |z| is nearest to it."""
    between = np.sqrt(SIZES[1:] * SIZES[:-1])
    return np.diff(2 * ndtr(-1 / between), prepend=0, append=1)


def lag_edges(reach: int, n_lags: int) -> Ints:
    """Cut the leads and up to `n_lags` lags into groups that widen with age."""
    edges = np.r_[-LEADS:4, 1 + np.ceil(reach * _ENDS)]
    return np.unique(np.clip(edges, 1 - n_lags, n_lags)).astype(np.intp)


class Profiles(NamedTuple):
    """Responses with a total of 1, at each `lag`. Lengths are in reaches."""

    reach: int
    lag: Ints

    def at(self, lag: int) -> Floats:
        """Put it all at one lag."""
        return 1.0 * (self.lag == lag)

    def even(self, first: int, last: float) -> Floats:
        """Spread it evenly from a `first` lag to `last` reaches."""
        within = (first <= self.lag) & (self.lag <= max(last * self.reach, 1))
        return within / within.sum()

    def bump(self, peak: float) -> Floats:
        """Let it rise evenly to a `peak`, and fall again."""
        top = peak * self.reach
        heights = np.maximum(top + 1 - np.abs(self.lag - top), 0) * (self.lag >= 0)
        return heights / heights.sum()

    def fading(self, first: int, half_life: float) -> Floats:
        """Return (1 - d) d^(lag - first) from the `first` lag on."""
        decay = 0.5 ** (1 / (half_life * self.reach))
        since = self.lag - first
        return (since >= 0) * (1 - decay) * decay ** np.abs(since)


def families(shape: Profiles, edges: Ints) -> dict[str, list[list[Floats]]]:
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
        "builds up": [
            *([shape.even(0, x)] for x in (1 / 4, 1 / 2)),
            *([shape.bump(x)] for x in (1 / 4, 1 / 2)),
        ],
        "late": [[part] for part in within],
        "short tail": [[now, fast], [now, slow], [now, shape.even(1, 1 / 2)]],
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


class Members(NamedTuple):
    """Normal priors on the coefficients of the groups of lags, at a size of 1."""

    roots: Floats  # (n_members, n_groups, n_groups) square roots of the covariances
    families: np.ndarray  # (n_members,) their names
    typical: Floats  # (n_groups,) the response whose standard error is a unit

    def weights(self, prior: Prior) -> Floats:
        """Return each member's share of its family's weight."""
        names, family, counts = np.unique(
            self.families, return_inverse=True, return_counts=True
        )
        return (np.array([prior.weights[name] for name in names]) / counts)[family]


@lru_cache(32)
def members(reach: int, n_lags: int, misfit: float) -> Members:
    """Return every member of every family, on the groups of `lag_edges`.

    The groups' totals have the covariance Σ_j v_j v_j' + misfit² diag(r), for the parts
    v_j. The r sum to 1 and halve every half reach, and a lead has 0.01.
    """
    edges = lag_edges(reach, n_lags)
    shape = Profiles(reach, np.arange(-LEADS, 4 * reach + n_lags))
    grouped = (edges[:-1, None] <= shape.lag) & (shape.lag < edges[1:, None])
    widths = np.diff(edges)
    rough = shape.fading(0, 1 / 2) + 0.01 * (shape.lag < 0)
    departures = np.diag(misfit**2 * (grouped @ rough) + 1e-12)
    roots = []
    names = []
    for name, family in families(shape, edges).items():
        for parts in family:
            totals = grouped @ np.transpose(parts)
            roots.append(np.linalg.cholesky(totals @ totals.T + departures))
            names.append(name)
    typical = grouped @ shape.fading(1, 1 / 4) / widths
    return Members(np.array(roots) / widths[:, None], np.array(names), typical)
