"""What was counted of each outcome: by arm and by place, and in each row of a table."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skcqte._sources.grouping import Tally
from skcqte._table.table import Table
from skcqte._typing import Floats

# What logs write for "none". Smaller positive ones are too often real.
_LOW = (-1, -9, -99, -999, -9999, -99_999, -999_999)
_HIGH = (9999, 99_999, 999_999, 9_999_999, 99_999_999, 2**31 - 1, 2**32 - 1)
_FAR = 10  # times the other values' mean is the least that a high one must be


@dataclass(frozen=True, eq=False)
class Profile:
    """One of the source's columns of numbers, added up for each row of the table."""

    column: Hashable
    rows: Floats  # of the source, or the events that those stand for
    empty: Floats  # of those rows, the ones with no value
    marked: Floats  # and the ones that hold the `placeholder`
    placeholder: float | None
    sums: Floats  # of all the values, as the outcome has them

    @property
    def means(self) -> Floats:
        """The mean value in each row of the table, or NaN if it has none."""
        counts = self.rows - self.empty
        return self.sums / np.where(counts > 0, counts, np.nan)


def _find_placeholder(tally: Tally) -> tuple[float, pd.Series] | None:
    """Return a value that stands for none, if there is one, and its count in each row.

    It is a usual one, and either the only negative value or far above the others.
    """
    if tally.ends is None or tally.between is None:
        return None
    least, most = tally.ends
    total, count = tally.sums.sum(), tally.counts.sum()
    for value in (least, most):
        if value not in (*_LOW, *_HIGH):
            continue
        marked = tally.between(value, value).reindex(tally.counts.index)
        if (n_others := count - marked.sum()) <= 0:
            continue
        usual = (total - value * marked.sum()) / n_others
        if value in _HIGH and value > _FAR * abs(usual):
            return value, marked
        # Where most values lie near 1, as scores do, -1 is one of them.
        if (
            value in _LOW
            and usual > 1
            and not tally.between(value + 1e-6, -1e-300).any()
        ):
            return value, marked
    return None


def profile_outcomes(table: Table) -> list[Profile]:
    """Profile each column of numbers that a metric is made from."""
    origin = table.origin
    kept = origin.place >= 0

    def by_row(values: object) -> Floats:
        filled = np.nan_to_num(np.asarray(values, float))[kept]
        return np.bincount(origin.place[kept], filled, len(table.frame)).astype(float)

    weights = origin.tallies.get(None)
    rows = by_row(origin.sizes if weights is None else weights.counts)
    profiles = []
    for column in dict.fromkeys(table.roles.sources(table.roles.metrics)):
        if (tally := origin.tallies.get(column)) is None or tally.ends is None:
            continue
        value, marked = _find_placeholder(tally) or (None, 0 * origin.sizes)
        empty = np.maximum(rows - by_row(tally.counts), 0).round(6)
        profiles.append(
            Profile(column, rows, empty, by_row(marked), value, by_row(tally.sums))
        )
    return profiles


def profile_table(table: Table, profiles: list[Profile]) -> pd.DataFrame:
    """Return `Result.profile`: the counts and the mean by outcome, place and arm."""
    frame = table.frame
    variables = table.variables
    places = variables.places(frame)
    keys = [
        pd.Series("all" if places is None else places, frame.index, name="place"),
        frame[variables.treatment].rename("arm"),
    ]
    tables = {}
    for one in profiles:
        counts = {"rows": one.rows, "empty": one.empty, "placeholders": one.marked}
        sums = pd.DataFrame(counts | {"mean": one.sums}, frame.index)
        sums = sums.groupby(keys, observed=True).sum()
        sums["mean"] /= (sums["rows"] - sums["empty"]).where(lambda n: n > 0)
        tables[one.column] = sums
    if not tables:  # the outcomes only count rows
        return pd.DataFrame(columns=["rows", "empty", "placeholders", "mean"])
    return pd.concat(tables, names=["outcome"])
