"""Effects that come early or fade, rows of any length, and unplanned schedules."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcqte
from helpers import kinds, lagged, market, may_warn, run
from skcqte._models.lag.estimate import Estimator
from skcqte._models.lag.problem import Problem
from skcqte.design import make_schedule
from skcqte.report._brief import change

OPTIONS = {"timestamp": "time", "treatment": "arm", "outcome": "sales", "seed": 0}
OPTIONS |= {"quantiles": "mean", "horizon": "auto", "resamples": 199}


def auto(**settings):
    usual = {"quantile": "mean", "horizon": "auto", "across_days": True}
    return lagged(**usual | settings)


def sales(seed, days=28, per_day=24):
    """A daily wave, a level that wanders by 2%, and 2% of noise in each hour."""
    rng = np.random.default_rng(seed)
    n = days * per_day
    hours = np.arange(n) * 24 / per_day
    level = np.interp(hours, np.arange(days * 4) * 6, rng.normal(0, 0.02, days * 4))
    noise = rng.normal(0, 0.02 * np.sqrt(per_day / 24), n)
    time = pd.date_range("2025-06-02", periods=n, freq=pd.Timedelta("1D") / per_day)
    values = (100 + 40 * np.sin(hours / 3.82)) * (1 + level + noise)
    return pd.DataFrame({"time": time, "sales": values})


def planned(seed, per_hour=1):
    schedule = make_schedule(28, design="drifting", switch_length=8, random_state=seed)
    arms = schedule["treatment"].to_numpy().repeat(per_hour)
    return sales(seed, per_day=24 * per_hour).assign(arm=arms)


def gained(rows, share):
    return rows.assign(sales=rows["sales"] * (1 + share))


def said(result, kind):
    (found,) = (one for one in result.findings if one.kind == kind)
    return found


@pytest.mark.parametrize("across", [True, False])
@pytest.mark.parametrize("m", [24, 96])
def test_leads_and_steps_are_shifts_of_the_schedule(across, m):
    X, y = market(0, 14, m, across=across, switch_length=m // 3)
    fit = auto(across_days=across).fit(X, y).fit_
    problem = Problem.prepare(fit.panel, fit.setup, False)
    whitened = Estimator.fit(problem, fit.columns, fit.names).mean.whitened
    timeline = whitened.problem.timeline
    series = timeline.series()
    arms = pd.DataFrame(series.reshape(1 if across else 14, -1).T)
    slow = [
        sum(arms.shift(lag * m // 24, fill_value=0) for lag in range(first, stop))
        for _, first, stop in whitened.spans
    ]
    columns = np.array([one.to_numpy().T.ravel() for one in slow])
    assert_allclose(timeline.columns(whitened.spans)[0], columns, atol=1e-12)

    weights = np.random.default_rng(0).normal(size=7)
    lags = range(-2, 5)
    slow = sum(
        x * arms.shift(k * m // 24, fill_value=0)
        for k, x in zip(lags, weights, strict=True)
    )
    found = timeline.convolve(series[0], weights, lags)
    assert_allclose(found[0], slow.to_numpy().T.ravel(), atol=1e-12)


@may_warn("early effect")
@pytest.mark.parametrize(
    ("weights", "truth"), [({-1: 5}, 5), ({-2: -4, -1: -4, 0: 8}, 0)]
)
def test_what_comes_before_the_switch_is_in_the_total(weights, truth):
    X, y = market(0, m=24, response=(0,), noise=0.5, switch_length=8)
    y = y + sum(x * X["treatment"].shift(k).ffill() for k, x in weights.items())
    test = run(auto(), X, y, n_resamples=199)
    low, high = test.summary().loc["total", ["ci_low", "ci_high"]]
    assert -24 < low - 24 * truth < 0 < high - 24 * truth < 48
    before = 24 * sum(x for k, x in weights.items() if k < 0)
    assert_allclose(test.carryover().loc[-1, "estimate"], before, rtol=0.1)
    assert_allclose(test.model_.lag_effects_.sum(), test.model_.total_effect_)
    assert kinds(test) == ["early effect"]
    assert re.search("clock is off.*people know", test.warnings_[0])
    assert test.trusted_


@may_warn("early effect", "horizon")
def test_a_fixed_horizon_is_distrusted_for_an_early_clock():
    rows = planned(0)
    early = gained(rows, 0.05 * rows["arm"].shift(-1).ffill())
    result = skcqte.analyze(early, **OPTIONS | {"horizon": 2})
    assert said(result, "early effect").severity == "distrust"


@may_warn("fading")
@pytest.mark.parametrize("horizon", ["auto", 1])
def test_a_gain_that_has_gone_does_not_ship(horizon):
    rows = planned(1)
    novelty = 0.3 * 0.5 ** (np.arange(len(rows)) / 24 / 4)
    options = OPTIONS | {"horizon": horizon}
    result = skcqte.analyze(gained(rows, novelty * rows["arm"]), **options)
    assert result.decision.action == "do not ship"
    finding = said(result, "fading")
    assert finding.severity == "distrust"
    whole, later = map(float, re.findall(r"([-+][\d.]+)% \(", finding))
    truth = 100 * novelty.mean(), 100 * novelty[336:].mean()
    assert_allclose([whole, later], truth, atol=2)
    assert "from 2025-06-16" in finding


@may_warn("fading")
def test_a_gain_that_grows_is_named_and_ships():
    rows = planned(2)
    growing = np.linspace(0, 0.2, len(rows))
    result = skcqte.analyze(gained(rows, growing * rows["arm"]), **OPTIONS)
    assert result.decision.action == "ship"
    assert "grows" in said(result, "fading")


@pytest.mark.parametrize("pattern", ["with the market", "at weekends"])
def test_an_effect_that_only_varies_has_no_trend(pattern):
    rows = planned(3)
    if pattern == "with the market":
        rows = gained(gained(rows, np.linspace(0, 1.5, len(rows))), 0.2 * rows["arm"])
    else:
        rows = gained(rows, 0.3 * rows["arm"] * (rows["time"].dt.day_of_week > 4))
    assert "fading" not in [
        one.kind for one in skcqte.analyze(rows, **OPTIONS).findings
    ]


@pytest.mark.parametrize("hours", [range(24), range(6, 22)])
def test_the_same_events_give_the_same_answer_in_rows_of_any_length(hours):
    rows = planned(4, per_hour=12)
    rows = gained(rows, 0.03 * rows["arm"].shift(5, fill_value=0))
    rows = rows[rows["time"].dt.hour.isin(hours)]
    found = [
        skcqte.analyze(rows, freq=freq, aggregate="sum", **OPTIONS).decisions()
        for freq in ("5min", "15min", "1h")
    ]
    table = pd.concat(found)
    widths = table["high"] - table["low"]
    assert widths.max() < 1.15 * widths.min()
    assert np.ptp(table["estimate"]) < 0.1 * widths.min()


@may_warn("input")
def test_a_plan_on_quarters_of_an_hour_is_that_of_the_hours():
    past = sales(5, 42, 96)
    options = {"timestamp": "time", "outcome": "sales", "days": 14, "runs": 4}
    fine, hourly = (
        skcqte.plan(past, seed=0, **options, **more)
        for more in ({}, {"freq": "1h", "aggregate": "sum"})
    )
    assert_allclose(*(one.alternatives["detectable"] for one in (fine, hourly)), 0.15)
    assert (
        fine.schedule["treatment"] == np.repeat(hourly.schedule["treatment"].values, 4)
    ).all()
    assert "reach of 4 hours" in str(fine) or 'reach="4h"' in str(fine).replace(
        "'", '"'
    )


@may_warn("hidden lags", "unchecked horizon")
def test_strict_alternation_gets_a_number_and_its_condition():
    rows = sales(6, 14, 9).assign(arm=lambda t: t.index % 2)
    rows = gained(rows, 0.08 * rows["arm"])
    result = skcqte.analyze(rows, **OPTIONS)
    row = result.decisions().iloc[0]
    assert 0.06 < row["relative_low"] < 0.08 < row["relative_high"] < 0.1
    assert f"{row['relative']:+.1%}" in str(result)
    assert "if nothing carries into the next window" in result.decision.reason
    assert result.decision.action == "no clear change"
    assert "horizon=0" in said(result, "hidden lags")
    vouched = skcqte.analyze(rows, **OPTIONS | {"horizon": 0})
    assert vouched.decision.action == "ship"
    assert_allclose(vouched.decisions()["estimate"], row["estimate"])


@may_warn("few switch times", "hidden lags", "reach", "fading", "calendar")
def test_whole_days_in_one_arm_do_not_seem_to_outlast_the_reach():
    doubted = 0
    covered = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows = sales(seed).assign(arm=np.repeat(rng.permutation(28) % 2, 24))
        rows = gained(
            gained(rows, rng.normal(0, 0.02, 28).repeat(24)), 0.05 * rows["arm"]
        )
        result = skcqte.analyze(rows, **OPTIONS)
        row = result.decisions().iloc[0]
        doubted += "reach" in [one.kind for one in result.findings]
        covered += 0 < row["relative_low"] < 0.05 < row["relative_high"]
    assert doubted <= 1
    assert covered >= 14


@pytest.mark.parametrize(
    ("shares", "expected"),
    [
        ((0.08, 0.02, 0.1), ("+8.0%", "+2.0% to +10.0%")),
        ((0.08, -1.4, np.inf), ("+8.0%", "-300 to +500 in its own units")),
        ((35.0, 0.5, 90.0), ("+80", "-300 to +500 in its own units")),
    ],
)
def test_no_percentage_is_absurd(shares, expected):
    row = dict(zip(["relative", "relative_low", "relative_high"], shares, strict=True))
    assert (
        change(pd.Series(row | {"estimate": 80, "low": -300, "high": 500})) == expected
    )


@may_warn("hidden lags")
def test_strict_alternation_states_no_loss_and_no_indirect_effect():
    """A gain in the next hour looks just like a loss in this one."""
    rows = sales(6, 14, 9).assign(arm=lambda t: t.index % 2)
    result = skcqte.analyze(gained(rows, 0.08 * (1 - rows["arm"])), **OPTIONS)
    assert result.decision.action == "no clear change"
    assert "fell if nothing carries into the next window" in result.decision.reason
    sweep = result.scorecard.estimators_["sales"]
    for table in (result.summary(), sweep.summary(), sweep.central().summary()):
        is_indirect = table.index.get_level_values("effect") == "indirect"
        assert table[is_indirect].isna().all(axis=None)
        assert table[~is_indirect].notna().all(axis=None)
    assert np.isnan(sweep.central_model().indirect_effect_)
    assert result.to_string("table").split()[-1] == "indirect"
    assert ">nan<" not in result.report()
