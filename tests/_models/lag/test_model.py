"""The distributed lag model, against a transcription and against planted effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GridSearchCV

from helpers import effects, lagged, market, may_warn, run
from skcqte import DistributedLagRegressor, QuantileEffectTest, QuantileSweep
from skcqte.datasets import load_flights
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning
from skcqte.model_selection import DayKFold
from skcqte.preprocessing import SeasonalForecast

FLIGHTS = load_flights().frame


@pytest.mark.parametrize("level", ["mean", 0.2])
@pytest.mark.parametrize(("across", "total"), [(True, 36), (False, 34)])
@pytest.mark.parametrize("offset", [0, -50, -200])
def test_planted_response_on_outcomes_of_any_sign(level, across, total, offset):
    X, y = market(1, days=400, across=across)
    model = lagged(quantile=level, across_days=across).fit(X, y + offset)
    assert model.total_effect_ == pytest.approx(total, rel=0.1)
    assert model.lag_effects_.sum() == pytest.approx(model.total_effect_)
    assert model.interval_effects_["total"].sum() == pytest.approx(model.total_effect_)


@pytest.mark.parametrize("level", ["mean", 0.3])
def test_units_row_order_and_control_label(level):
    X, y = market(2)
    X["weather"], X["queue"] = np.random.default_rng(0).normal(size=(2, len(X)))
    model = lagged(quantile=level, covariates=["weather"], across_days=True)
    expected = np.array(effects(model.fit(X, y)))
    other = X.assign(weather=1e6 + 1e3 * X["weather"], queue=X["queue"] * 1e-6)
    other = other.sample(frac=1, random_state=0)
    assert_allclose(
        effects(model.fit(other, 1e-7 * y[other.index])), 1e-7 * expected, rtol=1e-5
    )
    assert_allclose(
        effects(model.set_params(control=1).fit(X, y)), -expected, rtol=1e-5
    )


def test_with_no_keys_it_is_a_quantile_regression():
    rng = np.random.default_rng(0)
    X = rng.standard_t(2, size=(101, 2))
    y = X @ [1, -2] + rng.standard_t(2, size=101)
    theirs = QuantileRegressor(quantile=0.3, alpha=0).fit(X, y).predict(X)
    assert_allclose(
        DistributedLagRegressor(0.3).fit(X, y).predict(X), theirs, atol=1e-7
    )


def test_predictions_are_quantiles_of_new_days():
    model = lagged(quantile=0.8, across_days=True).fit(*market(3, days=300))
    X, y = market(4, days=300)
    below = pd.Series(y <= model.predict(X)).groupby(X["treatment"].shift(1)).mean()
    assert below.between(0.75, 0.85).all()
    copy = pickle.loads(pickle.dumps(model))
    assert_array_equal(copy.predict(X), model.predict(X))


def test_search_finds_the_horizon():
    X, y = market(5, response=(0, 0, 6), across=False)
    search = GridSearchCV(lagged(), {"horizon": [0, 1, 2]}, cv=DayKFold(4))
    assert run(search, X, y).model_.horizon == 2


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_total_approaches_the_papers_cqte(tau):
    """Slopes and the direct effect rise with a rank, and a state lasts one interval."""
    rng, (n, m) = np.random.default_rng(0), (2500, 8)
    X = make_schedule(n, m, design="coin_flip", random_state=rng)
    arms, rank = X["treatment"].to_numpy().reshape(n, m), rng.random((n, m))
    state = 10 + rng.normal(size=(n, m))
    state[:, 1:] += 1.5 * arms[:, :-1]
    y = 20 - np.log(1 - rank) + (1 + 0.5 * rank) * state + 3 * rank**2 * arms
    model = lagged(quantile=tau).fit(X.assign(state=state.ravel()), y.ravel())
    truth = 3 * tau**2 * m + (1 + 0.5 * tau) * 1.5 * (m - 1)
    assert model.total_effect_ == pytest.approx(truth, abs=2.5)


def test_mean_sees_an_effect_in_the_tail_and_the_median_no_wild_value():
    X, y = market(6, days=1500, response=[0])
    rare = np.random.default_rng(0).random(len(X)) < 0.04
    y += 50 * rare * X["treatment"].to_numpy()
    assert lagged(quantile="mean").fit(X, y).total_effect_ == pytest.approx(
        24, rel=0.25
    )
    X, y = market(6)
    before = lagged().fit(X, y).total_effect_
    y[100] = 1e9
    assert lagged().fit(X, y).total_effect_ == pytest.approx(before, abs=2)


@pytest.mark.parametrize("volume", [0.5, 0.0])
def test_an_odd_day_adds_little_error(volume):
    errors = []
    for seed in range(30):
        X, y = market(seed, response=[0])
        odd = np.where(X["day"] == 9, volume, 1) * y
        model = lagged(quantile="mean", across_days=True)
        errors.append([model.fit(X, one).total_effect_ for one in (y, odd)])
        assert model.odd_days_.tolist() == [9]
    clean, spoiled = np.linalg.norm(errors, axis=0)
    assert 0.8 < spoiled / clean < 1.2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_large_effect_on_weekends_alone_counts_in_full(sign):
    totals = []
    for seed in range(30):
        X, y = market(seed, m=24, response=[0])
        y += sign * 21 * (X["treatment"] * (X["day"] % 7 >= 5)).to_numpy()
        totals.append(lagged(quantile="mean", across_days=True).fit(X, y).total_effect_)
    assert np.mean(totals) == pytest.approx(sign * 144, rel=0.1)


def test_an_effect_in_a_few_hours_counts_by_volume():
    totals = []
    for seed in range(40):
        X, y = market(seed, m=24, response=[0], noise=0.3)
        y += 4 * (X["treatment"] * X["interval"].between(13, 17)).to_numpy()
        totals.append(lagged(quantile="mean", across_days=True).fit(X, y).total_effect_)
    assert np.mean(totals) == pytest.approx(20, rel=0.15)


@may_warn("spillover")
def test_spillover_with_absent_rows_and_a_silent_region():
    rng, ring = np.random.default_rng(0), [(i, (i + 1) % 5) for i in range(5)]
    X = make_schedule(150, 8, 5, design="jittered", switch_length=2, random_state=rng)
    arms = X["treatment"].to_numpy().reshape(-1, 5)
    share = (np.roll(arms, 1, 1) + np.roll(arms, -1, 1)) / 2
    y = 30 + 2 * arms + 3 * np.roll(share, 1, 0) + rng.normal(size=arms.shape)
    y[:, 4] = 0
    X = X.sample(frac=0.95, random_state=0)
    model = lagged(region="region", neighbors=ring, across_days=True)
    with pytest.warns(DesignWarning, match="300 absent rows enter the lags"):
        model.fit(X, y.ravel()[X.index])
    assert_allclose(model.source_effects_["total"], [64, 96], rtol=0.1)


def test_regions_that_switch_together_show_only_the_sum():
    X, y = market(0, days=100)
    X = pd.concat([X.assign(region=r) for r in "ab"], ignore_index=True)
    model = lagged(region="region", neighbors=[("a", "b")], across_days=True)
    assert model.fit(X, np.tile(y, 2)).total_effect_ == pytest.approx(72, rel=0.15)
    assert model.source_effects_.isna().all(axis=None)
    X["treatment"] ^= X["region"] == "a"
    with pytest.raises(ValueError, match="own effect from its neighbours'"):
        model.fit(X, np.tile(y, 2))


def test_one_arm_a_day_gives_the_days_difference_and_warns():
    X, y = market(0, 200, across=False, design="coin_flip", switch_length=12)
    with pytest.warns(DesignWarning, match="few times of day .0.*split by lag"):
        total = lagged(quantile="mean").fit(X, y).total_effect_
    days = pd.DataFrame({"y": y, **X}).groupby("day").mean()
    plain = 12 * days.groupby("treatment")["y"].mean().diff().iloc[1]
    assert total == pytest.approx(plain, rel=0.01)
    with pytest.warns(DesignWarning, match=r"times of day \(0, 4, 8\), so the total"):
        lagged().fit(*market(0, design="coin_flip", switch_length=4))


@pytest.mark.parametrize(
    ("design", "settings", "message"),
    [
        ({"design": "fresh", "switch_length": 1}, {}, "longest that it can is 0"),
        ({"design": "fresh", "switch_length": 1}, {"across_days": True}, "can is 0"),
        ({"design": "fresh", "switch_length": 3}, {"horizon": 5}, "can is 2"),
        ({"design": "coin_flip"}, {"horizon": 10**9}, "is 11.*across_days=True"),
        ({}, {"horizon": -1}, "horizon.*whole number"),
        ({}, {"horizon": 1.5}, "horizon.*whole number"),
        ({}, {"across_days": "yes"}, "across_days"),
    ],
)
def test_bad_horizon(design, settings, message):
    with pytest.raises(ValueError, match=message):
        lagged(**settings).fit(*market(0, **design))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"treatment": 0}, "needs two arms"),
        ({"treatment": lambda X: X["treatment"].mask(X.index == 9, 2)}, "only 1 rows"),
        ({"treatment": lambda X: X["interval"] // 6}, "same arm on all"),
        ({"day": lambda X: "day " + X["day"].astype(str)}, "order of the days"),
    ],
)
def test_bad_table(change, message):
    X, y = market(0)
    with pytest.raises(ValueError, match=message):
        lagged(across_days=True).fit(X.assign(**change), y)


def test_relative_is_against_days_with_no_carryover():
    X, y = market(0, response=[0], noise=0.3)
    y *= 1 - 0.6 * X["treatment"].shift(1, fill_value=0).to_numpy()
    model = lagged(quantile="mean", across_days=True).fit(X, y)
    assert model.total_effect_ / model.baseline_ == pytest.approx(-0.6, abs=0.02)


def test_lags_do_not_cross_an_absent_day():
    X, y = market(0, noise=0, response=[0])
    y *= 1 + 0.1 * X["treatment"].shift(2, fill_value=0).to_numpy()
    kept = ~X["day"].isin([5, 11]).to_numpy()
    with pytest.warns(DesignWarning, match="4 rows are left out"):
        model = lagged(quantile="mean", across_days=True).fit(X[kept], y[kept])
    assert model.total_effect_ == pytest.approx(0.1 * y.sum() / 28 / 1.05, rel=0.02)
    assert abs(model.direct_effect_) < 0.01 * model.total_effect_


# With 200 runs, a rate of 5% has a standard error of 1.5 points.
@pytest.mark.parametrize(
    ("level", "method", "days", "design"),
    [
        (0.8, "bootstrap", 14, {"design": "jittered", "switch_length": 2}),
        ("mean", "permutation", 14, {"design": "coin_flip", "share": 0.2}),
        ("mean", "normal", 120, {"design": "coin_flip", "switch_length": 3}),
    ],
)
@pytest.mark.rates
@may_warn("horizon", "fading", "early effect")  # each has its own rate of false alarms
def test_size_and_coverage_on_consecutive_real_days(level, method, days, design):
    rng, m = np.random.default_rng(0), 14 if days == 14 else 1
    delays = FLIGHTS["delay_minutes"].to_numpy().reshape(364, m, -1).sum(axis=2)
    model, rates = lagged(quantile=level, across_days=m == 1), []
    for _ in range(200):
        X, start = (
            make_schedule(days, m, random_state=rng, **design),
            rng.integers(364 - days),
        )
        test = run(
            model,
            X,
            delays[start : start + days].ravel(),
            method=method,
            random_state=rng,
        )
        low, high = (test.evidence_.inference[i][0, 0] for i in (2, 3))
        rates.append([test.reject_["total"], not low <= 0 <= high])
    assert_allclose(np.mean(rates, axis=0), 0.05, atol=0.04)


def test_carryover_curve_and_the_test_of_the_horizon():
    X, y = market(0, days=60, response=(1, 1, 1, 1, 1), switch_length=3)
    with pytest.warns(DesignWarning, match="horizon of 2 hours.*Set horizon=3"):
        short = run(lagged(horizon=1, across_days=True), X, y)
    assert short.growth_p_value_ < 0.01
    assert not short.trusted_
    test = run(lagged(horizon=4, across_days=True), X, y, n_resamples=199)
    curve, truth = test.carryover(), 12 * np.arange(1, 6)
    assert test.trusted_
    assert ((curve["band_low"] < truth) & (truth < curve["band_high"])).all()
    assert (curve["band_high"] - curve["band_low"] < 7 * curve["std_error"]).all()
    assert_allclose(curve.iloc[-1, :4], test.summary().loc["total", curve.columns[:4]])


def test_a_before_and_after_comparison_is_distrusted():
    X, y = market(0)
    with pytest.warns(DesignWarning) as caught:
        run(lagged(horizon=0), X.assign(treatment=X["day"] // 14), y)
    assert "with 1 switches in 28 days" in str(caught[0].message)


@pytest.mark.parametrize("method", ["bootstrap", "permutation"])
def test_sweep_equals_its_tests_with_any_workers(method):
    X, y = market(0)
    test = QuantileEffectTest(
        lagged(across_days=True), method=method, n_resamples=39, random_state=0
    )
    table = QuantileSweep(test, (0.3, "mean", 0.7), n_jobs=2).fit(X, y).summary()
    for level in ("mean", 0.7):
        alone = run(
            lagged(quantile=level, across_days=True), X, y, method=method
        ).summary()
        assert_allclose(table.loc[level][alone.columns], alone)


def test_forecast_is_the_usual_value_of_weekday_and_hour():
    X = make_schedule(49, 3).drop(columns="treatment")
    week = np.random.default_rng(0).uniform(5, 9, (7, 3))
    y = week[X["day"] % 7, X["interval"]] * np.where(X["day"] < 14, 9, 1)
    y[(X["day"] == 30).to_numpy()] = 0
    past = (X["day"] < 42).to_numpy()
    forecast = SeasonalForecast().fit(X[past], y[past])
    assert_allclose(forecast.predict(X[~past].assign(other=1)), y[~past])
    lacking = past & (X["day"] % 7 != 2)
    with pytest.warns(DesignWarning, match="lacks the weekday of 3 rows"):
        forecast.fit(X[lacking], y[lacking]).predict(X[~past])
    with pytest.warns(DesignWarning, match="fitted on 42 of the days.*first being 0"):
        forecast.fit(X[past], y[past]).predict(X)
    with pytest.raises(ValueError, match="at least a week"):
        forecast.fit(X[:9], y[:9])


@pytest.mark.parametrize("share", [0.5, 0.2])
def test_random_schedules_keep_their_share_and_lengths(share):
    for design in ("coin_flip", "jittered"):
        X = make_schedule(
            400, design=design, switch_length=4, share=share, random_state=0
        )
        assert X["treatment"].mean() == pytest.approx(share, abs=0.03)
        times = X["interval"][X["treatment"].diff().abs() == 1]
        assert times.nunique() == (24 if design == "jittered" else 6)
    runs = X.groupby(X["treatment"].diff().ne(0).cumsum())["treatment"].sum()[1:-1]
    assert set(runs) == {0, 3, 4, 5}
    with pytest.raises(ValueError, match="another share"):
        make_schedule(14, share=0.3)
