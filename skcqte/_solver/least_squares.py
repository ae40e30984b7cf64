"""Gram-Schmidt factorisation of one cell's design, and least squares on it.

Both regressions work on the factor ``q``, whose rows are centred, orthogonal and
of unit mean square, all under the points' weights. That is what frees them from the
units of the data.
"""

import numpy as np

from skcqte._solver.jit import jit_helper
from skcqte._solver.simd import LANES, fill, load, row_of, store, total
from skcqte._typing import Bools, Floats, Ints

# A term is redundant when the earlier terms explain all but this share of its
# spread, or all but what rounding could have put there.
_REDUNDANT = 1e-10
_ROUNDING = 4e-15


@jit_helper
def gather(values: Floats, days: Ints, n: int, origin: float, out: Floats) -> None:
    """Write ``values[days[:n]] - origin`` to `out`, and pad it with zeros."""
    # Where no day is skipped, whole blocks can be copied.
    copied = n & -LANES if days[n - 1] == n - 1 else 0
    for i in range(0, n, LANES):
        store(out, i, load(values, i) - origin if i < copied else fill(0.0))
    for i in range(copied, n):
        out[i] = values[days[i]] - origin


@jit_helper
def multiply(values: Floats, factors: Floats, n: int) -> None:
    """Multiply one padded row of `n` entries by another, in place."""
    for i in range(0, n, LANES):
        store(values, i, load(values, i) * load(factors, i))


@jit_helper
def mean_product(a: Floats, b: Floats, n: int) -> float:
    """Return the mean of ``a * b`` over two padded rows of `n` entries."""
    products = fill(0.0)
    for i in range(0, n, LANES):
        products = products + load(a, i) * load(b, i)
    return total(products) * (1.0 / n)


@jit_helper
def subtract_fit(q: Floats, k: int, n: int, values: Floats, coef: Floats) -> None:
    """Take ``coef @ q[:k]`` from `values`."""
    for i in range(0, n, LANES):
        left = load(values, i)
        for j in range(k):
            left = left - coef[j] * load(row_of(q, j), i)
        store(values, i, left)


@jit_helper
def project(q: Floats, k: int, n: int, values: Floats, coef: Floats) -> None:
    """Write the least squares fit of `values` on ``q[:k]`` to `coef`."""
    for j in range(k):
        coef[j] = mean_product(row_of(q, j), values, n)


@jit_helper
def factorize(
    design: Floats,
    rows: Ints,
    n: int,
    use: Bools,
    weights: Floats,
    is_weighted: bool,
    q: Floats,
    loadings: Floats,
    kept: Ints,
    noise: Floats,
    spare: Floats,
) -> int:
    """Write ``design[kept[:k]][:, rows[:n]] = loadings @ q`` and return k.

    Term 0 is the intercept, all ones. A term that the earlier ones explain is not kept.
    The result is -1 if the squares of the values overflow. If `is_weighted`, the work
    is done on rows times the roots of their `weights`, which are then divided out.
    """
    roots = row_of(q, 0)
    gather(row_of(design, 0), rows, n, 0.0, roots)
    for i in range(n if is_weighted else 0):
        roots[i] = np.sqrt(weights[i])
    row_of(loadings, 0)[0] = 1.0
    kept[0] = 0
    noise[0] = 0.0
    k = int(np.intp(1))
    for term in range(1, design.shape[0]):
        if not use[term]:
            continue
        origin = row_of(design, term)[rows[0]]
        row = row_of(q, k)
        gather(row_of(design, term), rows, n, origin, row)
        if is_weighted:
            multiply(row, roots, n)
        loading = row_of(loadings, k)
        for j in range(k):
            loading[j] = 0.0
        spread = np.sqrt(mean_product(row, row, n))
        if not np.isfinite(spread):
            return -1
        for _ in range(2):  # a second pass restores what cancellation lost
            project(q, k, n, row, spare)
            subtract_fit(q, k, n, row, spare)
            for j in range(k):
                loading[j] += spare[j]
            norm = np.sqrt(mean_product(row, row, n))
            if norm > 0.1 * spread:
                break
        loading[0] += origin
        rounding = _ROUNDING * (abs(origin) + spread)
        for j in range(k):
            rounding += abs(loading[j]) * noise[j]
        if norm <= _REDUNDANT * spread + rounding:
            continue
        scale = 1.0 / norm
        for i in range(0, n, LANES):
            store(row, i, load(row, i) * scale)
        loading[k] = norm
        noise[k] = rounding * scale
        kept[k] = term
        k += 1
    for j in range(k - 1 if is_weighted else -1, -1, -1):  # the roots' own row last
        for i in range(n):
            row_of(q, j)[i] /= roots[i]
    return k


@jit_helper
def restore_units(
    loadings: Floats, kept: Ints, k: int, coef: Floats, out: Floats
) -> None:
    """Turn coefficients of ``q`` into coefficients of the kept terms."""
    for j in range(k - 1, -1, -1):
        value = coef[j]
        for later in range(j + 1, k):
            value -= row_of(loadings, later)[j] * out[kept[later]]
        out[kept[j]] = value / row_of(loadings, j)[j]
