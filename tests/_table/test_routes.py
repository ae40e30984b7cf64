"""One table, saved in any way and sent by any route, is read the same or refused."""

import csv
import gzip
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

from skcqte._settings.resolution import resolve
from skcqte._sources import scan
from skcqte._table.table import read_table

LABELS = [
    ["north", "São Paulo", 'a,b;"c"'],
    ["4.1", "4.10", "4.9"],
    ["02110", "2110", "#7"],
    [617700169958293503, 617700169958293504, 617700169958293505],
    ["NA", "NO", "null"],
]
ZONES = [None, "UTC", "Asia/Kolkata", "Europe/London"]  # whose clocks change
KEYS = {"timestamp": "time", "region": "place", "treatment": "arm"}


def events(rng, labels, zone):
    """Return three days of events, in which rarer things come only after 1,000."""
    hours = pd.date_range("2025-03-28", periods=72, freq="h", tz=zone).repeat(25)
    rows = pd.DataFrame({"order": np.arange(len(hours)).astype(str)})
    rows.loc[1200::3, "order"] = "#" + rows["order"]
    rows["time"] = hours + pd.to_timedelta(rng.integers(3600, size=len(hours)), "s")
    rows["time"] = rows["time"].dt.as_unit("us")
    late = rows.index > 1100
    rows["place"] = np.array(labels)[rng.integers(2 + late)]
    rows["arm"] = hours.hour // 2 % 2
    cents = rng.integers(100, size=len(rows)) * (late | (rng.random() < 0.5))
    rows["fare"] = (rng.choice([0, 5, 12, 1200], len(rows)) * 100 + cents) / 100
    return rows


def table(source, large=False, **settings):
    """Return the intervals, with an attribute that says if an engine made them."""
    options = KEYS | {"outcome": ["fare", "n"], "aggregate": ["sum", "n=count"]}
    options |= {"horizon": 1, "empty": "absent"} | settings
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan, "LARGE_BYTES", 0 if large else 10**9)
        found = read_table(resolve("analyze", None, options).settings, source)
    frame = pd.concat([found.frame, found.outcomes.columns], axis=1)
    frame.columns = frame.columns.str.lower()
    frame = frame.astype({"place": str, "arm": int, "n": int, "interval": int})
    frame.attrs["is_grouped"] = found.origin.sizes.max() > 1
    return in_order(frame)


def in_order(frame):
    frame = frame.astype({"day": "datetime64[s]"})
    names = ["day", "interval", "place", "arm", "fare", "n"]
    return frame.sort_values(names[:3], ignore_index=True)[names]


def by_hand(rows):
    clock = rows["time"].dt.tz_localize(None)
    keys = [clock.dt.floor("D").rename("day"), clock.dt.hour.rename("interval")]
    groups = rows.astype({"place": str}).groupby([*keys, "place", "arm"])["fare"]
    sums = groups.agg(fare="sum", n="size").reset_index()
    return in_order(sums.astype({"interval": int, "arm": int}))


def same(found, expected):
    assert_frame_equal(found, expected, check_dtype=False)


def as_text(rows, rng):
    """Save as people do, with each habit at random."""

    def pick(*options):
        return options[rng.integers(len(options))]

    delimiter = pick(",", ",", ";", "\t", "|")
    rows = rows.copy()
    has_zone = rows["time"].dt.tz is not None
    day = pick("%Y-%m-%d ", "%Y-%m-%d ", "%Y-%m-%dT", "%d.%m.%Y ", "%m/%d/%Y ")
    rows["time"] = rows["time"].dt.strftime(
        day + pick("%H:%M:%S", "%H:%M:%S.%f") + ("%z" if has_zone else "")
    )
    rows["fare"] = rows["fare"].map(pick("{:g}", "{:.2f}", "{:.6g}").format)
    if delimiter != "," and rng.random() < 0.5:
        rows["fare"] = rows["fare"].str.replace(".", ",")
    rows.columns = [pick(str, str.upper, str.title)(name) for name in rows]
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    header, *lines = rows.to_csv(
        sep=delimiter, index=False, quoting=quoting
    ).splitlines()
    above = pick([], [], ["Trips of March", ""], ['# by "reports", 1 April'])
    odd = pick([], [], [], [""], [delimiter * 4], ["# checked"], [header])
    below = pick([], [], [], [""], [delimiter.join(["Total", "", "", "", "9999"])])
    end = pick("\n", "\r\n")
    encoding = pick("utf-8", "utf-8", "utf-8-sig", "utf-16")

    def saved(some):
        text = end.join([*above, header, *some[:1500], *odd, *some[1500:], *below, ""])
        return text.encode(encoding)

    return saved(lines), [saved(lines[:900]), saved(lines[900:])]


def sources(rows, rng):
    """Yield the name of each route, its source, and whether it counts as large."""
    whole, halves = as_text(rows, rng)
    Path("a.csv").write_bytes(whole)
    Path("a.csv.gz").write_bytes(gzip.compress(whole))
    Path("text").mkdir()
    Path("text/0.csv").write_bytes(b"")
    for i, half in enumerate(halves, 1):
        Path(f"text/{i}.csv").write_bytes(half)
    stored = rows.assign(
        time=rows["time"].dt.as_unit(["ms", "us", "ns"][rng.integers(3)])
    )
    if rng.random() < 0.5:
        stored["fare"] = [Decimal(f"{one:.2f}") for one in rows["fare"]]
    stored.to_parquet("a.parquet")
    stored.to_parquet("hive", partition_cols=["place"])
    for name in ("a.csv", "a.csv.gz", "text", "a.parquet", "hive"):
        yield from ((name, name, large) for large in (False, True))
    yield "pandas", stored, False
    yield "polars", pl.from_pandas(rows), False
    yield "lazy polars", pl.from_pandas(rows).lazy(), False
    database = duckdb.connect()
    database.execute("SET TimeZone = 'America/New_York'")
    yield "duckdb", database.read_parquet("a.parquet"), False


