"""The typical hour: Huber's M-estimator on whitened rows, weighted by their calm.

Storms make whole stretches noisy, and the weights allow for those. Spikes come alone,
and Huber's loss allows for them. What results is again a least squares problem, in
Huber's pseudo-observations (Street, Carroll and Ruppert, 1988), so the sandwich, the
posterior and the re-randomisation serve it as they serve the mean.
"""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from skcqte._models.lag.noise import Noise
from skcqte._typing import Bools, Floats

_CLIP = 2.0  # mean absolute residuals, or 1.6 standard deviations of normal noise
_HALF_LIFE = 4.0  # in steps, of a neighbour's say in how calm a row is
_POOLING = 0.25  # the say of the whole cell in that, which bounds a row's weight
_PRIOR_DAYS = 4  # of the pooled spread in each cell's: it steadies a fortnight's cells
_MOST_ROUNDS = 50
_TOLERANCE = 1e-4  # of the limit, for the change in a round
_TINY = 1e-300


def shrunk_spread(residuals: Floats, used: Bools, size: Floats) -> Floats:
    """Return each cell's mean |e|, with 4 more days at the mean over all the cells.

    `residuals` (n_rows,) are relative to their cells, which count by their `size`.
    """
    sums = np.abs(residuals).reshape(used.shape).sum(axis=0)
    counts = used.sum(axis=0)
    usual = sums @ size / (counts @ size)
    return np.maximum((sums + _PRIOR_DAYS * usual) / (counts + _PRIOR_DAYS), 1e-12)


def _around(series: Floats) -> Floats:
    """Return the sum over k ≠ 0 of 2^(-|k| / h) x_(t+k), along the first axis."""
    decay = 0.5 ** (1 / _HALF_LIFE)
    before = lfilter([0, decay], [1, -decay], series, axis=0)
    after = lfilter([0, decay], [1, -decay], series[::-1], axis=0)[::-1]
    return before + after


def local_spread(noise: Noise, white: Floats) -> tuple[Floats, Floats]:
    """Return the roots of the rows' weights, and the spread that weighted rows have.

    A row's spread is its cell's times h = 1/4 + 3/4 (the mean of its neighbours' |z|),
    where z is a residual over its cell's spread. The weight is 1 / h², scaled to a mean
    of 1 in the cell, so that each cell still counts by its business.
    """
    n, m, r = noise.shape
    weights = noise.weights.reshape(n, -1)
    used = weights > 0
    relative = white / np.sqrt(noise.weights + _TINY)
    spread = shrunk_spread(relative, used, weights.max(axis=0))
    z = np.abs(relative).reshape(n, -1) / spread

    starts = np.arange(0, m, noise.step)
    sums, counts = (
        _around(np.add.reduceat(x.reshape(n, m, r), starts, axis=1).reshape(-1, r))
        for x in (z, 1.0 * used)
    )
    by_step = _POOLING + (1 - _POOLING) * sums / np.maximum(counts, _TINY)
    h = by_step.reshape(n, -1, r)[:, np.arange(m) // noise.step].reshape(n, -1)
    precision = used / h**2
    usual = precision.sum(axis=0) / np.maximum(used.sum(axis=0), 1) + _TINY
    return np.sqrt(precision / usual), (spread * np.sqrt(weights / usual)).ravel()


def clipped_residuals(
    residuals: Floats, spread: Floats, unexplained: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Solve X'ψ(y - Xb) = 0, for ψ(r) = r clipped to ±2 `spread`.

    `residuals` are those of any b, and `unexplained` takes a column's regression on X
    out of it. This returns the solution's residuals r, and ψ(r) / mean(ψ'). With the
    second in place of the first, least squares has the M-estimate and its covariance.
    """
    limit = _CLIP * spread
    used = limit > 0
    for _ in range(_MOST_ROUNDS):
        inside = max(is_inside(residuals, spread)[used].mean(), 0.5)
        pseudo = np.clip(residuals, -limit, limit) / inside
        rest = unexplained(pseudo)
        residuals = residuals - (pseudo - rest)
        if (np.abs(pseudo - rest) <= _TOLERANCE * limit)[used].all():
            break
    return residuals, rest


def is_inside(residuals: Floats, spread: Floats) -> Bools:
    """Return ψ'(r), which marks the rows in which a change moves that solution."""
    return np.abs(residuals) <= _CLIP * spread
