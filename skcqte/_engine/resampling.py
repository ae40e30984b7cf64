"""Replicates of the effects: the bootstrap over whole days, and permutations."""

import math
import operator
from collections.abc import Sequence
from functools import partial

import numpy as np

from skcqte._engine.dynamics import evaluate, roll_forward
from skcqte._engine.model import Fit, estimate_effects
from skcqte._engine.parallel import run_tasks
from skcqte._panel.build import observed_schedule
from skcqte._panel.arrays import OWN
from skcqte._panel.schedule import complete_schedule
from skcqte._typing import Bools, Floats, Ints

_BATCH_VALUES = 2**19


def uniforms(seed: int, stream: int, start: int, count: int, size: int) -> Floats:
    """Return `size` random numbers for each of `count` replicates from `start` on.

    Each replicate owns a fixed stretch of the stream, so its numbers do not depend
    on how the replicates are batched or which worker runs them.
    """
    bits = np.random.PCG64([seed, stream])
    bits.advance(start * size)
    return np.random.Generator(bits).random((count, size))


def draw_residuals(residuals: Floats, rows: Bools, draws: Floats) -> Floats:
    """Give each day the residuals of one donor day, in all cells and targets.

    Parameters
    ----------
    residuals : ndarray of shape (n_intervals, n_regions, n_targets, n_donors)
        The residuals to draw from.
    rows : ndarray of shape (n_intervals, n_regions, n_donors)
        Which of them exist.
    draws : ndarray of shape (n_replicates, 2, n_days)
        Uniform numbers. The first picks the donor. The second picks a substitute
        in the cells that the donor lacks.

    Returns
    -------
    ndarray of shape (n_replicates, n_intervals, n_regions, n_targets, n_days)
    """
    donors = (draws[:, 0] * rows.shape[2]).astype(np.intp)
    drawn = residuals.take(donors, axis=3)
    if not rows.all():
        t, r, b, day = np.nonzero(~rows.take(donors, axis=2))
        existing = np.argsort(~rows, axis=2, kind="stable")
        rank = (draws[b, 1, day] * rows.sum(axis=2)[t, r]).astype(np.intp)
        drawn[t, r, :, b, day] = residuals[t, r, :, existing[t, r, rank]]
    return np.moveaxis(drawn, 3, 0)


def bootstrap_batch(fits: Sequence[Fit], seed: int, start: int, count: int) -> Floats:
    """Return the effects (count, n_fits, 3) of some bootstrap replicates.

    Each day keeps its first state, covariates and schedule, and takes the outcome
    and state residuals of one donor day. After an absent row it restarts from its
    observed state.
    """
    panel, state = fits[0].panel, fits[0].state
    n_days, linked = panel.present.shape[2], panel.linked
    draws = uniforms(seed, 0, start, count, 2 * n_days).reshape(count, 2, n_days)

    design = np.repeat(panel.design[None], count, axis=0)
    shocks = draw_residuals(state.residuals, linked, draws)
    np.copyto(design[:, 1:, :, panel.terms.states], shocks, where=linked[:, :, None])
    roll_forward(design, state.coef[None], panel, linked)

    coef = np.concatenate([fit.outcome.coef for fit in fits], axis=2)
    residuals = np.concatenate([fit.outcome.residuals for fit in fits], axis=2)
    outcomes = evaluate(design, coef)
    outcomes += draw_residuals(residuals, panel.present, draws)
    return estimate_effects(fits, design, outcomes)


def permutation_batch(
    fits: Sequence[Fit],
    schedule: Floats,
    strata: Ints,
    seed: int,
    start: int,
    count: int,
) -> Floats:
    """Return the effects (count, n_fits, 3) with schedules moved within strata."""
    panel = fits[0].panel
    donors = np.empty((count, len(strata)), dtype=np.intp)
    keys = strata + uniforms(seed, 1, start, count, len(strata))
    donors[:, np.argsort(strata, kind="stable")] = np.argsort(keys, axis=1)

    design = np.repeat(panel.design[None], count, axis=0)
    design[..., panel.terms.treatments, :] = np.moveaxis(
        schedule.take(donors, axis=3), 3, 0
    )
    shape = (*design.shape[:3], len(fits), len(strata))
    return estimate_effects(
        fits, design, np.broadcast_to(panel.outcome[:, :, None], shape)
    )


def full_schedule(fit: Fit) -> Floats:
    """Return the treatment terms of every day, also where its rows are absent."""
    schedule = fit.panel.design[:, :, fit.panel.terms.treatments].copy()
    schedule[:, :, OWN - 1] = complete_schedule(observed_schedule(fit.panel))
    return schedule


def _interchangeable(a: Fit, b: Fit) -> bool:
    def inputs(fit: Fit) -> list[Floats]:
        return [*vars(fit.panel).values(), *vars(fit.smoother).values()]

    return all(map(np.array_equal, inputs(a), inputs(b)))


def resample(
    fits: Sequence[Fit],
    n_resamples: int,
    seed: int,
    strata: Ints | None = None,
    *,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Floats:
    """Return replicates of shape (n_resamples, n_fits, 3), with the same draws for all.

    They are permutations if each day's stratum is given, and otherwise bootstrap
    replicates. Fits that differ only in their level share the work on the states.
    """
    groups: dict[int, list[int]] = {}
    for i, fit in enumerate(fits):
        first = next((j for j in groups if _interchangeable(fits[j], fit)), i)
        groups.setdefault(first, []).append(i)

    tasks, targets = [], []
    for members in groups.values():
        group = [fits[i] for i in members]
        if strata is None:
            batch = partial(bootstrap_batch, group, seed)
        else:
            batch = partial(
                permutation_batch, group, full_schedule(group[0]), strata, seed
            )
        size = max(1, _BATCH_VALUES // group[0].panel.design.size)
        for start in range(0, n_resamples, size):
            count = min(size, n_resamples - start)
            tasks.append((batch, start, count))
            targets.append((slice(start, start + count), members))

    result = np.empty((n_resamples, len(fits), 3))
    sizes = [
        task[2] * len(target[1]) for task, target in zip(tasks, targets, strict=True)
    ]
    batches = run_tasks(
        operator.call, tasks, sizes, n_jobs=n_jobs, verbose=verbose, unit="resamples"
    )
    for effects, target in zip(batches, targets, strict=True):
        result[target] = effects
    return result


def count_schedules(fit: Fit, strata: Ints) -> int:
    """Return the number of distinct ways to move the schedules within strata."""
    by_day = full_schedule(fit)[:, :, 0].reshape(-1, len(strata))
    alike = np.unique(np.vstack([strata, by_day]), axis=1, return_counts=True)[1]
    ways = math.prod(map(math.factorial, np.bincount(strata)))
    return ways // math.prod(map(math.factorial, alike))
