"""Events that are tallied where they are, in groups of a few minutes.

Each group then stands in for its events, and goes through the same steps as a row of a
table that was read whole.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcqte._sources.files import is_blank
from skcqte._sources.histogram import Histogram, count_events
from skcqte._sources.lazy import readable
from skcqte._sources.queries import MINUTES_A_DAY, Queries, without_nan
from skcqte._sources.scan import Part, UnscannableError, fetch, running
from skcqte._sources.source import progress
from skcqte._sources.streams import LIMITS, check_limit
from skcqte._text import show
from skcqte._typing import Ints


class Tally(NamedTuple):
    """What each row holds of one column. A row is one event, or a group of them."""

    sums: pd.Series  # named as the column
    counts: pd.Series  # of the values that are not empty
    # Percentiles are counted once it is known where each row in use belongs. Given
    # those places by the rows' labels, this counts their events, for some quantiles.
    histogram: Callable[[pd.Series, Collection[float]], Histogram] | None = None
    # Given each row's day and a column of ids, this returns the `row`, `unit` and
    # `total` of sums that each lie within one day.
    by_unit: Callable[[pd.Series, Any], pd.DataFrame] | None = None
    ends: tuple[float, float] | None = None  # the least and the largest of any numbers
    # Given two values, this counts each row's events from the one to the other.
    between: Callable[[float, float], pd.Series] | None = None


class Groups(NamedTuple):
    """A row for each stretch of time and each combination of labels."""

    keys: pd.DataFrame  # the first event's time, and the labels
    events: Ints
    spread: Ints  # microseconds from the first event to the last
    tallies: dict[Any, Tally]  # under None, that of any weights
    minutes: int  # in a stretch
    table: pd.DataFrame  # as the engine gave it


def _on_clock(times: pd.Series, zone: Any) -> pd.Series:
    times = pd.to_datetime(times).dt.as_unit("us")
    if zone is None:
        return times
    return (times if times.dt.tz else times.dt.tz_localize("UTC")).dt.tz_convert(zone)


def _cuts(clock: pd.Series, days: pd.Series, labels: list[pd.Series]) -> list[int]:
    """Return as few minutes of the day as part all the groups whose `days` differ.

    The `clock` is the engine's, so no time zone need be put into its words.
    """
    now = pd.DataFrame({"minute": clock % MINUTES_A_DAY, "day": days})
    same_date = now.groupby(
        [clock // MINUTES_A_DAY, *labels], dropna=False, observed=True
    )
    before = same_date.shift()
    changes = before["day"].notna() & (before["day"] != now["day"])
    gaps = zip(now["minute"][changes], before["minute"][changes], strict=True)
    cuts: list[int] = []
    for end, start in sorted(set(gaps)):
        if not cuts or cuts[-1] <= start:
            cuts.append(int(end))
    return cuts


@dataclass(frozen=True)
class Events:
    """A scanned source's columns in use. A query has them under other names."""

    parts: Sequence[Part]
    stamp: str
    labels: Sequence[str]
    numbers: Sequence[str]
    counted: Sequence[str]  # those of any type, of which only the count is needed
    weight: str | None = None  # of the events that each row stands for
    database: Any = None  # of the parts, held open for the queries that come later

    @property
    def _keys(self) -> list[str]:
        return [f"k{i}" for i in range(len(self.labels))]

    @property
    def _values(self) -> dict[str, str]:
        names = dict.fromkeys([*self.numbers, *self.counted])
        return {name: f"x{i}" for i, name in enumerate(names)}

    @property
    def _zone(self) -> Any:
        first = self.parts[0]
        return first.zones.get(first.place(self.stamp))

    def _select(self, part: Part, id_column: str | None = None) -> Any:
        dtypes = part.frame.collect_schema().dtypes()

        def column(name: str) -> Any:
            dtype = dtypes[part.place(name)]
            is_number = dtype.is_numeric() or dtype == nw.Boolean
            if (name == self.stamp and dtype != nw.Datetime) or (
                name in [*self.numbers, self.weight] and not is_number
            ):
                raise UnscannableError(
                    f"Column {show(name)} of {part.name or 'the source'} has the type "
                    f"{dtype}, so it cannot be grouped where it is. Store times as "
                    "timestamps, and values as numbers."
                )
            found = readable(part.frame, f"c{part.place(name)}")
            if dtype == nw.Boolean and name in [*self.numbers, self.weight]:
                return found.cast(nw.Int32)  # PostgreSQL casts them to nothing else
            has_test = not part.frame.implementation.is_ibis()
            return without_nan(found, has_test) if dtype.is_float() else found

        columns = {"t": column(self.stamp)}
        columns |= dict(zip(self._keys, map(column, self.labels), strict=True))
        for name, x in self._values.items():
            values = column(name)
            columns[x] = values.cast(nw.Float64) if name in self.numbers else values
        if self.weight is not None:
            columns["w"] = column(self.weight).cast(nw.Float64)
        if id_column is not None:
            columns["id"] = column(id_column)
        return part.frame.select(**columns)

    def repeated(self, id_column: str | None, n_rows: int) -> pd.Series:
        """Return the time of each row that repeats another in any id and all else.

        Only the first `n_rows` of each part are compared.
        """
        tables = []
        for part in self.parts:
            with running(part.name):
                rows = self._select(part, id_column).head(n_rows)
                if id_column is not None:
                    rows = rows.filter(~nw.col("id").is_null())
                names = rows.collect_schema().names()
                found = rows.group_by(names).agg(n=nw.len())
                if len(self.parts) == 1:  # then no other row need be collected
                    found = found.filter(nw.col("n") > 1)
                tables.append(fetch(found))
        table = pd.concat(tables, ignore_index=True)
        table = table.loc[table.index.repeat(table["n"].astype("int64"))]
        return _on_clock(table["t"][table.duplicated(names)], self._zone)

    def _collect(
        self,
        query: Callable[[Any], Any],
        id_column: str | None = None,
        limit: str = "rows",
    ) -> pd.DataFrame:
        """Run a query on each part, and return its groups in the order of time."""
        first = self.parts[0]
        zone = self._zone
        tables = []
        n_rows = 0
        for part in progress(self.parts):
            if part.zones.get(part.place(self.stamp)) != zone:
                raise UnscannableError(
                    f"Column {show(self.stamp)} has other zones in {part.name} and "
                    f"{first.name}. Export all files alike."
                )
            with running(part.name):
                lazy = query(self._select(part, id_column))
                if not lazy.implementation.is_polars():  # whose groups are here already
                    lazy = lazy.head(LIMITS[limit] + 1)
                found = fetch(lazy)
            n_rows += len(found)
            check_limit(n_rows, limit)
            if len(found):
                times = found.columns.intersection(["first", "last"])
                ends = {end: _on_clock(found[end], zone) for end in times}
                # As objects, codes stay exact beside another part's empty cells.
                codes = found.columns.intersection([*self._keys, "unit"])
                codes = [key for key in codes if found[key].dtype.kind in "iu"]
                tables.append(found.assign(**ends).astype(dict.fromkeys(codes, object)))
        if not tables:
            return found
        return pd.concat(tables).sort_values("first", kind="stable", ignore_index=True)

    def _queries(self, minutes: int) -> Queries:
        return Queries(self._keys, minutes, self.weight is not None)

    def _with_rows(self, table: pd.DataFrame, groups: Groups) -> pd.DataFrame:
        """Give each row of a finer query the `row` of the group that it starts in."""
        if not len(table):
            return table.assign(row=0)
        both = pd.concat([groups.table[["first", *self._keys]], table], join="inner")
        codes = np.zeros(len(both), np.intp)
        if self._keys:
            by_label = both.groupby(self._keys, dropna=False, sort=False, observed=True)
            codes = by_label.ngroup().to_numpy()
        n = len(groups.table)
        starts = groups.table[["first"]].assign(code=codes[:n], row=np.arange(n))
        ends = table.drop(columns=self._keys)
        return pd.merge_asof(ends.assign(code=codes[n:]), starts, on="first", by="code")

    def _histogram(
        self, groups: Groups, name: str, places: pd.Series, quantiles: Collection[float]
    ) -> Histogram:
        """Do what `Tally.histogram` does, by whole hours if no place cuts one."""
        table = groups.table
        place = places.reindex(table.index, fill_value=-1)
        keys = [table[key] for key in ("hour", *self._keys)]
        is_cut = place.groupby(keys, dropna=False, observed=True).nunique().max() > 1
        queries = self._queries(groups.minutes if is_cut else groups.minutes and 60)

        def entries(density: int) -> pd.DataFrame:
            query = partial(queries.bins, x=self._values[name], density=density)
            found = self._with_rows(self._collect(query, limit="cells in use"), groups)
            return found.assign(row=place.to_numpy()[found["row"]])

        return count_events(entries, quantiles)

    def _by_unit(
        self, groups: Groups, name: str, days: pd.Series, id_column: str
    ) -> pd.DataFrame:
        """Do what `Tally.by_unit` does."""
        clock = groups.table["clock"].astype("int64")
        clock -= clock % (groups.minutes or 1)
        labels = [groups.table[key] for key in self._keys]
        cuts = _cuts(clock, days.reindex(clock.index, fill_value=-1), labels)
        sums = self._queries(groups.minutes).by_unit
        table = self._collect(partial(sums, x=self._values[name], cuts=cuts), id_column)
        return self._with_rows(table, groups)[["row", "unit", "total"]]

    def _between(self, groups: Groups, name: str, low: float, high: float) -> pd.Series:
        """Do what `Tally.between` does."""
        counts = self._queries(groups.minutes).between
        query = partial(counts, x=self._values[name], low=low, high=high)
        found = self._with_rows(self._collect(query), groups)
        by_row = found["count"].astype(float).groupby(found["row"]).sum()
        return by_row.reindex(groups.table.index, fill_value=0.0)

    def group(self, minutes: int, has_units: bool) -> Groups:
        """Group by `minutes`, which divide an hour, or with 0 by each time."""
        values = self._values
        summed = [values[name] for name in self.numbers]
        totals = self._queries(minutes).totals
        table = self._collect(
            partial(totals, values=values.values(), summed=summed, clock=has_units)
        )
        if not len(table):
            raise ValueError("The source has no rows of data.")

        def amounts(key: str) -> pd.Series:
            return table[key].astype(float).fillna(0)

        tallies: dict[str | None, Tally] = {}
        for name, x in values.items():
            counts = amounts(f"{x}_count")
            sums = amounts(f"{x}_sum") if name in self.numbers else counts
            tallies[name] = Tally(sums.rename(name), counts)
            if name in self.numbers:
                least, most = (
                    table[f"{x}_{end}"].astype(float) for end in ("min", "max")
                )
                tallies[name] = tallies[name]._replace(ends=(least.min(), most.max()))
        if self.weight is not None:
            if (amounts("least_weight") < 0).any():
                raise UnscannableError(
                    f"Column {show(self.weight)} has empty or negative counts."
                )
            weights = amounts("weight").rename(self.weight)
            tallies[None] = Tally(weights, weights)
        keys = table[["first"]].copy()
        for i, key in enumerate(self._keys):
            labels = table[key]
            blanks = [one for one in labels.unique() if is_blank(one)]
            keys[i] = labels.mask(labels.isin(blanks))
        spread = (table["last"] - table["first"]).to_numpy("timedelta64[us]")
        groups = Groups(
            keys.set_axis([self.stamp, *self.labels], axis=1),
            table["events"].to_numpy("int64"),
            spread.astype("int64"),
            tallies,
            minutes,
            table,
        )
        for name in self.numbers:  # each of these takes one more pass over the source
            tallies[name] = tallies[name]._replace(
                histogram=partial(self._histogram, groups, name),
                by_unit=partial(self._by_unit, groups, name),
                between=partial(self._between, groups, name),
            )
        return groups
