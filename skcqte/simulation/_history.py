"""The days that experiments are made from, and what is usual in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.stats import rankdata

from skcqte._models.vcdp.dynamics import evaluate
from skcqte._models.vcdp.fit import VCDPFit, fit_panel
from skcqte._models.vcdp.smoothing import Smoother
from skcqte._panel.arrays import Panel
from skcqte._panel.build import Experiment
from skcqte._panel.usual_week import fill_week, usual_week
from skcqte._solver.cells import fit_cells, fit_location
from skcqte._table.calendar import business_days, day_numbers
from skcqte._typing import Bools, Floats, Ints, Quantile
from skcqte.exceptions import NotIdentifiedError
from skcqte.simulation._sides import mirror_side

_COMPLETE = 0.8  # the least share of its rows that a stretch of days must have


@dataclass(frozen=True, eq=False)
class History:
    """A table with no treatment, to be simulated at some quantiles."""

    past: Experiment
    quantiles: Sequence[Quantile]
    smoother: Smoother  # of the paper's model, where that carries an effect
    across_days: bool
    by_weekday: bool  # whether the model's quantiles are given the weekday
    forecast_weeks: int
    is_mirror: Bools | None = None  # if the markets' sides are already dealt
    forecast_of: Sequence[Floats] | None = None  # what to forecast, if not the outcome
    _starts: dict[int, Ints] = field(default_factory=dict, init=False)
    _weeks: dict[int, Floats] = field(default_factory=dict, init=False)

    def mirror_side(self, run: int, without: Ints | None = None) -> Bools:
        """Mark the regions that run a schedule's mirror image.

        A simulated experiment is dealt its sides `without` its days, as a real one is.
        """
        if self.is_mirror is not None:
            return self.is_mirror
        days = np.ones(len(self.past.days), dtype=bool)
        if without is not None and len(without) < len(days):
            days[without] = False
        return mirror_side(self.past.panel, days, run)

    @cached_property
    def fits(self) -> list[VCDPFit]:
        """The paper's model at each quantile."""
        return [fit_panel(self.past.panel, self.smoother, q) for q in self.quantiles]

    def _usual(self, values: Floats, quantile: Quantile) -> Floats:
        return np.nan_to_num(fit_location(values, self.past.panel.present, quantile))

    @cached_property
    def usual_outcome(self) -> Floats:
        """Each cell's outcome: (n_intervals, n_regions, n_quantiles)."""
        outcome = self.past.panel.outcome[:, :, None]
        return np.concatenate([self._usual(outcome, q) for q in self.quantiles], axis=2)

    @cached_property
    def sizes(self) -> Floats:
        """The size of each cell's mean outcome, then of its mean states."""
        panel = self.past.panel
        parts = panel.outcome[:, :, None], panel.states
        return np.abs(self._usual(np.concatenate(parts, axis=2), "mean"))

    @cached_property
    def _weekly(self) -> Floats:
        """Each day's mean outcome on the same weekday of the other weeks."""
        panel = self.past.panel
        same = np.eye(7)[self.numbers % 7]
        sums, counts = (
            x @ same @ same.T - x for x in (panel.outcome, 1.0 * panel.present)
        )
        return np.where(
            counts > 0,
            sums / np.maximum(counts, 1),
            self._usual(panel.outcome[:, :, None], "mean"),
        )

    def ranks(self, control: Panel, sources: Ints) -> Floats:
        """Return each row's rank in its cell, from 0 to 1, given its conditions."""
        outcome = control.outcome
        present = control.present
        given = [self._weekly[..., sources]] if self.by_weekday else []
        if not control.terms.n_states:
            for values in [outcome, *given]:
                given.append(np.roll(values, 1, axis=0))
                given[-1][0] = np.roll(values[-1], 1, axis=-1) * self.across_days
        design = np.concatenate(
            [control.design, *(x[:, :, None] for x in given)], axis=2
        )
        coef = fit_cells(design[None], outcome[None, :, :, None], present, ["mean"])
        rest = np.where(present, outcome - evaluate(design, coef[0])[:, :, 0], np.inf)
        return (rankdata(rest, axis=2) - 0.5) / np.maximum(
            present.sum(axis=2, keepdims=True), 1
        )

    @cached_property
    def numbers(self) -> Ints:
        """The days' places on a calendar."""
        numbers = day_numbers(self.past.days)
        return np.arange(len(self.past.days)) if numbers is None else numbers

    @cached_property
    def day_size(self) -> float:
        """The size of a day's mean outcome, in which gains and losses cancel."""
        panel = self.past.panel
        usual = self._usual(panel.outcome[:, :, None], "mean")
        return float(np.abs(usual[:, ~panel.held].sum()))

    def starts(self, n_days: int) -> Ints:
        """Return the days on which a stretch of consecutive days can start."""
        if n_days not in self._starts:
            self._starts[n_days] = self._find_starts(n_days)
        return self._starts[n_days]

    @cached_property
    def completeness(self) -> Floats:
        """Each day's share of the rows that its weekday ever has."""
        present = self.past.panel.present
        same = np.eye(7)[self.numbers % 7]
        return present.sum(axis=(0, 1)) / (same @ (present @ same > 0).sum(axis=(0, 1)))

    def _find_starts(self, n_days: int) -> Ints:
        numbers, week = business_days(self.numbers)
        lead = week * self.forecast_weeks
        starts = np.arange(len(numbers) - n_days + 1)
        if not lead:
            if len(starts):
                return starts
            raise NotIdentifiedError(
                f"The history has {len(numbers)} days, too few for an experiment of "
                f"{n_days}. Use a longer history, or mode='replay', which repeats "
                "days."
            )
        if np.ptp(numbers) + 1 < n_days + lead:
            raise NotIdentifiedError(
                f"The history spans {np.ptp(numbers) + 1} days, too few for an "
                f"experiment of {n_days} after {lead} days for the forecast. Give a "
                "longer history, or plan a shorter experiment."
            )
        rows = np.r_[0, self.completeness.cumsum()]
        first, last = (
            np.searchsorted(numbers, numbers[starts] + k) for k in (-lead, n_days)
        )
        whole = rows[last] - rows[starts] >= _COMPLETE * n_days
        whole &= rows[starts] - rows[first] >= _COMPLETE * lead
        if not whole.any():
            raise NotIdentifiedError(
                f"The history's gaps are too large: no {lead} days for the forecast "
                f"and {n_days} after them have {_COMPLETE:.0%} of their rows. Fill the "
                "gaps, or plan a shorter experiment."
            )
        return starts[whole]

    def forecast(self, sources: Ints) -> Floats:
        """Forecast consecutive days from the weeks before, shaped as covariates."""
        start = sources[0]
        panel = self.past.panel
        if start not in self._weeks:
            columns = [panel.outcome] if self.forecast_of is None else self.forecast_of
            weeks = np.empty((len(columns), 7, *panel.present.shape[:2]))
            for week, column in zip(weeks, columns, strict=True):
                days = np.moveaxis(np.where(panel.present, column, np.nan), 2, 0)
                found = usual_week(
                    days[:start], self.numbers[:start], self.forecast_weeks
                )
                week[:] = np.nan_to_num(fill_week(found))
            self._weeks[start] = weeks
        return self._weeks[start][:, self.numbers[sources] % 7].transpose(2, 3, 0, 1)
