"""The simulator and the power analysis."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from helpers import effects, may_warn, spatial, temporal
from skcqte import QuantileEffectTest, TemporalVCDP
from skcqte.datasets import load_flights, make_switchback
from skcqte.simulation import (
    SwitchbackSimulator,
    minimum_detectable_effect,
    power_analysis,
)


def history(n_days=60, n_regions=None):
    past = make_switchback(
        n_days, 8, n_regions, direct_effect=0, state_effect=0, random_state=0
    )
    return past, past.data.drop(columns="treatment"), past.target


def simulator(mode="replay", **settings):
    return SwitchbackSimulator(temporal(**settings), mode=mode).fit(*history()[1:])


@pytest.mark.parametrize("mode", ["replay", "consecutive"])
def test_replay_with_no_effect_is_the_real_rows(mode):
    _, X, y = history()
    X = X.sample(frac=0.95, random_state=0)
    fitted = SwitchbackSimulator(temporal(), mode=mode).fit(X, y[X.index])
    sample = fitted.sample(20, random_state=0)
    days = sample.data["day"].unique()
    real = X[X["day"].isin(days)].sort_index()
    assert_array_equal(sample.data[X.columns], real)
    assert_array_equal(sample.target, y[real.index])
    assert len(days) == 20
    assert (np.ptp(days) == 19) == (mode == "consecutive")


def test_effects_have_the_papers_sizes():
    _, X, y = history()
    fitted = simulator(quantile=0.8)
    none, some = (
        fitted.sample(
            20, direct_effect=a, state_effect=b, switch_length=3, random_state=0
        )
        for a, b in ((0, 0), (0.1, 0.2))
    )
    usual = y.groupby(X["interval"]).agg(
        np.quantile, 0.8, method="averaged_inverted_cdf"
    )
    assert some.true_effects["direct"] == pytest.approx(0.1 * usual.sum())
    first, second = (some.data["interval"] == t for t in (0, 1))
    arm = some.data["treatment"][first].to_numpy()
    assert_allclose((some.target - none.target)[first], 0.1 * usual[0] * arm)
    mean_demand = X["demand"][X["interval"] == 1].mean()
    assert_allclose((some.data - none.data)["demand"][second], 0.2 * mean_demand * arm)


def test_truth_is_the_change_in_a_day_that_is_treated_throughout():
    none, some = (
        simulator("model").sample(
            10, direct_effect=d, state_effect=d, switch_length=8, random_state=0
        )
        for d in (0, 0.05)
    )
    change = (some.target - none.target).groupby(some.data["day"]).sum()
    treated = some.data.groupby("day")["treatment"].mean()
    assert_allclose(change, treated * some.true_effects["total"], atol=1e-6)


@pytest.mark.parametrize("mode", ["replay", "model"])
@pytest.mark.parametrize("n_regions", [None, 4])
def test_long_experiments_recover_the_truth(mode, n_regions):
    past, X, y = history(200, n_regions)
    model = spatial(past, bandwidth=0) if n_regions else temporal(bandwidth=0)
    sample = (
        SwitchbackSimulator(model, mode=mode)
        .fit(X, y)
        .sample(
            4000, direct_effect=0.03, state_effect=0.02, spillover=0.5, random_state=0
        )
    )
    fitted = sample.model.fit(sample.data, sample.target)
    assert len(fitted.days_) == 4000
    assert_allclose(effects(fitted), sample.true_effects, rtol=0.05)


def test_history_as_an_array():
    _, X, y = history()
    fitted = SwitchbackSimulator(TemporalVCDP(day=0, interval=1)).fit(X.to_numpy(), y)
    ours, named = (
        s.sample(20, direct_effect=0.1, random_state=0) for s in (fitted, simulator())
    )
    assert effects(ours.model.fit(ours.data, ours.target)) == effects(
        named.model.fit(named.data, named.target)
    )


def test_mistakes(table):
    with pytest.raises(ValueError, match="already has a column 'treatment'"):
        SwitchbackSimulator(temporal()).fit(*table)
    with pytest.raises(ValueError, match="60 days, too few for an experiment of 61"):
        simulator("consecutive").sample(61)
    with pytest.raises(ValueError, match="fewer days than coefficients"):
        power_analysis(simulator(), n_days=3)


@pytest.mark.rates
@may_warn("state timing")
def test_power_rises_and_agrees_with_separate_experiments():
    fitted, settings = simulator(), {"n_resamples": 39}
    table = power_analysis(
        fitted,
        n_days=[14, 40],
        effect_sizes=[0, 0.004, 0.01],
        n_runs=200,
        random_state=0,
        **settings,
    )
    total = table[table["effect"] == "total"].set_index(["n_days", "effect_size"])
    rates = total["rejection_rate"].unstack()
    assert (np.diff(rates, axis=1) > 0).all()
    assert (rates.loc[40] > rates.loc[14])[[0.004, 0.01]].all()

    found = []
    for seed in range(200):
        sample = fitted.sample(
            40, direct_effect=0.004, state_effect=0.004, random_state=seed
        )
        test = QuantileEffectTest(sample.model, random_state=seed, **settings)
        found.append(test.fit(sample.data, sample.target).reject_["total"])
    row = total.loc[(40, 0.004)]
    assert row["truth"] == pytest.approx(sample.true_effects["total"])
    assert 0.2 < row["rejection_rate"] < 0.8
    assert (
        abs(np.mean(found) - row["rejection_rate"]) < 3 * 2**0.5 * row["rejection_se"]
    )


def test_a_row_does_not_depend_on_the_rest_of_the_grid():
    settings = {"n_runs": 12, "n_resamples": 19, "random_state": 0}
    grid = power_analysis(
        simulator("model"),
        n_days=[14, 16],
        switch_lengths=[1, 2],
        effect_sizes=[0, 0.01],
        quantiles=[0.5, "mean"],
        **settings,
    )
    alone = power_analysis(
        simulator("model", quantile="mean"),
        n_days=16,
        switch_lengths=2,
        effect_sizes=0.01,
        **settings,
    )
    pd.testing.assert_frame_equal(
        grid.tail(3).reset_index(drop=True), alone, check_dtype=False
    )


def test_minimum_detectable_effect_interpolates_and_never_extrapolates():
    rates = {"total": [0.05, 0.3, 0.5], "direct": [0.05, 0.7, 0.9]}
    table = pd.DataFrame(
        [
            (14, 1, size, 0.5, effect, 100 * size, size, rate)
            for effect in rates
            for size, rate in zip((0, -1, -2), rates[effect], strict=True)
        ],
        columns=[
            "n_days",
            "switch_length",
            "effect_size",
            "quantile",
            "effect",
            "truth",
            "relative_truth",
            "rejection_rate",
        ],
    )
    assert_allclose(
        minimum_detectable_effect(table), [[np.nan] * 3, [-1.5, -150, -1.5]]
    )


def test_flights_table():
    apart, pooled = load_flights(by_airport=True).frame, load_flights().frame
    assert apart.notna().all(axis=None)
    assert (apart.groupby("day").size() == 42).all()
    assert pooled["delay_minutes"].sum() == apart["delay_minutes"].sum()
    # Only flights that are overdue or due can wait, and for at most the hour.
    assert (
        apart["delay_minutes"] <= 60 * (apart["backlog"] + apart["scheduled"])
    ).all()
