"""From a metric and its series to the tests that read it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from skcqte._models.base import Fitted, Model
from skcqte._models.lag.model import LagModel
from skcqte._resampling.procedure import Evidence
from skcqte._results.bad_days import DayPercentile
from skcqte._results.effects import EffectTest, Resampling, Sweep
from skcqte._results.percentile import Percentile
from skcqte._results.reading import Reading
from skcqte._sources.columns import as_frame
from skcqte._table.metrics import Metric
from skcqte._table.outcomes import Outcomes
from skcqte._text import show
from skcqte._typing import Bools, Floats, Quantile
from skcqte.exceptions import InputError, NotIdentifiedError


class Tester(Protocol):
    """Tests an outcome, which is NaN in the rows to leave out."""

    def test(self, outcome: Floats, name: str, at: Quantile | None) -> Sweep:
        """Test it `at` one quantile, or with None at those that were asked for."""


@dataclass(frozen=True, eq=False)
class TableTester:
    """Fits a table's outcomes with `fit`, such as that of a `SharedPanel`."""

    table: Any
    fit: Callable[[Floats, str, Any], list[Fitted]]
    quantiles: Sequence[Quantile] | None  # None leaves the one quantile to `fit`
    resampling: Resampling

    def test(self, outcome: Floats, name: str, at: Quantile | None) -> Sweep:
        """Fit an outcome, resample it and check it."""
        fits = self.fit(outcome, name, self.quantiles if at is None else [at])
        known = ~np.isnan(outcome)
        table = self.table if known.all() else as_frame(self.table)[known]
        is_grid = self.quantiles is not None and at is None
        return self.resampling.sweep(fits, table, is_grid)


def need_lag_model(test: EffectTest) -> None:
    """Refuse to look at some of the rows under any other model."""
    if not isinstance(test.fitted.model, LagModel):
        raise InputError(
            "Segments and earlier looks need the lag model. Set {@horizon=auto}."
        )


@dataclass(frozen=True, eq=False)
class PartTester:
    """Repeats a test in some of its rows, with the same draws and the same findings."""

    whole: EffectTest
    rows: Bools
    n_resamples: int | None = None

    def __post_init__(self) -> None:
        need_lag_model(self.whole)

    def test(self, outcome: Floats, name: str, at: Quantile | None) -> Sweep:
        """Fit an outcome in those rows, and resample it."""
        whole = self.whole
        model = whole.fitted.model
        assert isinstance(model, LagModel)
        quantile = at or whole.fit.quantile
        rows = self.rows & ~np.isnan(outcome)
        fitted = model.refit(whole.fitted, np.nan_to_num(outcome), rows, quantile)
        procedure = whole.resampling.procedure
        count = self.n_resamples or procedure.n_resamples
        procedure = replace(procedure, method="bootstrap", n_resamples=count)
        resampling = Resampling(
            procedure, whole.resampling.seed, None, whole.resampling.n_jobs
        )
        evidence, _ = resampling.evidence([fitted], None)
        return Sweep(
            [EffectTest(fitted.without_work(), resampling, evidence, whole.findings)]
        )


@dataclass(frozen=True, eq=False)
class ModelTester:
    """Repeats a test with any model and outcome, with the same draws and findings."""

    whole: EffectTest
    model: Model

    def evidence(self, fitted: Fitted, resampling: Resampling) -> Evidence:
        """Resample a fit."""
        return resampling.evidence([fitted], None)[0]

    def test(self, outcome: Floats, name: str, at: Quantile | None) -> Sweep:
        """Estimate the effects on an outcome, and resample them."""
        whole = self.whole
        experiment = whole.fitted.experiment.with_outcome(outcome)
        fitted = self.model.solve(experiment, at or whole.fit.quantile)
        procedure = replace(whole.resampling.procedure, method="bootstrap")
        resampling = replace(whole.resampling, procedure=procedure, strata=None)
        evidence = self.evidence(fitted, resampling)
        return Sweep(
            [EffectTest(fitted.without_work(), resampling, evidence, whole.findings)]
        )


