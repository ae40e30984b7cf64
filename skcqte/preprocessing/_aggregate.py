"""One row for each interval: sums, means, counts, and zeros for empty ones."""

from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcqte._panel.columns import find_column, read_numbers
from skcqte._panel.derived import (
    below_name,
    count_name,
    percentile_name,
    read_percentile,
)
from skcqte._text import show, show_all
from skcqte._typing import Floats, Ints
from skcqte._validation import check_option
from skcqte.preprocessing._log import Log
from skcqte.preprocessing._thresholds import histogram, thresholds

STATISTICS = ("sum", "mean", "count")


class Summary(NamedTuple):
    """One column of the result."""

    name: Any
    source: pd.Series | None  # None counts the rows
    statistic: str
    counts: pd.Series | None = (
        None  # of the values that each row has summed, if grouped
    )


def _holds_numbers(column: pd.Series) -> bool:
    """Say whether a column holds numbers of any type, such as Decimal."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.categories
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    if column.dtype == object:
        return all(
            isinstance(cell, Number | np.bool_) for cell in column.dropna().unique()
        )
    return pd.api.types.infer_dtype(column) in kinds or pd.api.types.is_numeric_dtype(
        column
    )


def _around(name: str, column: pd.Series, percentile: float) -> list[Summary]:
    """Count the events, and those at or below thresholds around a percentile."""
    values = read_numbers(column.where(column.notna(), 0))
    values[column.isna().to_numpy()] = np.nan
    bins = histogram([nw.from_native(pd.DataFrame({"x": values}).dropna())], "x")
    check_values(bins, column.name)
    below = [
        Summary(below_name(name, one), pd.Series(values <= one), "sum")
        for one in thresholds(bins, percentile)
    ]
    return [Summary(count_name(name), column, "events"), *below]


def check_values(bins: pd.DataFrame, name: Any) -> None:
    """Refuse a column that has no percentiles to speak of."""
    if len(bins) < 2:
        raise ValueError(
            f"Column {show(name)} has fewer than two distinct values, so its "
            "percentiles cannot change. Choose another column."
        )


def read_aggregate(
    aggregate: Any, values: pd.DataFrame, table: pd.DataFrame, notes: list[str]
) -> list[Summary]:
    """Read the user's `aggregate`. `values` are the columns of `table` with no role."""
    if isinstance(aggregate, str):
        aggregate = {name: aggregate for name in values if _holds_numbers(values[name])}
        if others := [name for name in values if name not in aggregate]:
            notes.append(
                f"{len(others)} columns do not hold numbers, and are left out: "
                f"{show_all(others)}. Convert any that you need."
            )
    if not isinstance(aggregate, Mapping):
        raise ValueError(
            "aggregate must be a statistic or a mapping such as {'fare': 'sum'}, got "
            f"{show(aggregate)}."
        )
    summaries = []
    for name, rule in aggregate.items():
        source, statistic = (
            rule if isinstance(rule, tuple | list) and len(rule) == 2 else (name, rule)
        )
        if (percentile := read_percentile(statistic)) is not None:
            column = table.iloc[:, find_column(table, source, "aggregate")]
            summaries += _around(
                percentile_name(source, percentile), column, percentile
            )
            continue
        check_option(statistic, f"The statistic for {show(name)}", STATISTICS)
        if rule == "count" and name not in table.columns:
            summaries.append(Summary(name, None, statistic))
        else:
            column = table.iloc[:, find_column(table, source, "aggregate")]
            summaries.append(Summary(name, column, statistic))
    return summaries


def summarise(
    log: Log,
    summary: Summary,
    notes: list[str],
    segment: Ints | None = None,
    n_segments: int = 1,
) -> Floats:
    """Return a statistic for each of the log's groups: (n_groups, n_segments).

    `segment` has the segment of each of the table's rows. A mean of nothing is NaN.
    """
    (group, keys), source, statistic = log.groups, summary.source, summary.statistic
    if segment is not None:
        group = group * n_segments + segment[log.row]

    def total(values: Any) -> Any:
        sums = np.bincount(group, values, len(keys) * n_segments)
        return sums.reshape(len(keys), n_segments)

    if source is None:
        return total(log.count).astype(np.int64)
    known = source.notna() if summary.counts is None else summary.counts
    counts = total(known.to_numpy()[log.row]).astype(np.int64)
    n_empty = log.size() - counts.sum()
    if n_empty and statistic in ("mean", "events"):
        notes.append(
            f"Column {show(source.name)} is empty in {n_empty:,} of {log.size():,} "
            "rows, which its means and percentiles leave out."
        )
    if statistic in ("count", "events"):
        return counts
    if n_empty and statistic == "sum" and summary.counts is not None:
        raise ValueError(
            f"Column {show(source.name)} is empty in {n_empty:,} rows, so its sums are "
            "not known. Fill in the values, or drop those rows."
        )
    used = np.zeros(len(source), dtype=bool)
    used[log.row] = True  # a bad value in a row that is left out does no harm
    if statistic == "mean":
        used &= known.to_numpy() > 0
    values = read_numbers(
        source if used.all() else source.astype(object).where(used, 0)
    )
    sums = total(values[log.row])
    return sums if statistic == "sum" else sums / np.where(counts, counts, np.nan)
