"""The one aggregator: rows' tallies into each interval's sums, means and counts.

A row is an event, a shorter window, or a group of events that the source has tallied.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcqte._sources.columns import read_numbers
from skcqte._sources.grouping import Tally
from skcqte._table.log import Log
from skcqte._table.outcomes import EventCounts, Outcomes, read_segments
from skcqte._table.thresholds import histogram, thresholds
from skcqte._text import show
from skcqte._typing import Floats, Ints

FUNCTIONS = ("sum", "mean", "count")


class Statistic(NamedTuple):
    """One value to compute for each interval."""

    name: Hashable
    column: Hashable | None  # None counts the rows
    function: Literal["sum", "mean", "count", "percentile"]
    percentile: float | None = None
    thresholds: tuple[float, ...] = ()  # at which to count events, for a percentile


def with_thresholds(
    statistics: Sequence[Statistic], find_bins: Callable[[Any], pd.DataFrame]
) -> list[Statistic]:
    """Give each percentile its thresholds, from the `histogram` of its column."""
    bins = {}
    found = []
    for one in statistics:
        if one.percentile is not None:
            if one.column not in bins:
                bins[one.column] = find_bins(one.column)
            if len(bins[one.column]) < 2:
                raise ValueError(
                    f"Column {show(one.column)} has fewer than two distinct values, so "
                    "its percentiles cannot change. Choose another column."
                )
            limits = thresholds(bins[one.column], one.percentile)
            one = one._replace(thresholds=tuple(limits))
        found.append(one)
    return found


def thresholds_by_column(statistics: Sequence[Statistic]) -> dict[Any, list[float]]:
    """Return the columns to tally, each with the thresholds that it needs."""
    limits: dict[Any, set[float]] = {}
    for one in statistics:
        if one.column is not None:
            limits.setdefault(one.column, set()).update(one.thresholds)
    return {column: sorted(values) for column, values in limits.items()}


def _with_gaps(column: pd.Series) -> Floats:
    values = read_numbers(column.where(column.notna(), 0))
    values[column.isna().to_numpy()] = np.nan
    return values


def tally_rows(
    table: pd.DataFrame, statistics: Sequence[Statistic]
) -> tuple[list[Statistic], dict[Any, Tally]]:
    """Tally rows that are in memory. Also return the statistics with thresholds."""

    def find_bins(name: Any) -> pd.DataFrame:
        values = pd.DataFrame({"x": _with_gaps(table[name])})
        return histogram([nw.from_native(values.dropna())])

    statistics = with_thresholds(statistics, find_bins)
    tallies = {}
    for name, limits in thresholds_by_column(statistics).items():
        column = table[name]
        values = _with_gaps(column) if limits else np.empty(0)
        below = {limit: pd.Series(values <= limit) for limit in limits}
        tallies[name] = Tally(column, column.notna(), below)
    return statistics, tallies


@dataclass(frozen=True, eq=False)
class _Bins:
    """Where each of a log's rows is added: a segment, and an interval of a region."""

    log: Log
    place: Ints
    shape: tuple[int, int]

    def add(self, values: Any) -> Floats:
        sums = np.bincount(self.place, values, self.shape[0] * self.shape[1])
        return sums.reshape(self.shape).astype(float)

    def add_column(self, column: pd.Series) -> Floats:
        return self.add(column.to_numpy()[self.log.row])


def _sums(bins: _Bins, tally: Tally, skips_empty: bool) -> Floats:
    used = np.zeros(len(tally.sums), dtype=bool)
    used[bins.log.row] = True  # a bad value in a row that is left out does no harm
    if skips_empty:
        used &= tally.counts.to_numpy() > 0
    sums = tally.sums if used.all() else tally.sums.astype(object).where(used, 0)
    return bins.add(read_numbers(sums)[bins.log.row])


def _values(bins: _Bins, statistic: Statistic, tally: Tally | None) -> Any:
    """Return (n_segments, n_keys). For a percentile, this counts the events."""
    if tally is None:
        return bins.add(bins.log.count).astype(np.int64)
    if statistic.function == "sum":
        return _sums(bins, tally, skips_empty=False)
    counts = bins.add_column(tally.counts).astype(np.int64)
    if statistic.function == "mean":
        return _sums(bins, tally, skips_empty=True) / np.where(counts, counts, np.nan)
    return counts


def _in_segments(
    bins: _Bins, statistics: Sequence[Statistic], tallies: Mapping[Any, Tally]
) -> list[Outcomes]:
    n_segments, n_keys = bins.shape
    columns: list[dict[Any, Any]] = [{} for _ in range(n_segments)]
    counts: list[dict[Any, EventCounts]] = [{} for _ in range(n_segments)]
    for one in statistics:
        values = _values(bins, one, tallies.get(one.column))
        if one.percentile is None:
            for segment in range(n_segments):
                columns[segment][one.name] = values[segment]
            continue
        marks = tallies[one.column].below
        below = np.stack([bins.add_column(marks[limit]) for limit in one.thresholds], 1)
        for segment in range(n_segments):
            counts[segment][one.column, one.percentile] = EventCounts(
                values[segment], np.array(one.thresholds), below[segment]
            )
    frames = (pd.DataFrame(one, range(n_keys)) for one in columns)
    return list(map(Outcomes, frames, counts))


def _review_empty(
    log: Log, statistic: Statistic, tally: Tally, notes: list[str]
) -> None:
    """Say where a column has no value, which only a mean or a percentile can bear."""
    n_empty = log.size() - tally.counts.to_numpy()[log.row].sum()
    if not n_empty or statistic.function == "count":
        return
    name = show(statistic.column)
    if statistic.function == "sum":
        raise ValueError(
            f"Column {name} is empty in {n_empty:,} rows, so its sums are not known. "
            "Fill in the values, or drop those rows."
        )
    notes.append(
        f"Column {name} is empty in {n_empty:,} of {log.size():,} rows, which its "
        "means and percentiles leave out."
    )


def aggregate(
    log: Log,
    keys: Ints,
    statistics: Sequence[Statistic],
    tallies: Mapping[Any, Tally],
    by: pd.Series | None,
    notes: list[str],
) -> Outcomes:
    """Return the statistics for each of the sorted `keys`. A mean of nothing is NaN."""
    group, filled = log.groups
    place = np.searchsorted(keys, filled)[group]
    (whole,) = _in_segments(_Bins(log, place, (1, len(keys))), statistics, tallies)
    for one in statistics:
        if one.column is not None:
            _review_empty(log, one, tallies[one.column], notes)
    if by is None:
        return whole
    segment, labels = read_segments(by)
    bins = _Bins(log, segment[log.row] * len(keys) + place, (len(labels), len(keys)))
    parts = _in_segments(bins, statistics, tallies)
    return Outcomes(whole.columns, whole.counts, dict(zip(labels, parts, strict=True)))
