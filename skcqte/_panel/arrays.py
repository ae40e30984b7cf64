"""The arrays on which the models work.

Axes always come in the order (replicate, interval, region, term or target, day).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcqte._panel.exposures import Exposure
from skcqte._panel.markets import Markets
from skcqte._storage import NOT_STORED, record
from skcqte._typing import Bools, Floats, Ints

OWN = 1  # the term for a region's own arm
SHARE = 2  # and that for its neighbours' treated share
_ALTERNATING = 0.98  # of the pairs of consecutive rows have two arms


@dataclass(frozen=True)
class Terms:
    """Where each regressor sits on the term axis of `Panel.design`.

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

    outcome: Floats  # (n_intervals, n_regions, n_days)
    present: Bools  # (n_intervals, n_regions, n_days)
    arms: Floats  # the same shape: 0 for control, as in a table with no treatment
    exposures: Mapping[str, Exposure]  # "own" first; none with no treatment
    states: Floats  # (n_intervals, n_regions, n_states, n_days)
    covariates: Floats  # (n_intervals, n_regions, n_covariates, n_days)
    neighbors: Floats  # (n_regions, n_regions), rows that sum to 1 or are all 0
    has_neighbor_states: bool = False
    focus: Bools | None = None  # a segment: other rows only lend their arms to the lags
    markets: Markets | None = None
    # Other experiments' new arms, shaped as the covariates. NaN is "not running".
    others: Floats | None = None
    weights: Floats | None = None  # of the rows in a loss, shaped as the outcome
    breaks: Bools | None = None  # (n_intervals,) in which nothing is ever open
    # What a model has derived from the schedule alone, for other outcomes to use too.
    shared: dict[Any, Any] = field(
        default_factory=dict, init=False, metadata=NOT_STORED
    )

    def with_outcome(self, outcome: Floats, focus: Bools | None = None) -> "Panel":
        """Return the same experiment with another outcome, maybe in a segment."""
        panel = replace(self, outcome=outcome, focus=focus)
        object.__setattr__(panel, "shared", self.shared)
        return panel

    def only(self, regions: Ints) -> "Panel":
        """Return the panel of some whole markets."""
        assert self.markets is not None
        return replace(
            self,
            outcome=self.outcome[:, regions],
            present=self.present[:, regions],
            arms=self.arms[:, regions],
            exposures={k: v.only(regions) for k, v in self.exposures.items()},
            states=self.states[:, regions],
            covariates=self.covariates[:, regions],
            neighbors=self.neighbors[np.ix_(regions, regions)],
            focus=None if self.focus is None else self.focus[:, regions],
            markets=self.markets.only(regions),
            others=None if self.others is None else self.others[:, regions],
            weights=None if self.weights is None else self.weights[:, regions],
        )

    @cached_property
    def terms(self) -> Terms:
        """The columns of `design`."""
        n_treatments = len(self.exposures.keys() & {"own", "neighbors"})
        sizes = self.states.shape[2], self.covariates.shape[2]
        return Terms(n_treatments, *sizes, self.has_neighbor_states)

    @property
    def design(self) -> Floats:
        """Each cell's regressors: (n_intervals, n_regions, n_terms, n_days)."""
        if "design" not in self.shared:
            self.shared["design"] = self._design()
        return self.shared["design"]

    def _design(self) -> Floats:
        terms = self.terms
        arms = self.arms[:, :, None]
        design = np.ones((*self.present.shape[:2], terms.size, self.present.shape[2]))
        if terms.n_treatments:
            design[:, :, [OWN]] = arms
        if terms.n_treatments == 2:
            design[:, :, [SHARE]] = neighbor_mean(arms, self.neighbors)
        design[:, :, terms.states] = self.states
        if terms.has_neighbor_states:
            design[:, :, terms.neighbor_states] = neighbor_mean(
                self.states, self.neighbors
            )
        design[:, :, terms.covariates] = self.covariates
        return design

    @property
    def held(self) -> Bools:
        """Mark the regions of the holdouts."""
        none = np.zeros(self.present.shape[1], dtype=bool)
        return none if self.markets is None else self.markets.held

    @property
    def closed(self) -> Bools:
        """Mark the cells in which no arm can act: (n_intervals, n_regions)."""
        closed = np.zeros(self.present.shape[:2], dtype=bool)
        if self.markets is not None:
            return closed | self.markets.closed | self.markets.held
        return closed if self.breaks is None else closed | self.breaks[:, None]

    @property
    def tested(self) -> Bools:
        """Mark the rows that are present, and not a holdout's."""
        return self.present & ~self.held[:, None]

    def tested_markets(self) -> list[Ints]:
        """Return the regions of each market that is no holdout."""
        if self.markets is None:
            return [np.arange(self.present.shape[1])]
        return list(self.markets.tested())

    @property
    def rows(self) -> Bools:
        """Mark the rows whose outcome counts."""
        return self.tested if self.focus is None else self.tested & self.focus

    def apartness(self) -> float:
        """Return the highest `apartness` among the regions of one market."""
        return max(
            apartness(self.arms[:, regions], self.present[:, regions])
            for regions in self.tested_markets()
        )

    def alternates(self) -> bool:
        """Say whether the arm switches at every interval, but for a few stray rows."""
        switches = (self.arms[1:] != self.arms[:-1])[self.linked]
        return bool(switches.size and switches.mean() > _ALTERNATING)

    @property
    def linked(self) -> Bools:
        """The rows whose next interval is present: (n_intervals - 1, ...)."""
        return self.present[:-1] & self.present[1:]

    @property
    def applicable(self) -> Bools:
        """Which terms each region has, of shape (n_regions, n_terms)."""
        return self.terms.applicable(self.neighbors)


def apartness(arms: Any, present: Bools) -> float:
    """Return how far regions switch apart: 0 if together, and near 1 if independently.

    It is the chance that two regions differ at one time, over that at any two times.
    Both arrays have the regions on their second axis.
    """
    if not present.any():
        return 0.0
    codes = np.unique(arms[present])
    counts = np.array([((arms == a) & present).sum(axis=1).ravel() for a in codes])
    n = counts.sum(axis=0)
    shares = counts.sum(axis=1) / counts.sum()
    differing = (n**2 - (counts**2).sum(axis=0)).sum()
    pairs = (n * (n - 1)).sum()
    return float(differing and differing / pairs / (1 - shares @ shares))


def neighbor_mean(values: Floats, neighbors: Floats) -> Floats:
    """Average `values`, of shape (..., n_regions, n_terms, n_days), over neighbours."""
    result = np.zeros_like(values)
    for region in np.flatnonzero(neighbors.any(axis=1)):
        around = np.flatnonzero(neighbors[region])
        result[..., region, :, :] = values[..., around, :, :].mean(axis=-3)
    return result
