"""What the metrics are read from: columns, counts of events, and their segments."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._sources.histogram import Histogram
from skcqte._storage import record
from skcqte._table.metrics import Metric
from skcqte._table.thresholds import around
from skcqte._text import as_text, show
from skcqte._typing import Bools, Floats, Ints
from skcqte.exceptions import NotIdentifiedError

MAX_SEGMENTS = 50
NO_LABEL = "(empty)"  # the segment of the rows that have none


class Series(NamedTuple):
    """The series behind one metric, with a value for each row."""

    numerators: list[Floats]  # one, or for a percentile one at each threshold
    denominator: Floats | None


@record("outcomes")
@dataclass(frozen=True, eq=False)
class Outcomes:
    """Values for each row of a table, and the same for each segment of its events."""

    columns: pd.DataFrame
    # By the events' column, and any column of the units whose days are counted instead.
    counts: Mapping[tuple[Hashable, Hashable], Histogram] = field(default_factory=dict)
    segments: Mapping[str, "Outcomes"] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns)

    def has(self, metric: Metric) -> bool:
        """Say whether there is all that a metric needs."""
        if metric.kind == "percentile":
            return (metric.column, metric.unit) in self.counts
        return all(name in self.columns for name in metric.columns)

    def events(self, metric: Metric) -> Histogram:
        """Return the events or the units' days behind a percentile."""
        if self.has(metric):
            return self.counts[metric.column, metric.unit]
        name = Metric(
            metric.column, percentile=metric.percentile, unit=metric.unit
        ).name
        rule = name.removeprefix(f"{metric.column}:")
        raise ValueError(
            f"{show(name)} is a percentile of single events, and these rows are "
            "totals or have too few distinct values. Make the table from the "
            f"events, with make_panel(aggregate={{{metric.column!r}: {rule!r}}})."
        )

    def read(self, metric: Metric, thresholds: Sequence[float] = ()) -> Series:
        """Return a metric's series, checked. An average of nothing is NaN."""
        if metric.kind == "percentile":
            events = self.events(metric)
            return Series(list(map(events.below, thresholds)), events.below())
        numerator, *others = metric.read(self.columns)
        return Series([numerator], others[0] if others else None)

    def thresholds(self, metric: Metric, rows: Bools) -> list[float]:
        """Return those around a percentile in some rows, or none for another metric."""
        if metric.kind != "percentile":
            return []
        found = around(self.events(metric).only(rows), metric.percentile or 0)
        if len(found) < 2:
            raise NotIdentifiedError(
                "Column {name} has fewer than two distinct values, so its percentiles "
                "cannot change. Choose another column.",
                name=show(metric.column),
            )
        return found.tolist()

    def known(self, metric: Metric) -> Bools:
        """Mark the rows in which a metric has a value."""
        numerators, denominator = self.read(metric)
        return ~np.isnan(numerators[0] if denominator is None else denominator)

    def only(self, rows: Bools) -> "Outcomes":
        """Return some of the rows."""
        if rows.all():
            return self
        counts = {key: one.only(rows) for key, one in self.counts.items()}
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
    if labels.dtype.kind in "iuf" or getattr(labels, "ordered", False):  # 7 before 10
        order = np.r_[labels.argsort(), len(labels) : len(names)]
        return order.argsort()[codes], [names[i] for i in order]
    ranks, known = pd.factorize(pd.Index(names), sort=True)
    return ranks[codes], list(known)
