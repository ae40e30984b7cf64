"""Percentiles of events, segments, and looks before the last day."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skcqte
from events import QUICK, hours, schedule_of, total, trips
from helpers import lagged, market, may_warn
from skcqte import QuantileEffectTest, Scorecard
from skcqte._results.looks import Progress
from skcqte.plot import LooksDisplay, SegmentDisplay
from skcqte.preprocessing import make_panel


def analyze(rows, **settings):
    return skcqte.analyze(rows, **{"treatment": "arm", **QUICK, **settings})


def waits(rate=60, seed=0):
    """The new arm halves what lies past 10 minutes, and leaves the median alone."""
    rows = trips(hours(seed=seed), rate, seed)
    old = np.random.default_rng(seed).exponential(10, len(rows))
    new = np.minimum(old, 5 + old / 2)
    return rows.assign(wait=np.where(rows["arm"], new, old)), old, new


@pytest.mark.parametrize("horizon", [1, "auto"])
def test_a_percentile_is_that_of_the_events_under_each_policy(horizon):
    rows, old, new = waits()
    found = analyze(rows, outcome=["wait:p50", "wait:p90"], horizon=horizon).decisions()
    before, after = (np.percentile(one, [50, 90]) for one in (old, new))
    assert_allclose(found["baseline"], before, rtol=0.06)
    assert_allclose(found["estimate"], after - before, atol=1.0)
    assert found["verdict"].iloc[1] == "fell"


def test_percentiles_from_the_estimators_and_through_a_pickle():
    rows = waits()[0]
    rules = {"wait": "p90", "fare": "sum"}
    panel = make_panel(rows, "time", treatment="arm", aggregate=rules, by="area")
    model = lagged(quantile="mean", treatment="arm", horizon=1, across_days=True)
    test = QuantileEffectTest(model, n_resamples=39, random_state=0)
    card = Scorecard(test, ["wait:p90", "fare"], by="area").fit(
        panel.iloc[:, :3], panel
    )
    card = pickle.loads(pickle.dumps(card))
    result = analyze(rows, outcome=["wait:p90", "fare"], aggregate="sum", by="area")
    pd.testing.assert_frame_equal(card.decisions(), result.decisions())
    pd.testing.assert_frame_equal(card.segments(), result.segments())
    assert_allclose(card.segments()["estimate"]["wait:p90"], -6.5, atol=2)


@may_warn("summed rate")
def test_a_column_with_such_a_name_wins():
    assert_allclose(
        total(analyze(hours().rename(columns={"sales": "a:p90"}), outcome="a:p90")),
        120,
        rtol=0.15,
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"outcome": "sales:p100"}, "between 0 and 100"),
        ({"outcome": "sales:p90"}, "evenly spaced totals"),
        ({"by": "id"}, "672 distinct values, and the limit is 50"),
        ({"by": "arm"}, "the policy itself decides"),
        ({"by": "week", "horizon": None}, "only with a horizon"),
        ({"planned_days": 0}, "planned_days must be a whole number of at least 1"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(ValueError, match=message):
        analyze(hours().assign(id=range(672)), **{"outcome": "sales", **settings})


@may_warn("absent rows", "few events", "input", "ties")
def test_ties_and_few_events_are_findings():
    rows = waits(4)[0].eval("late = wait * (wait > 12)")
    result = analyze(rows, outcome=["late:p50", "wait:p99"])
    assert {"ties", "few events"} <= {finding.kind for finding in result.findings}
    assert result.decisions()["verdict"].iloc[0] == "distrusted"


def test_segments_of_events_with_empty_thin_and_hostile_labels():
    rows = trips(hours(), 60)
    rows.loc[rows.query("area == 'south'").index[::3], "area"] = None
    rows.loc[[5, 900], "area"] = "=<b>rare"
    options = {"outcome": "fare/n", "aggregate": ["sum", "n=count"], "resamples": 99}
    result = analyze(rows, by="area", **options)
    pd.testing.assert_frame_equal(
        result.decisions(), analyze(rows, **options).decisions()
    )
    table = result.segments().droplevel(["outcome", "arm"])
    assert list(table) == [*result.decisions(), "p_difference", "share", "contribution"]
    assert_allclose(table["estimate"], [0, np.nan, 1, 0], atol=0.25)
    assert list(table.index) == ["(empty)", "=<b>rare", "north", "south"]
    assert table.loc["=<b>rare", "verdict"] == "too thin"
    assert table.loc["north", "p_difference"] <= 0.01
    assert "=&lt;b&gt;rare" in result.report()
    assert len(json.loads(result.to_string("json"))["segments"]) == 4
    assert len(SegmentDisplay.from_estimator(result.scorecard).table) == 4


@pytest.mark.parametrize("horizon", [1, "auto"])
@pytest.mark.parametrize(
    ("by", "rows", "label"),
    [
        ("week", "time < '2025-05-12'", "week 1"),
        ("weekday", "time.dt.day_of_week == 2", "Wednesday"),
        ("hour", "time.dt.hour == 0", "0"),
        ("city", "city == 'b'", "b"),
    ],
)
@may_warn("fading", "horizon")  # an effect in one week, or in one hour, looks so
def test_an_effect_is_found_in_its_own_segment(by, rows, label, horizon):
    table = pd.concat(
        [hours(length=4).assign(city=city) for city in "ab"], ignore_index=True
    )
    table["sales"] = np.random.default_rng(0).normal(100, 0.5, len(table))
    table["sales"] += 10 * table["arm"] * table.eval(rows)
    result = analyze(table, outcome="sales", region="city", by=by, horizon=horizon)
    found = result.segments().droplevel(["outcome", "arm"])
    truth = 0.1 * (found.index == label)
    # One hour's rows cannot rule out that a large gain is partly paid back.
    slack = 0.03 if (by, horizon) == ("hour", "auto") else 0.02
    assert_allclose(found["relative"], truth, atol=slack)
    assert found.loc[label, "relative_low"] > 0


def test_the_bounds_spend_one_point_before_the_last_day():
    """A Brownian motion's, whose noise is measured as a t test would."""
    x = np.random.default_rng(0).normal(size=(200_000, 28))
    n = np.arange(1, 29)
    means = x.cumsum(axis=1) / n
    spread = np.sqrt(((x**2).cumsum(axis=1) / n - means**2)[:, 2:] / (n[2:] - 1))
    factors = np.array([Progress(day, 28).widening(0.95) for day in n[2:]])
    found = np.abs(means[:, 2:]) > factors * stats.t.isf(0.025, n[2:] - 1) * spread
    assert 0.007 < found[:, :-1].any(axis=1).mean() < 0.014
    assert 0.05 < found.any(axis=1).mean() < 0.056


