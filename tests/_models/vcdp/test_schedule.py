"""Carryover from the schedule, against planted truths and identities."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV

import skcqte
from helpers import KEYS, effects, kinds, may_warn, run, spatial, temporal
from skcqte import QuantileEffectTest, QuantileSweep, Scorecard
from skcqte.datasets import make_switchback
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning, InputError
from skcqte.model_selection import DayKFold

JITTERED = {"design": "jittered", "switch_length": 8}
ALTERNATING = {"design": "fresh", "switch_length": 1}


def busy_days(seed, response=(0, 3), beside=(0,), noise=1.0, design=JITTERED):
    """Days that stay busy, in which income is 2 demand + 3 supply + the arm.

    The policy moves demand by `response`, which owes nothing to how its shocks last,
    and income `beside` that. Also return the three true effects.
    """
    rng = np.random.default_rng(seed)
    X = make_schedule(28, 24, random_state=rng, **design)
    arms = X["treatment"].to_numpy(float).reshape(28, 24)
    demand, supply = (
        100 + lfilter([1], [1, -0.95], rng.normal(size=(2, 28, 64)))[..., 40:]
    )
    demand += lfilter(response, [1], arms)
    y = 2 * demand + 3 * supply + arms + lfilter(beside, [1], arms)
    y += noise * rng.standard_t(4, y.shape)
    total = 24 + 2 * lfilter(response, [1], np.ones(24)).sum()
    direct = 24 + 48 * response[0]
    X = X.assign(demand=demand.ravel(), supply=supply.ravel())
    return X, y.ravel(), np.array([total, direct, total - direct])


def by_schedule(**settings):
    return temporal(carryover="schedule", **settings)


def covers(table, truth):
    return ((table["ci_low"] <= truth) & (truth <= table["ci_high"])).all()


@pytest.mark.parametrize("quantile", [0.3, "mean"])
@pytest.mark.parametrize("response", [(3,), (0, 3), (0, 2, 1, 0.5), (4, -2, -2)])
def test_the_effects_are_found_however_long_the_shocks_last(response, quantile):
    X, y, truth = busy_days(0, response)
    test = run(by_schedule(quantile=quantile), X, y, n_resamples=199)
    assert covers(test.summary(), truth)
    assert_allclose(test.summary()["estimate"], truth, atol=30)
    assert test.trusted_effects_.all()


@may_warn("state model", "state timing", "calendar")
def test_the_state_model_carries_the_same_effect_too_far():
    totals, spared = [], []
    for seed in range(10):
        X, y, truth = busy_days(seed)
        test = pickle.loads(pickle.dumps(run(temporal(), X, y)))
        totals.append(test.model_.total_effect_)
        assert not test.trusted_effects_[["total", "indirect"]].any()
        spared.append(test.trusted_effects_["direct"])
        assert spared[-1] == all("does not rest on this" in x for x in test.warnings_)
    assert np.mean(totals) > 1.5 * truth[0]
    assert sum(spared) >= 6  # two checks at the level 10% spare 8 on average


@may_warn("state model", "state timing")
def test_states_that_move_at_once_spoil_the_state_models_direct_effect():
    X, y, _ = busy_days(0, (3,))
    assert not run(temporal(), X, y).trusted_effects_.any()


def test_the_indirect_effect_passes_through_the_state_that_moves():
    X, y, truth = busy_days(1)
    test = run(by_schedule(), X, y, n_resamples=199)
    parts = test.indirect_by_state()
    assert list(parts.index) == ["demand", "supply"]
    assert covers(parts, np.array([truth[2], 0]))
    assert parts.loc["demand", "ci_low"] > parts.loc["supply", "estimate"]
    assert_allclose(parts["estimate"].sum(), test.model_.indirect_effect_)
    assert_allclose(test.model_.indirect_by_state_, parts["estimate"])
    assert_allclose(test.model_.interval_effects_.sum(), effects(test.model_))


def test_the_state_models_parts_are_its_slopes_times_its_shifts(table):
    model = temporal().fit(*table)
    states = ["demand", "supply"]
    shift, parts = np.zeros(2), np.zeros(2)
    for t in range(7):
        step = model.state_coef_.loc[t]
        shift = step[states].to_numpy() @ shift + step["treatment"].to_numpy()
        parts += model.coef_.loc[t + 1, states].to_numpy() * shift
    assert_allclose(model.indirect_by_state_, parts)


def test_carryover_that_passes_through_no_state_is_named():
    X, y, _ = busy_days(0, beside=(0, 3))
    with pytest.warns(DesignWarning, match="passes through none of the states"):
        test = run(by_schedule(), X, y)
    assert kinds(test) == ["missing state"]
    assert not test.trusted_effects_.any()
    with pytest.warns(DesignWarning, match="passes through none of the states"):
        run(by_schedule(states=[]), X, y)


def test_units_and_origins_change_nothing():
    X, y, _ = busy_days(2)
    moved = X.assign(demand=1e4 - 1e-3 * X["demand"], supply=1e5 * (X["supply"] - 100))
    before, after = (
        run(by_schedule(), x, k * y).summary() for x, k in ((X, 1), (moved, 1e-6))
    )
    columns = ["estimate", "ci_low", "ci_high"]
    assert_allclose(1e6 * after[columns], before[columns], rtol=1e-3)


def test_the_outcome_model_is_the_papers():
    X, y, _ = busy_days(3)
    ours, papers = (model.fit(X, y) for model in (by_schedule(), temporal()))
    assert_array_equal(ours.predict(X), papers.predict(X))
    assert_array_equal(ours.predict_states(X), papers.predict_states(X))


def test_sweeps_searches_workers_and_pickles_agree():
    X, y, _ = busy_days(4)
    alone = run(by_schedule(), X, y, n_resamples=999)
    test = QuantileEffectTest(by_schedule(), random_state=0)
    sweep = QuantileSweep(test, [0.25, 0.5], n_jobs=2).fit(X, y)
    assert_allclose(sweep.summary().loc[0.5, list(alone.summary())], alone.summary())
    search = GridSearchCV(by_schedule(), {"bandwidth": [0.1]}, cv=DayKFold(2))
    assert_allclose(run(search, X, y, n_resamples=999).summary(), alone.summary())
    stored = pickle.loads(pickle.dumps(alone))
    assert stored.indirect_by_state().equals(alone.indirect_by_state())
    assert stored.model_.interval_effects_.equals(alone.model_.interval_effects_)


def test_a_permutation_moves_the_states_response_too():
    X, y, truth = busy_days(5)
    test = run(by_schedule(), X, y, method="permutation", n_resamples=99)
    null = test.permutation_distribution_["indirect"]
    assert abs(null.mean()) < 0.2 * truth[2] < 5 * null.std()
    assert test.reject_.all()


def test_an_effect_across_midnight_counts_only_if_asked_for():
    X, y, _ = busy_days(6, (0,))
    late = 30 * X["treatment"].shift(3, fill_value=0)
    X, y = X.assign(demand=X["demand"] + late), y + 2 * late
    assert_allclose(
        by_schedule(across_days=True).fit(X, y).indirect_effect_, 24 * 60, rtol=0.03
    )
    assert_allclose(by_schedule().fit(X, y).indirect_effect_, 21 * 60, rtol=0.06)
    with pytest.raises(InputError, match="applies only with carryover"):
        temporal(across_days=True).fit(X, y)
    with pytest.raises(ValueError, match="carryover must be"):
        temporal(carryover="lags").fit(X, y)


@may_warn("hidden lags")
def test_alternation_gives_the_direct_effect_alone():
    X, y, truth = busy_days(0, design=ALTERNATING)
    test = run(by_schedule(), X, y, n_resamples=199)
    table = test.summary()
    assert table.loc[["total", "indirect"]].isna().all(axis=None)
    assert covers(table.loc[["direct"]], truth[1])
    assert list(test.trusted_effects_) == [False, True, False]
    assert list(test.reject_) == [False, True, False]
    assert np.isnan(effects(test.model_)).tolist() == [True, False, True]
    assert test.model_.interval_effects_["total"].isna().all()
    assert test.bootstrap_distribution_["total"].isna().all()
    assert test.indirect_by_state().isna().all(axis=None)


@may_warn("hidden lags", "horizon", "state model", "state timing")
@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize(
    "settings", [{}, {"carryover": "schedule"}, {"horizon": "auto"}]
)
def test_sensitivity_has_the_total_at_the_true_persistence(share, settings):
    response = np.r_[0, 6 * share ** np.arange(23.0)]
    X, y, truth = busy_days(0, response, design=ALTERNATING)
    result = skcqte.analyze(
        X.assign(y=y), outcome="y", states=["demand", "supply"], quantiles="mean",
        resamples=99, seed=0, **KEYS, **settings,
    )  # fmt: skip
    table = result.sensitivity().droplevel("arm")
    totals = table.loc[table.index.str.startswith("persistence"), "estimate"]
    assert totals.is_monotonic_increasing
    assert_allclose(totals[f"persistence of {share:g}"], truth[0], rtol=0.05)
    assert (
        f"{share:.0%} of it stays" in table.loc[f"persistence of {share:g}", "assumes"]
    )
    assert table.loc["state model", "estimate"] > totals.max()


@may_warn("hidden lags", "input")
def test_views_of_a_total_that_is_not_identified():
    X, y, _ = busy_days(0, design=ALTERNATING)
    result = skcqte.analyze(
        X.assign(y=y), outcome="y", carryover="schedule", quantiles=[0.2, 0.5], seed=0,
        resamples=99, **KEYS,
    )  # fmt: skip
    assert result.decisions()[["estimate", "low", "high"]].isna().all(axis=None)
    assert "direct  +0.2% (" in str(result)
    assert "nan" not in str(result)
    trust = json.loads(result.to_string("json"))["trust"]
    assert [row["trusted"] for row in trust] == [False, True, False]
    assert ">nan" not in result.report()


@may_warn("input")
def test_analyze_takes_the_schedule_where_it_shows_the_response():
    X, y, _ = busy_days(0)
    settings = {"outcome": "y", "quantiles": 0.5, "resamples": 99, "seed": 0, **KEYS}
    result = skcqte.analyze(X.assign(y=y), **settings)
    assert result.scorecard.central_model().carryover == "schedule"
    assert result.decision.assumes == (
        "if all carryover passes through 'demand', 'supply' and is mostly over within "
        "8 hours"
    )
    assert "through demand" in str(result)
    assert "through demand" in result.report()
    opened = skcqte.analyze(
        X.assign(y=y), horizon="auto", carryover="schedule", **settings
    )
    assert opened.summary().equals(result.summary())
    with pytest.raises(InputError, match="Leave one of them out"):
        skcqte.analyze(X.assign(y=y), horizon=2, carryover="schedule", **settings)

    table = make_switchback(random_state=0).frame.rename(columns={"income": "y"})
    result = skcqte.analyze(table, **settings)
    assert result.scorecard.central_model().carryover == "markov"
    assert str(result.decision).startswith("Ship: y rose if all carryover passes")


def test_a_ratio_takes_its_states_parts():
    X, y, _ = busy_days(0)
    test = QuantileEffectTest(by_schedule(), n_resamples=99, random_state=0)
    outcomes = X[[]].assign(y=y, n=100.0)
    card = Scorecard(test, ["y", "y/n"]).fit(X, outcomes)
    parts = card.indirect_by_state().xs("demand", level="state")["estimate"]
    assert_allclose(parts.iloc[0] / 2400, parts.iloc[1], rtol=0.1)
    assert card.trusted_effects_.all()


@may_warn("spillover", "state timing")
@pytest.mark.parametrize("carryover", ["markov", "schedule"])
@pytest.mark.parametrize("coupling", [0, 0.5])
def test_own_and_spillover_effects_have_intervals(carryover, coupling):
    settings = {"state_effect": 0.05, "neighbor_coupling": coupling, **JITTERED}
    city, alone = (
        make_switchback(40, 24, 4, spillover=x, random_state=0, **settings)
        for x in (0.5, 0)
    )
    model = spatial(city, carryover=carryover, neighbor_states=bool(coupling))
    test = run(model, city.data, city.target, n_resamples=199)
    sources = test.sources()
    assert_allclose(sources["estimate"], test.model_.source_effects_["total"])
    assert_allclose(sources["estimate"].sum(), test.model_.total_effect_)
    total, own = (one.true_effects.loc[0.5, "total"] for one in (city, alone))
    assert covers(test.summary().iloc[:1], total)
    if not coupling:  # otherwise a region's own effect reaches its neighbours too
        assert covers(sources, np.array([own, total - own]))


@may_warn("joint switching")
def test_regions_that_switch_together_have_no_sources():
    city = make_switchback(24, 6, 4, design="alternating", random_state=0)
    assert run(spatial(city), city.data, city.target).sources().isna().all(axis=None)


@pytest.mark.rates
@may_warn("missing state", "calendar", "reach")
def test_coverage_and_false_alarms():
    found = []
    for seed in range(200):
        X, y, truth = busy_days(seed, (0, 0.5, 0.25, 0.125))
        test = run(by_schedule(), X, y, n_resamples=199)
        table = test.summary()
        found.append(
            [*(covers(table.iloc[[i]], truth[i]) for i in range(3)), test.trusted_]
        )
    total, direct, indirect, trusted = np.mean(found, axis=0)
    assert 0.9 <= direct <= 0.99
    assert min(total, indirect) >= 0.9
    assert table["std_error"].iloc[0] < truth[0]  # so the intervals are not idle
    assert trusted >= 0.93  # the checks are so strict that none in 200 is usual
