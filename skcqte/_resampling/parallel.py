"""Tasks run through joblib, in order, with a progress bar."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from joblib import Parallel, delayed
from tqdm.auto import tqdm

from skcqte._validation import check_most
from skcqte.exceptions import InputError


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
        raise InputError(
            "{@jobs} cannot be 0. Give 1 for one worker, or -1 for all cores."
        )
    check_most(n_jobs or 1, "jobs")
    results: Iterator[Any]
    if n_jobs == 1 or len(tasks) == 1:
        results = (function(*task) for task in tasks)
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
