"""The fitted distributed lag model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skcqte._engine.fit import Replicator, control_levels
from skcqte._engine.statistics import (
    DIRECT,
    EFFECTS,
    INDIRECT,
    SOURCES,
    TOTAL,
    Statistics,
)
from skcqte._lag.averaging import Mixture, OpenHorizon
from skcqte._lag.design import unflat
from skcqte._lag.effects import summarise
from skcqte._lag.estimate import Estimator
from skcqte._lag.identification import Columns, choose_columns, open_columns
from skcqte._lag.pivots import FixedReplicates, OpenReplicates
from skcqte._lag.problem import Problem, Setup
from skcqte._lag.randomisation import choose_shuffle
from skcqte._lag.replicates import Fitted
from skcqte._panel.arrays import OWN, Panel
from skcqte._storage import record
from skcqte._typing import Floats, Ints, Level


@record("lag")
@dataclass(frozen=True, eq=False)
class LagFit:
    """A fit at one level. A baseline has no arms, and so empty responses."""

    panel: Panel
    setup: Setup
    level: Level
    columns: Columns
    statistics: Floats  # (n_new_arms, n_statistics)
    response: Floats  # (n_new_arms, n_lags, n_sources, n_cells) when the cell is open
    odd_days: Ints
    day_weights: Floats | None = None  # which only release 0.2.0 had
    predictor: Any = None
    cell_shares: Floats | None = None  # (n_cells,) of the days; None in release 0.2.0
    state_slopes: Floats = field(default_factory=lambda: np.empty(0))
    open_total: Mixture | None = None  # the mean's, beside a fixed horizon
    mean_totals: Floats | float = np.nan  # (n_new_arms,) whatever the level
    outlasting: float = 0.0  # the probability that the effect outlasts an open reach

    @property
    def names(self) -> Statistics:
        """The names of the statistics in `effects`."""
        n_sources = self.response.shape[2] if self.response.ndim == 4 else 0
        return statistic_names(
            self.setup, self.columns, n_sources, self.open_total is not None
        )

    @property
    def sources_apart(self) -> bool:
        """Whether the schedule tells own effects from the neighbours'."""
        n_arms, n_lags, n_sources = self.setup.n_new_arms, *self.response.shape[1:3]
        n_groups = (self.columns.edges < n_lags).sum()
        return bool(self.columns.n_inside == n_arms * n_groups * n_sources)

    @property
    def tests_horizon(self) -> bool:
        """Whether the schedule shows any lag past the horizon."""
        return self.columns.n_lags > self.response.shape[1]

    def of_arm(self, arm: int) -> "LagFit":
        """Return the effects of one new arm alone."""
        return replace(
            self, statistics=self.statistics[[arm]], response=self.response[[arm]]
        )

    def effects(self) -> Floats:
        """Return the statistics (n_new_arms, n_statistics)."""
        return self.statistics

    def open_shares(self) -> Floats:
        """Return the share of the days that each cell counts for."""
        shape = self.panel.present.shape[:2]
        return (
            np.ones(shape)
            if self.cell_shares is None
            else self.cell_shares.reshape(shape)
        )

    def daily_response(self) -> Floats:
        """Return the first new arm's response on an average day."""
        return self.response[0] * self.open_shares().ravel()

    def cell_effects(self) -> Floats:
        """Return the first new arm's effects: (n_intervals, n_regions, 3)."""
        effects = summarise(np.moveaxis(self.daily_response(), 2, 0), Statistics())
        return effects.reshape(*self.panel.present.shape[:2], len(EFFECTS))

    def residuals(self) -> Floats:
        """Return the outcome less its prediction, with 0 where a row is absent."""
        predicted = self.predictor.predict(self.setup.timeline(self.panel))
        return (self.panel.outcome - predicted) * self.panel.present

    def untreated(self) -> Floats:
        """Return the outcome less the fitted response, which reaches control rows."""
        timeline, n_cells = self.setup.timeline(self.panel), self.response.shape[3]
        added, shares = 0.0, timeline.shares()
        for lag, response in enumerate(np.moveaxis(self.response, 0, 2)):
            lags = timeline.lags(range(lag, lag + 1), shares)
            grid = lags.reshape(len(lags), -1, n_cells)
            added += np.einsum("pdc,pc->dc", grid, response.reshape(-1, n_cells))
        return self.panel.outcome - unflat(added, self.panel)

    def baseline(self) -> float:
        """Return a day's outcome under the old policy.

        A mean less the response is the same in all arms, so all rows speak for it.
        """
        panel, outcome = self.panel, self.untreated()
        if self.level == "mean" and self.cell_shares is not None:
            levels = (outcome * panel.rows).sum(axis=2)
            levels /= np.maximum(panel.rows.sum(axis=2), 1)
        else:
            levels = control_levels(panel, outcome, self.level)
        return float((levels * self.open_shares()).sum())

    def baseline_errors(self, errors: Floats) -> Floats:
        """Return the totals' errors, by the share of the business that each arm ran."""
        panel = self.panel
        size = np.abs(panel.outcome).mean(axis=2, keepdims=True) + 1e-300
        arms = panel.design[:, :, OWN][panel.rows].astype(np.intp)
        n_arms = self.setup.n_new_arms + 1
        volume = np.bincount(arms, (size * panel.rows)[panel.rows], n_arms)
        return -errors[..., TOTAL] @ (volume[1:] / volume.sum())

    def shares_work_with(self, other: Any) -> bool:
        """Say whether both are fits of quantiles, and differ in nothing else."""

        def inputs(fit: LagFit) -> list[Any]:
            panel, setup = fit.panel, fit.setup
            data = [panel.design, panel.outcome, panel.rows, panel.neighbors]
            return [*data, panel.terms, *vars(setup).values()]

        return (
            isinstance(other, LagFit)
            and "mean" not in (self.level, other.level)
            and all(map(np.array_equal, inputs(self), inputs(other)))
        )

    def replicator(
        self, fits: Sequence["LagFit"], seed: int, strata: Ints | None
    ) -> Replicator:
        """Return the function that refits `fits` under moved schedules."""
        problem = Problem.prepare(self.panel, self.setup, self.level != "mean")
        estimator = Estimator.fit(problem, self.columns, self.names)
        parts = [
            Fitted(fit.level, fit.statistics, fit.state_slopes, fit.open_total)
            for fit in fits
        ]
        kind = OpenReplicates if self.setup.is_open else FixedReplicates
        return kind(estimator, parts, seed, strata)

    def count_schedules(self, strata: Ints | None = None) -> int:
        """Return the number of distinct schedules that shuffling can give."""
        return choose_shuffle(self.setup.timeline(self.panel), strata).n_schedules


