"""The mean's regression on the lags, by feasible generalised least squares."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcqte._models.lag.noise import Filter, Noise
from skcqte._models.lag.problem import Problem
from skcqte._models.lag.weights import balance_regions
from skcqte._typing import Floats, Ints

_ROUNDS = 2  # of fitting the noise: a third moves the total by under 1% of its error
_FIRST_LAGS = range(3)  # one region alone says too little of later ones
_MODEL_DAYS = 4  # that the noise model counts for in a covariance, beside the real days
_LEAST_VARIANCE = 1e-18  # of the outcome's own, so that an exact fit can be divided by
_MAX_FEEDBACK = 0.5  # beyond this the noise has a coefficient for every few rows


def invert(products: Floats) -> Floats:
    """Invert a batch of cross products, with a ridge that spares singular ones."""
    ridge = 1e-12 * np.einsum("...jj->...j", products) + 1e-30
    return np.linalg.inv(products + ridge[..., None] * np.eye(products.shape[-1]))


def regress(design: Floats, targets: Floats) -> Floats:
    """Return least squares coefficients (n_columns, ...), for columns along axis 0."""
    return invert(design @ design.T) @ (design @ targets.T)


def orthonormal(columns: Floats) -> Floats:
    """Return orthonormal columns with the span of the given ones."""
    columns = columns / np.sqrt((columns**2).sum(axis=1, keepdims=True) + 1e-300)
    values, vectors = np.linalg.eigh(columns @ columns.T)
    kept = values > 1e-12
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ columns


@dataclass(frozen=True, eq=False)
class Whitened:
    """A problem's columns under one filter. The first `n_fitted` lags are the model."""

    problem: Problem
    spans: Ints
    n_fitted: int
    terms: Floats  # the covariates, then the lags, before whitening
    noise: Noise  # with the regions balanced
    filter: Filter

    @classmethod
    def fit(cls, problem: Problem, spans: Ints, n_fitted: int) -> "Whitened":
        """Fit the regression and the model of its noise in turn."""
        noise = problem.noise
        terms = np.vstack([problem.covariates, problem.lag_columns(spans)])
        found = cls(problem, spans, n_fitted, terms, noise, noise.white())
        for _ in range(_ROUNDS):
            found = replace(found, filter=noise.fit(found.residuals[0]))
        return found._balanced() if noise.shape[2] > 1 else found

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
    def coef(self) -> Floats:
        """The coefficients (n_covariates + n_fitted, n_targets)."""
        whiten = self.filter.apply
        return regress(whiten(self._fitted), whiten(self.problem.targets))

    @cached_property
    def residuals(self) -> Floats:
        """The residuals (n_targets, n_rows), before whitening."""
        return self.problem.targets - self.coef.T @ self._fitted

    @cached_property
    def covariates(self) -> Floats:
        """An orthonormal basis of the whitened covariates."""
        return orthonormal(self.filter.apply(self.problem.covariates))

    def partialled(self, columns: Floats) -> Floats:
        """Whiten columns, and take out what the covariates explain."""
        white = self.filter.apply(columns)
        if len(self.covariates):
            white -= (white @ self.covariates.T) @ self.covariates
        return white

    @cached_property
    def lags(self) -> Floats:
        """All the lag columns, `partialled`."""
        return self.partialled(self.terms[len(self.problem.covariates) :])

    @cached_property
    def gram(self) -> Floats:
        """Their products with one another."""
        return self.lags @ self.lags.T

    @cached_property
    def score(self) -> Floats:
        """Their products with the outcome."""
        return self.lags @ self.partialled(self.problem.targets[:1])[0]

    @cached_property
    def innovations(self) -> Floats:
        """The outcome's residuals, whitened."""
        return self.partialled(self.residuals[:1])[0]

    @cached_property
    def _spare_days(self) -> Ints:
        """The days in each cell that its fixed effects leave."""
        fixed_effects = self.problem.fixed_effects
        return np.maximum(fixed_effects.used.sum(axis=0) - len(fixed_effects.basis), 0)

    @cached_property
    def _degrees_of_freedom(self) -> float:
        return max(self._spare_days.sum() / self.noise.step - len(self._fitted), 1)

    @cached_property
    def variance(self) -> float:
        """The variance of those."""
        return float((self.innovations**2).sum() / self._degrees_of_freedom)

    @cached_property
    def _day_noise(self) -> Floats:
        """A square root (rank, n_cells) of the covariance of a day's innovations."""
        days = self.innovations.reshape(self.noise.shape[0], -1)
        lost = self._spare_days.sum() / self.noise.step / self._degrees_of_freedom
        scaled = days * np.sqrt(lost / np.maximum(self._spare_days, 1))
        return np.asarray(np.linalg.qr(scaled, mode="r"))

    @cached_property
    def _shared_noise(self) -> Floats:
        """A root (rank, n_regions) of the regions' covariance, over `variance`."""
        r = self.noise.shape[2]
        counts = (self.noise.weights > 0).reshape(-1, r).sum(axis=0)
        squares = (self.innovations**2).sum()
        if not squares > 0:
            return np.eye(r)
        scale = np.sqrt(counts.sum() / squares / np.maximum(counts, 1))
        root = np.linalg.qr(self.innovations.reshape(-1, r) * scale, mode="r")
        return np.asarray(root)

    def covariance_of(self, columns: Floats) -> Floats:
        """Return the covariance of whitened columns' products with the noise.

        Each day's columns meet every day's innovations. That allows for what whitening
        leaves within a day: noisier hours, a day's level, shocks that regions share.
        """
        products = columns.reshape(-1, self._day_noise.shape[1]) @ self._day_noise.T
        products = products.reshape(len(columns), -1)
        variance = max(self.variance, _LEAST_VARIANCE * self.noise.weights.mean())
        share = _MODEL_DAYS / (_MODEL_DAYS + self._spare_days.max())
        if self.problem.panel.markets is not None:
            by_time = columns.reshape(-1, self.noise.shape[2])
            columns = (by_time @ self._shared_noise.T).reshape(len(columns), -1)
        modelled = variance * columns @ columns.T
        return (1 - share) * products @ products.T + share * modelled

    @cached_property
    def score_covariance(self) -> Floats:
        """That of the lags."""
        return self.covariance_of(self.lags)

    def std_errors(self, weights: Floats) -> Floats:
        """Return the standard errors of ``weights @ score``."""
        return np.sqrt(
            np.abs(((weights @ self.score_covariance) * weights).sum(axis=-1))
        )

    def feedback(self, weights: Floats) -> float:
        """Return the share of an estimate's error that returns through the noise model.

        The estimate is ``weights @ score``. Residuals that hold its error pull the
        filter, and so the next estimate, the same way. Replicates that keep the filter
        miss that, so it is measured here, two standard errors to either side.
        """
        variance = weights @ self.gram @ weights
        if not self.variance * variance > 0:
            return 0.0
        k = len(self.problem.covariates)
        fitted = slice(self.n_fitted)
        step = 2 * np.sqrt(self.variance / variance) * weights[fitted]
        moved = step @ self._fitted[k:]
        contrast = (self.gram @ weights)[fitted]
        above, below = (
            contrast @ replace(self, filter=self.noise.fit(residuals)).coef[k:, 0]
            for residuals in (self.residuals[0] - moved, self.residuals[0] + moved)
        )
        return float(np.clip((above - below) / (2 * contrast @ step), 0, _MAX_FEEDBACK))
