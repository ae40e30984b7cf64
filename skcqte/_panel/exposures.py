"""The series that an outcome may respond to, each under a name in its panel.

The lag model takes them as they come. So a new way for arms to reach a region, or the
arms of another experiment, are one more `Exposure` and no new path through the model.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from skcqte._storage import record
from skcqte._typing import Floats


@record("own exposure")
@dataclass(frozen=True, eq=False)
class Exposure:
    """A region's own arm. Subclasses are the other series."""

    # False for a series that stays as it was when the schedule is re-randomised.
    follows_arms: ClassVar[bool] = True

    def series(self, treated: Floats) -> Floats:
        """Return the series, given where an arm ran: both (..., n_times, n_regions)."""
        return treated

    def at_launch(self, n_regions: int) -> Floats:
        """Return what each region's series gains if that arm runs everywhere."""
        return np.ones(n_regions)


@record("neighbor exposure")
@dataclass(frozen=True, eq=False)
class NeighborShare(Exposure):
    """The treated share of a region's neighbours."""

    weights: Floats  # (n_regions, n_regions), rows that sum to 1 or are all 0

    @cached_property
    def _sparse(self) -> Any:
        return sparse.csr_array(self.weights)

    def series(self, treated: Floats) -> Floats:
        """Average over the neighbours."""
        around = self._sparse @ treated.reshape(-1, treated.shape[-1]).T
        return around.T.reshape(treated.shape)

    def at_launch(self, n_regions: int) -> Floats:
        """Return 1 for the regions that have neighbours."""
        return self.weights.any(axis=1).astype(float)


@record("city exposure")
@dataclass(frozen=True, eq=False)
class CityShare(Exposure):
    """The treated share of all other regions, each weighed by its size."""

    sizes: Floats  # (n_regions,)

    def series(self, treated: Floats) -> Floats:
        """Average over the other regions."""
        whole = np.einsum("...r,r->...", treated, self.sizes)[..., None]
        rest = self.sizes.sum() - self.sizes
        return (whole - treated * self.sizes) / np.where(rest > 0, rest, np.inf)

    def at_launch(self, n_regions: int) -> Floats:
        """Return 1 for the regions that are not the whole city."""
        return (self.sizes.sum() > self.sizes).astype(float)


def usual_exposures(neighbors: Floats) -> Mapping[str, Exposure]:
    """Return the own arm, and the neighbours' share if any region has neighbours."""
    if neighbors.any():
        return {"own": Exposure(), "neighbors": NeighborShare(neighbors)}
    return {"own": Exposure()}
