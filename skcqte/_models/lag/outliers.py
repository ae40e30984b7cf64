"""Outlying days and rows. Neither loses weight in the mean."""

import numpy as np

from skcqte._models.lag.fixed_effects import FixedEffects
from skcqte._typing import Bools, Floats, Ints

_OUTLYING = 3.0  # times as far from usual as the median day, as holidays and storms are
_TYPES = 2  # of day, whose profiles an outlier day can take on


def _ranked(values: Floats, used: Bools, *ranks: Ints) -> list[Floats]:
    """Return order statistics of each column's values in use."""
    ordered = np.sort(np.where(used, values, np.inf), axis=0)
    picked = (ordered[np.maximum(rank, 0), np.arange(used.shape[1])] for rank in ranks)
    return [np.where(used.any(axis=0), one, 0.0) for one in picked]


def winsorise(column: Floats, used: Bools) -> Floats:
    """Pull values in to a cell's outer deciles, plus the distance between those."""
    values = column.reshape(used.shape)
    n = used.sum(axis=0)
    rank = np.where(n > 4, np.maximum(n // 10, 1), 0)
    low, high = _ranked(values, used, rank, n - 1 - rank)
    width = np.where(high > low, high - low, np.inf)
    return np.clip(values, low - width, high + width).ravel()


def _day_types(expected: Floats, root: Floats) -> Floats:
    """Return the main ways (_TYPES or fewer, n_cells) in which days should differ.

    A holiday looks like a weekend, so a forecast's principal components describe it.
    """
    _, sizes, shapes = np.linalg.svd(expected * root, full_matrices=False)
    kept = shapes[:_TYPES][sizes[:_TYPES] > 1e-6 * np.linalg.norm(root)]
    return kept / np.where(root > 0, root, np.inf)


def outlier_terms(
    outcome: Floats,
    fixed_effects: FixedEffects,
    covariates: Floats,
    size: Floats,
    arms: Ints,
) -> tuple[Ints, Floats]:
    """Find the outlier days, and return covariates (count, n_rows) that fit each one.

    An arm's distance from usual on a day is the root of Σ s e² / Σ s over its rows, for
    what the fixed effects and covariates leave of the outcome. The day's is the least
    of its arms', so that what a policy does on some days cannot make them outliers. An
    outlier day gets a level, and a slope on each type of day.
    """
    used = fixed_effects.used
    root = np.sqrt(size / size.max()) * used.any(axis=0)
    weights = (root * used).ravel()
    rest = fixed_effects.remove(outcome[None])[0]
    if len(covariates):
        design = (covariates * weights).T
        rest -= np.linalg.lstsq(design, rest * weights, rcond=1e-9)[0] @ covariates
    rest = rest.reshape(used.shape)
    in_arm = used & (
        arms.reshape(used.shape) == np.arange(arms.max() + 1)[:, None, None]
    )
    seen = in_arm @ root**2
    squares = np.where(seen > 0, (in_arm * rest**2) @ root**2 / (seen + 1e-300), np.inf)
    compared = np.flatnonzero((seen > 0).sum(axis=0) > 1)
    distance = np.sqrt(squares.min(axis=0)[compared])
    usual = np.median(np.sqrt(squares[seen > 0]))
    days = compared[distance > _OUTLYING * max(usual, 1e-9)]
    if not len(days):
        return days, covariates[:0]
    fitted = outcome.reshape(used.shape) - rest
    expected = (fitted - fitted.mean(axis=0, where=used | ~used.any(axis=0))) * used
    profiles = np.vstack([np.ones(len(size)), _day_types(expected, root)])
    terms = np.eye(len(used))[days][:, None, :, None] * profiles[:, None]
    return days, fixed_effects.remove(terms.reshape(-1, used.size))
