"""`Outcomes` as one data frame, which `make_panel` gives users and `Scorecard` takes.

Its columns' names say all that is needed to read them, such as "wait:p90 <= 7.5" and
"fare | area=north", so that the frame can be saved. `analyze` has no use for this.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcqte._sources.columns import read_numbers
from skcqte._table.aggregate import Statistic
from skcqte._table.metrics import Metric, percentile_name
from skcqte._table.outcomes import EventCounts, Outcomes


def _in_segment(name: Any, by: Any, label: str) -> str:
    return f"{name} | {by}={label}"


def _count_name(column: Any, percentile: float) -> str:
    return f"{percentile_name(column, percentile)} count"


def _named(outcomes: Outcomes, statistic: Statistic) -> dict[Hashable, Any]:
    """Return one statistic's columns."""
    column = statistic.column
    percentile = statistic.percentile
    if percentile is None:
        return {statistic.name: outcomes.columns[statistic.name].to_numpy()}
    counts = outcomes.counts[column, percentile]
    found: dict[Hashable, Any] = {_count_name(column, percentile): counts.total}
    for limit, below in zip(counts.thresholds, counts.below, strict=True):
        found[f"{percentile_name(column, percentile)} <= {float(limit)!r}"] = below
    return found


def to_frame(
    outcomes: Outcomes, statistics: Sequence[Statistic], by: Any
) -> pd.DataFrame:
    """Return each statistic's columns, each followed by its parts in the segments."""
    columns = {}
    for statistic in statistics:
        parts = {k: _named(one, statistic) for k, one in outcomes.segments.items()}
        for name, values in _named(outcomes, statistic).items():
            columns[name] = values
            for label, part in parts.items():
                columns[_in_segment(name, by, label)] = part[name]
    return pd.DataFrame(columns, range(len(outcomes)))


def _counts(frame: pd.DataFrame, column: Any, percentile: float) -> EventCounts | None:
    pattern = re.escape(percentile_name(column, percentile)) + r" <= ([-+.e\d]+)"
    matches = (re.fullmatch(pattern, str(name)) for name in frame.columns)
    names = {float(found[1]): found[0] for found in matches if found}
    total = _count_name(column, percentile)
    if len(names) < 2 or total not in frame:
        return None
    limits = sorted(names)
    below = [read_numbers(frame[names[limit]]) for limit in limits]
    return EventCounts(read_numbers(frame[total]), np.array(limits), np.array(below))


def from_frame(
    frame: pd.DataFrame, metrics: Sequence[Metric], by: Any = None
) -> Outcomes:
    """Read what some metrics need, and its parts in the segments of `by`."""
    counts = {}
    for metric in metrics:
        if metric.percentile is not None:
            found = _counts(frame, metric.column, metric.percentile)
            if found is not None:
                counts[metric.column, metric.percentile] = found
    parts: dict[str, dict[str, pd.Series]] = {}
    for name, values in frame.items():
        whole, mark, label = str(name).partition(_in_segment("", by, ""))
        if mark and by is not None:
            parts.setdefault(label, {})[whole] = values
    segments = {k: from_frame(pd.DataFrame(one), metrics) for k, one in parts.items()}
    return Outcomes(frame, counts, segments)