@pytest.mark.parametrize("seed", range(24))
def test_every_route_gives_the_table_that_was_saved(seed):
    rng = np.random.default_rng(seed)
    zone = ZONES[seed % 4]
    rows = events(rng, LABELS[seed % 5], zone)
    expected = by_hand(rows)
    for name, source, large in sources(rows, rng):
        found = table(source, large, timezone=zone)
        same(found, expected)
        if name in ("lazy polars", "duckdb") or (
            large and name in ("a.parquet", "hive")
        ):
            assert found.attrs["is_grouped"], name


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("zone", ZONES)
def test_a_plain_large_file_is_summed_where_it_is(delimiter, zone):
    rows = events(np.random.default_rng(0), LABELS[0], zone)
    rows["fare"] += 0.25
    text = rows.to_csv(sep=delimiter, decimal="," if delimiter == ";" else ".")
    Path("a.csv").write_text(f"Trips\n\n{text}", encoding="utf-8")
    found = table("a.csv", large=True, timezone=zone)
    same(found, by_hand(rows))
    assert found.attrs["is_grouped"]


def refusal(source, large, **settings):
    with pytest.raises(ValueError, match=r"\w") as caught:
        table(source, large, **settings)
    return str(caught.value)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("time", "2025-03-30 20:00:00+01:00", "mixes times"),
        ("time", "infinity", "not a date"),
        ("time", "epoch", "not a date"),
        ("time", "", "is empty in row 1502"),
        ("place", " ", "is empty in row 1502"),
        ("fare", "inf", "not a number"),
        ("fare", "12k", "not a number"),
        ("fare", "1.234", "ambiguous"),
    ],
)
def test_a_late_bad_cell_gets_the_same_refusal_in_a_large_file(column, cell, message):
    rows = events(np.random.default_rng(0), LABELS[0], None)
    rows = rows.astype({"fare": int}).astype(str)
    rows.loc[1500, column] = cell
    rows.to_csv("a.csv", sep=";", index=False)
    assert message in refusal("a.csv", False)
    assert refusal("a.csv", True) == refusal("a.csv", False)


def test_offsets_that_change_late_need_a_timezone_in_a_large_file_too():
    events(np.random.default_rng(0), LABELS[0], "Europe/London").to_csv("a.csv")
    assert refusal("a.csv", True) == refusal("a.csv", False)
    assert "several UTC offsets" in refusal("a.csv", True)


@pytest.mark.parametrize("large", [False, True])
def test_names_that_differ_only_in_case(large):
    rows = events(np.random.default_rng(0), LABELS[0], None)
    both = rows.copy()
    both.insert(0, "Fare", 100 * rows["fare"])
    both.to_csv("a.csv", index=False)
    both.to_parquet("a.parquet")
    for source in ("a.csv", "a.parquet", pl.from_pandas(both).lazy()):
        same(table(source, large), by_hand(rows))
    with pytest.raises(ValueError, match="Two columns are named 'fare'"):
        table(duckdb.read_parquet("a.parquet"))


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("by_arrow", [False, True])
def test_int96_is_utc_unless_its_writer_says_otherwise(large, zone, by_arrow):
    rows = events(np.random.default_rng(0), LABELS[0], zone)
    options = {"use_deprecated_int96_timestamps": True, "store_schema": by_arrow}
    pq.write_table(pa.Table.from_pandas(rows), "a.parquet", **options)
    if zone is None and not by_arrow:
        rows["time"] = rows["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    same(table("a.parquet", large, timezone="Asia/Tokyo"), by_hand(rows))


@pytest.mark.parametrize("aggregate", [["sum", "n=count"], None])
def test_the_zone_of_a_session_is_reported_and_not_used(aggregate):
    times = pd.date_range("2025-05-05", periods=48, freq="h", tz="UTC", unit="us")
    pd.DataFrame({"time": times, "fare": 1.0}).to_parquet("a.parquet")
    database = duckdb.connect()
    database.execute("SET TimeZone = 'America/New_York'")
    options = {"timestamp": "time", "outcome": "fare", "aggregate": aggregate and "sum"}
    settings = resolve("plan", None, options).settings
    found = read_table(settings, database.read_parquet("a.parquet"))
    assert found.frame["day"].nunique() == 2
    assert "'America/New_York'" in found.notes[0]


@pytest.mark.parametrize("large", [False, True])
def test_a_folders_name_gives_way_to_a_column_and_empty_parts_are_skipped(large):
    rows = events(np.random.default_rng(0), LABELS[0], None)
    Path("out/place=all").mkdir(parents=True)
    rows[:0].to_parquet("out/place=all/0.parquet")
    rows.to_parquet("out/place=all/1.parquet")
    same(table("out", large), by_hand(rows))


@pytest.mark.parametrize("route", ["file", "large file", "polars", "lazy polars"])
def test_long_codes_stay_apart_beside_empty_cells(route):
    rows = pl.from_pandas(events(np.random.default_rng(0), LABELS[3], None))
    rows = rows.with_columns(cell=pl.when(pl.col("fare") > 0).then("place"))
    rows.write_parquet("a.parquet")
    source = {"polars": rows, "lazy polars": rows.lazy()}.get(route, "a.parquet")
    options = {"timestamp": "time", "outcome": "fare", "aggregate": "sum", "by": "cell"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan, "LARGE_BYTES", 0 if route == "large file" else 10**9)
        found = read_table(resolve("plan", None, options).settings, source)
    assert list(found.outcomes.segments) == ["(empty)", *map(str, LABELS[3])]
