"""The one set of options with which the inner loops are compiled.

Numba compiles a function again for each literal that reaches it, so a counter
that is passed on starts at ``np.intp(0)`` and not at ``0``.
"""

import gc
import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numpy as np

# Numba checks the types of calls between compiled functions itself.
Function: TypeAlias = Callable[..., Any]

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},  # fused multiply-add only: NaN keeps its meaning
    # Callers supply all memory, so arrays need no atomic reference counts.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def plain(array: Any) -> Any:
    """Return an array in the one layout for which the loops are compiled."""
    flags = array.flags
    return (
        array if flags.c_contiguous and flags.writeable else np.array(array, order="C")
    )


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Spare the compiler's many small objects a second of garbage collection."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _digest(folder: Path) -> str:
    """Return a fingerprint of the sources in a folder and in the solver's."""
    paths = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()[:16]


def jit(function: Function) -> Function:
    """Compile a loop that Python calls, and cache it where a folder is writable.

    Numba names a cache after the function, and checks only the function's own file.
    So the name carries a fingerprint of every file that can hold a helper.
    """
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)).parent)
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        dispatcher = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher.compile = _collector_paused()(dispatcher.compile)
    return dispatcher


def jit_helper(function: Function) -> Function:
    """Compile a loop that only other compiled loops call, and copy it into each."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def jit_rare(function: Function) -> Function:
    """Compile a helper that is seldom reached, so is not worth a copy per caller."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def jit_inline(function: Function) -> Function:
    """Paste a function into its caller before compiling: quicker if it has only one."""
    return numba.njit(inline="always", **_OPTIONS)(function)