def statistic_names(
    setup: Setup, columns: Columns, n_sources: int, has_open_total: bool = False
) -> Statistics:
    lags = (
        range(setup.horizon + 1) if columns.groups is None else columns.groups[1:] - 1
    )
    others = ("growth",) * (not setup.is_open)
    others += SOURCES * (n_sources > 1 and setup.spillover is not None)
    return Statistics(tuple(map(int, lags)), others + ("open total",) * has_open_total)


def fit_lags(problem: Problem, level: Level) -> LagFit | None:
    """Estimate the effects, or return None if the horizon is not identified."""
    setup = problem.setup
    known = problem.timeline.panel, setup, level
    if not setup.n_new_arms:
        none, empty = Columns(0, np.empty(0, np.intp), 0), np.empty((0, len(EFFECTS)))
        return LagFit(*known, none, empty, np.empty(0), problem.odd_days)
    if (columns := choose_columns(problem)) is None:
        return None
    names = statistic_names(setup, columns, len(problem.timeline.sources))
    estimator = Estimator.fit(problem, columns, names)
    found, mean = estimator.estimate(level), estimator.mean
    statistics = found.statistics
    statistics[:, TOTAL] = statistics[:, DIRECT] + statistics[:, INDIRECT]
    return LagFit(
        *known,
        columns,
        statistics,
        found.response,
        problem.odd_days,
        cell_shares=problem.open_shares,
        state_slopes=found.state_slopes,
        outlasting=mean.outlasting if isinstance(mean, OpenHorizon) else 0.0,
        mean_totals=mean.statistics()[:, TOTAL],
    )


def with_open_total(fit: LagFit, problem: Problem) -> LagFit:
    """Add to a fixed horizon's statistics the total that an open one finds.

    At a quantile, that differs from the mean's by as much as the fixed total does.
    """
    reach = fit.setup.reach
    if not reach or (columns := open_columns(problem, reach)) is None:
        return fit
    posterior = OpenHorizon.fit(problem, columns, reach, Statistics()).totals()
    total = posterior.mean() + fit.statistics[:, TOTAL] - fit.mean_totals
    statistics = np.column_stack([fit.statistics, total])
    return replace(fit, statistics=statistics, open_total=posterior)
