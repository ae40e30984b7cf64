"""Exact quantile regression of one cell, by a simplex over k-point bases.

The loss is convex and piecewise linear, so it has a minimum at a plane through k
of the n points. With s the signs of the residuals (0 in the basis) and w an
edge's lift at each point, the loss along that edge, up or down, has slope
``1/2 -+ pull`` with ``pull = sum((s/2 + tau - 1/2) * w)``. The basis is optimal
when no pull exceeds 1/2 in size. Until then, the plane follows the steepest edge.
"""

import numpy as np

from skcqte._engine.jit import jit_helper, jit_inline
from skcqte._engine.tableau import (
    FLAT,
    PARALLEL,
    Tableau,
    place,
    reset,
    set_signs,
    step,
)
from skcqte._typing import Floats, Ints

_TIE = 1e-14  # a relative residual below this is on the plane
_MAX_ROUNDS = 14
_MAX_FORKS = 12


@jit_helper
def _pull(s: Tableau, n: int, tau: float, slot: int) -> float:
    # All terms but the intercept are centred, so it alone gives the lifts a sum.
    return s.pull[slot] + (tau - 0.5) * n * s.rows[slot, n]


@jit_inline
def _descend(s: Tableau, k: int, n: int, tau: float) -> int:
    """Fill the basis, then pivot until no edge descends. Return the step count."""
    limit = 50 * (k + 2)
    for n_steps in range(limit):
        slot, steepest = np.intp(-1), FLAT * n
        for j in range(k):
            rate = (abs(_pull(s, n, tau, j)) - 0.5) / s.length[j]
            if s.basis[j] < 0:
                slot = j
                break
            if rate > steepest:
                slot, steepest = j, rate
        if slot < 0:
            return n_steps
        pull = _pull(s, n, tau, slot)
        descent = abs(pull) - (0.5 if s.basis[slot] >= 0 else 0.0)
        if step(s, k, n, slot, 1.0 if pull > 0.0 else -1.0, descent) == 0.0:
            return -1
    return limit


@jit_inline
def _walk_to_corner(
    s: Tableau, k: int, n: int, tau: float, side: Floats, route: int
) -> int:
    """Among the optima, push each coefficient in turn to its least or its most.

    Bit f of `route` chooses at the f-th coefficient that can move. Returns the
    number of such forks, 0 for a unique optimum and -1 on failure.
    """
    n_flat = 0
    for j in range(k):  # the sense in which each edge is flat, or 0
        pull = _pull(s, n, tau, j)
        flat = 0.5 - abs(pull) <= FLAT * n * s.length[j]
        side[j] = (1.0 if pull > 0.0 else -1.0) * flat
        n_flat += flat

    forks, steps_left = 0, 50 * (k + 2) + n
    for column in range(n, n + k if n_flat else n):
        towards = 1.0 if (route >> min(forks, _MAX_FORKS)) & 1 else -1.0
        slot = np.intp(0)
        while slot < k:
            if towards * side[slot] * s.rows[slot, column] > PARALLEL * s.length[slot]:
                side[slot] = -step(s, k, n, slot, side[slot], 0.0)
                if side[slot] == 0.0 or steps_left == 0:
                    return -1
                slot, steps_left = np.intp(0), steps_left - 1
            else:
                slot += 1
        can_move = False
        for j in range(k):  # later coefficients may not undo this one
            if abs(side[j] * s.rows[j, column]) > PARALLEL * s.length[j]:
                side[j], can_move = 0.0, True
        forks += can_move
    return min(forks, _MAX_FORKS)


@jit_helper
def solve(
    s: Tableau,
    q: Floats,
    y: Floats,
    k: int,
    n: int,
    tau: float,
    coef: Floats,
    side: Floats,
    start: Ints,
) -> bool:
    """Write the fit of `y` on `q` to `coef`; return False on failure.

    The search starts from the plane whose residuals are in ``s.residual``.
    `side` and `start` are working memory of length k.
    """
    reset(s, q, k, n)
    for i in range(n, len(s.residual)):
        s.residual[i] = 0.0
    set_signs(s, k, n, 0.0)

    # A basis is accepted only if it is optimal straight after `place`. Points a
    # rounding error from the plane can be ties for one basis and not for the
    # next, so later rounds count more of them as ties.
    tie = _TIE
    for attempt in range(_MAX_ROUNDS + 1):
        n_steps = _descend(s, k, n, tau)
        if n_steps == 0:
            break
        if n_steps < 0 or attempt == _MAX_ROUNDS:
            return False
        if attempt >= 3:
            tie *= 3.0
        for j in range(k):
            start[j] = s.basis[j]
        place(s, q, y, k, n, start, tie)

    # Coefficient 0 is the mean fitted value, so the optima where it is least and
    # most are those just below and just above tau. The answer is their midpoint.
    # With discrete regressors either can itself be a set, whose centre is found
    # in the same way from the next coefficient that varies.
    for j in range(k):
        coef[j] = 0.0
    route = np.intp(0)
    while True:
        forks = _walk_to_corner(s, k, n, tau, side, route)
        if forks < 0:
            return False
        for j in range(k):
            coef[j] -= s.residual[n + j] / (1 << forks)
        fork = forks - 1  # depth first: turn the last fork that has a branch left
        while fork >= 0 and (route >> fork) & 1:
            fork -= 1
        if fork < 0:
            return True
        route = route & ((1 << fork) - 1) | (1 << fork)
        place(s, q, y, k, n, start, tie)
