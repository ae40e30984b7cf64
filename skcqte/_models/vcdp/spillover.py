"""Own and neighbour effects where the schedule ties the two together.

If the neighbours' treated share is ``a + b * A`` in a cell, its regression leaves
the share out and shows only ``c = own + b * spillover``. Taking both effects to
be the same share of each region's size, the spillover is the slope of c / size on b
over the regions of an interval. A region that shows both effects adds them as two more
equations.
"""

from typing import NamedTuple

import numpy as np

from skcqte._models.vcdp.dynamics import or_zero
from skcqte._panel.arrays import OWN, SHARE
from skcqte._solver.cells import fit_cells
from skcqte._typing import Bools, Floats

_ALIKE = 1e-9


class Confounding(NamedTuple):
    """Per replicate, interval and region: how the schedule ties the two terms."""

    tied: Bools  # the cell shows only own + b * spillover
    apart: Bools  # it shows both
    slope: Floats  # b where tied, otherwise 0
    weights: Floats  # (..., 2) of the two coefficients in the pooled spillover

    @property
    def has_own(self) -> Bools:
        """The cells that enter the slope."""
        return self.tied | self.apart

    @property
    def pooled(self) -> Bools:
        """Per replicate and interval: whether the regions reveal a spillover."""
        return np.isnan(self.weights).sum(axis=(2, 3)) == 0

    @property
    def hides_sum(self) -> Bools:
        """The tied cells in which own plus spillover needs the pooled slope."""
        return self.tied & (np.abs(self.slope - 1) > _ALIKE)


def find_confounding(
    raw: Floats, design: Floats, rows: Bools, connected: Bools
) -> Confounding | None:
    """Describe the cells whose share term is left out of `raw`, if there are any."""
    if not raw.size:
        return None
    has_own = connected & ~np.isnan(raw[..., 0, OWN])
    tied = has_own & np.isnan(raw[..., 0, SHARE])
    if not tied.any():
        return None
    apart = has_own & ~tied
    shares = design[:, : len(rows), :, [SHARE]]
    slope = fit_cells(design[..., :SHARE, :], shares, rows, ["mean"])[..., 0, OWN]
    slope = np.where(tied, slope, 0.0)
    return Confounding(tied, apart, slope, _pooling_weights(slope, has_own, apart))


def _pooling_weights(slope: Floats, has_own: Bools, apart: Bools) -> Floats:
    """Solve least squares for (own, spillover), with own eliminated."""
    n_own = np.maximum(has_own.sum(axis=2, keepdims=True), 1)
    centred = has_own * (slope - (slope * has_own).sum(axis=2, keepdims=True) / n_own)
    information = (centred**2 + apart).sum(axis=2, keepdims=True)
    information[information < _ALIKE] = np.nan
    return np.stack([centred, apart], axis=-1) / information[..., None]


def _shares(raw: Floats, sizes: Floats) -> Floats:
    """Return the two coefficients over `sizes` (n_intervals, n_regions, n_targets)."""
    return (
        or_zero(raw[..., OWN : SHARE + 1]) / np.where(sizes, sizes, np.inf)[..., None]
    )


def _in_all_intervals(pooled: Floats, confounding: Confounding) -> Floats:
    """Let an interval in which all regions switch together borrow from the others."""
    known = confounding.pooled[..., None]
    with np.errstate(invalid="ignore"):
        overall = pooled.sum(axis=1, where=known) / known.sum(axis=1)
    return np.where(known, pooled, overall[:, None])


def _with_spillover(
    raw: Floats, confounding: Confounding, pooled: Floats, sizes: Floats
) -> Floats:
    """Take a `pooled` share (..., n_intervals, n_targets) out of each tied cell's c."""
    spillover = _in_all_intervals(pooled, confounding)[:, :, None] * sizes
    result = raw.copy()
    result[..., OWN] -= confounding.slope[..., None] * or_zero(spillover)
    np.copyto(result[..., SHARE], spillover, where=confounding.tied[..., None])
    return result


def separate(raw: Floats, confounding: Confounding, sizes: Floats) -> Floats:
    """Split the combined coefficient of each tied cell into own and spillover.

    Where no interval reveals a spillover it stays NaN, and own holds the sum.
    """
    pooled = np.einsum("btrk,btrjk->btj", confounding.weights, _shares(raw, sizes))
    return _with_spillover(raw, confounding, pooled, sizes)


def without_each_region(raw: Floats, confounding: Confounding, sizes: Floats) -> Floats:
    """Separate one fit again with each region left out of the slope, as a jackknife.

    The result has one replicate for each region.
    """
    effects = _shares(raw, sizes)
    found = []
    for kept in ~np.eye(raw.shape[2], dtype=bool):
        has_own, apart = confounding.has_own & kept, confounding.apart & kept
        weights = _pooling_weights(confounding.slope, has_own, apart)
        # If the slope rests on this region alone, no other can say how far off it is.
        weights = np.where(np.isnan(weights), confounding.weights, weights)
        pooled = np.einsum("btrk,btrjk->btj", weights, effects)
        found.append(_with_spillover(raw, confounding, pooled, sizes))
    return np.concatenate(found)
