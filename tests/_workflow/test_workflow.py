"""`plan` and `analyze`: the settings, the schedule, the calendar and the guesses."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcqte
from events import QUICK, hours, schedule_of, total, trips
from helpers import may_warn
from skcqte._cli.arguments import make_parser
from skcqte.exceptions import DesignWarning
from skcqte.preprocessing import make_panel

PLAN = {
    "timestamp": "time",
    "outcome": "sales",
    "horizon": 1,
    "days": 14,
    "runs": 2,
    "seed": 0,
}


def analyze(table, **settings):
    return skcqte.analyze(table, **{"outcome": "sales", **QUICK, **settings})


def past(days=56, start="2025-01-06"):
    return hours(days, start).eval("sales = sales - 5 * arm").drop(columns="arm")


def says(result, words):
    return any(words in text for text in result.warnings)


@pytest.mark.parametrize("name", ["plan", "analyze"])
def test_every_flag_has_its_keyword(name):
    (commands,) = (one for one in make_parser()._actions if one.dest == "command")
    flags = {
        flag for one in commands.choices[name]._actions for flag in one.option_strings
    }
    keywords = set(inspect.signature(getattr(skcqte, name)).parameters) - {"source"}
    # In Python these are a result's attributes and methods, and a rollout is an object.
    flags -= {"--sensitivity", "--fail-on", "--rollout", "--to", "--flag", "--until"}
    flags -= {"--start", "--overwrite"} if name == "analyze" else set()
    names = {flag[2:].replace("-", "_") for flag in flags - {"-h", "--help"}}
    assert names == keywords - {"rollout"}
    assert all(f"\n{key} : " in getattr(skcqte, name).__doc__ for key in keywords)


def test_the_command_line_is_a_thin_layer():
    files = list(Path(skcqte.__file__).parent.rglob("*.py"))
    texts = {path: path.read_text(encoding="utf-8") for path in files}
    users = {
        path.parent.name
        for path in files
        if re.search(r"argparse|\bNamespace", texts[path])
    }
    assert users == {"_cli"}
    assert sum(texts[p].count("\n") for p in files if p.parent.name == "_cli") < 600


def test_the_source_of_public_classes_can_be_read():
    for module in (
        skcqte,
        skcqte.design,
        skcqte.simulation,
        skcqte.preprocessing,
        skcqte.diagnostics,
    ):
        for name in module.__all__:
            if inspect.isclass(found := getattr(module, name)):
                assert f"class {name}" in inspect.getsource(found)


def test_messages_name_the_flag_or_the_keyword(command):
    hours().to_csv("a.csv", index=False)
    with pytest.raises(
        ValueError, match=r"^lower_is_better names '--outcome'.*an outcome"
    ):
        analyze("a.csv", treatment="arm", lower_is_better="--outcome")
    with pytest.raises(
        ValueError, match=r"no setting 'horizn'\. Did you mean 'horizon'"
    ):
        analyze("a.csv", horizn=2)
    line = (
        "analyze a.csv --timestamp time --outcome sales --treatment arm --horizon auto"
    )
    assert "Set --reach 84 or less" in command(f"{line} --reach 4d")[2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 2", "Upgrade skcqte"),
        ("outcome = 'sales'", "format_version = 1"),
        ("format_version = 1\noutcom = 'a'", "Did you mean 'outcome'"),
        ("format_version = 1\nseed = 'a'", "seed must be a whole number"),
        ("format_version = ", "not TOML"),
    ],
)
def test_bad_settings(text, message):
    Path("a.toml").write_text(text)
    with pytest.raises(ValueError, match=rf"a\.toml.*{message}"):
        skcqte.analyze(hours(), settings="a.toml")


@may_warn("overridden")
def test_names_never_become_toml():
    name = 'a" ]\\ = #\x7f é'
    plan = skcqte.plan(
        past().rename(columns={"sales": name}),
        start="2025-05-05",
        save="a.toml",
        **PLAN | {"outcome": name},
    )
    export = (
        hours(14)
        .drop(columns="arm")
        .assign(**{name: 100.0 + plan.schedule["treatment"]})
    )
    assert_allclose(
        total(
            skcqte.analyze(export, settings="a.toml", resamples=39, quantiles="mean")
        ),
        24,
        rtol=0.01,
    )


def test_a_record_of_what_ran_is_not_replaced_unasked(tmp_path):
    def files():
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    options = PLAN | {"start": "2025-05-05", "save": "a.toml"}
    skcqte.plan(past(), **options)
    before = files()
    skcqte.plan(past(), **options)
    for change in ({"seed": 1}, {"seed": None}, {"margin": 3}):
        with pytest.raises(ValueError, match=r"only record.*overwrite"):
            skcqte.plan(past(), **options | change, report="plan.html")
    assert files() == before
    skcqte.plan(past(), **options | {"seed": 1}, overwrite=True)
    assert files()["a-schedule.csv"] != before["a-schedule.csv"]


def test_zones_must_be_settled():
    table = hours()
    utc = table.assign(
        time=table["time"].dt.tz_localize("Europe/Berlin").dt.tz_convert("UTC")
    )
    right = total(analyze(table, schedule=schedule_of(table)))
    for export, plan in ((utc, table), (table, utc)):
        with pytest.raises(ValueError, match="Set timezone"):
            analyze(export, schedule=schedule_of(plan))
        for zone in ("Europe/Berlin", "+0200", "UTC+2"):
            assert_allclose(
                total(analyze(export, schedule=schedule_of(plan), timezone=zone)), right
            )
    with pytest.raises(ValueError, match="Set timezone"):
        make_panel(utc[["time", "sales"]], "time", schedule=schedule_of(table))


@may_warn("input")
def test_every_form_of_a_schedule():
    table = hours()
    right, first = (
        total(analyze(table, treatment="arm")),
        table[table["arm"].diff() != 0],
    )
    end = first["time"].shift(-1, fill_value=table["time"].max() + pd.Timedelta("1h"))
    windows = pd.DataFrame(
        {
            "start": first["time"],
            "end": end,
            "policy": np.where(first["arm"], "new", "old"),
        }
    )
    named = analyze(table, schedule=windows, control="old")
    assert_allclose(total(named), right)
    assert "new against old" in str(named)
    text = (
        schedule_of(table)
        .astype({"treatment": float})
        .to_csv(index=False, float_format="%.0E")
    )
    Path("s.csv").write_text(f"{text}Total,336\n")
    assert_allclose(total(analyze(table, schedule="s.csv")), right)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (
            lambda plan: plan.assign(timestamp=plan["timestamp"] + pd.Timedelta("90D")),
            {},
            "does not overlap",
        ),
        (
            lambda plan: pd.concat([plan, plan[:1].eval("treatment = 1 - treatment")]),
            {},
            "two arms at 2025-05-05 00:00",
        ),
        (lambda plan: plan, {"freq": "2h", "aggregate": "sum"}, "finer than the data"),
        (lambda plan: plan, {"treatment": "three", "control": "a"}, "the 3 arms"),
        (lambda plan: plan.drop(index=50), {}, "does not cover.*2025-05-07 02:00"),
    ],
)
def test_a_schedule_that_does_not_fit(change, settings, message):
    table = hours().assign(three=np.resize(list("abc"), 672))
    with pytest.raises(ValueError, match=message):
        analyze(table, schedule=change(schedule_of(table)), **settings)


def test_a_schedule_finer_than_days_and_hours():
    table = hours().assign(
        date=lambda t: t["time"].dt.date, hour=lambda t: t["time"].dt.hour
    )
    fine = pd.DataFrame(
        {
            "timestamp": pd.date_range("2025-05-05", periods=1344, freq="30min"),
            "treatment": [0, 1] * 672,
        }
    )
    with pytest.raises(ValueError, match="finer than the data"):
        analyze(table, timestamp=None, day="date", interval="hour", schedule=fine)


def test_rows_before_the_schedule_feed_the_forecast():
    table, before = hours().astype({"arm": object}), past(28, "2025-04-07")
    options = {"schedule": schedule_of(table), "treatment": "arm"}
    joined = analyze(pd.concat([before, table]), **options)
    assert_allclose(total(joined), total(analyze(table, history=before, **options)))
    assert says(joined, "672 intervals come before the schedule, and feed the forecast")


@may_warn("spillover")
def test_a_region_that_the_history_lacks():
    table, before = (
        pd.concat([make(seed).assign(city=city) for seed, city in enumerate(cities)])
        for make, cities in (
            (lambda seed: hours(seed=seed), "abc"),
            (lambda _: past(), "ab"),
        )
    )
    result = analyze(table, treatment="arm", region="city", history=before)
    assert_allclose(total(result), 360, rtol=0.1)
    assert says(result, "in the regions 'c'")


def test_intervals_are_as_long_as_the_rows():
    table = hours().assign(
        time=pd.date_range("2025-05-05 03:00", periods=672, freq="6h")
    )
    table["sales"] += 10 * table["arm"].shift(fill_value=0)
    assert_allclose(total(analyze(table, treatment="arm")), 60, rtol=0.1)


@may_warn("input")
def test_an_open_hour_with_no_event_is_zero_and_a_closed_one_is_not():
    table, rng = (
        hours(140).query("time.dt.hour >= 8 and time.dt.day_of_week < 6"),
        np.random.default_rng(0),
    )
    orders = table.loc[table.index.repeat(rng.poisson(1 + table["arm"])), ["time"]]
    orders["time"] += pd.to_timedelta(rng.integers(3600, size=len(orders)), "s")
    result = analyze(
        orders, outcome="n", aggregate="n=count", schedule=schedule_of(table)
    )
    assert_allclose(total(result), 16, rtol=0.2)
    assert result.scorecard.central_model().fit_.panel.present.shape == (16, 1, 120)


@may_warn("absent rows", "input")
def test_means_leave_out_empty_values_and_ratios_use_sums():
    rows = trips(hours(), 3)
    options = {"treatment": "arm", "aggregate": ["sum", "n=count"], "average": "fare"}
    both = analyze(
        rows, outcome=["fare", "fare/n", "n"], schedule=schedule_of(hours()), **options
    )
    assert_allclose(both.decisions()["baseline"], [10, 10, 72], rtol=0.06)
    assert says(both, "'fare' has no value in")
    rows.loc[::10, "fare"] = np.nan
    result = analyze(rows, outcome="fare", treatment="arm", aggregate="mean")
    assert says(result, f"is empty in {len(rows[::10])} of")
    assert_allclose(result.decisions()["baseline"], 10, rtol=0.03)


@pytest.mark.parametrize(("name", "scale"), [("done", 0.005), ("cancel_rate", 1)])
@may_warn("summed rate")
def test_a_summed_rate_is_noticed(name, scale):
    table = hours().eval(f"{name} = sales * {scale}")
    assert says(analyze(table, treatment="arm", outcome=name), "looks like a rate")
    assert not says(analyze(table, treatment="arm", outcome=name, average=name), "rate")


def test_a_plan_fits_the_calendar():
    weekdays = past(84).query("time.dt.day_of_week < 5")
    plan = skcqte.plan(weekdays, start="2025-08-04", **PLAN)
    days = plan.schedule["timestamp"].dt
    assert (days.day_of_week.max(), days.date.nunique()) == (4, 14)
    assert not says(plan, "lacks")
    for start, count in (("2025-03-24", 335), ("2025-10-20", 337)):
        times = skcqte.plan(
            past(), start=start, timezone="Europe/Berlin", **PLAN
        ).schedule["timestamp"]
        assert len(times) == count
        assert (times.diff()[1:] == pd.Timedelta("1h")).all()


@may_warn("horizon", "overridden")
def test_slots_and_postcodes_come_back_as_they_were_written():
    rows = pd.concat(past()[::2].assign(zip=code) for code in ("02110", "10001"))
    rows = rows.assign(date=rows["time"].dt.date, slot=rows["time"].dt.hour // 2 + 1)
    keys = {"timestamp": None, "day": "date", "interval": "slot", "region": "zip"}
    skcqte.plan(rows, start="2025-05-05", save="a.toml", **PLAN | keys)
    written = pd.read_csv("a-schedule.csv", dtype={"region": str})
    assert list(written) == ["day", "interval", "region", "treatment"]
    assert set(written["region"]) == {"02110", "10001"}
    export = written.set_axis(["date", "slot", "zip", "arm"], axis=1).eval(
        "sales = 100 + arm"
    )
    result = skcqte.analyze(export, settings="a.toml", resamples=39, quantiles="mean")
    assert_allclose(total(result), 24, rtol=0.01)


def test_a_plan_is_sized_by_the_net_outcome():
    gross, net = past(), past()
    net["sales"] *= np.where(net["time"].dt.hour < 15, 1, -1)
    sizes = [
        skcqte.plan(one, **PLAN | {"runs": 8}).alternatives["detectable"].min()
        for one in (gross, net)
    ]
    assert 3 < sizes[1] / sizes[0] < 6  # the net is a quarter of the gross


def test_a_log_that_the_shell_appends_to_and_a_narrow_code_page():
    hours(14).assign(売上=1.0 + np.arange(336) % 7).to_csv("a.csv", index=False)
    Path("log.html").write_text("earlier\n")
    words = (
        "analyze a.csv --timestamp time --treatment arm --outcome sales 売上 --horizon "
        "1 --quantiles mean --resamples 39 --report /dev/stdout"
    )
    with Path("log.html").open("a") as log:
        environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
        subprocess.run(
            [sys.executable, "-m", "skcqte", *words.split()],
            stdout=log,
            env=environment,
            check=True,
        )
    text = Path("log.html").read_text(encoding="utf-8")
    assert text.startswith("earlier\n")
    assert "\n  ?? " in text
    assert "<!DOCTYPE html>" in text


def test_a_plan_records_its_design_for_its_own_schedule():
    plan = skcqte.plan(past(), start="2025-05-05", save="a.toml", **PLAN)
    found = plan.recommendation
    export = hours(14).drop(columns="arm")
    options = {"settings": "a.toml", "resamples": 39}
    result = skcqte.analyze(export, **options)
    design = f"{found.design} {found.switch_length}"
    assert (
        result.settings["design"] == result.scorecard.central_model().design == design
    )
    with pytest.warns(DesignWarning, match="overridden"):
        other = skcqte.analyze(export, schedule=plan.schedule, **options)
    assert other.settings["design"] is None
    ours, theirs = (one.decisions().iloc[0] for one in (result, other))
    assert ours["estimate"] == theirs["estimate"]
    assert ours["low"] != theirs["low"]
