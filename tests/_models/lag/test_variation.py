"""Effects that vary by hour, week or place, arms that come and go, and slow states."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import skcqte
from cities import cities, found, one_city
from helpers import lagged, may_warn
from skcqte._results import segments
from skcqte.datasets import load_flights
from skcqte.design import make_schedule


def switched(table, seed=0, length=8):
    n_days = table["time"].nunique() // 24
    schedule = make_schedule(
        n_days, design="drifting", switch_length=length, random_state=seed
    )
    return table.assign(
        arm=schedule["treatment"].to_numpy()[table["time"].factorize()[0]]
    )


def lifted(table, share):
    return table.assign(sales=table["sales"] * (1 + share * table["arm"]))


def analyze(table, **settings):
    usual = {"timestamp": "time", "treatment": "arm", "outcome": "sales", "seed": 0}
    return skcqte.analyze(
        table, **usual | {"horizon": "auto", "quantiles": "mean"} | settings
    )


def rush(hour):
    return 0.08 * hour.between(16, 19) - 0.08 * ((hour >= 22) | (hour <= 4))


@pytest.mark.parametrize(("horizon", "length"), [("auto", 4), (2, 3)])
def test_a_gain_in_some_real_hours_and_a_loss_in_others_cancel(horizon, length):
    days = load_flights().data["scheduled"].to_numpy(float).reshape(-1, 14)
    model = lagged(quantile="mean", horizon=horizon, states=[])
    errors = []
    for seed in range(20):
        y = days[14 * seed :][:28].ravel()
        X = make_schedule(
            28, 14, design="drifting", switch_length=length, random_state=seed
        )
        share = 0.2 * X["interval"].between(9, 11) - 0.2 * (X["interval"] < 3)
        planted = model.solve(model.read(X, y * (1 + share * X["treatment"])), "mean")
        plain = model.solve(model.read(X, y), "mean")
        gap = planted[0].statistics[0, 0] - plain[0].statistics[0, 0]
        errors.append((28 * gap - share @ y) / y.sum())
    assert abs(np.mean(errors)) < 0.05 * 0.2


@pytest.mark.parametrize("horizon", ["auto", 1])
def test_the_hours_are_found_and_add_up(horizon):
    table = switched(one_city(0, 56))
    result = analyze(
        lifted(table, rush(table["time"].dt.hour)), by="hour", horizon=horizon
    )
    hours = result.segments()
    assert_allclose(hours["estimate"].sum(), result.decisions()["estimate"])
    truth = rush(pd.Series(range(24))).to_numpy()
    assert np.abs(hours["relative"] - truth).mean() < 0.02
    assert hours["p_difference"].iloc[0] < 1e-6


def test_weekdays_average_to_the_total_and_are_pooled_by_their_volume():
    """A gain of 5% is twice as large at a weekend that is twice as busy."""
    table = switched(one_city(1, 28))
    is_weekend = table["time"].dt.day_of_week > 4
    table = lifted(table.assign(sales=table["sales"] * (1 + is_weekend)), 0.05)
    result = analyze(table, by="weekday", horizon=1)
    days = result.segments()
    assert_allclose(days["estimate"].mean(), result.decisions()["estimate"])
    assert np.ptp(days["relative"]) < 0.01
    assert days["p_difference"].iloc[0] > 0.05


def test_one_arms_unevenness_is_not_anothers():
    table = switched(one_city(2, 56), length=3)
    runs = table["arm"].diff().ne(0).cumsum()
    table["arm"] = np.random.default_rng(0).integers(3, size=runs.max() + 1)[runs]
    is_weekend = table["time"].dt.day_of_week > 4
    table["sales"] *= 1 + 0.1 * is_weekend * (table["arm"] == 1)
    days = analyze(table, by="weekday", horizon=1).segments().loc["sales"]
    assert_allclose(days.loc[1, "relative"], [0] * 5 + [0.1] * 2, atol=0.02)
    assert_allclose(days.loc[2, "relative"], 0, atol=0.02)
    assert (
        days.loc[1, "p_difference"].max()
        < 1e-6
        < 0.01
        < days.loc[2, "p_difference"].min()
    )


def test_too_many_segments_for_memory_are_fitted_alone(monkeypatch):
    table = lifted(switched(cities(0)), 0.05)
    pooled = analyze(table, market="city", horizon=1).markets()
    monkeypatch.setattr(segments, "MAX_VALUES", 0)
    alone = analyze(table, market="city", horizon=1).markets()
    assert np.ptp(pooled["relative"]) < np.ptp(alone["relative"]) < 0.03


def test_a_fault_in_a_segments_fit_is_not_called_too_thin(monkeypatch):
    def broken(*_):
        raise ValueError("a bug")

    monkeypatch.setattr(segments.PartTester, "test", broken)
    with pytest.raises(ValueError, match="a bug"):
        analyze(switched(one_city(0)), by="week", quantiles=0.5)


@pytest.mark.rates
@pytest.mark.parametrize("horizon", ["auto", 1])
@pytest.mark.parametrize("gain", [0.02, 0.06])
@may_warn("fading", "horizon")
def test_markets_that_differ_are_covered(horizon, gain):
    truth = np.array([0, 0, 0, gain])
    covered = []
    for seed in range(100):
        table = switched(cities(seed), seed, 8 if horizon == "auto" else 3)
        table = lifted(table, gain * (table["city"] == "d"))
        rows = analyze(table, market="city", horizon=horizon, resamples=39).markets()
        covered.append((rows["relative_low"] < truth) & (truth < rows["relative_high"]))
    assert np.all(covered, axis=1).mean() >= 0.88
    assert (rows["relative_high"] - rows["relative_low"]).max() < 0.15


@may_warn("calendar")
@pytest.mark.parametrize("first_day", [0, 18])
def test_an_arm_is_compared_within_its_own_days(first_day):
    """It does nothing, and runs only in ten days that are 15% busier."""
    changes = []
    for seed in range(8):
        table = one_city(seed, 28)
        rng = np.random.default_rng(seed)
        run = np.arange(672).repeat(rng.integers(6, 12, 672))[:672]
        is_busy = pd.Series(np.arange(672) // 24).between(first_day, first_day + 9)
        n_arms = 2 + is_busy.groupby(run).all()
        table["arm"] = rng.integers(n_arms)[run]
        result = analyze(table.assign(sales=table["sales"] * (1 + 0.15 * is_busy)))
        changes.append(result.decisions()["relative"].iloc[1])
        assert "The arm 2 did not run on" in found(result, "calendar")[0]
    assert abs(np.mean(changes)) < 0.02


@may_warn("reach")
@pytest.mark.parametrize(("half_life", "is_named"), [(0.3, False), (4, True)])
def test_a_state_that_is_still_moving_names_the_reach(half_life, is_named):
    table = switched(one_city(0, 28))
    decay = 0.5 ** (1 / half_life)
    noise = np.random.default_rng(0).normal(0, 0.3, len(table))
    table["fleet"] = (
        100 + 8 * lfilter([0, 1 - decay], [1, -decay], table["arm"]) + noise
    )
    findings = found(analyze(table, states="fleet"), "reach")
    assert len(findings) == is_named
    assert all("'fleet'" in one and "reach=16" in one for one in findings)
