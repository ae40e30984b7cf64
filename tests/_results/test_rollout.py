"""Where and when to run a policy, against effects whose best rule is known."""

import json
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import skcqte
from events import QUICK, cities, hours, in_the_evening, total, trips
from helpers import may_warn
from skcqte._results.rule_search import Axis, best_rule
from skcqte._settings.rule import read_rule, rule_words
from skcqte.exceptions import InputError, NotIdentifiedError

NAMES = ["Milan", "Rome", "Turin", "Venice"]


def analyze(table, by="hour", **settings):
    given = QUICK | {"treatment": "arm", "outcome": "sales", "horizon": "auto"}
    return skcqte.analyze(table, by=by, **given | settings)


def true_gain(table, gain, runs):
    return (table["usual"] * gain(table) * runs).sum() / table["usual"].sum()


@pytest.mark.parametrize(
    "settings",
    [{}, {"horizon": 2}, {"quantiles": [0.5]}, {"outcome": "sales:typical"}],
)
def test_the_hours_in_which_it_gains(settings):
    table = cities(in_the_evening)
    result = analyze(table, **settings)
    rollout = result.rollout()
    assert rollout.only == ("hour=16..20",)
    assert rollout.rule[rollout.rule].index.tolist() == ["16", "17", "18", "19"]
    runs = in_the_evening(table) > 0
    assert rollout.relative_low < true_gain(table, in_the_evening, runs)
    assert true_gain(table, in_the_evening, runs) < rollout.relative_high
    over = rollout.over_everywhere
    assert over["relative_low"] < -true_gain(table, in_the_evening, ~runs)
    assert -true_gain(table, in_the_evening, ~runs) < over["relative_high"]
    if "quantiles" not in settings:
        assert_allclose(rollout.estimate - over["estimate"], total(result))
    assert rollout.recommended
    assert "run it only from 16:00 to 20:00" in str(result.decision)
    assert result.decision.action == analyze(table, None, **settings).decision.action


def test_every_view_and_a_pickle_have_the_rule():
    result = analyze(cities(in_the_evening))
    first_screen = result.report().partition("<h2>")[0]
    assert "A rollout is recommended" in first_screen
    assert "What the policy causes in sales" in first_screen
    assert "Against running everywhere" in str(result)
    stored = json.loads(result.to_string("json"))["rollout"]
    assert stored["only"] == ["hour=16..20"]
    assert stored["rule"]["17"] is stored["recommended"] is True
    again = pickle.loads(pickle.dumps(result))
    assert repr(again.rollout()) == repr(pickle.loads(pickle.dumps(result.rollout())))
    assert again.decision == result.decision


@pytest.mark.parametrize("gain", [0, 0.05, -0.05])
def test_an_even_effect_needs_no_rule(gain):
    result = analyze(cities(lambda _: gain))
    assert not result.rollout().recommended
    assert "rollout" not in str(result.decision)
    if gain:
        assert result.rollout().words == ("everywhere" if gain > 0 else "nowhere")


@pytest.mark.parametrize("lags", [[0, 0.4, 0.3, 0.2, 0.1], [0, 0, 0, 0, 0, 0.5, 0.5]])
def test_a_gain_that_later_hours_pay_back_is_none(lags):
    table = cities(lambda _: 0)
    gained = 0.2 * table["usual"] * table["arm"] * table["clock"].between(16, 19)
    table["sales"] += gained - lfilter(lags, [1], gained)
    rollout = analyze(table).rollout()
    assert not rollout.recommended
    assert rollout.low <= 0 <= rollout.high


def test_hours_in_some_markets():
    def gain(table):
        is_good = table["city"].isin(NAMES[:2]) & table["clock"].between(16, 19)
        return np.where(is_good, 0.12, -0.03)

    table = cities(gain, NAMES)
    result = analyze(table, ["hour", "city"], market="city")
    rollout = result.rollout()
    assert rollout.words == "from 16:00 to 20:00, in Milan and Rome"
    assert rollout.relative_low < true_gain(table, gain, gain(table) > 0)
    assert true_gain(table, gain, gain(table) > 0) < rollout.relative_high
    segments = result.segments().droplevel(["outcome", "arm"])
    assert segments.index.equals(rollout.rule.index)
    assert_allclose(segments["contribution"], segments["estimate"])
    assert_allclose(segments.loc["17, Rome", "relative"], 0.12, atol=0.03)


