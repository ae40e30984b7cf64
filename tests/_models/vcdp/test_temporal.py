"""TemporalVCDP, against the paper's formulas, known truths and identities."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import d2_pinball_score

from helpers import effects, temporal
from reference import paper_effects
from skcqte import TemporalVCDP
from skcqte.datasets import make_switchback
from skcqte.exceptions import DesignWarning, NoEffectError


@pytest.mark.parametrize(
    "settings",
    [
        {"quantile": 0.37, "bandwidth": 0},
        {"quantile": 0.71, "bandwidth": 0.3},
        {"quantile": 0.37, "bandwidth": 0.3, "state_bandwidth": 0.3},
        {"quantile": 0.37, "state_bandwidth": 0.2, "kernel": "gaussian"},
        {"quantile": "mean", "bandwidth": 0.4, "kernel": "triangular"},
        {"quantile": 0.37, "states": ["supply"], "covariates": ["demand"]},
    ],
)
@pytest.mark.parametrize("kept", [1.0, 0.9])
def test_effects_equal_the_papers_formulas(experiment, settings, kept):
    frame = experiment.frame.sample(frac=kept, random_state=0)
    model = temporal(**settings).fit(frame.drop(columns="income"), frame["income"])
    assert_allclose(effects(model), paper_effects(frame, **settings), rtol=1e-7)
    assert_allclose(model.interval_effects_.sum(), effects(model))


@pytest.mark.parametrize("quantile", [0.2, 0.5, 0.8])
def test_effects_approach_the_truth(quantile):
    def error(n_days, seed):
        data = make_switchback(n_days, 8, random_state=seed)
        model = temporal(quantile=quantile, bandwidth=0).fit(data.data, data.target)
        return np.abs(
            np.array(effects(model)) / data.true_effects.loc[quantile] - 1
        ).max()

    short, long = (np.mean([error(n, seed) for seed in range(4)]) for n in (50, 5000))
    assert long < min(0.05, short / 4)


def test_bare_model_is_an_ordinary_quantile_regression():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(51, 3)), rng.standard_t(3, size=51)
    peer = QuantileRegressor(quantile=0.3, alpha=0).fit(X, y)
    model = TemporalVCDP(0.3).fit(X, y)
    assert_allclose(model.predict(X), peer.predict(X), atol=1e-9)
    assert model.score(X, y) == pytest.approx(
        d2_pinball_score(y, peer.predict(X), alpha=0.3)
    )
    with pytest.raises(NoEffectError, match="no treatment"):
        _ = model.total_effect_


def test_each_interval_refits_its_intercept(table):
    X, y = table
    model = temporal(quantile=0.25, bandwidth=0.4).fit(X, y)
    assert_allclose(model.residuals_, y - model.predict(X), atol=1e-8)
    below = pd.Series(model.residuals_ < 0).groupby(X["interval"]).mean()
    assert (below == 0.25).all()


def test_baseline_sums_the_conditional_quantiles_of_control_rows(table):
    X, y = table
    model = temporal().fit(X, y)
    control = X[X["treatment"] == 0]
    usual = control.assign(y=model.predict(control)).groupby("interval")["y"].mean()
    assert model.baseline_ == pytest.approx(usual.sum())


def test_state_predictions_are_least_squares(table):
    X, y = table
    model = temporal().fit(X, y)
    now, after = X[X["interval"] == 2], X[X["interval"] == 3][["demand", "supply"]]
    Z = now.assign(one=1)[["one", "treatment", "demand", "supply"]].to_numpy()
    expected = Z @ np.linalg.lstsq(Z, after)[0]
    assert_allclose(model.predict_states(now), expected)
    assert_allclose(Z @ model.raw_state_coef_.loc[2].T.to_numpy(), expected)
    assert_allclose(model.state_residuals_[now.index], after - expected, atol=1e-8)
    assert np.isnan(model.predict_states(X[X["interval"] == 7])).all()


def test_coefficients_between_intervals(table):
    model = temporal(bandwidth=0.3).fit(*table)
    assert_allclose(model.coef_at(range(8)), model.coef_)
    assert_allclose(model.state_coef_at(range(7)), model.state_coef_)
    weights = np.maximum(1 - ((np.arange(8) - 2.5) / 2.4) ** 2, 0)
    expected = np.average(model.raw_coef_["demand"], weights=weights)
    assert model.coef_at("2:30")["demand"].item() == pytest.approx(expected)


def test_symmetries(table):
    X, y = table
    expected = np.array(effects(temporal(quantile=0.25).fit(X, y)))

    def same(X, y, factor=1, quantile=0.25, **settings):
        model = temporal(quantile=quantile, **settings).fit(X, y)
        assert_allclose(effects(model), factor * expected, rtol=1e-7)

    order = np.random.default_rng(0).permutation(len(y))
    same(X.iloc[order], y.iloc[order])
    same(X, -y, -1, quantile=0.75)
    same(X, y, -1, control=1)
    same(X.assign(demand=X["demand"] * 1e-9, supply=X["supply"] + 1e6), y * 1e-7, 1e-7)


@pytest.mark.parametrize(
    ("column", "convert", "settings"),
    [
        ("treatment", lambda a: a == 1, {}),
        ("treatment", lambda a: 2 * a - 1, {}),
        ("treatment", lambda a: ["old", "new"][a], {"control": "old"}),
        ("interval", lambda t: f"{7 + t // 2}:{30 * (t % 2):02}", {}),
        ("interval", lambda t: datetime.time(8 + t), {}),
        ("day", lambda d: pd.Timestamp("2024-02-20") + pd.Timedelta(days=d), {}),
    ],
)
def test_labels_in_any_form(table, column, convert, settings):
    X, y = table
    model = temporal(**settings).fit(X.assign(**{column: X[column].map(convert)}), y)
    assert effects(model) == effects(temporal().fit(X, y))


def test_ordered_categorical_crosses_midnight(table):
    X, y = table
    hours = pd.Categorical.from_codes(X["interval"], [20, 21, 22, 23, 0, 1, 2, 3], True)
    model = temporal().fit(X.assign(interval=hours), y)
    assert effects(model) == effects(temporal().fit(X, y))


def test_polars_and_arrays(table):
    X, y = table
    expected = temporal().fit(X, y)
    frame = pl.DataFrame({name: X[name].to_numpy() for name in X})
    for model, data in (
        (temporal(), frame),
        (temporal(day=0, interval=1, treatment=2), X.to_numpy()),
    ):
        assert effects(model.fit(data, pl.Series(y.to_numpy()))) == effects(expected)
        assert_array_equal(model.predict(data), expected.predict(X))


def test_constant_state_is_left_out_with_one_warning(table):
    X, y = table
    X.loc[X["interval"].isin([3, 4]), "supply"] = 0.0
    with pytest.warns(
        DesignWarning, match="'supply' in interval 3, interval 4"
    ) as seen:
        model = temporal(bandwidth=0.25).fit(X, y)
    assert len(seen) == 1
    assert model.raw_coef_["supply"].isna().tolist() == [t in (3, 4) for t in range(8)]
    assert model.coef_.loc[3, "supply"] == pytest.approx(
        model.raw_coef_.loc[2, "supply"]
    )


def test_warnings_for_extreme_quantiles_and_a_leaked_outcome(experiment):
    with pytest.warns(DesignWarning, match="Too few days for quantile=0.99"):
        temporal(quantile=0.99).fit(experiment.data, experiment.target)
    with pytest.warns(DesignWarning, match="'income' is the outcome itself"):
        temporal().fit(experiment.frame, experiment.target)
