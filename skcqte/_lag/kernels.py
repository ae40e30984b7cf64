"""Compiled passes over the rows: lag, absorb the levels, whiten, and multiply.

A fit calls each for itself, and `cross_products` chains them for moved schedules. The
tuples are `Timeline.layout`, `Levels.arrays` and `Filter.arrays`.
"""

from typing import Any

import numpy as np

from skcqte._solver.jit import jit, jit_helper, jit_rare
from skcqte._solver.simd import LANES, fill, load, row_of, total
from skcqte._typing import Floats, Ints


def padded(n_columns: int, n_rows: int) -> Floats:
    """Return columns of zeros in whole blocks, each on a cache line's start."""
    width = (n_rows + LANES - 1) & -LANES
    floats = np.zeros(n_columns * width + LANES)
    skip = -floats.ctypes.data // floats.itemsize % LANES
    return floats[skip : skip + n_columns * width].reshape(n_columns, width)


@jit_helper
def _clear(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = 0.0


@jit_helper
def _add(values: Floats, more: Floats) -> None:
    for i in range(len(values)):
        values[i] += more[i]


@jit_rare
def _add_product(values: Floats, a: Floats, b: Floats, sign: float) -> None:
    for i in range(len(values)):
        values[i] += sign * a[i] * b[i]


@jit_rare
def _lag(series: Floats, first: int, stop: int, layout: Any, out: Floats) -> None:
    """Sum a series over a span of lags, of which none reaches back past a break."""
    breaks, step = layout
    _clear(out)
    for k in range(len(breaks) - 1):
        for lag in range(first, stop):
            _add(out[breaks[k] + lag * step : breaks[k + 1]], series[breaks[k] :])


@jit_rare
def _absorb(column: Floats, levels: Any, coef: Floats) -> None:
    used, basis, dual = levels
    n_days, n_cells = used.shape
    for k in range(len(basis)):
        _clear(coef[k])
        for day in range(n_days):
            _add_product(coef[k], dual[k, day], column[day * n_cells :], 1.0)
    for day in range(n_days):
        part = column[day * n_cells : (day + 1) * n_cells]
        for k in range(1, len(basis)):
            _add_product(part, basis[k, day], coef[k], -1.0)
        mean, keep = coef[0], used[day]
        for i in range(len(part)):
            part[i] = (part[i] - mean[i]) * keep[i]


@jit_rare
def _whiten(column: Floats, noise: Any, sums: Floats, out: Floats) -> None:
    taps, shift, weekday, weekly = noise
    n, n_cells, own = taps.shape[1], sums.shape[1], taps[0]
    for i in range(n):
        out[i] = own[i] * column[i]
    for back in range(1, len(taps)):
        _add_product(out[back * shift : n], taps[back, back * shift :], column, 1.0)
    if len(weekly):
        for day in range(len(sums)):
            _clear(sums[day])
        for day in range(len(weekday)):
            _add(sums[weekday[day]], out[day * n_cells :])
        for day in range(len(weekday)):
            part = out[day * n_cells : (day + 1) * n_cells]
            _add_product(part, weekly[day], sums[weekday[day]], -1.0)


@jit_rare
def _multiply(left: Floats, j: int, right: Floats, start: int, out: Floats) -> None:
    """Multiply one padded column by others, four at a time to spare the loads."""
    x, last = row_of(left, j), len(right) - 1
    for k in range(start, last + 1, 4):
        a, b = row_of(right, k), row_of(right, min(k + 1, last))
        c, d = row_of(right, min(k + 2, last)), row_of(right, min(k + 3, last))
        xa = xb = xc = xd = fill(0.0)
        for i in range(0, left.shape[1], LANES):
            block = load(x, i)
            xa, xb = xa + block * load(a, i), xb + block * load(b, i)
            xc, xd = xc + block * load(c, i), xd + block * load(d, i)
        out[k], out[min(k + 1, last)] = total(xa), total(xb)
        out[min(k + 2, last)], out[min(k + 3, last)] = total(xc), total(xd)


@jit
def lag_columns(series: Floats, spans: Ints, layout: Any, out: Floats) -> None:
    """Lag `series` (n_exposures, count, n_rows) into `out` (count, n_spans, n_rows)."""
    for b in range(len(out)):
        for j in range(len(spans)):
            _lag(series[spans[j, 0], b], spans[j, 1], spans[j, 2], layout, out[b, j])


@jit
def absorb_columns(columns: Floats, levels: Any, coef: Floats) -> None:
    """Take the levels out of each column, in place. `coef` is scratch."""
    for j in range(len(columns)):
        _absorb(columns[j], levels, coef)


@jit
def whiten_columns(columns: Floats, noise: Any, sums: Floats, out: Floats) -> None:
    """Write each column, whitened, to `out`. `sums` is scratch."""
    for j in range(len(columns)):
        _whiten(columns[j], noise, sums, out[j])


@jit
def cross_products(
    series: Floats,
    spans: Ints,
    layout: Any,
    levels: Any,
    noise: Any,
    others: Floats,
    scratch: Any,
    gram: Floats,
    cross: Floats,
) -> None:
    """Multiply each schedule's whitened lags by one another and by `others`."""
    column, coef, sums, white = scratch
    for b in range(len(gram)):
        for j in range(len(spans)):
            _lag(series[spans[j, 0], b], spans[j, 1], spans[j, 2], layout, column)
            _absorb(column, levels, coef)
            _whiten(column, noise, sums, white[j])
        for j in range(len(spans)):
            _multiply(white, j, white, j, gram[b, j])
            _multiply(white, j, others, np.intp(0), cross[b, j])
            for k in range(j):
                gram[b, j, k] = gram[b, k, j]
