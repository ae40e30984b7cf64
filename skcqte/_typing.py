"""Short names for the types that recur."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = NDArray[Any]
Quantile: TypeAlias = float | Literal["mean"]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
