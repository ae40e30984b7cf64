"""Exact quantile regression of one cell, by a simplex over k-point bases.

The loss is convex and piecewise linear, so it has a minimum at a plane through k
of the n points. With s the signs of the residuals (0 in the basis) and w an
edge's lift at each point, the loss along that edge, up or down, has slope
``1/2 -+ pull`` with ``pull = sum((s/2 + tau - 1/2) * w)``. The basis is optimal
when no pull exceeds 1/2 in size. Until then, the plane follows the steepest edge.
With weights, each point's term of the pull is times its own, and that 1/2 is times the
weight of the basis point that the edge lifts.
"""

import numpy as np

from skcqte._solver.jit import jit_helper, jit_inline
from skcqte._solver.least_squares import mean_product, subtract_fit
from skcqte._solver.simd import row_of
from skcqte._solver.tableau import (
    DUST,
    FLAT,
    PARALLEL,
    clear_coefficients,
    closest_residual,
    rebuild,
    reset,
    set_signs,
    step,
)
from skcqte._solver.workspace import Workspace
from skcqte._typing import Floats, Ints

_TIE = 1e-14  # a relative residual below this is on the plane
_CLEAR = 1e-8  # and one above this is on its side of it, whatever rounding did
_LONGEST = 1e3  # an edge longer than this has cost digits
_MAX_ROUNDS = 14
_MAX_FORKS = 12


@jit_helper
def _pull(s: Workspace, n: int, tau: float, slot: int) -> float:
    # All terms but the intercept are centred, so it alone gives the lifts a sum.
    return s.pull[slot] + (tau - 0.5) * n * row_of(s.rows, slot)[n]


@jit_helper
def _hold(s: Workspace, slot: int) -> float:
    """Return the largest pull that a slot's point withstands, or 0 if it has none."""
    return 0.5 * s.weight[s.basis[slot]] if s.basis[slot] >= 0 else 0.0


@jit_inline
def _descend(s: Workspace, k: int, n: int, tau: float) -> tuple[int, float]:
    """Fill the basis, then pivot until no edge descends.

    Returns the number of steps, -1 on failure, and the longest edge on the way.
    """
    limit = 50 * (k + 2)
    longest = 0.0
    for n_steps in range(limit):
        slot = int(np.intp(-1))
        steepest = FLAT * n
        for j in range(k):
            longest = max(longest, s.length[j])
            if s.basis[j] < 0:
                slot = j
                break
            rate = (abs(_pull(s, n, tau, j)) - _hold(s, j)) / s.length[j]
            if rate > steepest:
                slot = j
                steepest = rate
        if slot < 0:
            return n_steps, longest
        pull = _pull(s, n, tau, slot)
        descent = abs(pull) - _hold(s, slot)
        if step(s, k, n, slot, 1.0 if pull > 0.0 else -1.0, descent) == 0.0:
            return -1, longest
    return limit, np.inf


@jit_inline
def _walk_to_corner(s: Workspace, k: int, n: int, tau: float, route: int) -> int:
    """Among the optima, push each coefficient in turn to its least or its most.

    Bit f of `route` chooses at the f-th coefficient that can move. Returns the
    number of such forks, 0 for a unique optimum and -1 on failure.
    """
    side = s.flat
    n_flat = 0
    for j in range(k):
        pull = _pull(s, n, tau, j)
        flat = _hold(s, j) - abs(pull) <= FLAT * n * s.length[j]
        side[j] = (1.0 if pull > 0.0 else -1.0) * flat
        n_flat += flat

    forks = 0
    steps_left = 50 * (k + 2) + n
    for column in range(n, n + k if n_flat else n):
        towards = 1.0 if (route >> min(forks, _MAX_FORKS)) & 1 else -1.0
        slot = np.intp(0)
        while slot < k:
            if (
                towards * side[slot] * row_of(s.rows, slot)[column]
                > PARALLEL * s.length[slot]
            ):
                side[slot] = -step(s, k, n, slot, side[slot], 0.0)
                if side[slot] == 0.0 or steps_left == 0:
                    return -1
                slot = np.intp(0)
                steps_left = steps_left - 1
            else:
                slot += 1
        can_move = False
        for j in range(k):  # later coefficients may not undo this one
            if abs(side[j] * row_of(s.rows, j)[column]) > PARALLEL * s.length[j]:
                side[j] = 0.0
                can_move = True
        forks += can_move
    return min(forks, _MAX_FORKS)


@jit_inline
def solve(
    s: Workspace,
    q: Floats,
    y: Floats,
    days: Ints,
    k: int,
    n: int,
    tau: float,
    coef: Floats,
) -> bool:
    """Fit ``y[days[:n]]`` on `q`, and return False on failure.

    On entry ``s.residual`` holds the outcomes less the first of them, and `coef` the
    plane on that scale from which to start. On return `coef` is the fit.
    """
    subtract_fit(q, k, n, s.residual, coef)
    coef[0] += y[days[0]]
    spread = np.sqrt(mean_product(s.residual, s.residual, n))
    for j in range(1, k):
        spread += abs(coef[j])
    reset(s, q, k, n)
    clear_coefficients(s, k, n)
    set_signs(s, k, n, 0.0)

    # Where rounding may have decided a sign, a basis is accepted only if it is
    # optimal straight after `rebuild`. Points a rounding error from the plane can
    # be ties for one basis and not for the next, so later rounds count more ties.
    tie = _TIE
    clear = False
    for attempt in range(_MAX_ROUNDS + 1):
        n_steps, longest = _descend(s, k, n, tau)
        if n_steps < 0 or (n_steps > 0 and attempt == _MAX_ROUNDS):
            return False
        if attempt == 0 and longest < _LONGEST:
            reach = 0.0
            for j in range(k):
                reach = max(reach, abs(y[days[s.basis[j]]] - y[days[s.basis[0]]]))
            clear = min(closest_residual(s, n), reach / _LONGEST) > _CLEAR * spread
        if clear or n_steps == 0:
            break
        if attempt >= 3:
            tie *= 3.0
        for j in range(k):
            s.saved[j] = s.basis[j]
            coef[j] = 0.0
        rebuild(s, q, y, days, k, n, tie)

    # Coefficient 0 is the mean fitted value, so the optima where it is least and
    # most are those just below and just above tau. The answer is their midpoint.
    # With discrete regressors either can itself be a set, whose centre is found
    # in the same way from the next coefficient that varies.
    route = np.intp(0)
    while True:
        forks = _walk_to_corner(s, k, n, tau, route)
        if forks < 0:
            return False
        for j in range(k):
            coef[j] -= s.residual[n + j] / (1 << forks)
        fork = forks - 1  # depth first: turn the last fork that has a branch left
        while fork >= 0 and (route >> fork) & 1:
            fork -= 1
        if fork < 0:
            for j in range(k):  # what nudges left must not pass for data later on
                coef[j] = 0.0 if abs(coef[j]) < DUST else coef[j]
            return True
        route = route & ((1 << fork) - 1) | (1 << fork)
        if not clear:
            rebuild(s, q, y, days, k, n, tie)
