"""The robust fit behind the typical hour and the conditional quantiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import huber

from helpers import lagged, market, may_warn, spatial, temporal
from skcqte._models.lag.huber import clipped_residuals, local_spread
from skcqte._models.lag.later_lags import LaterLags
from skcqte._models.lag.noise import Noise
from skcqte.datasets import make_switchback


@pytest.mark.parametrize("seed", range(4))
def test_pseudo_observations_give_the_minimum_of_hubers_loss(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(200), rng.integers(2, size=200), rng.normal(size=200)]
    y = (X @ [1, 2, 3] + rng.standard_t(2, 200)).round(1) * (rng.random(200) > 0.1)
    spread = rng.uniform(0.5, 2, 200)

    def unexplained(column):
        return column - X @ np.linalg.lstsq(X, column)[0]

    residuals, pseudo = clipped_residuals(unexplained(y), spread, unexplained)
    best = minimize(lambda b: huber(2 * spread, y - X @ b).sum(), [0, 0, 0], tol=1e-9).x
    assert_allclose(np.linalg.lstsq(X, y - residuals + pseudo)[0], best, atol=1e-3)


def test_weights_are_those_of_the_formula_and_keep_each_cells_share():
    rng = np.random.default_rng(0)
    n, m = 9, 6
    used = rng.random((n, m)) > 0.1
    white = rng.standard_t(3, (n, m)) * used
    noise = Noise((n, m, 1), 1, np.zeros(n * m, int), 1.0 * used.ravel(), None)
    roots, _ = local_spread(noise, white.ravel())

    sums, counts = np.abs(white).sum(axis=0), used.sum(axis=0)
    z = (np.abs(white) * (counts + 4) / (sums + 4 * sums.sum() / counts.sum())).ravel()
    distance = np.abs(np.subtract.outer(range(n * m), range(n * m)))
    kernel = 0.5 ** (distance / 4) * (distance > 0) * used.ravel()
    precision = (
        used / (0.25 + 0.75 * kernel @ z / kernel.sum(axis=1)).reshape(n, m) ** 2
    )
    assert_allclose(roots**2, precision * counts / precision.sum(axis=0))


def test_later_lags_are_pooled_as_a_sum_over_the_prior_gives():
    spans = np.array([[0, 0, 1], [0, 1, 3]])
    covariance = np.array([[1.0, -0.4], [-0.4, 0.5]])
    estimate = np.array([2.0, 1.5])
    tau = np.tan(np.linspace(0, np.pi / 2, 20_001)[1:-1]) / 2  # per lag, of a pair
    total = tau**2 + covariance[1, 1]
    odds = np.exp(-(estimate[1] ** 2) / total / 2) / np.sqrt(total)
    later = np.average(tau**2 / total, weights=odds) * estimate[1]
    expected = [estimate[0] + 0.8 * (estimate[1] - later), later]
    found = LaterLags.prepare(spans, covariance).mean(estimate[None])[0]
    assert_allclose(found, expected, rtol=0.02)


def stormy(seed):
    """A market with a true total of 36, in which one day of six is far noisier."""
    X, y = market(seed, switch_length=4)
    rng = np.random.default_rng([seed, 1])
    storms = (rng.random(28) < 1 / 6).repeat(12)
    return X, y + 8 * storms * rng.standard_t(4, len(y))


@pytest.mark.parametrize("horizon", [2, "auto"])
@may_warn("hidden lags", "reach", "few hours", "early effect")
def test_the_typical_hour_and_the_median_are_precise_in_storms(horizon):
    settings = {"horizon": horizon, "across_days": True}
    errors = [
        [
            lagged(quantile=q, **settings).fit(*stormy(seed)).total_effect_ - 36
            for q in ("mean", "typical", 0.5)
        ]
        for seed in range(20)
    ]
    mean, typical, median = np.sqrt(np.mean(np.square(errors), axis=0))
    assert 0.2 * mean < typical < 0.7 * mean
    assert 0.2 * mean < median < 0.8 * mean


@pytest.mark.parametrize("horizon", [1, "auto"])
@may_warn("hidden lags")
def test_the_typical_hour_is_equivariant(horizon):
    X, y = stormy(0)
    model = lagged(quantile="typical", horizon=horizon, across_days=True)
    before = model.fit(X, y).total_effect_, model.baseline_
    model.fit(X, -1e-6 * y)
    assert_allclose([model.total_effect_, model.baseline_], -1e-6 * np.r_[before], 1e-5)


def test_an_exact_effect_is_found_exactly():
    X, y = market(0, noise=0.0)
    model = lagged(quantile="typical", horizon=1, across_days=True).fit(X, y)
    assert model.total_effect_ == pytest.approx(36, rel=1e-4)


@pytest.mark.parametrize("quantile", [0.1, 0.9])
@pytest.mark.parametrize("kind", ["lag", "temporal", "spatial"])
@may_warn("spillover")
def test_a_flat_ten_per_cent_is_ten_per_cent_at_any_quantile(kind, quantile):
    """Days differ by far more than an hour does from its state."""
    rng = np.random.default_rng(0)
    city = make_switchback(300, 6, 4 if kind == "spatial" else 1, random_state=0)
    X = city.data.drop(columns=["supply", *["region"] * (kind != "spatial")])
    level = rng.uniform(50, 150, 300)[X["day"].factorize()[0]]
    X = X.assign(demand=level * rng.normal(1, 0.01, len(X)))
    y = X["demand"] * rng.normal(1, 0.03, len(X)) * (1 + 0.1 * X["treatment"])
    if kind == "lag":
        model = lagged(quantile=quantile, horizon=0, states=[], covariates=["demand"])
    else:
        model = spatial(city) if kind == "spatial" else temporal()
    model.set_params(quantile=quantile).fit(X, y)
    assert model.direct_effect_ / model.baseline_ == pytest.approx(0.1, abs=0.012)
