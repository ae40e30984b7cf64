"""One long quantile regression, and the same again with a few columns replaced.

A few columns that explain little hardly move the plane, so only the rows near it can
change sides. The others add a linear term to the loss, which one made-up row stands
for. That is the preprocessing of Portnoy and Koenker (1997). The sides are checked
afterwards, so the solution is exact.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skcqte._solver.cells import fit_cells
from skcqte._solver.jit import jit, plain
from skcqte._solver.products import products
from skcqte._typing import Bools, Floats, Ints, Quantile

# The plane moves by about sqrt(p / n) of the spread, past about sqrt(n p) rows. Three
# times as many leave few solutions to repeat, with twice as many again.
_MARGIN = 3
_GROWTH = 2
_FAR = 1e3  # times the residuals near the plane: where the made-up row lies


def fit_pooled(
    design: Floats, target: Floats, quantile: Quantile, from_zero: bool = False
) -> Floats:
    """Regress on an intercept and each of `design` (count, n_terms, n).

    Returns (count, 1 + n_terms), with 0 for a term that is redundant. `from_zero` is as
    in `fit_cells`.
    """
    count, n_terms, n = design.shape
    terms = np.ones((count, 1, 1, 1 + n_terms, n))
    terms[:, 0, 0, 1:] = design
    targets = np.broadcast_to(target, (count, n)).reshape(count, 1, 1, 1, n)
    rows = np.ones((1, 1, n), dtype=bool)
    coef = fit_cells(terms, targets, rows, [quantile], from_zero=from_zero)
    return np.nan_to_num(coef[:, 0, 0, 0])


@jit
def _mark_crossings(
    columns: Floats,
    fixed: Floats,
    coef: Floats,
    residuals: Floats,
    sides: Floats,
    left: Floats,
    wrong: Bools,
) -> None:
    """Mark the solutions that put a row off its side. `left` is scratch."""
    p = columns.shape[1]
    for b in range(len(columns)):
        intercept = coef[b, 0]
        for i in range(len(left)):
            left[i] = residuals[i] - intercept
        for j in range(p + len(fixed)):
            column = columns[b, j] if j < p else fixed[j - p]
            slope = coef[b, 1 + j]
            for i in range(len(left)):
                left[i] -= slope * column[i]
        n_crossed = 0
        for i in range(len(left)):
            n_crossed += left[i] * sides[i] < 0
        wrong[b] |= n_crossed > 0


class _Reduced(NamedTuple):
    """The rows near the plane, then the made-up row that stands for all others."""

    near: Ints
    quantile: float  # which gives the intercept its slope in the whole loss
    pull: Floats  # (1, n) the weights by which a column sums to its made-up value
    fixed: Floats  # (n_terms, n_near + 1)
    target: Floats  # (n_near + 1,)
    sides: Floats  # (n,) that the other rows must keep, and 0 for the near ones


@dataclass(frozen=True, eq=False)
class Screened:
    """A quantile regression on the columns that stay, to start others from."""

    fixed: Floats  # (n_terms, n)
    residuals: Floats
    order: Ints  # of the rows, from the plane outwards
    quantile: float
    _reduced: dict[int, _Reduced | None] = field(default_factory=dict)  # by size

    @classmethod
    def prepare(
        cls, fixed: Floats, target: Floats, unit: Floats, quantile: float
    ) -> "Screened":
        """Fit the fixed columns. The others move a row in proportion to its `unit`."""
        coef = fit_pooled(fixed[None], target, quantile)[0]
        residuals = target - coef[0] - coef[1:] @ fixed
        return cls(fixed, residuals, np.argsort(np.abs(residuals) / unit), quantile)

    def _reduce(self, size: int) -> _Reduced | None:
        """Keep the `size` nearest rows, or return None if that saves nothing."""
        near = np.sort(self.order[:size])
        pull = self.quantile - (self.residuals < 0)
        pull[near] = self.quantile
        quantile = pull.sum() / (size + 1)
        if 2 * size > len(pull) or not 1 < quantile * size < size - 1:
            return None
        pull[near] -= quantile
        pull = pull[None] / quantile
        made_up = products(self.fixed[None], pull)[0]
        fixed = np.hstack([self.fixed[:, near], made_up])
        target = self.residuals[near]
        target = np.append(target, _FAR * np.abs(target).max())
        sides = np.sign(self.residuals)
        sides[near] = 0.0
        return _Reduced(near, quantile, pull, fixed, target, sides)

    def solve(self, columns: Floats, size: int | None = None) -> Floats:
        """Return the coefficients (count, p) of added `columns` (count, p, n)."""
        count, p, n = columns.shape
        k = len(self.fixed)
        size = size or int(_MARGIN * np.sqrt(n * p)) + 4 * k
        if size not in self._reduced:
            self._reduced[size] = self._reduce(size)
        if (reduced := self._reduced[size]) is None:
            fixed = np.broadcast_to(self.fixed, (count, k, n))
            design = np.concatenate([columns, fixed], axis=1)
            return fit_pooled(design, self.residuals, self.quantile)[:, 1 : 1 + p]

        design = np.empty((count, p + k, size + 1))
        design[:, :p, :-1] = columns.take(reduced.near, axis=2)
        design[:, :p, -1:] = products(columns, reduced.pull)
        design[:, p:] = reduced.fixed
        coef = fit_pooled(design, reduced.target, reduced.quantile, from_zero=True)

        made_up = coef[:, 0] + (coef[:, 1:] * design[..., -1]).sum(axis=1)
        wrong = made_up >= reduced.target[-1] / 2
        data = map(plain, (columns, self.fixed, coef, self.residuals))
        _mark_crossings(*data, reduced.sides, np.empty(n), wrong)
        result = coef[:, 1 : 1 + p]
        if wrong.any():
            result[wrong] = self.solve(columns[wrong], _GROWTH * size)
        return result
