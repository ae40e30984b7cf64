"""Mixtures of normal distributions, which every posterior here is."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from skcqte._typing import Floats

_NEGLIGIBLE = 1e-9  # a component's weight
# A distribution is inverted at about these normal scores, to this tolerance in them.
_GRID = np.linspace(-3.9, 3.7, 25)
_TOLERANCE = 0.03
_MOST_TURNS = 30


class Mixture(NamedTuple):
    """Some quantities' distributions. The components lie along the last axis."""

    weights: Floats  # which broadcast against the others
    means: Floats
    sds: Floats

    @classmethod
    def normal(cls, means: Floats, sds: Floats) -> "Mixture":
        """Return mixtures of one component."""
        return cls(np.ones(1), means[..., None], sds[..., None])

    def mean(self) -> Floats:
        """Return the sum of w_j m_j."""
        return (self.weights * self.means).sum(axis=-1)

    def std(self) -> Floats:
        """Return the root of the sum of w_j (s_j² + (m_j - mean)²)."""
        squares = self.sds**2 + (self.means - self.mean()[..., None]) ** 2
        return np.sqrt((self.weights * squares).sum(axis=-1))

    def cdf(self, x: Floats | float) -> Floats:
        """Return F(x), the sum of w_j Φ((x - m_j) / s_j)."""
        z = (np.asarray(x)[..., None] - self.means) / np.maximum(self.sds, 1e-150)
        matters = np.broadcast_to(self.weights > _NEGLIGIBLE, z.shape)
        below = np.zeros(z.shape)
        below[matters] = ndtr(z[matters])
        return (self.weights * below).sum(axis=-1)

    def plus_noise(self, variance: Floats, covariance: Floats) -> "Mixture":
        """Add a normal error of mean 0, which has that covariance with the quantity."""
        slope = (covariance / np.maximum(self.std() ** 2, 1e-300))[..., None]
        rest = np.maximum(variance[..., None] - slope * covariance[..., None], 0)
        centre = self.mean()[..., None]
        means = centre + (1 + slope) * (self.means - centre)
        return Mixture(
            self.weights, means, np.sqrt(((1 + slope) * self.sds) ** 2 + rest)
        )

    def quantiles(self, levels: Floats) -> Floats:
        """Solve F(x) = level for each of n quantities: (n_levels, n).

        F is evaluated on a grid, which is refined until it predicts Φ⁻¹(F(x)) at new
        points well. Between the points, x is a monotone cubic in that.
        """
        kept = self.weights > _NEGLIGIBLE
        pruned = Mixture(self.weights[kept], self.means[:, kept], self.sds[:, kept])
        reach = -ndtri(_NEGLIGIBLE / 2 / pruned.weights) * pruned.sds
        centre = pruned.mean()
        unit = np.maximum(pruned.sds @ pruned.weights, 1e-150)
        low = np.arcsinh(((pruned.means - reach).min(axis=1) - centre) / unit)
        high = np.arcsinh(((pruned.means + reach).max(axis=1) - centre) / unit)
        grid = centre + unit * np.sinh(np.linspace(low, high, len(_GRID)))
        scores = pruned._scores(grid)
        for turn in range(_MOST_TURNS):
            shift = (
                turn * 0.618 % 1
            )  # the golden ratio spreads the turns' points evenly
            wanted = _GRID + shift * (_GRID[1] - _GRID[0])
            pairs = zip(np.sort(scores, axis=0).T, np.sort(grid, axis=0).T, strict=True)
            more = np.column_stack([np.interp(wanted, z, x) for z, x in pairs])
            found = pruned._scores(more)
            grid = np.vstack([grid, more])
            scores = np.vstack([scores, found])
            misses = np.abs(found - wanted[:, None]) * pruned.sds.any(axis=1)
            if misses.max() < _TOLERANCE:
                break
        pairs = zip(scores.T, grid.T, strict=True)
        return np.column_stack([_interpolate(ndtri(levels), z, x) for z, x in pairs])

    def _scores(self, x: Floats) -> Floats:
        return ndtri(np.clip(self.cdf(x), 1e-15, 1 - 1e-15))


def _interpolate(wanted: Floats, scores: Floats, values: Floats) -> Floats:
    """Read `values` off a monotone cubic in the `scores`, of which some may be tied."""
    scores, first = np.unique(scores, return_index=True)
    if len(scores) < 2:
        return np.full(len(wanted), values[0])
    curve = PchipInterpolator(scores, values[first])
    return curve(np.clip(wanted, scores[0], scores[-1]))
