"""One decision, the same in every view, and pages that fit a phone."""

import io
import json
import os
import re
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skcqte
from events import QUICK, hours
from helpers import warnings_of
from skcqte._results.decision import decide
from skcqte._results.looks import Progress
from skcqte.design import make_schedule

GAINS = {"rose": 1, "fell": -1}


@pytest.mark.parametrize(
    ("verdicts", "final", "interim"),
    [
        (["rose", "within margin"], "ship", "ship"),
        (["rose", "open"], "ship", "ship"),
        (["rose", "fell"], "do not ship", "do not ship"),
        (["rose", "distrusted"], "do not ship", "keep running"),
        (["distrusted", "rose"], "do not ship", "keep running"),
        (["fell", "rose"], "do not ship", "do not ship"),
        (["open", "rose"], "no clear change", "keep running"),
        (["open", "fell"], "do not ship", "do not ship"),
        (["within margin"], "no clear change", "keep running"),
    ],
)
def test_the_rule(verdicts, final, interim):
    index = pd.MultiIndex.from_product(
        [list("ab")[: len(verdicts)], [1]], names=["outcome", "arm"]
    )
    gains = [GAINS.get(one, 0) for one in verdicts]
    table = pd.DataFrame(
        {"verdict": verdicts, "gain": gains, "estimate": 1.0, "assumes": ""}, index
    ).assign(open_low=-1.0, open_high=2.0, guardrail_margin=np.nan, chance_better=0.7)
    table = table.assign(relative=0.01, relative_low=-0.01, relative_high=0.03)
    metrics = [skcqte.Metric(name) for name in "ab"]
    found = [decide(table, Progress(n, 28), metrics, False, n).action for n in (28, 9)]
    assert found == [final, interim]


