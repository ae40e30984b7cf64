"""What is to be computed for each interval, and what each row holds towards that."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from skcqte._sources.columns import read_numbers
from skcqte._sources.grouping import Tally
from skcqte._sources.histogram import Histogram, count_values
from skcqte._table.thresholds import CURVE
from skcqte._text import show
from skcqte._typing import Floats
from skcqte.exceptions import InputError

FUNCTIONS = ("sum", "mean", "count")


class Statistic(NamedTuple):
    """One value to compute for each interval."""

    name: Hashable
    column: Hashable | None  # None counts the rows
    function: Literal["sum", "mean", "count", "percentile"]
    percentile: float | None = None
    unit: Hashable | None = None  # the column of ids, for a percentile of their days

    @property
    def source(self) -> tuple[Any, Any]:
        """The key of a percentile's histogram, which all of its like share."""
        return self.column, self.unit


def quantiles_of(statistics: Sequence[Statistic], source: Any) -> set[float]:
    """Return the quantiles that one histogram must resolve."""
    own = [one.percentile for one in statistics if one.source == source]
    return {*CURVE, *(percentile / 100 for percentile in own if percentile)}


def check_weights(column: pd.Series) -> pd.Series:
    """Require numbers that can be counts."""
    weights = pd.Series(read_numbers(column), column.index, name=column.name)
    if n_negative := (weights < 0).sum():
        raise InputError(
            "Column {name} is negative in {count:,} rows, and {@weight} must be a "
            "count of events. Correct or drop those rows.",
            name=show(column.name),
            count=n_negative,
        )
    return weights


def _with_gaps(column: pd.Series) -> Floats:
    values = read_numbers(column.where(column.notna(), 0))
    values[column.isna().to_numpy()] = np.nan
    return values


def _tally(
    table: pd.DataFrame, name: Any, weights: pd.Series | None, is_summed: bool
) -> Tally:
    """Tally one column. If it is only counted, it need not hold numbers."""
    column = table[name]
    counts = column.notna() if weights is None else weights * column.notna()
    sums = column
    if weights is not None and is_summed:
        sums = (weights * _with_gaps(column)).mask(weights == 0, 0.0).rename(name)

    def histogram(places: pd.Series, quantiles: Collection[float]) -> Histogram:
        rows = places.reindex(table.index, fill_value=-1).to_numpy()
        return count_values(_with_gaps(column), rows, counts.to_numpy(float), quantiles)

    def by_unit(days: pd.Series, unit: Any) -> pd.DataFrame:
        found = {"row": table.index, "unit": table[unit], "total": _with_gaps(sums)}
        return pd.DataFrame(found)[counts > 0]

    def between(low: float, high: float) -> pd.Series:
        return counts * column.between(low, high).astype(float)

    if not is_summed or column.dtype.kind != "f":
        return Tally(sums, counts, histogram, by_unit)
    return Tally(
        sums, counts, histogram, by_unit, (column.min(), column.max()), between
    )


def tally_rows(
    table: pd.DataFrame, statistics: Sequence[Statistic], weights: pd.Series | None
) -> dict[Any, Tally]:
    """Tally rows that are in memory. Under None is the tally of any weights."""
    summed = {one.column for one in statistics if one.function != "count"}
    names = dict.fromkeys(one.column for one in statistics if one.column is not None)
    tallies: dict[Any, Tally] = {
        name: _tally(table, name, weights, name in summed) for name in names
    }
    return tallies if weights is None else tallies | {None: Tally(weights, weights)}
