"""Every kind of source gives the same answer, or one message."""

import json
import shutil
import sqlite3
import zipfile
from functools import cache
from pathlib import Path

import duckdb
import ibis
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import skcqte
from events import QUICK, hours, schedule_of, total, trips
from helpers import may_warn, warnings_of
from skcqte._sources import scan, streams
from skcqte.exceptions import DesignWarning

ZONE, FARE = "Europe/Berlin", 'fare."; DROP TABLE t; --'
NUMBERS = ["baseline", "estimate", "low", "high"]


@cache
def planned():
    """Return a plan, and its trips in UTC across the end of summer time."""
    past = trips(hours(42, "2025-09-01").assign(arm=0)).rename(columns={"fare": FARE})
    with pytest.warns(DesignWarning, match="The history has room for"):
        plan = skcqte.plan(
            past,
            timestamp="time",
            timezone=ZONE,
            outcome=[FARE, "trips", f"{FARE}/trips", f"{FARE}:p90"],
            aggregate=["sum", "trips=count"],
            horizon="1h",
            days=14,
            start="2025-10-20",
            runs=2,
            seed=0,
        )
    rows = trips(plan.schedule.set_axis(["time", "arm"], axis=1), seed=1)
    rows = rows.assign(time=rows["time"].dt.tz_convert("UTC").dt.as_unit("us"))
    return plan, rows.drop(columns="arm").rename(columns={"fare": FARE})


def answer(source, folder="plan"):
    options = {"quantiles": "mean", "resamples": 19, "by": "area"}
    with warnings_of("overridden", "input", "absent rows", "fading"):
        result = skcqte.analyze(source, settings=f"{folder}/plan.toml", **options)
    assert [text for text in result.warnings if "slower" in text] == []
    return pd.concat([result.decisions()[NUMBERS], result.segments()[NUMBERS]])


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    planned()[0].save((folder := tmp_path_factory.mktemp("plan")) / "plan.toml")
    return answer(planned()[1], folder)


@pytest.fixture
def export():
    plan, rows = planned()
    for folder in ("plan", "days", "text"):
        Path(folder).mkdir()
    plan.save("plan/plan.toml")
    rows.to_parquet("all.parquet")
    for week, part in rows.groupby(rows["time"].dt.isocalendar().week):
        part.to_parquet(f"days/[{week}].parquet")
        part.to_csv(f"text/{week}.csv", index=False)
    return rows


SOURCES = {
    "folder": lambda: "days",
    "pattern": lambda: "text/*.csv",
    "list": lambda: sorted(Path("days").iterdir()),
    "large folder": lambda: "days",
    "large pattern": lambda: "text/*.csv",
    "polars": lambda: pl.read_parquet("all.parquet"),
    "lazy polars": lambda: pl.scan_parquet("all.parquet"),
    "duckdb": lambda: duckdb.read_parquet("all.parquet"),
    "ibis": lambda: ibis.memtable(planned()[1]),
}


def test_the_planted_effect_is_found_from_the_settings_alone(expected):
    per_trip = expected.iloc[2]
    assert abs(per_trip["estimate"] - 0.5) < 0.3
    assert per_trip["low"] > 0


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_answer(export, expected, kind, monkeypatch):
    if kind.startswith(("large", "lazy", "duckdb", "ibis")):
        monkeypatch.setattr(scan, "LARGE_BYTES", 0)
        # The limits are on what is collected, which is less than the events.
        monkeypatch.setitem(streams.LIMITS, "rows", int(0.8 * len(export)))
    assert_allclose(answer(SOURCES[kind]()), expected, rtol=1e-6)


@pytest.mark.spark
def test_spark_gives_the_same_answer(export, expected):
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.master("local[1]").config(
        "spark.ui.enabled", "false"
    )
    builder = builder.config("spark.driver.host", "127.0.0.1")
    builder = builder.config("spark.sql.session.timeZone", "Asia/Kolkata")
    with builder.config("spark.sql.shuffle.partitions", "1").getOrCreate() as spark:
        frame = spark.read.parquet(str(Path("all.parquet").resolve()))
        assert_allclose(answer(frame), expected, rtol=1e-6)


