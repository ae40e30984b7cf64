"""The simplex tableau of one quantile regression, and the moves on it.

A basis is k of the n points, and defines the plane through them. Edge j is the
change of coefficients that lifts the plane by 1 at basis point j and leaves it
on the others. Row j of the tableau holds the lift at all n points, then the edge
itself, then zeros up to a multiple of 8. The residuals are followed in the same
way by minus the coefficients, so that every move is a few whole-row operations.

A point outside the basis that lies on the plane gets a residual of the order of
1e-150, as if its outcome had been nudged. No step then has length zero, so ties
cannot make the method cycle.
"""

from typing import NamedTuple

import numpy as np

from skcqte._engine.jit import jit_helper, jit_inline
from skcqte._typing import Floats, Ints

FLAT = 1e-12  # a slope below this, per point and unit of edge length, is zero
PARALLEL = 1e-10  # a lift below this, per unit of edge length, is zero
_NUDGE = 1e-150
_SCAN = 12  # crossings tried one by one before the line search bisects


class Tableau(NamedTuple):
    """Working memory for cells of up to n points and k terms."""

    rows: Floats  # (k, width)
    residual: Floats  # (width,)
    sign: Floats  # (width,) of the residual; 0 in the basis and past the points
    nudge: Floats  # (width,) fixed numbers in (1, 2) with no pattern
    keys: Ints  # (width,) the line search's order of the points
    basis: Ints  # (k,) -1 while a slot is empty
    pull: Floats  # (k,) half the sum of sign times lift
    length: Floats  # (k,) of each edge


def allocate(k: int, n: int) -> Tableau:
    """Return working memory for cells of up to `k` terms and `n` points."""
    width = n + k + 7
    return Tableau(
        rows=np.empty((k, width)),
        residual=np.empty(width),
        sign=np.empty(width),
        nudge=1.0 + np.random.default_rng(0).random(width),
        keys=np.empty(width, dtype=np.int64),
        basis=np.empty(k, dtype=np.intp),
        pull=np.empty(k),
        length=np.empty(k),
    )


@jit_helper
def _width(k: int, n: int) -> int:
    return (n + k + 7) & -8


@jit_helper
def reset(s: Tableau, q: Floats, k: int, n: int) -> None:
    """Empty the basis: each edge changes one coefficient of the design `q`."""
    rows = s.rows
    for j in range(k):
        for i in range(_width(k, n)):
            rows[j, i] = q[j, i] if i < n else 0.0
        rows[j, n + j] = 1.0
        s.basis[j] = -1


@jit_helper
def eliminate(s: Tableau, k: int, n: int, slot: int, point: int) -> None:
    """Put `point` into the basis at `slot`, and measure the new edges.

    With ``point=-1`` the edges are only measured.
    """
    rows, sign = s.rows, s.sign
    scale = 1.0 / rows[slot, point] if point >= 0 else 1.0
    pivot = s.keys.view(np.float64)
    for i in range(_width(k, n)):
        pivot[i] = rows[slot, i] * scale
    for j in range(k):
        keep, lift = 1.0, rows[j, point] if point >= 0 else 0.0
        if j == slot:
            keep, lift = 0.0, -1.0
        pull = square = 0.0
        for i in range(_width(k, n)):
            value = keep * rows[j, i] - lift * pivot[i]
            rows[j, i] = value
            pull += sign[i] * value
            square += value * value
        s.pull[j] = 0.5 * pull
        s.length[j] = np.sqrt(square / (n + 1))
    if point >= 0:
        s.basis[slot] = point


