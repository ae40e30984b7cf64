"""The one aggregator: rows' tallies into each interval's sums, means and counts.

A row is an event, a shorter window, or a group of events that the source has tallied.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcqte._sources.columns import read_numbers
from skcqte._sources.grouping import Tally
from skcqte._sources.histogram import Histogram, count_values
from skcqte._table.log import Log
from skcqte._table.outcomes import Outcomes, read_segments
from skcqte._table.tallies import Statistic, quantiles_of
from skcqte._table.units import unit_days, unit_sums
from skcqte._text import show
from skcqte._typing import Floats, Ints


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

    def split(self, events: Histogram, place: Ints) -> list[Histogram]:
        """Add up a histogram's rows at their `place`, and split it by segment."""
        n_segments, n_keys = self.shape
        sums = events.moved(place, n_segments * n_keys)
        segments = np.arange(n_segments).repeat(n_keys)
        return [sums.only(segments == one) for one in range(n_segments)]


def _sums(bins: _Bins, tally: Tally, skips_empty: bool) -> Floats:
    used = np.zeros(len(tally.sums), dtype=bool)
    used[bins.log.row] = True  # a bad value in a row that is left out does no harm
    if skips_empty:
        used &= tally.counts.to_numpy() > 0
    sums = tally.sums if used.all() else tally.sums.astype(object).where(used, 0)
    return bins.add(read_numbers(sums)[bins.log.row])


def _values(bins: _Bins, statistic: Statistic, tally: Tally | None) -> Any:
    """Return (n_segments, n_keys). Counts are whole numbers unless weights are not."""
    if tally is None:
        return bins.add(bins.log.count).astype(np.int64)
    if statistic.function == "sum":
        return _sums(bins, tally, skips_empty=False)
    counts = bins.add_column(tally.counts)
    if statistic.function == "mean":
        return _sums(bins, tally, skips_empty=True) / np.where(counts, counts, np.nan)
    return counts if (counts % 1).any() else counts.astype(np.int64)


def _histograms(
    layouts: Sequence[_Bins],
    source: tuple[Any, Any],
    tally: Tally,
    quantiles: set[float],
    notes: list[str],
) -> list[Histogram]:
    """Count a column's events or its units' days, in the whole and in each segment."""
    finest = layouts[-1]
    log = finest.log
    n_keys = finest.shape[1]
    places = np.arange(np.prod(finest.shape))
    _, unit = source
    found = []
    if unit is None:
        assert tally.histogram is not None
        by_row = pd.Series(finest.place, tally.sums.index[log.row])
        events = tally.histogram(by_row, quantiles)
        for bins in layouts:
            found += bins.split(events, places % np.prod(bins.shape))
        return found
    sums = unit_sums(log, tally, unit, notes)
    for bins in layouts:
        rows, totals = unit_days(sums, bins.place, n_keys)
        found += bins.split(count_values(totals, rows, 1.0, quantiles), places)
    return found


def _review_empty(
    log: Log, statistic: Statistic, tallies: Mapping[Any, Tally], notes: list[str]
) -> None:
    """Say where a column has no value, which only a mean or a percentile can bear."""

    def count(column: Any) -> int:
        return round(float(tallies[column].counts.to_numpy()[log.row].sum()))

    n_rows = count(None) if None in tallies else log.size()
    n_empty = n_rows - count(statistic.column)
    if not n_empty or statistic.function == "count":
        return
    name = show(statistic.column)
    if statistic.function == "sum":
        raise ValueError(
            f"Column {name} is empty in {n_empty:,} rows, so its sums are not known. "
            "Fill in the values, or drop those rows."
        )
    notes.append(
        f"Column {name} is empty in {n_empty:,} of {n_rows:,} rows, which its "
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
    layouts = [_Bins(log, place, (1, len(keys)))]
    labels: list[str] = []
    if by is not None:
        segment, labels = read_segments(by)
        place = segment[log.row] * len(keys) + place
        layouts.append(_Bins(log, place, (len(labels), len(keys))))

    # Each of these has a value for the whole, and then one for each segment.
    columns = {}
    counts = {}
    for one in statistics:
        tally = tallies.get(one.column)
        if one.percentile is None:
            columns[one.name] = np.vstack([_values(x, one, tally) for x in layouts])
        elif tally is not None and one.source not in counts:
            quantiles = quantiles_of(statistics, one.source)
            counts[one.source] = _histograms(
                layouts, one.source, tally, quantiles, notes
            )
        if one.column is not None:
            _review_empty(log, one, tallies, notes)
    whole, *parts = (
        Outcomes(
            pd.DataFrame({name: x[i] for name, x in columns.items()}, range(len(keys))),
            {source: x[i] for source, x in counts.items()},
        )
        for i in range(1 + len(labels))
    )
    return Outcomes(whole.columns, whole.counts, dict(zip(labels, parts, strict=True)))
