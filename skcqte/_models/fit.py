"""What resampling and the summaries may ask of any model's fitted arrays."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from skcqte._models.statistics import EFFECTS, Statistics
from skcqte._panel.arrays import Panel
from skcqte._solver.cells import fit_location
from skcqte._typing import Floats, Ints, Quantile

Replicator = Callable[[int, int], Floats]


class Fit(Protocol):
    """A model fitted to a panel at one quantile."""

    @property
    def panel(self) -> Panel:
        """The data."""

    @property
    def quantile(self) -> Quantile:
        """The quantile, or "mean"."""

    @property
    def names(self) -> Statistics:
        """The names of the statistics in `effects`."""

    @property
    def open_total_name(self) -> str | None:
        """The name of the statistic that is a total with no horizon, if any is."""

    @property
    def is_bayesian(self) -> bool:
        """Whether the replicates are from a posterior, and give credible intervals."""

    @property
    def hidden_effects(self) -> tuple[str, ...]:
        """The effects that the schedule cannot show, for which users get NaN."""

    def effects(self) -> Floats:
        """Return (n_new_arms, n_statistics), in the outcome's units per day."""

    def cell_effects(self) -> Floats:
        """Return the three effects on each cell: (n_intervals, n_regions, 3)."""

    def residuals(self) -> Floats:
        """Return the outcome less its prediction, shaped as the panel's outcome."""

    def baseline(self) -> float:
        """Return a day's outcome under the old policy, at the fit's quantile."""

    def baseline_errors(self, errors: Floats) -> Floats:
        """Return the errors in `baseline` that go with (count, ...) in `effects`."""

    def open_shares(self) -> Floats:
        """Return the share of the days that each cell counts for, as the panel's."""

    def shares_work_with(self, other: Any) -> bool:
        """Say whether one replicator can serve both fits."""

    def n_replicates(self, n_resamples: int) -> int:
        """Return how many bootstrap replicates to take, if so many were asked for."""

    def replicator(
        self, fits: Sequence[Any], seed: int, strata: Ints | None, count: int
    ) -> Replicator:
        """Return a function from a first replicate and a count to their `effects`.

        Its result has shape (count, n_fits, n_new_arms, n_statistics). With each
        day's stratum these are permutations, and otherwise bootstrap replicates.
        `count` is the number of them all.
        """

    def without_work(self) -> "Fit":
        """Return the same fit without what it keeps only to speed up `replicator`."""

    def count_schedules(self, strata: Ints) -> int:
        """Return the number of distinct schedules that a permutation can give."""


def known_cells(fit: Fit) -> Floats:
    """Return a fit's `cell_effects`, with NaN for those that the schedule hides."""
    return np.where(np.isin(EFFECTS, fit.hidden_effects), np.nan, fit.cell_effects())


def control_levels(panel: Panel, outcome: Floats, quantile: Quantile) -> Floats:
    """Return each cell's quantile of an outcome in control rows, or 0 with no row.

    A cell with no control row counts with all of its rows.
    """
    rows = panel.rows
    control = rows & (panel.arms == 0)
    rows = np.where(control.any(axis=2, keepdims=True), control, rows)
    levels = fit_location(outcome[:, :, None], rows, quantile, panel.weights)
    return np.nan_to_num(levels[..., 0])


def outcome_size(fit: Fit) -> float:
    """Return the size of a day's outcome, by which rounding errors are judged."""
    sizes = np.abs(fit.panel.outcome)
    # The medians of a sparse market are all 0, and its rounding errors are not.
    least = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    return float(np.maximum(np.median(sizes, axis=2), least).sum())
