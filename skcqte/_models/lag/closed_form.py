"""Replicates that need no random numbers, for errors whose distribution is known.

Ratios, percentiles and bands are all read off replicates. Here a statistic's B
replicates are the quantiles of its own distribution at k / (B + 1), so its interval is
exact. Their order carries how statistics, and the outcomes of one experiment, go
together: it is that of a fixed orthogonal transform of what each pair of days adds to
the error, as in balanced repeated replication.
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import dct

from skcqte._models.lag.effects import FixedHorizon
from skcqte._models.lag.estimate import Estimator
from skcqte._models.lag.mixture import Mixture
from skcqte._models.lag.open_horizon import OpenHorizon
from skcqte._models.statistics import MAIN, TOTAL
from skcqte._typing import Floats, Quantile, is_level

CLOSED_FORM_REPLICATES = 999  # at least: the usual levels are then among k / (B + 1)


def errors_from(mixture: Mixture, terms: Floats, count: int) -> Floats:
    """Return the mean less each quantile (count, n), for `terms` (n, n_days, ...).

    They take the order of Σ_i cos(π (b + ½) (i + ½) / count) u_i, over the terms u.
    """
    terms = terms.reshape(len(terms), -1)
    padded = np.pad(terms, [(0, 0), (0, -terms.shape[1] % count)])
    folded = padded.reshape(len(terms), -1, count).sum(axis=1)
    ranks = dct(folded, type=4).argsort(kind="stable").argsort()
    levels = np.arange(count, 0, -1) / (count + 1)
    errors = mixture.mean() - mixture.quantiles(levels)
    return np.take_along_axis(errors, ranks.T, axis=0)


def gap_moments(
    mean: FixedHorizon | OpenHorizon, gap: Floats
) -> list[tuple[Floats, Floats]]:
    """Return each arm's variances of a gap, and its covariances with the mean."""
    regression = mean.whitened.regression
    noise = np.tensordot(mean.gains(), regression.terms, 1)
    n = noise.shape[1]
    both = np.concatenate([gap, noise], axis=1)
    joints = (regression.sandwich.newey_west(one)[:n] for one in both)
    return [(joint.diagonal(), joint.diagonal(n)) for joint in joints]


def mean_errors(
    mean: FixedHorizon | OpenHorizon, count: int, gap: Floats | None = None
) -> Floats:
    """Return errors (count, n_new_arms, n_statistics).

    With the terms of a quantile's `gap` to the mean, a normal error is added for that.
    """
    regression = mean.whitened.regression
    terms = np.tensordot(mean.spreaders(), regression.terms, 1)
    mixtures = mean.mixtures()
    if gap is not None:
        terms += gap
        moments = gap_moments(mean, gap)
        mixtures = [x.plus_noise(*y) for x, y in zip(mixtures, moments, strict=True)]
    pairs = zip(mixtures, terms, strict=True)
    return np.stack([errors_from(*pair, count) for pair in pairs], axis=1)


def errors_with_gap(estimator: Estimator, gap: Floats | None, count: int) -> Floats:
    """Return the same, with those of any open total beside a fixed horizon's."""
    errors = mean_errors(estimator.mean, count, gap)
    if estimator.beside is not None:
        beside = mean_errors(
            estimator.beside, count, gap if gap is None else gap[:, MAIN]
        )
        errors[..., estimator.mean.names.index("open total")] = beside[..., TOTAL]
    return errors


def closed_form_errors(
    estimator: Estimator, quantiles: Sequence[Quantile], count: int
) -> Floats:
    """Return errors of the shape (count, n_quantiles, n_new_arms, n_statistics)."""
    found = []
    for quantile in quantiles:
        gap = estimator.gap_terms(quantile) if is_level(quantile) else None
        found.append(errors_with_gap(estimator, gap, count))
    return np.stack(found, axis=1)
