"""Tasks run through joblib, in order, with a progress bar."""

import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import ThreadingBackend, get_active_backend
from tqdm.auto import tqdm


def _parallel(n_jobs: int | None, prefer: str) -> Parallel:
    """Ask for less where the user's configuration rules a wish out.

    Some backends can only return a list, and shared memory excludes processes.
    """
    for wishes in (
        {"prefer": prefer, "return_as": "generator"},
        {"return_as": "generator"},
        {"prefer": prefer},
    ):
        with suppress(ValueError):
            return Parallel(n_jobs, **wishes)
    return Parallel(n_jobs)


def _n_threads(n_jobs: int | None, prefer: str) -> int:
    """Return the number of threads that joblib would use, or 0 for another backend."""
    with suppress(ValueError):
        if type(get_active_backend(prefer)[0]) is ThreadingBackend:
            return int(effective_n_jobs(n_jobs))
    return 0


def _in_threads(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], n_threads: int
) -> Iterator[Any]:
    """Spare joblib's polling, which every 10 ms is a tenth of a short test."""
    pool = ThreadPoolExecutor(n_threads)
    try:
        yield from pool.map(lambda task: function(*task), tasks)
    finally:
        pool.shutdown(cancel_futures=True)


def run_tasks(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    sizes: Sequence[int],
    *,
    n_jobs: int | None,
    verbose: int,
    unit: str,
    prefer: str = "threads",
) -> Iterator[Any]:
    """Yield ``function(*task)`` for each task; the bar advances by its size.

    The compiled loops release the GIL, so threads serve where most of the time is
    spent in them. A backend that the user has set always wins over `prefer`.
    """
    if n_jobs == 0:
        raise ValueError(
            "n_jobs cannot be 0. Give 1 for one worker, or -1 for all cores."
        )
    results: Iterator[Any]
    if n_jobs == 1 or len(tasks) == 1:
        results = (function(*task) for task in tasks)
    elif (n_threads := _n_threads(n_jobs, prefer)) > 1:
        results = _in_threads(function, tasks, n_threads)
    else:
        parallel = _parallel(n_jobs, prefer)
        results = parallel(delayed(operator.call)(function, *task) for task in tasks)
    if not verbose:
        yield from results
        return
    with tqdm(total=sum(sizes), unit=f" {unit}") as bar:
        for result, size in zip(results, sizes, strict=True):
            bar.update(size)
            yield result
