"""Schedules that can be told apart from those of other experiments."""

from dataclasses import replace

import numpy as np

from skcqte._models.designs import draw_schedule
from skcqte._typing import Floats
from skcqte.simulation._experiments import Scenario

_CANDIDATES = 96
_KEPT = 6  # the best sixteenth: the final draw is still one of many, at random
# Runs are stretched by up to this factor. Two teams then seldom get the same period,
# which would keep them in step for days, even if they know nothing of each other.
SLOWEST = 1.25


def _series(arms: Floats) -> Floats:
    """Turn (n_intervals, ..., n_days) into unit series, less each interval's mean."""
    known = ~np.isnan(arms)
    means = np.nansum(arms, axis=-1) / np.maximum(known.sum(axis=-1), 1)
    centred = np.nan_to_num(arms - means[..., None]).reshape(
        len(arms), -1, arms.shape[-1]
    )
    series = centred.transpose(1, 2, 0).reshape(centred.shape[1], -1)
    return series / (np.linalg.norm(series, axis=1, keepdims=True) + 1e-300)


def likeness(ours: Floats, theirs: Floats, reach: int) -> Floats:
    """Sum each of our series' squared correlations with theirs, at every lag."""
    n = ours.shape[1]
    total = np.zeros(len(ours))
    for lag in range(min(reach + 1, n)):
        total += ((ours[:, lag:] @ theirs[:, : n - lag].T) ** 2).sum(axis=1)
        total += ((ours[:, : n - lag] @ theirs[:, lag:].T) ** 2).sum(axis=1)
    return total


def around(
    scenario: Scenario, others: Floats, reach: int, rng: np.random.Generator
) -> Scenario:
    """Return a scenario that runs beside `others`, on the draws least like theirs."""
    others = others[..., : scenario.n_days]
    shape = len(others), _CANDIDATES, scenario.n_days
    runs = scenario.switch_length, scenario.design, None
    draws = draw_schedule(shape, *runs, rng, step=scenario.step, slowest=SLOWEST)
    theirs = np.unique(_series(others), axis=0)
    best = np.argsort(likeness(_series(draws), theirs, reach))[:_KEPT]
    return replace(scenario, others=others, pool=draws[:, best])
