"""From a metric and its series to the tests that read it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from skcqte._models.base import Fitted
from skcqte._models.lag.model import LagModel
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

    def test(self, outcome: Floats, name: str, at_mean: bool) -> Sweep:
        """Test it at the quantiles that were asked for, or at the mean alone."""


@dataclass(frozen=True, eq=False)
class TableTester:
    """Fits a table's outcomes with `fit`, such as that of a `SharedPanel`."""

    table: Any
    fit: Callable[[Floats, str, Any], list[Fitted]]
    quantiles: Sequence[Quantile] | None  # None leaves the one quantile to `fit`
    resampling: Resampling

    def test(self, outcome: Floats, name: str, at_mean: bool) -> Sweep:
        """Fit an outcome, resample it and check it."""
        fits = self.fit(outcome, name, ["mean"] if at_mean else self.quantiles)
        known = ~np.isnan(outcome)
        table = self.table if known.all() else as_frame(self.table)[known]
        is_grid = self.quantiles is not None and not at_mean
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

    def test(self, outcome: Floats, name: str, at_mean: bool) -> Sweep:
        """Fit an outcome in those rows, and resample it."""
        whole = self.whole
        model = whole.fitted.model
        assert isinstance(model, LagModel)
        quantile: Quantile = "mean" if at_mean else whole.fit.quantile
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
class MetricFitter:
    """Fits metrics of some outcomes. A denominator's mean is tested only once."""

    tester: Tester
    outcomes: Outcomes
    rows: Bools | slice = field(
        default_factory=lambda: slice(None)
    )  # of a ratio's rate
    _means: dict[Hashable, EffectTest] = field(default_factory=dict)

    def _denominator(self, metric: Metric, values: Floats) -> EffectTest:
        is_ratio = metric.percentile is None
        name = str(metric.per) if is_ratio else f"events with {metric.column}"
        if not values[self.rows].any():
            raise NotIdentifiedError(
                "The denominator {name} is zero in all rows.", name=show(name)
            )
        key = metric.per if is_ratio else ("events", metric.column)
        if key not in self._means:
            (self._means[key],) = self.tester.test(values, name, at_mean=True).tests
        return self._means[key]

    def _ratio(self, metric: Metric, numerator: Floats, denominator: Floats) -> Reading:
        divisor = self._denominator(metric, denominator)
        experiment = divisor.fitted.experiment
        rows = self.rows
        if experiment.panel.held.any():
            rows = experiment.panel.rows[experiment.places]
        rate = float(numerator[rows].sum() / denominator[rows].sum())
        beyond = numerator - rate * denominator
        sweep = self.tester.test(beyond, metric.name, metric.percentile is not None)
        return Reading(metric, sweep, divisor, rate)

    def fit(self, metric: Metric) -> Reading:
        """Fit all that a metric needs."""
        numerators, denominator, thresholds = self.outcomes.read(metric)
        if denominator is None:
            reading = Reading(
                metric, self.tester.test(numerators[0], metric.name, False)
            )
            if reading.central.fit.quantile == "mean":
                self._means[metric.column] = reading.central
            return reading
        shares = [self._ratio(metric, one, denominator) for one in numerators]
        return (
            shares[0]
            if thresholds is None
            else Percentile.of(metric, thresholds, shares)
        )

    def fit_all(self, metrics: Sequence[Metric]) -> list[Reading]:
        """Fit the metrics. Ratios come last, as a sum may be their denominator."""
        in_turn = sorted(metrics, key=lambda metric: metric.kind == "ratio")
        readings = {metric.name: self.fit(metric) for metric in in_turn}
        return [readings[metric.name] for metric in metrics]
