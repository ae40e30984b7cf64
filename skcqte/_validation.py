"""Checks of settings."""

import math
import warnings
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from skcqte._text import show, show_all
from skcqte._typing import Level, Seed
from skcqte.exceptions import DesignWarning

MAX_PANEL_ROWS = 10_000_000
MAX_SIMULATED_ROWS = 5_000_000


def emit(notes: Sequence[str]) -> None:
    """Raise each note as a warning, at the user's line that led to it."""
    for note in notes:
        warnings.warn(str(note), DesignWarning, stacklevel=3)


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_fraction(value: Any, name: str) -> float:
    """Require a number strictly between 0 and 1."""
    if not (_is_real(value) and 0 < value < 1):
        raise ValueError(
            f"{name} must be a number strictly between 0 and 1, got {show(value)}."
        )
    return float(value)


def check_level(value: Any, name: str = "quantile") -> Level:
    """Require a quantile or the word "mean"."""
    if isinstance(value, str) and value == "mean":
        return "mean"
    return check_fraction(value, name)


def check_number(value: Any, name: str, minimum: float = -math.inf) -> float:
    """Require a finite number of at least `minimum`."""
    if not (_is_real(value) and math.isfinite(value) and value >= minimum):
        bound = f" of at least {minimum:g}" if minimum > -math.inf else ""
        raise ValueError(f"{name} must be a finite number{bound}, got {show(value)}.")
    return float(value)


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Require a whole number of at least `minimum`."""
    if not (_is_real(value) and isinstance(value, Integral) and int(value) >= minimum):
        raise ValueError(
            f"{name} must be a whole number of at least {minimum}, got {show(value)}."
        )
    return int(value)


def check_option(value: Any, name: str, options: Sequence[Any]) -> None:
    """Require one of a few words or flags."""
    if not (np.isscalar(value) and value in options):
        raise ValueError(
            f"{name} must be one of {show_all(options)}, got {show(value)}."
        )


def check_grid(values: Any, name: str) -> list[Any]:
    """Require one value, or several with no repeat, and return them as a list."""
    grid = [values] if np.isscalar(values) or values is None else list(values)
    if not grid or len(set(grid)) < len(grid):
        raise ValueError(f"{name} needs at least one value and no repeats, got {grid}.")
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
    return check_count(random_state, "random_state (if not None or a generator)", 0)
