"""What a quantile's response differs by, where no horizon says when that ends.

Lag 0 is well measured, and is taken as it is. Later lags hold most of the noise, and
are partly pooled: each group's total is N(0, τ²), with a half-Cauchy τ whose scale is
the standard error of lag 0.
"""

from dataclasses import dataclass

import numpy as np

from skcqte._models.lag.ridges import TAUS, Ridges, half_cauchy_odds, inverse_root
from skcqte._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class LaterLags:
    """The posterior of coefficients β, given estimates b with the covariance V.

    Write 1 for the later lags and 0 for the others. β₁ has a mixture of ridges for its
    posterior, and with a flat prior on β₀, E(β₀ | β₁) = b₀ - V₀₁ V₁₁⁺ (b₁ - β₁).
    """

    is_later: Bools  # (p,)
    slopes: Floats  # (p, n_later) V₀₁ V₁₁⁺ in the rows of lag 0, and I in the others
    ridges: Ridges

    @classmethod
    def prepare(cls, spans: Ints, covariance: Floats) -> "LaterLags":
        """Set up the prior for the coefficients of some `spans`."""
        is_later = spans[:, 1] > 0
        standardise = inverse_root(covariance[np.ix_(is_later, is_later)])
        slopes = covariance[:, is_later] @ standardise @ standardise
        slopes[is_later] = np.eye(is_later.sum())
        scale = np.sqrt(covariance.diagonal()[~is_later].mean()) + 1e-100
        roots = np.diag(scale / np.diff(spans[is_later, 1:])[:, 0])
        odds = half_cauchy_odds()[None]
        return cls(
            is_later, slopes, Ridges.prepare(standardise, roots[None], TAUS, odds)
        )

    def mean(self, estimates: Floats) -> Floats:
        """Return E(β | b) as (count, p), for b as (count, p)."""
        later = estimates[:, self.is_later]
        return estimates - (later - self.ridges.mean(later)) @ self.slopes.T

    def spread(self, estimate: Floats, terms: Floats) -> Floats:
        """Turn the terms (p, ...) of b's error into ones with the posterior's size."""
        weights = self.ridges.weights(estimate[None, self.is_later])[0]
        removed = np.eye(self.is_later.sum()) - self.ridges.spreader(weights)
        return terms - np.tensordot(self.slopes @ removed, terms[self.is_later], 1)
