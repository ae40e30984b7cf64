"""Bad days and the typical hour as metrics, and the curve of each percentile."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.base import clone

import skcqte
from cities import analysed, cities, found, planned, ran
from events import QUICK, hours, trips
from helpers import lagged, may_warn, temporal
from skcqte import Metric, QuantileEffectTest, Scorecard
from skcqte._table.metrics import metric_meant
from skcqte.design import make_schedule
from skcqte.exceptions import NotIdentifiedError
from skcqte.plot import DistributionDisplay

WEEK = np.array([1.0, 1.0, 1.1, 1.1, 1.3, 0.7, 0.6])


def analyze(rows, outcome, **settings):
    return skcqte.analyze(rows, outcome=outcome, treatment="arm", **QUICK | settings)


def steadied(seed=0, days=56, kept=0.5, late=0):
    """The new arm halves a day's departure from its weekday, maybe some hours late.

    Also returns what gives the true change at some quantiles.
    """
    rng = np.random.default_rng([seed, 7])
    table = hours(days, seed=seed, length=6)
    usual = 100 * np.resize(WEEK, days).repeat(24)
    departure = 10 * rng.normal(size=days)
    acts = table["arm"].shift(late, fill_value=0)
    sales = usual + departure.repeat(24) * np.where(acts, kept, 1)
    table["sales"] = sales + rng.normal(0, 1, len(table))
    return table, lambda q: 24 * (kept - 1) * np.quantile(departure, q)


@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("a:day:p10", ["a"], Metric("a", percentile=10, unit="day")),
        ("a: Day :P2.5", ["a"], Metric("a", percentile=2.5, unit="day")),
        ("a:id:p10", ["a", "id"], Metric("a", percentile=10, unit="id")),
        ("a:id:p10", ["a:id", "a", "id"], Metric("a:id", percentile=10)),
        ("a:typical", ["a"], Metric("a", typical=True)),
        ("a:typical", ["a", "a:typical"], Metric("a:typical")),
        ("a/b:typical", ["a", "b"], Metric("a", per="b", typical=True)),
    ],
)
def test_names(name, columns, expected):
    assert metric_meant(name, columns.__contains__) == expected


@pytest.mark.parametrize(("horizon", "late"), [(0, 0), (2, 2), ("auto", 0)])
def test_a_policy_that_steadies_the_days(horizon, late):
    table, truth = steadied(late=late)
    result = analyze(
        table, ["sales:day:p10", "sales:day:p90", "sales"], horizon=horizon
    )
    low, high, mean = result.decisions().to_dict("records")
    assert_allclose([low["estimate"], high["estimate"]], truth([0.1, 0.9]), rtol=0.25)
    assert abs(mean["estimate"]) < truth(0.1) / 3
    assert (low["verdict"], high["verdict"]) == ("rose", "fell")
    # The old policy's bad day lies twice the change below a usual one.
    assert low["baseline"] == pytest.approx(2400 * WEEK.mean() - 2 * truth(0.1), 0.03)


def test_an_open_horizon_follows_a_late_effect_on_bad_days():
    """Later lags are pooled, so that part comes out smaller, with a wider interval."""
    shares = []
    for seed in range(6):
        table, truth = steadied(seed, late=1)
        row = analyze(table, "sales:day:p10", horizon="auto").decisions().iloc[0]
        assert row["low"] < truth(0.1) < row["high"]
        shares.append(row["estimate"] / truth(0.1))
    assert 0.7 < np.mean(shares) < 1.2


def test_the_band_holds_a_step():
    table, _ = steadied(kept=1.0)
    departure = table.groupby(table.index // 24)["sales"].transform("mean")
    departure -= 100 * np.resize(WEEK, 56).repeat(24)
    table["sales"] -= 3 * table["arm"] * (departure < departure.quantile(0.25))
    curve = analyze(table, "sales:day:p10", horizon=0).distribution().droplevel([0, 1])
    step = pd.Series(-72.0 * (curve.index < 0.25), curve.index)
    assert step.between(curve["low"], curve["high"]).all()
    assert curve.loc[0.1, "high"] < 0
    assert curve.loc[0.9, "low"] > -72


def test_an_even_effect_invents_no_slope():
    """A day that happens to be treated more is better, and must not be ranked so."""
    table, _ = steadied(kept=1.0)
    table["sales"] += 40 * table["arm"]
    curve = analyze(table, "sales:day:p10", horizon=0).distribution()
    assert_allclose(curve["estimate"], 960, rtol=0.03)


@may_warn("fading")
def test_the_curve_holds_the_metric_and_the_truth():
    table, truth = steadied(seed=1)
    result = analyze(table, "sales:day:p25", horizon="auto")
    curve, own = result.distribution(), result.decisions().iloc[0]
    assert curve.index.names == ["outcome", "arm", "quantile"]
    assert list(curve) == list(result.decisions())[1:]
    curve = curve.droplevel([0, 1])
    assert list(curve.index) == [0.1, 0.2, 0.25, *np.arange(3, 10) / 10]
    assert curve.loc[0.25, "estimate"] == pytest.approx(own["estimate"])
    assert curve.loc[0.25, "low"] < own["low"] < own["high"] < curve.loc[0.25, "high"]
    assert_allclose(curve["estimate"], truth(curve.index), atol=0.35 * truth(0.1))

    ax = DistributionDisplay.from_estimator(
        result.scorecard, ax=Figure().subplots()
    ).ax_
    assert_allclose(
        ax.lines[0].get_xydata(), np.c_[100 * curve.index, curve["estimate"]]
    )


def test_the_curve_of_events_is_that_of_each_policy():
    rows = trips(hours(), rate=150)
    old = np.random.default_rng(0).exponential(10, len(rows))
    rows["wait"] = old * np.where(rows["arm"], 0.8, 1)
    result = analyze(rows, "wait:p90", horizon=0)
    curve = result.distribution().droplevel([0, 1])
    assert_allclose(curve["baseline"], np.quantile(old, curve.index), rtol=0.05)
    assert_allclose(curve["relative"], -0.2, atol=0.04)
    assert set(curve["verdict"]) == {"fell"}
    assert curve.loc[0.9, "estimate"] == pytest.approx(result.decisions().iloc[0, 2])


@pytest.mark.parametrize(
    ("days", "percentile", "severity"), [(14, 10, "caution"), (28, 99, "distrust")]
)
@may_warn("few days")
def test_too_few_days_past_the_percentile(days, percentile, severity):
    result = analyze(steadied(days=days)[0], f"sales:day:p{percentile}")
    assert [one.severity for one in found(result, "few days")] == [severity]


def crashing():
    table = hours(56, length=6)
    crashes = np.random.default_rng(1).random(len(table)) < 0.1
    return table.assign(sales=table["sales"] * (1 - 0.6 * crashes * table["arm"]))


@pytest.mark.parametrize("horizon", [1, "auto"])
@may_warn("few hours")
def test_the_typical_hour_has_the_mean_beside_it(horizon):
    result = analyze(crashing(), "sales:typical", horizon=horizon)
    mean = analyze(crashing(), "sales", horizon=horizon).decisions().iloc[0]
    assert result.decisions()["relative"].item() == pytest.approx(0.05, abs=0.015)
    assert mean["relative"] < 0.015
    assert f"The mean changed by {mean['relative']:+z.1%}" in result.decision.reason
    assert "crashes" in found(result, "few hours")[0]
    for view in (str(result), result.report(), result._repr_html_()):
        assert "the mean: " in view
        assert "in a typical hour" in view


def test_noise_alone_pulls_nothing_apart():
    table = hours(length=6)
    table["sales"] += table["arm"] * np.random.default_rng(1).normal(0, 8, len(table))
    assert not found(analyze(table, "sales:typical"), "few hours")


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        ("fare:p90", "90th percentile of single events"),
        ("fare:day:p21", "21st percentile of days"),
    ],
)
def test_a_percentile_is_never_at_the_mean(outcome, words):
    result = analyze(trips(hours()), outcome, aggregate="sum")
    for view in (str(result), result.report()):
        assert words in " ".join(view.split())
        assert "at the mean" not in view
    assert "mean" not in result.to_string("table")


@pytest.mark.parametrize("centre", ["mean", 0.5])
def test_the_report_of_a_sum_shows_its_days(centre):
    page = analyze(steadied()[0], "sales", quantiles=[centre, 0.1, 0.9]).report()
    assert "On bad days and on good ones" in page
    assert "It is not a bad day" in page


@pytest.mark.parametrize("method", ["bootstrap", "permutation"])
def test_from_the_estimators_and_through_a_pickle(method):
    table, _ = steadied(days=28)
    names = ["sales:day:p10", "sales:typical"]
    result = analyze(table, names, method=method, average="sales")
    X = pd.DataFrame(
        {"day": table["time"].dt.floor("D"), "interval": table["time"].dt.hour}
    )
    model = lagged(quantile="mean", horizon=1, across_days=True)
    test = QuantileEffectTest(model, method=method, n_resamples=39, random_state=0)
    metrics = [
        Metric("sales", average=True, unit="day", percentile=10),
        Metric("sales", average=True, typical=True),
    ]
    card = Scorecard(test, metrics).fit(
        X.assign(treatment=table["arm"]), table[["sales"]]
    )
    card = pickle.loads(pickle.dumps(card))
    pd.testing.assert_frame_equal(card.summary(), result.summary())
    pd.testing.assert_frame_equal(card.distribution(), result.distribution())
    assert card.board().mean_beside(names[1], 1)["baseline"] == pytest.approx(97, abs=3)
    assert clone(card.estimators_[names[1]]).estimator.quantile == "typical"
    rows = json.loads(result.to_string("json"))["decisions"]
    assert [row["quantile"] for row in rows] == [0.1, "typical"]


@may_warn("few days", "fading")
def test_several_arms_and_daily_looks():
    table, truth = steadied(days=42)
    runs = (table["arm"].diff() != 0).cumsum()
    second = np.random.default_rng(0).random(runs.max() + 1)[runs] < 0.5
    table["arm"] *= 1 + second
    table["sales"] += 10 * (table["arm"] == 2)
    result = analyze(
        table, ["sales:day:p10", "sales:typical"], horizon=0, planned_days=56
    )
    estimates = result.decisions().loc["sales:day:p10", "estimate"]
    assert_allclose(estimates, truth(0.1) + np.array([0, 240]), atol=0.3 * truth(0.1))
    assert len(result.distribution()) == 2 * 9
    assert result.scorecard.looks().index.unique("day")[-1] == 42


@pytest.mark.parametrize("metric", ["sales:day:p10", "sales:typical"])
@may_warn("input", "overridden")
def test_a_saved_plan_with_markets_and_a_holdout(metric):
    past = cities(0, 63, "2024-12-16")
    plan = planned(past, outcome=[metric, "sales"], days=28, holdout="d")
    assert plan.recommendation.metrics["metric"].tolist() == [metric]
    result = analysed(ran(cities(1, 28), plan, gain=0.1))
    assert result.decision.action == "ship"
    assert_allclose(result.decisions()["relative"], 0.1, atol=0.02)
    assert_allclose(result.markets()["relative"], 0.1, atol=0.04)


@may_warn("input")
def test_a_plan_sizes_each_question_by_its_own_error():
    table, _ = steadied(days=84, kept=1.0)
    rng = np.random.default_rng(0)
    table["sales"] += 30 * rng.normal(size=len(table)) * (rng.random(len(table)) < 0.03)
    options = {"timestamp": "time", "horizon": 1, "days": 28, "runs": 8, "seed": 0}

    def error(outcome):
        plan = skcqte.plan(table, outcome=outcome, **options)
        return plan.recommendation.alternatives["error"].min()

    mean = error("sales")
    assert 0.2 < error("sales:typical") / mean < 0.7
    assert 1.5 < error("sales:day:p10") / mean < 4


def test_refusals(table):
    daily = hours().assign(
        arm=make_schedule(28, 1, design="coin_flip", random_state=0)["treatment"]
        .repeat(24)
        .to_numpy()
    )
    with pytest.raises(NotIdentifiedError, match="both on 0 of 28"):
        analyze(daily, "sales:day:p10", horizon=0)
    with pytest.raises(ValueError, match="needs the lag model"):
        analyze(hours(), "sales:typical", horizon=None)
    with pytest.raises(ValueError, match="needs the lag model"):
        Scorecard(QuantileEffectTest(temporal()), "income:day:p10").fit(*table)
    with pytest.raises(ValueError, match="cannot also be a ratio"):
        analyze(hours().assign(n=1), "sales/n:day:p10")
    with pytest.raises(ValueError, match="such as 'sales:day:p10'"):
        analyze(hours(), "sales").distribution()


@may_warn("ties", "zeros", "few hours")
def test_the_typical_hour_of_rare_events_is_distrusted():
    table = hours()
    table["crashes"] = np.random.default_rng(0).poisson(0.1 + 0.1 * table["arm"])
    result = analyze(table, "crashes:typical")
    assert result.decisions()["verdict"].item() == "distrusted"
    assert "in a typical hour" in found(result, "ties")[0]
