"""Checks of settings. A `name` is text, or a message that names the setting."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np

from skcqte._messages import Message, Spelling, setting, spelled, text_of
from skcqte._text import show, show_all
from skcqte._typing import Quantile, Seed
from skcqte.exceptions import DesignWarning, InputError

# The most that a count can be, by its keyword.
MOST = {
    "days": 10_000,
    "planned_days": 10_000,
    "runs": 1_000_000,
    "resamples": 10_000_000,
    "jobs": 10_000,
}
MAX_PANEL_ROWS = 10_000_000
MAX_SIMULATED_ROWS = 5_000_000


def emit(notes: Sequence[str]) -> None:
    """Raise each note as a warning, at the user's line that led to it."""
    for note in notes:
        warnings.warn(DesignWarning(note), stacklevel=3)


@contextmanager
def errors_spelled(spelling: Spelling) -> Iterator[None]:
    """Have any error name its settings as the caller does."""
    try:
        yield
    except InputError as error:
        error.args = (spelled(text_of(error), spelling),)
        raise


@contextmanager
def naming(place: str | None) -> Iterator[None]:
    """Say in which file, or in which setting's table, an error arose."""
    try:
        yield
    except ValueError as error:
        if place is None:
            raise
        kind = type(error) if isinstance(error, InputError) else InputError
        raise kind(Message("In ", place, ": ", text_of(error))) from None


def must_be(name: str, what: str, value: Any) -> InputError:
    """Return the error for a value of the wrong kind."""
    return InputError(Message(name, f" must be {what}, got {show(value)}."))


def is_real(value: Any) -> bool:
    """Say whether a value is a number, which True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_fraction(value: Any, name: str) -> float:
    """Require a number strictly between 0 and 1."""
    if not (is_real(value) and 0 < value < 1):
        raise must_be(name, "a number strictly between 0 and 1", value)
    return float(value)


def check_quantile(value: Any, name: str = "quantile") -> Quantile:
    """Require a quantile or the word "mean"."""
    if isinstance(value, str) and value == "mean":
        return "mean"
    return check_fraction(value, name)


def check_centre(value: Any) -> Quantile:
    """Require the same, or the word "typical", which only the lag model takes."""
    is_typical = isinstance(value, str) and value == "typical"
    return "typical" if is_typical else check_quantile(value)


def check_quantiles(values: Any) -> list[Quantile]:
    """Require distinct quantiles, of which one may be "mean"."""
    grid = check_grid(values, "quantiles")
    return [check_quantile(value, "Each of the quantiles") for value in grid]


def check_number(value: Any, name: str, minimum: float = -math.inf) -> float:
    """Require a finite number of at least `minimum`."""
    if not (is_real(value) and math.isfinite(value) and value >= minimum):
        bound = f" of at least {minimum:g}" if minimum > -math.inf else ""
        raise must_be(name, f"a finite number{bound}", value)
    return float(value)


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Require a whole number of at least `minimum`."""
    if not (is_real(value) and isinstance(value, Integral) and int(value) >= minimum):
        raise must_be(name, f"a whole number of at least {minimum}", value)
    return int(value)


def check_most(count: int, keyword: str) -> int:
    """Refuse a count that is over its limit, before any work is done."""
    if count > MOST[keyword]:
        raise InputError(
            "{name} is over the limit of {limit:,}. Give a smaller number.",
            name=setting(keyword),
            limit=MOST[keyword],
        )
    return count


def check_option(value: Any, name: str, options: Sequence[Any]) -> None:
    """Require one of a few words or flags."""
    if not (np.isscalar(value) and value in options):
        raise must_be(name, f"one of {show_all(options)}", value)


def check_grid(values: Any, name: str) -> list[Any]:
    """Require one value, or several with no repeat, and return them as a list."""
    grid = [values] if np.isscalar(values) or values is None else list(values)
    if not grid or len(set(grid)) < len(grid):
        raise InputError(
            "{name} needs at least one value and no repeats, got {grid}.",
            name=name,
            grid=grid,
        )
    return grid


def check_size(n_rows: float, what: str, limit: int = MAX_PANEL_ROWS) -> None:
    """Refuse a table before its memory is asked for."""
    if n_rows > limit:
        raise ValueError(
            f"{what} would have {n_rows:,.0f} rows of days by intervals by regions, "
            f"and the limit is {limit:,}. Use fewer days or regions, or "
            "longer intervals."
        )


def resolve_seed(random_state: Seed) -> int:
    """Turn any `random_state` into a number, without touching NumPy's global one."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**53))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**53, dtype=np.int64))
    name = setting("seed") + " (if not None or a generator)"
    return check_count(random_state, name, 0)
