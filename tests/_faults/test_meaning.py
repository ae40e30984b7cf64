"""Rows that do not mean what they seem to are named, and sound ones are not."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import skcqte
from events import QUICK, hours, total, trips
from skcqte._settings.choices import FAULT_KINDS

ENGINES = {"pandas": lambda rows: rows, "polars": lambda x: pl.from_pandas(x).lazy()}
SUMMED = {"outcome": "fare", "aggregate": "sum"}


def analyze(export, **settings):
    with warnings.catch_warnings(action="ignore"):
        return skcqte.analyze(export, **QUICK | {"treatment": "arm"} | settings)


def faults(result):
    return {f.kind: f.severity for f in result.findings if f.kind in FAULT_KINDS}


def by_chance(rows, old, new):
    return np.random.default_rng(1).random(len(rows)) < np.where(rows["arm"], new, old)


@pytest.mark.parametrize("engine", ENGINES.values())
@pytest.mark.parametrize(
    "outcome", [{"outcome": "fare:p90"}, {"outcome": "fare", "aggregate": "mean"}]
)
@pytest.mark.parametrize(
    ("value", "shares", "expected"),
    [
        (np.nan, (0.02, 0.1), {"empty cells": "distrust"}),
        (np.nan, (0.05, 0.05), {}),
        (-1, (0.08, 0.01), {"placeholder": "distrust"}),
        (-999, (0.02, 0.02), {"placeholder": "caution"}),
        (99_999, (0, 0.03), {"placeholder": "distrust"}),
    ],
)
def test_missing_values_by_arm(engine, outcome, value, shares, expected):
    rows = trips(hours())
    marked = by_chance(rows, *shares)
    result = analyze(
        engine(rows.assign(fare=rows["fare"].mask(marked, value))), **outcome
    )
    assert expected.items() <= faults(result).items()
    assert bool(faults(result)) == bool(expected)
    counted = result.profile["empty" if np.isnan(value) else "placeholders"]
    assert_allclose(counted, np.bincount(rows["arm"], marked))
    assert_allclose(result.profile["rows"], rows["arm"].value_counts().sort_index())


def test_negative_values_and_scores_are_no_placeholders():
    rows = trips(hours())
    for values in ((rows["fare"] - 5).clip(lower=-1), np.sign(rows["fare"] - 10)):
        assert not faults(
            analyze(rows.assign(fare=values), outcome="fare", aggregate="mean")
        )


def test_a_fault_touches_only_the_metrics_of_its_column():
    rows = trips(hours())
    rows["wait"] = rows["fare"].mask(by_chance(rows, 0, 0.2))
    settings = {"outcome": ["fare", "wait"], "aggregate": ["sum", "wait=mean"]}
    result = analyze(rows, **settings)
    assert list(result.decisions()["verdict"] == "distrusted") == [False, True]
    assert "What was counted" in result.report()
    assert analyze(rows, accept="empty cells", **settings).scorecard.trusted_


@pytest.mark.parametrize("period", ["D", "W", "Y"])
def test_a_running_total(period):
    table = hours()
    table["sales"] = table.groupby(table["time"].dt.to_period(period))["sales"].cumsum()
    assert faults(analyze(table, outcome="sales"))["running total"] == "distrust"


def test_a_day_that_only_gets_busier_is_no_running_total():
    table = hours()
    table["sales"] += 20 * table["time"].dt.hour + 500
    assert not faults(analyze(table, outcome="sales"))


@pytest.mark.parametrize("engine", ENGINES.values())
def test_an_orders_total_on_each_of_its_lines(engine):
    orders = trips(hours()).rename_axis("booking_id").reset_index()
    lines = orders.loc[orders.index.repeat(1 + orders.index % 5)]
    lines = lines.assign(item_no=np.arange(len(lines)))
    assert faults(analyze(engine(lines), **SUMMED))["repeated values"] == "distrust"
    own = lines.assign(fare=lines["fare"] + lines["item_no"] % 7)
    assert not faults(analyze(engine(own), **SUMMED))


def test_a_histograms_rows_need_their_weight():
    rows = trips(hours(), rate=60)
    keys = [rows["time"].dt.floor("h"), "arm", rows["fare"].round(1)]
    buckets = rows.groupby(keys).size().rename("n").reset_index()
    assert faults(analyze(buckets, outcome="fare:p50"))["repeated values"] == "distrust"
    assert not faults(analyze(buckets, outcome="fare:p50", weight="n"))


@pytest.mark.parametrize("name", ["what", "metric_name"])
def test_measures_in_one_column(name):
    table = hours(56)
    long = table.assign(views=9 * table["sales"]).melt(["time", "arm"], var_name=name)
    with pytest.raises(
        ValueError, match=f"'{name}' tells them apart, as 'sales', 'views'"
    ):
        analyze(long, outcome="value")
    if name == "metric_name":
        result = analyze(long, outcome="value", aggregate="sum")
        assert faults(result) == {"units": "distrust"}


@pytest.mark.parametrize(("rate", "severity"), [(150, "distrust"), (1.2, "caution")])
def test_markets_in_their_own_currencies(rate, severity):
    table = pd.concat(
        hours(seed=i).assign(city=city, currency_code=code, rate=k)
        for i, (city, code, k) in enumerate([("a", "EUR", 1), ("b", "XYZ", rate)])
    )
    table["sales"] *= table.pop("rate")
    assert faults(analyze(table, outcome="sales", market="city")) == {"units": severity}


def test_a_market_far_from_its_own_history():
    past, now = (
        pd.concat(hours(start=start, seed=i).assign(city=c) for i, c in enumerate("ab"))
        for start in ("2025-04-07", "2025-05-05")
    )
    settings = {"outcome": "sales", "market": "city", "history": past}
    assert not faults(analyze(now, **settings))
    now["sales"] *= np.where(now["city"] == "b", 100, 1)
    assert faults(analyze(now, **settings)) == {"units": "distrust"}


@pytest.mark.parametrize("name", ["wait_p90", "P99 wait", "median wait"])
def test_hourly_percentiles_are_not_summed_in_silence(name):
    result = analyze(hours().rename(columns={"sales": name}), outcome=name)
    assert "summed rate" in [one.kind for one in result.findings]


@pytest.mark.parametrize(
    "write",
    [
        lambda x: x,
        lambda x: x.astype(str),
        lambda x: x.map(lambda one: str(one.to_pytimedelta())),
        lambda x: x.map(lambda one: one.isoformat()),
        lambda x: (pd.Timestamp(0) + x).dt.time,
    ],
)
def test_durations_are_read_in_seconds(write):
    table = hours().round({"sales": 0})
    result = analyze(
        table.assign(sales=write(pd.to_timedelta(table["sales"], "s"))), outcome="sales"
    )
    assert total(result) == total(analyze(table, outcome="sales"))
    assert "read in seconds" in result.warnings[0]


def test_an_average_may_be_empty_and_a_sum_may_not():
    table = hours()
    table.assign(wait=table["sales"].mask(table.index % 53 == 0)).to_csv("x.csv")
    result = analyze("x.csv", outcome=["sales", "wait"], average="wait")
    assert_allclose(total(result, 1), 5, atol=0.7)
    with pytest.raises(ValueError, match="'wait' is empty in row"):
        analyze("x.csv", outcome=["sales", "wait"])


@pytest.mark.parametrize(("sep", "quoting", "step"), [(",", 0, 1), ("\t", 2, 3)])
def test_rs_row_names(sep, quoting, step):
    table = hours()
    named = table.set_axis((1 + step * table.index).astype(str))
    named.to_csv("r.txt", sep=sep, quoting=quoting, index_label=False)
    assert_allclose(*(total(analyze(x, outcome="sales")) for x in ("r.txt", table)))
