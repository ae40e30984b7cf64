"""The arrays on which the engine works.

Axes always come in the order (replicate, interval, region, term or target, day).
"""

from dataclasses import dataclass

import numpy as np

from skcqte._storage import record
from skcqte._typing import Bools, Floats

OWN, SHARE = 1, 2  # the terms for a region's own arm and its neighbours' treated share


@record("terms")
@dataclass(frozen=True)
class Terms:
    """Where each regressor sits on the term axis.

    The order is intercept, own arm, neighbours' share, states, neighbours' states,
    covariates. Of two terms that are redundant, the later one is left out.
    """

    n_treatments: int
    n_states: int
    n_covariates: int
    has_neighbor_states: bool

    @property
    def treatments(self) -> slice:
        """The own arm and the neighbours' share, as far as the model has them."""
        return slice(OWN, OWN + self.n_treatments)

    @property
    def states(self) -> slice:
        """The region's own states."""
        return slice(self.treatments.stop, self.treatments.stop + self.n_states)

    @property
    def neighbor_states(self) -> slice:
        """The neighbours' mean states."""
        start = self.states.stop
        return slice(start, start + self.n_states * self.has_neighbor_states)

    @property
    def covariates(self) -> slice:
        """The regressors that the policy does not touch."""
        start = self.neighbor_states.stop
        return slice(start, start + self.n_covariates)

    @property
    def size(self) -> int:
        """The number of terms."""
        return self.covariates.stop

    @property
    def from_neighbors(self) -> Bools:
        """A mask of the terms that are averages over the neighbours."""
        mask = np.zeros(self.size, dtype=bool)
        mask[SHARE : self.treatments.stop] = mask[self.neighbor_states] = True
        return mask

    def applicable(self, neighbors: Floats) -> Bools:
        """Return which terms each region has, of shape (n_regions, n_terms)."""
        return neighbors.any(axis=1, keepdims=True) | ~self.from_neighbors


@record("panel")
@dataclass(frozen=True, eq=False)
class Panel:
    """An experiment as dense arrays. An absent row holds a finite stand-in."""

    design: Floats  # (n_intervals, n_regions, n_terms, n_days)
    outcome: Floats  # (n_intervals, n_regions, n_days)
    present: Bools  # (n_intervals, n_regions, n_days)
    neighbors: Floats  # (n_regions, n_regions), rows that sum to 1 or are all 0
    terms: Terms
    focus: Bools | None = None  # a segment: other rows only lend their arms to the lags

    @property
    def rows(self) -> Bools:
        """Mark the rows whose outcome counts."""
        return self.present if self.focus is None else self.present & self.focus

    @property
    def linked(self) -> Bools:
        """The rows whose next interval is present: (n_intervals - 1, ...)."""
        return self.present[:-1] & self.present[1:]

    @property
    def applicable(self) -> Bools:
        """Which terms each region has, of shape (n_regions, n_terms)."""
        return self.terms.applicable(self.neighbors)


def apartness(panel: Panel) -> float:
    """Return how far regions switch apart: 0 if together, and near 1 if independently.

    It is the chance that two regions differ at one time, over that at any two times.
    """
    arms, present = panel.design[:, :, OWN], panel.present
    counts = np.array([((arms == a) & present).sum(axis=1) for a in np.unique(arms)])
    n, shares = counts.sum(axis=0), counts.sum(axis=(1, 2)) / counts.sum()
    differing, pairs = (n**2 - (counts**2).sum(axis=0)).sum(), (n * (n - 1)).sum()
    return float(differing and differing / pairs / (1 - shares @ shares))


def neighbor_mean(values: Floats, neighbors: Floats) -> Floats:
    """Average `values`, of shape (..., n_regions, n_terms, n_days), over neighbours."""
    result = np.zeros_like(values)
    for region in np.flatnonzero(neighbors.any(axis=1)):
        around = np.flatnonzero(neighbors[region])
        result[..., region, :, :] = values[..., around, :, :].mean(axis=-3)
    return result
