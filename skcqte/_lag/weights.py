"""How much each day counts: less, if it is as erratic as a holiday.

Weights by precision would bias the mean wherever the effect goes with the noise. So a
day loses weight only for noise that no effect explains, and that its weekday does not
usually have, and only if it is not a busy day.
"""

import numpy as np

from skcqte._lag.levels import masked_median, tame
from skcqte._lag.noise import Noise
from skcqte._typing import Bools, Floats, Ints

_ERRATIC = 2.0  # times a typical day's noise
_BUSY = 1.1  # times a typical day's volume
_FEWEST_ROWS, _ROWS_PER_TERM = 12, 3


def judged_days(used: Bools, n_lag_columns: int) -> Ints:
    """Return the days with enough rows to tell their noise from their own effects."""
    needed = max(_FEWEST_ROWS, _ROWS_PER_TERM * (1 + n_lag_columns))
    return np.flatnonzero(used.sum(axis=1) >= needed)


def noise_levels(
    noise: Noise, outcome: Floats, terms: Floats, lags: Floats, days: Ints
) -> Floats:
    """Return each day's median whitened residual, in units of a typical day's.

    The residual is taken from the pooled `terms`, which an effect in a few rows leaves
    alone, and from the day's own fit on the `lags`, for an effect on the whole day that
    is in proportion to the cells or equal in all. The least of the three counts.
    """
    used, root = noise.volume.reshape(noise.shape[0], -1) > 0, np.sqrt(noise.volume)
    coef = np.linalg.lstsq((terms * root).T, tame(outcome, used) * root, rcond=1e-9)[0]
    grid = (outcome - coef @ terms).reshape(used.shape)
    rest = ((grid - masked_median(grid, used)) * used).ravel()

    whitener = noise.fit(tame(rest, used)[None])

    def whitened(columns: Floats) -> Floats:
        white = (columns - noise.foresee(columns, whitener)) * whitener.taps[:, 0]
        return white.reshape(-1, *used.shape)[:, days].transpose(1, 2, 0)

    residuals = [pooled := whitened(rest[None])]
    for own in (lags, lags / np.where(used.ravel(), noise.volume, np.inf)):
        design = whitened(np.vstack([used.ravel(), own]))
        residuals.append(pooled - design @ (np.linalg.pinv(design, 1e-9) @ pooled))
    sizes = [masked_median(np.abs(one[..., 0].T), used[days].T) for one in residuals]
    typical = np.median(sizes, axis=1, keepdims=True)
    return (sizes / np.where(typical > 1e-9, typical, np.inf)).min(axis=0)


def weigh_days(levels: Floats, volume: Floats, weekday: Ints) -> Floats:
    """Turn days' levels of noise into weights, of which 3 in 4 or more are 1.

    What is usual for a weekday is the median without its noisiest day.
    """
    limit = np.full(len(levels), np.inf)
    for one in np.unique(weekday):
        if len(same := np.flatnonzero(weekday == one)) > 1:
            limit[same] = _ERRATIC * np.median(np.sort(levels[same])[:-1])
    limit = np.maximum(limit, max(_ERRATIC, np.quantile(levels, 0.75)))
    # An effect in proportion to the outcome lies mostly on the busy days.
    erratic = (levels > limit) & (volume <= _BUSY * np.median(volume))
    return np.where(erratic, limit / np.maximum(levels, 1.0), 1.0) ** 4
