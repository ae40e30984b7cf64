"""The closed form: mixtures, priors, and results that no seed can change."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import cauchy, norm

import skcqte
from helpers import lagged, market, may_warn, run
from skcqte._models.lag import prior
from skcqte._models.lag.belief import DEFAULT_PRIOR, Prior
from skcqte._models.lag.lag_estimates import LagEstimates
from skcqte._models.lag.mixture import Mixture
from skcqte._models.lag.posterior import posteriors


def auto(**settings):
    usual = {"quantile": "mean", "horizon": "auto", "across_days": True}
    return lagged(**usual | settings)


def shop(seed=0):
    X, y = market(seed, m=24, response=(1, 0.5), switch_length=8)
    _, visits = market(seed + 1, m=24, response=(0,), switch_length=8)
    time = pd.date_range("2025-01-06", periods=len(X), freq="h")
    return pd.DataFrame(
        {"time": time, "arm": X["treatment"], "sales": y, "visits": 2 * visits}
    )


def analyze(table, **settings):
    usual = {"timestamp": "time", "treatment": "arm", "outcome": "sales"}
    return skcqte.analyze(
        table, **usual | {"horizon": "auto", "quantiles": "mean"} | settings
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_mixtures_quantiles_invert_its_distribution_function(seed):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(40, 0.1))
    means = rng.standard_cauchy((3, 40)) * [[1], [1e-8], [0]]
    sds = rng.lognormal(1, 1, (3, 40)) * [[1], [1e-8], [0]]
    levels = np.array([0.005, 0.025, 0.5, 0.975])
    found = Mixture(weights, means, sds).quantiles(levels)
    reached = norm.cdf(found[:, :2, None], means[:2], sds[:2]) @ weights
    assert_allclose(norm.ppf(reached).T, [norm.ppf(levels)] * 2, atol=0.03)
    assert not found[:, 2].any()


def test_added_noise_has_the_variance_and_covariance_asked_for():
    before = Mixture(np.array([0.3, 0.7]), np.array([[0.0, 2]]), np.array([[1.0, 3]]))
    after = before.plus_noise(np.array([4.0]), np.array([-1.5]))
    assert_allclose(after.mean(), before.mean())
    assert_allclose(after.std() ** 2, before.std() ** 2 + 4 - 2 * 1.5)


def test_the_sizes_make_each_part_cauchy():
    limits = np.array([1, 2, 5])
    shares = prior.size_weights() @ norm.sf(limits / prior.SIZES[:, None])
    assert_allclose(shares, cauchy.sf(limits), rtol=0.06)


def test_a_prior_in_per_cent_is_that_many_per_cent():
    """Its sizes are Cauchy of scale 3%, or of the standard error if that is more."""
    edges = prior.lag_edges(8, 33)
    spans = np.column_stack([0 * edges[1:], edges[:-1], edges[1:]])
    weights = dict.fromkeys(DEFAULT_PRIOR.weights, 0) | {"at once": 1}
    typical = prior.members(8, 33, 0).typical
    for noise in (1e-4, 1.0):
        covariance = noise**2 * np.eye(len(spans))
        lags = LagEstimates(spans, np.zeros(len(spans)), covariance, 1, 8)
        (found,) = posteriors(lags, Prior(weights, 3, "per cent", misfit=0))
        spread = found.ridges.prior_covariance(
            np.outer(found.families == "at once", prior.SIZES == 1)
        )
        scale = max(0.03, noise / np.linalg.norm(typical))
        assert_allclose(np.sqrt(spread.max()), scale, rtol=1e-6)


def test_a_model_takes_its_prior_as_a_value():
    X, y = market(0, m=24, response=(0.5,), switch_length=8)
    model = auto()._model()
    sceptic = replace(DEFAULT_PRIOR, scale=1e-3, unit="per cent")
    usual, doubting = (
        replace(model, prior=one).solve(auto().read(X, y), "mean").fit
        for one in (DEFAULT_PRIOR, sceptic)
    )
    assert 0 < doubting.statistics[0, 0] < usual.statistics[0, 0]
    assert_allclose(doubting.lag_estimates.estimate, usual.lag_estimates.estimate)


def test_no_seed_and_no_count_of_resamples_changes_a_result():
    settings = {"outcome": ["sales", "sales/visits", "visits"], "average": "visits"}
    settings |= {"quantiles": ["mean", 0.5], "by": "weekday", "planned_days": 35}
    one, other = (
        analyze(shop(), seed=seed, resamples=count, **settings)
        for seed, count in ((0, 999), (1, 19))
    )
    for table in ("decisions", "summary", "segments", "looks"):
        # A robust fit's last digits vary between calls, with where its arrays lie.
        tables = (getattr(x.scorecard, table)() for x in (one, other))
        assert_frame_equal(*tables, rtol=1e-9, atol=1e-12)
    assert one.decision == other.decision
    test = other.scorecard.estimators_["sales"].estimators_[0]
    assert test.bootstrap_distribution_.shape == (19, 3)


def test_the_replicates_of_two_outcomes_go_together_as_their_noise_does():
    X, y = market(0, m=24, response=(0,), switch_length=8)
    _, other = market(1, m=24, response=(0,), switch_length=8)
    draws = [
        run(auto(), X, one, n_resamples=999).bootstrap_distribution_["total"]
        for one in (y, 2 * y + 0.2 * other, 200 - y, other)
    ]
    alike, opposite, unrelated = (draws[0].corr(x, "spearman") for x in draws[1:])
    assert alike > 0.95
    assert opposite < -0.7
    assert abs(unrelated) < 0.2


def test_the_json_has_all_that_the_posterior_needs():
    result = analyze(shop())
    (stored,) = json.loads(result.to_string("json"))["lags"]
    table = pd.DataFrame(stored["estimates"])
    spans = np.column_stack([0 * table["lag"], table["lag"], table["last_lag"] + 1])
    widths = np.diff(spans[:, 1:])
    estimate = table["estimate"].to_numpy() / widths[:, 0]
    covariance = np.array(stored["covariance"]) / (widths * widths.T)
    lags = LagEstimates(spans, estimate, covariance, 1, stored["reach"])
    (posterior,) = posteriors(lags, DEFAULT_PRIOR)
    total = posterior.coef @ widths * shop()["sales"].sum() / 28
    assert_allclose(total, result.decisions()["estimate"])
    again = pickle.loads(pickle.dumps(result))
    assert again.to_string("json") == result.to_string("json")


def test_a_result_is_scored_once():
    result = analyze(shop())
    assert result.decision is result.decision
    table = result.decisions()
    table.loc[:, "estimate"] = 0.0
    assert result.decisions()["estimate"].all()


@pytest.mark.rates
@pytest.mark.parametrize("states", [[], ["queue"]])
@may_warn("fading", "reach")
def test_a_quantiles_error_is_as_large_as_stated(states):
    """At 0.9 most of the error is the quantile's own, which is normal."""
    scores = []
    for seed in range(200):
        X, y = market(seed, m=24, response=(0,), switch_length=8)
        rng = np.random.default_rng([seed, 1])
        X["queue"] = y + rng.normal(size=len(y))
        y = y + rng.standard_t(4, len(y))
        row = run(auto(quantile=0.9, states=states), X, y).summary().loc["direct"]
        scores.append(row["estimate"] / row["std_error"])
    assert 0.8 < np.std(scores) < 1.15
