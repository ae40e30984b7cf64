"""The one query that sums events where they are, written for any engine.

It groups by short stretches of time that lie within an interval on any zone's clock.
What is collected then goes through the same steps as a table that was read whole.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import pandas as pd

from skcqte._panel.derived import below_name, count_name, percentile_name
from skcqte._sources.scan import Part, UnscannableError, running
from skcqte._sources.sheet import name_key
from skcqte._sources.source import progress
from skcqte._sources.streams import LIMITS, check_limit
from skcqte._text import show
from skcqte.preprocessing._aggregate import Summary, check_values
from skcqte.preprocessing._thresholds import fetch, histogram, thresholds


class Grouped(NamedTuple):
    """A row for each stretch of time and each combination of labels."""

    keys: pd.DataFrame  # the first event's time, and the labels
    last: pd.Series  # the last one's time
    events: pd.Series
    summaries: list[Summary]


def _place(part: Part, name: str) -> int:
    return list(map(name_key, part.columns)).index(name_key(name))


def _typed(
    part: Part,
    stamp: str,
    labels: Sequence[str],
    numbers: Sequence[str],
    counted: Sequence[str],
) -> Any:
    """Select the columns in use as t, k0, k1, ..., x0, x1, ... and n0, n1, ..."""
    dtypes = part.frame.collect_schema().dtypes()

    def column(name: str) -> Any:
        found, dtype = nw.col(f"c{_place(part, name)}"), dtypes[_place(part, name)]
        return nw.when(~found.is_nan()).then(found) if dtype.is_float() else found

    kinds = {name: dtypes[_place(part, name)] for name in [stamp, *numbers]}
    wrong = [stamp] * (kinds[stamp] != nw.Datetime)
    wrong += [
        n for n in numbers if not (kinds[n].is_numeric() or kinds[n] == nw.Boolean)
    ]
    if wrong:
        raise UnscannableError(
            f"Column {show(wrong[0])} of {part.name or 'the source'} has the type "
            f"{kinds[wrong[0]]}, so it cannot be grouped where it is. Store times as "
            "timestamps, and values as numbers."
        )
    return part.frame.select(
        t=column(stamp),
        **{f"k{i}": column(name) for i, name in enumerate(labels)},
        **{f"x{i}": column(name).cast(nw.Float64) for i, name in enumerate(numbers)},
        **{f"n{i}": column(name) for i, name in enumerate(counted)},
    )


def _on_clock(times: pd.Series, zone: Any) -> pd.Series:
    times = pd.to_datetime(times).dt.as_unit("us")
    if zone is None:
        return times
    return (times if times.dt.tz else times.dt.tz_localize("UTC")).dt.tz_convert(zone)


def group_events(
    parts: Sequence[Part],
    stamp: str,
    minutes: int,
    labels: Sequence[str],
    rules: Mapping[str, tuple[str | None, str | float]],
) -> Grouped:
    """Group by stretches of `minutes`, which divide an hour, or by each time with 0.

    `rules` has each result's column and its statistic, or percentile.
    """
    columns = [(column, rule) for column, rule in rules.values() if column is not None]
    numbers = list(dict.fromkeys(name for name, rule in columns if rule != "count"))
    counted = list(dict.fromkeys(name for name, rule in columns if rule == "count"))
    frames = [_typed(part, stamp, labels, numbers, counted) for part in parts]
    derived, below = dict[str, Any](), {}
    for name, rule in columns:
        if not isinstance(rule, str):
            x = f"x{numbers.index(name)}"
            with running(None):
                bins = histogram(frames, x)
            check_values(bins, name)
            for limit in thresholds(bins, rule):
                key = below[below_name(percentile_name(name, rule), limit)] = (
                    f"b{len(derived)}"
                )
                derived[key] = (nw.col(x) <= float(limit)).cast(nw.Int32)

    t = nw.col("t")
    time = (
        {"hour": t.dt.truncate("1h"), "part": t.dt.minute() // minutes}
        if minutes
        else {"hour": t}
    )
    keys = [*time, *(f"k{i}" for i in range(len(labels)))]
    values = [f"x{i}" for i in range(len(numbers))]
    totals = {"first": t.min(), "last": t.max(), "count": nw.len()}
    totals |= {name: nw.col(name).sum() for name in [*values, *derived]}
    known = [*values, *(f"n{i}" for i in range(len(counted)))]
    totals |= {f"{name}_count": nw.col(name).count() for name in known}
    tables, n_rows, zone = [], 0, parts[0].zones.get(_place(parts[0], stamp))
    for part, frame in progress(list(zip(parts, frames, strict=True))):
        if (_place(part, stamp) in part.zones) != (zone is not None):
            raise ValueError(
                f"Column {show(stamp)} has a zone in only one of {part.name} and "
                f"{parts[0].name}. Export all files alike."
            )
        with running(part.name):
            query = frame.with_columns(**time, **derived).group_by(keys).agg(**totals)
            if not query.implementation.is_polars():  # whose groups are here already
                query = query.head(LIMITS["rows"] + 1)
            found = fetch(query)
        check_limit(n_rows := n_rows + len(found), "rows")
        ends = {end: _on_clock(found[end], zone) for end in ("first", "last")}
        tables += [found.assign(**ends)] * bool(len(found))
    if not tables:
        raise ValueError("The source has no rows of data.")
    table = pd.concat(tables).sort_values("first", kind="stable", ignore_index=True)

    def summary(name: str, column: str | None, rule: str | float) -> Summary:
        if column is None:
            return Summary(name, None, "count")
        x = (
            f"n{counted.index(column)}"
            if rule == "count"
            else f"x{numbers.index(column)}"
        )
        sums = table.get(x, table["count"]).astype(float).fillna(0).rename(column)
        name, rule = (
            (name, rule) if isinstance(rule, str) else (count_name(name), "events")
        )
        return Summary(name, sums, rule, table[f"{x}_count"].astype("int64"))

    summaries = [summary(name, *rule) for name, rule in rules.items()]
    summaries += [
        Summary(k, table[v].astype(float).fillna(0), "sum") for k, v in below.items()
    ]
    found = table[["first", *keys[len(time) :]]].set_axis([stamp, *labels], axis=1)
    return Grouped(found, table["last"], table["count"].astype("int64"), summaries)
