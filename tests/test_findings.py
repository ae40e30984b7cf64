"""Inputs that would give a wrong total end in the right one, a refusal or a warning."""

import pickle
import re
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    OrdinalEncoder,
    PolynomialFeatures,
)

from helpers import effects, lagged, market, may_warn, spatial, temporal
from skcqte import Finding, QuantileEffectTest, QuantileSweep
from skcqte._findings import Kind
from skcqte.datasets import load_flights, make_switchback
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning
from skcqte.simulation import SwitchbackSimulator

STATES = ["demand", "supply"]


def rides(seed=0, **settings):
    return make_switchback(28, random_state=seed, return_X_y=True, **settings)


def run(X, y, model=None, **settings):
    settings = {"n_resamples": 39, "random_state": 0, **settings}
    return QuantileEffectTest(model or temporal(), **settings).fit(X, y)


def says(estimator, pattern):
    opening = "Do not rely on the total effect.*"
    return any(re.match(opening + pattern, note) for note in estimator.warnings_)


@may_warn("influential day", "spillover")
def test_a_sound_experiment_is_seldom_doubted():
    assert sum(not run(*rides(seed)).trusted_ for seed in range(40)) <= 4
    cities = [make_switchback(14, 6, 4, random_state=seed) for seed in range(30)]
    assert sum(not run(c.data, c.target, spatial(c)).trusted_ for c in cities) <= 3


@pytest.mark.parametrize(
    ("length", "remedy"),
    [(1, "allows no check.*jittered"), (3, r"gives [+-][\d,]+ ± .* horizon of 2")],
)
@may_warn("state model", "state timing")
def test_a_short_effect_on_persistent_real_days(length, remedy):
    frame = load_flights().frame[100 * 14 : 128 * 14].reset_index(drop=True)
    X = make_schedule(28, 14, switch_length=length, random_state=0)
    lift = 0.3 * X.groupby("day")["treatment"].shift(fill_value=0)
    X["backlog"], y = (
        frame[name] + lift * frame.groupby("hour")[name].transform("mean")
        for name in ("backlog", "delay_minutes")
    )
    with pytest.warns(DesignWarning, match=f"stays busy.*ten times.*{remedy}"):
        QuantileSweep(temporal(), (0.3, 0.5)).fit(X, y)
    assert not run(X, y).trusted_


@may_warn("state model")
def test_carryover_that_passes_no_state():
    X, y = rides(design="coin_flip", rank_correlation=0)
    y += 1000 * X.groupby("day")["treatment"].shift(fill_value=0)
    assert says(run(X, y), "an earlier arm still predicts")


@pytest.mark.parametrize("length", [1, 3])
@may_warn("state timing")
def test_states_of_the_arms_own_window(length):
    X, y = rides(direct_effect=0, state_effect=0, switch_length=length)
    lift = 1 + 0.03 * X["treatment"]
    X[STATES] = X[STATES].mul(lift, axis=0)
    assert says(run(X, y * lift), "own interval.*wrong sign.*before the arm acts")


@may_warn("state model", "state timing")
def test_states_taken_at_the_windows_end():
    X, y = rides()
    X[STATES] = X.groupby("day")[STATES].shift(-1)
    assert not run(X.dropna(), y[X["interval"] < 23]).trusted_


@pytest.mark.parametrize(
    ("rows", "factor", "named"),
    [
        ("day == 9", 0.5, "day 9"),
        ("day == 9", 0.0, "day 9"),
        ("day in (3, 20) and interval > 7", 2.0, "days (3, 20|20, 3)"),
    ],
)
@may_warn("influential day", "state model")
def test_a_day_on_which_the_total_hangs(rows, factor, named):
    X, y = rides()
    odd = X.eval(rows)
    kept = ~X["day"].isin(X["day"][odd])
    clean = temporal().fit(X[kept], y[kept]).total_effect_
    X.loc[odd, STATES] *= factor
    assert says(
        run(X, y.mask(odd, y * factor)), rf"hangs on {named},.*is \+{clean:,.0f}"
    )


def transforming(transformer, columns, model):
    step = make_column_transformer(
        (transformer, columns), remainder="passthrough", verbose_feature_names_out=False
    )
    return make_pipeline(step.set_output(transform="pandas"), model)