def check_model(metrics: Sequence[Metric], has_lags: bool) -> None:
    """Refuse the metrics that only the lag model can estimate, under any other."""
    for metric in metrics:
        if not has_lags and (metric.typical or metric.unit is not None):
            raise InputError(
                "{name} needs the lag model, DistributedLagRegressor. Set "
                "{@horizon=auto}.",
                name=show(metric.name),
            )


@dataclass(frozen=True, eq=False)
class MetricFitter:
    """Fits metrics of some outcomes. A column's mean is tested only once."""

    tester: Tester
    outcomes: Outcomes
    rows: Bools | slice = field(
        default_factory=lambda: slice(None)
    )  # of a ratio's rate
    _means: dict[Hashable, EffectTest] = field(default_factory=dict)

    def _denominator(self, metric: Metric, values: Floats) -> EffectTest:
        name = metric.divisor_name
        if not values[self.rows].any():
            raise NotIdentifiedError(
                "The denominator {name} is zero in all rows.", name=show(name)
            )
        key = metric.per if metric.kind == "ratio" else (metric.column, metric.unit)
        return self._mean(key, values, name)

    def _mean(self, key: Hashable, values: Floats, name: str) -> EffectTest:
        if key not in self._means:
            (self._means[key],) = self.tester.test(values, name, "mean").tests
        return self._means[key]

    def _tested(self, divisor: EffectTest) -> Bools:
        """Mark the rows that count, which a holdout's do not."""
        experiment = divisor.fitted.experiment
        if experiment.panel.held.any():
            return experiment.panel.rows[experiment.places]
        rows = np.zeros(len(self.outcomes), dtype=bool)
        rows[self.rows] = True
        return rows

    def _ratio(
        self,
        metric: Metric,
        numerator: Floats,
        denominator: Floats,
        at: Quantile | None,
    ) -> Reading:
        divisor = self._denominator(metric, denominator)
        rows = self._tested(divisor)
        rate = float(numerator[rows].sum() / denominator[rows].sum())
        beyond = numerator - rate * denominator
        return Reading(metric, self.tester.test(beyond, metric.name, at), divisor, rate)

    def shares(self, metric: Metric, thresholds: Sequence[float]) -> list[Reading]:
        """Fit the shares of a percentile's events at or below some thresholds."""
        events = self.outcomes.events(metric)
        total = events.below()
        return [self._ratio(metric, events.below(x), total, "mean") for x in thresholds]

    def _percentile(self, metric: Metric) -> Percentile:
        divisor = self._denominator(metric, self.outcomes.events(metric).below())
        thresholds = self.outcomes.thresholds(metric, self._tested(divisor))
        return Percentile.of(metric, thresholds, self.shares(metric, thresholds))

    def fit(self, metric: Metric, at: Quantile | None = None) -> Reading:
        """Fit all that a metric needs, by default at the quantiles asked for."""
        if metric.kind == "percentile":
            return self._percentile(metric)
        (values,), denominator = self.outcomes.read(metric)
        if metric.is_of_days:
            mean = self._mean(metric.column, values, metric.name)
            return DayPercentile.fit([metric], mean)[0]
        at = "typical" if metric.typical else at
        if denominator is not None:
            return self._ratio(metric, values, denominator, at)
        if at == "mean":
            return Reading(
                metric, Sweep([self._mean(metric.column, values, metric.name)])
            )
        reading = Reading(metric, self.tester.test(values, metric.name, at))
        if reading.central.fit.quantile == "mean":
            self._means[metric.column] = reading.central
        return reading

    def fit_all(self, metrics: Sequence[Metric]) -> list[Reading]:
        """Fit the metrics, and the mean beside each typical hour.

        Plain sums and averages come first, as the others may need their means.
        """
        in_turn = sorted(metrics, key=lambda one: one.kind == "ratio" or one.is_of_days)
        readings = {metric.name: self.fit(metric) for metric in in_turn}
        for metric in metrics:
            if metric.typical:
                mean = self.fit(metric.at_mean(), "mean")
                readings[metric.name] = replace(readings[metric.name], mean=mean)
        return [readings[metric.name] for metric in metrics]
