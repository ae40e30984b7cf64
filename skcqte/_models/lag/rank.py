"""Which columns of a regression add something to the earlier ones."""

import numpy as np

from skcqte._typing import Floats, Ints


def independent(products: Floats, least: float = 1e-9) -> Ints:
    """Return the columns of which earlier ones leave over `least` unexplained."""
    rest = products.copy()
    kept = []
    for j in range(len(rest)):
        if rest[j, j] > max(least * products[j, j], 1e-20):
            rest -= np.outer(rest[j], rest[j] / rest[j, j])
            kept.append(j)
    return np.array(kept, dtype=np.intp)