@may_warn("leak")
def test_a_pipeline_that_mixes_the_arm_into_other_columns():
    products = PolynomialFeatures(interaction_only=True, include_bias=False)
    pipeline = transforming(products, ["treatment", "demand"], temporal())
    with pytest.raises(ValueError, match=r"mixes the arm.*'treatment demand'"):
        run(*rides(), pipeline)
    assert says(pipeline.fit(*rides())[-1], "'treatment demand' is constant in an arm")
    scaled = FunctionTransformer(
        lambda X: X.assign(supply=X["supply"] + X["treatment"])
    )
    with pytest.raises(ValueError, match=r"mixes the arm.*'supply'"):
        QuantileSweep(make_pipeline(scaled, temporal())).fit(*rides())


@may_warn("recoded arm")
def test_a_pipeline_that_recodes_the_arm():
    X, y = rides()
    named, right = (
        X.assign(treatment=X["treatment"].map({0: "old", 1: "new"})),
        run(X, y),
    )
    test = run(named, y, transforming(OrdinalEncoder(), ["treatment"], temporal()))
    assert says(test, "codes 'new' as 0.*wrong sign.*set control")
    first = OneHotEncoder(drop=[1], sparse_output=False)
    model = temporal(treatment="treatment_0")
    assert says(run(X, y, transforming(first, ["treatment"], model)), "codes 1 as 0")
    for encoder, model in (
        (OrdinalEncoder(categories=[["old", "new"]]), temporal()),
        (OrdinalEncoder(), temporal(control=1)),
    ):
        test = run(named, y, transforming(encoder, ["treatment"], model))
        assert test.trusted_
        assert_allclose(test.summary(), right.summary())


def test_rows_sorted_without_their_outcomes():
    X, y = rides()
    search = GridSearchCV(temporal(), {"bandwidth": [0]})
    for fit in (
        lambda: temporal().fit(X.sort_values("demand"), y),
        lambda: lagged(horizon=0).fit(X, y.sort_values()),
        lambda: temporal().fit(X, y).score(X[::-1], y),
        lambda: run(X.sort_values("interval"), y, search),
    ):
        with pytest.raises(ValueError, match=r"another order.*y.loc\[X.index\]"):
            fit()


@pytest.mark.parametrize(
    "name", [lambda t: f"{pd.Timestamp(2024, 1, 1, t):%I:%M %p}", "hour {}".format]
)
def test_intervals_ranked_as_text(name):
    X, y = rides()
    labels = X["interval"].map(name)
    with pytest.raises(ValueError, match="does not run as a day does"):
        temporal().fit(X.assign(interval=pd.Categorical(labels, ordered=True)), y)
    ranked = pd.Categorical(labels, labels.unique(), ordered=True)
    assert effects(temporal().fit(X.assign(interval=ranked), y)) == effects(
        temporal().fit(X, y)
    )


@pytest.mark.parametrize("shift", [-1e5, -14_000])
def test_an_outcome_below_zero(shift):
    X, y = rides()
    assert (run(X, y + shift).summary()["relative"] > 0).all()
    simulator = SwitchbackSimulator(temporal()).fit(
        X.drop(columns="treatment"), y + shift
    )
    assert simulator.sample(14, direct_effect=0.1).true_effects["direct"] > 0


@may_warn("ties")
def test_a_quantile_beside_a_lump_of_equal_outcomes():
    X, y = rides()
    rare = np.random.default_rng(0).random(len(y))
    assert says(run(X, y * (rare > 0.9), temporal(quantile=0.9)), '=0.9.*lump.*"mean"')
    capped = pd.Series(np.minimum(rare, 0.4))
    sweep = QuantileSweep(
        QuantileEffectTest(temporal(), n_resamples=39), (0.1, 0.6, 0.8)
    )
    notes = [n for n in sweep.fit(X, capped).warnings_ if "lump" in n]
    assert len(notes) == 1
    assert notes[0].endswith("This applies at 0.6 too.")
    assert not says(sweep.estimators_[0], "lump")


@pytest.mark.parametrize("model", [temporal(states=[]), lagged(states=[])])
@pytest.mark.parametrize("pattern", ["over the experiment", "with the weekday"])
@may_warn("calendar", "horizon", "state model")
def test_a_share_that_follows_the_market(model, pattern):
    X, y = rides(direct_effect=0, state_effect=0)
    X["trend"] = X["day"] / 27 if "over" in pattern else 1.0 * (X["day"] % 7 > 4)
    X["treatment"] = np.random.default_rng(0).random(len(X)) < 0.15 + 0.7 * X["trend"]
    y *= 1 + 0.3 * X["trend"]
    assert says(run(X, y, model), f"share changes {pattern}.*Add a covariate")
    adjusted = type(model)(**{**model.get_params(), "covariates": ["trend"]})
    assert not says(run(X, y, adjusted), "share changes")


