"""The series that an outcome may respond to, each under a name in its panel.

The lag model takes them as they come. So a new way for arms to reach a region is one
more `Exposure`, and no new path through the model.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skcqte._storage import record
from skcqte._typing import Floats, Ints


@record("own exposure")
@dataclass(frozen=True, eq=False)
class Exposure:
    """A region's own arm. Subclasses are the other series."""

    def series(self, treated: Floats) -> Floats:
        """Return the series, given where an arm ran: both (..., n_times, n_regions)."""
        return treated

    def at_launch(self, n_regions: int) -> Floats:
        """Return what each region's series gains if that arm runs everywhere."""
        return np.ones(n_regions)

    def only(self, regions: Ints) -> "Exposure":
        """Return the same exposure for the regions of some whole markets."""
        return self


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

    def only(self, regions: Ints) -> "NeighborShare":
        """Keep those regions' weights."""
        return NeighborShare(self.weights[np.ix_(regions, regions)])


@record("city exposure")
@dataclass(frozen=True, eq=False)
class CityShare(Exposure):
    """The treated share of a market's other regions, each weighed by its size."""

    sizes: Floats  # (n_regions,)
    markets: Ints | None = None  # (n_regions,) their codes

    def _in_market(self, values: Floats) -> Floats:
        """Give each region its market's sum of (..., n_regions)."""
        if self.markets is None:
            return np.einsum("...r,r->...", values, self.sizes)[..., None]
        members = self.markets[:, None] == np.arange(self.markets.max() + 1)
        return (values @ (members * self.sizes[:, None]))[..., self.markets]

    @cached_property
    def _rest(self) -> Floats:
        return self._in_market(np.ones(len(self.sizes))) - self.sizes

    def series(self, treated: Floats) -> Floats:
        """Average over the other regions."""
        others = self._in_market(treated) - treated * self.sizes
        return others / np.where(self._rest > 0, self._rest, np.inf)

    def at_launch(self, n_regions: int) -> Floats:
        """Return 1 for the regions that are not a whole market."""
        return (self._rest > 0).astype(float)

    def only(self, regions: Ints) -> "CityShare":
        """Keep those regions' sizes."""
        assert self.markets is not None
        return CityShare(self.sizes[regions], self.markets[regions])


def usual_exposures(neighbors: Floats) -> Mapping[str, Exposure]:
    """Return the own arm, and the neighbours' share if any region has neighbours."""
    if neighbors.any():
        return {"own": Exposure(), "neighbors": NeighborShare(neighbors)}
    return {"own": Exposure()}
