"""The simplex tableau of one quantile regression, and the moves on it.

A basis is k of the n points, and defines the plane through them. Edge j is the
change of coefficients that lifts the plane by 1 at basis point j and leaves it
on the others. Row j of the tableau holds the lift at all n points, then the edge
itself, then zeros up to a whole block. The residuals are followed in the same
way by minus the coefficients, so that every move is a few whole-row operations.

A point outside the basis that lies on the plane gets a residual of the order of
1e-150, as if its outcome had been nudged. No step then has length zero, so ties
cannot make the method cycle.
"""

import numpy as np

from skcqte._solver.jit import jit_helper, jit_inline, jit_rare
from skcqte._solver.least_squares import gather
from skcqte._solver.simd import (
    LANES,
    fill,
    largest,
    load,
    row_of,
    store,
    tag,
    total,
    where,
)
from skcqte._solver.workspace import Workspace
from skcqte._typing import Floats, Ints

FLAT = 1e-12  # a slope below this, per point and unit of edge length, is zero
PARALLEL = 1e-10  # a lift below this, per unit of edge length, is zero
_NUDGE = 1e-150
DUST = 1e-120  # anything smaller came from nudges
_STEEPEST = 1e300
_SCAN = 20  # crossings tried one by one before the line search bisects


@jit_helper
def reset(s: Workspace, q: Floats, k: int, n: int) -> None:
    """Empty the basis: each edge changes one coefficient of the design `q`."""
    for j in range(k):
        row = row_of(s.rows, j)
        for i in range(0, n + k, LANES):
            store(row, i, load(row_of(q, j), i) if i < n else fill(0.0))
        row[n + j] = 1.0
        s.basis[j] = -1


@jit_helper
def eliminate(s: Workspace, k: int, n: int, slot: int, point: int) -> None:
    """Put `point` into the basis at `slot`, and measure the new edges.

    With ``point=-1`` the edges are only measured.
    """
    pivot = row_of(s.rows, slot)
    sign = s.sign
    scale = 1.0 / pivot[point] if point >= 0 else 1.0
    for later in range(slot + 1, slot + k + 1):  # the pivot's own row comes last
        j = later - k * (later >= k)
        row = row_of(s.rows, j)
        lift = row[point] * scale if point >= 0 else 0.0
        keep = 1.0
        if later == slot + k:
            keep = scale
            lift = 0.0
        pull = square = fill(0.0)
        for i in range(0, n + k, LANES):
            value = keep * load(row, i) - lift * load(pivot, i)
            store(row, i, value)
            pull = pull + load(sign, i) * value
            square = square + value * value
        s.pull[j] = 0.5 * total(pull)
        s.length[j] = np.sqrt(total(square) * (1.0 / (n + 1)))
    if point >= 0:
        s.basis[slot] = point


@jit_helper
def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


@jit_rare
def _skip_ahead(
    row: Floats, sign: Floats, keys: Floats, n: int, upper: float, needed: float
) -> tuple[float, float]:
    """Pass the keys below `upper` in bulk, until the end of the search is near."""
    lower = 0.0
    while _bits(upper) - _bits(lower) > 1:
        half = (_bits(upper) - _bits(lower)) // 2
        middle = np.int64(_bits(lower) + half).view(np.float64)
        passed = count = fill(0.0)
        for i in range(0, n, LANES):
            between = (load(keys, i) >= middle) & (load(keys, i) < upper)
            passed = passed + where(between, abs(load(row, i) * load(sign, i)), 0.0)
            count = count + where(between, 1.0, 0.0)
        if total(passed) < needed:
            upper = middle
            needed = needed - total(passed)
        elif total(count) > _SCAN // 4:
            lower = middle
        else:
            break
    return upper, needed


@jit_inline
def _line_search(s: Workspace, n: int, slot: int, sense: float, needed: float) -> int:
    """Return the point by which the plane has crossed `needed` lift, or -1."""
    row = row_of(s.rows, slot)
    keys = s.keys
    # A key is the rate at which a residual closes, with the point's number in its
    # last bits. The largest comes first.
    mask = 63
    while mask < n:
        mask = 2 * mask + 1
    least = PARALLEL * s.length[slot]
    first = fill(-1.0)
    for i in range(0, n, LANES):
        lift = sense * load(row, i)
        rate = lift / load(s.residual, i)
        key = tag(where(rate < _STEEPEST, rate, _STEEPEST), i, mask)
        side = load(s.sign, i)
        key = where(lift * side > least * abs(side), key, -1.0)
        store(keys, i, key)
        first = where(key > first, key, first)

    skip_at = 0 if needed > 2 * _SCAN * s.length[slot] else _SCAN
    for n_crossed in range(n):
        upper = largest(first)
        if upper < 0.0:
            break
        point = _bits(upper) & mask
        needed -= abs(row[point] * s.sign[point])
        if needed <= 0.0:
            return point
        if n_crossed == skip_at:
            upper, needed = _skip_ahead(row, s.sign, keys, n, upper, needed)
        first = fill(-1.0)
        for i in range(0, n, LANES):
            key = where(load(keys, i) < upper, load(keys, i), -1.0)
            first = where(key > first, key, first)
    return -1


