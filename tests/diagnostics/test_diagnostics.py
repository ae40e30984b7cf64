"""The design check and the checks of assumptions."""

import numpy as np
import pytest

from helpers import KEYS, may_warn, spatial, temporal
from skcqte import QuantileSweep, SpatioTemporalVCDP
from skcqte.design import make_schedule
from skcqte.diagnostics import check_design, check_fit


@may_warn("spillover")
def test_design_counts_rows_before_and_after_a_fit(city):
    X = city.data.drop(index=[0, 36, 1])
    sweep = QuantileSweep(spatial(city), [0.5])
    before = check_design(sweep, X)
    assert (before.n_days, before.n_intervals, before.n_regions, before.n_absent) == (
        24,
        6,
        6,
        3,
    )
    treated = X.groupby(["interval", "region"])["treatment"].sum()
    assert (before.balance["treated"] == treated).all()
    assert before.balance["absent"].head(3).tolist() == [2, 1, 0]
    assert str(check_design(sweep.fit(X, city.target[X.index]))) == str(before)


def test_design_reports_problems_instead_of_raising(table):
    X = table[0].query("day < 3").assign(treatment=lambda X: X["interval"] % 2)
    text = str(check_design(temporal(), X))
    assert "fewer days than coefficients" in text
    assert "Only one arm ran in interval 0" in text
    assert "identifies" not in text


@pytest.mark.parametrize(
    ("first_arms", "kind", "message"),
    [
        ([0, 0, 0], "warnings", "only as their sum"),
        ([0, 0, 1], "warnings", "alike in all regions"),
        ([0, 1, 0], "problems", "cannot tell a region's own effect"),
    ],
)
def test_design_says_what_a_schedule_cannot_identify(first_arms, kind, message):
    X = make_schedule(14, 4, 3, design="alternating")
    X["treatment"] ^= np.array(first_arms)[X["region"]]
    model = SpatioTemporalVCDP(**KEYS, region="region", neighbors=[(0, 1), (1, 2)])
    assert message in getattr(check_design(model, X), kind)[0]


def checks(seed, slope=0.5, echo=0.0, drift=0.0):
    rng, (n, m) = np.random.default_rng(seed), (60, 12)
    shocks = rng.normal(size=(n, m + 1))
    state = shocks[:, 1:] + echo * shocks[:, :-1]
    for t in range(1, m):
        state[:, t] += slope * state[:, t - 1]
    y = state + rng.normal(size=(n, m)) + drift * np.sin(np.arange(n) / 5)[:, None]
    X = make_schedule(n, m, random_state=rng).assign(state=state.ravel())
    report = check_fit(temporal().fit(X, y.ravel()))
    assert len(report.warnings) == report.table["flagged"].sum()
    return report.table


@pytest.mark.parametrize(
    ("broken", "expected"),
    [
        ({}, [0, 0, 0]),
        ({"echo": 0.9}, [1, 0, 0]),
        ({"slope": 1.2}, [0, 1, 0]),
        ({"drift": 1}, [0, 0, 1]),
    ],
)
def test_each_broken_assumption_is_flagged_alone(broken, expected):
    rates = np.mean([checks(seed, **broken)["flagged"] for seed in range(60)], axis=0)
    assert rates == pytest.approx(expected, abs=0.06)


def test_a_zero_that_is_only_assumed_is_pointed_out(table):
    assert "0 by assumption" in check_fit(temporal(states=[]).fit(*table)).warnings[0]


def test_growth_is_the_slope_of_the_dynamics():
    growth = [
        checks(seed, 0.8).loc["growth per interval", "value"] for seed in range(9)
    ]
    assert np.mean(growth) == pytest.approx(0.8, abs=0.03)