def test_the_command_line_and_a_moved_folder(export, expected, command):
    shutil.move("plan", "elsewhere")
    line = "analyze days --settings elsewhere/plan.toml --resamples 19 --format json"
    result = json.loads(command(f"{line} --quantiles mean")[1])
    assert_allclose(pd.DataFrame(result["decisions"])[NUMBERS], expected[:4], rtol=1e-6)
    assert "overridden for --quantiles." in result["warnings"][0]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda rows: rows.drop(columns="area").to_parquet("days/z.parquet"),
            r"z.parquet': The file lacks the columns 'area'",
        ),
        (
            lambda rows: Path("days/z.parquet").write_bytes(b"PAR1 broken"),
            r"z.parquet': The file cannot be read",
        ),
        (
            lambda rows: [path.unlink() for path in Path("days").iterdir()],
            "no CSV, Parquet or Excel file in 'days'",
        ),
        (
            lambda rows: (
                rows[50:53].assign(**{FARE: np.nan}).to_parquet("days/z.parquet")
            ),
            "is empty in",
        ),
    ],
)
def test_a_bad_folder_is_one_message(export, spoil, message, large, monkeypatch):
    monkeypatch.setattr(scan, "LARGE_BYTES", 0 if large else 10**9)
    spoil(export)
    with pytest.raises(ValueError, match=message):
        answer("days")


def test_a_bad_cell_names_its_file_and_row():
    table = hours().astype({"sales": str})
    table.loc[402, "sales"] = "lots"
    table[:400].to_csv("a.csv", index=False)
    table[400:].to_csv("b.csv", index=False)
    with pytest.raises(ValueError, match=r"'lots' in row 4 of 'b\.csv'"):
        skcqte.analyze("*.csv", outcome="sales", treatment="arm", **QUICK)


@pytest.mark.parametrize(
    "settings",
    [{"burn_in": "10min"}, {"between": ["07:00", "19:00"]}, {"freq": "20min"}],
)
@may_warn("absent rows", "input")
def test_grouping_keeps_the_rules_of_the_clock(settings):
    rows = trips(hours(14), 40)[20:]
    rows.loc[rows.index[::7], "fare"] = np.nan
    options = {
        "outcome": "fare",
        "aggregate": "mean",
        "treatment": "arm",
        **QUICK,
        **settings,
    }
    whole, grouped = (
        skcqte.analyze(one, **options) for one in (rows, pl.from_pandas(rows).lazy())
    )
    assert grouped.warnings == whole.warnings
    assert_allclose(total(grouped), total(whole))


@may_warn("absent rows", "input")
def test_missing_windows_are_seen_in_a_lazy_source():
    rows = (
        hours(14)
        .set_index("time")
        .resample("5min")
        .ffill()
        .reset_index()
        .drop(index=100)
    )
    options = {"outcome": "sales", "aggregate": "sum", "treatment": "arm", **QUICK}
    result = skcqte.analyze(pl.from_pandas(rows).lazy(), **options)
    assert "windows of 5 minutes are missing" in result.warnings[0]


def test_arrow_dates_numpy_lengths_lzma_and_sqlite():
    table, options = hours(), {"outcome": "sales", "treatment": "arm", **QUICK}
    right = total(skcqte.analyze(table, freq=np.timedelta64(1, "h"), **options))
    assert_allclose(right, 120, rtol=0.15)
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("a.csv", table.to_csv(index=False))
    assert_allclose(total(skcqte.analyze("a.zip", **options)), right)
    dates = table["time"].dt.date.astype(pd.ArrowDtype(pa.date32()))
    keyed = table.assign(date=dates, hour=table["time"].dt.hour)
    by_day = options | {"timestamp": None, "day": "date", "interval": "hour"}
    assert_allclose(
        total(skcqte.analyze(keyed, schedule=schedule_of(table), **by_day)), right
    )
    daily = skcqte.preprocessing.make_panel(keyed[["date", "sales"]][::24], "date")
    assert len(daily) == 28
    with sqlite3.connect("a.db") as database:
        table.to_sql("t", database)
    database.close()
    with pytest.raises(ValueError, match="SQLite database"):
        skcqte.analyze("a.db", **options)
