"""The absorbed levels: a fixed effect for each cell, and one for each odd day."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcqte._lag.kernels import absorb_columns
from skcqte._solver.jit import plain
from skcqte._typing import Bools, Floats, Ints

# A day is odd if its level is this many robust standard deviations from usual, which
# ordinary days do not reach, and a tenth of the level, below which it adds no noise.
_ODD, _LEAST_SHIFT = 5.0, 0.1
_MAD_TO_SD = 1.4826  # for a normal distribution


@dataclass(frozen=True, eq=False)
class Levels:
    """A linear projection of columns (..., n_rows).

    It treats the outcome and the lags alike, so it leaves their relation as it is.
    """

    used: Bools  # (n_days, n_cells)
    basis: Floats  # (n_terms, n_days, n_cells): ones, then covariates of whole days
    dual: Floats  # the same shape: gives each cell's least squares fit on the basis
    odd_days: Ints
    profile: Floats  # (n_odd_days, n_cells) of unit length: how such a day moves

    @classmethod
    def learn(
        cls, used: Bools, basis: Floats, fitted_on: Bools | None = None
    ) -> "Levels":
        """Fit each cell on the rows in use, or on some of them."""
        rows = used if fitted_on is None else fitted_on
        if len(basis) == 1:
            dual = (rows / np.maximum(rows.sum(axis=0), 1))[None]
        else:
            by_cell = np.linalg.pinv((basis * rows).T, rcond=1e-9)
            dual = np.ascontiguousarray(by_cell.transpose(1, 2, 0))
        return cls(
            used, basis, dual, np.empty(0, np.intp), np.empty((0, used.shape[1]))
        )

    def coef(self, columns: Floats) -> Floats:
        """Return each cell's coefficients (..., n_terms, n_cells) on the basis."""
        grid = columns.reshape(*columns.shape[:-1], *self.used.shape)
        return np.einsum("kdc,...dc->...kc", self.dual, grid)

    @cached_property
    def arrays(self) -> tuple[Any, ...]:
        """The projection, as the compiled loops take it."""
        parts = 1.0 * self.used, self.basis, self.dual, self.odd_days, self.profile
        return tuple(map(plain, parts))

    def scratch(self) -> Floats:
        """Return the memory in which those loops work."""
        return np.empty((len(self.basis), self.used.shape[1]))

    def remove(self, columns: Floats) -> Floats:
        """Return the columns less their levels, and 0 in the rows not in use."""
        result = np.array(columns, order="C")
        absorb_columns(result.reshape(-1, self.used.size), self.arrays, self.scratch())
        return result

    def with_odd_days(
        self, outcome: Floats, winsorised: Floats, covariates: Floats
    ) -> tuple["Levels", Floats]:
        """Give a level of its own to each day that is far from usual throughout.

        The shift then adds no noise, and an effect on just such days still counts.
        Also returns how far those days are shifted, in each row.
        """
        rest, terms = self.remove(winsorised), self.remove(covariates)
        if len(terms):
            rest = rest - np.linalg.lstsq(terms.T, rest, rcond=1e-9)[0] @ terms
        fitted = (winsorised - rest).reshape(self.used.shape)
        rest = outcome.reshape(self.used.shape) - fitted
        one_sign = winsorised.min() >= 0 or winsorised.max() <= 0
        usual = np.where(self.used, fitted if one_sign else 1.0, 0.0)
        days = np.flatnonzero(self.used.sum(axis=1) >= max(4, self.used.shape[1] / 2))
        shift, odd = np.zeros(self.used.shape), np.zeros(len(self.used), dtype=bool)
        if len(days) >= 5:
            ratio = np.divide(rest, usual, out=np.zeros(rest.shape), where=usual != 0)
            # Under a large effect, a median would jump with the day's treated share.
            n = self.used[days].sum(axis=1)
            quartiles = n // 4, n - 1 - n // 4
            level = np.mean(_ranked(ratio[days].T, self.used[days].T, *quartiles), 0)
            level -= np.median(level)
            spread = _MAD_TO_SD * np.median(np.abs(level))
            odd[days] = np.abs(level) > max(_ODD * spread, _LEAST_SHIFT)
            shift[days] = (level * odd[days])[:, None] * usual[days]
        if not odd.any():
            return self, shift.ravel()
        ordinary = self.used & ~odd[:, None]
        ordinary |= self.used & ~ordinary.any(axis=0)
        profile = usual[odd] / np.linalg.norm(usual[odd], axis=1, keepdims=True)
        levels = Levels.learn(self.used, self.basis, ordinary)
        return replace(
            levels, odd_days=np.flatnonzero(odd), profile=profile
        ), shift.ravel()


def _ranked(values: Floats, used: Bools, *ranks: Ints) -> list[Floats]:
    """Return order statistics of each column's values in use."""
    ordered = np.sort(np.where(used, values, np.inf), axis=0)
    picked = (ordered[np.maximum(rank, 0), np.arange(used.shape[1])] for rank in ranks)
    return [np.where(used.any(axis=0), one, 0.0) for one in picked]


def winsorise(column: Floats, used: Bools) -> Floats:
    """Pull values in to a cell's outer deciles, plus the distance between those."""
    values, n = column.reshape(used.shape), used.sum(axis=0)
    rank = np.where(n > 4, np.maximum(n // 10, 1), 0)
    low, high = _ranked(values, used, rank, n - 1 - rank)
    width = np.where(high > low, high - low, np.inf)
    return np.clip(values, low - width, high + width).ravel()
