"""The model of the noise: an autoregression in time, and a weekly random effect.

A step's residual is predicted from the two before it, with coefficients for each time
of day. What is left can still repeat in a cell from week to week. A step is one row,
or the mean of several, so that the model's memory need not shrink with the rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skcqte._models.lag.kernels import pool_columns, whiten_columns
from skcqte._models.lag.timeline import earlier
from skcqte._solver.jit import plain
from skcqte._typing import Floats, Ints

# A time of day's own rows count a ninth towards its coefficients, and the whole day's
# the rest. More would cut the noise a little, but weigh the hours' effects unevenly.
_POOLING = 8.0
_MAX_WEEKLY = 0.9  # at 1, a schedule that repeats weekly would be whitened away
_LEAST_LEFT = 1e-4  # of the variance, so that rows with no past keep some weight
_TINY = 1e-300
_ERRATIC = 2.0  # times the median day's squared steps, which few ordinary days pass


class Pooling(NamedTuple):
    """Which rows are averaged into one step of time."""

    unit: Floats  # (n_rows,) the root of each row's share of its step; empty for none
    step: int
    n_intervals: int
    n_regions: int

    def apply(self, columns: Floats) -> Floats:
        """Project columns that already carry the roots of their weights."""
        if not len(self.unit):
            return columns
        result = np.array(columns, order="C")
        pool_columns(result, tuple(self))
        return result


class Filter(NamedTuple):
    """A linear map that whitens columns."""

    taps: Floats  # (1 + order, n_rows) weights of a row and of those before it
    shift: int  # from a row to the one a step before it
    weekday: Ints  # (n_days,)
    weekly: Floats  # (n_days or 0, n_cells) the share of a weekday's sum to take out
    calm: Floats  # (n_days or 0, n_cells) the roots of a robust fit's weights
    pooling: Pooling

    @property
    def arrays(self) -> tuple[Any, ...]:
        """The filter, as the compiled loops take it."""
        return *self[:-1], tuple(self.pooling)

    def scratch(self) -> Floats:
        """Return the memory in which those loops work."""
        return np.empty((7, self.weekly.shape[1]))

    def apply(self, columns: Floats) -> Floats:
        """Whiten columns of shape (n_columns, n_rows)."""
        result = np.empty(columns.shape)
        whiten_columns(plain(columns), self.arrays, self.scratch(), result)
        return result

    def predict(self, residuals: Floats) -> Floats:
        """Predict each residual from those before it."""
        result = np.zeros_like(residuals)
        for back, tap in enumerate(self.taps[1:], 1):
            result -= tap * earlier(residuals, back * self.shift, 0.0)
        return result / np.where(self.taps[0] > 0, self.taps[0], np.inf)


@dataclass(frozen=True, eq=False)
class Noise:
    """What is fixed in the model of the noise."""

    shape: tuple[int, int, int]  # days, intervals, regions
    shift: int  # from a row to the one a step before it
    depth: Ints  # (n_rows,) how many steps before each are in use, up to 2
    weights: Floats  # (n_rows,) 0 where a row is not in use
    weekday: Ints | None  # (n_days,)
    step: int = 1  # the intervals in a step

    @cached_property
    def _pooling(self) -> Pooling:
        _, m, r = self.shape
        if self.step == 1:
            return Pooling(np.empty(0), 1, m, r)
        weights = self.weights.reshape(self.shape)
        sums = np.add.reduceat(weights, np.arange(0, m, self.step), axis=1)
        shares = weights / (sums[:, np.arange(m) // self.step] + _TINY)
        return Pooling(np.sqrt(shares).ravel(), self.step, m, r)

    def averaged(self, values: Floats) -> Floats:
        """Give each row in use the weighted mean of its step."""
        if self.step == 1:
            return values
        root = np.sqrt(self.weights)
        return self._pooling.apply((root * values)[None])[0] / (root + _TINY)

    def white(self, weights: Floats | None = None) -> Filter:
        """Return the filter that only weighs the rows."""
        n, m, r = self.shape
        root = np.sqrt(self.weights if weights is None else weights)
        days = np.zeros(n, np.intp) if self.weekday is None else plain(self.weekday)
        none = np.empty((0, m * r))
        return Filter(root[None], self.shift, days, none, none, self._pooling)

    def by_weekday(self, values: Floats) -> Floats:
        """Sum a column over each weekday's days: (7, n_cells)."""
        return np.einsum("wd,dc->wc", self._weeks, values.reshape(self.shape[0], -1))

    @cached_property
    def _weeks(self) -> Floats:
        return 1.0 * (np.arange(7)[:, None] == self.weekday)

    @cached_property
    def weekday_counts(self) -> Floats:
        """The rows in use, by weekday and cell."""
        return self.by_weekday(np.sign(self.weights))

    def _weekly_correlation(self, values: Floats) -> float:
        """Return the intraclass correlation of rows that share a weekday and a cell."""
        n = self.weekday_counts
        squares = np.einsum("n,n", values, values)
        pairs = (n * (n - 1)).sum()
        products = (self.by_weekday(values) ** 2).sum() - squares
        if not pairs or products <= 0:
            return 0.0
        return min(products / pairs / (squares / n.sum()), _MAX_WEEKLY)

    def _autoregression(self, past: Floats, order: int) -> tuple[Floats, float]:
        """Regress ``past[0]`` on the `order` rows after it, at each time of day.

        Returns the coefficients φ (n_intervals, order), and the share of variance left.
        """
        n, m, r = self.shape
        rows = past[: order + 1]
        products = (rows * (self.weights * (self.depth >= order)))[:, None] * rows
        own = products.reshape(-1, n, m * r).sum(axis=1).reshape(-1, m, r).sum(axis=2)
        own = np.add.reduceat(own.T, np.arange(0, m, self.step))
        local = (own + _POOLING * own.mean(axis=0)).reshape(-1, order + 1, order + 1)
        own = own.reshape(local.shape)
        whole = own.sum(axis=0)
        ridge = (1e-9 * whole[1, 1] + _TINY) * np.eye(order)
        coef = np.linalg.solve(local[:, 1:, 1:] + ridge, local[:, 1:, :1])[..., 0]
        taps = np.column_stack([np.ones(len(coef)), -coef])
        left = np.einsum("tj,tjk,tk", taps, own, taps) / (whole[0, 0] + _TINY)
        share = min(max(left, _LEAST_LEFT), 1.0) if whole[0, 0] > 0 else 1.0
        return coef[np.arange(m) // self.step], share

    @cached_property
    def _slots(self) -> Ints:
        """Each row's place in a table by depth and interval."""
        n, m, r = self.shape
        return self.depth * m + np.tile(np.repeat(np.arange(m), r), n)

    def _day_factors(self, residuals: Floats) -> Floats:
        """Return min(1, 2 median(q) / q) by row, for q a day's mean (e_t - e_(t-1))².

        So erratic days count less in this model. Otherwise the filter would be shaped
        to cancel what happened on them, and so an effect that comes on those days. In
        the regression they count in full.
        """
        _, m, r = self.shape
        if m < 4:  # a day cannot show its own noise
            return np.ones(len(residuals))
        steps = (residuals - earlier(residuals, self.shift, 0.0)) ** 2
        weights = (self.weights * (self.depth > 0)).reshape(self.shape)
        sums = weights.sum(axis=1)
        rough = (steps.reshape(self.shape) * weights).sum(axis=1) / (sums + _TINY)
        middle = len(rough) - 1 - (sums > 0).sum(axis=0) // 2  # unused days sort first
        usual = np.sort(rough, axis=0)[middle, np.arange(r)]
        ratio = np.minimum((_ERRATIC * usual + _TINY) / (rough + _TINY), 1.0)
        return np.repeat(ratio, m, axis=0).ravel()

    def fit(self, residuals: Floats) -> Filter:
        """Return the filter W that whitens residuals of shape (n_rows,).

        It first takes u_t = √w_t (e_t - φ_1 e_(t-1) - φ_2 e_(t-2)). A row with fewer
        before it has a shorter autoregression, and is scaled to the same variance. It
        then subtracts 1 - √((1 - r) / (1 - r + n r)) times the mean of the n values of
        u in the same weekday and cell, whose correlation is r.
        """
        residuals = self.averaged(residuals)
        factors = self._day_factors(residuals)
        past = factors * np.array(
            [earlier(residuals, k * self.shift, 0.0) for k in range(3)]
        )
        table = np.zeros((3, 3, self.shape[1]))  # by tap, depth and interval
        left = np.ones(3)
        table[0] = 1.0
        for order in (1, 2):
            coef, share = self._autoregression(past, order)
            table[1 : 1 + order, order] = -coef.T
            left[order] = min(share, left[order - 1])
        table *= np.sqrt(left[2] / left)[:, None]
        white = self.white()
        found = white._replace(
            taps=table.reshape(3, -1).take(self._slots, 1) * white.taps
        )
        if self.weekday is None:
            return found
        alike = self._weekly_correlation(factors * found.apply(residuals[None])[0])
        if not alike:
            return found
        n = np.maximum(self.weekday_counts, 1)
        share = (1 - np.sqrt((1 - alike) / (1 - alike + n * alike))) / n
        used = self.weights.reshape(self.shape[0], -1) > 0
        return found._replace(weekly=share[self.weekday] * used)
