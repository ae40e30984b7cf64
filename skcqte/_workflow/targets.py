"""Each kind of metric as a series whose total a plan can size."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._table.metrics import Metric
from skcqte._table.table import Table
from skcqte._text import show, show_all
from skcqte._typing import Bools, Floats
from skcqte.design._planner import Target


def _is_tested(table: Table) -> Bools:
    variables = table.variables
    if variables.holdout is None:
        return np.ones(len(table.frame), dtype=bool)
    return ~table.frame[variables.market].isin(variables.holdout).to_numpy()


def _near_percentile(
    metric: Metric, thresholds: Floats, shares: Floats
) -> tuple[int, float]:
    """Return the threshold nearest a percentile, and the density times its value."""
    nearest = int(np.abs(shares - metric.quantile).argmin())
    low, high = np.clip([nearest - 2, nearest + 2], 0, len(shares) - 1)
    if low == high:
        raise ValueError(
            f"The events of {show(metric.name)} all tie around it. Choose another."
        )
    density = (shares[high] - shares[low]) / (thresholds[high] - thresholds[low])
    return nearest, abs(density * thresholds[nearest])


def as_target(metric: Metric, table: Table) -> Target:
    """Linearise a metric as its analysis does, with the sign that makes a gain a rise.

    A ratio is its numerator beyond the usual rate. A percentile rises as the share of
    the events below it falls, by the delta method.
    """
    rows = _is_tested(table)
    thresholds = np.array(table.outcomes.thresholds(metric, rows))
    numerators, denominator = table.outcomes.read(metric, thresholds.tolist())
    series = numerators[0]
    scale = forecast_of = None
    if denominator is not None:
        rates = np.array(numerators)[:, rows].sum(axis=1) / denominator[rows].sum()
        if not len(thresholds):
            series, scale = series - rates[0] * denominator, series
            forecast_of = [scale, denominator]
        else:
            i, span = _near_percentile(metric, thresholds, rates)
            series, scale = rates[i] * denominator - numerators[i], span * denominator
            forecast_of = []
    margin = metric.guardrail_margin
    day_quantile = metric.quantile if metric.is_of_days else None
    if margin is not None and metric.lower_is_better:
        series = -series
        day_quantile = day_quantile and 1 - day_quantile
    return Target(
        metric.name,
        pd.Series(series, table.frame.index),
        scale,
        margin,
        forecast_of,
        metric.typical,
        day_quantile,
    )


def _unmeasured(metric: Metric, table: Table) -> tuple[Bools, str]:
    """Mark and name the places and the times of day in which a metric has no value."""
    frame = table.frame
    known = table.outcomes.known(metric)
    keys = {
        "in": table.variables.places(frame),
        "at the time of day": frame.get(table.variables.interval),
    }
    rows = np.zeros(len(frame), dtype=bool)
    names = []
    for words, labels in keys.items():
        if labels is not None and (lacks := ~labels.isin(labels[known])).any():
            rows |= lacks.to_numpy()
            names.append(f"{words} {show_all(labels[lacks].unique())}")
    return rows, " or ".join(names)


def where_measured(table: Table, notes: list[str]) -> Table:
    """Leave out the places and the times of day that the primary metric lacks."""
    primary = table.roles.metrics[0]
    rows, where = _unmeasured(primary, table)
    if not rows.any():
        return table
    if rows.all():
        raise ValueError(
            f"{show(primary.name)} has no value in the history. Export it again, or "
            "put another outcome first."
        )
    text = (
        f"{show(primary.name)} has no value {where} in the history, so the schedule "
        "does not cover that. To cover it, put first an outcome that has values there."
    )
    notes.append(Finding(text, "absent rows"))
    return replace(table, frame=table.frame[~rows], outcomes=table.outcomes.only(~rows))


def targets_of(table: Table, notes: list[str]) -> list[Target]:
    """Return the primary metric, then the guardrails whose margin can be sized."""
    primary, *guardrails = table.roles.metrics
    targets = [as_target(primary, table)]
    for metric in guardrails:
        if metric.guardrail_margin is None:
            continue
        rows, where = _unmeasured(metric, table)
        if rows.any():
            text = (
                f"The guardrail {show(metric.name)} has no value {where} in the "
                "history, so the plan's length does not allow for its margin. To size "
                "that, make a second plan with it as the first outcome."
            )
            notes.append(Finding(text, "absent rows"))
        else:
            targets.append(as_target(metric, table))
    return targets
