"""Least squares on columns that lie along the first axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcqte._models.lag.covariance import Sandwich
from skcqte._typing import Floats

LEAST_NOISE = 1e-9  # of the columns' size, so that an exact fit has a covariance too


def invert(products: Floats) -> Floats:
    """Invert a batch of cross products, with a ridge that spares singular ones."""
    ridge = 1e-12 * np.einsum("...jj->...j", products) + 1e-30
    return np.linalg.inv(products + ridge[..., None] * np.eye(products.shape[-1]))


def pseudo_inverse(products: Floats, size: float) -> Floats:
    """Invert cross products, but give 0 where they are as nothing beside `size`."""
    values, vectors = np.linalg.eigh(products)
    seen = values > 1e-10 * size
    return (vectors[:, seen] / values[seen]) @ vectors[:, seen].T


def regress(design: Floats, targets: Floats) -> Floats:
    """Return (X'X)⁻¹ X'y, of shape (n_columns, ...)."""
    return invert(design @ design.T) @ (design @ targets.T)


def orthonormal(columns: Floats) -> Floats:
    """Return orthonormal columns with the span of the given ones."""
    columns = columns / np.sqrt((columns**2).sum(axis=1, keepdims=True) + 1e-300)
    values, vectors = np.linalg.eigh(columns @ columns.T)
    kept = values > 1e-12
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ columns


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A regression whose weights, fixed effects and covariates are already applied."""

    design: Floats  # X (p, n_rows)
    target: Floats  # y (n_rows,)
    sandwich: Sandwich

    @cached_property
    def gram(self) -> Floats:
        """G = X'X."""
        return self.design @ self.design.T

    @cached_property
    def inverse(self) -> Floats:
        """G⁺."""
        return pseudo_inverse(self.gram, self.gram.trace())

    @cached_property
    def coef(self) -> Floats:
        """G⁺ X'y."""
        return self.inverse @ (self.design @ self.target)

    @cached_property
    def residuals(self) -> Floats:
        """Y - X coef."""
        return self.target - self.coef @ self.design

    @cached_property
    def deleted_residuals(self) -> Floats:
        """Each day's residuals from the fit without it: e_d + X_d (G - G_d)⁻¹ X_d' e_d.

        Plain residuals understate the noise (Mancl and DeRouen, 2001), most of all for
        slow responses, whose columns can follow the few stormy days that it comes from.
        """
        days = self.design.reshape(len(self.design), len(self.sandwich.used), -1)
        days = days.swapaxes(0, 1)
        residuals = self.residuals.reshape(len(days), -1, 1)
        ridge = (1e-9 * self.gram.diagonal().max() + 1e-300) * np.eye(len(self.gram))
        without = self.gram + ridge - days @ days.swapaxes(1, 2)
        moved = np.linalg.solve(without, days @ residuals)
        return (residuals + days.swapaxes(1, 2) @ moved).ravel()

    @cached_property
    def terms(self) -> Floats:
        """What each pair of days adds to the error of `coef`: (p, n_days, n_shifts)."""
        terms = self.sandwich.terms(self.design, self.deleted_residuals)
        return np.tensordot(self.inverse, terms, 1)

    def covariance(self, n_others: float = 0.0) -> Floats:
        """Return G⁺ M G⁺, if `n_others` further terms were fitted to the target."""
        meat = self.sandwich.covariance(self.design, self.deleted_residuals, n_others)
        return self.inverse @ (meat + LEAST_NOISE**2 * self.gram) @ self.inverse
