"""Several experiments on the same days, against effects that are known."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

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
from helpers import lagged, market, may_warn, run

pytestmark = may_warn("input", "overridden")
HISTORY = one_city(0, 42, PAST)


def two_teams(seed=1, **settings):
    """Return an export in which pricing gains 8%, all paid back, and ours 4%."""
    pricing = planned(HISTORY, "pricing.toml", **settings)
    ours = planned(HISTORY, alongside="pricing.toml", **settings)
    export = ran(ran(one_city(seed), pricing, 0, "pricing"), ours, 0.04)
    moved = export["pricing"] - lfilter([0, 0.3], [1, -0.7], export["pricing"])
    return export.assign(sales=export["sales"] * (1 + 0.08 * moved)), ours


@pytest.mark.parametrize("horizon", [2, "auto"])
def test_no_response_of_another_experiment_moves_the_total(horizon):
    X, y = market(0, switch_length=4)
    X["other"] = market(1, switch_length=3)[0]["treatment"]
    size = pd.Series(y).groupby(X["interval"]).transform("mean")
    added = size * np.convolve(X["other"] - X["other"].mean(), [0.1, -0.05])[: len(y)]
    model = lagged(quantile="mean", horizon=horizon, across_days=True, states=[])
    ignored = run(model, X, y + added).summary().loc["total"]
    model.set_params(alongside=["other"])
    without, beside = (run(model, X, z).summary().loc["total"] for z in (y, y + added))
    assert abs(beside["estimate"] - without["estimate"]) < 0.1 * without["std_error"]
    assert beside["std_error"] < 0.8 * ignored["std_error"]


def test_two_teams_with_one_seed():
    export, plan = two_teams()
    assert abs(export["pricing"].corr(export["treatment"])) < 0.15
    assert "that of 'pricing'. In that company" in " ".join(str(plan).split())
    assert 0.9 < np.divide(*plan.recommendation.company["std_error"]) < 1.3
    assert "pricing" in plan.report()
    result = analysed(export.drop(columns="pricing"), quantiles=["mean", 0.5])
    assert covers(first(result), 0.04)
    assert "over the arms of 'pricing' as they ran" in result.decision.assumes
    median = result.summary().loc[("sales", 0.5, "total")]
    assert median["ci_low"] < 0.04 * 24 * 900 < median["ci_high"]
    assert "schedules as they ran" in result.report()
    early = analysed(export[: 8 * 24])
    assert early.decision.progress == "day 8 of 14"
    assert covers(first(early), 0.04)

    # The first is told of the second, which names it in turn, and of itself.
    theirs = export.drop(columns="treatment").rename(columns={"pricing": "treatment"})
    told = analysed(theirs, "pricing.toml", alongside=["e.toml", "pricing.toml"])
    assert covers(first(told), 0)
    assert "skipped" in found(told, "alongside")[0]


def test_every_form_of_another_schedule_gives_the_same():
    export, _ = two_teams()
    export["time"] = export["time"].dt.tz_localize("Europe/Berlin")
    settings = {"timezone": "Europe/Berlin"}
    expected = first(analysed(export, None, alongside="pricing", **settings))[
        "estimate"
    ]
    frame = export[["time", "pricing"]].set_axis(["timestamp", "treatment"], axis=1)
    in_tokyo = frame.assign(timestamp=frame["timestamp"].dt.tz_convert("Asia/Tokyo"))
    halves = pd.concat(
        [frame, frame.assign(timestamp=frame["timestamp"] + pd.Timedelta("30min"))]
    )
    export["words"] = export["pricing"].map({0: "old", 1: "new"})
    for other in (
        "pricing.toml",
        "pricing-schedule.csv",
        frame,
        in_tokyo,
        halves,
        "words",
    ):
        result = analysed(export, None, alongside=[other], **settings)
        assert first(result)["estimate"] == pytest.approx(expected, rel=1e-6)


def test_windows_that_cut_our_intervals_and_start_part_way():
    rng = np.random.default_rng(0)
    plan = planned(HISTORY)
    starts = pd.date_range("2025-02-21", "2025-03-03", freq="90min", inclusive="left")
    arms = rng.choice(["old", "low", "high"], len(starts))
    windows = pd.DataFrame(
        {"start": starts, "end": starts + pd.Timedelta("90min"), "arm": arms}
    )
    minutes = pd.Series(arms, starts).resample("30min").ffill()
    gain = minutes.map({"old": 0, "low": -0.2, "high": 0.2}).resample("h").mean()
    export = ran(one_city(1), plan, 0.04)
    alone = analysed(export)
    export["sales"] *= 1 + export["time"].map(gain).fillna(0)
    result = analysed(export, alongside=[windows])
    assert covers(first(result), 0.04)
    assert width(result) < 1.4 * width(alone) < width(analysed(export))
    assert "having 3 arms" in found(result, "alongside")[0]


@pytest.mark.parametrize("as_column", [False, True])
def test_a_stray_label_in_another_experiment_is_reported(as_column):
    export = ran(one_city(1), planned(HISTORY))
    arms = np.random.default_rng(0).choice(["off", "on"], len(export)).astype(object)
    arms[5] = "onn"
    schedule = pd.DataFrame({"timestamp": export["time"], "treatment": arms})
    other = "pricing" if as_column else schedule
    result = analysed(export.assign(pricing=arms), alongside=[other])
    assert "3 arms, among them 'on', 'onn'" in found(result, "alongside")[0]


@may_warn("alongside")
@pytest.mark.parametrize("arm", [1, "on", np.nan])
def test_a_column_that_never_switches_is_reported_and_left_out(arm):
    export = ran(one_city(1), planned(HISTORY))
    result = analysed(export.assign(pricing=arm), alongside="pricing")
    assert "'pricing' did not run, or never switched" in found(result, "alongside")[0]
    assert "pricing" not in result.decision.assumes
    assert first(result)["estimate"] == pytest.approx(
        first(analysed(export))["estimate"]
    )


def test_a_column_of_events():
    rng = np.random.default_rng(0)
    export, _ = two_teams()
    events = export.loc[export.index.repeat(20)].reset_index(drop=True)
    events["time"] += pd.to_timedelta(rng.integers(3_600_000, size=len(events)), "ms")
    events["sales"] /= 20
    events.to_parquet("events.parquet")
    expected = first(analysed(export, None, alongside="pricing"))["estimate"]
    result = analysed("events.parquet", None, alongside="pricing", aggregate="sum")
    assert first(result)["estimate"] == pytest.approx(expected)


def test_beside_markets_and_a_holdout():
    past = cities(0, 42, PAST)
    theirs = planned(past.query("city > 'a'"), "pricing.toml", seed=1)
    plan = planned(past, holdout="d", alongside=[theirs.schedule])
    Path("moved").mkdir()
    for file in Path().glob("e*.*"):
        shutil.move(file, "moved")
    export = ran(cities(1), plan, 0.04)
    alone = analysed(export, "moved/e.toml")
    names = {"timestamp": "time", "market": "city", "treatment": "pricing"}
    arms = export.merge(theirs.schedule.rename(columns=names), "left")["pricing"]
    export["sales"] *= 1 + 0.15 * (arms - 0.5).fillna(0)
    result = analysed(export, "moved/e.toml")
    assert covers(first(result), 0.04)
    assert_allclose(width(result), width(alone), rtol=0.15)
    assert result.decision.action == "ship"


@may_warn("interaction")
def test_an_interaction_is_named_with_the_effect_under_each_arm():
    export, _ = two_teams()
    assert not found(analysed(export), "interaction")
    export["sales"] *= 1 + 0.08 * export["treatment"] * export["pricing"]
    (finding,) = found(analysed(export), "interaction")
    assert "'pricing'" in finding
    under = [float(word[:-1]) for word in finding.split() if word.endswith("%")]
    assert_allclose(under, [12, 4], atol=2)


@pytest.mark.parametrize("change", [lambda a: a, lambda a: 1 - a, lambda a: a.shift(2)])
def test_a_schedule_like_ours_is_refused(change):
    export = ran(one_city(1), planned(HISTORY))
    export["twin"] = change(export["treatment"])
    with pytest.raises(ValueError, match="'twin' is this experiment's own, its mirror"):
        analysed(export, alongside="twin")


@may_warn("alongside")
def test_an_experiment_at_another_time_is_left_out():
    planned(HISTORY, "later.toml", start="2025-06-02")
    export = ran(one_city(1), planned(HISTORY))
    result = analysed(
        export, alongside=["later.toml", "treatment"], treatment="treatment"
    )
    assert "'later' does not overlap" in found(result, "alongside")[0]
    assert first(result).equals(first(analysed(export)))
    with pytest.raises(ValueError, match="alongside 'gone'"):
        analysed(export, alongside="gone.toml")
