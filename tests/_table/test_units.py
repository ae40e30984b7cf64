"""Percentiles of units' days, the grid of the events, and rows that have weights."""

import duckdb
import ibis
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skcqte
from cities import found
from events import QUICK, hours, schedule_of, trips
from helpers import lagged, may_warn
from skcqte import QuantileEffectTest, Scorecard
from skcqte._settings.resolution import resolve
from skcqte._sources.histogram import count_values
from skcqte._table.table import read_table
from skcqte.design import make_schedule
from skcqte.exceptions import InputError
from skcqte.preprocessing import make_panel

NUMBERS = ["baseline", "estimate", "low", "high"]
ENGINES = {
    "pandas": lambda rows: rows,
    "polars": lambda rows: pl.from_pandas(rows).lazy(),
    "duckdb": duckdb.from_df,
    "ibis": ibis.memtable,
}


def analyze(rows, outcome, **settings):
    options = {"treatment": "arm", **QUICK, **settings}
    return skcqte.analyze(rows, outcome=outcome, **options)


def shifts(arms=None, start="2025-05-05", seed=0, n_drivers=60):
    """Each driver's trips. The new arm adds a fare of 4 to each of their days."""
    rng = np.random.default_rng(seed)
    if arms is None:
        arms = make_schedule(28, 1, design="coin_flip", random_state=seed)["treatment"]
    day, driver = np.divmod(np.arange(len(arms) * n_drivers).repeat(4), n_drivers)
    seconds = 86_400 * day + rng.integers(86_400, size=len(day))
    arm = np.asarray(arms)[day]
    columns = {
        "time": pd.Timestamp(start) + pd.to_timedelta(seconds, "s"),
        "driver": driver,
        "arm": arm,
        "fare": rng.gamma(16, 0.5, len(day)) + arm,
    }
    return pd.DataFrame(columns).sort_values("time", ignore_index=True)


