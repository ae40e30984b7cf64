"""The estimators inside scikit-learn's tools."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.inspection import permutation_importance
from sklearn.metrics import d2_pinball_score
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    HalvingGridSearchCV,
    check_cv,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from helpers import effects, lagged, may_warn, spatial, temporal
from skcqte import (
    DistributedLagRegressor,
    QuantileEffectTest,
    QuantileSweep,
    Scorecard,
    SpatioTemporalVCDP,
    TemporalVCDP,
)
from skcqte.datasets import make_switchback
from skcqte.metrics import state_scorer
from skcqte.model_selection import DayKFold
from skcqte.simulation import SwitchbackSimulator


@parametrize_with_checks(
    [
        TemporalVCDP(),
        SpatioTemporalVCDP(),
        TemporalVCDP(carryover="schedule"),
        SpatioTemporalVCDP(carryover="schedule"),
        QuantileEffectTest(TemporalVCDP(carryover="schedule")),
        DistributedLagRegressor(),
        DistributedLagRegressor(horizon="auto"),
        QuantileEffectTest(DistributedLagRegressor("mean", horizon="auto")),
        Scorecard(QuantileEffectTest(TemporalVCDP())),
        QuantileEffectTest(TemporalVCDP()),
        QuantileSweep(TemporalVCDP(), (0.25, 0.75)),
        QuantileSweep(QuantileEffectTest(TemporalVCDP()), (0.25, 0.75)),
        SwitchbackSimulator(TemporalVCDP()),
    ]
)
@may_warn("redundant column", "few rows")  # some have more columns than rows
def test_estimator_checks(estimator, check):
    check(estimator)


def scaled(model):
    scaler = ColumnTransformer(
        [("scale", StandardScaler(), ["demand", "supply"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    return make_pipeline(scaler.set_output(transform="pandas"), model)


def summary(estimator, X, y, **params):
    test = QuantileEffectTest(estimator, n_resamples=49, random_state=0)
    return test.fit(X, y, **params).summary()


@may_warn("spillover")
def test_scaling_pipeline_changes_nothing(table, city):
    assert_allclose(summary(scaled(temporal()), *table), summary(temporal(), *table))
    data = city.data, city.target
    assert_allclose(
        summary(scaled(spatial(city)), *data), summary(spatial(city), *data)
    )


def test_search_smooths_when_the_coefficients_are_constant():
    X, y = make_switchback(20, rank_correlation=0, random_state=0, return_X_y=True)
    search = GridSearchCV(temporal(), {"bandwidth": [0, 0.2]}, cv=DayKFold())
    assert search.fit(X, y).best_params_ == {"bandwidth": 0.2}
    assert_array_equal(summary(search, X, y), summary(temporal(bandwidth=0.2), X, y))


@may_warn("spillover")
def test_search_over_both_bandwidths_inside_a_sweep(city):
    grid = {"bandwidth": [0, 0.3], "spatial_bandwidth": [0, 1.5]}
    search = GridSearchCV(spatial(city), grid, cv=GroupKFold(3))
    test = QuantileEffectTest(search, n_resamples=49, random_state=0)
    sweep = QuantileSweep(test, (0.3, 0.7))
    sweep.fit(city.data, city.target, groups=city.data["day"])
    for quantile, model in zip((0.3, 0.7), sweep.models_, strict=True):
        assert model.quantile == quantile
        alone = summary(model, city.data, city.target)
        assert_allclose(sweep.summary().loc[quantile, alone.columns], alone)


def test_state_scorer_tells_state_bandwidths_apart(table):
    grid = {"state_bandwidth": [0, 0.5]}
    search = GridSearchCV(temporal(), grid, scoring=state_scorer, cv=DayKFold(3))
    scores = search.fit(*table).cv_results_["mean_test_score"]
    assert scores.min() > 0.8
    assert scores[0] != scores[1]
    assert state_scorer(scaled(temporal()).fit(*table), table[0]) == pytest.approx(
        state_scorer(temporal().fit(*table), table[0])
    )


@pytest.mark.parametrize("cv", [5, DayKFold(4, shuffle=True, random_state=0)])
def test_cross_validation(table, cv):
    X, y = table
    expected = [
        d2_pinball_score(
            y[test], temporal().fit(X.loc[train], y[train]).predict(X.loc[test])
        )
        for train, test in check_cv(cv).split(X)
    ]
    assert_allclose(cross_val_score(temporal(), X, y, cv=cv), expected)


def test_day_folds_keep_days_whole(table):
    days = table[0]["day"].to_numpy()
    folds = list(DayKFold(5, shuffle=True, random_state=0).split(table[0]))
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(days)))
    assert not any(set(days[train]) & set(days[test]) for train, test in folds)


@may_warn("spillover")
def test_clone_and_pickle(city):
    test = QuantileEffectTest(spatial(city), n_resamples=49, random_state=0)
    sweep = QuantileSweep(test, (0.3, 0.7)).fit(city.data, city.target)
    for copy in (
        pickle.loads(pickle.dumps(sweep)),
        clone(sweep).fit(city.data, city.target),
    ):
        assert_array_equal(copy.summary(), sweep.summary())
        assert_array_equal(copy.predict(city.data), sweep.predict(city.data))
        assert effects(copy.models_[0]) == effects(sweep.models_[0])


def test_metadata_reaches_a_search_and_a_score(table):
    X, y = table
    search = GridSearchCV(temporal(), {"bandwidth": [0, 0.2]}, cv=GroupKFold(3))
    test = QuantileEffectTest(search, n_resamples=19, random_state=0)
    sweep, weights = QuantileSweep(temporal(), (0.4, 0.6)), np.arange(len(y))
    train, held_out = next(DayKFold(3).split(X))
    expected = clone(test).fit(X.loc[train], y[train], groups=X["day"][train])
    weighted = clone(sweep).fit(X, y).score(X, y, weights)
    with config_context(enable_metadata_routing=True):
        for estimator in (test, QuantileSweep(test, [0.5])):
            result = cross_validate(
                estimator, X, y, cv=[(train, held_out)], params={"groups": X["day"]}
            )
            assert result["test_score"] == expected.score(X.loc[held_out], y[held_out])
        assert scaled(sweep).fit(X, y).score(X, y) == pytest.approx(
            clone(sweep).fit(X, y).score(X, y)
        )
        pipeline = scaled(sweep.set_score_request(sample_weight=True)).fit(X, y)
        assert pipeline.score(X, y, sample_weight=weights) == pytest.approx(weighted)


@pytest.mark.parametrize("convert", [pa.table, lambda X: pl.from_pandas(X).lazy()])
def test_tables_of_other_libraries(table, convert):
    X, y = table
    names = pd.Categorical.from_codes(X["interval"], list("hgfedcba"), ordered=True)
    other = convert(X.assign(interval=names) if convert is pa.table else X)
    assert_allclose(summary(temporal(), other, y), summary(temporal(), X, y))
    assert_allclose(
        temporal().fit(other, y).predict(other), temporal().fit(X, y).predict(X)
    )


@pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::sklearn.exceptions.FitFailedWarning"
)
@may_warn("spillover")
def test_tools_that_cannot_work_say_why(table, city):
    halving = HalvingGridSearchCV(
        temporal(),
        {"bandwidth": [0, 0.2]},
        min_resources=20,
        cv=DayKFold(2),
        random_state=0,
    )
    with pytest.raises(ValueError, match=r"samples rows, as HalvingGridSearchCV"):
        halving.fit(*table)
    for model in (spatial(city), lagged(region="region", horizon=0)):
        with pytest.raises(
            ValueError, match="shuffles a key, as permutation_importance"
        ):
            permutation_importance(
                model.fit(city.data, city.target), city.data, city.target
            )
    logged = TransformedTargetRegressor(temporal(), func=np.log, inverse_func=np.exp)
    assert logged.fit(*table).score(*table) > 0.8
    with pytest.raises(ValueError, match="on the transformed scale"):
        QuantileEffectTest(logged).fit(*table)
