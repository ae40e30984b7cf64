"""Coefficients at times of day between the intervals."""

import numpy as np

from skcqte._models.vcdp.dynamics import evaluate
from skcqte._models.vcdp.estimation import separated, smooth_cells, target_sizes
from skcqte._models.vcdp.fit import VCDPFit
from skcqte._models.vcdp.smoothing import time_weights
from skcqte._typing import Floats


def coef_between(
    fit: VCDPFit, at: Floats, weights: Floats, state_model: bool
) -> Floats:
    """Return coefficients (n_times, n_regions, n_targets, n_terms) at places `at`.

    `weights` are the kernel's, of shape (n_times, n_intervals).
    """
    panel = fit.panel
    part, rows = (
        (fit.state, panel.linked) if state_model else (fit.outcome, panel.present)
    )
    linear = time_weights("triangular", 1.0, 1, len(rows), at)
    weights = np.where(weights.any(axis=1, keepdims=True), weights, linear)
    sizes = target_sizes([panel])[state_model]
    raw = separated(part.raw[None], panel.design[None], rows, panel, sizes)
    coef = smooth_cells([raw], panel, weights, fit.smoother.space)[0]

    # Intercepts depend on where the regressors' zero is. The fit at a cell's mean
    # regressors does not, so that is what is interpolated.
    centre = panel.design[: len(rows)].mean(
        axis=3, where=rows[:, :, None], keepdims=True
    )
    quantile = np.tensordot(linear, evaluate(centre, part.coef), axes=1)
    centre = np.tensordot(linear, centre, axes=1)
    coef[..., :1] = quantile - evaluate(centre[:, :, 1:], coef[..., 1:])
    return coef
