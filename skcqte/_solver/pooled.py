"""One long quantile regression, and the same again with a few columns replaced.

A few columns that explain little hardly move the plane, so only the rows near it can
change sides. The others add a linear term to the loss, which one made-up row stands
for. That is Portnoy and Koenker's preprocessing. The sides are checked afterwards, so
the solution is exact.
"""

from dataclasses import dataclass

import numpy as np

from skcqte._solver.cells import fit_cells
from skcqte._typing import Floats, Ints, Level

# The plane moves by about sqrt(p / n) of the spread, past about sqrt(n p) rows. Three
# times as many leave few solutions to repeat, with three times as many again.
_MARGIN = 3
_FAR = 1e3  # times the residuals near the plane: where the made-up row lies


def fit_pooled(design: Floats, target: Floats, level: Level) -> Floats:
    """Regress on an intercept and each of `design` (count, n_terms, n).

    Returns (count, 1 + n_terms), with 0 for a term that is redundant.
    """
    count, n_terms, n = design.shape
    terms = np.ones((count, 1, 1, 1 + n_terms, n))
    terms[:, 0, 0, 1:] = design
    targets = np.broadcast_to(target, (count, n)).reshape(count, 1, 1, 1, n)
    coef = fit_cells(terms, targets, np.ones((1, 1, n), dtype=bool), [level])
    return np.nan_to_num(coef[:, 0, 0, 0])


@dataclass(frozen=True, eq=False)
class Screened:
    """A quantile regression on the columns that stay, to start others from."""

    fixed: Floats  # (n_terms, n)
    residuals: Floats
    order: Ints  # of the rows, from the plane outwards
    level: float

    @classmethod
    def prepare(
        cls, fixed: Floats, target: Floats, unit: Floats, level: float
    ) -> "Screened":
        """Fit the fixed columns. The others move a row in proportion to its `unit`."""
        coef = fit_pooled(fixed[None], target, level)[0]
        residuals = target - coef[0] - coef[1:] @ fixed
        return cls(fixed, residuals, np.argsort(np.abs(residuals) / unit), level)

    def solve(self, columns: Floats, size: int | None = None) -> Floats:
        """Return the coefficients (count, p) of added `columns` (count, p, n)."""
        (count, p, n), tau, k = columns.shape, self.level, len(self.fixed)
        size = size or int(_MARGIN * np.sqrt(n * p)) + 4 * k
        near, sides = self.order[:size], np.sign(self.residuals)
        # The near rows and the made-up one are solved at another level. It is the one
        # that gives the intercept its slope in the whole loss, and `pull` the others'.
        pull = np.where(sides < 0, tau - 1, tau)
        pull[near] = tau
        inner = pull.sum() / (size + 1)
        if 2 * size > n or not 1 < inner * size < size - 1:
            fixed = np.broadcast_to(self.fixed, (count, k, n))
            design = np.concatenate([columns, fixed], axis=1)
            return fit_pooled(design, self.residuals, tau)[:, 1 : 1 + p]
        pull[near] -= inner
        sides[near] = 0.0

        design = np.empty((count, p + k, size + 1))
        design[:, :p, :-1], design[:, p:, :-1] = (
            columns.take(near, 2),
            self.fixed[:, near],
        )
        design[:, :p, -1] = np.einsum("bpn,n->bp", columns, pull / inner)
        design[:, p:, -1] = np.einsum("kn,n->k", self.fixed, pull / inner)
        target = self.residuals[near]
        far = _FAR * np.abs(target).max()
        coef = fit_pooled(design, np.append(target, far), inner)

        fitted = np.einsum("bp,bpn->bn", coef[:, 1 : 1 + p], columns)
        fitted += np.einsum("bk,kn->bn", coef[:, 1 + p :], self.fixed)
        fitted += coef[:, :1] - self.residuals
        wrong = (fitted * sides).max(axis=1) > 0
        wrong |= coef[:, 0] + (coef[:, 1:] * design[..., -1]).sum(axis=1) >= far / 2
        result = coef[:, 1 : 1 + p]
        if wrong.any():
            result[wrong] = self.solve(columns[wrong], _MARGIN * size)
        return result