def test_both_ends_of_a_range_widen_although_the_errors_lie_to_one_side():
    test = QuantileEffectTest(lagged(quantile="mean"), n_resamples=99, random_state=0)
    card = Scorecard(test, planned_days=28).fit(*market(0, 7))
    evidence = card.estimators_["outcome"].evidence_
    errors = np.linspace(-100, 0, 99)[:, None, None]
    evidence.bootstrap[:] = evidence.inference.estimate + errors
    found, factor = card.decisions().iloc[0], Progress(7, 28).widening(0.95)
    half = factor * np.quantile(errors + 50, 0.975, method="weibull")
    expected = found["estimate"] + 50 + np.array([-half, half])
    assert_allclose(found[["low", "high"]].astype(float), expected)


@may_warn("input")
def test_a_schedule_tells_how_far_the_experiment_has_come():
    table = hours()
    options = {"outcome": "sales", "schedule": schedule_of(table)}
    last, plain = analyze(table, **options), analyze(table, outcome="sales")
    pd.testing.assert_frame_equal(last.decisions(), plain.decisions())
    shortened = analyze(table, exclude_days="2025-06-01", **options)
    assert shortened.decision.progress == "day 27 of 27"
    early = analyze(table[: 24 * 14 + 5], **options)
    assert "day 14 of 28" in str(early)
    assert str(early.decision) == "Ship: sales rose, so stop for a gain."
    harm = analyze(table[: 24 * 14], lower_is_better="sales", **options)
    assert str(harm.decision).endswith("so stop for harm.")
    widths = LooksDisplay.from_estimator(early.scorecard).table.eval("high - low")
    assert widths.iloc[0] > 10 * widths.iloc[-1]


@pytest.mark.parametrize("horizon", [2, "auto", None])
@pytest.mark.parametrize("n_hours", [5, 24, 48, 72, 100])
@may_warn("few rows", "input", "one arm", "reach")
def test_too_few_days_are_open_and_no_error(n_hours, horizon):
    result = analyze(
        hours()[:n_hours], outcome="sales", planned_days=28, horizon=horizon
    )
    assert result.decision.action == "keep running"
    assert horizon is None or result.decisions()["verdict"].item() == "open"
    assert json.loads(result.to_string("json"))["decision"]["action"] == "keep running"
    assert "of 28" in str(result)
    assert n_hours > 24 or "Keep running" in result.report()


@pytest.mark.rates
@may_warn("horizon")
def test_equal_segments_seldom_differ():
    found = []
    for seed in range(200):
        test = QuantileEffectTest(
            lagged(quantile="mean", horizon=1, across_days=True),
            n_resamples=99,
            random_state=seed,
        )
        table = Scorecard(test, by="week").fit(*market(seed, response=(0,))).segments()
        found.append(
            [
                table["p_difference"].iloc[0] <= 0.05,
                (table["low"] * table["high"] < 0).all(),
            ]
        )
    differ, covered = np.mean(found, axis=0)
    assert 0.015 < differ < 0.1
    assert covered > 0.9  # pooling covers equal segments more often than it must


def test_segments_that_are_numbers_come_in_their_order():
    table = hours().assign(slot=lambda x: x["time"].dt.hour // 6 * 6)
    segments = analyze(table, outcome="sales", by="slot").segments()
    assert list(segments.index.unique("segment")) == ["0", "6", "12", "18"]
