"""Each mistake is named with its remedy, and changes nothing."""

import numpy as np
import pandas as pd
import pytest

from helpers import effects, spatial, temporal
from skcqte import QuantileEffectTest, QuantileSweep


def change(X, column, value):
    X = X.astype({column: object if isinstance(value, str) else float})
    X.loc[5, column] = value
    return X


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: X.rename(columns={"day": "Day"}), "no column 'day'.*mean 'Day'"),
        (lambda X: change(X, "interval", 4), "Day 0 has more than one row.*interval 4"),
        (lambda X: change(X, "demand", np.nan), "'demand' has NaN.*position 5.*Drop"),
        (lambda X: change(X, "demand", np.inf), "'demand' has NaN or infinity"),
        (lambda X: change(X, "day", np.nan), "'day' has NaN"),
        (lambda X: change(X, "supply", "n/a"), "'supply' must hold numbers.*'n/a'"),
        (lambda X: change(X, "treatment", 2), "'treatment' needs two arms but has 3"),
        (lambda X: X.assign(treatment=X.treatment + 1), "arms 1 and 2. Set control"),
        (
            lambda X: X.assign(treatment=X.interval % 2),
            "Only one arm ran in interval 0.*no other interval can lend",
        ),
        (lambda X: X.set_index("day"), "no column 'day'.*reset_index"),
        (lambda X: pd.concat({"a": X}, axis=1), "2 levels.*Flatten"),
        (lambda X: X[X.day < 3], "fewer days than coefficients in interval 0"),
        (lambda X: X.assign(interval=(X.interval + 20) % 24), "gap between 3 and 20"),
    ],
)
def test_bad_table(table, spoil, message):
    X = spoil(table[0])
    before = X.copy()
    with pytest.raises(ValueError, match=message):
        temporal().fit(X, table[1].to_numpy()[: len(X)])
    pd.testing.assert_frame_equal(X, before)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("quantile", 0),
        ("quantile", 1),
        ("quantile", np.nan),
        ("quantile", "median"),
        ("bandwidth", -0.1),
        ("state_bandwidth", np.nan),
        ("kernel", "box"),
        ("kernel", lambda u: -u),
        ("control", "old"),
        ("states", ["treatment"]),
    ],
)
def test_bad_model_setting(table, name, value):
    with pytest.raises(ValueError, match=name):
        temporal(**{name: value}).fit(*table)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", "wild"),
        ("alternative", "bigger"),
        ("n_resamples", 1),
        ("n_resamples", 10**9),
        ("confidence_level", 95),
        ("strata", "weekday"),
        ("random_state", -1),
        ("estimator", "model"),
    ],
)
def test_bad_test_setting(table, name, value):
    with pytest.raises(ValueError, match=name):
        QuantileEffectTest(temporal()).set_params(**{name: value}).fit(*table)


@pytest.mark.parametrize("quantiles", [[], [0.5, 0.5], [0.5, 1]])
def test_bad_grid(table, quantiles):
    with pytest.raises(ValueError, match="quantiles"):
        QuantileSweep(temporal(), quantiles).fit(*table)


def test_unseen_labels(table, city):
    X, y = table
    with pytest.raises(ValueError, match="'interval' has the interval 8, not seen"):
        temporal().fit(X, y).predict(X.assign(interval=X.interval + 1))
    model = spatial(city).fit(city.data, city.target)
    with pytest.raises(ValueError, match="'region' has the region 6, not seen"):
        model.predict(city.data.assign(region=city.data.region + 1))


def test_failed_fit_leaves_the_earlier_one(table):
    X, y = table
    model = temporal().fit(X, y)
    before = effects(model)
    with pytest.raises(ValueError, match="outcome y has NaN"):
        model.fit(X, y.where(y.index != 3))
    assert effects(model) == before


def test_no_residuals_to_resample(table):
    X, y = (part[table[0].day < 4] for part in table)
    X = X.assign(treatment=(X.day + X.interval) % 2)
    with pytest.raises(ValueError, match="no residuals to resample"):
        QuantileEffectTest(temporal()).fit(X, y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda c: {"neighbors": {**c.neighbors, 0: ["1"]}}, "not in the data: '1'"),
        (lambda c: {"neighbors": {0: [1], 1: [0]}}, "lacks the regions 2, 3, 4, 5"),
        (lambda c: {"neighbors": {**c.neighbors, 2: [2]}}, "own neighbour, as 2"),
        (lambda c: {"neighbors": np.zeros((4, 4))}, "6 rows and columns"),
        (lambda c: {"coordinates": {0: (0, 0)}}, "coordinates lacks the regions 1"),
        (lambda c: {"coordinates": {**c.coordinates, "2": (0, 0)}}, "data: '2'"),
        (lambda c: {"coordinates": {**c.coordinates, 1: (0, np.nan)}}, "region 1"),
        (lambda c: {"neighbors": None, "neighbor_states": True}, "give neighbors"),
    ],
)
def test_bad_geography(city, settings, message):
    with pytest.raises(ValueError, match=message):
        spatial(city, **settings(city)).fit(city.data, city.target)


def test_cells_with_one_arm_are_counted(city):
    X = city.data.assign(treatment=city.data.treatment * (city.data.region < 4))
    with pytest.raises(ValueError, match=r"interval 0 of region 4, .* and 7 more"):
        spatial(city).fit(X, city.target)


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("interval", pd.date_range("2024", periods=9000, freq="min"), "timestamps"),
        ("region", np.arange(9000), "users or trips"),
    ],
)
def test_keys_that_would_make_a_huge_panel(city, column, values, message):
    X = city.data.sample(9000, replace=True, random_state=0).assign(**{column: values})
    with pytest.raises(ValueError, match=f"9,000 distinct values.*{message}"):
        spatial(city).fit(X, np.zeros(9000))
