"""From a metric and its columns to the tests that read it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._estimators.effect_test import QuantileEffectTest
from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._panel.derived import below_name, count_name, percentile_name, thresholds_in
from skcqte._scorecard.metric import Metric
from skcqte._scorecard.percentile import Percentile
from skcqte._scorecard.reading import Reading
from skcqte._text import show
from skcqte._typing import Bools, Floats

# Fits an outcome, which is NaN in rows to leave out, under a name, and if told so for
# the mean alone.
Run = Callable[[Floats, str, bool], Any]


def parts_of(metric: Metric, outcomes: pd.DataFrame) -> dict[float, Metric]:
    """Return a percentile's shares by their thresholds, or any other metric itself."""
    if metric.percentile is None:
        return {np.nan: metric}
    name = percentile_name(metric.column, metric.percentile)
    if len(limits := thresholds_in(outcomes.columns, name)) < 2:
        raise ValueError(
            f"{show(name)} is a percentile of single events, and these rows are totals "
            "or have too few distinct values. Make the table from the events, with "
            f"make_panel(aggregate={{{metric.column!r}: 'p{metric.percentile:g}'}})."
        )
    return {one: Metric(below_name(name, one), count_name(name)) for one in limits}


def fit_metric(
    metric: Metric, outcomes: pd.DataFrame, run: Run, rows: Bools | slice = slice(None)
) -> Reading:
    """Fit all that a metric needs. A ratio's usual rate is that in `rows`."""
    parts, readings, denominator = parts_of(metric, outcomes), [], None
    for part in parts.values():
        (target, *per), rate = part.read(outcomes), 0.0
        if per:
            if not per[0][rows].any():
                raise ValueError(
                    f"The denominator {show(part.per)} is zero in all rows."
                )
            rate = float(target[rows].sum() / per[0][rows].sum())
            target = target - rate * per[0]
            denominator = denominator or run(per[0], str(part.per), True)
        analysis = run(target, metric.name, metric.percentile is not None)
        readings.append(Reading(part, analysis, denominator, rate))
    if metric.percentile is None:
        return readings[0]
    p = metric.percentile / 100
    nearest = min(readings, key=lambda one: abs(one.rate - p))
    return Percentile(
        metric, nearest.analysis, denominator, nearest.rate, list(parts), readings
    )


def rerun(test: QuantileEffectTest, rows: Bools, n_resamples: int | None = None) -> Run:
    """Return what repeats a fitted test in some of its rows, with the same draws."""
    model = test.model_
    if not isinstance(model, DistributedLagRegressor):
        raise ValueError(
            "Segments and earlier looks need the lag model. Set horizon, such as "
            '"auto".'
        )
    count = n_resamples or test.procedure_.n_resamples
    procedure = replace(test.procedure_, method="bootstrap", n_resamples=count)

    def run(outcome: Floats, name: str, at_mean: bool) -> QuantileEffectTest:
        level, known = "mean" if at_mean else model.fit_.level, ~np.isnan(outcome)
        other = model.refitted(np.nan_to_num(outcome), rows & known, level)
        strata = np.zeros(len(model.days_), np.intp)
        evidence, _ = procedure.run(
            [other.fit_], test.seed_, strata, n_jobs=test.n_jobs
        )
        again = QuantileEffectTest(other).adopt(other, test.seed_, evidence, [])
        again.procedure_, again.findings_ = procedure, test.findings_
        return again

    return run
