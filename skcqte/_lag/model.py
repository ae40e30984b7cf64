"""The fitted distributed lag model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcqte._engine.fit import Replicator
from skcqte._lag.identify import Columns, choose_columns
from skcqte._lag.moves import choose_move
from skcqte._lag.problem import Problem, Setup
from skcqte._lag.regression import locate
from skcqte._lag.replicates import Refitter
from skcqte._lag.shape import shape, shape_statistics
from skcqte._lag.timeline import unflat
from skcqte._panel.arrays import Panel
from skcqte._storage import record
from skcqte._typing import Floats, Ints, Level

RUNNING_SUMS, GROWTH = slice(3, -1), -1  # among the statistics


@record("lag")
@dataclass(frozen=True, eq=False)
class LagFit:
    """A fit at one level. A baseline has no arms, and so empty responses."""

    panel: Panel
    setup: Setup
    level: Level
    columns: Columns
    statistics: Floats  # (n_new_arms, n_statistics)
    response: Floats  # (n_new_arms, horizon + 1, n_treatments, n_cells)
    odd_days: Ints
    day_weights: Floats
    predictor: Any = None

    @property
    def sources_apart(self) -> bool:
        """Whether the schedule tells own effects from the neighbours'."""
        return self.columns.n_inside == self.setup.n_new_arms * np.prod(
            self.response.shape[1:3]
        )

    @property
    def tests_horizon(self) -> bool:
        """Whether the schedule shows any lag past the horizon."""
        return self.columns.n_lags > self.setup.horizon + 1

    def of_arm(self, arm: int) -> "LagFit":
        """Return the effects of one new arm alone."""
        return replace(
            self, statistics=self.statistics[[arm]], response=self.response[[arm]]
        )

    def effects(self) -> Floats:
        """Return the three effects, their running sum by lag, and its later growth."""
        return self.statistics

    def cell_effects(self) -> Floats:
        """Return the first new arm's effects: (n_intervals, n_regions, 3)."""
        direct, later = (
            self.response[0, 0].sum(axis=0),
            self.response[0, 1:].sum(axis=(0, 1)),
        )
        effects = np.stack([direct + later, direct, later], axis=-1)
        return effects.reshape(*self.panel.present.shape[:2], 3)

    def residuals(self) -> Floats:
        """Return the outcome less its prediction, with 0 where a row is absent."""
        predicted = self.predictor.predict(self.setup.timeline(self.panel))
        return (self.panel.outcome - predicted) * self.panel.present

    def untreated(self) -> Floats:
        """Return the outcome less the fitted response, which reaches control rows."""
        lags = self.setup.timeline(self.panel).lags(self.setup.horizon + 1)[0]
        response = np.moveaxis(self.response, 0, 2).reshape(len(lags), -1)
        added = np.einsum(
            "pdc,pc->dc", lags.reshape(len(lags), -1, response.shape[1]), response
        )
        return self.panel.outcome - unflat(added, self.panel)

    def shares_work_with(self, other: Any) -> bool:
        """Say whether both are fits of quantiles, and differ in nothing else."""

        def inputs(fit: LagFit) -> list[Any]:
            panel, setup = fit.panel, fit.setup
            data = [panel.design, panel.outcome, panel.present, panel.neighbors]
            return [*data, panel.terms, setup.horizon, setup.follows, setup.weekday]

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
        estimates = np.array([fit.statistics for fit in fits])
        levels = [fit.level for fit in fits]
        return Refitter.make(problem, self.columns, levels, estimates, seed, strata)

    def count_schedules(self, strata: Ints | None = None) -> int:
        """Return the number of distinct schedules that the moves can give."""
        return choose_move(self.setup.timeline(self.panel), strata).n_schedules


def fit_lags(problem: Problem, setup: Setup, level: Level) -> LagFit | None:
    """Estimate the effects, or return None if the horizon is not identified."""
    timeline, n_lags = problem.timeline, setup.horizon + 1
    panel, days = timeline.panel, (problem.levels.odd_days, problem.day_weights)
    if not setup.n_new_arms:
        none = Columns(0, np.empty(0, np.intp), 0)
        return LagFit(panel, setup, level, none, np.empty((0, 3)), np.empty(0), *days)
    columns = choose_columns(problem)
    if columns is None:
        return None
    lags = timeline.lags(columns.n_lags)[:, columns.kept]
    found = locate(problem, columns, lags, problem.targets)
    statistics = found.statistics[0]
    by_cell = np.outer(found.coef[0, len(problem.covariates) :, 0], problem.cell_size)
    if level != "mean":
        coef, spread = shape(problem, lags[:, : columns.n_inside], found, [level])
        statistics = statistics + shape_statistics(problem, columns, coef, spread)[0, 0]
        statistics[:, 0] = statistics[:, 1] + statistics[:, 2]
        by_cell += np.outer(coef, spread)
    response: Floats = np.zeros((n_lags * timeline.n_exposures, by_cell.shape[1]))
    response[columns.kept[: columns.n_inside]] = by_cell
    response = response.reshape(n_lags, -1, setup.n_new_arms, by_cell.shape[1])
    response = np.moveaxis(response, 2, 0) * timeline.reach(n_lags)
    return LagFit(panel, setup, level, columns, statistics, response, *days)
