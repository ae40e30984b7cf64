"""Warehouses: what they are asked, and that they answer as pandas does."""

import os
import sqlite3
import uuid
from contextlib import closing

import ibis
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import skcqte
from events import QUICK, hours, trips
from helpers import may_warn

pytestmark = may_warn("input", "placeholder", "impossible range", "horizon")
METRICS = {
    "outcome": ["fare", "tipped", "wait", "fare:p90"],
    "aggregate": ["sum", "wait=mean"],
}


def log():
    rows = trips(hours(14))
    rng = np.random.default_rng(0)
    wait = np.where(rng.random(len(rows)) < 0.02, -1, rng.gamma(9, 30, len(rows)))
    return rows.assign(
        tipped=rng.random(len(rows)) < 0.3,
        wait=np.where(rng.random(len(rows)) < 0.05, np.nan, wait),
        secret="not to be fetched",
    )


def in_sqlite(rows, name):
    with closing(sqlite3.connect("log.db")) as database:
        rows.to_sql(name, database, index=False)
    return ibis.sqlite.connect("log.db").table(name)


def assert_as_in_pandas(source, rows, **settings):
    ours, theirs = (
        skcqte.analyze(x, treatment="arm", **QUICK | METRICS | settings)
        for x in (source, rows)
    )
    assert not [text for text in ours.warnings if "slower" in text]
    numbers = ["baseline", "estimate", "low", "high"]
    assert_allclose(ours.decisions()[numbers], theirs.decisions()[numbers], rtol=1e-6)
    assert_allclose(ours.profile, theirs.profile)
    return ours


def test_sqlite_sums_and_ranks_its_own_rows():
    rows = log()
    result = assert_as_in_pandas(in_sqlite(rows, "trips"), rows)
    assert result.profile["placeholders"].sum() == (rows["wait"] == -1).sum()


@pytest.fixture
def queries(monkeypatch):
    """Record each query that is run through Ibis."""
    found = []
    run = ibis.expr.types.Table.to_pyarrow

    def recorded(table, **options):
        found.append(table)
        return run(table, **options)

    monkeypatch.setattr(ibis.expr.types.Table, "to_pyarrow", recorded)
    return found


@pytest.mark.parametrize("dialect", ["mysql", "mssql", "bigquery", "postgres"])
def test_queries_compile_and_fetch_no_other_column(queries, dialect):
    assert_as_in_pandas(in_sqlite(log(), "trips"), log())
    hourly = in_sqlite(hours().assign(secret="no"), "hours")
    skcqte.analyze(hourly, treatment="arm", outcome="sales", **QUICK)
    assert len(queries) >= 6
    for query in queries:
        sql = str(ibis.to_sql(query, dialect=dialect))
        assert "secret" not in sql
        assert "area" not in sql
        assert not {"secret", "area"} & set(query.columns)


def test_a_misspelt_column_of_a_lazy_frame_gets_a_suggestion():
    with pytest.raises(ValueError, match=r"no column 'sale'.*'sales'"):
        skcqte.analyze(
            pl.from_pandas(hours()).lazy(), treatment="arm", outcome="sale", **QUICK
        )


def test_nested_columns_stop_nothing_unless_they_are_used():
    rows = log()
    frame = pl.from_pandas(rows).with_columns(at=pl.struct(x=1.0), stops=pl.lit([1, 2]))
    assert_as_in_pandas(frame, rows)
    with pytest.raises(ValueError, match=r"'at' has '<Struct>'"):
        skcqte.analyze(frame, treatment="arm", outcome="at", aggregate="sum", **QUICK)


@pytest.mark.postgres
@pytest.mark.parametrize("kind", ["timestamp", "timestamptz"])
def test_postgres_with_uuids_numerics_and_booleans(kind):
    rows = log()
    ids = [uuid.UUID(int=i) for i in range(len(rows))]
    rows = rows.assign(trip_id=list(map(str, ids)), rider=list(map(str, ids)))
    if kind == "timestamptz":
        rows["time"] = rows["time"].dt.tz_localize("UTC")
    database = ibis.connect(os.environ["SKCQTE_POSTGRES"])
    columns = (
        f"time {kind}, arm smallint, area text, fare numeric(8, 2), tipped boolean, "
        "wait double precision, secret text, trip_id uuid, rider uuid"
    )
    with database.con.cursor() as cursor:
        cursor.execute(f"CREATE TABLE trips_{kind} ({columns}, remarks jsonb)")
        try:
            with cursor.copy(f"COPY trips_{kind} FROM STDIN") as copy:
                for row in rows.itertuples(index=False):
                    copy.write_row([*row, "{}"])
            table = database.table(f"trips_{kind}")
            assert_as_in_pandas(table, rows)
            twice = table.union(table.filter(table.time.day() == 7))
            with pytest.warns(UserWarning, match="duplicates, with the 'trip_id'"):
                skcqte.analyze(twice, treatment="arm", **QUICK | METRICS)
        finally:
            cursor.execute(f"DROP TABLE trips_{kind}")
