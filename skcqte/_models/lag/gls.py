"""The regression on the lags, by feasible generalised least squares."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcqte._models.lag.covariance import Sandwich
from skcqte._models.lag.huber import clipped_residuals, is_inside, local_spread
from skcqte._models.lag.least_squares import LeastSquares, orthonormal, regress
from skcqte._models.lag.noise import Filter, Noise
from skcqte._models.lag.problem import Problem
from skcqte._models.lag.weights import balance_regions
from skcqte._typing import Floats, Ints

_FIRST_LAGS = range(3)  # one region alone says too little of later ones


@dataclass(frozen=True, eq=False)
class Whitened:
    """A problem's columns under a filter W. The first `n_fitted` lags are the model."""

    problem: Problem
    spans: Ints
    n_fitted: int
    terms: Floats  # the covariates, then the lags, before whitening
    targets: Floats  # the problem's, less any part of the outcome that is known
    noise: Noise
    filter: Filter
    # What Huber's loss takes off each row's whitened outcome. It is 0 for the mean.
    set_aside: Floats | float = 0.0
    row_weights: Floats | float = 1.0  # what the calm and that loss leave of each row

    @classmethod
    def start(cls, problem: Problem, spans: Ints, n_fitted: int) -> "Whitened":
        """Fit the noise to the residuals of weighted least squares, and whiten."""
        terms = np.vstack([problem.covariates, problem.lag_columns(spans)])
        noise = problem.noise
        plain = cls(
            problem, spans, n_fitted, terms, problem.targets, noise, noise.white()
        )
        return plain.refit()

    def refit(self, is_last: bool = False) -> "Whitened":
        """Whiten by the model of the noise that the present residuals give."""
        residuals = self.residuals[0]
        found = replace(self, filter=self.noise.fit(residuals), set_aside=0.0)
        if is_last and self.noise.shape[2] > 1:
            found = found._balanced()
        return found._robust(residuals) if self.problem.is_robust else found

    def _robust(self, residuals: Floats) -> "Whitened":
        """Weigh the rows by their calm, and fit Huber's loss."""
        white = self.filter.apply(residuals[None])[0]
        roots, spread = local_spread(self.noise, white)
        fit = replace(self, filter=self.filter._replace(calm=roots))
        basis = orthonormal(fit._white_terms[: len(fit._fitted)])
        units = roots / np.maximum(np.linalg.norm(roots, axis=0), 1e-300)

        def unexplained(column: Floats) -> Floats:
            by_cell = column.reshape(roots.shape)
            centred = (by_cell - units * (units * by_cell).sum(axis=0)).ravel()
            return centred - (basis @ centred) @ basis

        start = unexplained(fit.filter.apply(self.targets[:1])[0])
        whole, pseudo = clipped_residuals(start, spread, unexplained)
        weights = roots.ravel() ** 2 * is_inside(whole, spread)
        return replace(fit, set_aside=whole - pseudo, row_weights=weights)

    def less(self, known: Floats) -> "Whitened":
        """Return the regression of the outcome less a column (n_rows,)."""
        targets = self.targets.copy()
        targets[0] -= known
        return replace(self, targets=targets)

    def _balanced(self) -> "Whitened":
        """Weigh the regions by their size, given how the filter sees their arms."""
        n, m, r = self.noise.shape
        n_new_arms = self.problem.setup.n_new_arms
        lags = self.filter.apply(self.first_lags).reshape(-1, n_new_arms, n * m, r)
        factors = np.tile(balance_regions(lags, self.noise.weights), n * m)
        return replace(
            self,
            noise=replace(self.noise, weights=self.noise.weights * factors),
            filter=self.filter._replace(taps=self.filter.taps * np.sqrt(factors)),
        )

    @property
    def _fitted(self) -> Floats:
        return self.terms[: len(self.problem.covariates) + self.n_fitted]

    @property
    def first_lags(self) -> Floats:
        """The first few lags of the regions' own arms, before whitening."""
        exposure, first, _ = self.spans[: self.n_fitted].T
        own = (exposure < self.problem.setup.n_new_arms) & np.isin(first, _FIRST_LAGS)
        return self._fitted[len(self.problem.covariates) :][own]

    @cached_property
    def _white_terms(self) -> Floats:
        return self.filter.apply(self.terms)

    @cached_property
    def coef(self) -> Floats:
        """(X'W'WX)⁻¹ X'W'Wy, for the covariates and fitted lags: (n, n_targets)."""
        design = self._white_terms[: len(self._fitted)]
        return regress(design, self._white_targets(self.targets))

    def _white_targets(self, targets: Floats) -> Floats:
        white = self.filter.apply(targets)
        white[0] -= self.set_aside
        return white

    @cached_property
    def residuals(self) -> Floats:
        """The residuals e (n_targets, n_rows), before whitening."""
        return self.targets - self.coef.T @ self._fitted

    @cached_property
    def covariates(self) -> Floats:
        """An orthonormal basis of the whitened covariates."""
        return orthonormal(self._white_terms[: len(self.problem.covariates)])

    def _less_covariates(self, white: Floats) -> Floats:
        if not len(self.covariates):
            return white
        return white - (white @ self.covariates.T) @ self.covariates

    def partialled(self, columns: Floats) -> Floats:
        """Whiten columns, and take out what the covariates explain."""
        return self._less_covariates(self.filter.apply(columns))

    def partialled_targets(self, targets: Floats) -> Floats:
        """Do the same to columns of which the first holds the outcome's noise."""
        return self._less_covariates(self._white_targets(targets))

    def transform(self, columns: Floats) -> Floats:
        """Do to new columns all that was done to the lags."""
        return self.partialled(self.problem.fixed_effects.remove(columns))

    @cached_property
    def lags(self) -> Floats:
        """All the lag columns, `partialled`."""
        return self._less_covariates(self._white_terms[len(self.problem.covariates) :])

    @cached_property
    def regression(self) -> LeastSquares:
        """What is left: ordinary least squares of the outcome on the fitted lags."""
        fixed_effects = self.problem.fixed_effects
        outcome = self.partialled_targets(self.targets[:1])[0]
        sandwich = Sandwich(
            fixed_effects.used,
            fixed_effects.spare,
            self.noise.shape[2],
            self.problem.timeline.mean_run / self.noise.shape[1],
            self.noise.step,
            len(self.covariates),
        )
        return LeastSquares(self.lags[: self.n_fitted], outcome, sandwich)
