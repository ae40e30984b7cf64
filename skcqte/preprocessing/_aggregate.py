"""One row for each interval: sums, means, counts, and zeros for empty ones."""

from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._panel.columns import find_column, read_numbers
from skcqte._text import show, show_all
from skcqte._typing import Ints
from skcqte._validation import check_option
from skcqte.preprocessing._log import Log

STATISTICS = ("sum", "mean", "count")


class Summary(NamedTuple):
    """One column of the result."""

    name: Any
    source: pd.Series | None  # None counts the rows
    statistic: str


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
        check_option(statistic, f"The statistic for {show(name)}", STATISTICS)
        if rule == "count" and name not in table.columns:
            summaries.append(Summary(name, None, statistic))
        else:
            column = table.iloc[:, find_column(table, source, "aggregate")]
            summaries.append(Summary(name, column, statistic))
    return summaries


def summarise(log: Log, summary: Summary) -> Any:
    """Return a statistic for each of the log's groups."""
    group, keys = log.groups
    if summary.source is None:
        return np.bincount(group)
    if summary.statistic == "count":
        return np.bincount(
            group[summary.source.notna().to_numpy()[log.row]], minlength=len(keys)
        )
    used = np.zeros(len(summary.source), dtype=bool)
    used[log.row] = True  # a bad value in a row that is left out does no harm
    values = read_numbers(
        summary.source if used.all() else summary.source.astype(object).where(used, 0)
    )
    sums = np.bincount(group, values[log.row])
    return sums if summary.statistic == "sum" else sums / np.bincount(group)


def empty_keys(log: Log, slots: Ints) -> Ints:
    """Return the keys in `slots` that have no row."""
    every = (slots[:, None] * log.n_regions + np.arange(log.n_regions)).ravel()
    return np.setdiff1d(every, log.groups[1], assume_unique=True)