@jit_helper
def step(
    s: Workspace, k: int, n: int, slot: int, sense: float, descent: float
) -> float:
    """Move along an edge, up or down by `sense`, while the loss does not rise.

    The loss first falls at rate `descent`, and each point that the plane crosses
    takes its lift off that rate. The point that ends the descent, a weighted
    median, enters the basis. Returns the sign that it had, or 0 if there is none.
    """
    row = row_of(s.rows, slot)
    residual = s.residual
    sign = s.sign
    point = _line_search(s, n, slot, sense, descent - FLAT * n * s.length[slot])
    if point < 0:
        return 0.0
    move = residual[point] / row[point]
    entering_sign = 1.0 if sign[point] > 0.0 else -1.0
    crossed = -1.0 if descent > 0.0 else 1.0  # a flat step crosses no point
    for i in range(0, n + k, LANES):
        left = load(residual, i) - move * load(row, i)
        side = load(sign, i)
        side = where(left * side < 0.0, crossed * side, side)
        nudged = side * _NUDGE * load(s.nudge, i)
        store(residual, i, where((left * side > 0.0) | (side == 0.0), left, nudged))
        store(sign, i, side)
    if s.basis[slot] >= 0:
        residual[s.basis[slot]] = -move
        sign[s.basis[slot]] = -sense * s.weight[s.basis[slot]]
    sign[point] = 0.0
    eliminate(s, k, n, slot, point)
    return float(entering_sign)


@jit_helper
def set_signs(s: Workspace, k: int, n: int, tie: float) -> None:
    """Give every point outside the basis a side, nudging those within `tie`."""
    residual = s.residual
    sign = s.sign
    for i in range(0, n + k, LANES):
        weight = load(s.weight, i) if i < n else fill(0.0)
        value = load(residual, i)
        nudge = load(s.nudge, i)
        for j in range(k):
            if s.basis[j] >= 0:
                nudge = nudge - s.nudge[s.basis[j]] * load(row_of(s.rows, j), i)
        value = where((abs(value) <= tie) & (weight > 0.0), _NUDGE * nudge, value)
        store(residual, i, value)
        store(sign, i, where(value > 0.0, 1.0, -1.0) * weight)
    for j in range(k):
        if s.basis[j] >= 0:
            sign[s.basis[j]] = 0.0
    eliminate(s, k, n, np.intp(0), np.intp(-1))


@jit_rare
def rebuild(
    s: Workspace, q: Floats, y: Floats, days: Ints, k: int, n: int, tie: float
) -> None:
    """Compute the tableau anew from the basis ``s.saved``, free of past rounding.

    Residuals below `tie`, relative to the basis outcomes, count as on the plane.
    """
    residual = s.residual
    reset(s, q, k, n)
    for entry in range(k):
        point = s.saved[entry]
        slot = int(np.intp(0))
        highest = -1.0
        for j in range(k):
            if s.basis[j] < 0 and abs(row_of(s.rows, j)[point]) > highest:
                slot = j
                highest = abs(row_of(s.rows, j)[point])
        eliminate(s, k, n, slot, point)
    # Measured from a basis point, neither an offset nor an outlier costs digits.
    origin = y[days[s.saved[0]]]
    size = 0.0
    gather(y, days, n, origin, residual)
    clear_coefficients(s, k, n)
    for j in range(k):
        move = y[days[s.basis[j]]] - origin
        size += abs(move) * s.length[j]
        for i in range(0, n + k, LANES):
            store(residual, i, load(residual, i) - move * load(row_of(s.rows, j), i))
    residual[n] -= origin
    set_signs(s, k, n, tie * size)


@jit_helper
def clear_coefficients(s: Workspace, k: int, n: int) -> None:
    """Set to zero the whole blocks that follow the padded residuals."""
    for i in range((n + LANES - 1) & -LANES, n + k, LANES):
        store(s.residual, i, 0.0)


@jit_helper
def closest_residual(s: Workspace, n: int) -> float:
    """Return the least distance from the plane of a point outside the basis."""
    best = fill(-np.inf)
    for i in range(0, n, LANES):
        distance = 0.0 - abs(load(s.residual, i))
        best = where((distance > best) & (abs(load(s.sign, i)) > 0.0), distance, best)
    return -largest(best)
