"""QuantileEffectTest and QuantileSweep: what their numbers are made of."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from helpers import effects, may_warn, spatial, temporal
from skcqte import QuantileEffectTest, QuantileSweep
from skcqte._models.draws import uniforms
from skcqte.datasets import make_switchback
from skcqte.exceptions import DesignWarning, NoEffectError


def run(model, X, y, **settings):
    settings = {"n_resamples": 199, "random_state": 0, **settings}
    return QuantileEffectTest(model, **settings).fit(X, y)


@pytest.mark.parametrize("regions", [False, True])
@may_warn("spillover")
def test_a_replicate_refits_whole_days_rolled_forward(experiment, city, regions):
    data = city if regions else experiment
    model = spatial(city, neighbor_states=True) if regions else temporal()
    model.set_params(quantile=0.3, bandwidth=0.3, state_bandwidth=0.2)
    test = run(model, data.data, data.target, n_resamples=19)
    fitted, X = test.model_, data.data.copy()

    donors = (uniforms(0, 0, 7, 1, 48)[0, :24] * 24).astype(int)
    donor_row = np.arange(len(X)).reshape(24, -1)[donors].ravel()
    for t in range(X["interval"].max()):
        now = (X["interval"] == t).to_numpy()
        states = fitted.predict_states(X) + fitted.state_residuals_[donor_row]
        X.loc[X["interval"] == t + 1, ["demand", "supply"]] = states[now]
    model.fit(X, fitted.predict(X) + fitted.residuals_[donor_row])
    assert_allclose(test.bootstrap_distribution_.loc[7], effects(model), rtol=1e-7)


def test_summary_follows_from_the_draws():
    X, y = make_switchback(
        24, 8, direct_effect=0, state_effect=0, random_state=0, return_X_y=True
    )
    test = run(temporal(), X, y)
    table = test.summary()
    errors = test.bootstrap_distribution_ - table["estimate"]
    greater = (1 + (errors >= table["estimate"]).sum()) / 200
    less = (1 + (errors <= table["estimate"]).sum()) / 200
    assert_allclose(table["p_value"], greater)
    assert_allclose(table["std_error"], errors.std())
    assert_allclose(table["relative"] * test.model_.baseline_, table["estimate"])
    ordered = np.sort(errors, axis=0)
    assert_allclose(table["ci_low"], table["estimate"] - ordered[194])
    assert_allclose(table["ci_high"], table["estimate"] - ordered[4])
    for settings, expected in (
        ({"alternative": "less"}, less),
        ({"alternative": "two-sided"}, np.minimum(2 * np.minimum(less, greater), 1)),
        ({"method": "normal"}, norm.sf(table["estimate"] / table["std_error"])),
    ):
        other = run(temporal(), X, y, **settings)
        assert_allclose(other.summary()["p_value"], expected)
        assert_array_equal(other.summary()["ci_low"], table["ci_low"])
        assert_array_equal(other.reject_, expected <= 0.05)


@pytest.mark.parametrize("method", ["bootstrap", "normal", "permutation"])
def test_constant_outcome_is_no_evidence(table, method):
    test = run(temporal(), table[0], np.full(len(table[0]), 0.1), method=method)
    assert (test.summary()["p_value"] == 1).all()


def test_input_and_global_random_state_are_untouched(table, capsys):
    X, y = table
    copies, state = (X.copy(), y.copy()), np.random.get_state()  # noqa: NPY002
    test = run(temporal(), X, y, random_state=None, verbose=1)
    assert_array_equal(np.random.get_state()[1], state[1])  # noqa: NPY002
    assert np.random.get_state()[2] == state[2]  # noqa: NPY002
    assert X.equals(copies[0])
    assert y.equals(copies[1])
    assert "199/199" in capsys.readouterr().err
    assert_array_equal(
        run(temporal(), X, y, random_state=test.seed_).summary(), test.summary()
    )


def test_no_treatment_has_no_summary(table):
    with pytest.raises(NoEffectError, match="Set treatment"):
        run(temporal(treatment=None), *table).summary()


def test_permutations_are_the_refits_under_every_reassignment():
    X, y = make_switchback(8, 4, design="alternating", random_state=0, return_X_y=True)
    X["week"], model = X["day"] // 4, temporal(states=["demand"])
    refits = []
    for early, late in itertools.product(itertools.combinations(range(4), 2), repeat=2):
        first = X["day"].isin([*early, *np.add(late, 4)])
        moved = X.assign(treatment=(first + X["interval"]) % 2)
        refits.append(model.fit(moved, y).total_effect_)
    test = run(model, X, y, method="permutation", strata="week", n_resamples=1999)
    draws = test.permutation_distribution_["total"]
    assert_allclose(np.unique(draws.round(4)), np.sort(refits), atol=1e-4)
    exact = np.mean(np.array(refits) >= test.model_.total_effect_ - 1e-6)
    assert test.summary().loc["total", "p_value"] == pytest.approx(exact, abs=0.03)


def test_weekday_strata_equal_a_weekday_column(table):
    X, y = table
    X = X.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(X["day"], "D"))
    model = temporal(states=["demand", "supply"])
    by_name = run(model, X, y, method="permutation", strata="weekday")
    X["name"] = (X["day"].dt.day_of_week + 1) % 7
    by_column = run(model, X, y, method="permutation", strata="name")
    assert_array_equal(
        by_name.permutation_distribution_, by_column.permutation_distribution_
    )
    with pytest.raises(ValueError, match="'interval' changes within day 2024-01-01"):
        run(model, X, y, method="permutation", strata="interval")


def test_warnings_when_the_level_is_out_of_reach(table):
    with pytest.warns(DesignWarning, match="only 1 distinct assignments"):
        run(temporal(), *table, method="permutation", strata="day")
    with pytest.warns(DesignWarning, match="With 9 resamples"):
        run(temporal(), *table, n_resamples=9)


@pytest.mark.parametrize("method", ["bootstrap", "permutation"])
@may_warn("spillover")
def test_sweep_equals_its_tests_and_widens_them(city, method):
    X = city.data.sample(frac=0.97, random_state=0)
    y, settings = city.target[X.index], {"method": method, "n_resamples": 99}
    test = QuantileEffectTest(spatial(city), random_state=0, **settings)
    table = QuantileSweep(test, (0.7, 0.3)).fit(X, y).summary()
    for quantile in (0.7, 0.3):
        alone = run(spatial(city, quantile=quantile), X, y, **settings).summary()
        assert_allclose(table.loc[quantile][alone.columns], alone)
    assert (table["band_low"] <= table["ci_low"] + 1e-9).all()
    assert (table["band_high"] >= table["ci_high"] - 1e-9).all()
    assert (table["p_adjusted"] >= table["p_value"]).all()


def test_adjusted_p_values_are_max_t():
    X, y = make_switchback(24, 8, direct_effect=0.002, random_state=0, return_X_y=True)
    test = QuantileEffectTest(temporal(), n_resamples=199, random_state=0)
    sweep = QuantileSweep(test, (0.3, 0.5, 0.7)).fit(X, y)
    table = sweep.summary().xs("direct", level="effect")
    draws = np.column_stack(
        [t.bootstrap_distribution_["direct"] for t in sweep.estimators_]
    )
    estimate, scale = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    largest = ((draws - estimate) / scale).max(axis=1)
    expected = (1 + (largest[:, None] >= estimate / scale).sum(axis=0)) / 200
    assert_allclose(table["p_adjusted"], expected)
    assert_allclose(table["band_low"], estimate - np.sort(largest)[194] * scale)


def test_crossing_quantiles(table):
    sweep = QuantileSweep(temporal(), (0.6, 0.4, 0.5)).fit(*table)
    rising = sweep.predict(table[0])[:, [1, 2, 0]]
    crossed = (np.diff(rising) < -1e-6).any(axis=1)
    assert sweep.crossing_share_ == crossed.mean() > 0
    sorted_ = sweep.predict(table[0], noncrossing=True)[:, [1, 2, 0]]
    assert_array_equal(sorted_, np.sort(rising))
    assert list(sweep.summary()) == ["estimate", "relative"]
