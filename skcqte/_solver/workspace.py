"""The solver's scratch memory. Only this file knows where each part lies."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skcqte._solver.jit import jit_inline
from skcqte._solver.simd import LANES, row_of
from skcqte._typing import Floats, Ints


class Workspace(NamedTuple):
    """Working memory for cells of up to n points and k terms."""

    # The cell and its factorisation.
    days: Ints  # (width,) the points in use
    weight: Floats  # (width,) of each of those in the loss, with a mean of 1
    kept: Ints  # (k,) the terms in use
    loadings: Floats  # (k, k) of the terms on the orthogonal factor
    noise: Floats  # (k,) the rounding error in each row of the factor
    fit: Floats  # (k,) coefficients of the factor
    magnified: Floats  # (width,) outcomes that were too small to work on
    # The simplex tableau.
    rows: Floats  # (k, width)
    residual: Floats  # (width,)
    sign: Floats  # (width,) of the residual, times the weight; 0 in the basis
    keys: Floats  # (width,) the line search's order of the points
    nudge: Floats  # (width,) fixed numbers in (1, 2) with no pattern
    pull: Floats  # (k,) half the sum of sign times lift
    length: Floats  # (k,) of each edge
    flat: Floats  # (k,) the sense in which an edge leaves the loss as it is, or 0
    basis: Ints  # (k,) -1 while a slot is empty
    saved: Ints  # (k,) the basis while the tableau is rebuilt


@lru_cache(maxsize=4)
def _nudges(width: int) -> Floats:
    return 1.0 + np.random.default_rng(0).random(width)


def allocate(k: int, n: int) -> tuple[Floats, Floats, Floats, Ints]:
    """Return the orthogonal factor (k, width), then the arguments of `lay_out`."""
    width = (n + k + LANES - 1) & -LANES
    floats = np.zeros((2 * k + 7) * width)
    skip = -floats.ctypes.data // floats.itemsize % LANES  # to a cache line's start
    rows = floats[skip : skip - width].reshape(-1, width)
    rows[-1] = _nudges(width)
    return rows[:k], rows[k:], np.empty((k + 5, k)), np.empty((4, width), np.intp)


@jit_inline
def lay_out(per_point: Floats, per_term: Floats, indices: Ints) -> Workspace:
    """Name the rows of the arrays from `allocate`."""
    k = per_term.shape[1]
    return Workspace(
        days=row_of(indices, 0),
        weight=row_of(per_point, k + 4),
        kept=row_of(indices, 1),
        loadings=per_term,
        noise=row_of(per_term, k),
        fit=row_of(per_term, k + 1),
        magnified=row_of(per_point, k),
        rows=per_point,
        residual=row_of(per_point, k + 1),
        sign=row_of(per_point, k + 2),
        keys=row_of(per_point, k + 3),
        nudge=row_of(per_point, k + 5),
        pull=row_of(per_term, k + 2),
        length=row_of(per_term, k + 3),
        flat=row_of(per_term, k + 4),
        basis=row_of(indices, 2),
        saved=row_of(indices, 3),
    )
