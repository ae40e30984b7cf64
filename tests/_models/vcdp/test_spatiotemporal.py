"""SpatioTemporalVCDP, against Proposition 3 and simulated cities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from helpers import KEYS, effects, may_warn, spatial, temporal
from reference import paper_effects
from skcqte import QuantileEffectTest, SpatioTemporalVCDP
from skcqte.datasets import make_switchback
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning

LINE = {0: [1], 1: [0, 2], 2: [1, 3], 3: [2, 4], 4: [3]}


def run_line(arms, rng, coupling=0.0, noise=1.0):
    """Step a city of five regions through its days. Arms are (day, time, region)."""

    def around(values):
        return np.stack([values[:, LINE[r]].mean(axis=1) for r in LINE], axis=1)

    states, outcomes = np.zeros(arms.shape), np.zeros(arms.shape)
    state = noise * rng.normal(size=arms[:, 0].shape)
    for t in range(arms.shape[1]):
        own, share, near = arms[:, t], around(arms[:, t]), coupling * around(state)
        shocks = noise * rng.standard_t(5, size=(2, *state.shape))
        states[:, t] = state
        outcomes[:, t] = 2 * state + near + 1.5 * own + share + shocks[0]
        state = (0.3 + 0.05 * t) * state + near + own + 0.5 * share + shocks[1]
    return states, outcomes


def fit_line(arms, coupling=0.0, **settings):
    rng = np.random.default_rng(0)
    states, outcomes = run_line(arms, rng, coupling)
    day, interval, region = np.indices(arms.shape).reshape(3, -1)
    X = pd.DataFrame({"day": day, "interval": interval, "region": region})
    X = X.assign(treatment=arms.ravel(), state=states.ravel())
    model = SpatioTemporalVCDP(**KEYS, region="region", neighbors=LINE, **settings)
    truth = run_line(np.ones((1, *arms.shape[1:])), rng, coupling, noise=0)[1][0]
    return model.fit(X, outcomes.ravel()), truth


def line_schedule(design):
    table = make_schedule(3000, 6, 5, design=design, neighbors=LINE, random_state=0)
    return table["treatment"].to_numpy(copy=True).reshape(3000, 6, 5)


def test_one_region_is_exactly_the_temporal_model(table):
    X, y = table
    lone = SpatioTemporalVCDP(**KEYS, region="region", coordinates={"all": (1, 2)})
    first, second = (
        QuantileEffectTest(model, n_resamples=49, random_state=0).fit(data, y)
        for model, data in ((lone, X.assign(region="all")), (temporal(), X))
    )
    assert_array_equal(first.summary(), second.summary())
    assert_array_equal(first.model_.coef_, second.model_.coef_)


@pytest.mark.parametrize(
    "settings",
    [
        {"quantile": 0.37, "bandwidth": 0, "spatial_bandwidth": 0.2},
        {"quantile": 0.71, "bandwidth": 0.3, "spatial_bandwidth": 1.3},
        {"quantile": "mean", "state_bandwidth": 0.3, "kernel": "gaussian"},
    ],
)
def test_effects_equal_proposition_3(city, settings):
    model = spatial(city, **settings).fit(city.data, city.target)
    places = {"neighbors": city.neighbors, "coordinates": city.coordinates}
    expected = paper_effects(city.frame, **places, **settings)
    for parts in (model.region_effects_, model.cell_effects_, model.source_effects_):
        assert_allclose(parts.sum(), expected, rtol=1e-7)
    assert_allclose(effects(model), expected, rtol=1e-7)


@pytest.mark.parametrize("coupling", [0.0, 0.3])
def test_effects_approach_a_simulated_citys(coupling):
    model, truth = fit_line(
        line_schedule("fresh"), coupling, neighbor_states=coupling > 0
    )
    assert_allclose(model.region_effects_["total"], truth.sum(axis=0), rtol=0.05)
    assert_allclose(model.source_effects_["direct"], [30 * 1.5, 30], rtol=0.05)


@pytest.mark.parametrize("fresh_regions", [[], [0]])
def test_one_draw_schedule_uses_the_slope_across_regions(fresh_regions):
    first = np.array([0, 0, 0, 1, 0])
    arms = (line_schedule("alternating") + first) % 2
    arms[:, :, fresh_regions] = line_schedule("fresh")[:, :, fresh_regions]
    with pytest.warns(DesignWarning, match="alike in all regions.*fresh draw"):
        model, truth = fit_line(arms)
    assert model.total_effect_ == pytest.approx(truth.sum(), rel=0.05)
    assert_allclose(model.source_effects_["direct"], [30 * 1.5, 30], rtol=0.05)


def test_regions_that_switch_together_show_only_the_sum():
    model, truth = fit_line(line_schedule("alternating"))
    assert model.total_effect_ == pytest.approx(truth.sum(), rel=0.05)
    assert model.source_effects_.isna().all(axis=None)


def test_checkerboard_identifies_nothing():
    with pytest.raises(ValueError, match="cannot tell a region's own effect"):
        fit_line((line_schedule("alternating") + np.arange(5)) % 2)


def test_make_switchback_truth_with_coupled_regions():
    city = make_switchback(3000, 6, 4, neighbor_coupling=0.5, random_state=0)
    model = spatial(city, bandwidth=0, neighbor_states=True).fit(city.data, city.target)
    assert_allclose(effects(model), city.true_effects.loc[0.5], rtol=0.05)


@may_warn("spillover")
def test_names_order_and_units_of_regions_change_nothing(city):
    def summary(model, X, y):
        model.set_params(spatial_bandwidth=0.8, neighbor_states=True)
        return (
            QuantileEffectTest(model, n_resamples=49, random_state=0)
            .fit(X, y)
            .summary()
        )

    name = dict(enumerate("fbdaec"))
    renamed = spatial(
        city,
        neighbors={
            name[r]: [name[s] for s in near] for r, near in city.neighbors.items()
        },
        coordinates={
            name[r]: (1e5 * u - 7, 40 + v / 1e3)
            for r, (u, v) in city.coordinates.items()
        },
    )
    X = city.data.assign(region=city.data["region"].map(name))
    assert_allclose(
        summary(renamed, X[::-1], city.target[::-1]),
        summary(spatial(city), city.data, city.target),
        rtol=1e-7,
    )


def test_neighbors_in_every_form(city):
    edges = [(a, b) for a, near in city.neighbors.items() for b in near if a < b]
    matrix = np.array([[b in city.neighbors[a] for b in range(6)] for a in range(6)])
    labelled = pd.DataFrame(matrix).iloc[::-1, [2, 0, 1, 5, 4, 3]]
    for form in (
        edges,
        pd.DataFrame(edges),
        matrix,
        sparse.csr_array(matrix),
        labelled,
    ):
        model = spatial(city, neighbors=form).fit(city.data, city.target)
        assert model.neighbors_ == city.neighbors


def test_region_without_neighbors_has_no_spillover_term(city):
    model = spatial(city, neighbors=[(0, 1)], coordinates=None)
    model.fit(city.data, city.target)
    rows = city.data["region"] == 4
    alone = temporal().fit(city.data[rows].drop(columns="region"), city.target[rows])
    assert_allclose(model.region_effects_.loc[4], effects(alone))


def test_regions_on_a_line_or_at_one_point(city):
    def gamma(place):
        model = spatial(city, coordinates={r: place(r) for r in range(6)})
        return model.fit(city.data, city.target).coef_["treatment"].unstack()

    apart = gamma(lambda r: (r, r))
    assert_allclose(gamma(lambda r: (r, 40.7)), apart)
    assert_allclose(gamma(lambda r: (3, 4))[0], apart.mean(axis=1))


def test_absent_neighbor_takes_the_arm_that_its_day_implies(city):
    kept = city.data.drop(index=[7, 100, 333])
    model = spatial(city).fit(city.data, city.target)
    assert_allclose(model.predict(kept), model.predict(city.data)[kept.index])


@pytest.mark.parametrize("scatter", [0.0, 0.05])
@may_warn("collinear spillover", "spillover", "state model", "calendar")
def test_one_draw_in_regions_of_unlike_size(scatter):
    """Each gains 10% of its own size on average, and nothing spills over."""
    ring = {i: [(i - 1) % 12, (i + 1) % 12] for i in range(12)}
    model = SpatioTemporalVCDP(**KEYS, region="region", neighbors=ring, states=[])
    scores = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = make_schedule(
            20, 4, 12, design="one_draw", neighbors=ring, random_state=rng
        )
        sizes = rng.lognormal(4, 1, 12)
        gains = rng.normal(0.1, scatter, 12)
        y = sizes[X["region"]] * (1 + gains[X["region"]] * X["treatment"])
        y *= rng.normal(1, 0.02, len(X))
        test = QuantileEffectTest(model, n_resamples=49, random_state=seed).fit(X, y)
        row = test.summary().loc["direct"]
        scores.append((row["estimate"] - 4 * sizes @ gains) / row["std_error"])
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.3