@pytest.mark.parametrize("model", [temporal(), lagged(quantile="mean")])
@pytest.mark.parametrize(
    ("column", "value"), [("outcome", 999_999_999), ("demand", -1e12), ("supply", 1e99)]
)
@may_warn("placeholder")
def test_placeholders_are_named(model, column, value):
    X, y = rides(design="jittered", switch_length=2)
    X["outcome"] = y
    X.loc[[100, 300], column] = value
    test = run(X.drop(columns="outcome"), X["outcome"], model)
    assert says(test, f"in 2 of 672 rows.*{column}.*on day 4, interval 4. ")
    assert not test.trusted_


@may_warn("redundant column")
def test_heavy_tails_and_rare_events_are_no_placeholders():
    X, y = rides()
    rng = np.random.default_rng(0)
    X["rare"] = 1e6 * rng.poisson(0.02, len(y))
    X["capped"] = np.where(rng.random(len(y)) < 0.97, X["demand"] / 7 * 7, 0)
    X["capped"] /= X["demand"]
    assert not says(run(X, y + 100 * rng.standard_cauchy(len(y))), "placeholder")


@may_warn("placeholder")
def test_an_outcome_too_large_to_square():
    X, y = rides(design="jittered", switch_length=2)
    y[X["day"].isin([3, 5, 8, 13, 21, 22]) & (X["interval"] == 4)] = 1e200
    test = run(X, y, temporal(quantile=0.7))
    assert says(test, "placeholder")
    assert 1e190 < test.summary().loc["total", "std_error"] < np.inf
    with pytest.raises(ValueError, match="on day 3, interval 4 is beyond 1e150"):
        lagged().fit(X, y)


def without_an_arm(X, y):
    """Leave one arm in 1 of the 20 intervals, by dropping the other's rows."""
    kept = (X["interval"] != 7) | (X["treatment"] == 1)
    return X[kept], y[kept]


def test_cells_with_one_arm_approach_the_truth():
    data = make_switchback(4000, 20, random_state=0)
    with pytest.warns(
        DesignWarning, match="Only one arm ran in .*interval 7.*borrowed"
    ):
        model = temporal(bandwidth=0).fit(*without_an_arm(data.data, data.target))
    whole = temporal(bandwidth=0).fit(data.data, data.target)
    assert_allclose(effects(model), effects(whole), rtol=0.015)
    # The indirect effect has a standard error of 2% here.
    assert_allclose(effects(model), data.true_effects.loc[0.5], rtol=0.06)


@pytest.mark.rates
@may_warn("influential day", "one arm", "state model", "state timing")
def test_cells_with_one_arm_keep_the_level():
    rejected = []
    for seed in range(120):
        X, y = rides(seed, n_intervals=20, direct_effect=0, state_effect=0)
        X.loc[X["interval"] == 7, "treatment"] = seed % 2
        rejected.append(
            run(X, y, method="permutation", n_resamples=19, random_state=seed).reject_
        )
    assert 0.015 < np.mean(rejected) < 0.095


@may_warn("few rows", "one arm")
def test_warnings_name_clock_times_and_come_once():
    X, y = rides()
    X["interval"] = 9 + X["interval"] / 3
    X.loc[X["interval"] == 9 + 2 / 3, "treatment"] = 1
    notes = QuantileSweep(temporal(), (0.02, 0.05, 0.5, 0.95)).fit(X, y).warnings_
    assert sum("Only one arm ran in interval 09:40," in note for note in notes) == 1
    assert sum("Too few days" in note for note in notes) == 1


@may_warn("few switches")
def test_findings_are_typed_and_decide_the_trust():
    X, y = market(0)
    test = run(X.assign(treatment=X["day"] // 14), y, lagged(horizon=0))
    for fitted in (test, pickle.loads(pickle.dumps(test))):
        (finding,) = [one for one in fitted.findings_ if one.kind == "few switches"]
        assert finding.severity == "distrust"
        assert finding.reason.startswith("with 1 switches")
        assert fitted.warnings_ == fitted.findings_
        assert {type(text) for text in fitted.warnings_} == {str}
    test.findings_ = [Finding("Any words.", "horizon", "distrust")]
    assert not test.trusted_
    test.findings_ = [Finding("Do not rely on the total effect", "other", "note")]
    assert test.trusted_


def test_the_manual_lists_every_kind():
    page = (Path(__file__).parents[1] / "doc" / "models.rst").read_text()
    table = page.partition("About            Kinds")[2].split("===\n")[1]
    cells = [line[17:].partition(":")[0] for line in table.splitlines()[:-1]]
    assert set(re.split(r",\s*|\n", "\n".join(cells))) == set(get_args(Kind))
