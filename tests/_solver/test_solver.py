"""The batched regressions, against HiGHS, LAPACK and identities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import effects, may_warn, spatial, temporal
from reference import highs
from skcqte import QuantileEffectTest, QuantileSweep
from skcqte._solver.cells import fit_cells
from skcqte.design import make_schedule
from skcqte.exceptions import SolverError

KINDS = ["heavy", "counts", "binary", "zeros", "duplicates", "collinear", "on_plane"]


def solve(X, y, level, weights=None):
    rows = np.ones((1, 1, len(y)), dtype=bool)
    weights = None if weights is None else weights[None, None]
    data = X.T[None, None, None], y[None, None, None, None]
    return fit_cells(*data, rows, [level], weights=weights)[0, 0, 0, 0]


def loss(X, y, coef, tau):
    residual = y - X @ np.nan_to_num(coef)
    return np.maximum(tau * residual, (tau - 1) * residual).sum()


def problem(kind, rng):
    """Return a design with an intercept and an arm, an outcome and a quantile."""
    n, p = rng.choice([8, 10, 14, 20, 40, 41]), rng.integers(4, 7)
    X = rng.normal(size=(n, p))
    if kind in ("counts", "zeros"):
        X = rng.poisson(1.5, size=(n, p)).astype(float)
    elif kind == "binary":
        X = rng.integers(2, size=(n, p)).astype(float)
    elif kind == "collinear":
        X[:, -1] = X[:, -2] + 10.0 ** rng.integers(-5, -2) * rng.normal(size=n)
    X[:, 0], X[:, 1] = 1, np.arange(n) % 2
    y = X @ rng.normal(size=p)
    noise = rng.standard_t(2, size=n)
    if kind == "counts" or (kind == "binary" and rng.random() < 0.5):
        y = rng.poisson(2, size=n).astype(float)
    elif kind == "zeros":
        y = rng.poisson(3, size=n) * (rng.random(n) < 0.3) * 1.0
    else:
        y += noise * (rng.random(n) < 0.4) if kind == "on_plane" else noise
    if kind == "duplicates":
        again = rng.integers(n, size=n)
        X, y = X[again], y[again]
    return X, y, rng.choice([0.1, 0.2, 0.25, 0.5, 0.5, 0.8, 0.37])


def problems(kind, count):
    rng = np.random.default_rng(KINDS.index(kind))
    return [problem(kind, rng) for _ in range(count)]


@pytest.mark.parametrize("kind", KINDS)
def test_objective_equals_highs(kind):
    for X, y, tau in problems(kind, 100):
        ours, theirs = (loss(X, y, f(X, y, tau), tau) for f in (solve, highs))
        assert abs(ours - theirs) <= 1e-9 * max(1, theirs)


@pytest.mark.parametrize("kind", KINDS)
def test_whole_weights_are_repeated_rows(kind):
    rng = np.random.default_rng(0)
    for X, y, tau in problems(kind, 200):
        counts = rng.integers(1, 5, len(y))
        for level in (tau, "mean"):
            coef = solve(X.repeat(counts, axis=0), y.repeat(counts), level)
            atol = 1e-7 * max(1, np.nanmax(np.abs(coef)))
            assert_allclose(solve(X, y, level, counts / 7), coef, atol=atol, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_weighted_objective_equals_highs(kind):
    rng = np.random.default_rng(0)
    for X, y, tau in problems(kind, 40):
        weights = np.exp(rng.normal(0, 2, len(y)))
        scaled = X * weights[:, None], y * weights
        ours = loss(*scaled, solve(X, y, tau, weights), tau)
        theirs = loss(*scaled, highs(*scaled, tau), tau)
        assert abs(ours - theirs) <= 1e-8 * max(1, theirs)


@pytest.mark.parametrize("kind", KINDS)
def test_one_answer_whatever_the_row_order_sign_or_control_arm(kind):
    rng = np.random.default_rng(0)
    for X, y, tau in problems(kind, 400):
        coef = solve(X, y, tau)
        close = {"atol": 1e-8 * max(1, np.nanmax(np.abs(coef))), "rtol": 0}
        order = rng.permutation(len(y))
        assert_allclose(solve(X[order], y[order], tau), coef, **close)
        assert_allclose(solve(X, -y, 1 - tau), -coef, **close)
        X[:, 1] = 1 - X[:, 1]
        swapped = solve(X, y, tau)
        assert_allclose(np.r_[-swapped[1], swapped[2:]], coef[1:], **close)


def test_answer_is_the_midpoint_of_the_optima_on_either_side():
    n_ambiguous = 0
    for X, y, tau in problems("heavy", 200):
        below, above = highs(X, y, tau - 1e-6), highs(X, y, tau + 1e-6)
        n_ambiguous += not np.allclose(below, above)
        assert_allclose(solve(X, y, tau), (below + above) / 2, atol=1e-8)
    assert n_ambiguous >= 10


@pytest.mark.parametrize("n", [1, 2, 7, 10, 20])
@pytest.mark.parametrize("tau", [0.125, 0.25, 0.5, 0.75])
def test_intercept_alone_is_the_sample_quantile(n, tau):
    y = np.random.default_rng(n).normal(size=n)
    expected = np.quantile(y, tau, method="averaged_inverted_cdf")
    assert solve(np.ones((n, 1)), y, tau)[0] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["heavy", "counts", "binary", "zeros"])
@pytest.mark.parametrize("size", [1e-9, 1e-4, 1e4, 1e9])
def test_coefficients_follow_scalings_and_shifts(kind, size):
    for X, y, tau in problems(kind, 50):
        coef = solve(X, y, tau)
        assert_allclose(solve(X, y * size, tau) / size, coef, atol=1e-9)
        units = np.r_[1, 1, -size, np.full(len(coef) - 3, 1 / size)]
        assert_allclose(solve(X * units, y, tau) * units, coef, atol=1e-9)

        # Shifting rounds the data, so compare with that same rounded data.
        shift = np.r_[0, 0, np.full(len(coef) - 2, size)]
        coef = solve(X + shift - shift, y + size - size, tau)
        shifted = solve(X + shift, y + size, tau)
        assert_allclose(shifted[1:], coef[1:], atol=1e-9)
        intercept = coef[0] + size - np.nansum(shift * coef)
        assert shifted[0] == pytest.approx(intercept, abs=1e-9 * max(size, 1))


def test_a_point_above_the_fit_can_move_up_without_limit():
    for X, y, tau in problems("heavy", 100):
        coef = solve(X, y, tau)
        # Above the optima on both sides of tau, so that none of them moves.
        top = np.maximum(X @ solve(X, y, tau - 1e-6), X @ solve(X, y, tau + 1e-6))
        y[y > top + 1e-6] += 1e15
        assert_allclose(solve(X, y, tau), coef, atol=1e-9)


def test_many_tied_rows():
    rng = np.random.default_rng(0)
    arm = np.arange(50_000) % 2
    y = rng.poisson(0.5 + 2 * arm).astype(float)
    low, high = np.median(y[arm == 0]), np.median(y[arm == 1])
    X = np.c_[np.ones(len(y)), arm, rng.integers(3, size=len(y))]
    assert_allclose(solve(X, y, 0.5), [low, high - low, 0], atol=1e-12)


@pytest.mark.parametrize("level", [0.3, "mean"])
def test_constant_and_redundant_terms_are_nan(level):
    X, y, _ = problems("heavy", 1)[0]
    padded = np.c_[X, np.full(len(y), 0.1), 1e6 + 0.3 * X[:, 2] - X[:, 1]]
    assert_allclose(solve(padded, y, level), np.r_[solve(X, y, level), np.nan, np.nan])


@pytest.mark.parametrize("kind", ["heavy", "collinear"])
def test_least_squares_equals_lapack(kind):
    for X, y, _ in problems(kind, 50):
        assert_allclose(solve(X, y, "mean"), np.linalg.lstsq(X, y)[0], rtol=1e-6)


def test_a_batch_equals_its_problems_one_by_one():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2, 3, 2, 3, 15))
    design[..., 0, :] = 1
    targets = rng.normal(size=(2, 3, 2, 2, 15))
    rows = rng.random((3, 2, 15)) < 0.8
    levels = [0.3, "mean"]
    coef = fit_cells(design, targets, rows, levels)
    for b, t, r, j in np.ndindex(coef.shape[:-1]):
        X, y = design[b, t, r].T[rows[t, r]], targets[b, t, r, j][rows[t, r]]
        assert_allclose(coef[b, t, r, j], solve(X, y, levels[j]))


def test_failure_is_an_error():
    X, y, _ = problems("heavy", 1)[0]
    with pytest.raises(SolverError):
        solve(X, np.sign(y) * 1.7e308, 0.5)


def sparse_counts(rng):
    n, p = rng.integers(8, 61), rng.integers(3, 6)
    X = rng.poisson(10 ** rng.uniform(-2, 0), (n, p)).astype(float)
    X[:, 0], X[:, 1] = 1, rng.integers(2, size=n)
    y = rng.poisson(10 ** rng.uniform(-2, 0), n) * (rng.random(n) > rng.uniform(0.3, 1))
    return X, 1.0 * y, rng.choice([0.1, 0.3, 0.5, 0.8, 0.9])


def test_sparse_counts_equal_highs_at_any_level_and_size():
    rng = np.random.default_rng(0)
    for X, y, tau in (sparse_counts(rng) for _ in range(400)):
        coef = solve(X, y, tau)
        assert abs(loss(X, y, coef, tau) - loss(X, y, highs(X, y, tau), tau)) < 1e-9
        assert_allclose(solve(X, y + 7, tau)[1:], coef[1:], atol=1e-9)
        assert_allclose(solve(X, y * 1e-160, tau) * 1e160, coef, atol=1e-9)


@may_warn("few rows", "influential day", "redundant column", "ties")
def test_a_constant_added_to_a_sparse_market_changes_no_effect_or_replicate():
    rng = np.random.default_rng(0)
    for mean in np.geomspace(0.01, 1, 12):
        X = make_schedule(rng.integers(8, 61), 4, random_state=rng)
        X["orders"], y = rng.poisson(mean, (2, len(X)))
        test = QuantileEffectTest(
            temporal(bandwidth=0.3), n_resamples=39, random_state=0
        )
        at_zero, at_five = (
            QuantileSweep(test, (0.1, 0.5, 0.9))
            .fit(X, y + c)
            .summary()
            .drop(columns="relative")
            for c in (0, 5)
        )
        assert_allclose(at_zero, at_five, atol=1e-8)


def test_no_outcome_at_all_has_no_effect():
    arms = [1, 1, 1, 0, 0, 0, 0, 1, 0, 0, 1, 0, 1, 1]
    X = pd.DataFrame({"day": range(14), "interval": 0, "treatment": arms})
    X["orders"] = [0] * 10 + [1, 0, 1, 0]
    assert effects(temporal().fit(X, [0] * 14)) == (0, 0, 0)


def test_a_failure_names_its_cell(city):
    X = city.data.copy()
    X.loc[(X["interval"] == 0) & (X["region"] == 4), "demand"] *= 1e200
    with pytest.raises(SolverError, match="In interval 0 of region 4: "):
        spatial(city).fit(X, city.target)
