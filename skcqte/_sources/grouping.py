"""The one query that tallies events where they are, written for any engine.

It groups by short stretches of time that lie within an interval on any zone's clock.
Each group then stands in for its events, and goes through the same steps as a row of a
table that was read whole. The query knows nothing of means, percentiles or intervals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import pandas as pd

from skcqte._sources.files import is_blank
from skcqte._sources.scan import Part, UnscannableError, fetch, running
from skcqte._sources.source import progress
from skcqte._sources.streams import LIMITS, check_limit
from skcqte._text import show
from skcqte._typing import Ints


class Tally(NamedTuple):
    """What each row holds of one column. A row is one event, or a group of them."""

    sums: pd.Series  # named as the column
    counts: pd.Series  # of the values that are not empty
    below: Mapping[float, pd.Series]  # the counts at or below each threshold


class Groups(NamedTuple):
    """A row for each stretch of time and each combination of labels."""

    keys: pd.DataFrame  # the first event's time, and the labels
    events: Ints
    spread: Ints  # microseconds from the first event to the last
    tallies: dict[str, Tally]


def _on_clock(times: pd.Series, zone: Any) -> pd.Series:
    times = pd.to_datetime(times).dt.as_unit("us")
    if zone is None:
        return times
    return (times if times.dt.tz else times.dt.tz_localize("UTC")).dt.tz_convert(zone)


@dataclass(frozen=True)
class Events:
    """A scanned source's columns in use. In a query they are t, k0, ... and x0, ..."""

    parts: Sequence[Part]
    stamp: str
    labels: Sequence[str]
    numbers: Sequence[str]
    counted: Sequence[str]  # those of any type, of which only the count is needed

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
                name in self.numbers and not is_number
            ):
                raise UnscannableError(
                    f"Column {show(name)} of {part.name or 'the source'} has the type "
                    f"{dtype}, so it cannot be grouped where it is. Store times as "
                    "timestamps, and values as numbers."
                )
            found = nw.col(f"c{part.place(name)}")
            return nw.when(~found.is_nan()).then(found) if dtype.is_float() else found

        columns = {"t": column(self.stamp)}
        columns |= {f"k{i}": column(name) for i, name in enumerate(self.labels)}
        for name, x in self._values.items():
            values = column(name)
            columns[x] = values.cast(nw.Float64) if name in self.numbers else values
        if id_column is not None:
            columns["id"] = column(id_column)
        return part.frame.select(**columns)

    def column(self, name: str) -> list[Any]:
        """Return one of `numbers` as lazy frames, in which it is called x."""
        x = nw.col(self._values[name])
        return [self._select(part).select(x=x) for part in self.parts]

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

    def _query(
        self, part: Part, minutes: int, thresholds: Mapping[str, Sequence[float]]
    ) -> Any:
        t = nw.col("t")
        time = {"hour": t}
        if minutes:
            time = {"hour": t.dt.truncate("1h"), "part": t.dt.minute() // minutes}
        totals = {"first": t.min(), "last": t.max(), "events": nw.len()}
        marks = {}
        for name, x in self._values.items():
            totals[f"{x}_count"] = nw.col(x).count()
            if name in self.numbers:
                totals[x] = nw.col(x).sum()
            for i, limit in enumerate(thresholds.get(name, ())):
                marks[f"{x}_below{i}"] = (nw.col(x) <= float(limit)).cast(nw.Int32)
        totals |= {name: nw.col(name).sum() for name in marks}
        keys = [*time, *(f"k{i}" for i in range(len(self.labels)))]
        frame = self._select(part).with_columns(**time, **marks)
        query = frame.group_by(keys).agg(**totals)
        if query.implementation.is_polars():  # whose groups are here already
            return query
        return query.head(LIMITS["rows"] + 1)

    def _collect(
        self, minutes: int, thresholds: Mapping[str, Sequence[float]]
    ) -> pd.DataFrame:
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
                found = fetch(self._query(part, minutes, thresholds))
            n_rows += len(found)
            check_limit(n_rows, "rows")
            if len(found):
                ends = {end: _on_clock(found[end], zone) for end in ("first", "last")}
                # As objects, codes stay exact beside another part's empty cells.
                codes = [f"k{i}" for i in range(len(self.labels))]
                codes = [key for key in codes if found[key].dtype.kind in "iu"]
                tables.append(found.assign(**ends).astype(dict.fromkeys(codes, object)))
        if not tables:
            raise ValueError("The source has no rows of data.")
        return pd.concat(tables).sort_values("first", kind="stable", ignore_index=True)

    def group(self, minutes: int, thresholds: Mapping[str, Sequence[float]]) -> Groups:
        """Group by `minutes`, which divide an hour, or with 0 by each time."""
        table = self._collect(minutes, thresholds)

        def amounts(key: str) -> pd.Series:
            return table[key].astype(float).fillna(0)

        tallies = {}
        for name, x in self._values.items():
            counts = table[f"{x}_count"].astype("int64")
            sums = amounts(x) if name in self.numbers else counts
            limits = enumerate(thresholds.get(name, ()))
            below = {limit: amounts(f"{x}_below{i}") for i, limit in limits}
            tallies[name] = Tally(sums.rename(name), counts, below)
        keys = table[["first"]].copy()
        for i in range(len(self.labels)):
            labels = table[f"k{i}"]
            blanks = [one for one in labels.unique() if is_blank(one)]
            keys[i] = labels.mask(labels.isin(blanks))
        spread = (table["last"] - table["first"]).to_numpy("timedelta64[us]")
        return Groups(
            keys.set_axis([self.stamp, *self.labels], axis=1),
            table["events"].to_numpy("int64"),
            spread.astype("int64"),
            tallies,
        )
