"""Several markets in one experiment, against effects that are known."""

import itertools
import json
import pickle
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skcqte
from cities import (
    PAST,
    SIZES,
    START,
    analysed,
    cities,
    covers,
    first,
    found,
    planned,
    ran,
)
from helpers import lagged, may_warn, run
from skcqte._models.lag.holdouts import cross_fitted
from skcqte._models.lag.randomisation import choose_shuffle
from skcqte.design import make_schedule
from skcqte.model_selection import DayKFold
from skcqte.simulation._sides import deal

pytestmark = may_warn("input", "overridden")
ZONES = {"a": "America/New_York", "b": "Europe/London", "c": "Asia/Kolkata", "d": "UTC"}


def mirrored(seed, gains=0.05, held=(), together=False, days=14, **noise):
    """Return a table for the estimators, with a and d on one side."""
    table = cities(seed, days, **noise)
    arms = make_schedule(days, design="drifting", switch_length=8, random_state=seed)
    mirror = table["city"].isin([] if together else ["b", "c"])
    arm = (arms["treatment"].to_numpy().repeat(4) ^ mirror) * ~table["city"].isin(held)
    gain = table["city"].map(gains).fillna(0) if isinstance(gains, dict) else gains
    return table.assign(
        day=table["time"].dt.normalize(),
        interval=table["time"].dt.hour,
        treatment=arm.astype(int),
        sales=table["sales"] * (1 + gain * arm),
    )


def model(**settings):
    usual = {"horizon": "auto", "across_days": True, "states": [], "market": "city"}
    return lagged(**{"quantile": "mean", **usual, **settings})


def total(table, **settings):
    test = run(model(**settings), table, table["sales"], n_resamples=99)
    return test.summary().loc["total"]


@pytest.mark.parametrize(
    "gains", [{"a": 0.3}, {"d": 0.3}, {"a": 0.3, "b": -0.3}, {"a": 0.3, "d": -0.3}]
)
@pytest.mark.parametrize("quantile", ["mean", 0.5])
def test_the_total_is_the_sum_of_the_markets_own(gains, quantile):
    truth = 24 * sum(SIZES[city] * gain for city, gain in gains.items())
    tables = (mirrored(seed, gains) for seed in range(4))
    fits = (model(quantile=quantile, horizon=1).fit(X, X["sales"]) for X in tables)
    mean = np.mean([one.total_effect_ for one in fits])
    assert abs(mean - truth) < 0.005 * 24 * sum(SIZES.values())


def test_mirrored_markets_cancel_what_they_share():
    together, apart = (total(mirrored(0, 0, together=x)) for x in (True, False))
    assert 0.15 < apart["std_error"] / together["std_error"] < 0.5


@pytest.mark.parametrize(("shared", "low", "high"), [(0.06, 0.3, 0.7), (0, 0.85, 1.15)])
def test_holdouts_explain_what_is_shared_and_no_more(shared, low, high):
    ratios = []
    for seed in range(4):
        table = mirrored(seed, 0, held=["b", "c", "d"], shared=shared)
        alone = total(table.query("city == 'a'"))
        beside = total(table, holdout=["b", "c", "d"])
        ratios.append(beside["std_error"] / alone["std_error"])
    assert low < np.mean(ratios) < high


def test_cross_fitting_is_a_ridge_regression_on_the_other_days():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 20, 3))
    x /= np.sqrt((x**2).mean(axis=(0, 1)))
    y = x @ rng.normal(size=(3, 2))  # exact, so the least penalty predicts best
    for day, coef in enumerate(cross_fitted(x, y)):
        a, b = (np.delete(z, day, axis=0).reshape(100, -1) for z in (x, y))
        assert_allclose(coef, np.linalg.solve(a.T @ a + 1.2 * np.eye(3), a.T @ b))


def test_sides_are_the_best_of_all_splits():
    rng = np.random.default_rng(0)
    for _ in range(10):
        root = rng.gamma(2, size=(7, 3))
        variance = lambda signs: ((signs @ root) ** 2).sum()  # noqa: B023, E731
        least = min(map(variance, map(np.array, itertools.product([-1, 1], repeat=7))))
        assert variance(1 - 2 * deal(root @ root.T)) == pytest.approx(least)


