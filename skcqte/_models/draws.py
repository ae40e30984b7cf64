"""The random numbers of replicates, and the shuffles made from them."""

import math
from collections import Counter

import numpy as np

from skcqte._typing import Floats, Ints


def uniforms(seed: int, stream: int, start: int, count: int, size: int) -> Floats:
    """Return `size` random numbers for each of `count` replicates from `start` on.

    Each replicate owns a fixed stretch of the stream, so its numbers do not depend
    on how the replicates are batched or which worker runs them.
    """
    bits = np.random.PCG64([seed, stream])
    bits.advance(start * size)
    return np.random.Generator(bits).random((count, size))


def shuffle_days(strata: Ints, draws: Floats) -> Ints:
    """Return whose schedule each day takes, for `draws` (n_replicates, n_days)."""
    donors = np.empty(draws.shape, dtype=np.intp)
    donors[:, np.argsort(strata, kind="stable")] = np.argsort(strata + draws, axis=1)
    return donors


def count_orders(items: Floats | Ints, strata: Ints) -> int:
    """Return the distinct orders of the columns of `items` within their strata."""
    alike = Counter(map(np.ndarray.tobytes, np.vstack([strata, items]).T)).values()
    ways = math.prod(map(math.factorial, np.bincount(strata)))
    return ways // math.prod(map(math.factorial, alike))
