"""Guardrails at an early look, and events that one arm never had."""

import numpy as np
import pytest
from scipy.stats import fisher_exact

import skcqte
from events import QUICK, hours
from helpers import may_warn
from skcqte._results.rare import RareEvents

pytestmark = may_warn("impossible range", "ties", "single value", "zeros")
SETTINGS = QUICK | {"treatment": "arm", "horizon": "auto", "outcome": ["sales", "bad"]}


def analyze(table, **settings):
    return skcqte.analyze(table, **SETTINGS | {"lower_is_better": "bad"} | settings)


@pytest.mark.parametrize(("harm", "early"), [(1.7, "keep running"), (5, "do not ship")])
def test_an_early_look_stops_only_for_harm_past_the_margin(harm, early):
    table = hours(14, length=8)
    table["bad"] = (
        100 + harm * table["arm"] + np.random.default_rng(0).normal(0, 1, 336)
    )
    result = analyze(table, guardrail_margin=2, planned_days=28)
    assert result.decisions()["verdict"].iloc[1] == "rose"
    assert result.decision.action == early
    assert analyze(table, planned_days=28).decision.action == "do not ship"


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", ["bad", "bad/sales"])
def test_events_under_the_new_policy_alone_are_harm(seed, name):
    table = hours(seed=seed, length=8)
    table["bad"] = np.random.default_rng(seed).poisson(0.1 * table["arm"])
    result = analyze(
        table, outcome=["sales", name], lower_is_better=name, guardrail_margin=5
    )
    row = result.decisions().iloc[1]
    assert (row["verdict"], row["baseline"]) == ("rose", 0)
    assert row[["relative", "relative_low", "relative_high"]].isna().all()
    assert result.decision.action == "do not ship"
    assert "%" not in str(result).split(f"\n  {name}")[1].split("\n")[0].split(";")[0]

    run = table["arm"].diff().ne(0).cumsum()
    runs = table.groupby(run)[["arm", "bad"]].max()
    counts = [
        [((runs["arm"] == a) & ((runs["bad"] > 0) == b)).sum() for b in (0, 1)]
        for a in (0, 1)
    ]
    rare = RareEvents.of(result.scorecard.board().readings[1])
    assert rare.p_value(1, 0) == pytest.approx(fisher_exact(counts, "greater").pvalue)


def test_one_bad_run_proves_nothing():
    table = hours(length=8)
    run = table["arm"].diff().ne(0).cumsum()
    table["bad"] = 5 * (run == run[table["arm"] == 1].iloc[100])
    assert analyze(table).decisions()["verdict"].iloc[1] != "rose"


def test_none_against_none_is_no_harm():
    result = analyze(hours(length=8).assign(bad=0), guardrail_margin=5)
    assert result.decision.action == "ship"
    assert [one.kind for one in result.findings] == ["few events"]
