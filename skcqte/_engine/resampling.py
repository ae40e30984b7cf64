"""Replicates of any model's effects: the draws, and the work spread over tasks."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from skcqte._engine.fit import Fit, Replicator
from skcqte._engine.parallel import run_tasks
from skcqte._typing import Floats, Ints

_TASK_ROWS = 2**19  # regressed in one task: tens of milliseconds


def uniforms(seed: int, stream: int, start: int, count: int, size: int) -> Floats:
    """Return `size` random numbers for each of `count` replicates from `start` on.

    Each replicate owns a fixed stretch of the stream, so its numbers do not depend
    on how the replicates are batched or which worker runs them.
    """
    bits = np.random.PCG64([seed, stream])
    bits.advance(start * size)
    return np.random.Generator(bits).random((count, size))


def shuffle_days(strata: Ints, draws: Floats) -> Ints:
    """Return whose schedule each day takes, for `draws` (n_replicates, n_days)."""
    donors = np.empty(draws.shape, dtype=np.intp)
    donors[:, np.argsort(strata, kind="stable")] = np.argsort(strata + draws, axis=1)
    return donors


def count_orders(items: Floats | Ints, strata: Ints) -> int:
    """Return the distinct orders of the columns of `items` within their strata."""
    alike = np.unique(np.vstack([strata, items]), axis=1, return_counts=True)[1]
    ways = math.prod(map(math.factorial, np.bincount(strata)))
    return ways // math.prod(map(math.factorial, alike))


def resample(
    fits: Sequence[Fit],
    n_resamples: int,
    seed: int,
    strata: Ints | None = None,
    *,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Floats:
    """Return replicates (n_resamples, n_fits * n_new_arms, n_statistics).

    They are permutations if each day's stratum is given, and otherwise bootstrap
    replicates. All fits get the same draws.
    """
    groups: dict[int, list[int]] = {}
    for i, fit in enumerate(fits):
        first = next((j for j in groups if fits[j].shares_work_with(fit)), i)
        groups.setdefault(first, []).append(i)

    result = np.empty((n_resamples, len(fits), *fits[0].effects().shape))
    for members in groups.values():
        group = [fits[i] for i in members]
        size = max(1, _TASK_ROWS // (group[0].panel.present.size * len(group)))
        tasks = [
            (start, min(size, n_resamples - start))
            for start in range(0, n_resamples, size)
        ]
        batches = run_tasks(
            partial(_run_task, group[0].replicator(group, seed, strata)),
            tasks,
            [count for _, count in tasks],
            n_jobs=n_jobs,
            verbose=verbose,
            unit="resamples",
        )
        for effects, (start, count) in zip(batches, tasks, strict=True):
            result[start : start + count, members] = effects
    return result.reshape(n_resamples, -1, result.shape[3])


def _run_task(replicator: Replicator, start: int, count: int) -> Floats:
    # Once it has freed a block this large, glibc keeps smaller ones for reuse.
    # Otherwise a new worker spends a third of its time on page faults.
    np.empty(2**21)
    return replicator(start, count)
