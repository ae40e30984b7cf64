"""The open horizon: its algebra against a transcription, and its truth on real days."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from helpers import kinds, lagged, market, may_warn, run
from skcqte import DistributedLagRegressor, QuantileEffectTest, QuantileSweep, Scorecard
from skcqte.datasets import load_flights
from skcqte.design import make_schedule, recommend_schedule
from skcqte.model_selection import DayKFold
from skcqte.simulation import Response, SwitchbackSimulator

BORROWED = (3, -1.5, -0.75, -0.75)


def auto(**settings):
    return lagged(
        **{"quantile": "mean", "horizon": "auto", "across_days": True, **settings}
    )


def test_one_arm_says_nothing_of_the_shape_of_another():
    """Beside a large and plain gain, a small one that is paid back is still no gain."""
    lows = []
    for seed in range(10):
        X, y = market(seed, m=24, response=(0,), switch_length=8)
        runs = X["treatment"].diff().ne(0).cumsum()
        arm = np.random.default_rng(seed).integers(3, size=runs.max() + 1)[runs]
        borrowed = lfilter(np.r_[1.5, -0.24 * 0.84 ** np.arange(40)], [1], arm == 2)
        test = run(auto(), X.assign(treatment=arm), y + 10 * (arm == 1) + borrowed)
        lows.append(test.summary().xs("total", level="effect")["ci_low"])
    assert (np.array(lows)[:, 0] > 0).all()
    assert (np.array(lows)[:, 1] > 0).sum() <= 2


@pytest.mark.parametrize("level", ["mean", 0.5])
@pytest.mark.parametrize("across", [True, False])
@pytest.mark.parametrize("response", [(1, 2), (0, 0, 0, 3), BORROWED])
def test_a_clear_response_is_found_whatever_its_shape(response, across, level):
    X, y = market(1, 56, response=response, noise=0.2, across=across, switch_length=4)
    test = run(auto(quantile=level, across_days=across), X, y, n_resamples=99)
    reach = np.convolve(np.ones(12), response)[:12].sum()
    truth, found = 12 * sum(response) if across else reach, test.summary().loc["total"]
    # Even a clear gain of 36 may have a faint tail, which runs of 4 hardly show.
    assert abs(found["estimate"] - truth) < min(3.5 * found["std_error"], 4)
    curve = test.carryover()
    assert curve.index[-1] == (16 if across else 11)
    assert_allclose(curve["estimate"], test.model_.lag_effects_.cumsum()[curve.index])
    assert test.trusted_


HOURS = np.arange(12)


@pytest.mark.parametrize("by_hour", [HOURS**0, HOURS / 6, 2 - HOURS / 6, HOURS > 6])
def test_an_uneven_effect_does_not_pass_for_late_lags(by_hour):
    """Where days start afresh, only the late hours have late lags."""
    options = {"noise": 0.2, "across": False, "switch_length": 4}
    (X, y), (_, old) = (
        market(1, 56, response=one, **options) for one in ((0, 0, 0, 3), (0,))
    )
    test = run(auto(across_days=False), X, old + (y - old) * by_hour[X["interval"]])
    assert_allclose(test.model_.total_effect_, 3 * by_hour[3:].sum(), atol=2)
    assert test.trusted_


def test_a_plain_shape_that_nearly_fits_leaves_room_for_the_rest():
    """The late loss is clear in the data, and the early gain is faint."""
    response, covered = (0.2, 0.2, 0.2, 0.2, 0, 0, 0, -3), []
    for seed in range(12):
        X, y = market(seed, m=24, response=response, switch_length=8)
        low, high = run(auto(), X, y).summary().loc["total", ["ci_low", "ci_high"]]
        covered.append(low <= 24 * sum(response) <= high < 0)
    assert sum(covered) >= 9


def test_no_noise_and_no_outcome_break_nothing():
    X, y = market(0, response=(0, 0, 5), noise=0, switch_length=4)
    flat = y - 20 * np.sin(X["interval"] / 2)
    assert_allclose(
        run(auto(), X, flat).summary().loc["total", "estimate"], 60, rtol=0.01
    )
    assert not run(auto(), X, 0 * y).summary()["estimate"].any()


@may_warn("absent rows")
def test_arms_regions_absent_rows_ratios_and_permutations():
    rng = np.random.default_rng(0)
    X = make_schedule(
        42, 12, 3, design="jittered", switch_length=4, common_share=1, random_state=rng
    )
    runs = X["treatment"].diff().ne(0).cumsum()
    X["treatment"] *= rng.integers(1, 3, runs.max() + 1)[runs]
    late = X["treatment"].shift(6, fill_value=0)
    y = pd.DataFrame({"sales": 50 + 2 * (late == 1) - 4 * (late == 2), "visits": 10.0})
    y, kept = y + rng.normal(0, 0.3, y.shape), rng.random(len(X)) > 0.02
    test = QuantileEffectTest(
        auto(region="region"), method="permutation", n_resamples=79, random_state=0
    )
    card = Scorecard(QuantileSweep(test, ["mean", 0.5]), ["sales", "sales/visits"])
    found = card.fit(X[kept], y[kept]).decisions()
    assert_allclose(found["relative"], [0.04, -0.08] * 2, atol=0.01)
    null = card.estimators_["sales"].estimators_[0].permutation_distribution_
    assert (null.mean().abs() < 4 * null.std() / np.sqrt(len(null))).all()


def test_a_search_over_the_reach():
    search = GridSearchCV(auto(), {"reach": [2, 6]}, cv=DayKFold(3))
    X, y = market(0, 42, response=(0, 0, 0, 0, 0, 6), switch_length=6)
    assert run(search, X, y).model_.reach == 6


@parametrize_with_checks([DistributedLagRegressor(horizon="auto")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reach": 1}, "reach.*at least 2"),
        ({"reach": 2.5}, "reach.*whole number"),
        ({"reach": 43}, "too long for 28 days.*reach=42 or less"),
        ({"reach": 12, "across_days": False}, "reach=11 or less, or set across_days"),
        ({"horizon": "open"}, 'must be "auto"'),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(ValueError, match=message):
        auto(**settings).fit(*market(0))


def test_a_plain_series_must_give_its_reach():
    X, y = market(0, 400, 1, noise=0.2, switch_length=4)
    X = X.drop(columns="interval")
    with pytest.raises(ValueError, match="needs reach"):
        auto(interval=None).fit(X, y)
    assert_allclose(auto(interval=None, reach=4).fit(X, y).total_effect_, 3, atol=0.4)


@may_warn("hidden lags", "few switch times")
def test_a_schedule_that_hides_the_later_lags_gets_a_wide_range():
    poor, good = (
        run(auto(reach=8, across_days=False), *market(0, m=24, across=False, **design))
        for design in ({"design": "fresh", "switch_length": 6}, {"switch_length": 8})
    )
    assert "hidden lags" in kinds(poor)
    assert "switch_length=8" in poor.warnings_[kinds(poor).index("hidden lags")]
    assert "hidden lags" not in kinds(good)
    wide, narrow = (one.summary().loc["total", "std_error"] for one in (poor, good))
    assert wide > narrow


@may_warn("reach")
def test_an_effect_past_the_reach_is_distrusted():
    X, y = market(0, response=(0,) * 6 + (4,), switch_length=4)
    assert "reach" in kinds(run(auto(), X, y))
    assert run(auto(reach=8), X, y).trusted_


@may_warn("horizon")
def test_a_fixed_horizon_states_its_assumption_beside_the_open_range():
    X, y = market(0, 56, response=BORROWED, noise=0.3, switch_length=4)
    fixed, free = (
        Scorecard(QuantileEffectTest(auto(horizon=h), random_state=0)).fit(X, y)
        for h in (1, "auto")
    )
    row, other = fixed.decisions().iloc[0], free.decisions().iloc[0]
    assert row["assumes"] == "if the effect ends within 2 hours"
    assert row["low"] > 0 > row["open_low"]
    assert not fixed.trusted_
    # It is the same fit, but for the first few rows, which the reach leaves out.
    width = other["high"] - other["low"]
    assert_allclose(
        row[["open_low", "open_high"]].astype(float),
        other[["low", "high"]].astype(float),
        atol=0.05 * width,
    )


def test_a_response_by_lag_is_that_filter():
    X, y = market(0, response=(0,))
    simulator = SwitchbackSimulator(auto(), mode="consecutive").fit(X.iloc[:, :2], y)
    none, trial = (
        simulator.sample(
            28, response=Response(size, by_lag=[1, -0.25, -0.75]), random_state=0
        )
        for size in (0, 0.1)
    )
    usual = np.tile(y.reshape(28, 12).mean(axis=0), 28)
    added = lfilter([0.1, -0.025, -0.075], [1], trial.data["treatment"]) * usual
    assert_allclose(trial.target - none.target, added, atol=1e-9)
    assert_allclose(
        trial.true_effects, np.array([0, 0.1, -0.1]) * usual.sum() / 28, atol=1e-9
    )
    with pytest.raises(ValueError, match="not both"):
        Response(half_life=1, by_lag=[1])


@may_warn("input")
def test_plans_say_what_each_response_would_give():
    X, y = market(0, 70, response=(0,))
    options = {"across_days": True, "n_runs": 10, "random_state": 0}
    free = recommend_schedule(X, y, 28, **options)
    assert free.switch_length >= 4
    assert free.reaches["reach"].tolist() == [4, 2]
    best = free.alternatives.query("recommended")["detectable"].item()
    assert free.reaches["detectable"][0] == best != free.reaches["detectable"][1]
    worst = free.alternatives.filter(like="detectable_").max(axis=1)
    assert_allclose(free.alternatives["detectable"], worst)
    table = recommend_schedule(X, y, 28, 2, **options).alternatives.set_index("design")
    # Runs of three see an even response over six intervals as none at all.
    assert abs(table.loc["drifting", "if_twice_as_long"]) < 0.25
    assert 0.25 < table.loc["coin_flip", "if_twice_as_long"].iloc[0] < 0.55


@pytest.mark.rates
@pytest.mark.parametrize(
    "response", [(0.0,), (0.1, 0.05, 0.03, 0.02), (0.3, -0.1, -0.1, -0.1)]
)
@may_warn("reach", "fading")
def test_coverage_on_real_days(response):
    days, covered = load_flights().target.to_numpy().reshape(-1, 14), []
    for rng in map(np.random.default_rng, range(150)):
        y = days[(start := rng.integers(330)) : start + 28]
        X = make_schedule(28, 14, design="jittered", switch_length=4, random_state=rng)
        added = lfilter(response, [1], X["treatment"].to_numpy().reshape(y.shape))
        truth = lfilter(response, [1], np.ones(14)) @ y.mean(axis=0)
        test = run(
            auto(across_days=False),
            X,
            (y + added * y.mean(axis=0)).ravel(),
            n_resamples=99,
        )
        low, high = test.summary().loc["total", ["ci_low", "ci_high"]]
        covered.append([low <= truth <= high, high - low < 0.6 * y.mean(axis=0).sum()])
    rate, is_narrow = np.mean(covered, axis=0)
    assert rate >= 0.9
    assert is_narrow > 0.5  # in place of an upper bound on a rate that may be near 1