@jit_inline
def _line_search(
    s: Tableau, k: int, n: int, slot: int, sense: float, needed: float
) -> int:
    """Return the point by which the plane has crossed `needed` lift, or -1."""
    rows, keys, width = s.rows, s.keys, _width(k, n)
    # Positive floats sort as their bits do. A key is the rate at which a residual
    # closes, with the point's number in its last bits: the largest comes first.
    mask = 63
    while mask < width:
        mask = 2 * mask + 1
    least = PARALLEL * s.length[slot]
    for i in range(width):
        lift = sense * rows[slot, i]
        key = np.float64(lift / s.residual[i]).view(np.int64) & ~mask | i
        keys[i] = key if lift * s.sign[i] > least else -1

    upper = np.iinfo(np.int64).max
    for n_crossed in range(n):
        lower = 0
        while n_crossed == _SCAN and upper - lower > 1:
            middle, passed, count = lower + (upper - lower) // 2, 0.0, 0
            for i in range(width):
                between = (keys[i] >= middle) & (keys[i] < upper)
                passed += abs(rows[slot, i]) * between
                count += between
            if passed < needed:
                upper, needed = middle, needed - passed
            elif count > _SCAN:
                lower = middle
            else:
                break
        first = -1
        for i in range(width):
            first = max(first, keys[i] if keys[i] < upper else -1)
        if first < 0:
            break
        upper, needed = first, needed - abs(rows[slot, first & mask])
        if needed <= 0.0:
            return first & mask
    return -1


@jit_helper
def step(s: Tableau, k: int, n: int, slot: int, sense: float, descent: float) -> float:
    """Move along an edge, up or down by `sense`, while the loss does not rise.

    The loss first falls at rate `descent`, and each point that the plane crosses
    takes its lift off that rate. The point that ends the descent, a weighted
    median, enters the basis. Returns the sign that it had, or 0 if there is none.
    """
    rows, residual, sign = s.rows, s.residual, s.sign
    point = _line_search(s, k, n, slot, sense, descent - FLAT * n * s.length[slot])
    if point < 0:
        return 0.0
    move, entering_sign = residual[point] / rows[slot, point], sign[point]
    crossed = -1.0 if descent > 0.0 else 1.0  # a flat step crosses no point
    for i in range(_width(k, n)):
        left = residual[i] - move * rows[slot, i]
        side = sign[i] * (crossed if left * sign[i] < 0.0 else 1.0)
        nudged = side * _NUDGE * s.nudge[i]
        residual[i] = left if (left * side > 0.0) | (side == 0.0) else nudged
        sign[i] = side
    if s.basis[slot] >= 0:
        residual[s.basis[slot]], sign[s.basis[slot]] = -move, -sense
    sign[point] = 0.0
    eliminate(s, k, n, slot, point)
    return entering_sign


@jit_helper
def place(
    s: Tableau, q: Floats, y: Floats, k: int, n: int, start: Ints, tie: float
) -> None:
    """Compute the tableau anew from the basis `start`, free of past rounding.

    Residuals below `tie`, relative to the basis outcomes, count as on the plane.
    """
    rows, residual, sign = s.rows, s.residual, s.sign
    reset(s, q, k, n)
    # Measured from a basis point, neither an offset nor an outlier costs digits.
    origin = y[start[0]]
    for i in range(_width(k, n)):
        residual[i] = y[i] - origin if i < n else 0.0
    for point in start[:k]:
        slot, largest = np.intp(0), -1.0
        for j in range(k):
            if s.basis[j] < 0 and abs(rows[j, point]) > largest:
                slot, largest = j, abs(rows[j, point])
        eliminate(s, k, n, slot, point)
    size = 0.0
    for j in range(k):
        move = y[s.basis[j]] - origin
        size += abs(move) * s.length[j]
        for i in range(_width(k, n)):
            residual[i] -= move * rows[j, i]
    residual[n] -= origin
    set_signs(s, k, n, tie * size)


@jit_helper
def set_signs(s: Tableau, k: int, n: int, tie: float) -> None:
    """Give every point outside the basis a side, nudging those within `tie`."""
    residual, sign = s.residual, s.sign
    n_ties = 0
    for j in range(k):
        if s.basis[j] >= 0:
            residual[s.basis[j]] = 0.0
            n_ties -= 1
    for i in range(n):
        n_ties += abs(residual[i]) <= tie
    for i in range(n if n_ties else 0):
        if abs(residual[i]) <= tie:
            nudge = s.nudge[i]
            for j in range(k):
                if s.basis[j] >= 0:
                    nudge -= s.nudge[s.basis[j]] * s.rows[j, i]
            residual[i] = _NUDGE * nudge
    for i in range(_width(k, n)):
        sign[i] = (1.0 if residual[i] > 0.0 else -1.0) * (i < n)
    for j in range(k):
        if s.basis[j] >= 0:
            sign[s.basis[j]] = 0.0
    eliminate(s, k, n, np.intp(0), np.intp(-1))
