"""What the metrics are read from: columns, counts of events, and their segments."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._storage import record
from skcqte._table.metrics import Metric
from skcqte._text import as_text, show
from skcqte._typing import Bools, Floats, Ints

MAX_SEGMENTS = 50
NO_LABEL = "(empty)"  # the segment of the rows that have none


@record("event counts")
class EventCounts(NamedTuple):
    """Each row's events, and how many lie at or below thresholds near a percentile."""

    total: Floats  # (n_rows,)
    thresholds: Floats  # (n_thresholds,) rising
    below: Floats  # (n_thresholds, n_rows)


class Series(NamedTuple):
    """The series behind one metric, with a value for each row."""

    numerators: list[Floats]  # one, or for a percentile one at each threshold
    denominator: Floats | None
    thresholds: Floats | None = None


@record("outcomes")
@dataclass(frozen=True, eq=False)
class Outcomes:
    """Values for each row of a table, and the same for each segment of its events."""

    columns: pd.DataFrame
    # By the events' column and the percentile.
    counts: Mapping[tuple[Hashable, float], EventCounts] = field(default_factory=dict)
    segments: Mapping[str, "Outcomes"] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns)

    def has(self, metric: Metric) -> bool:
        """Say whether there is all that a metric needs."""
        if metric.percentile is not None:
            return (metric.column, metric.percentile) in self.counts
        return all(name in self.columns for name in metric.columns)

    def read(self, metric: Metric) -> Series:
        """Return a metric's series, checked. An average of nothing is NaN."""
        if metric.percentile is None:
            numerator, *others = metric.read(self.columns)
            return Series([numerator], others[0] if others else None)
        if not self.has(metric):
            name = Metric(metric.column, percentile=metric.percentile).name
            raise ValueError(
                f"{show(name)} is a percentile of single events, and these rows are "
                "totals or have too few distinct values. Make the table from the "
                "events, with make_panel(aggregate="
                f"{{{metric.column!r}: 'p{metric.percentile:g}'}})."
            )
        counts = self.counts[metric.column, metric.percentile]
        return Series(list(counts.below), counts.total.astype(float), counts.thresholds)

    def known(self, metric: Metric) -> Bools:
        """Mark the rows in which a metric has a value."""
        return ~np.isnan(self.read(metric).numerators[0])

    def only(self, rows: Bools) -> "Outcomes":
        """Return some of the rows."""
        counts = {
            key: EventCounts(one.total[rows], one.thresholds, one.below[:, rows])
            for key, one in self.counts.items()
        }
        segments = {label: one.only(rows) for label, one in self.segments.items()}
        return Outcomes(self.columns[rows], counts, segments)


def check_segments(count: int, by: Any) -> None:
    """Refuse more segments than could be read."""
    if count > MAX_SEGMENTS:
        raise ValueError(
            f"{show(by)} has {count:,} distinct values, and the limit is "
            f"{MAX_SEGMENTS} segments. Merge them into fewer, or choose another "
            "column."
        )


def read_segments(column: pd.Series) -> tuple[Ints, list[str]]:
    """Return each row's segment, and the segments' labels as text."""
    codes, labels = pd.factorize(column)
    check_segments(labels.astype(str).nunique(), column.name)
    if labels.inferred_type == "floating" and not (labels % 1).any():
        labels = labels.astype(np.int64)  # which an empty cell had made floats
    names = [as_text(label).strip() or NO_LABEL for label in labels]
    if codes.min() < 0:
        names.append(NO_LABEL)
    ranks, known = pd.factorize(pd.Index(names), sort=True)
    return ranks[codes], list(known)