def test_past_midnight_weekdays_and_a_daypart():
    at_night = cities(lambda t: np.where(t["clock"].between(3, 20), -0.06, 0.1))
    assert analyze(at_night).rollout().only == ("hour=21..27",)
    at_night["part"] = np.where(at_night["clock"].between(3, 20), "day", "night")
    assert analyze(at_night, "part").rollout().words == "from 21:00 to 03:00"
    weekends = cities(lambda t: np.where(t["time"].dt.day_of_week > 4, 0.1, -0.1))
    assert analyze(weekends, "weekday").rollout().words == "on Saturdays and Sundays"


@pytest.mark.parametrize("as_events", [False, True])
def test_a_column_of_numbers_is_cut_into_bands(as_events):
    table = cities(lambda t: np.where(t["rain"] > 2.8, 0.1, -0.05))
    rows, settings = table, {}
    if as_events:
        late = table.assign(time=table["time"] + pd.Timedelta("31min 7s"))
        rows = pd.concat([table, late]).eval("sales = sales / 2")
        settings = {"aggregate": "sum"}
    result = analyze(rows, "rain", **settings)
    (clause,) = read_rule(result.rollout().only)
    assert_allclose(clause.ranges, [(table["rain"].quantile(0.75), np.inf)], atol=0.06)
    assert "'rain' is known before" in result.rollout().assumes
    segments = result.segments()
    assert_allclose(segments["share"], 0.25, atol=0.04)
    assert_allclose(segments["contribution"].sum(), total(result))
    assert_allclose(segments["contribution"], segments["estimate"] / 4, atol=6)


def test_segments_of_the_events_add_up_and_get_no_rule():
    rows = trips(hours())
    rows["past"] = np.random.default_rng(0).gamma(2, 50, len(rows))
    settings = {"outcome": "fare", "aggregate": "sum", "horizon": 1}
    result = analyze(rows, ["area", "past"], **settings)
    segments = result.segments().droplevel(["outcome", "arm"])
    assert segments.index[0].startswith("north, up to ")
    shares = rows.groupby("area")["fare"].sum() / rows["fare"].sum()
    assert_allclose(segments["share"][:4].sum(), shares["north"])
    assert_allclose(segments["contribution"].sum(), total(result))
    with pytest.raises(NotIdentifiedError, match="between the events of one interval"):
        result.rollout()
    assert len(analyze(rows, ["week", "area"], **settings).segments()) == 8


def test_many_segments_are_given_one_column_at_a_time():
    names = list("abcdefghi")
    result = analyze(cities(in_the_evening, names), ["hour", "city"], market="city")
    assert len(result.segments()) == 24 + 9
    assert len(result.rollout().rule) == 24 * 9
    assert result.rollout().only == ("hour=16..20",)


@pytest.mark.parametrize("margin", [None, 3])
def test_the_rule_leaves_out_where_a_guardrail_is_harmed(margin):
    table = cities(lambda _: 0.08)
    harm = 0.2 * (table["clock"] < 8) * table["arm"]
    table["wait"] = 5 * (1 + harm + table["noise"].to_numpy()[::-1])
    settings = {
        "lower_is_better": "wait",
        "average": "wait",
        "guardrail_margin": margin,
    }
    result = analyze(table, outcome=["sales", "wait"], **settings)
    assert result.decision.action == "do not ship"
    rollout = result.rollout()
    assert rollout.recommended
    assert not rollout.rule[:8].any()
    assert rollout.rule[10:22].all()
    assert rollout.over_everywhere["estimate"] < 0


def test_a_guardrail_that_is_harmed_wherever_it_gains():
    table = cities(in_the_evening)
    table["wait"] = 5 * (1 + 0.1 * table["arm"] + table["noise"].to_numpy()[::-1])
    rollout = analyze(
        table, outcome=["sales", "wait"], lower_is_better="wait"
    ).rollout()
    assert not rollout.recommended


def test_a_ratio_and_a_percentile():
    table = cities(in_the_evening)
    table["orders"] = table["usual"] / 10
    ratio = analyze(table, outcome="sales/orders").rollout()
    plain = analyze(table).rollout()
    assert ratio.only == plain.only
    assert_allclose(ratio.relative, plain.relative, atol=0.004)

    rows = trips(table[["time", "arm"]], rate=40)
    evening = rows["time"].dt.hour.between(16, 23)
    rows["wait"] = np.random.default_rng(0).gamma(4, 1, len(rows))
    before = rows["wait"].copy()
    rows["wait"] *= 1 + rows["arm"] * np.where(evening, -0.2, 0.1)
    rollout = analyze(rows, outcome="wait:p50", lower_is_better="wait:p50").rollout()
    assert rollout.only == ("hour=16..24",)
    assert rollout.low < (before * (1 - 0.2 * evening)).median() - before.median()
    assert rollout.high > (before * (1 - 0.2 * evening)).median() - before.median()
    assert rollout.effects.loc[("hour", "20"), "relative_high"] < 0


