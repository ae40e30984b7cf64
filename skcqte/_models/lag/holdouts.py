"""Markets that keep the old policy, as a synthetic control for the others' noise.

A tested region's noise is predicted from the holdouts' at the same time, by ridge
regression. A day's coefficients come from the other days, so the prediction fits that
day no better than it would a new one. It then enters the model as a covariate, whose
slope is about 0 if the markets share nothing.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from skcqte._models.lag.fixed_effects import FixedEffects
from skcqte._models.lag.timeline import flat
from skcqte._panel.arrays import Panel
from skcqte._typing import Bools, Floats

_PENALTIES = np.geomspace(0.01, 10, 7)  # beside holdouts' noise of variance 1
_FOLDS = 14  # stretches of days, of which one is left out at a time


def own_noise(
    panel: Panel, rows: Bools, others: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return what each region's usual day and covariates leave of its outcome.

    That is (n_days, n_intervals, n_regions) in `rows`, and 0 elsewhere. It is over the
    root of the cell's size, which evens out the hours, and those roots come second.
    `others` are further columns, in shares of that size.
    """
    m, r, n = rows.shape
    used = flat(rows).reshape(n, -1)
    fixed_effects = FixedEffects.learn(used, np.ones((1, n, m * r)))
    outcome = flat(panel.outcome)
    root = np.sqrt(fixed_effects.coef(np.abs(outcome))).reshape(m, r)
    parts = [outcome, flat(panel.covariates)]
    if others is not None:
        parts.append(others * np.tile(root.ravel() ** 2, n))
    columns = fixed_effects.remove(np.vstack(parts))
    columns = columns.reshape(-1, n, m, r) / np.where(root > 0, root, np.inf)
    by_region = columns.reshape(-1, n * m, r).T
    noise, design = by_region[..., :1], by_region[..., 1:]
    if design.size:
        design = design / (np.abs(design).max(axis=1, keepdims=True) + 1e-300)
        noise = noise - design @ (np.linalg.pinv(design, rcond=1e-9) @ noise)
    return noise[..., 0].T.reshape(n, m, r), root


def moving_mean(values: Floats, width: int) -> Floats:
    """Average (n_days, n_intervals, ...) over a window of intervals."""
    series = values.reshape(-1, *values.shape[2:])
    return uniform_filter1d(series, max(width, 1) | 1, axis=0).reshape(values.shape)


def cross_fitted(donors: Floats, targets: Floats) -> Floats:
    """Return ridge coefficients (n_days, n_donors, n_targets), each from other days.

    Both have the shape (n_days, n_intervals, count). The penalty is the one that
    predicts the days left out best.
    """
    n = len(donors)
    fold = np.arange(n) * min(_FOLDS, n) // n
    scale = np.sqrt((donors**2).mean(axis=(0, 1))) + 1e-300
    x = donors / scale
    members = 1.0 * (np.unique(fold)[:, None] == fold)
    grams = np.tensordot(members, x.swapaxes(1, 2) @ x, 1)
    products = np.tensordot(members, x.swapaxes(1, 2) @ targets, 1)
    values, vectors = np.linalg.eigh(grams.sum(axis=0) - grams)
    turned = vectors.swapaxes(1, 2) @ (products.sum(axis=0) - products)
    n_rows = n * donors.shape[1]
    fits = [vectors @ (turned / (values + n_rows * k)[..., None]) for k in _PENALTIES]
    losses = [(coef * (grams @ coef - 2 * products)).sum() for coef in fits]
    return fits[int(np.argmin(losses))][fold] / scale[:, None]


def holdout_rows(panel: Panel) -> Bools:
    """Mark the holdouts' rows in a segment, or all if it is one of tested markets."""
    rows = panel.present & panel.held[:, None]
    if panel.focus is None or not (rows & panel.focus).any():
        return rows
    return rows & panel.focus


def synthetic_controls(panel: Panel, others: Floats, reach: int) -> Floats:
    """Return the predicted noise and its moving mean, in the outcome's units."""
    noise, root = own_noise(panel, panel.rows | holdout_rows(panel), others)
    held = panel.held
    # What matters is the noise that lasts as a run does, so single rows are evened out.
    smooth = moving_mean(noise, reach // 3)
    coef = cross_fitted(smooth[..., held], smooth[..., ~held])
    predicted = np.zeros(noise.shape)
    predicted[..., ~held] = noise[..., held] @ coef
    columns = [predicted, moving_mean(predicted, reach // 2)]
    return np.reshape([one * root for one in columns], (len(columns), -1))
