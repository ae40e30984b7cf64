"""The effects under each of a batch of schedules.

The mean's effect is a whitened least squares fit. A quantile's adds a shape to it:
the difference between a quantile regression and least squares on the same columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcqte._lag.identify import Columns
from skcqte._lag.noise import Filter
from skcqte._lag.problem import Problem, relative
from skcqte._solver.cells import fit_cells
from skcqte._typing import Floats, Ints, Level

_ROUNDS = 3
_PRIOR_DAYS = 4  # with which a cell's spread leans on that of all cells


class Location(NamedTuple):
    """A batch of whitened fits. Their terms are the covariates, then the lags."""

    coef: Floats  # (count, n_terms inside the horizon, n_targets)
    residuals: Floats  # (count, n_targets, n_rows)
    whitener: Filter
    statistics: Floats  # (count, n_new_arms, n_statistics)
    weights: Floats  # (..., n_terms) turn products with the outcome into those
    scale: Floats  # the statistics' standard errors, up to a common factor
    shared: Floats  # (count, n_terms, n_terms) products with a reference's terms


def _inverse(products: Floats) -> Floats:
    ridge = 1e-12 * np.einsum("bjj->bj", products) + 1e-30
    return np.linalg.inv(products + ridge[:, None] * np.eye(products.shape[1]))


def summarise(by_lag: Floats) -> Floats:
    """Turn effects by lag, on the last axis, into the statistics.

    These are the total, direct and indirect effect, the running sum at each lag, and
    a place for what the total gains past the horizon.
    """
    direct, later = by_lag[..., :1], by_lag[..., 1:].sum(axis=-1, keepdims=True)
    parts = [direct + later, direct, later, by_lag.cumsum(axis=-1), 0 * direct]
    return np.concatenate(parts, axis=-1)


def locate(
    problem: Problem,
    columns: Columns,
    lags: Floats,
    targets: Floats,
    reference: Floats | None = None,
) -> Location:
    """Regress the targets on each schedule's `lags` (count, n_kept, n_rows).

    `reference` has the lags of another schedule, with their levels removed.
    """
    noise, count, n_covariates = problem.noise, len(lags), len(problem.covariates)
    parts = [targets[:1], problem.covariates, problem.levels.remove(lags), targets[1:]]
    parts += [] if reference is None else [reference]
    data = np.concatenate(
        [np.broadcast_to(part, (count, *part.shape[-2:])) for part in parts], axis=1
    )
    data = np.ascontiguousarray(data)
    inside = slice(1, 1 + n_covariates + columns.n_inside)
    terms = slice(1, 1 + n_covariates + lags.shape[1])
    wanted = [0, *range(terms.stop, terms.stop + len(targets) - 1)]

    whitener = noise.white(count)
    for _ in range(_ROUNDS - 1):
        products = noise.products(data, inside.stop, inside.stop, whitener)
        coef = _inverse(products[:, inside, inside]) @ products[:, inside, :1]
        fitted = np.einsum("bp,bpn->bn", coef[..., 0], data[:, inside])
        whitener = noise.fit(targets[0] - fitted)
    products = noise.products(data, terms.stop, data.shape[1], whitener)
    inverse, square = _inverse(products[:, inside, inside]), products[:, terms, terms]
    coef = inverse @ products[:, inside][..., wanted]

    by_lag = problem.contrasts(columns.n_lags)[..., columns.kept]
    near = by_lag[:, : problem.horizon + 1, : columns.n_inside]
    contrasts = summarise(near.swapaxes(1, 2)).swapaxes(1, 2)
    weights = np.zeros((count, *contrasts.shape[:2], square.shape[1]))
    weights[..., : inside.stop - 1] = contrasts @ inverse[:, None, n_covariates:]
    if columns.n_lags > problem.horizon + 1:
        longer = by_lag.sum(axis=1) @ _inverse(square)[:, n_covariates:]
        weights[:, :, -1] = longer - weights[:, :, 0]
    statistics = (weights @ products[:, None, terms, :1])[..., 0]
    statistics[..., 0] = statistics[..., 1] + statistics[..., 2]
    variance = ((weights @ square[:, None]) * weights).sum(axis=-1)
    others = np.r_[1 : 1 + n_covariates, terms.stop + len(targets) - 1 : data.shape[1]]
    residuals = targets - np.einsum("bpj,bpn->bjn", coef, data[:, inside])
    return Location(
        coef,
        residuals,
        whitener,
        statistics,
        weights,
        np.sqrt(np.abs(variance)),
        products[:, terms][..., others],
    )


def _least_squares(design: Floats, target: Floats, weights: Floats) -> Floats:
    weighted = design * weights[:, None]
    products = np.einsum("bpn,bqn->bpq", weighted, design)
    return (_inverse(products) @ np.einsum("bpn,bn->bp", weighted, target)[..., None])[
        ..., 0
    ]


def _unexplained(design: Floats, target: Floats, weights: Floats) -> Floats:
    coef = _least_squares(design, target, weights)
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


def shape(
    problem: Problem, lags: Floats, found: Location, levels: Sequence[Level]
) -> tuple[Floats, Floats]:
    """Return how far each quantile's response exceeds the mean's.

    The regressions condition on what the lags leave of the states, so a lag's
    coefficient includes what it does through them. With no states they condition on
    the previous outcomes.

    Returns coefficients (count, n_levels, n_lag_columns), and each cell's spread
    (count, n_cells), which is their unit.
    """
    noise, size, n_days = problem.noise, problem.size, problem.noise.shape[0]
    outcome, given = found.residuals[:, 0], found.residuals[:, 1:]
    if not given.shape[1]:
        given = noise.foresee(outcome, found.whitener)[:, None]
    if n_covariates := len(problem.covariates):
        index = np.einsum(
            "bp,pn->bn", found.coef[:, :n_covariates, 0], problem.covariates
        )
        given = np.concatenate([given, index[:, None]], axis=1)

    weights = np.broadcast_to(noise.volume, outcome.shape)
    rest = _unexplained(given, outcome, weights)
    if noise.weekday is not None:
        weekly = _other_weeks(problem, noise.weekday, rest)[:, None]
        rest = _unexplained(weekly, rest, weights)
        given = np.concatenate([given, weekly], axis=1)
    spread = cell_spread(problem, rest)
    # Least squares weighs by 1 / spread, as the quantile regression does by itself.
    unit = np.tile(spread, n_days)[:, None]
    design = np.concatenate([unit, lags * unit, given * size], axis=1)
    weights = relative(problem.levels.used.ravel().astype(float), unit[:, 0])
    mean = _least_squares(design, outcome * size, weights)
    design[:, 1 + lags.shape[1] :][:, : len(problem.excess) - 1] += (
        problem.excess[1:] * size
    )
    coef = regress_rows(problem, design, (outcome + problem.excess[0]) * size, levels)
    own = slice(1, 1 + lags.shape[1])
    return coef[..., 1:][..., own] - mean[:, None, own], spread
