"""The lag model's replicates: each correction against the error that it measures."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import lagged, market, may_warn, run
from skcqte import QuantileEffectTest, Scorecard
from skcqte._models.designs import Design
from skcqte._models.lag.randomisation import choose_shuffle, redraw
from skcqte._solver.pooled import Screened, fit_pooled
from skcqte._solver.products import grams, products
from skcqte.design import make_schedule


def coverage(experiments, model, n_resamples=99):
    """Return how often the interval has 0, and its standard error over the true one."""
    rows = [
        run(model, X, y, n_resamples=n_resamples, random_state=i).result().inference
        for i, (X, y) in enumerate(experiments)
    ]
    estimate, error, low, high = np.array(rows)[:, :4, 0, 0].T
    return np.mean((low <= 0) & (high >= 0)), np.mean(error) / estimate.std()


@may_warn("few switches")
def test_overlap_with_the_real_schedule_is_put_back():
    """With ten days of one row, a shuffled schedule is much like the real one."""

    def experiments():
        for rng in map(np.random.default_rng, range(400)):
            X = make_schedule(10, 1).assign(treatment=rng.permutation([0, 1] * 5))
            yield X.assign(day=X["day"].astype(str)), 100 + rng.normal(size=10)

    covered, _ = coverage(experiments(), lagged(quantile="mean", horizon=0))
    assert 0.91 < covered < 0.985


@may_warn("horizon")
def test_long_runs_stay_long():
    """Shuffled days would cancel a wave that three-week runs cannot."""

    def experiments():
        for rng in map(np.random.default_rng, range(200)):
            X = make_schedule(
                800, 1, design="jittered", switch_length=20, random_state=rng
            )
            period, phase = rng.uniform(25, 70, (8, 1)), rng.uniform(0, 6.3, (8, 1))
            wave = np.sin(2 * np.pi * np.arange(800) / period + phase).sum(axis=0)
            yield X, 100 + 0.25 * wave + rng.normal(size=800)

    model = lagged(quantile="mean", horizon=0, across_days=True)
    covered, _ = coverage(experiments(), model, 39)
    assert 0.9 < covered < 0.99


def test_moved_schedules_keep_the_lengths_of_long_runs():
    X = make_schedule(200, 1, design="jittered", switch_length=20, random_state=0)
    fit = lagged(horizon=0, across_days=True).fit(X, np.arange(200.0)).fit_
    shuffle, arms = choose_shuffle(fit.setup.timeline(fit.panel)), X["treatment"].values
    draws = np.random.default_rng(0).random((20, shuffle.n_draws))
    moved = arms[shuffle.apply(draws)[..., 0]]
    lengths = [sorted(len(list(run)) for _, run in groupby(a)) for a in (arms, *moved)]
    assert lengths == [lengths[0]] * 21
    assert len(np.unique(moved, axis=0)) > 15


@pytest.mark.rates
@may_warn("calendar", "horizon")
def test_the_noise_models_pull_on_the_estimate_is_allowed_for():
    """With four days, the autoregression has a coefficient for every few rows."""
    experiments = (market(seed, 4, 24, [0]) for seed in range(400))
    covered, _ = coverage(experiments, lagged(quantile="mean", across_days=True))
    assert 0.91 < covered < 0.985


@pytest.mark.parametrize("effect", [100, -60])
@pytest.mark.rates
def test_relative_range_allows_for_the_baseline(effect):
    test = QuantileEffectTest(lagged(quantile="mean", horizon=1), n_resamples=99)
    covered = []
    for seed in range(200):
        X, _ = market(seed, 14, 24)
        noise = np.random.default_rng([seed, 1]).normal(0, 20, len(X))
        y = pd.DataFrame({"y": 100 + effect * X["treatment"] + noise - noise.mean()})
        row = (
            Scorecard(test.set_params(random_state=seed)).fit(X, y).decisions().iloc[0]
        )
        covered.append(row["relative_low"] <= effect / 100 <= row["relative_high"])
    assert 0.905 < np.mean(covered) < 0.99


@pytest.mark.rates
@may_warn("horizon")
def test_growth_allows_for_the_number_of_arms():
    found = []
    for seed in range(200):
        X, y = market(seed, 28, 12, [0])
        X["treatment"] = np.random.default_rng([seed, 1]).integers(6, size=len(X))
        test = run(lagged(quantile="mean", horizon=0, control=0), X, y, n_resamples=99)
        found.append(test.growth_p_value_ < 0.1)
    assert 0.04 < np.mean(found) < 0.17  # 0.41 if five arms counted as one


@pytest.mark.parametrize("tau", [0.02, 0.3, 0.5, 0.9])
@pytest.mark.parametrize("kind", ["heavy", "ties", "zeros", "effect"])
def test_screened_rows_give_the_optimum_of_all_rows(tau, kind):
    rng, n = np.random.default_rng(0), 3000
    unit, columns = rng.lognormal(size=n), rng.integers(2, size=(12, 3, n)) - 0.5
    y = unit * (rng.standard_t(1.5, n) + 3 * columns[0, 0] * (kind == "effect"))
    y = y.round() if kind == "ties" else np.maximum(y, 0) if kind == "zeros" else y
    fixed, columns = np.array([unit, rng.standard_t(2, n)]), columns * unit
    found = Screened.prepare(fixed, y, unit, tau).solve(columns)

    def least_loss(design, target):
        coef = fit_pooled(design[None], target, tau)[0]
        rest = target - coef[0] - coef[1:] @ design
        return np.sum(rest * (tau - (rest < 0)))

    for added, coef in zip(columns, found, strict=True):
        best = least_loss(np.vstack([added, fixed]), y)
        assert_allclose(least_loss(fixed, y - coef @ added), best, rtol=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_products_of_long_columns(seed):
    rng = np.random.default_rng(seed)
    p, k, n = rng.integers(1, [9, 9, 1500 if seed % 2 else 12])
    columns = rng.integers(-3, 4, (2, p, n)).astype(float)
    others = rng.integers(-3, 4, (k, n)).astype(float)
    assert_allclose(products(columns, others), columns @ others.T)
    assert_allclose(grams(columns), columns @ columns.swapaxes(1, 2))


@pytest.mark.parametrize("n_regions", [1, 3])
def test_a_recorded_design_is_what_the_replicates_draw(n_regions):
    """A shuffle could only reorder these runs, mostly of 4. The design has 3 to 5."""
    X = make_schedule(
        28, 12, n_regions, design="jittered", switch_length=4, random_state=0
    )
    time = 12 * X["day"] + X["interval"]
    X["treatment"] = (time + X["day"]) // 4 % 2
    model = lagged(region="region", horizon=0)
    fit, _ = model.solve(model.read(X), "mean")
    timeline = fit.setup.timeline(fit.panel)
    shuffle = redraw(timeline, Design.read("jittered 4"), seed=0)
    times = shuffle.apply(np.random.default_rng(0).random((300, shuffle.n_draws)))
    arms = timeline.completed[times[..., 0], 0]
    lengths = np.array([len(list(run)) for one in arms for _, run in groupby(one)])
    assert_allclose(np.bincount(lengths)[3:6] / len(lengths), 1 / 3, atol=0.03)
    assert len(np.unique(arms, axis=0)) > 280


@pytest.mark.parametrize(
    "text", ["drifting", "fresh 2", "jittered 0", "drifting 8 to 4", 3]
)
def test_a_design_that_cannot_be_read(text):
    with pytest.raises(ValueError, match="design must be one of"):
        lagged(design=text).fit(*market(0))


@pytest.mark.rates
@pytest.mark.parametrize("design", ["drifting", "coin_flip"])
@may_warn("horizon", "fading", "few switch times", "calendar")
def test_coverage_under_a_recorded_design(design):
    experiments = (
        market(i, response=[0], design=design, switch_length=3) for i in range(200)
    )
    model = lagged(quantile="mean", across_days=True, design=f"{design} 3")
    covered, ratio = coverage(experiments, model)
    assert 0.91 < covered < 0.985
    assert 0.85 < ratio < 1.15
