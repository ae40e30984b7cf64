"""Many small regressions in one call: one per replicate, cell and target."""

from collections.abc import Sequence

import numpy as np

from skcqte._engine.jit import jit, plain
from skcqte._engine.least_squares import factorize, gather, project, restore_units
from skcqte._engine.simd import row_of
from skcqte._engine.simplex import solve
from skcqte._engine.tableau import allocate, make_tableau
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
        Term 0 is the intercept, all ones. Intervals past those of `targets`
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
    solved = _fit_cells(
        *map(plain, (design, targets, rows, use)),
        np.array([np.nan if level == "mean" else level for level in levels], float),
        coef,
        *allocate(n_terms, n_days),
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
    q: Floats,
    lines: Floats,
    per_term: Floats,
    indices: Ints,
) -> bool:
    s, n_terms = make_tableau(lines, per_term, indices), len(q)
    loadings, noise, fit = (
        per_term,
        row_of(per_term, n_terms),
        row_of(per_term, n_terms + 1),
    )
    days, kept = row_of(indices, 0), row_of(indices, 1)
    for t in range(targets.shape[1]):
        for r in range(targets.shape[2]):
            n = np.intp(0)
            for day in range(rows.shape[2]):
                days[n] = day
                n += rows[t, r, day]
            for b in range(len(targets) if n else 0):
                usable = use[t, r]
                k = factorize(
                    design[b, t, r], days, n, usable, q, loadings, kept, noise, fit
                )
                if k < 0:
                    return False
                for j in range(len(levels)):
                    y, out = row_of(targets[b, t, r], j), row_of(coef[b, t, r], j)
                    origin, tau = y[days[0]], levels[j]
                    gather(y, days, n, origin, s.residual)
                    project(q, k, n, s.residual, fit)
                    if np.isnan(tau):
                        fit[0] += origin
                    elif not solve(s, q, y, days, k, n, tau, fit):
                        return False
                    restore_units(loadings, kept, k, fit, out)
                    if not np.isfinite(out[0]):
                        return False
    return True
