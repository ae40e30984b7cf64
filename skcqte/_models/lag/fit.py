"""The fitted distributed lag model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skcqte._models.fit import Replicator, control_levels
from skcqte._models.lag.averaging import Mixture, OpenHorizon
from skcqte._models.lag.effects import summarise
from skcqte._models.lag.estimate import Estimator
from skcqte._models.lag.identification import Columns, choose_columns, open_columns
from skcqte._models.lag.pivots import FixedReplicates, OpenReplicates
from skcqte._models.lag.problem import Problem, Setup
from skcqte._models.lag.randomisation import choose_shuffle
from skcqte._models.lag.replicates import Fitted
from skcqte._models.lag.timeline import unflat
from skcqte._models.lag.trend import find_trends
from skcqte._models.statistics import (
    DIRECT,
    EFFECTS,
    INDIRECT,
    SOURCES,
    TOTAL,
    Statistics,
)
from skcqte._panel.arrays import Panel
from skcqte._storage import NOT_STORED, record
from skcqte._typing import Floats, Ints, Quantile


@record("lag")
@dataclass(frozen=True, eq=False)
class LagFit:
    """A fit at one quantile. A baseline has no arms, and so empty responses."""

    panel: Panel
    setup: Setup
    quantile: Quantile
    columns: Columns
    statistics: Floats  # (n_new_arms, n_statistics)
    response: Floats  # (n_new_arms, n_lags, n_sources, n_cells) when the cell is open
    outlier_days: Ints
    day_weights: Floats | None = None  # which only release 0.2.0 had
    predictor: Any = None
    cell_shares: Floats | None = None  # (n_cells,) of the days; None in release 0.2.0
    state_slopes: Floats = field(default_factory=lambda: np.empty(0))
    open_total: Mixture | None = None  # the mean's, beside a fixed horizon
    mean_totals: Floats | float = np.nan  # (n_new_arms,) whatever the quantile
    outlasting: float = 0.0  # the probability that the effect outlasts an open reach
    is_early: bool = False  # whether some of the effect clearly precedes a switch
    trends: Floats | None = None  # (n_new_arms,) from `find_trends`
    # The mean's fit, which the replicates would otherwise have to repeat.
    work: Estimator | None = field(default=None, metadata=NOT_STORED)

    @property
    def names(self) -> Statistics:
        """The names of the statistics in `effects`."""
        n_sources = self.response.shape[2] if self.response.ndim == 4 else 0
        return statistic_names(
            self.setup, self.columns, n_sources, self.open_total is not None
        )

    @property
    def lags(self) -> range:
        """The lags of `response`, in steps. An open horizon's start with its leads."""
        first = int(self.columns.edges[0])
        return range(first, first + self.response.shape[1])

    @property
    def open_total_name(self) -> str | None:
        """The name of the statistic that is a total with no horizon, if any is."""
        if self.setup.is_open:
            return "total"
        return None if self.open_total is None else "open total"

    @property
    def is_bayesian(self) -> bool:
        """Whether the replicates come from a posterior, as an open horizon's do."""
        return self.setup.is_open

    @property
    def sources_apart(self) -> bool:
        """Whether the schedule tells own effects from the neighbours'."""
        n_arms = self.setup.n_new_arms
        n_sources = self.response.shape[2]
        n_groups = (self.columns.edges < self.lags.stop).sum()
        return bool(self.columns.n_inside == n_arms * n_groups * n_sources)

    @property
    def tests_horizon(self) -> bool:
        """Whether the schedule shows any lag past the horizon."""
        return self.columns.n_lags > self.lags.stop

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
        by_cell = np.moveaxis(self.daily_response(), 2, 0)
        effects = summarise(by_cell, Statistics(), self.lags)
        return effects.reshape(*self.panel.present.shape[:2], len(EFFECTS))

    def residuals(self) -> Floats:
        """Return the outcome less its prediction, with 0 where a row is absent."""
        predicted = self.predictor.predict(self.panel, self.setup.timeline(self.panel))
        return (self.panel.outcome - predicted) * self.panel.present

    def untreated(self) -> Floats:
        """Return the outcome less the fitted response, which reaches control rows."""
        timeline = self.setup.timeline(self.panel).in_steps(self.names.step)
        n_cells = self.response.shape[3]
        added = 0.0
        shares = timeline.shares()
        for lag, response in zip(
            self.lags, np.moveaxis(self.response, 0, 2), strict=True
        ):
            lags = timeline.lags(range(lag, lag + 1), shares)
            grid = lags.reshape(len(lags), -1, n_cells)
            added += np.einsum("pdc,pc->dc", grid, response.reshape(-1, n_cells))
        return self.panel.outcome - unflat(added, self.panel)

    def baseline(self) -> float:
        """Return a day's outcome under the old policy.

        A mean less the response is the same in all arms, so all rows speak for it.
        """
        panel = self.panel
        outcome = self.untreated()
        if self.quantile == "mean" and self.cell_shares is not None:
            usual = (outcome * panel.rows).sum(axis=2)
            usual /= np.maximum(panel.rows.sum(axis=2), 1)
        else:
            usual = control_levels(panel, outcome, self.quantile)
        return float((usual * self.open_shares()).sum())

    def baseline_errors(self, errors: Floats) -> Floats:
        """Return the totals' errors, by the share of the business that each arm ran."""
        panel = self.panel
        size = np.abs(panel.outcome).mean(axis=2, keepdims=True) + 1e-300
        arms = panel.arms[panel.rows].astype(np.intp)
        n_arms = self.setup.n_new_arms + 1
        volume = np.bincount(arms, (size * panel.rows)[panel.rows], n_arms)
        return -errors[..., TOTAL] @ (volume[1:] / volume.sum())

    def shares_work_with(self, other: Any) -> bool:
        """Say whether both are fits of quantiles, and differ in nothing else."""

        def inputs(fit: LagFit) -> list[Any]:
            panel = fit.panel
            setup = fit.setup
            data = [
                panel.outcome,
                panel.rows,
                panel.arms,
                panel.states,
                panel.covariates,
            ]
            return [
                *data,
                panel.neighbors,
                panel.held,
                None if panel.others is None else np.nan_to_num(panel.others),
                list(panel.exposures),
                *vars(setup).values(),
            ]

        return (
            isinstance(other, LagFit)
            and "mean" not in (self.quantile, other.quantile)
            and all(map(np.array_equal, inputs(self), inputs(other)))
        )

    def replicator(
        self, fits: Sequence["LagFit"], seed: int, strata: Ints | None
    ) -> Replicator:
        """Return the function that refits `fits` under re-randomised schedules."""
        estimator = self.work
        if estimator is None:
            problem = Problem.prepare(self.panel, self.setup, self.quantile != "mean")
            estimator = Estimator.fit(problem, self.columns, self.names)
        parts = [
            Fitted(fit.quantile, fit.statistics, fit.state_slopes, fit.open_total)
            for fit in fits
        ]
        kind = OpenReplicates if self.setup.is_open else FixedReplicates
        return kind(estimator, parts, seed, strata)

    def without_work(self) -> "LagFit":
        """Return the same fit without the arrays that only the replicates need."""
        return replace(self, work=None)

    def count_schedules(self, strata: Ints | None = None) -> int:
        """Return the number of distinct schedules that shuffling can give."""
        return choose_shuffle(self.setup.timeline(self.panel), strata).n_schedules


