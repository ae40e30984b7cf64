"""Sample weights, side tables with more than the data have, and idle bandwidths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import effects, kinds, may_warn, run, spatial, temporal
from skcqte import QuantileEffectTest
from skcqte.datasets import make_switchback
from skcqte.exceptions import DesignWarning


@pytest.mark.parametrize("quantile", [0.25, 0.5, "mean"])
def test_a_days_whole_weight_is_that_day_repeated(table, quantile):
    X, y = table
    weights = X["day"] % 4
    rows = X.index.repeat(weights)
    copies = X.loc[rows]
    copies = copies.assign(day=4 * copies["day"] + copies.groupby(rows).cumcount())
    repeated = temporal(quantile=quantile, bandwidth=0.3).fit(copies, y[rows])
    weighted = temporal(quantile=quantile, bandwidth=0.3).fit(X, y, weights)
    assert_allclose(effects(weighted), effects(repeated))
    assert_allclose(weighted.baseline_, repeated.baseline_)
    residuals = (y - repeated.predict(X)).where(weights > 0)
    assert_allclose(weighted.residuals_, residuals, atol=1e-6)


@pytest.mark.parametrize("carryover", ["markov", "schedule"])
def test_a_test_passes_weights_on(carryover):
    design = {"design": "jittered", "switch_length": 8}
    X, y = make_switchback(40, random_state=0, return_X_y=True, **design)
    model = temporal(carryover=carryover)
    test = QuantileEffectTest(model, n_resamples=39, random_state=0)
    plain = run(model, X, y).summary()
    assert_allclose(test.fit(X, y, sample_weight=np.full(len(y), 3)).summary(), plain)
    kept = X["day"] >= 10
    light = test.fit(X, y, sample_weight=np.where(kept, 1, 1e-6)).summary()["estimate"]
    without = run(model, X[kept], y[kept]).summary()["estimate"]
    assert (abs(light - without) < abs(plain["estimate"] - without)).iloc[1:].all()
    zeros = test.fit(X, y, sample_weight=1.0 * kept).summary()["estimate"]
    assert_allclose(zeros, without)
    X = X.assign(half=X["day"] % 2)
    model = temporal(carryover=carryover, states=["demand", "supply"])
    test.set_params(estimator=model, method="permutation", strata="half")
    shuffled = run(model, X[kept], y[kept], method="permutation", strata="half")
    assert_allclose(
        test.fit(X, y, sample_weight=1.0 * kept).summary(), shuffled.summary()
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda w: w[:-1], "one weight to each row"),
        (lambda w: w.mask(w.index == 7, -1), "negative in row 7"),
        (lambda w: w.mask(w.index == 7), "NaN"),
        (lambda w: 0 * w, "Every sample_weight is zero"),
        (lambda w: w[::-1], "another order"),
    ],
)
def test_bad_weights(table, change, message):
    with pytest.raises(ValueError, match=message):
        temporal().fit(*table, change(0 * table[1] + 1))


@may_warn("input")
def test_side_tables_may_have_further_regions_and_columns(city):
    pairs = [(a, b, 1.5) for a, around in city.neighbors.items() for b in around]
    edges = pd.DataFrame(
        [*pairs, (0, 77, 2.5), (77, 78, 1.0)], columns=["a", "b", "km"]
    )
    rows = [(f"zone {k}", k, *xy, 9) for k, xy in city.coordinates.items()]
    places = pd.DataFrame(
        [*rows, ("sea", 77, np.nan, 50, 9)],
        columns=["name", "id", "lon", "lat", "area"],
    )
    data = city.data, city.target
    plain = spatial(city, spatial_bandwidth=0.7).fit(*data)
    for coordinates in (places, places.set_index("id")[["name", "lon", "lat"]]):
        model = spatial(
            city, neighbors=edges, coordinates=coordinates, spatial_bandwidth=0.7
        )
        assert effects(model.fit(*data)) == effects(plain)
    assert "regions that the data lack: 77." in model.warnings_[-2]
    assert "are not used: 'km'" in model.warnings_[-1]


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"bandwidth": 0.15}, "bandwidth"),
        ({"state_bandwidth": 0.1}, "state_bandwidth"),
        ({"spatial_bandwidth": 0.2}, "spatial_bandwidth"),
    ],
)
def test_a_bandwidth_that_smooths_nothing_is_named(city, settings, name):
    data = city.data, city.target
    wide = {"bandwidth": 0.2, "spatial_bandwidth": 0.7}
    assert not kinds(spatial(city, **wide).fit(*data))
    with pytest.warns(DesignWarning, match=f"^{name}=.* smooths nothing"):
        idle = spatial(city, **wide | settings).fit(*data)
    off = spatial(city, **wide | {name: 0}).fit(*data)
    assert (kinds(idle), kinds(off)) == (["bandwidth"], [])
    assert effects(idle) == effects(off)
