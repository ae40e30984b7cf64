"""Compiled passes over the rows: lag, absorb the fixed effects, whiten, and multiply.

A fit calls each for itself, and `cross_products` chains them for re-randomised
schedules. The tuples are `Timeline.layout`, `FixedEffects.arrays` and `Filter.arrays`.
"""

from typing import Any

import numpy as np

from skcqte._solver.jit import jit, jit_helper, jit_rare
from skcqte._solver.products import multiply
from skcqte._typing import Floats, Ints


@jit_helper
def _clear(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = 0.0


@jit_helper
def _add(values: Floats, more: Floats) -> None:
    for i in range(len(values)):
        values[i] += more[i]


@jit_helper
def _add_four(values: Floats, more: Floats, step: int) -> None:
    a = more[3 * step :]
    b = more[2 * step :]
    c = more[step:]
    for i in range(len(values)):
        values[i] = values[i] + a[i] + b[i] + c[i] + more[i]


@jit_helper
def _add_product(values: Floats, a: Floats, b: Floats, sign: float) -> None:
    for i in range(len(values)):
        values[i] += sign * a[i] * b[i]


@jit_rare
def _lag(series: Floats, first: int, stop: int, layout: Any, out: Floats) -> None:
    """Sum a series over a span of lags, of which none reaches past a break."""
    breaks, step = layout
    _clear(out)
    for k in range(len(breaks) - 1):
        start = breaks[k]
        end = breaks[k + 1]
        for lead in range(first, min(stop, 0)):
            _add(
                out[start : max(end + lead * step, start)],
                series[start - lead * step :],
            )
        # Four lags in a pass, so that the sums are stored a quarter as often.
        lag = max(first, 0)
        while lag + 4 <= stop:
            full = min(start + (lag + 3) * step, end)
            for early in range(lag, lag + 3):
                _add(out[start + early * step : full], series[start:])
            _add_four(out[full:end], series[start:], step)
            lag += 4
        for late in range(lag, stop):
            _add(out[start + late * step : end], series[start:])


@jit_rare
def _absorb(column: Floats, fixed_effects: Any, coef: Floats) -> None:
    used, basis, dual = fixed_effects
    n_days, n_cells = used.shape
    for k in range(len(basis)):
        _clear(coef[k])
        for day in range(n_days):
            _add_product(coef[k], dual[k, day], column[day * n_cells :], 1.0)
    for day in range(n_days):
        part = column[day * n_cells : (day + 1) * n_cells]
        for k in range(1, len(basis)):
            _add_product(part, basis[k, day], coef[k], -1.0)
        mean = coef[0]
        keep = used[day]
        for i in range(len(part)):
            part[i] = (part[i] - mean[i]) * keep[i]


@jit_rare
def _pool(column: Floats, pooling: Any) -> None:
    """Project the rows of each step of time, in each region, on their unit vector."""
    unit, step, m, r = pooling
    for day in range(0, len(unit), m * r):
        for first in range(day, day + m * r, step * r):
            stop = min(first + step * r, day + m * r)
            for start in range(first, first + r):
                total = 0.0
                for i in range(start, stop, r):
                    total += unit[i] * column[i]
                for i in range(start, stop, r):
                    column[i] = unit[i] * total


@jit_rare
def _weigh(column: Floats, roots: Floats, mean: Floats, count: Floats) -> None:
    """Take out each cell's weighted mean, and multiply by the `roots` of weights."""
    n_days, n_cells = roots.shape
    _clear(mean)
    _clear(count)
    for day in range(n_days):
        for i in range(n_cells):
            mean[i] += roots[day, i] ** 2 * column[day * n_cells + i]
            count[i] += roots[day, i] ** 2
    for i in range(n_cells):
        mean[i] /= count[i] + 1e-300
    for day in range(n_days):
        for i in range(n_cells):
            row = day * n_cells + i
            column[row] = roots[day, i] * (column[row] - mean[i])


@jit_rare
def _whiten(column: Floats, noise: Any, sums: Floats, out: Floats) -> None:
    taps, shift, weekday, weekly, calm, pooling = noise
    n = taps.shape[1]
    n_cells = sums.shape[1]
    # Rows with two rows before them take one pass, and the few others a pass a tap.
    head = min(2 * shift, n) if len(taps) == 3 else n
    _clear(out[:head])
    for back in range(len(taps)):
        _add_product(out[back * shift : head], taps[back, back * shift :], column, 1.0)
    if head < n:
        own = taps[0, head:]
        last = taps[1, head:]
        before = taps[2, head:]
        x = column[head:]
        x1 = column[shift:]
        x2 = column
        rest = out[head:n]
        for i in range(len(rest)):
            rest[i] = own[i] * x[i] + last[i] * x1[i] + before[i] * x2[i]
    _pool(out, pooling)
    if len(weekly):
        for day in range(len(sums)):
            _clear(sums[day])
        for day in range(len(weekday)):
            _add(sums[weekday[day]], out[day * n_cells :])
        for day in range(len(weekday)):
            part = out[day * n_cells : (day + 1) * n_cells]
            _add_product(part, weekly[day], sums[weekday[day]], -1.0)
    if len(calm):
        _weigh(out, calm, sums[0], sums[1])


@jit
def lag_columns(series: Floats, spans: Ints, layout: Any, out: Floats) -> None:
    """Lag `series` (n_exposures, count, n_rows) into `out` (count, n_spans, n_rows)."""
    for b in range(len(out)):
        for j in range(len(spans)):
            _lag(series[spans[j, 0], b], spans[j, 1], spans[j, 2], layout, out[b, j])


@jit
def convolve_columns(
    series: Floats, weights: Floats, first: int, layout: Any, out: Floats
) -> None:
    """Add to `out` the sum over k of ``weights[k]`` times `series` at lag first + k."""
    breaks, step = layout
    for j in range(len(series)):
        for k in range(len(weights)):
            if weights[k] == 0.0:
                continue
            back = (first + k) * step
            for piece in range(len(breaks) - 1):
                start = breaks[piece] + max(back, 0)
                stop = breaks[piece + 1] + min(back, 0)
                part = out[j, start : max(stop, start)]
                source = series[j, start - back :]
                for i in range(len(part)):
                    part[i] += weights[k] * source[i]


@jit
def absorb_columns(columns: Floats, fixed_effects: Any, coef: Floats) -> None:
    """Take the fixed effects out of each column, in place. `coef` is scratch."""
    for j in range(len(columns)):
        _absorb(columns[j], fixed_effects, coef)


@jit
def pool_columns(columns: Floats, pooling: Any) -> None:
    """Keep only each step's weighted mean of each column, in place."""
    for j in range(len(columns)):
        _pool(columns[j], pooling)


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
    fixed_effects: Any,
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
            _absorb(column, fixed_effects, coef)
            _whiten(column, noise, sums, white[j])
        multiply(white, white, np.bool_(True), gram[b])
        multiply(white, others, np.bool_(False), cross[b])
