"""Replicates of any model's effects, with the work spread over tasks."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from skcqte._models.fit import Fit, Replicator
from skcqte._resampling.parallel import run_tasks
from skcqte._typing import Floats, Ints

_TASK_ROWS = 2**19  # regressed in one task: tens of milliseconds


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
        tasks = _tasks(n_resamples, group[0].panel.present.size * len(group))
        batches = run_tasks(
            partial(_run_task, group[0].replicator(group, seed, strata, n_resamples)),
            tasks,
            [count for _, count in tasks],
            n_jobs=n_jobs,
            verbose=verbose,
            unit="resamples",
        )
        for effects, (start, count) in zip(batches, tasks, strict=True):
            result[start : start + count, members] = effects
    return result.reshape(n_resamples, -1, result.shape[3])


def _tasks(n_resamples: int, n_rows: int) -> list[tuple[int, int]]:
    """Return each task's first replicate and count. Workers share them out evenly."""
    n_tasks = math.ceil(n_resamples * n_rows / _TASK_ROWS)
    if n_tasks > 1:
        n_tasks += n_tasks % 2
    n_tasks = min(n_tasks, n_resamples)
    edges = [n_resamples * i // n_tasks for i in range(n_tasks + 1)]
    return [(start, stop - start) for start, stop in pairwise(edges)]


def _run_task(replicator: Replicator, start: int, count: int) -> Floats:
    # Once it has freed a block this large, glibc keeps smaller ones for reuse.
    # Otherwise a new worker spends a third of its time on page faults.
    np.empty(2**21)
    return replicator(start, count)
