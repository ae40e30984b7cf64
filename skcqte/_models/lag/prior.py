"""The shapes and sizes that a response may have after lag 0, when no horizon is set.

The weights were chosen on real days of hourly taxi earnings, for intervals that are as
narrow as they can be while the shapes that `reach` allows, and random sums of them with
either sign, are still covered.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from skcqte._typing import Bools, Floats, Ints

# Where groups of lags end, in reaches. At 4, the slowest fade allowed has 0.4% left.
_ENDS = np.r_[np.arange(1, 9) / 8, 1.25, 1.625, 2.125, 2.875, 4.0]
_SMOOTH = 0.995  # the correlation of neighbouring groups' departures from a shape
# No shape is exact: each has rough departures, whose total has this share of its own
# variance. Without them a plain shape that fits nearly gives far too narrow an
# interval.
_MISFIT = 0.015
_MISFIT_SMOOTH = 0.8

# The standard deviations of the later lags' total, in standard errors of the first two
# lags' total. Most weight is on what an experiment is sized to find, and a tail like
# Cauchy's keeps huge effects from being shrunk.
SIZES = np.r_[1.5 * 2.0 ** np.arange(6), 96.0 * 4.0 ** np.arange(9)]
SIZE_WEIGHTS = np.r_[0.04, 0.26, 0.41, 0.22, 0.045, 0.01, 0.3 / SIZES[6:]]


class Shapes(NamedTuple):
    """Normal priors on the groups of lags after lag 0. Each has a total of size 1."""

    roots: Floats  # (n_shapes, n_groups, n_groups) square roots of the covariances
    weights: Floats  # (n_shapes,)
    outlasts: Bools  # those that last longer than the reach allows


def lag_edges(reach: int, n_lags: int) -> Ints:
    """Cut the lags into groups that widen with age. There are at most `n_lags`."""
    edges = np.r_[0, 1, 2, 3, 1 + np.ceil(reach * _ENDS)]
    return np.unique(np.minimum(edges, n_lags)).astype(np.intp)


def _profiles(reach: int, edges: Ints) -> Iterator[tuple[Any, float, float, bool]]:
    """Yield a profile over the lags, its smoothness, its weight and if it outlasts."""
    lag = np.arange(edges[-1])
    for half_life, weight in ((1 / 8, 0.1), (1 / 4, 0.06), (1 / 2, 0.19)):  # it fades
        yield 0.5 ** (lag / (half_life * reach)), _SMOOTH, weight, False
    for peak, weight in ((reach / 4, 0.05), (reach / 2, 0.4)):  # builds up, and ebbs
        yield np.maximum(1 - np.abs(lag - peak) / (peak + 1), 0), _SMOOTH, weight, False
    ends = edges[2:][edges[2:] <= reach + 1]
    shares = ends**-1.0 / (ends**-1.0).sum()
    for start, stop, share in zip(edges[1:], ends, shares, strict=False):
        yield 1.0 * (lag < stop), _SMOOTH, 0.14 / len(ends), False  # lasts, and stops
        yield 1.0 * ((start <= lag) & (lag < stop)), 0.0, 0.04 * share, False  # is late
    yield 0.5 ** (lag / (3 / 8 * reach)), 0.7, 0.08, False  # swings, as it fades
    tailed = np.where(lag <= reach, 1, 0.3 * 0.25 ** ((lag - 1) / reach - 1))
    yield tailed, _SMOOTH, 0.02, False  # lasts for the whole reach, and leaves a tail
    yield tailed, 0.5, 0.03, False  # anything of that extent
    if edges[-1] > reach + 1:
        yield 0.5 ** (lag / (1.5 * reach)), _SMOOTH, 0.005, True
        yield 1.0 * (lag <= 2 * reach), _SMOOTH, 0.005, True
        yield 1.0 * (lag >= 0), 0.0, 0.001, True


@lru_cache(32)
def shapes(reach: int, n_lags: int) -> Shapes:
    """Return the shapes on the groups of `lag_edges`."""
    edges = lag_edges(reach, n_lags)
    widths = np.diff(edges)[1:]
    group = np.arange(len(edges) - 2)

    def covariance(profile: Floats, smooth: float) -> Floats:
        means = np.add.reduceat(profile, edges[:-1])[1:] / widths
        found = np.outer(means, means) * smooth ** np.abs(group[:, None] - group)
        return found / (widths @ found @ widths or 1.0)

    misfit = _MISFIT * covariance(
        0.25 ** (np.arange(edges[-1]) / reach), _MISFIT_SMOOTH
    )
    profiles, smooths, weights, outlasts = zip(*_profiles(reach, edges), strict=True)
    covariances = np.array(list(map(covariance, profiles, smooths))) + misfit
    roots = np.linalg.cholesky(covariances / (1 + _MISFIT))
    return Shapes(roots, np.array(weights), np.array(outlasts))
