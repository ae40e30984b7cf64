"""Many small regressions in one call: one per replicate, cell and target."""

from collections.abc import Sequence

import numpy as np

from skcqte._solver.jit import jit, plain
from skcqte._solver.least_squares import (
    factorize,
    gather,
    mean_product,
    multiply,
    project,
    restore_units,
)
from skcqte._solver.simd import row_of
from skcqte._solver.simplex import solve
from skcqte._solver.workspace import allocate, lay_out
from skcqte._typing import Bools, Floats, Ints, Quantile
from skcqte.exceptions import SolverError

# Outcomes that differ by less than 1e-80 would come near the simplex's nudges.
_TINY_SQUARE = 1e-160
_MAGNIFIER = 2.0**400
_FAILURE = (
    "A regression could not be solved exactly. Look for values whose squares overflow "
    "(beyond 1e150), and for a quantile within rounding error of 0 or 1."
)


def fit_cells(
    design: Floats,
    targets: Floats,
    rows: Bools,
    quantiles: Sequence[Quantile],
    use: Bools | None = None,
    from_zero: bool = False,
    weights: Floats | None = None,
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
    quantiles : sequence of length n_targets
        Each target's quantile, or "mean" for least squares.
    use : ndarray of shape (n_intervals, n_regions, n_terms), optional
        The terms that each cell may use.
    from_zero : bool, default=False
        Start a quantile regression from coefficients of 0, and not from least squares.
        That saves steps if the targets are the residuals of a similar regression.
    weights : ndarray of shape (n_intervals or more, n_regions, n_days), optional
        Each day's weight in the loss, which is positive in the `rows`.

    Returns
    -------
    ndarray of shape (n_replicates, n_intervals, n_regions, n_targets, n_terms)
        NaN for a term that is unused, constant or redundant in the cell.
    """
    n_terms, n_days = design.shape[-2:]
    coef = np.full((*targets.shape[:-1], n_terms), np.nan)
    use = np.broadcast_to(True if use is None else use, (*rows.shape[:2], n_terms))
    failed = _fit_cells(
        *map(plain, (design, targets, rows, use, relative_weights(weights, rows))),
        weights is not None,
        np.array(
            [np.nan if quantile == "mean" else quantile for quantile in quantiles],
            float,
        ),
        from_zero,
        coef,
        *allocate(n_terms, n_days),
    )
    if failed >= 0:
        raise SolverError(_FAILURE, cell=divmod(failed, rows.shape[1]))
    return coef


def relative_weights(weights: Floats | None, rows: Bools) -> Floats:
    """Scale any weights to a mean of 1 over each cell's `rows`."""
    if weights is None:
        return rows.astype(float)
    own = weights[: len(rows)] * rows
    sums = own.sum(axis=2, keepdims=True)
    return own / np.where(sums, sums, np.inf) * rows.sum(axis=2, keepdims=True)


def fit_location(
    values: Floats, rows: Bools, quantile: Quantile, weights: Floats | None = None
) -> Floats:
    """Return each cell's quantile or mean, by the same rule as the regressions.

    `values` has shape (n_intervals, n_regions, n_targets, n_days), and the result
    lacks the last axis.
    """
    ones = np.ones((1, *rows.shape[:2], 1, rows.shape[2]))
    quantiles = [quantile] * values.shape[2]
    return fit_cells(ones, values[None], rows, quantiles, weights=weights)[0, ..., 0]


@jit
def _fit_cells(
    design: Floats,
    targets: Floats,
    rows: Bools,
    use: Bools,
    weights: Floats,
    is_weighted: bool,
    quantiles: Floats,
    from_zero: bool,
    coef: Floats,
    q: Floats,
    per_point: Floats,
    per_term: Floats,
    indices: Ints,
) -> int:
    """Fill in `coef`. Return the flat position of a cell that fails, or -1."""
    s = lay_out(per_point, per_term, indices)
    days = s.days
    fit = s.fit
    for t in range(targets.shape[1]):
        for r in range(targets.shape[2]):
            n = np.intp(0)
            cell = t * targets.shape[2] + r
            for day in range(rows.shape[2]):
                days[n] = day
                n += rows[t, r, day]
            if not n:
                continue
            gather(row_of(weights[t], r), days, n, 0.0, s.weight)
            for b in range(len(targets)):
                terms = design[b, t, r]
                usable = use[t, r]
                k = factorize(
                    terms,
                    days,
                    n,
                    usable,
                    s.weight,
                    is_weighted,
                    q,
                    s.loadings,
                    s.kept,
                    s.noise,
                    fit,
                )
                if k < 0:
                    return cell
                for j in range(len(quantiles)):
                    y = row_of(targets[b, t, r], j)
                    out = row_of(coef[b, t, r], j)
                    tau = quantiles[j]
                    unit = 1.0
                    varies = True
                    gather(y, days, n, y[days[0]], s.residual)
                    if (
                        s.residual[n - 1] ** 2 < n * _TINY_SQUARE  # a quick way out
                        and mean_product(s.residual, s.residual, n) < _TINY_SQUARE
                    ):
                        varies = False
                        for i in range(n):
                            varies |= s.residual[i] != 0.0
                            s.magnified[days[i]] = y[days[i]] * _MAGNIFIER
                        if varies:
                            y = s.magnified
                            unit = 1.0 / _MAGNIFIER
                            gather(y, days, n, y[days[0]], s.residual)
                    if is_weighted:
                        multiply(s.residual, s.weight, n)
                    project(q, k, n, s.residual, fit)
                    if is_weighted:
                        gather(y, days, n, y[days[0]], s.residual)
                    if from_zero and varies and not np.isnan(tau):
                        for i in range(k):
                            fit[i] = 0.0
                        fit[0] = -y[days[0]]
                    if np.isnan(tau) or not varies:
                        fit[0] += y[days[0]]
                    elif not solve(s, q, y, days, k, n, tau, fit):
                        return cell
                    if unit != 1.0:
                        for i in range(k):
                            fit[i] *= unit
                    restore_units(s.loadings, s.kept, k, fit, out)
                    if not np.isfinite(out[0]):
                        return cell
    return -1
