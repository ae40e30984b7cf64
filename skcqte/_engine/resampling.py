"""Replicates of the effects: the bootstrap over whole days, and permutations."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcqte._engine.dynamics import join_models, roll_forward
from skcqte._engine.model import Fit, estimate_effects
from skcqte._engine.parallel import run_tasks
from skcqte._panel.arrays import OWN
from skcqte._panel.build import observed_schedule
from skcqte._panel.schedule import complete_schedule
from skcqte._typing import Bools, Floats, Ints

_CHUNK_VALUES = 2**18  # of design and targets at a time: they stay in cache
_TASK_ROWS = 2**19  # regressed in one task: tens of milliseconds


def uniforms(seed: int, stream: int, start: int, count: int, size: int) -> Floats:
    """Return `size` random numbers for each of `count` replicates from `start` on.

    Each replicate owns a fixed stretch of the stream, so its numbers do not depend
    on how the replicates are batched or which worker runs them.
    """
    bits = np.random.PCG64([seed, stream])
    bits.advance(start * size)
    return np.random.Generator(bits).random((count, size))


def _pick_donors(rows: Bools, draws: Floats) -> Ints:
    """Return each row's donor: (n_replicates, n_intervals, n_regions, n_days)."""
    donors = (draws[:, 0] * rows.shape[2]).astype(np.intp)
    picked = np.zeros((len(draws), *rows.shape[:2], 1), np.intp) + donors[:, None, None]
    t, r, b, day = np.nonzero(~rows.take(donors, axis=2))
    existing = np.argsort(~rows, axis=2, kind="stable")
    rank = (draws[b, 1, day] * rows.sum(axis=2)[t, r]).astype(np.intp)
    picked[b, t, r, day] = existing[t, r, rank]
    return picked


def _chunk_size(fits: Sequence[Fit], count: int) -> int:
    panel = fits[0].panel
    per_row = panel.terms.size + panel.terms.n_states + len(fits)
    return min(count, max(1, _CHUNK_VALUES // (panel.present.size * per_row)))


def regenerate(
    fits: Sequence[Fit], draws: Floats, days: Ints | slice = slice(None)
) -> Iterator[tuple[Floats, Floats]]:
    """Yield new days as chunks for `estimate_effects`, in memory that is reused.

    Each of `days` keeps its first state, covariates and schedule, and takes the
    outcome and state residuals of one donor day, in all cells. After an absent row
    it restarts from its observed state.

    `draws` are uniform numbers of shape (n_replicates, 2, n_days). The first picks
    the donor, and the second a substitute in the cells that the donor lacks.
    """
    panel, state = fits[0].panel, fits[0].state
    outcomes = [fit.outcome for fit in fits]
    coef = join_models(np.concatenate([o.coef for o in outcomes], axis=2), state.coef)
    noise = join_models(
        np.concatenate([o.residuals for o in outcomes], axis=2), state.residuals
    )
    linked = panel.linked
    masks = [panel.present, np.concatenate([linked, panel.present[-1:]])]
    if panel.present.all():  # then one cell stands for all
        masks = [mask[:1, :1] for mask in masks]
    donors = np.stack([_pick_donors(mask, draws) for mask in masks], axis=3)

    size = _chunk_size(fits, len(draws))
    design = np.repeat(panel.design[None, ..., days], size, axis=0)
    targets = np.empty((size, *noise.shape[:3], draws.shape[2]))
    for start in range(0, len(draws), size):
        part = donors[start : start + size]
        chunk = design[: len(part)], targets[: len(part)]
        roll_forward(*chunk, coef[None], panel, noise, part, linked[..., days])
        yield chunk


def _permute(
    fits: Sequence[Fit], schedule: Floats, strata: Ints, draws: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the observed days with their schedules moved within strata."""
    panel = fits[0].panel
    donors = np.empty(draws.shape, dtype=np.intp)
    donors[:, np.argsort(strata, kind="stable")] = np.argsort(strata + draws, axis=1)

    size = _chunk_size(fits, len(draws))
    outcomes = np.stack([fit.panel.outcome for fit in fits], axis=2)
    observed = join_models(outcomes, panel.design[1:, :, panel.terms.states])
    design, targets = (
        np.repeat(a[None], size, axis=0) for a in (panel.design, observed)
    )
    for start in range(0, len(draws), size):
        moved = np.moveaxis(schedule[..., donors[start : start + size]], 3, 0)
        design[: len(moved), :, :, panel.terms.treatments] = moved
        yield design[: len(moved)], targets[: len(moved)]


@dataclass(frozen=True, eq=False)
class _Replicator:
    """What a worker needs to compute any stretch of the replicates."""

    fits: Sequence[Fit]
    seed: int
    to_permute: tuple[Floats, Ints] | None  # the schedule and the strata

    def __call__(self, start: int, count: int) -> Floats:
        # Once it has freed a block this large, glibc keeps smaller ones for reuse.
        # Otherwise a new worker spends a third of its time on page faults.
        np.empty(2**21)
        n_days = self.fits[0].panel.present.shape[2]
        if self.to_permute is None:
            draws = uniforms(self.seed, 0, start, count, 2 * n_days)
            chunks = regenerate(self.fits, draws.reshape(count, 2, n_days))
        else:
            draws = uniforms(self.seed, 1, start, count, n_days)
            chunks = _permute(self.fits, *self.to_permute, draws)
        return estimate_effects(self.fits, chunks)


def _full_schedule(fit: Fit) -> Floats:
    """Return the treatment terms of every day, also where its rows are absent."""
    schedule = fit.panel.design[:, :, fit.panel.terms.treatments].copy()
    schedule[:, :, OWN - 1] = complete_schedule(observed_schedule(fit.panel))
    return schedule


def _interchangeable(a: Fit, b: Fit) -> bool:
    def inputs(fit: Fit) -> list[Any]:
        panel = fit.panel
        shared = [panel.design, panel.present, panel.neighbors, panel.terms]
        return [*shared, *vars(fit.smoother).values()]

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
    replicates. Fits with the same regressors share the work on the states.
    """
    groups: dict[int, list[int]] = {}
    for i, fit in enumerate(fits):
        first = next((j for j in groups if _interchangeable(fits[j], fit)), i)
        groups.setdefault(first, []).append(i)

    result = np.empty((n_resamples, len(fits), 3))
    for members in groups.values():
        group = [fits[i] for i in members]
        to_permute = None if strata is None else (_full_schedule(group[0]), strata)
        size = max(1, _TASK_ROWS // (group[0].panel.present.size * len(group)))
        tasks = [
            (start, min(size, n_resamples - start))
            for start in range(0, n_resamples, size)
        ]
        batches = run_tasks(
            _Replicator(group, seed, to_permute),
            tasks,
            [count for _, count in tasks],
            n_jobs=n_jobs,
            verbose=verbose,
            unit="resamples",
        )
        for effects, (start, count) in zip(batches, tasks, strict=True):
            result[start : start + count, members] = effects
    return result


def count_schedules(fit: Fit, strata: Ints) -> int:
    """Return the number of distinct ways to move the schedules within strata."""
    by_day = _full_schedule(fit)[:, :, 0].reshape(-1, len(strata))
    alike = np.unique(np.vstack([strata, by_day]), axis=1, return_counts=True)[1]
    ways = math.prod(map(math.factorial, np.bincount(strata)))
    return ways // math.prod(map(math.factorial, alike))
