"""Products of long columns, on one thread.

BLAS would spread each over all cores, which joblib's workers already fill.
"""

import numpy as np

from skcqte._solver.jit import jit, jit_helper, jit_rare, plain
from skcqte._solver.simd import LANES, fill, load, row_of, total
from skcqte._typing import Floats

_STRETCH = 512  # rows at a time: that much of every column stays in the cache


def aligned(n_columns: int, n_rows: int) -> Floats:
    """Return columns of zeros, padded so that each starts a cache line."""
    width = (n_rows + LANES - 1) & -LANES
    floats = np.zeros(n_columns * width + LANES)
    skip = -floats.ctypes.data // floats.itemsize % LANES
    return floats[skip : skip + n_columns * width].reshape(n_columns, width)


@jit_helper
def _add_tile(
    left: Floats, j: int, right: Floats, k: int, start: int, stop: int, out: Floats
) -> None:
    """Add the products of three columns with two others, over whole blocks of rows.

    Six sums from five loads keep the processor's multipliers busy. Past the last
    column, the last is taken again and its sums are dropped.
    """
    a = row_of(left, j)
    b = row_of(left, min(j + 1, len(left) - 1))
    c = row_of(left, min(j + 2, len(left) - 1))
    x = row_of(right, k)
    y = row_of(right, min(k + 1, len(right) - 1))
    ax = bx = cx = ay = by = cy = fill(0.0)
    for i in range(start, stop, LANES):
        ax = ax + load(a, i) * load(x, i)
        bx = bx + load(b, i) * load(x, i)
        cx = cx + load(c, i) * load(x, i)
        ay = ay + load(a, i) * load(y, i)
        by = by + load(b, i) * load(y, i)
        cy = cy + load(c, i) * load(y, i)
    sums = ((total(ax), total(ay)), (total(bx), total(by)), (total(cx), total(cy)))
    for row in range(min(3, len(left) - j)):
        for column in range(min(2, len(right) - k)):
            out[j + row, k + column] += sums[row][column]


@jit_rare
def multiply(left: Floats, right: Floats, is_symmetric: bool, out: Floats) -> None:
    """Write ``left @ right.T``. Of a symmetric result, half is only copied."""
    n_rows = left.shape[1]
    in_blocks = n_rows & -LANES
    for j in range(len(left)):
        for k in range(len(right)):
            out[j, k] = 0.0
            for i in range(in_blocks, n_rows):
                out[j, k] += left[j, i] * right[k, i]
    for start in range(0, in_blocks, _STRETCH):
        stop = min(start + _STRETCH, in_blocks)
        for j in range(0, len(left), 3):
            for k in range(j if is_symmetric else 0, len(right), 2):
                _add_tile(left, j, right, k, start, stop, out)
    if is_symmetric:
        for j in range(len(left)):
            for k in range(j):
                out[j, k] = out[k, j]


@jit
def _multiply_each(left: Floats, right: Floats, is_gram: bool, out: Floats) -> None:
    for b in range(len(left)):
        multiply(left[b], left[b] if is_gram else right, is_gram, out[b])


def products(columns: Floats, others: Floats) -> Floats:
    """Multiply `columns` (count, p, n) by `others` (k, n), into (count, p, k)."""
    result = np.empty((*columns.shape[:2], len(others)))
    _multiply_each(plain(columns), plain(others), False, result)
    return result


def grams(columns: Floats) -> Floats:
    """Multiply `columns` (count, p, n) by themselves, into (count, p, p)."""
    count, p, n = columns.shape
    result = np.empty((count, p, p))
    _multiply_each(plain(columns), np.empty((0, n)), True, result)
    return result