@pytest.mark.parametrize("seed", range(5))
def test_the_grid_counts_exactly_and_resolves_any_values(seed):
    rng = np.random.default_rng(seed)
    values = [
        rng.standard_cauchy(5000),
        rng.normal(1e6, 1, 5000),
        rng.poisson(3, 5000) - 2.0,
        np.maximum(rng.normal(size=5000), 0) * 1e-9,
        rng.random(5000),
    ][seed]
    rows = np.arange(5000) % 7
    events = count_values(values, rows, 1.0, [0.1, 0.5, 0.9])
    for top in events.tops[:: max(len(events.tops) // 20, 1)]:
        assert_array_equal(events.below(top), np.bincount(rows, values <= top))
    for quantile in (0.1, 0.5, 0.9):
        exact = np.quantile(values, quantile, method="inverted_cdf")
        top = events.tops[np.searchsorted(events.tops, exact)]
        assert ((exact < values) & (values <= top)).mean() < 0.3 * 0.25


def two_cities(waits):
    """The new arm cuts waits by a fifth, but in the holdout."""
    parts = []
    for seed, (city, wait) in enumerate(waits.items()):
        rows = trips(hours(seed=seed), rate=40, seed=seed).assign(city=city)
        rows["arm"] *= city != "held"
        rows["wait"] = (
            wait * rows["fare"].sample(frac=1, random_state=0).to_numpy() / 10
        )
        parts.append(rows.assign(wait=rows["wait"] * (1 - 0.2 * rows["arm"])))
    return pd.concat(parts, ignore_index=True)


@may_warn("ties", "few events")
def test_unlike_markets_each_get_their_own_percentile():
    result = analyze(
        two_cities({"a": 1, "b": 500}), "wait:p90", market="city", horizon=0
    )
    assert_allclose(result.markets()["relative"], -0.2, atol=0.02)


def test_a_holdout_does_not_move_the_thresholds():
    def thresholds(wait):
        rows = two_cities({"a": 1, "held": wait})
        result = analyze(rows, "wait:p90", market="city", holdout="held", horizon=0)
        return result.scorecard.board().readings[0].thresholds

    assert thresholds(30) == thresholds(1000)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_bucket_counts_as_its_events_do(engine):
    rows = trips(hours(), rate=80)
    rows["fare"] = (rows["fare"] * 20).round() / 20
    buckets = rows.groupby([rows["time"].dt.floor("h"), "arm", "fare"]).size()
    buckets = buckets.rename("n").reset_index()
    empty = buckets[:50].assign(n=0, fare=1e6)
    outcome = ["fare:p90", "fare", "fare/trips"]
    rules = {"aggregate": ["sum", "trips=count"]}
    expected = analyze(rows, outcome, **rules).decisions()[NUMBERS]
    source = ENGINES[engine](pd.concat([buckets, empty], ignore_index=True))
    result = analyze(source, outcome, weight="n", **rules)
    assert not [text for text in result.warnings if "slower" in text]
    assert_allclose(result.decisions()[NUMBERS], expected, rtol=1e-6)


def test_weights_in_a_panel():
    rows = trips(hours(3)).assign(n=lambda x: np.arange(len(x)) % 3)
    rules = {"fare": "p50", "mean": ("fare", "mean"), "trips": "count"}
    repeated = rows.loc[rows.index.repeat(rows["n"])]
    pd.testing.assert_frame_equal(
        make_panel(rows, "time", aggregate=rules, weight="n"),
        make_panel(repeated, "time", aggregate=rules),
    )


@pytest.mark.parametrize("engine", ["pandas", "duckdb"])
@pytest.mark.parametrize(("count", "message"), [(-1, "negative in 1"), (np.nan, "'n'")])
def test_weights_must_be_counts(engine, count, message):
    rows = trips(hours()).assign(n=1.0)
    rows.loc[5, "n"] = count
    with pytest.raises(ValueError, match=message):
        analyze(ENGINES[engine](rows), "fare:p90", weight="n")


@pytest.mark.parametrize("horizon", [0, "auto", "3h"])
def test_a_percentile_of_drivers_days(horizon):
    rows = shifts()
    old = (
        (rows["fare"] - rows["arm"])
        .groupby([rows["time"].dt.date, rows["driver"]])
        .sum()
    )
    result = analyze(
        rows, ["fare:driver:p10", "fare"], aggregate="sum", horizon=horizon
    )
    low, total = result.decisions().to_dict("records")
    assert low["baseline"] == pytest.approx(old.quantile(0.1), rel=0.02)
    assert low["estimate"] == pytest.approx(4, abs=0.8)
    assert total["estimate"] == pytest.approx(240, rel=0.2)
    assert_allclose(result.distribution()["estimate"], 4, atol=1.2)
    assert "10th percentile of the daily totals by driver" in " ".join(
        str(result).split()
    )
    assert "open horizon" in result.sensitivity().index.unique("assumption")


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("zone", ["Asia/Kolkata", "America/New_York"])
def test_days_are_summed_on_the_markets_clock_by_any_engine(engine, zone):
    rows = shifts(start="2025-10-20 04:30")
    rows = rows[rows["time"].dt.date.astype(str) != "2025-11-02"]  # a repeated hour
    rows["area"] = np.where(np.arange(len(rows)) % 3, "north", "south")
    day = (rows["time"] - pd.Timedelta("4.5h")).dt.floor("D")
    in_utc = rows["time"].dt.tz_localize(zone).dt.tz_convert("UTC").dt.as_unit("us")
    options = {
        "timestamp": "time",
        "timezone": zone,
        "day_start": "04:30",
        "by": "area",
    }
    options |= {"outcome": "fare:driver:p10", "treatment": "arm", "horizon": 0}
    settings, *_ = resolve("analyze", None, options)
    table = read_table(settings, ENGINES[engine](rows.assign(time=in_utc)))
    assert not [note for note in table.notes if "slower" in note]

    kept = day.isin(table.frame["day"])
    for outcomes, own in [
        (table.outcomes, kept),
        (table.outcomes.segments["south"], kept & (rows["area"] == "south")),
    ]:
        totals = rows["fare"][own].groupby([day, rows["driver"]]).sum()
        events = outcomes.counts["fare", "driver"]
        for top in events.tops[::10]:
            expected = (totals <= top + 1e-9).groupby(level=0).sum()
            assert_array_equal(events.below(top + 1e-9), expected)


def test_units_from_the_estimators():
    rows = shifts()
    panel = make_panel(rows, "time", treatment="arm", aggregate={"fare": "driver:p10"})
    model = lagged(treatment="arm", horizon=1, across_days=True)
    test = QuantileEffectTest(model, n_resamples=39, random_state=0)
    card = Scorecard(test, "fare:driver:p10").fit(panel.iloc[:, :3], panel)
    expected = analyze(rows, "fare:driver:p10").decisions()
    pd.testing.assert_frame_equal(card.decisions(), expected)


@may_warn("active units", "input")
def test_it_says_if_fewer_are_active_or_have_no_id():
    rows = shifts()
    rows = rows[(rows["arm"] == 0) | (rows["driver"] >= 12)]
    rows["driver"] = rows["driver"].map("d{}".format).mask(rows["driver"] == 59, " ")
    result = analyze(rows, "fare:driver:p10")
    assert "by about -20%" in found(result, "active units")[0]
    assert any("'driver' is empty in events that hold 1." in x for x in result.warnings)


@may_warn("unchecked horizon")
def test_alternating_days_state_what_they_assume():
    result = analyze(shifts(np.arange(28) % 2), "fare:driver:p10", horizon="auto")
    assert result.decision.assumes == "if nothing carries over"
    assert "alternate" in found(result, "unchecked horizon")[0]


@pytest.mark.parametrize("is_scheduled", [False, True])
def test_any_other_schedule_is_refused(is_scheduled):
    rows = trips(hours()).assign(driver=lambda x: np.arange(len(x)) % 20)
    options = {"schedule": schedule_of(hours())} if is_scheduled else {}
    with pytest.raises(InputError, match=r"needs one arm a day.*Plan the experiment"):
        analyze(rows, "fare:driver:p10", **options)


def test_a_unit_may_not_work_under_two_regions_arms():
    rows = shifts().assign(area=lambda x: np.arange(len(x)) % 2)
    rows["arm"] ^= rows["area"]
    with pytest.raises(InputError, match="work under two arms on one day"):
        analyze(rows, "fare:driver:p10", region="area")


@may_warn("input", "overridden", "few rows")
def test_a_plan_gives_each_day_one_arm():
    past = shifts(np.zeros(56, int), "2025-03-10").drop(columns="arm")
    options = {"timestamp": "time", "days": 28, "start": "2025-05-05", "runs": 4}
    outcome = ["fare:driver:p10", "fare"]
    plan = skcqte.plan(past, outcome=outcome, aggregate="sum", seed=0, **options)
    assert list(plan.schedule["timestamp"]) == list(
        pd.date_range("2025-05-05", periods=28)
    )
    plan.save("drivers.toml")
    export = shifts(plan.schedule["treatment"], seed=1)
    result = skcqte.analyze(export, settings="drivers.toml", resamples=39)
    assert result.decision.action == "ship"
    assert result.decisions()["estimate"].iloc[0] == pytest.approx(4, abs=1)


@may_warn("input", "overridden")
def test_a_saved_plan_keeps_the_weights():
    def buckets(table):
        rows = trips(table).assign(n=lambda x: 1 + np.arange(len(x)) % 3)
        return rows.drop(columns="arm")

    options = {"timestamp": "time", "outcome": "fare", "aggregate": "sum", "horizon": 1}
    options |= {"days": 14, "start": "2025-05-05", "runs": 2, "seed": 0}
    plan = skcqte.plan(buckets(hours(42, "2025-03-24")), weight="n", **options)
    plan.save("plan.toml")
    export = buckets(plan.schedule.set_axis(["time", "arm"], axis=1))
    result = skcqte.analyze(
        export, settings="plan.toml", quantiles="mean", resamples=39
    )
    per_day = export["fare"] @ export["n"] / 14
    assert result.decisions()["baseline"].item() == pytest.approx(per_day, rel=0.08)
