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
    "fastmath": {"contract"},  # fused multiply-add only: NaN keeps its meaning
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
    """Compile a loop that only other compiled loops call, and copy it into each."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def jit_rare(function: F) -> F:
    """Compile a helper that is seldom reached, so is not worth a copy per caller."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def jit_inline(function: F) -> F:
    """Paste a function into its caller before compiling: quicker if it has only one."""
    return numba.njit(inline="always", **_OPTIONS)(function)
