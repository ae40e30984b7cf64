"""A fixed effect for each cell, absorbed by projection."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skcqte._models.lag.kernels import absorb_columns
from skcqte._solver.jit import plain
from skcqte._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """A linear projection of columns (..., n_rows).

    It treats the outcome and the lags alike, so it leaves their relation as it is.
    """

    used: Bools  # (n_days, n_cells)
    basis: Floats  # (n_terms, n_days, n_cells): ones, then covariates of whole days
    dual: Floats  # the same shape: gives each cell's least squares fit on the basis

    @classmethod
    def learn(
        cls, used: Bools, basis: Floats, fitted_on: Bools | None = None
    ) -> "FixedEffects":
        """Fit each cell on the rows in use, or on some of them."""
        rows = used if fitted_on is None else fitted_on
        if len(basis) == 1:
            dual = (rows / np.maximum(rows.sum(axis=0), 1))[None]
        else:
            by_cell = np.linalg.pinv((basis * rows).T, rcond=1e-9)
            dual = np.ascontiguousarray(by_cell.transpose(1, 2, 0))
        return cls(used, basis, dual)

    def coef(self, columns: Floats) -> Floats:
        """Return each cell's coefficients (..., n_terms, n_cells) on the basis."""
        grid = columns.reshape(*columns.shape[:-1], *self.used.shape)
        return np.einsum("kdc,...dc->...kc", self.dual, grid)

    @cached_property
    def arrays(self) -> tuple[Any, ...]:
        """The projection, as the compiled loops take it."""
        return tuple(map(plain, (1.0 * self.used, self.basis, self.dual)))

    @cached_property
    def spare(self) -> Ints:
        """The days in each cell that its fixed effects leave."""
        return np.maximum(self.used.sum(axis=0) - len(self.basis), 0)

    def scratch(self) -> Floats:
        """Return the memory in which those loops work."""
        return np.empty((len(self.basis), self.used.shape[1]))

    def remove(self, columns: Floats) -> Floats:
        """Return the columns less their fixed effects, and 0 in the rows not in use."""
        result = np.array(columns, order="C")
        absorb_columns(result.reshape(-1, self.used.size), self.arrays, self.scratch())
        return result
