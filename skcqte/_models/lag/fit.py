"""The fitted distributed lag model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from skcqte._models.fit import Replicator, control_levels
from skcqte._models.lag.closed_form import (
    CLOSED_FORM_REPLICATES,
    closed_form_errors,
    mean_errors,
)
from skcqte._models.lag.effects import summarise
from skcqte._models.lag.estimate import Estimator
from skcqte._models.lag.identification import Columns, choose_columns, open_columns
from skcqte._models.lag.lag_estimates import LagEstimates
from skcqte._models.lag.pivots import FixedReplicates, OpenPermutations
from skcqte._models.lag.problem import Problem, Setup
from skcqte._models.lag.randomisation import choose_shuffle
from skcqte._models.lag.timeline import flat, unflat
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
    has_open_total: bool = False  # beside a fixed horizon's
    lag_estimates: LagEstimates | None = None  # of the mean, if there is an open total
    # At any quantile but the mean. Releases before 0.5.0 had none.
    robust_baseline: float | None = None
    # The mean's fit, which the replicates would otherwise have to repeat.
    work: Estimator | None = field(default=None, metadata=NOT_STORED)

    @property
    def names(self) -> Statistics:
        """The names of the statistics in `effects`."""
        n_sources = self.response.shape[2] if self.response.ndim == 4 else 0
        return statistic_names(self.setup, self.columns, n_sources, self.has_open_total)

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
        return "open total" if self.has_open_total else None

    @property
    def is_bayesian(self) -> bool:
        """Whether the replicates come from a posterior, as an open horizon's do."""
        return self.setup.is_open

    @property
    def hidden_effects(self) -> tuple[str, ...]:
        """The indirect effect, if an open horizon had to fall back on one of 0."""
        is_hidden = self.setup.is_fallback and not self.setup.horizon
        return ("indirect",) if is_hidden else ()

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
        if self.robust_baseline is not None:
            return self.robust_baseline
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
                *(
                    repr(one) if isinstance(one, tuple) else one
                    for one in vars(setup).values()
                ),
            ]

        return (
            isinstance(other, LagFit)
            and "mean" not in (self.quantile, other.quantile)
            and all(map(np.array_equal, inputs(self), inputs(other)))
        )

    def estimator(self) -> Estimator:
        """Return the mean's fit, which is made again if it was let go of."""
        if self.work is not None:
            return self.work
        problem = Problem.prepare(self.panel, self.setup, self.quantile != "mean")
        return Estimator.fit(problem, self.columns, self.names)

    def n_replicates(self, n_resamples: int) -> int:
        """Return how many replicates to take. A closed form's cost next to nothing."""
        is_auto = self.setup.is_open or self.setup.is_fallback
        return max(n_resamples, CLOSED_FORM_REPLICATES) if is_auto else n_resamples

    def replicator(
        self, fits: Sequence["LagFit"], seed: int, strata: Ints | None, count: int
    ) -> Replicator:
        """Return a function that gives any stretch of `count` replicates of `fits`."""
        estimator = self.estimator()
        quantiles = [fit.quantile for fit in fits]
        if strata is not None:
            kind = OpenPermutations if self.setup.is_open else FixedReplicates
            return kind(estimator, quantiles, seed, strata)
        known = np.repeat([[fit.statistics for fit in fits]], count, axis=0)
        if self.setup.is_open:
            return partial(
                _replicate,
                known + closed_form_errors(estimator, quantiles, count),
                None,
            )
        if estimator.beside is not None:
            errors = mean_errors(estimator.beside, count)[:, None, :, TOTAL]
            known[..., self.names.index("open total")] += errors
        return partial(
            _replicate, known, FixedReplicates(estimator, quantiles, seed, None)
        )

    def without_work(self) -> "LagFit":
        """Return the same fit without the arrays that only the replicates need."""
        return replace(self, work=None)

    def count_schedules(self, strata: Ints | None = None) -> int:
        """Return the number of distinct schedules that shuffling can give."""
        return choose_shuffle(self.setup.timeline(self.panel), strata).n_schedules


def _replicate(
    known: Floats, errors: Replicator | None, start: int, count: int
) -> Floats:
    found = known[start : start + count]
    return found if errors is None else found + errors(start, count)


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


def fit_lags(
    problem: Problem, quantiles: Sequence[Quantile], is_whole: bool = False
) -> list[LagFit] | None:
    """Estimate the effects at each quantile, or return None if they are not identified.

    The mean is fitted once. At a quantile, an open total differs from the mean's by as
    much as the fixed total does. Only a whole fit has that.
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
    has_open_total = bool(is_whole and setup.reach and open_columns(problem))
    names = statistic_names(setup, columns, len(panel.exposures), has_open_total)
    estimator = Estimator.fit(problem, columns, names)
    mean_totals = estimator.mean.statistics()[:, TOTAL]
    fits = []
    for quantile in quantiles:
        statistics, response = estimator.estimate(quantile)
        total = statistics[:, DIRECT] + statistics[:, INDIRECT]
        statistics[:, TOTAL] = total
        if estimator.beside is not None:
            statistics[:, names.index("open total")] = (
                estimator.beside.statistics()[:, TOTAL] + total - mean_totals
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
            has_open_total=has_open_total,
            lag_estimates=estimator.open.estimates if estimator.open else None,
            work=estimator,
        )
        if problem.is_robust:
            baseline = estimator.baseline(quantile, flat(fit.untreated()))
            fit = replace(fit, robust_baseline=baseline)
        fits.append(fit)
    return fits