@cache
def result(case):
    table, rng = hours(length=8), np.random.default_rng(1)
    table["wait"] = rng.normal(6, 0.2, len(table)) + 0.6 * table["arm"] * (
        case == "guardrail"
    )
    table["policy"] = np.where(table["arm"], "surge", "flat fare")
    options = QUICK | {
        "outcome": ["sales", "wait"],
        "average": "wait",
        "lower_is_better": "wait",
        "horizon": "auto",
        "resamples": 199,
    }
    options |= {
        "treatment": "policy",
        "control": "flat fare",
        "quantiles": ["mean", 0.1, 0.9],
    }
    if case == "loss":
        table["sales"] -= 10 * table["arm"]
    if case == "interim":
        table, options = table[: 24 * 9], options | {"planned_days": 28, "horizon": 2}
    if case in ("regions", "crowded"):
        n = 300 if case == "crowded" else 8
        table = make_schedule(
            14,
            12,
            n,
            design="jittered",
            switch_length=3,
            common_share=0.7,
            random_state=0,
        )
        gain = 5 * table["treatment"]
        noise = (
            rng.normal(100, 2, len(table))
            + gain
            - gain.groupby(table.index // n).transform("mean")
        )
        table["sales"] = noise * (1 + table["region"] % 8)
        options = QUICK | {
            "timestamp": None,
            "day": "day",
            "interval": "interval",
            "region": "region",
            "treatment": "treatment",
        }
        options |= {"outcome": "sales", "spillover": "city", "by": "week"}
    if case == "crowded":
        names = [f"<b>{'a long name ' * 9}{i}</b>" for i in range(20)]
        table[names] = rng.normal(100, 2, (len(table), 20))
        arms = table["treatment"] * (1 + (table["day"] + table["region"]) % 4)
        table["treatment"] = np.array([f"<script>{'x' * 80}{i}" for i in range(5)])[
            arms
        ]
        options |= {
            "outcome": names,
            "control": f"<script>{'x' * 80}0",
            "spillover": None,
            "by": None,
        }
    with warnings_of(*["spillover"] if case == "crowded" else []):
        return skcqte.analyze(table, **options)


@pytest.mark.parametrize(
    ("case", "action"), [("win", "ship"), ("guardrail", "do not ship")]
)
def test_every_view_has_the_same_range_and_verdict(case, action):
    found = result(case)
    stored, views = (
        json.loads(found.to_string("json")),
        [str(found), found.report(), found._repr_html_()],
    )
    assert found.decision.action == stored["decision"]["action"] == action
    table = found.decisions().reset_index()
    pd.testing.assert_frame_equal(
        pd.DataFrame(stored["decisions"]).astype({"guardrail_margin": float}),
        table,
        check_dtype=False,
    )
    words = {"open": "inconclusive", "within margin": "no change over 1%"}
    for view in views:
        plain = " ".join(re.sub("<[^>]*>", " ", view).split())
        assert str(found.decision) in plain
        assert "surge against flat fare, 2025-05-05 to 2025-06-01, 28 days" in plain
        for row in table.itertuples():
            ends = (
                f"{x:+.{2 if abs(x) < 0.001 else 1}%}"
                for x in (row.relative, row.relative_low, row.relative_high)
            )
            figures = "{} ({} to {})".format(*ends)
            assert (
                f"{row.outcome} {figures} {words.get(row.verdict, row.verdict)}"
                in plain
            )


def test_the_demo_fits_a_screen(command):
    status, out, err = command("demo --resamples 99 --quantiles mean")
    lines = (out + err).splitlines()
    assert (status, len(lines) <= 30, max(map(len, lines)) <= 100) == (0, True, True)
    assert "Ship: delay_minutes fell" in out
    planted = float(re.search(r"planted: (\S+)%", out)[1])
    assert -30 < planted < -20  # a quarter of the mean over four weeks more
    assert re.search("quantile +total +direct +indirect", out)
    assert "--report" in out


def test_the_demo_gives_truth_and_estimate_as_shares_of_the_same_day(command):
    # Delays are skewed, so the median day is far below the mean one.
    words = "demo --resamples 99 --quantiles 0.5"
    table = pd.read_csv(io.StringIO(command(f"{words} --format csv")[1]))
    total = table.query("outcome == 'delay_minutes' and effect == 'total'").iloc[0]
    share = total["relative"] * total["truth"] / total["estimate"]
    assert share < -0.28
    assert f"planted: {share:.1%}" in command(words)[1]


@cache
def plan():
    past = hours(70).assign(sales=lambda t: t["sales"] - 5 * t["arm"])
    options = {"days": [28, 14], "runs": 10, "start": "2025-08-04", "seed": 0}
    with warnings_of("input"):  # the history is short
        return skcqte.plan(past, timestamp="time", outcome="sales", effect=5, **options)


def test_a_plan_agrees_with_itself():
    assert plan().schedule["timestamp"].dt.date.nunique() == 28
    assert str(plan()).startswith("28 days find")
    assert "and so would 14 days be" in " ".join(str(plan()).split())
    assert "chance" in str(plan())
    is_cheaper = (plan().recommendation.alternatives["cost"] < 1).any()
    assert is_cheaper == ("are passed over" in " ".join(str(plan()).split()))


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=quiet
        )


@pytest.mark.browser
@pytest.mark.parametrize(("width", "height"), [(390, 664), (1280, 720)])
@pytest.mark.parametrize(
    "case", ["win", "loss", "guardrail", "interim", "regions", "crowded", "plan"]
)
def test_the_first_screen(browser, case, width, height):
    page = browser.new_page(viewport={"width": width, "height": height})
    page.set_content((plan() if case == "plan" else result(case)).report())
    if folder := os.environ.get("SKCQTE_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{case}-{width}.png"), full_page=True)
    second = "td:text-is('use')" if case == "plan" else ".metric"
    for selector in (".headline", second):
        box = page.locator(selector).first.bounding_box()
        assert box["y"] + box["height"] <= height
        assert 0 <= box["x"] <= width - box["width"]
    assert page.evaluate("document.documentElement.scrollHeight") < 5000
    assert not page.locator("b, script").count()
    page.evaluate(
        "document.querySelectorAll('details').forEach(one => one.open = true)"
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    if case != "plan":
        assert max(map(len, str(result(case)).splitlines())) <= 100
