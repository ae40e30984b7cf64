"""Own and neighbour effects where the schedule ties the two together.

If the neighbours' treated share is ``a + b * A`` in a cell, its regression leaves
the share out and shows only ``c = own + b * spillover``. Taking both effects to
be alike across regions, the spillover is the slope of c on b over the regions of
an interval. A region that shows both effects adds them as two more equations.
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
    slope: Floats  # b where tied, otherwise 0
    weights: Floats  # (..., 2) of the two coefficients in the pooled spillover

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

    # Least squares for (own, spillover), with own eliminated.
    n_own = np.maximum(has_own.sum(axis=2, keepdims=True), 1)
    centred = has_own * (slope - slope.sum(axis=2, keepdims=True) / n_own)
    information = (centred**2 + apart).sum(axis=2, keepdims=True)
    information[information < _ALIKE] = np.nan
    weights = np.stack([centred, apart], axis=-1) / information[..., None]
    return Confounding(tied, slope, weights)


def separate(raw: Floats, confounding: Confounding) -> Floats:
    """Split the combined coefficient of each tied cell into own and spillover.

    Where no interval reveals a spillover it stays NaN, and own holds the sum.
    """
    effects = or_zero(raw[..., OWN : SHARE + 1])
    pooled = np.einsum("btrk,btrjk->btj", confounding.weights, effects)
    # An interval in which all regions switch together borrows from the others.
    known = confounding.pooled[..., None]
    with np.errstate(invalid="ignore"):
        overall = pooled.sum(axis=1, where=known) / known.sum(axis=1)
    pooled = np.where(known, pooled, overall[:, None])[:, :, None]

    result = raw.copy()
    result[..., OWN] -= confounding.slope[..., None] * or_zero(pooled)
    np.copyto(result[..., SHARE], pooled, where=confounding.tied[..., None])
    return result