def test_of_several_arms_the_rule_is_for_the_best():
    table = cities(lambda _: 0, days=56)
    runs = table["arm"].diff().ne(0).cumsum()
    table["arm"] *= 1 + runs // 2 % 2
    table["sales"] += table["usual"] * 2 * in_the_evening(table) * (table["arm"] == 2)
    rollout = analyze(table).rollout()
    assert (rollout.arm, rollout.only) == (2, ("hour=16..20",))


def test_regions_get_a_rule_that_counts_what_they_take_from_each_other():
    table = pd.concat(cities(lambda _: 0, [x], seed=i) for i, x in enumerate(NAMES))
    arms = table["arm"].to_numpy().reshape(4, -1)
    own = np.array([0.1, 0.1, -0.02, -0.02])[:, None] * arms
    taken = np.array([0, 0.2, 0, 0])[:, None] * arms
    lost = (taken.sum(axis=0) - taken) / 3
    table["sales"] += table["usual"] * (own - lost).ravel()
    rollout = analyze(table, "city", region="city", spillover="city").rollout()
    assert rollout.effects.loc["city", "relative"].idxmin() == "Rome"
    assert not rollout.rule["Rome"]
    assert rollout.rule["Milan"]


@pytest.mark.parametrize(
    ("by", "settings", "message"),
    [
        ("week", {}, "will not come again"),
        ("moved", {}, "the policy can change it"),
        ("rain", {"states": "rain"}, "the policy can change it"),
        ("city", {"region": "city"}, "may take business from each other"),
        ("hour", {"outcome": "sales:day:p50"}, "no sum over segments"),
    ],
)
def test_what_a_rule_may_not_use(by, settings, message):
    table = cities(in_the_evening, NAMES[: 1 + ("region" in settings)], mirrored=False)
    table["moved"] = table["rain"] + table["arm"]
    result = analyze(table, by, **settings)
    with pytest.raises(NotIdentifiedError, match=message):
        result.rollout()
    with pytest.raises(InputError, match="A rule needs segments"):
        analyze(table, None, **settings).rollout()


@may_warn("few switch times", "hidden lags", "few switches", "unchecked horizon")
def test_whole_days_in_one_arm_cannot_say_which_hour_caused_it():
    table = cities(lambda _: 0)
    table["arm"] = np.random.default_rng(0).permutation(np.arange(28) % 2).repeat(24)
    with pytest.raises(NotIdentifiedError, match="changes within a day"):
        analyze(table, horizon=0).rollout()


@may_warn("input")
def test_the_test_of_a_rule_gets_no_other():
    result = analyze(cities(in_the_evening), only="weekday=Monday")
    with pytest.raises(NotIdentifiedError, match="the test of one"):
        result.rollout()


def test_nothing_is_recommended_while_days_remain():
    rollout = analyze(cities(in_the_evening), planned_days=30).rollout()
    assert (rollout.recommended, rollout.reason) == (False, "days remain")


@pytest.mark.parametrize("seed", range(20))
def test_the_search_comes_near_the_best_of_all_rules(seed):
    rng = np.random.default_rng(seed)
    gains = (rng.normal(size=(5, 1)) + rng.normal(size=3)).round().ravel()  # with ties
    rows, columns = np.divmod(np.arange(15), 3)
    picks = best_rule(gains, [Axis(rows, True, True), Axis(columns)])
    every = product(product([0, 1], repeat=5), product([0, 1], repeat=3))
    best = max(gains @ np.outer(a, b).ravel() for a, b in every)
    assert 0.8 * best <= gains[np.all(picks, axis=0)].sum() <= best


def test_a_rule_in_words():
    only = ["hour=7..9.5", "hour=22..26", "market=a=b", "rain=..0", "rain=2.5.."]
    assert rule_words(only) == (
        "from 07:00 to 09:30 and 22:00 to 02:00, in a=b, when rain is up to 0 or over "
        "2.5"
    )
    assert [text for one in read_rule(only) for text in one.texts()] == only
    for wrong in ("hour=20..16", "hour=rush", "weekday=Funday", "Rome"):
        with pytest.raises(ValueError, match="only"):
            read_rule([wrong])
