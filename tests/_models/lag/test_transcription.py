"""The package against a slow transcription of the manual, from table to interval."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import lagged, market, run
from transcription import fixed_effects_by_lag, open_total


def table(across, by_hour, holiday, **design):
    """Three weeks with a weekly pattern, a forecast of it, and an effect that fades."""
    rng = np.random.default_rng(1)
    options = {"days": 21, "across": across, **design}
    X, y = market(0, response=(2, 1, 0.5), **options)
    _, old = market(0, response=(0,), **options)
    week = rng.normal(size=(7, 12))[X["day"] % 7, X["interval"]]
    X["forecast"] = 50 + 2 * week + rng.normal(size=len(X))
    uneven = 1 + by_hour * np.cos(X["interval"] / 2)
    y = old + 2 * week + (y - old) * uneven
    return X.assign(y=y * (1 - 0.25 * holiday * (X["day"] == 9)))


def model(across, **settings):
    return lagged(
        quantile="mean",
        covariates=["forecast"],
        states=[],
        across_days=across,
        **settings,
    )


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize(("by_hour", "holiday"), [(0, False), (3, False), (0, True)])
def test_the_open_horizons_whole_interval(across, by_hour, holiday):
    rows = table(across, by_hour, holiday, switch_length=4)
    test = run(model(across, horizon="auto"), rows.drop(columns="y"), rows["y"])
    found = test.summary().loc["total", ["estimate", "ci_low", "ci_high"]]
    *expected, outliers = open_total(rows, 4, across)
    assert list(test.model_.outlier_days_) == outliers == [9] * holiday
    # The package interpolates the mixture's quantiles.
    assert_allclose(found, expected, atol=1e-3 * np.ptp(expected))


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize("by_hour", [0, 3])
def test_a_fixed_horizons_lags(across, by_hour):
    rows = table(across, by_hour, False)
    fitted = model(across, horizon=2).fit(rows.drop(columns="y"), rows["y"])
    assert_allclose(fitted.lag_effects_, fixed_effects_by_lag(rows, 2, across), 1e-5)
