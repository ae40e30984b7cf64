"""Guardrails, what is said of an inconclusive result, and a longer experiment."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skcqte
from cities import (
    PAST,
    analysed,
    cities,
    covers,
    first,
    found,
    one_city,
    planned,
    ran,
    width,
)
from helpers import may_warn
from skcqte._results.looks import Progress

pytestmark = may_warn("input", "overridden")


def with_guardrails(table, seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(1, [0.02, 0.1], (len(table), 2))
    return table.assign(wait=300 * noise[:, 0], tips=50 * noise[:, 1])


HISTORY = with_guardrails(one_city(0, 42, PAST), 0)
GUARDED = {"outcome": ["sales", "wait", "tips"], "lower_is_better": "wait"}


def experiment(gain=0.08, **settings):
    plan = planned(HISTORY, **GUARDED | settings)
    return ran(with_guardrails(one_city(1), 1), plan, gain)


def test_guardrails_leave_the_primary_interval_as_it_is():
    export = experiment()
    result = analysed(export)
    alone = analysed(export, outcome="sales", lower_is_better=[])
    assert first(result).equals(first(alone))
    assert result.decisions()["role"].tolist() == ["primary", "guardrail", "guardrail"]
    one = analysed(export, outcome=["sales", "wait"]).decisions().iloc[1]
    of_two = result.decisions().iloc[1]
    assert of_two["high"] - of_two["low"] > one["high"] - one["low"]
    text = " ".join(str(result).split())
    assert "primary, higher is better" in text
    assert "guardrail, a rise is harm" in text
    assert f"on a baseline of {first(result)['baseline']:,.0f} a day" in text


@pytest.mark.parametrize(
    ("harm", "margin", "action"),
    [
        (0.0, 5, "ship"),
        (0.03, 10, "ship"),  # clear, and acceptable
        (0.0, 0.1, "no clear change"),
        (0.05, 5, "do not ship"),
    ],
)
def test_a_guardrail_must_be_shown_to_lie_within_its_margin(harm, margin, action):
    export = experiment()
    export["wait"] *= 1 + harm * export["treatment"]
    decision = analysed(export, guardrail_margin={"wait": margin}).decision
    assert decision.action == action
    assert ("wait" in decision.reason) == (action != "ship")


@pytest.mark.parametrize("margin", [{"sales": 2}, "other=2", "wait=-1", "wait=x"])
def test_a_bad_margin_is_refused(margin):
    with pytest.raises(ValueError, match="guardrail_margin"):
        planned(HISTORY, **GUARDED, guardrail_margin=margin)


def test_the_plan_names_the_metric_that_sets_the_length():
    # One harms by falling where the other does by rising, and five times as far.
    past = HISTORY.assign(tips=50 * (1 - 5 * (HISTORY["wait"] / 300 - 1)))
    plan = planned(past, **GUARDED, guardrail_margin=2, effect=10, runs=10)
    table = plan.recommendation.metrics.set_index("metric")
    assert table["days_needed"].idxmax() == "tips"
    assert np.divide(*table["detectable"][["tips", "wait"]]) == pytest.approx(
        5, rel=0.1
    )
    assert "tips sets the length" in " ".join(str(plan).split())


AS_MEAN = {"aggregate": ["sales=sum", "wait=mean"], "freq": "1h", "guardrail_margin": 5}


def test_a_guardrail_with_a_short_history_leaves_the_primary_plan_as_it_is():
    past = HISTORY.assign(wait=HISTORY["wait"].mask(np.arange(len(HISTORY)) < 24 * 14))
    both = planned(past, None, outcome=["sales", "wait"], **AS_MEAN).recommendation
    alone = planned(past, None).recommendation
    assert both.metrics["metric"].tolist() == ["sales", "wait"]
    assert both.forecast_weeks == alone.forecast_weeks
    assert both.alternatives.equals(alone.alternatives)


@pytest.mark.parametrize("margin", [5, "wait=5"])
@may_warn("forecast")
def test_a_margin_that_the_history_cannot_size_is_reported_and_kept(margin):
    past = HISTORY.drop(columns="wait")
    plan = planned(past, outcome=["sales", "wait"], guardrail_margin=margin)
    assert "does not allow for any margin" in found(plan, "forecast")[0]
    result = analysed(ran(with_guardrails(one_city(1), 1), plan))
    assert result.decisions()["guardrail_margin"].iloc[1] == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("lacking", "name", "n_cells"),
    [("city == 'b'", "in 'b'", 24 * 3), ("time.dt.hour < 2", "of day 0, 1", 22 * 4)],
)
@may_warn("absent rows", "zeros")
def test_a_mean_with_no_value_in_a_market_or_an_hour_is_named(lacking, name, n_cells):
    past = with_guardrails(cities(0, 42, PAST), 0)
    planned(past, "other.toml", seed=1)
    past["wait"] = past["wait"].mask(past.eval(lacking))
    for outcome, n_sized in ((["sales", "wait"], 1), (["wait", "sales"], 2)):
        plan = planned(past, None, outcome=outcome, alongside="other.toml", **AS_MEAN)
        assert name in found(plan, "absent rows")[0]
        assert len(plan.recommendation.metrics) == n_sized
    assert len(plan.schedule) == 14 * n_cells


def test_a_mean_with_no_value_cannot_be_planned():
    with pytest.raises(ValueError, match="'wait' has no value in the history"):
        planned(HISTORY.assign(wait=np.nan), outcome=["wait", "sales"], **AS_MEAN)


def test_a_ratio_to_a_constant_is_planned_as_its_numerator_is():
    past = HISTORY.assign(hours=2.0)
    sizes = [
        planned(past, None, outcome=name, horizon=1, runs=10)
        .alternatives["error"]
        .mean()
        for name in ("wait", "wait/hours")
    ]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.15)


def test_a_percentile_is_planned_by_its_known_error():
    rng = np.random.default_rng(0)
    seconds = rng.integers(42 * 86_400_000, size=42 * 24 * 60)
    times = pd.Timestamp(PAST) + pd.to_timedelta(seconds, "ms")
    events = pd.DataFrame({"time": times, "wait": rng.exponential(5, len(times))})
    plan = planned(events, outcome="wait:p90", horizon=0, runs=40)
    # Two halves' sample percentiles, each with the variance p (1 - p) / (n f²).
    expected = np.sqrt(4 * 0.9 * 0.1 / (14 * 24 * 60)) / 0.1 / np.log(10)
    assert plan.alternatives["error"].min() == pytest.approx(expected, rel=0.3)


def test_an_inconclusive_result_says_what_is_known():
    export = experiment(0.004)
    result = analysed(export, horizon=2, resamples=1999, margin=0.1)
    row = first(result)
    assert result.decision.action == "no clear change"
    level = 2 * row["chance_better"] - 1  # at which the interval ends at 0
    edge = first(analysed(export, horizon=2, resamples=1999, confidence_level=level))
    assert abs(edge["low"]) < 0.01 * (row["high"] - row["low"])
    assert f"any loss is {-row['relative_low']:.1%} at most" in result.decision.outlook
    assert result.decision.outlook in " ".join(str(result).split())
    assert result.decision.outlook in result.report()
    turned = analysed(export, horizon=2, resamples=1999, lower_is_better="sales")
    assert first(turned)["chance_better"] == pytest.approx(1 - row["chance_better"])


def test_sensitivity_has_the_regression_that_a_colleague_would_run():
    export = experiment()
    result = analysed(export, None)
    table = result.sensitivity().droplevel("arm")
    assert list(table) == list(result.decisions())
    assert table.loc["open horizon"].equals(first(result))
    fixed = first(analysed(export, None, horizon=2))
    assert table.loc["horizon of 2 hours", "low"] == pytest.approx(fixed["low"])

    time = export["time"].dt
    dummies = pd.get_dummies(
        pd.DataFrame({"h": time.hour, "w": time.day_of_week}).astype(str)
    )
    design = np.column_stack([export["treatment"], dummies]).astype(float)
    weights = np.linalg.pinv(design)
    residuals = export["sales"] - design @ weights @ export["sales"]
    runs = (export["treatment"].diff() != 0).cumsum()
    std_error = 24 * np.linalg.norm((weights[0] * residuals).groupby(runs).sum())
    plain = table.loc["plain regression"]
    assert plain["estimate"] == pytest.approx(24 * weights[0] @ export["sales"])
    assert 1 < (plain["high"] - plain["low"]) / 3.92 / std_error < 1.12
    assert analysed(export, None).decision == result.decision


def test_sensitivity_of_a_ratio_and_of_the_papers_model():
    export = experiment()
    table = analysed(export, None, outcome="sales/wait").sensitivity()
    assert_allclose(table["relative"], 0.08, atol=0.025)
    table = skcqte.datasets.make_switchback(random_state=0).frame
    keys = {"day": "day", "interval": "interval", "timestamp": None, "horizon": None}
    result = analysed(
        table, None, **keys, outcome="income", states=["demand", "supply"]
    )
    assert "the model is TemporalVCDP" in " ".join(str(result).split())
    names = result.sensitivity().index.unique("assumption")
    assert (names[0], names[-1]) == ("state model", "plain regression")


def test_an_extension_keeps_the_days_that_ran(command):
    plan = planned(holdout="d")
    before = Path("e-schedule.csv").read_text()
    longer = skcqte.extend("e.toml", days=35)
    assert Path("e-schedule.csv").read_text() == before
    old = longer.schedule[: len(plan.schedule)]
    pd.testing.assert_frame_equal(old, plan.schedule, check_dtype=False)
    arms = longer.schedule.set_index(["timestamp", "market"])["treatment"].unstack()
    assert len(arms) == 35 * 24
    assert not arms["d"].any()
    assert len(arms.drop_duplicates()) == 2  # the sides stay
    assert 7 < len(arms) / (arms["a"].diff() != 0).sum() < 12

    assert command("extend e.toml --days 35")[0] == 0
    assert Path("e-schedule.csv").read_text().startswith(before)
    export = ran(cities(1, 35), longer)
    result = analysed(export)
    assert covers(first(result), 0.05)
    assert result.decision.progress == "day 35 of 35"
    ratio = width(result) / width(analysed(export, extended_from=[]))
    assert ratio == pytest.approx(
        stats.norm.isf(0.01) / stats.norm.isf(0.025), rel=0.01
    )
    status, _, error = command("extend e.toml --days 30")
    assert (status, "already has 35 days" in error) == (2, True)


@pytest.mark.parametrize("name", ["noted.csv", "rows.parquet"])
def test_an_extension_loses_nothing_that_was_edited_by_hand(name):
    schedule = planned(one_city(0, 42, PAST)).schedule
    if name.endswith("csv"):
        schedule.assign(note="checked").to_csv(name, index=False)
    else:
        schedule.to_parquet(name)
    settings = Path("e.toml").read_text().replace("e-schedule.csv", name)
    Path("e.toml").write_text(settings + "# Agreed with pricing.\n")
    before = [Path(one).read_bytes() for one in (name, "e.toml")]
    longer = skcqte.extend("e.toml", 21)

    Path("e-schedule-21-days.csv").write_text("something else")
    with pytest.raises(ValueError, match="exists with other content"):
        longer.save()
    assert [Path(one).read_bytes() for one in (name, "e.toml")] == before
    longer.save(overwrite=True)
    assert [Path(one).read_bytes() for one in (name, "e-14-days.toml")] == before
    assert analysed(ran(one_city(1, 21), longer)).decision.progress == "day 21 of 21"


def test_the_looks_of_any_extensions_keep_the_level():
    sums = np.random.default_rng(0).normal(size=(200_000, 4)).cumsum(axis=1)
    z = np.abs(sums / np.sqrt([1, 2, 3, 4]))[:, [0, 1, 3]]
    limits = [1.96 * Progress(9, 9, n).widening(0.95) for n in range(3)]
    assert 0.055 < (z > limits).any(axis=1).mean() < 0.07


@may_warn("single value")
def test_a_rate_near_one_is_ordinary():
    export = experiment().assign(requests=60)
    rng = np.random.default_rng(0)
    export["done"] = 60 - rng.binomial(60, rng.beta(0.02, 1.4, len(export)))
    result = analysed(export, None, outcome=["sales", "done/requests"])
    assert result.decision.action == "ship"