@may_warn("absent rows")
def test_sides_stay_sides_when_a_market_joins_late():
    table = mirrored(0, {"b": 0.2}, days=21)
    table = table[(table["city"] != "b") | (table["day"] >= "2025-02-24")]
    fitted = model(horizon=1).fit(table, table["sales"])
    timeline = fitted.fit_.setup.timeline(fitted.fit_.panel)
    shuffle = choose_shuffle(timeline)
    times = shuffle.apply(np.random.default_rng(0).random((5, shuffle.n_draws)))
    arms = timeline.completed[times, np.arange(4)]
    assert (arms[..., 0] != timeline.completed[:, 0]).any()
    assert (arms ^ arms[..., :1] == [0, 1, 1, 0]).all()
    assert any("'b' lacks 7 days" in text for text in fitted.warnings_)
    assert fitted.total_effect_ == pytest.approx(0.2 * 24 * SIZES["b"], rel=0.2)


def test_a_market_with_shorter_hours_keeps_its_mornings():
    table = mirrored(0, {"b": 0.2})
    table = table[(table["city"] != "b") | table["interval"].between(8, 19)]
    usual = table.query("city == 'b' and treatment == 0").groupby("interval")["sales"]
    row = total(table)
    assert row["ci_low"] < 0.2 * usual.mean().sum() < row["ci_high"]
    assert row["ci_low"] > 0


@may_warn("holdout")
def test_a_holdout_that_loses_business_is_named():
    table = mirrored(0, 0.1, held=["b", "c", "d"])
    sound = analysed(table, None, market="city", holdout=["b", "c", "d"])
    assert sound.decision.action == "ship"
    assert "treated markets" in sound.decision.assumes
    assert first(sound)["baseline"] == pytest.approx(24 * SIZES["a"], rel=0.05)
    arm = table.groupby("time")["treatment"].transform("max")
    table["sales"] -= (table["city"] == "c") * arm * 0.1 * SIZES["a"] / 2
    result = analysed(table, None, market="city", holdout=["b", "c", "d"])
    (finding,) = found(result, "holdout")
    assert "holdout 'c' follows" in finding
    assert first(result)["verdict"] == "distrusted"


@may_warn("zeros", "one arm")
def test_a_market_with_no_business_or_no_new_arm_is_named():
    table = mirrored(0).drop(columns=["day", "interval"])
    table["fees"] = (table["sales"] * (table["city"] != "d")).round()
    settings = {"settings": None, "market": "city"}
    as_primary = analysed(table, outcome="fees", **settings)
    assert first(as_primary)["verdict"] == "distrusted"
    as_guardrail = analysed(table, outcome=["sales", "fees"], **settings)
    assert "0 in every row of 'd'" in found(as_guardrail, "zeros")[0]
    assert "distrusted" not in set(as_guardrail.decisions()["verdict"])

    table.loc[table["city"] == "c", "treatment"] = 0
    assert "goes in holdout" in found(analysed(table, **settings), "one arm")[0]


