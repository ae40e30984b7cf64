"""How far a quantile's response differs from the mean's.

That is the difference between a quantile regression and least squares on the same
columns. Neither is whitened, which would impose lag 0's spread on the later lags.
"""

from collections.abc import Sequence

import numpy as np

from skcqte._lag.identify import Columns
from skcqte._lag.problem import Problem, relative
from skcqte._lag.regression import Location, invert, summarise
from skcqte._solver.cells import fit_cells
from skcqte._typing import Floats, Ints, Level

_PRIOR_DAYS = 4  # with which a cell's spread leans on that of all cells


def _least_squares(design: Floats, target: Floats, weights: Floats) -> Floats:
    weighted = design * weights[:, None]
    products = np.einsum("bpn,bqn->bpq", weighted, design)
    return (invert(products) @ np.einsum("bpn,bn->bp", weighted, target)[..., None])[
        ..., 0
    ]


def _unexplained(problem: Problem, design: Floats, target: Floats) -> Floats:
    coef = _least_squares(design, target, problem.noise.volume[None])
    return target - np.einsum("bp,bpn->bn", coef, design)


def _other_weeks(problem: Problem, weekday: Ints, residuals: Floats) -> Floats:
    """Return each row's mean residual in its cell on the same day of other weeks."""
    used = problem.levels.used
    grid = residuals.reshape(len(residuals), *used.shape)
    means = np.empty_like(grid)
    for day in np.unique(weekday):
        same = weekday == day
        others = grid[:, same].sum(axis=1, keepdims=True) - grid[:, same]
        means[:, same] = others * used[same] / np.maximum(used[same].sum(axis=0) - 1, 1)
    return means.reshape(residuals.shape)


def cell_spread(problem: Problem, residuals: Floats) -> Floats:
    """Return each cell's mean absolute residual, from relative ones (count, n_rows)."""
    used, size = problem.levels.used, problem.cell_size
    sums = np.abs(residuals).reshape(len(residuals), *used.shape).sum(axis=1)
    usual = (sums * size).sum(axis=1, keepdims=True) / (used.sum(axis=0) * size).sum()
    spread = (sums + _PRIOR_DAYS * usual) / (used.sum(axis=0) + _PRIOR_DAYS)
    return size * np.maximum(spread, 1e-12)


def regress_rows(
    problem: Problem, design: Floats, target: Floats, levels: Sequence[Level]
) -> Floats:
    """Regress over all rows at once, and return (count, n_levels, 1 + n_terms)."""
    count, n_terms, n = design.shape
    terms = np.ones((count, 1, 1, 1 + n_terms, n))
    terms[:, 0, 0, 1:] = design
    targets = np.repeat(target[:, None, None, None], len(levels), axis=3)
    coef = fit_cells(terms, targets, problem.levels.used.reshape(1, 1, n), levels)
    return np.nan_to_num(coef[:, 0, 0])


def _conditions(problem: Problem, found: Location) -> Floats:
    """Return the columns (count, n_columns, n_rows) that a quantile is given.

    First comes what the lags leave of the states, so that a lag's coefficient includes
    what it does through them. With no states, the previous outcomes stand in.
    """
    outcome, states, others = found.residuals[:, 0], found.residuals[:, 1:], []
    rest = _unexplained(problem, states, outcome) if states.size else outcome
    if problem.noise.weekday is not None:
        others.append(_other_weeks(problem, problem.noise.weekday, rest))
    if not states.size:
        rest = _unexplained(problem, others[0][:, None], rest) if others else rest
        others.append(problem.noise.foresee(rest, found.whitener))
    if n_covariates := len(problem.covariates):
        others.append(
            np.einsum("bp,pn->bn", found.coef[:, :n_covariates, 0], problem.covariates)
        )
    return np.concatenate([states, *(column[:, None] for column in others)], axis=1)


def shape(
    problem: Problem, lags: Floats, found: Location, levels: Sequence[Level]
) -> tuple[Floats, Floats]:
    """Return how far each quantile's response exceeds the mean's.

    Returns coefficients (count, n_levels, n_lag_columns), and each cell's spread
    (count, n_cells), which is their unit.
    """
    size, outcome = problem.size, found.residuals[:, 0]
    given = _conditions(problem, found)
    spread = cell_spread(problem, _unexplained(problem, given, outcome))
    # Least squares weighs by 1 / spread, as the quantile regression does by itself.
    unit = np.tile(spread, problem.noise.shape[0])[:, None]
    design = np.concatenate([unit, lags * unit, given * size], axis=1)
    weights = relative(problem.levels.used.ravel().astype(float), unit[:, 0])
    mean = _least_squares(design, outcome * size, weights)
    design[:, 1 + lags.shape[1] :][:, : len(problem.excess) - 1] += (
        problem.excess[1:] * size
    )
    coef = regress_rows(problem, design, (outcome + problem.excess[0]) * size, levels)
    own = slice(1, 1 + lags.shape[1])
    return coef[..., 1:][..., own] - mean[:, None, own], spread


def shape_statistics(
    problem: Problem, columns: Columns, coef: Floats, spread: Floats
) -> Floats:
    """Return what `shape` adds: (count, n_levels, n_new_arms, n_statistics)."""
    weights = problem.contrasts(problem.horizon + 1, spread)
    weights = weights[..., columns.kept[: columns.n_inside]]
    return summarise(np.einsum("bakp,blp->blak", weights, coef))
