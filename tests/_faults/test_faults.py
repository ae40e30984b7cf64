"""A broken experiment is named, and gets no verdict if that could change it."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import skcqte
from events import QUICK, hours, schedule_of, total, trips
from helpers import warnings_of
from skcqte._faults.steps import _clearest, find_step
from skcqte._settings.choices import FAULT_KINDS
from skcqte._sources import scan
from skcqte._table import routes
from skcqte.datasets import load_flights
from skcqte.preprocessing import make_panel

TABLE = hours()
DAY = TABLE["time"].dt.day.where(TABLE["time"].dt.month == 5, 32)  # from 5
EVENTS = {"outcome": "fare", "aggregate": "sum"}


def analyze(export, **settings):
    options = QUICK | {"outcome": "sales", "schedule": schedule_of(TABLE)} | settings
    others = ("input", "absent rows", "horizon", "joint switching", "placeholder")
    others += ("fading",)  # some faults lie in one half of the days
    with warnings_of(*FAULT_KINDS, *others):
        return skcqte.analyze(export, **options)


def faults(result):
    return {f.kind: f.severity for f in result.findings if f.kind in FAULT_KINDS}


def said(result, kind):
    return next(one for one in result.findings if one.kind == kind)


def towns(table=TABLE, names=("north", "south", "east")):
    rng = np.random.default_rng(0)
    parts = [
        table.assign(region=name, sales=table["sales"] + rng.normal(0, 2, len(table)))
        for name in names
    ]
    return pd.concat(parts, ignore_index=True)


def test_a_sound_experiment_has_no_fault():
    for result in (analyze(TABLE), analyze(trips(TABLE), **EVENTS)):
        assert faults(result) == {}
        assert result.decision.action == "ship"


@pytest.mark.parametrize(
    ("name", "labels", "settings"),
    [
        ("arm", [0, 1], {}),
        ("arm", [0, 1], {"treatment": "arm"}),
        ("Treatment", [False, True], {}),
        ("variant", ["control", "treatment"], {}),
        ("policy", ["blue", "green"], {"control": "blue"}),
        ("newDispatchFlag", ["OFF", "ON"], {}),
        ("x", ["b", "a"], {"treatment": "x", "control": "b"}),
    ],
)
def test_a_flag_that_was_wired_the_wrong_way_round(name, labels, settings):
    def export(ran):
        return TABLE.drop(columns="arm").assign(**{name: np.array(labels)[ran]})

    assert faults(analyze(export(TABLE["arm"]), **settings)) == {}
    result = analyze(export(1 - TABLE["arm"]), **settings)
    assert faults(result) == {"logged arm": "distrust"}
    assert result.decision.action == "do not ship"
    assert "672 of 672 rows" in result.warnings[0]
    assert "wrong way round" in result.warnings[0]
    stored = pickle.loads(pickle.dumps(result.scorecard))
    assert not stored.trusted_
    assert not stored.estimators_["sales"].trusted_


def test_a_few_wrong_arms_are_named_and_leave_the_verdict():
    result = analyze(TABLE.assign(arm=TABLE["arm"].mask(DAY == 12, 0)))
    assert faults(result) == {"logged arm": "caution"}
    assert "on 2025-05-12." in said(result, "logged arm")
    assert result.decision.action == "ship"


def test_a_column_that_is_not_this_experiments_log_does_no_harm():
    export = TABLE.drop(columns="arm")
    assert faults(analyze(export.assign(pricing_arm=hours(seed=5)["arm"]))) == {}
    for cells in ("v2", np.where(TABLE["arm"], "green", "blue")):
        assert faults(analyze(export.assign(policy=cells))) == {"logged arm": "note"}
    assert faults(analyze(TABLE.assign(arm=TABLE["arm"].mask(DAY < 9)))) == {}


def test_an_accepted_fault_is_still_reported(command):
    export = TABLE.assign(arm=TABLE["arm"].mask(DAY > 12, 0))
    assert faults(analyze(export)) == {"logged arm": "distrust"}
    export.to_csv("a.csv", index=False)
    schedule_of(TABLE).to_csv("plan.csv", index=False)
    _, out, err = command(
        "analyze a.csv --timestamp time --outcome sales --schedule plan.csv --horizon "
        "1 --quantiles mean --accept 'logged arm' zeros"
    )
    assert out.startswith("Ship")
    assert "2025-05-13 to 2025-06-01" in err


def test_make_panel_names_a_wrong_arm():
    rows = TABLE.assign(arm=TABLE["arm"].mask(DAY == 12, 0))
    with pytest.warns(UserWarning, match="logged arm differs.*on 2025-05-12"):
        panel = make_panel(rows, "time", treatment="arm", schedule=schedule_of(TABLE))
    assert panel["arm"].equals(TABLE["arm"])


ROUTES = ["frame", "lazy", "folder", "large folder", "too large to compare"]


def by_route(route, parts, monkeypatch):
    if "large" in route:
        monkeypatch.setattr(scan, "LARGE_BYTES", 0)
    if route == "too large to compare":
        monkeypatch.setattr(routes, "ALL_COMPARED", 0)
        monkeypatch.setattr(routes, "_FIRST_COMPARED", 2000)
    rows = pd.concat(parts, ignore_index=True)
    if route in ("frame", "lazy"):
        return rows if route == "frame" else pl.from_pandas(rows).lazy()
    Path("out").mkdir(exist_ok=True)
    for i, part in enumerate(parts):
        part.to_csv(f"out/{i}.csv", index=False)
    return "out"


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("has_ids", [False, True])
def test_two_exports_that_overlap(route, has_ids, monkeypatch):
    rows = trips(TABLE)
    if has_ids:
        rows["orderId"] = "W" + rows.index.astype(str)
    assert (
        "caution"
        not in faults(analyze(by_route(route, [rows], monkeypatch), **EVENTS)).values()
    )
    again = rows[rows["time"].between("2025-05-05 00:00", "2025-05-14 22:00")]
    result = analyze(by_route(route, [rows, again], monkeypatch), **EVENTS)
    assert not result.scorecard.trusted_
    assert "on 2025-05-05 to 2025-05-14" in str(result).replace("\n ", "")


@pytest.mark.parametrize("route", ROUTES)
def test_one_arm_that_logs_some_events_twice(route, monkeypatch):
    rows = trips(TABLE, 40).reset_index(names="trip_id")
    rows["fare"] = np.random.default_rng(0).normal(10, 1, len(rows)).round(2)
    again = rows[rows["arm"] == 1].sample(frac=0.09, random_state=0)
    both = pd.concat([rows, again]).sort_values("time")
    result = analyze(by_route(route, [both], monkeypatch), **EVENTS)
    assert result.decisions()["low"].iloc[0] > 0
    assert result.decision.action == "do not ship"
    assert "'trip_id'" in str(result)


def test_equal_events_and_customers_who_return_are_no_duplicates():
    rows = trips(TABLE, 200).assign(fare=5.0)
    rows["time"] = rows["time"].dt.floor("min")
    assert faults(analyze(rows, **EVENTS)) == {}
    rows = trips(TABLE)
    rows["customer_id"] = np.random.default_rng(0).integers(2000, size=len(rows))
    assert faults(analyze(rows, **EVENTS)) == {}


@pytest.mark.parametrize("route", ROUTES[:4])
@pytest.mark.parametrize(
    ("again", "days"), [(DAY == 12, "05-12"), (DAY > 0, "05-05 to 2025-06-01")]
)
def test_windows_that_are_summed_twice(route, again, days, monkeypatch):
    source = by_route(route, [TABLE, TABLE[again]], monkeypatch)
    result = analyze(source, aggregate="sum")
    assert f"on 2025-{days} seem to be there twice" in said(result, "duplicates")


@pytest.mark.parametrize("settings", [{"aggregate": "sum"}, {"region": "region"}])
def test_rows_of_totals(settings):
    rows = towns()
    assert faults(analyze(rows.replace({"east": "Total"}), **settings)) == {}
    sums = rows.groupby(["time", "arm"], as_index=False)["sales"].sum()
    rows = pd.concat([rows, sums.assign(region="Total")])
    result = analyze(rows.sort_values("time", kind="stable"), **settings)
    assert faults(result) == {"totals": "distrust"}
    assert "'Total'" in said(result, "totals")


def test_an_outage_is_weighed_against_the_verdict():
    down = TABLE["time"].between("2025-05-12 10:00", "2025-05-12 19:00")
    result = analyze(TABLE.assign(sales=TABLE["sales"].mask(down, 0)))
    assert "10 rows on 2025-05-12" in said(result, "zeros")
    # It is the only thing that happens, and falls on the old policy.
    flat = TABLE.assign(sales=TABLE["sales"] - 5 * TABLE["arm"])
    down = DAY.isin([9, 13]) & (TABLE["arm"] == 0)
    result = analyze(flat.assign(sales=flat["sales"].mask(down, 0)))
    assert total(result) > 100
    assert faults(result)["zeros"] == "distrust"


@pytest.mark.parametrize("last", [6, 8, 20, 31])
def test_days_to_come_that_are_written_as_zeros(last):
    result = analyze(TABLE.assign(sales=TABLE["sales"] * (last >= DAY)))
    assert faults(result) == {"zeros": "distrust"}
    assert "still to come" in said(result, "zeros")


@pytest.mark.parametrize(
    "is_zero",
    [
        TABLE["time"].dt.hour < 6,
        TABLE["time"].dt.day_of_week == 6,
        TABLE["arm"] == 0,
        np.random.default_rng(0).random(len(TABLE)) < 0.4,
    ],
)
def test_zeros_that_belong_to_the_market(is_zero):
    assert faults(analyze(TABLE.assign(sales=TABLE["sales"].mask(is_zero, 0)))) == {}


@pytest.mark.parametrize("factor", [100, 0.01, 2, 0.5])
@pytest.mark.parametrize("days", [(26, 40), (12, 19)])
def test_a_step(factor, days):
    sales = TABLE["sales"].mask(DAY.between(*days), TABLE["sales"] * factor)
    result = analyze(TABLE.assign(sales=sales))
    assert f"2025-05-{days[0]} to " in said(result, "step")
    found = re.search(r"it is (\S+) times", said(result, "step"))[1]
    assert_allclose(float(found), factor, rtol=0.03)
    assert factor in (2, 0.5) or result.decisions()["verdict"].iloc[0] == "distrusted"


def test_a_step_in_one_region_and_none_in_steady_growth():
    rows = towns()
    rows.loc[(rows["region"] == "east") & (rows["time"] > "2025-05-20"), "sales"] *= 60
    assert "in 'east'" in said(analyze(rows, region="region"), "step")
    growth = np.linspace(1, 3, len(TABLE))
    assert faults(analyze(TABLE.assign(sales=TABLE["sales"] * growth))) == {}


def test_a_season_is_no_step_but_a_step_within_a_year_is():
    days = np.arange(364)
    noise = np.random.default_rng(0).normal(0, 0.03, (364, 1, 1))
    values = np.exp(0.5 * np.sin(days / 364 * 2 * np.pi)[:, None, None] + noise)
    arms = np.zeros_like(values)
    assert find_step(values, arms, days, 1) is None
    flat = np.exp(noise) * np.where(days < 250, 1, 1.5)[:, None, None]
    assert (find_step(flat, arms, days, 1).days == (days >= 250)).all()


def test_the_step_is_that_of_least_squares():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(20), rng.normal(size=(20, 2))])
    days = np.isin(np.arange(20), range(5, 12))
    levels = days + rng.normal(0, 0.05, 20)
    step = _clearest(levels, design, 1)
    coef = np.linalg.lstsq(np.column_stack([days, design]), levels, rcond=None)[0]
    assert (step.days == days).all()
    assert_allclose(step.factor, np.exp(coef[0]))


def test_one_value_stays_in_the_mean_and_is_named():
    row = TABLE.index[(DAY == 17) & (TABLE["arm"] == 0)][3]
    whale = TABLE.assign(sales=TABLE["sales"] + 3000 * (TABLE.index == row))
    result = analyze(whale.assign(other=TABLE["sales"]), outcome=["other", "sales"])
    assert f"2025-05-17 in interval {row % 24}" in said(result, "single value")
    assert list(result.decisions()["verdict"]) == ["rose", "distrusted"]
    accepted = analyze(whale, accept="single value")
    assert_allclose(total(accepted), total(result, 1))
    assert abs(total(accepted) - 120) > 50


def test_a_place_or_a_day_that_the_export_lacks():
    rows = towns()
    schedule = schedule_of(rows).assign(region=rows["region"])
    options = {"schedule": schedule, "region": "region"}
    result = analyze(rows[rows["region"] != "east"], **options)
    assert faults(result) == {"missing place": "distrust"}
    assert "'east'" in said(result, "missing place")
    lost = (rows["region"] == "east") & (rows["time"].dt.day == 12)
    result = analyze(rows[~lost], **options)
    assert faults(result) == {"missing day": "caution"}
    assert "2025-05-12 in 'east'" in said(result, "missing day")
    assert faults(analyze(TABLE[DAY > 14])) == {"missing day": "distrust"}
    assert faults(analyze(TABLE[TABLE["time"].dt.day_of_week != 2])) == {}


def test_a_fault_is_reported_before_there_is_an_estimate():
    result = analyze(TABLE.assign(arm=1 - TABLE["arm"])[:48])
    assert faults(result) == {"logged arm": "distrust"}


def test_a_plan_reports_the_faults_of_its_history():
    past = hours(42).assign(sales=lambda t: t["sales"].mask(t.index // 24 == 9, 0))
    with warnings_of("zeros", "input"):
        plan = skcqte.plan(
            past, timestamp="time", outcome="sales", days=14, runs=2, seed=0, horizon=1
        )
    assert "2025-05-14" in said(plan, "zeros")


@pytest.mark.rates
def test_real_days_with_their_storms_are_seldom_doubted_and_broken_ones_are():
    flights = load_flights().frame.rename(columns={"delay_minutes": "sales"})
    flights["time"] = flights["day"] + pd.to_timedelta(flights["hour"], "h")
    sound = []
    broken = []
    for seed, first in enumerate(range(0, 330, 5)):
        rows = flights[14 * first : 14 * (first + 28)][["time", "sales"]]
        rows["arm"] = hours(seed=seed)["arm"].to_numpy()[: len(rows)]
        options = {"schedule": schedule_of(rows), "resamples": 39}
        sound.append(faults(analyze(rows, **options)))
        rows.loc[rows.index[140:154], "sales"] = 0
        broken.append("zeros" in faults(analyze(rows, **options)))
    assert np.mean([bool(one) for one in sound]) <= 0.1
    assert np.mean(["distrust" in one.values() for one in sound]) <= 0.02
    assert np.mean(broken) >= 0.9
