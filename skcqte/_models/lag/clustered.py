"""The regression that analysts usually run, with errors clustered by run."""

import numpy as np

from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.fixed_effects import FixedEffects
from skcqte._models.lag.timeline import Timeline, flat
from skcqte._typing import Floats, Ints


def _clusters(timeline: Timeline) -> Ints:
    """Give each run a number. Regions that switch together share their runs."""
    arms = timeline.completed
    switches = np.diff(arms, axis=0, prepend=arms[:1]) != 0
    pattern = np.unique(switches, axis=1, return_inverse=True)[1].ravel()
    runs = pattern * len(arms) + switches.cumsum(axis=0)
    return np.unique(runs.ravel(), return_inverse=True)[1]


def clustered_regression(fit: LagFit, seed: int, count: int) -> Floats:
    """Return each new arm's effect on a day, then `count` draws of it.

    It is least squares on the present arm, the cell, the weekday and the covariates.
    The draws are normal, with Liang and Zeger's variance, and outcomes share them.
    """
    panel = fit.panel
    m, r, n = panel.present.shape
    timeline = fit.setup.timeline(panel)
    rows = flat(panel.rows)
    n_arms = fit.setup.n_new_arms
    parts = [
        np.nan_to_num(timeline.treated).reshape(n_arms, -1),
        flat(panel.covariates),
    ]
    if fit.setup.weekday is not None:
        parts.append(np.eye(7)[:, fit.setup.weekday].repeat(m * r, axis=1))
    fixed_effects = FixedEffects.learn(rows.reshape(n, -1), np.ones((1, n, m * r)))
    design = fixed_effects.remove(np.vstack(parts))
    scale = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
    weights = np.linalg.pinv((design / scale).T, rcond=1e-9) / scale
    outcome = fixed_effects.remove(flat(panel.outcome)[None])[0]
    coef = weights @ outcome
    residuals = outcome - coef @ design
    clusters = _clusters(timeline)
    sums = np.array(
        [np.bincount(clusters, one * residuals) for one in weights[:n_arms]]
    )
    n_clusters = len(np.unique(clusters[rows]))
    spare = max(rows.sum() - panel.rows.any(axis=2).sum() - len(design), 1)
    correction = n_clusters / max(n_clusters - 1, 1) * (rows.sum() - 1) / spare
    rng = np.random.default_rng(seed)
    errors = [rng.normal(size=sums.shape[1]) @ sums.T for _ in range(count)]
    draws = coef[:n_arms] + np.vstack([np.zeros(n_arms), errors]) * np.sqrt(correction)
    return draws * fit.open_shares().sum()
