"""Many small regressions in one call: one per replicate, cell and target."""

from collections.abc import Sequence

import numpy as np

from skcqte._engine.jit import jit
from skcqte._engine.least_squares import factorize, project_out, restore_units
from skcqte._engine.simplex import solve
from skcqte._engine.tableau import Tableau, allocate
from skcqte._typing import Bools, Floats, Ints, Level
from skcqte.exceptions import SolverError


def fit_cells(
    design: Floats,
    targets: Floats,
    rows: Bools,
    levels: Sequence[Level],
    use: Bools | None = None,
) -> Floats:
    """Regress each target on the design, in every cell of every replicate.

    Parameters
    ----------
    design : ndarray of shape (n_replicates, n_intervals, n_regions, n_terms, n_days)
        Term 0 is taken to be the intercept. Intervals past those of `targets`
        are ignored.
    targets : ndarray of shape (n_replicates, n_intervals, n_regions, n_targets, n_days)
        The responses.
    rows : ndarray of shape (n_intervals, n_regions, n_days)
        The days that each cell uses.
    levels : sequence of length n_targets
        Each target's quantile, or "mean" for least squares.
    use : ndarray of shape (n_intervals, n_regions, n_terms), optional
        The terms that each cell may use.

    Returns
    -------
    ndarray of shape (n_replicates, n_intervals, n_regions, n_targets, n_terms)
        NaN for a term that is unused, constant or redundant in the cell.
    """
    n_terms, n_days = design.shape[-2:]
    coef = np.full((*targets.shape[:-1], n_terms), np.nan)
    use = np.broadcast_to(True if use is None else use, (*rows.shape[:2], n_terms))
    # Numba compiles once per layout, so always hand it the same one.
    arrays = [np.require(a, requirements="CWE") for a in (design, targets, rows, use)]
    tableau = allocate(n_terms, n_days)
    solved = _fit_cells(
        *arrays,
        np.array([np.nan if level == "mean" else level for level in levels], float),
        coef,
        tableau,
        np.zeros((n_terms + 1, len(tableau.residual))),
        np.empty((n_terms + 3, n_terms)),
        np.empty((3, max(n_days, n_terms)), dtype=np.intp),
    )
    if not solved:
        raise SolverError(
            "A regression could not be solved exactly. Look for values near the "
            "limits of floating point, such as a placeholder of 1e300, and for a "
            "quantile within rounding error of 0 or 1."
        )
    return coef


def fit_location(values: Floats, rows: Bools, level: Level) -> Floats:
    """Return each cell's quantile or mean, by the same rule as the regressions.

    `values` has shape (n_intervals, n_regions, n_targets, n_days), and the result
    lacks the last axis.
    """
    ones = np.ones((1, *rows.shape[:2], 1, rows.shape[2]))
    return fit_cells(ones, values[None], rows, [level] * values.shape[2])[0, ..., 0]


@jit
def _fit_cells(
    design: Floats,
    targets: Floats,
    rows: Bools,
    use: Bools,
    levels: Floats,
    coef: Floats,
    s: Tableau,
    by_day: Floats,
    by_term: Floats,
    indices: Ints,
) -> bool:
    q, y = by_day[1:], by_day[0]
    loadings, noise, fit, side = by_term[3:], by_term[0], by_term[1], by_term[2]
    days, kept, start = indices[0], indices[1], indices[2]
    for t in range(targets.shape[1]):
        for r in range(targets.shape[2]):
            n = np.intp(0)
            for day in range(rows.shape[2]):
                days[n] = day
                n += rows[t, r, day]
            for b in range(targets.shape[0] if n else 0):
                k = factorize(
                    design[b, t, r], days, n, use[t, r], q, loadings, kept, noise
                )
                if k < 0:
                    return False
                for j in range(len(levels)):
                    target = targets[b, t, r, j]
                    origin = target[days[0]]
                    for i in range(n):
                        y[i] = target[days[i]]
                        s.residual[i] = y[i] - origin
                    for c in range(k):
                        fit[c] = 0.0
                    project_out(q, k, n, s.residual, fit)
                    fit[0] += origin
                    tau = levels[j]
                    if not (
                        np.isnan(tau) or solve(s, q, y, k, n, tau, fit, side, start)
                    ):
                        return False
                    restore_units(loadings, kept, k, fit, coef[b, t, r, j])
                    if not np.isfinite(coef[b, t, r, j, 0]):
                        return False
    return True