def statistic_names(
    setup: Setup, columns: Columns, n_sources: int, has_open_total: bool = False
) -> Statistics:
    """Return the names of what a fit estimates."""
    step = setup.step if setup.is_open else 1
    lags = np.arange(setup.horizon + 1)
    if columns.groups is not None:
        lags = step * (columns.groups[1:] - 1)
    others = [] if setup.is_open else ["growth"]
    if n_sources > 1 and setup.spillover is not None:
        others += SOURCES
    if has_open_total:
        others.append("open total")
    return Statistics(tuple(map(int, lags)), tuple(others), step)


def _open_beside(problem: Problem) -> OpenHorizon | None:
    """Fit an open horizon beside a fixed one, if that can be done."""
    if not problem.setup.reach or (columns := open_columns(problem)) is None:
        return None
    return OpenHorizon.fit(problem, columns, Statistics())


def fit_lags(
    problem: Problem, quantiles: Sequence[Quantile], is_whole: bool = False
) -> list[LagFit] | None:
    """Estimate the effects at each quantile, or return None if they are not identified.

    The mean is fitted once. At a quantile, an open total differs from the mean's by as
    much as the fixed total does. Only a whole fit has that, and looks for trends.
    """
    panel = problem.panel
    setup = problem.setup
    if not setup.n_new_arms:
        none = Columns(0, np.empty(0, np.intp), 0)
        nothing = np.empty((0, len(EFFECTS))), np.empty(0), problem.outlier_days
        return [
            LagFit(panel, setup, quantile, none, *nothing) for quantile in quantiles
        ]
    if (columns := choose_columns(problem)) is None:
        return None
    beside = _open_beside(problem) if is_whole else None
    posterior = beside.totals() if beside else None
    names = statistic_names(setup, columns, len(panel.exposures), posterior is not None)
    estimator = Estimator.fit(problem, columns, names)
    mean = estimator.mean
    mean_totals = mean.statistics()[:, TOTAL]
    unbounded = mean if isinstance(mean, OpenHorizon) else beside
    trends = find_trends(mean.whitened, mean.coef) if is_whole else None
    fits = []
    for quantile in quantiles:
        statistics, response, state_slopes = estimator.estimate(quantile)
        total = statistics[:, DIRECT] + statistics[:, INDIRECT]
        statistics[:, TOTAL] = total
        if posterior is not None:
            statistics[:, names.index("open total")] = (
                posterior.mean() + total - mean_totals
            )
        fit = LagFit(
            panel,
            setup,
            quantile,
            columns,
            statistics,
            response,
            problem.outlier_days,
            cell_shares=problem.open_shares,
            state_slopes=state_slopes,
            open_total=posterior,
            mean_totals=mean_totals,
            outlasting=unbounded.outlasting if unbounded else 0.0,
            is_early=unbounded is not None and unbounded.is_early,
            trends=trends,
            work=estimator,
        )
        fits.append(fit)
    return fits
