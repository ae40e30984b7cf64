"""What resampling and the summaries may ask of any model's fitted arrays."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from skcqte._panel.arrays import OWN, Panel
from skcqte._solver.cells import fit_location
from skcqte._typing import Floats, Ints, Level

Replicator = Callable[[int, int], Floats]


class Fit(Protocol):
    """A model fitted to a panel at one level."""

    @property
    def panel(self) -> Panel:
        """The data."""

    @property
    def level(self) -> Level:
        """The quantile, or "mean"."""

    def effects(self) -> Floats:
        """Return (n_new_arms, n_statistics), in the outcome's units per day.

        The statistics are the total, direct and indirect effect, then any others of
        the model's own that need an interval.
        """

    def cell_effects(self) -> Floats:
        """Return the three effects on each cell: (n_intervals, n_regions, 3)."""

    def residuals(self) -> Floats:
        """Return the outcome less its prediction, shaped as the panel's outcome."""

    def untreated(self) -> Floats:
        """Return the outcome that stands for the old policy in control rows."""

    def shares_work_with(self, other: Any) -> bool:
        """Say whether one replicator can serve both fits."""

    def replicator(
        self, fits: Sequence[Any], seed: int, strata: Ints | None
    ) -> Replicator:
        """Return a function from a first replicate and a count to their `effects`.

        Its result has shape (count, n_fits, n_new_arms, n_statistics). With each
        day's stratum these are permutations, and otherwise bootstrap replicates.
        """

    def count_schedules(self, strata: Ints) -> int:
        """Return the number of distinct schedules that a permutation can give."""


def baseline(fit: Fit) -> float:
    """Return the sum over cells of the outcome's quantile in control rows.

    A cell with no control row counts with all of its rows.
    """
    panel = fit.panel
    rows = panel.present
    if panel.terms.n_treatments:
        control = rows & (panel.design[:, :, OWN] == 0)
        rows = np.where(control.any(axis=2, keepdims=True), control, rows)
    return float(np.nansum(fit_location(fit.untreated()[:, :, None], rows, fit.level)))


def outcome_size(fit: Fit) -> float:
    """Return the size of a day's outcome, by which rounding errors are judged."""
    sizes = np.abs(fit.panel.outcome)
    # The medians of a sparse market are all 0, and its rounding errors are not.
    least = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    return float(np.maximum(np.median(sizes, axis=2), least).sum())
