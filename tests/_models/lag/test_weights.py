"""The lag model's total is that of the whole business, however uneven the effect."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import kinds, lagged, market, may_warn, run
from skcqte import Metric, QuantileEffectTest, Scorecard
from skcqte.datasets import load_flights
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning


def mean(**settings):
    return lagged(**{"quantile": "mean", "horizon": 1, "states": [], **settings})


@pytest.mark.parametrize("erratic", [False, True])
def test_harm_on_a_tenth_of_real_days_counts_in_full(erratic):
    flights = load_flights().data["scheduled"].to_numpy(dtype=float).reshape(364, 14)
    found = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = make_schedule(60, 14, design="jittered", switch_length=2, random_state=rng)
        y = flights[rng.integers(300) :][:60]
        harm = 0.4 * y * np.isin(np.arange(60), rng.choice(60, 6, False))[:, None]
        harm *= 2 * (rng.random(y.shape) < 0.5) if erratic else 1
        model = mean().fit(X, y.ravel() - harm.ravel() * X["treatment"])
        found.append(model.total_effect_ / (-harm.sum() / 60))
        assert (model.day_weights_ == 1).all()
    assert np.mean(found) == pytest.approx(1, abs=0.08)  # 3 standard errors


@pytest.mark.parametrize("level", ["mean", 0.5])
@pytest.mark.parametrize(
    "other",
    [{"design": "coin_flip", "share": 0.1}, {"share": 0.15}, {"switch_length": 10}],
)
@may_warn(
    "spillover", "early effect"
)  # in runs of 2, a lead mirrors the busy one's arm
def test_a_region_that_seldom_switches_counts_by_its_size(level, other):
    busy, y = market(0, days=200, m=24, response=[5])
    seldom, z = market(1, days=200, m=24, response=[0], **other)
    X = pd.concat([busy.assign(city="a"), seldom.assign(city="b")], ignore_index=True)
    model = mean(quantile=level, region="city", across_days=True).fit(X, np.r_[y, z])
    assert model.total_effect_ == pytest.approx(120, rel=0.12)


def test_hours_that_are_seldom_treated_count_by_their_size():
    rng, X = np.random.default_rng(0), make_schedule(400, 12)
    peak = (X["interval"] >= 6).to_numpy()
    X["treatment"] = 1 * (rng.random(len(X)) < np.where(peak, 0.1, 0.5))
    y = 100 + 5 * X["treatment"] * ~peak + rng.normal(size=len(X))
    assert mean(horizon=0).fit(X, y).total_effect_ == pytest.approx(30, rel=0.06)


@may_warn("spillover")
def test_a_region_or_hours_with_one_arm_are_named():
    X, y = market(0, m=24)
    both = pd.concat([X.assign(city="north"), X.assign(city="south", treatment=0)])
    with pytest.warns(DesignWarning, match="'south', with 50%.*same share of their"):
        model = mean(region="city").fit(both, np.tile(y, 2))
    assert kinds(model) == ["one arm", "spillover"]
    with pytest.warns(DesignWarning, match="never ran in interval 0.*same share"):
        mean().fit(X.assign(treatment=X["treatment"] * (X["interval"] > 3)), y)


@pytest.mark.parametrize(
    "late",
    ["day % 7 == 5", "day % 7 != 6", "day % 5 == 1"],
    ids=["Saturdays", "not Sundays", "no weekday"],
)
@may_warn("closed hours", "horizon")
def test_hours_that_only_some_days_have(late):
    X, _ = market(0, days=70, m=16)
    X = X.query(f"interval < 9 or {late}")
    y = 100 + 5 * X["treatment"] + np.random.default_rng(0).normal(0, 0.3, len(X))
    test = QuantileEffectTest(mean(), n_resamples=39, random_state=0)
    metrics = ["sum", Metric("average", average=True)]
    card = Scorecard(test, metrics).fit(X, pd.DataFrame({"sum": y, "average": y}))
    per_day = len(X) / 70
    assert_allclose(card.decisions()["estimate"], [5 * per_day, 5], rtol=0.03)
    assert_allclose(card.decisions()["baseline"], [100 * per_day, 100], rtol=0.003)
    model = card.central_model()
    assert model.interval_effects_["total"].sum() == pytest.approx(model.total_effect_)
    assert "closed hours" in kinds(card)


def test_lost_rows_do_not_shrink_a_day():
    X, y = market(0, days=56, m=24, response=[5], noise=0.1)
    kept = np.random.default_rng(0).random(len(X)) > 0.1
    test = run(mean(horizon=0), X[kept], y[kept])
    assert test.model_.total_effect_ == pytest.approx(120, rel=0.02)
    assert "closed hours" not in kinds(test)


def test_cells_are_scaled_by_their_size():
    """Unscaled, an effect in proportion to sizes 1 to 1,000 apart would be noise."""
    X, y = market(0, m=24, response=[0], noise=0.01)
    size = 1000 ** (X["interval"].to_numpy() % 4 / 3)
    y, lift = y * size, 0.1 * X["treatment"].shift(1, fill_value=0).to_numpy()
    test = run(mean(across_days=True), X, y * (1 + lift))
    total = test.summary().loc["total"]
    assert total["relative"] == pytest.approx(0.1, rel=0.01)
    assert total["std_error"] < 0.005 * total["estimate"]
    by_hour = test.model_.interval_effects_["total"]
    assert_allclose(by_hour, 0.1 * y.reshape(28, 24).mean(axis=0), rtol=0.02)


def test_an_effect_in_the_busy_hours_counts_by_their_share():
    X = make_schedule(200, 12, design="coin_flip", random_state=0)
    busy = X["interval"] >= 6
    usual = np.where(busy, 100, 10) * np.random.default_rng(0).normal(1, 0.02, len(X))
    y = usual + 2 * busy * X["treatment"]
    total = lagged(quantile="mean", horizon=0).fit(X, y).total_effect_
    assert_allclose(total, 12, rtol=0.15)
