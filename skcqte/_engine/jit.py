"""The one set of options with which the inner loops are compiled.

Numba compiles a function again for each literal that reaches it, so a counter
that is passed on starts at ``np.intp(0)`` and not at ``0``.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, which lets them vectorise. NaN keeps its meaning.
    "fastmath": {"reassoc", "contract"},
    # Callers supply all memory, so arrays need no atomic reference counts.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def jit(function: F) -> F:
    """Compile a loop that Python calls, and cache it where a folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def jit_helper(function: F) -> F:
    """Compile a loop that only other compiled loops may call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def jit_inline(function: F) -> F:
    """Paste a function into its compiled caller.

    Each level of real calls optimises all the code below it once more, so a
    function with one caller compiles faster this way.
    """
    return numba.njit(inline="always", **_OPTIONS)(function)
