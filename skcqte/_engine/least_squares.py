"""Gram-Schmidt factorisation of one cell's design, and least squares on it.

Both regressions work on the factor ``q``, whose rows are centred, orthogonal and
of unit mean square. That is what frees them from the units of the data.
"""

import numpy as np

from skcqte._engine.jit import jit_helper
from skcqte._typing import Bools, Floats, Ints

# A term is redundant when the earlier terms explain all but this share of its
# spread, or all but what rounding could have put there.
_REDUNDANT = 1e-10
_ROUNDING = 4e-15


@jit_helper
def dot(a: Floats, b: Floats, n: int) -> float:
    """Return the inner product of the first `n` entries."""
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@jit_helper
def project_out(q: Floats, k: int, n: int, values: Floats, coef: Floats) -> None:
    """Replace `values` by its residual on ``q[:k]``, adding the fit to `coef`."""
    for j in range(k):
        weight = dot(q[j], values, n) / n
        coef[j] += weight
        for i in range(n):
            values[i] -= weight * q[j, i]


@jit_helper
def factorize(
    design: Floats,
    rows: Ints,
    n: int,
    use: Bools,
    q: Floats,
    loadings: Floats,
    kept: Ints,
    noise: Floats,
) -> int:
    """Write ``design[kept[:k]][:, rows[:n]] = loadings @ q`` and return k.

    Term 0 is the intercept. A term that the earlier ones explain is not kept.
    The result is -1 if the squares of the values overflow.
    """
    for i in range(n):
        q[0, i] = 1.0
    loadings[0, 0] = 1.0
    kept[0] = 0
    noise[0] = 0.0
    k = np.intp(1)
    for term in range(1, design.shape[0]):
        if not use[term]:
            continue
        origin = design[term, rows[0]]
        for i in range(n):
            q[k, i] = design[term, rows[i]] - origin
        for j in range(k):
            loadings[k, j] = 0.0
        spread = np.sqrt(dot(q[k], q[k], n) / n)
        if not np.isfinite(spread):
            return -1
        for _ in range(2):  # a second pass restores what cancellation lost
            project_out(q, k, n, q[k], loadings[k])
            norm = np.sqrt(dot(q[k], q[k], n) / n)
            if norm > 0.01 * spread:
                break
        loadings[k, 0] += origin
        rounding = _ROUNDING * (abs(origin) + spread)
        for j in range(k):
            rounding += abs(loadings[k, j]) * noise[j]
        if norm <= _REDUNDANT * spread + rounding:
            continue
        scale = 1.0 / norm
        for i in range(n):
            q[k, i] *= scale
        loadings[k, k] = norm
        noise[k] = rounding * scale
        kept[k] = term
        k += 1
    return k


@jit_helper
def restore_units(
    loadings: Floats, kept: Ints, k: int, coef: Floats, out: Floats
) -> None:
    """Turn coefficients of ``q`` into coefficients of the kept terms."""
    for j in range(k - 1, -1, -1):
        value = coef[j]
        for later in range(j + 1, k):
            value -= loadings[later, j] * out[kept[later]]
        out[kept[j]] = value / loadings[j, j]
