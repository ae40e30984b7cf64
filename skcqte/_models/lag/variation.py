"""An effect that varies with some modifiers, partly pooled.

The modifiers' coefficients have the prior γ ~ N(0, τ² I), with a half-Cauchy τ (Gelman,
2006), and each of a few shapes is as likely. So the posterior is a mixture of ridge
regressions again, of what the lags leave of the outcome.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import fdtrc

from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.least_squares import LEAST_NOISE, pseudo_inverse
from skcqte._models.lag.mixture import Mixture
from skcqte._models.lag.modifiers import Shape, Terms
from skcqte._models.lag.ridges import TAUS, Ridges, half_cauchy_odds, inverse_root
from skcqte._typing import Bools, Floats, Ints


class _Regression(NamedTuple):
    """What the lags leave of the outcome, on what they leave of one shape's columns Z.

    It keeps either the columns, or what some sums of rows need: with a modifier for
    each of many markets, the columns are large.
    """

    size: float  # the columns' mean squared length, before the lags were taken out
    leak: Floats  # B (n_lags, n), their regression on the lags
    gram: Floats  # Z'Z
    estimate: Floats  # (Z'Z)⁺ Z'y
    squares: float  # the sum of the residuals'
    meat: Floats  # the covariance of Z'y
    per_unit: Floats  # as in `Terms`
    observed: Floats | None = None  # likewise
    sums: Floats | None = None  # (n_sums, n) of `Terms.at_launch`
    errors: Floats | None = None  # (n, n_days, n_shifts) the terms of the estimate's

    @classmethod
    def fit(cls, fit: Whitened, terms: Terms, sums: Any) -> "_Regression":
        lags = fit.regression
        columns = fit.transform(terms.observed)
        size = float(np.vdot(columns, columns) / len(columns))
        leak = lags.inverse @ (lags.design @ columns.T)
        columns -= leak.T @ lags.design
        gram = columns @ columns.T
        inverse = pseudo_inverse(gram, size)
        estimate = inverse @ (columns @ lags.residuals)
        residuals = lags.deleted_residuals - estimate @ columns
        meat = lags.sandwich.covariance(columns, residuals, len(columns))
        meat += LEAST_NOISE**2 * (size + 1e-100) * np.eye(len(meat))
        squares = float(residuals @ residuals)
        found = cls(size, leak, gram, estimate, squares, meat, terms.per_unit)
        if sums is None:
            return found._replace(observed=terms.observed)
        errors = np.tensordot(inverse, lags.sandwich.terms(columns, residuals), 1)
        return found._replace(sums=sums @ terms.at_launch.T, errors=errors)

    def p_value(self, is_own: Bools, n_days: int) -> float:
        """Test that some of the coefficients are 0, whatever the others are.

        The statistic is the mean of their squared z scores. With correlations R, that
        is about F with tr(R)² / tr(R²) degrees of freedom, and those of the days.
        """
        others = pseudo_inverse(self.gram * np.outer(~is_own, ~is_own), self.size)
        apart = (np.eye(len(is_own)) - self.gram @ others)[is_own]
        covariance = apart @ self.meat @ apart.T
        errors = np.sqrt(covariance.diagonal())
        z = apart @ self.gram @ self.estimate / errors
        squares = ((covariance / np.outer(errors, errors)) ** 2).sum()
        return float(fdtrc(len(z) ** 2 / squares, n_days, z @ z / len(z)))


def _prior(fit: Whitened, shapes: list[_Regression]) -> tuple[Floats, Floats]:
    """Return values of τ, and their odds under a half-Cauchy of the scale σ / |Z|.

    That is the standard error of a typical modifier of the first shape. The prior is
    cut off where such a modifier would exceed the outcome itself.
    """
    count = max(fit.regression.sandwich.spare.sum() / fit.noise.step, 1)
    sigma = max(np.sqrt(min(one.squares for one in shapes) / count), LEAST_NOISE)
    odds = half_cauchy_odds()
    odds[1:] *= TAUS[1:] * sigma <= np.linalg.norm(fit.regression.target)
    return TAUS * sigma / np.sqrt(shapes[0].size or 1.0), odds


@dataclass(frozen=True, eq=False)
class Variation:
    """The posterior of γ, which is ordered by shape, then new arm, then modifier."""

    whitened: Whitened
    shapes: list[_Regression]
    ridges: Ridges

    @classmethod
    def fit(
        cls, fit: Whitened, modifiers: Floats, shapes: list[Shape], sums: Any = None
    ) -> "Variation":
        """Let each new arm's effect vary with `modifiers` (n_modifiers, n_rows).

        With the sparse weights `sums` (n_sums, n_rows), the result has `in_sums` in
        place of `fitted`.
        """
        found = [
            _Regression.fit(fit, Terms.of(fit.problem, modifiers, shape), sums)
            for shape in shapes
        ]
        n = len(found[0].estimate)
        standardise = block_diag(*(inverse_root(one.meat) @ one.gram for one in found))
        roots = np.eye(len(found) * n).reshape(-1, len(found), n).swapaxes(0, 1)
        taus, odds = _prior(fit, found)
        prior = np.tile(odds, (len(found), 1))
        return cls(fit, found, Ridges.prepare(standardise, roots, taus, prior))

    def _stacked(self, name: str, axis: int = 0) -> Floats:
        return np.concatenate([getattr(one, name) for one in self.shapes], axis)

    @cached_property
    def _weights(self) -> Floats:
        return self.ridges.weights(self._stacked("estimate")[None])[0]

    @cached_property
    def _gain(self) -> Floats:
        return self.ridges.gain(self._weights)

    @property
    def _coef(self) -> Floats:
        return self._gain @ self._stacked("estimate")

    @property
    def _arms(self) -> Ints:
        """The new arm of each of a shape's coefficients."""
        n_arms = len(self.shapes[0].per_unit)
        return np.arange(n_arms).repeat(len(self.shapes[0].estimate) // n_arms)

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom that the posterior mean takes: its gain's trace."""
        return float(self._gain.trace())

    def fitted(self) -> Floats:
        """Return what the posterior mean adds to each row, before whitening."""
        added = self._coef[None] @ self._stacked("observed")
        return self.whitened.problem.fixed_effects.remove(added)[0]

    def leak_covariance(self) -> Floats:
        """Return B Var(γ) B', which not knowing γ adds to the lags' covariance."""
        leak = self._stacked("leak", axis=1)
        return leak @ self.ridges.covariance(self._stacked("estimate")) @ leak.T

    def slopes(self) -> Floats:
        """Return what a day gains from 1 more in a modifier, by arm and modifier."""
        per_unit = np.array([one.per_unit for one in self.shapes])
        return np.einsum(
            "qaj,qa->aj", self._coef.reshape(*per_unit.shape, -1), per_unit
        )

    def in_sums(self, arm: int) -> tuple[Mixture, Floats]:
        """Return the posterior of what γ adds to each sum, if an arm always ran.

        Also return what each pair of days adds to its errors, as `Sandwich.terms` does.
        """
        is_own = np.tile(self._arms == arm, len(self.shapes))
        contrasts = self._stacked("sums", axis=1) * is_own
        mixture = self.ridges.mixture(self._stacked("estimate")[None], contrasts)
        loads = contrasts @ self.ridges.spreader(self._weights)
        return mixture, np.tensordot(loads, self._stacked("errors"), 1)

    def p_values(self) -> Floats:
        """Test that each arm's effect is even, with Simes's rule over the shapes."""
        n_days = max(self.whitened.regression.sandwich.spare.max(), 1)
        found = [
            [one.p_value(self._arms == arm, n_days) for one in self.shapes]
            for arm in np.unique(self._arms)
        ]
        ranks = np.arange(1, len(self.shapes) + 1)
        return (np.sort(found, axis=1) * len(ranks) / ranks).min(axis=1)
