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
from skcqte._sources.histogram import Histogram
from skcqte._table.metrics import Metric, percentile_name
from skcqte._table.outcomes import Outcomes
from skcqte._table.segments import names_in
from skcqte._table.tallies import Statistic
from skcqte._table.thresholds import around, throughout
from skcqte._text import show
from skcqte._typing import Floats, Ints


def _in_segment(name: Any, by: Any, label: str) -> str:
    return f"{name} | {by}={label}"


def _thresholds(outcomes: Outcomes, statistic: Statistic, regions: Ints) -> Floats:
    """Return those for the curve, and for the percentile in each region."""
    events = outcomes.counts[statistic.source]
    found = np.union1d(throughout(events), around(events, statistic.percentile or 0))
    if len(found) < 2:
        raise ValueError(
            f"Column {show(statistic.column)} has fewer than two distinct values, so "
            "its percentiles cannot change. Choose another column."
        )
    for region in np.unique(regions):
        own = around(events.only(regions == region), statistic.percentile or 0)
        if len(own) and 2 * ((own[0] <= found) & (found <= own[-1])).sum() <= len(own):
            found = np.union1d(found, own)
    return found


def _named(
    outcomes: Outcomes, statistic: Statistic, limits: Any
) -> dict[Hashable, Any]:
    """Return one statistic's columns."""
    if statistic.percentile is None:
        return {statistic.name: outcomes.columns[statistic.name].to_numpy()}
    events = outcomes.counts[statistic.source]
    total = events.below()
    found: dict[Hashable, Any] = {
        f"{statistic.name} count": total
        if (total % 1).any()
        else total.astype(np.int64)
    }
    for limit in np.union1d(limits, around(events, statistic.percentile)):
        found[f"{statistic.name} <= {float(limit)!r}"] = events.below(limit)
    return found


def to_frame(
    outcomes: Outcomes, statistics: Sequence[Statistic], by: Any, regions: Ints
) -> pd.DataFrame:
    """Return each statistic's columns, each followed by its parts in the segments."""
    columns = {}
    for one in statistics:
        limits = one.percentile and _thresholds(outcomes, one, regions)
        parts = {k: _named(part, one, limits) for k, part in outcomes.segments.items()}
        for name, values in _named(outcomes, one, limits).items():
            columns[name] = values
            for label, part in parts.items():
                columns[_in_segment(name, by, label)] = part.pop(name)
        for label, part in parts.items():  # the thresholds that are a segment's own
            columns |= {_in_segment(name, by, label): x for name, x in part.items()}
    return pd.DataFrame(columns, range(len(outcomes)))


def _histogram(frame: pd.DataFrame, alike: Sequence[Metric]) -> Histogram | None:
    """Join the counts of some percentiles of the same events, if each has any."""
    names: dict[float, str] = {}
    for metric in alike:
        stem = percentile_name(metric.column, metric.percentile or 0, metric.unit)
        pattern = re.escape(stem) + r" <= ([-+.e\d]+)"
        matches = (re.fullmatch(pattern, str(name)) for name in frame.columns)
        own = {float(found[1]): found[0] for found in matches if found}
        if len(own) < 2 or f"{stem} count" not in frame:
            return None
        names |= own
    limits = sorted(names)
    below = np.array([read_numbers(frame[names[limit]]) for limit in limits])
    total = read_numbers(frame[f"{stem} count"])
    return Histogram.from_shares(total, np.array(limits), below)


def from_frame(
    frame: pd.DataFrame, metrics: Sequence[Metric], by: Any = None
) -> Outcomes:
    """Read what some metrics need, and its parts in the segments of `by`."""
    alike: dict[tuple[Any, Any], list[Metric]] = {}
    for metric in metrics:
        if metric.kind == "percentile":
            alike.setdefault((metric.column, metric.unit), []).append(metric)
    found = {source: _histogram(frame, own) for source, own in alike.items()}
    counts = {source: one for source, one in found.items() if one is not None}
    parts: dict[str, dict[str, pd.Series]] = {}
    for name, values in frame.items():
        for one in names_in(by):
            whole, mark, label = str(name).partition(_in_segment("", one, ""))
            if mark:
                parts.setdefault(label, {})[whole] = values
    segments = {k: from_frame(pd.DataFrame(one), metrics) for k, one in parts.items()}
    return Outcomes(frame, counts, segments)
