"""Size and coverage on small seeded simulations. `benchmarks` has the full study."""

import numpy as np
import pytest

from helpers import may_warn, temporal
from skcqte import QuantileEffectTest, QuantileSweep, TemporalVCDP
from skcqte.datasets import load_flights, make_switchback
from skcqte.design import make_schedule
from skcqte.simulation import SwitchbackSimulator, power_analysis

pytestmark = pytest.mark.rates


def flights(kept=1.0):
    X, y = load_flights(return_X_y=True)
    X = X.sample(frac=kept, random_state=0)
    model = TemporalVCDP(
        day="day", interval="hour", states="backlog", covariates="scheduled"
    )
    return SwitchbackSimulator(model).fit(X, y[X.index])


# With 400 runs a rate of 5% has a standard error of 1.1 points.
@pytest.mark.parametrize("kept", [1.0, 0.95])
def test_permutation_size_on_real_days(kept):
    table = power_analysis(
        flights(kept),
        n_days=14,
        effect_sizes=0,
        method="permutation",
        n_runs=400,
        n_resamples=39,
        random_state=0,
    )
    assert table["rejection_rate"].between(0.02, 0.085).all()


def test_bootstrap_size_and_coverage_on_real_days():
    """Shuffling residuals within days would take the total effect's size to 0."""
    table = power_analysis(
        flights(),
        n_days=20,
        effect_sizes=[0, 0.05],
        n_runs=400,
        n_resamples=79,
        random_state=0,
    )
    assert table.query("effect_size == 0")["rejection_rate"].between(0.01, 0.09).all()
    assert table["coverage"].between(0.9, 0.985).all()


@may_warn("state timing")
def test_standard_errors_where_states_move_together():
    """A separate draw for each state would inflate these severalfold.

    The states share most of their shocks, and the outcome takes their difference.
    """
    rng, (n, m), estimates, errors = np.random.default_rng(0), (40, 8), [], []
    for _ in range(150):
        shocks = 5 * rng.normal(size=(n, m, 1)) + rng.normal(size=(n, m, 2))
        for t in range(1, m):
            shocks[:, t] += 0.5 * shocks[:, t - 1]
        y = (
            shocks @ [3, -3]
            + 3 * rng.normal(size=(n, 1))
            + 0.5 * rng.normal(size=(n, m))
        )
        X = make_schedule(n, m, random_state=rng)
        X[["demand", "supply"]] = shocks.reshape(-1, 2)
        test = QuantileEffectTest(
            temporal(quantile="mean"), n_resamples=39, random_state=rng
        )
        table = test.fit(X, y.ravel()).summary()
        estimates.append(table["estimate"])
        errors.append(table["std_error"])
    ratio = np.mean(errors, axis=0) / np.std(estimates, axis=0)
    assert ((ratio > 0.75) & (ratio < 1.5)).all()


@may_warn("influential day", "state model")
def test_bands_cover_all_quantiles_at_once():
    covered, reach = [], []
    for seed in range(100):
        data = make_switchback(40, 6, random_state=seed, quantiles=(0.2, 0.4, 0.6, 0.8))
        test = QuantileEffectTest(temporal(), n_resamples=79, random_state=seed)
        table = (
            QuantileSweep(test, data.true_effects.index)
            .fit(data.data, data.target)
            .summary()
        )
        inside = data.true_effects.stack().between(
            table["band_low"], table["band_high"]
        )
        covered.append(inside.groupby("effect").all())
        reach.append(
            table[["band_low", "band_high"]]
            .sub(table["estimate"], axis=0)
            .abs()
            .div(table["std_error"], axis=0)
        )
    assert (np.mean(covered, axis=0) >= 0.88).all()  # 95% less 3 standard errors
    assert np.mean(covered) < 0.995
    # In standard errors: 1.96 serves one quantile, and 3.5 four with tails as t(8)'s.
    assert ((np.mean(reach, axis=0) > 1.9) & (np.mean(reach, axis=0) < 3.5)).all()
