"""The model of the noise, and cross products of columns that it has whitened.

A row's residual is predicted from the two before it, with coefficients for each
interval of the day. What is left can still repeat from week to week.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcqte._solver.jit import jit, jit_helper, jit_rare, plain
from skcqte._solver.least_squares import mean_product
from skcqte._solver.simd import LANES, row_of
from skcqte._typing import Floats, Ints

# An interval's own rows count a fifth towards its coefficients, and the whole day's the
# rest. More would cut the noise a little, but weigh the hours' effects unevenly.
_LEAN = 4.0
_MAX_WEEKLY = 0.9
_TINY = 1e-300


class Filter(NamedTuple):
    """How to whiten the columns of each replicate."""

    taps: Floats  # (n_replicates, 3, n_rows) weights of a row and the two before it
    weekly: Floats  # (n_replicates, 7, n_cells) share of a weekday's sum to take out


@dataclass(frozen=True, eq=False)
class Noise:
    """What is fixed in the model of the noise."""

    shape: tuple[int, int, int]  # days, intervals, regions
    shift: int  # from a row to the one before it
    depth: Ints  # (n_rows,) how many rows before each are in use, up to 2
    volume: Floats  # (n_rows,) a row's weight, 0 if it is not in use
    weekday: Ints | None  # (n_days,)

    def white(self, count: int) -> Filter:
        """Return the filter that only weighs the rows."""
        taps = np.zeros((count, 3, len(self.volume)))
        taps[:, 0] = np.sqrt(self.volume)
        return Filter(taps, np.zeros((count, 7, self.shape[1] * self.shape[2])))

    def fit(self, residuals: Floats) -> Filter:
        """Return the filter for residuals of shape (n_replicates, n_rows)."""
        result = self.white(len(residuals))
        _fit_filter(
            plain(residuals),
            self.volume,
            self.depth,
            self.shift,
            self.shape,
            self._weekdays(),
            self.weekday is not None,
            *result,
            np.empty((2, self.shape[1] + 1, 6)),
            np.empty((2, *result.weekly.shape[1:])),
            np.empty(len(self.volume)),
        )
        return result

    def foresee(self, residuals: Floats, by: Filter) -> Floats:
        """Predict residuals (n_replicates, n_rows) from the two before each."""
        result = np.zeros_like(residuals)
        for order in (1, 2):
            back = order * self.shift
            result[:, back:] -= by.taps[:, order, back:] * residuals[:, :-back]
        return result / np.where(by.taps[:, 0] > 0, by.taps[:, 0], np.inf)

    def _weekdays(self) -> Ints:
        return (
            np.zeros(self.shape[0], np.intp) if self.weekday is None else self.weekday
        )

    def products(
        self, columns: Floats, n_left: int, n_right: int, by: Filter
    ) -> Floats:
        """Return mean products of the first whitened columns with one another.

        `columns` has shape (n_replicates, n_columns, n_rows), and the result
        (n_replicates, n_left, n_right).
        """
        result = np.empty((len(columns), n_left, n_right))
        work = np.zeros((n_right, len(self.volume) + LANES))
        sums = np.empty(by.weekly.shape[1:])
        _products(columns, *by, self.shift, self._weekdays(), work, sums, result)
        return result


@jit_rare
def _share_weekly(
    values: Floats, volume: Floats, weekday: Ints, groups: Floats
) -> float:
    """Return the share of the variance that repeats in a cell from week to week.

    `groups` (2, 7, n_cells) gets the count and the sum of each weekday's values.
    """
    n_cells, squares = groups.shape[2], 0.0
    for i in range(groups.size):
        groups.flat[i] = 0.0
    for day in range(len(weekday)):
        counts, sums = groups[0, weekday[day]], groups[1, weekday[day]]
        for cell in range(n_cells):
            value = values[day * n_cells + cell]
            counts[cell] += volume[day * n_cells + cell] > 0.0
            sums[cell] += value
            squares += value * value
    n_rows, n_pairs, products = 0.0, 0.0, -squares
    for day in range(7):
        for cell in range(n_cells):
            n = groups[0, day, cell]
            n_rows, n_pairs = n_rows + n, n_pairs + n * (n - 1.0)
            products += groups[1, day, cell] * groups[1, day, cell]
    if n_pairs == 0.0 or products <= 0.0:
        return 0.0
    return min(products / n_pairs / (squares / n_rows), _MAX_WEEKLY)


@jit_rare
def _fit_order(
    values: Floats,
    volume: Floats,
    depth: Ints,
    shift: int,
    shape: tuple[int, int, int],
    order: int,
    out: Floats,
) -> float:
    """Fit an autoregression, and return the share of the variance that it leaves.

    Row t of `out` ends with interval t's two coefficients in front. On the way it has
    the products 01, 02, 00, 11, 12 and 22 of a row (0) and those before it, and the
    last row has their sums.
    """
    n_days, m, n_regions = shape
    whole = out[m]
    for i in range(out.size):
        out.flat[i] = 0.0
    for day in range(n_days):
        for t in range(m):
            own, first_row = out[t], (day * m + t) * n_regions
            for i in range(first_row, first_row + n_regions):
                if depth[i] >= order:
                    w, now, one = volume[i], values[i], values[i - shift]
                    two = values[i - 2 * shift] if order == 2 else 0.0
                    own[0] += w * now * one
                    own[1] += w * now * two
                    own[2] += w * now * now
                    own[3] += w * one * one
                    own[4] += w * one * two
                    own[5] += w * two * two
    for t in range(m):
        for j in range(6):
            whole[j] += out[t, j]

    prior, ridge, left = _LEAN / m, 1e-9 * whole[3] + _TINY, 0.0
    for t in range(m):
        own = out[t]
        c1, c2 = own[0] + prior * whole[0], own[1] + prior * whole[1]
        g11, g12 = own[3] + prior * whole[3] + ridge, own[4] + prior * whole[4]
        g22 = own[5] + prior * whole[5] + ridge
        second = (c2 - g12 / g11 * c1) / (g22 - g12 / g11 * g12)
        first = (c1 - g12 * second) / g11
        left += own[2] - 2 * (first * own[0] + second * own[1])
        left += first * (first * own[3] + 2 * second * own[4]) + second**2 * own[5]
        own[0], own[1] = first, second
    return min(max(left / whole[2], 1e-4), 1.0) if whole[2] > 0.0 else 1.0


@jit
def _fit_filter(
    residuals: Floats,
    volume: Floats,
    depth: Ints,
    shift: int,
    shape: tuple[int, int, int],
    weekday: Ints,
    has_weeks: bool,
    taps: Floats,
    weekly: Floats,
    coef: Floats,
    groups: Floats,
    rest: Floats,
) -> None:
    """Fill in `taps` and `weekly`. The last three arrays are scratch."""
    n_days, m, n_regions = shape
    n_cells = m * n_regions
    for b in range(len(residuals)):
        # What repeats weekly would pass for persistence, so it is taken out first.
        e, own_tap = residuals[b], taps[b, 0]
        alike = _share_weekly(e, volume, weekday, groups) * has_weeks
        for day in range(n_days):
            counts, sums = groups[0, weekday[day]], groups[1, weekday[day]]
            for cell in range(n_cells):
                usual = sums[cell] * alike / (1.0 - alike + counts[cell] * alike)
                rest[day * n_cells + cell] = e[day * n_cells + cell] - usual
        left_one = _fit_order(rest, volume, depth, shift, shape, np.intp(1), coef[0])
        left_two = _fit_order(rest, volume, depth, shift, shape, np.intp(2), coef[1])
        left_two = min(left_one, left_two)

        # A row with fewer rows before it is noisier, and is weighed down to match.
        weights = np.sqrt(left_two), np.sqrt(left_two / left_one), 1.0
        for day in range(n_days):
            for t in range(m):
                first_row = (day * m + t) * n_regions
                for i in range(first_row, first_row + n_regions):
                    own_tap[i] = w = own_tap[i] * weights[depth[i]]
                    rest[i] = w * e[i]
                    for back in range(1, depth[i] + 1):
                        taps[b, back, i] = -w * coef[depth[i] - 1, t, back - 1]
                        rest[i] += taps[b, back, i] * e[i - back * shift]

        alike = _share_weekly(rest, volume, weekday, groups) * has_weeks
        for day in range(7 if alike else 0):
            for cell in range(n_cells):
                n = max(groups[0, day, cell], 1.0)
                kept = np.sqrt((1.0 - alike) / (1.0 - alike + n * alike))
                weekly[b, day, cell] = (1.0 - kept) / n


@jit
def _products(
    columns: Floats,
    taps: Floats,
    weekly: Floats,
    shift: int,
    weekday: Ints,
    work: Floats,
    sums: Floats,
    out: Floats,
) -> None:
    n, n_cells = columns.shape[2], sums.shape[1]
    for b in range(len(columns)):
        own, one, two = taps[b, 0], taps[b, 1], taps[b, 2]
        for j in range(out.shape[2]):
            x, white = columns[b, j], work[j]
            for i in range(n):
                white[i] = own[i] * x[i]
            _add_products(white[shift:n], one[shift:], x)
            _add_products(white[2 * shift : n], two[2 * shift :], x)
            if weekly[b, 0, 0] > 0.0:
                for i in range(sums.size):
                    sums.flat[i] = 0.0
                for day in range(len(weekday)):
                    total, part = sums[weekday[day]], white[day * n_cells :]
                    for cell in range(n_cells):
                        total[cell] += part[cell]
                for day in range(len(weekday)):
                    total, share = sums[weekday[day]], weekly[b, weekday[day]]
                    part, weight = white[day * n_cells :], own[day * n_cells :]
                    for cell in range(n_cells):
                        part[cell] -= share[cell] * total[cell] * (weight[cell] > 0.0)
        _fill_products(work, n, out[b])


@jit_helper
def _add_products(values: Floats, a: Floats, b: Floats) -> None:
    for i in range(len(values)):
        values[i] += a[i] * b[i]


@jit_rare
def _fill_products(rows: Floats, n: int, out: Floats) -> None:
    for j in range(out.shape[0]):
        for k in range(j, out.shape[1]):
            out[j, k] = mean_product(row_of(rows, j), row_of(rows, k), n)
        for k in range(j):
            out[j, k] = out[k, j]
