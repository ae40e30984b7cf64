"""The mean's effects under each of a batch of schedules: whitened least squares."""

from typing import NamedTuple

import numpy as np

from skcqte._lag.identify import Columns
from skcqte._lag.noise import Filter
from skcqte._lag.problem import Problem
from skcqte._typing import Floats

_ROUNDS = 3


class Location(NamedTuple):
    """A batch of whitened fits. Their terms are the covariates, then the lags."""

    coef: Floats  # (count, n_terms inside the horizon, n_targets)
    residuals: Floats  # (count, n_targets, n_rows)
    whitener: Filter
    statistics: Floats  # (count, n_new_arms, n_statistics)
    weights: Floats  # (..., n_terms) turn products with the outcome into those
    scale: Floats  # the statistics' standard errors, up to a common factor
    shared: Floats  # (count, n_terms, n_terms) products with a reference's terms


def invert(products: Floats) -> Floats:
    """Invert a batch of cross products, with a ridge that spares singular ones."""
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
        coef = invert(products[:, inside, inside]) @ products[:, inside, :1]
        fitted = np.einsum("bp,bpn->bn", coef[..., 0], data[:, inside])
        whitener = noise.fit(targets[0] - fitted)
    products = noise.products(data, terms.stop, data.shape[1], whitener)
    inverse, square = invert(products[:, inside, inside]), products[:, terms, terms]
    coef = inverse @ products[:, inside][..., wanted]

    by_lag = problem.contrasts(columns.n_lags)[..., columns.kept]
    near = by_lag[:, : problem.horizon + 1, : columns.n_inside]
    contrasts = summarise(near.swapaxes(1, 2)).swapaxes(1, 2)
    weights = np.zeros((count, *contrasts.shape[:2], square.shape[1]))
    weights[..., : inside.stop - 1] = contrasts @ inverse[:, None, n_covariates:]
    if columns.n_lags > problem.horizon + 1:
        longer = by_lag.sum(axis=1) @ invert(square)[:, n_covariates:]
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
