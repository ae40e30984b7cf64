"""Kernel smoothing of coefficients, over the day and then over the regions.

These are equations (9) and (10) of the paper, and the weights κ of its Section 4.3.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from skcqte._models.vcdp.dynamics import has_nan
from skcqte._storage import record
from skcqte._typing import Floats

Kernel: TypeAlias = str | Callable[..., Any]

KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "epanechnikov": lambda u: np.maximum(1 - u * u, 0),
    "triangular": lambda u: np.maximum(1 - np.abs(u), 0),
    "gaussian": lambda u: np.exp(-u * u / 2),
}


@record("smoother")
@dataclass(frozen=True, eq=False)
class Smoother:
    """Kernel weights, not yet normalised: row i weighs the sources of point i."""

    time: Floats  # (n_intervals, n_intervals)
    state_time: Floats  # (n_intervals - 1, n_intervals - 1)
    space: Floats  # (n_regions, n_regions)


def kernel_weights(kernel: Kernel, offsets: Floats, width: float) -> Floats:
    """Return ``K(offsets / width)``. A width of 0 weighs only an offset of 0."""
    if width == 0 or offsets.size == 0:
        return (offsets == 0).astype(np.float64)
    function = KERNELS[kernel] if isinstance(kernel, str) else kernel
    with np.errstate(over="ignore"):
        u = np.append(offsets / width, 0.0)
        try:
            weights = np.broadcast_to(function(u), u.shape).astype(np.float64)
        except (TypeError, ValueError):  # written for one number at a time
            weights = np.array([function(value) for value in u], dtype=np.float64)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights[-1] > 0):
        raise ValueError("kernel must be finite, never negative, and positive at 0.")
    # What rounding leaves at the edge of a kernel's support is no weight.
    weights[weights < 1e-12 * weights[-1]] = 0.0
    return weights[:-1].reshape(offsets.shape)


def time_weights(
    kernel: Kernel,
    bandwidth: float,
    n_intervals: int,
    n_points: int,
    at: Floats | None = None,
) -> Floats:
    """Return ``K((j - t) / (m h))`` for the first `n_points` intervals j."""
    points = np.arange(n_points, dtype=np.float64)
    offsets = points - (points if at is None else at)[:, None]
    return kernel_weights(kernel, offsets, n_intervals * bandwidth)


def space_weights(kernel: Kernel, bandwidth: float, places: Floats) -> Floats:
    """Return the product kernel on coordinates, each scaled by its range."""
    if bandwidth == 0:
        return np.eye(len(places))
    weights = np.ones((len(places), len(places)))
    for values in places.T:
        if np.ptp(values) > 1e-12 * np.abs(values).max():
            offsets = (values[:, None] - values) / np.ptp(values)
            weights *= kernel_weights(kernel, offsets, bandwidth)
    return weights


def weighted_mean(values: Floats, weights: Floats, axis: int) -> Floats:
    """Average along an axis, where NaN has no weight. No weight at all gives NaN."""
    if values.size == 0 or np.array_equal(weights, np.eye(weights.shape[1])):
        return values
    values = np.moveaxis(values, axis, 0)
    flat = values.reshape(len(values), -1)
    # A sparse product uses no BLAS, whose sums can depend on its thread count.
    matrix = sparse.csr_array(weights)
    if not has_nan(flat):
        mean = matrix @ flat
        mean /= _or_nan(weights.sum(axis=1, keepdims=True))
    else:
        known = ~np.isnan(flat)
        mean = (matrix @ np.where(known, flat, 0.0)) / _or_nan(matrix @ known)
    return np.moveaxis(mean.reshape(len(weights), *values.shape[1:]), 0, axis)


def _or_nan(total: Floats) -> Floats:
    return np.where(total > 0, total, np.nan)


def smooth(coef: Floats, time: Floats, space: Floats) -> Floats:
    """Smooth (n_replicates, n_intervals, n_regions, ...) over time, then space."""
    return weighted_mean(weighted_mean(coef, time, axis=1), space, axis=2)


def borrow(coef: Floats, terms: slice) -> Floats:
    """Fill the terms that the smoother left open, from the nearest intervals.

    `coef` is (n_replicates, n_intervals, ..., n_terms). Between two intervals that
    have a term it is interpolated, and one that no interval has stays NaN.
    """
    part = coef[..., terms]
    if not (has_nan(coef) and (missing := np.isnan(part)).any()):
        return coef
    m = part.shape[1]
    time = np.arange(m).reshape(m, *[1] * (part.ndim - 2))
    before = np.maximum.accumulate(np.where(missing, -1, time), axis=1)
    after = np.minimum.accumulate(np.where(missing, m, time)[:, ::-1], axis=1)[:, ::-1]
    before, after = (
        np.where(before < 0, after, before),
        np.where(after == m, before, after),
    )
    low, high = (
        np.take_along_axis(part, at.clip(0, m - 1), axis=1) for at in (before, after)
    )
    result = coef.copy()
    result[..., terms] = low + (high - low) * (time - before) / np.maximum(
        after - before, 1
    )
    return result