def test_plan_analyse_and_report(command):
    plan = planned()
    assert list(plan.schedule) == ["timestamp", "market", "treatment"]
    sides = plan.recommendation.sides.groupby("side")["share"].sum()
    assert_allclose(sides, 0.5, atol=0.03)
    assert (plan.schedule.groupby("timestamp")["treatment"].sum() == 2).all()
    errors = plan.recommendation.markets.set_index("design")["std_error"]
    assert errors["mirrored"] < 0.6 * errors[["common", "largest alone"]].min()
    assert "mirror image" in plan.report()

    gains = {"a": 0.12, "b": 0.0, "c": 0.06, "d": 0.06}
    export = ran(cities(1), plan, gains)
    result = analysed(export, by="city")
    truth = sum(SIZES[k] * gain for k, gain in gains.items()) / sum(SIZES.values())
    assert covers(first(result), truth)
    markets = result.segments().loc[("sales", 1)]
    assert all(covers(markets.loc[city], gain) for city, gain in gains.items())
    assert markets["estimate"].sum() == pytest.approx(first(result)["estimate"])
    again = pickle.loads(pickle.dumps(analysed(export)))
    pd.testing.assert_frame_equal(again.markets(), result.segments())
    assert "in each of 4 markets" in again.report()
    export.to_csv("export.csv", index=False)
    status, text, _ = command("analyze export.csv --settings e.toml --resamples 99")
    assert (status, "4 markets" in text) == (0, True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shared", [0, 0.06])
def test_a_plan_says_whether_markets_share_their_noise(seed, shared):
    plan = planned(cities(seed, 42, PAST, shared=shared), runs=6)
    text = " ".join(str(plan).split())
    assert ("share little noise" in text) == (not shared)
    assert ("that they share cancels" in text) == bool(shared)
    assert "mirror image" in text


def test_a_plan_with_holdouts_and_a_schedule_that_leaves_them_out():
    plan = planned(holdout=["c", "d"])
    assert not plan.schedule.query("market > 'b'")["treatment"].any()
    assert "Treating them too" in " ".join(str(plan).split())
    export = ran(cities(1), plan).assign(orders=lambda x: x["sales"] / 10)
    export["orders"] *= np.where(export["city"] > "b", 3, 1 - 0.1 * export["treatment"])
    export["orders"] += np.random.default_rng(0).normal(size=len(export))
    settings = {"outcome": ["sales", "orders/sales"], "history": None}
    result = analysed(export, **settings)
    assert covers(first(result), 0.05)
    ratio = result.decisions().iloc[1]
    assert_allclose(
        ratio[["baseline", "relative"]].astype(float), [0.1, -0.1], rtol=0.1
    )
    fewer = analysed(export, schedule=plan.schedule.query("market <= 'b'"), **settings)
    assert first(fewer)["estimate"] == first(result)["estimate"]
    assert list(result.markets().index.unique("segment")) == ["a", "b"]
    early = analysed(export[export["time"] < "2025-02-25"], **settings)
    assert early.decision.progress == "day 8 of 14"
    assert len(early.scorecard.looks()) > 3


@may_warn("absent rows")
def test_each_market_on_its_own_clock_across_a_clock_change(command):
    plan = planned(timezone=ZONES, start="2025-03-03")  # New York's change on the 9th
    assert tomllib.loads(Path("e.toml").read_text())["timezone"] == ZONES
    table = cities(1, start="2025-03-03")
    table["time"] = pd.concat(
        rows["time"].dt.tz_localize(ZONES[city], nonexistent="NaT").dt.tz_convert("UTC")
        for city, rows in table.groupby("city")
    )
    export = ran(table.dropna(), plan)
    assert len(export) == len(table) - 1
    result = analysed(export)
    assert covers(first(result), 0.05)
    assert result.decision.action == "ship"
    assert not found(result, "logged arm")

    plan.export("windows.csv", to="windows")
    assert first(analysed(export, schedule="windows.csv")).equals(first(result))
    assert command("export e.toml flags.json --to growthbook")[0] == 0
    served = np.zeros(len(export), dtype=bool)
    seconds = (export["time"] - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    for rule in json.loads(Path("flags.json").read_text())["policy"]["rules"]:
        here = export["city"].isin(rule["condition"]["market"]["$in"])
        for span in rule["condition"]["$or"]:
            served |= here & seconds.between(*span["timestamp"].values(), "left")
    assert (served == export["treatment"]).all()

    extension = skcqte.extend("e.toml", 21)
    longer = extension.schedule
    assert len(longer.merge(plan.schedule)) == len(plan.schedule)
    assert [one.name for one in extension.save()] == ["e-schedule.csv", "e.toml"]


@may_warn("zones", "absent rows")
def test_offsets_of_several_zones_under_one_timezone_are_named():
    table = mirrored(0)
    table["time"] = pd.concat(
        rows["time"].dt.tz_localize(ZONES[city]).astype(str)
        for city, rows in table.query("city != 'c'").groupby("city")
    )
    table = table.dropna()
    (finding,) = found(analysed(table, None, market="city", timezone="UTC"), "zones")
    assert "'-05:00', '+00:00'" in finding
    assert not found(analysed(table, None, market="city", timezone=ZONES), "zones")


@pytest.mark.parametrize("is_lazy", [False, True])
def test_events_in_two_zones_with_a_percentile(is_lazy):
    rng = np.random.default_rng(0)
    table = mirrored(0, 0, held=["d"])
    table = table[(table["city"] != "b") | table["interval"].between(8, 19)]
    events = table.loc[table.index.repeat(rng.poisson(table["sales"] / 15))]
    events = events[["time", "city", "treatment"]].reset_index(drop=True)
    events["time"] += pd.to_timedelta(rng.integers(3_600_000, size=len(events)), "ms")
    events["wait"] = rng.exponential(5, len(events)) * (1 - 0.2 * events["treatment"])
    events["time"] = pd.concat(
        rows["time"].dt.tz_localize(ZONES[city]).dt.tz_convert("UTC")
        for city, rows in events.groupby("city")
    )
    events.to_parquet("events.parquet")
    source = pytest.importorskip("polars").scan_parquet("events.parquet")
    zones = ",".join(map("=".join, ZONES.items()))
    settings = {"market": "city", "holdout": "d", "timezone": zones, "horizon": 1}
    result = analysed(
        source if is_lazy else events, None, outcome="wait:p90", **settings
    )
    assert covers(first(result), -0.2)
    assert first(result)["baseline"] == pytest.approx(5 * np.log(10), rel=0.03)
    assert not any("filled with zeros" in text for text in result.warnings)


def test_markets_that_are_numbers_keep_their_zones():
    codes = dict(zip(SIZES, [1, 2, 3, 10], strict=True))
    past = cities(0, 42, PAST).assign(city=lambda x: x["city"].map(codes))
    zones = {codes[city]: zone for city, zone in ZONES.items()}
    plan = planned(past, timezone=zones, holdout=10)
    assert f"from {START} to 2025-03-02" in str(plan)
    longer = skcqte.extend("e.toml", 15).schedule
    assert len(longer.merge(plan.schedule)) == len(plan.schedule)
    assert not longer.query("market == 10")["treatment"].any()


def with_regions(table):
    rng = np.random.default_rng(0)
    table = table.merge(pd.DataFrame({"zone": ["centre", "north"]}), "cross")
    return table.assign(sales=table["sales"] * rng.normal(1, 0.02, len(table)))


def test_regions_of_a_market_switch_together():
    plan = planned(with_regions(cities(0, 42, PAST)), region="zone", holdout="d")
    assert list(plan.schedule) == ["timestamp", "market", "region", "treatment"]
    arms = plan.schedule.groupby(["timestamp", "market"])["treatment"]
    assert (arms.nunique() == 1).all()
    export = ran(with_regions(cities(1)).rename(columns={"zone": "region"}), plan)
    result = analysed(export.rename(columns={"region": "zone"}), by="zone")
    assert covers(first(result), 0.05)
    assert "3 markets, 6 regions, with d held out" in " ".join(str(result).split())
    assert all(covers(row, 0.05) for _, row in result.segments().iterrows())
    plan.export("flags.json", to="flagd", timezone="UTC")
    assert {"market", "region"} <= set(Path("flags.json").read_text().split('"'))


def test_several_arms_in_a_pipeline_and_a_search():
    table = mirrored(0, 0, held=["d"]).drop(columns="time")
    table["treatment"] *= 1 + (table["day"].dt.day % 2)
    y = table.pop("sales") * (1 + 0.1 * table["treatment"])
    steps = make_pipeline(FunctionTransformer(), model(holdout=["d"], horizon=1))
    grid = {"distributedlagregressor__horizon": [0, 1]}
    search = GridSearchCV(steps, grid, cv=DayKFold(2)).fit(table, y)
    assert search.best_score_ > 0.8
    is_held = table["city"] == "d"
    assert search.predict(table)[is_held].mean() == pytest.approx(
        y[is_held].mean(), 0.01
    )
    day = 24 * (sum(SIZES.values()) - SIZES["d"])
    assert_allclose(
        search.best_estimator_[-1].total_effect_ / day, [0.1, 0.2], atol=0.03
    )


def test_a_reach_of_days():
    past = cities(0, 91, PAST)
    plan = planned(past, reach="2d", days=56, start="2025-04-07", effect=5)
    arms = plan.schedule.query("market == 'a'").set_index("timestamp")["treatment"]
    assert 40 < len(arms) / (arms.diff() != 0).sum() < 70
    assert (arms.groupby(arms.index.day_of_week).mean() - 0.5).abs().max() < 0.15
    result = analysed(ran(cities(1, 56, "2025-04-07"), plan, 0.1))
    assert result.decision.action == "ship"
    assert "within 2 days" in result.decision.assumes
    alone = past.query("city == 'a'").drop(columns="city")
    plan = planned(alone, None, reach="2d", days=56)
    assert "One market cannot afford" in " ".join(str(plan).split())


@pytest.mark.parametrize(
    ("settings", "match"),
    [
        ({"holdout": "e"}, "names 'e', which is not a market"),
        ({"holdout": "b"}, "holdout 'b' ran a new policy"),
        ({"holdout": list(SIZES)}, "names every market"),
        ({"holdout": "a", "market": None}, "holdout applies only with market"),
        ({"timezone": {"a": "UTC", "b": "UTC", "d": "UTC"}}, "zone for the market 'c'"),
        ({"timezone": ZONES, "market": None}, "Name their column in market"),
        ({"horizon": None}, "market needs the lag model"),
        (
            {"neighbors": pd.DataFrame({"x": ["centre"], "y": ["north"]})},
            "'centre' is in the markets 'a', 'b'",
        ),
        (
            {
                "schedule": pd.DataFrame(
                    {"timestamp": [START], "region": "centre", "arm": 1}
                )
            },
            "'centre' is in the markets 'a', 'b'",
        ),
    ],
)
def test_bad_input_names_the_market(settings, match):
    settings = {"market": "city", "region": "zone", **settings}
    with pytest.raises(ValueError, match=match):
        analysed(with_regions(mirrored(0)), None, **settings)


@may_warn("absent rows", "zeros")
def test_a_mean_that_a_holdout_lacks_does_without_that_holdout():
    table = mirrored(0, held=["b"]).drop(columns=["day", "interval"])
    table["wait"] = (table["sales"] % 7).mask(table["city"] == "b")
    rules = {"market": "city", "aggregate": "mean", "freq": "1h"}
    held = analysed(table, None, outcome="wait", holdout="b", accept="zeros", **rules)
    without = analysed(table.dropna(), None, outcome="wait", **rules)
    assert first(held)["estimate"] == pytest.approx(first(without)["estimate"])
    table["wait"] = table["sales"].mask(table["time"].dt.hour == 5)
    with pytest.raises(ValueError, match="the rows where 'wait' has a value"):
        analysed(table, None, outcome=["sales", "wait"], holdout="b", **rules)


@pytest.mark.rates
@pytest.mark.parametrize("held", [[], ["b", "c", "d"]])
@may_warn("calendar", "fading", "holdout", "horizon")  # false alarms, counted below
def test_the_level_of_an_aa_test(held):
    tables = (mirrored(seed, 0, held) for seed in range(200))
    tested = model(holdout=held, horizon=1)
    tests = [run(tested, X, X["sales"], n_resamples=99) for X in tables]
    rows = [test.summary().loc["total"] for test in tests]
    assert 0.015 <= np.mean([x["ci_low"] > 0 or x["ci_high"] < 0 for x in rows]) <= 0.09
    assert np.mean([not test.trusted_ for test in tests]) <= 0.03
