"""Short names for the types that recur."""

from typing import Any, Literal, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = NDArray[Any]
Quantile: TypeAlias = float | Literal["mean", "typical"]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def is_level(quantile: Quantile) -> TypeGuard[float]:
    """Say whether a quantile is a number, and not the word for a centre."""
    return not isinstance(quantile, str)
