"""An exported schedule gives the planned arm, by the services' own evaluators."""

import json
from functools import cache
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from growthbook import GrowthBook
from numpy.testing import assert_allclose
from openfeature.contrib.tools.flagd.core import FlagdCore
from openfeature.evaluation_context import EvaluationContext

import skcqte
from events import cities, hours, in_the_evening, total
from helpers import may_warn, warnings_of
from skcqte.exceptions import InputError

TARGETING = import_module("openfeature.contrib.tools.flagd.core.targeting.targeting")
PLACES = ["02110", "2110", '=a "b" $ref']


@cache
def planned(start, zone="Europe/Berlin", freq="30min", places=None):
    times = pd.date_range("2025-01-06", "2025-01-20", freq=freq, inclusive="left")
    past = pd.concat(pd.DataFrame({"time": times, "city": c}) for c in places or [0])
    past["sales"] = np.random.default_rng(0).normal(100, 2, len(past))
    with warnings_of("input", "few switches", "spillover"):
        return skcqte.plan(
            past,
            timestamp="time",
            outcome="sales",
            timezone=zone,
            region=places and "city",
            spillover="local",
            horizon=1,
            days=7,
            start=start,
            runs=2,
            seed=0,
        )


def as_payload(body):
    """Turn a request into what GrowthBook then serves its SDKs."""

    def value(text):
        assert isinstance(text, str)
        return text if body["valueType"] == "string" else json.loads(text)

    rules = [
        {"condition": json.loads(rule["condition"]), "force": value(rule["value"])}
        for rule in body["rules"]
        if rule["type"] == "force" and rule["allEnvironments"]
    ]
    return {body["id"]: {"defaultValue": value(body["defaultValue"]), "rules": rules}}


@pytest.fixture(params=["flagd", "growthbook", "growthbook-api"])
def service(request, monkeypatch):
    """Return a service's name, and what reads a file as a function of the context."""

    def flagd(path):
        core = FlagdCore()
        core.set_flags(Path(path).read_text())
        old = next(
            iter(
                json.loads(Path(path).read_text())["flags"]["new"]["variants"].values()
            )
        )
        resolve = {
            bool: core.resolve_boolean_value,
            int: core.resolve_integer_value,
            str: core.resolve_string_value,
        }[type(old)]

        def value(second, context):
            monkeypatch.setattr(TARGETING, "time", SimpleNamespace(time=lambda: second))
            found = resolve("new", old, EvaluationContext("someone", context))
            assert found.error_code is None
            return found.value

        return value

    def growthbook(path):
        features = json.loads(Path(path).read_text())
        if request.param == "growthbook-api":
            features = as_payload(features)
        client = GrowthBook(features=features)

        def value(second, context):
            client.set_attributes({"timestamp": second, **context})
            return client.get_feature_value("new", None)

        return value

    return request.param, flagd if request.param == "flagd" else growthbook


def served(value, schedule, minutes):
    """Return what a service gives in the first and the last second of each row."""
    starts = [int(time.timestamp()) for time in schedule["timestamp"]]
    contexts = schedule.filter(["region"]).to_dict("records") or [{}] * len(starts)
    return [
        [value(start + late, one) for start, one in zip(starts, contexts, strict=True)]
        for late in (0, 60 * minutes - 1)
    ]


@pytest.mark.parametrize(
    ("start", "zone", "n_rows"),
    [
        ("2025-03-27", "Europe/Berlin", 334),
        ("2025-10-23", "Europe/Berlin", 338),
        ("2025-04-03", "Australia/Lord_Howe", 337),
    ],
)
def test_every_interval_across_a_clock_change(service, start, zone, n_rows):
    to, opened = service
    plan = planned(start, zone)
    assert len(plan.schedule) == n_rows
    value = opened(plan.export("flags.json", to=to, flag="new"))
    arms = plan.schedule["treatment"].astype(bool).tolist()
    assert served(value, plan.schedule, 30) == [arms, arms]
    first, last = (int(t.timestamp()) for t in plan.schedule["timestamp"].iloc[[0, -1]])
    assert (value(first - 1, {}), value(last + 1800, {})) == (False, False)


@pytest.mark.parametrize("places", [tuple(PLACES), (48, 68)])
def test_regions_from_a_saved_plan(service, command, places):
    to, opened = service
    plan = planned("2025-10-23", freq="1h", places=places)
    plan.save("plan.toml")
    status, _, err = command(f"export plan.toml flags.json --to {to} --flag new")
    assert (status, err) == (0, "Wrote flags.json\n")
    value = opened("flags.json")
    arms = plan.schedule["treatment"].astype(bool).tolist()
    assert served(value, plan.schedule, 60) == [arms, arms]
    as_text = plan.schedule.astype({"region": str})
    assert served(value, as_text, 60)[0] == arms
    for rows in (as_text.assign(region="elsewhere"), as_text.drop(columns="region")):
        assert not any(served(value, rows, 60)[0])


@pytest.mark.parametrize("labels", [[0, 1, 2], ["old", "fast", "cheap"]])
def test_several_arms(service, command, labels):
    to, opened = service
    times = pd.date_range("2025-10-25", periods=72, freq="h", tz="Europe/Berlin")
    arms = [labels[i] for i in (times.day + times.hour // 2) % 3]
    schedule = pd.DataFrame({"timestamp": times, "treatment": arms})
    schedule.to_csv("schedule.csv", index=False)
    Path("plan.toml").write_text(
        'format_version = 1\nschedule = "schedule.csv"\ntimezone = "Europe/Berlin"\n'
        f'control = "{labels[0]}"'
    )
    assert command(f"export plan.toml flags.json --to {to} --flag new")[0] == 0
    value = opened("flags.json")
    assert served(value, schedule, 60) == [arms, arms]
    assert value(0, {}) == labels[0]


@may_warn("input", "absent rows", "overridden", "joint switching")
@pytest.mark.parametrize("start", ["2025-03-27", "2025-10-23"])
@pytest.mark.parametrize("places", [None, ("02110", "=1+1")])
def test_analyze_reads_the_windows_back(start, places):
    plan = planned(start, places=places)
    plan.save("plan.toml")
    windows = pd.read_csv(plan.export("windows.csv", to="windows"), dtype=str)
    assert not windows.eq("=1+1").any(axis=None)
    assert len(windows) < len(plan.schedule)
    rows = plan.schedule.rename(columns={"timestamp": "time", "region": "city"})
    noise = np.random.default_rng(1).normal(100, 2, len(rows))
    rows["sales"] = noise + 5 * rows["treatment"]
    options = {"settings": "plan.toml", "quantiles": "mean", "resamples": 39}
    result = skcqte.analyze(rows, schedule="windows.csv", **options)
    assert "logged arm" not in [one.kind for one in result.findings]
    assert_allclose(total(result), total(skcqte.analyze(rows, **options)))


def test_what_cannot_be_served_is_refused_and_nothing_is_replaced():
    hours(28).to_csv("past.csv", index=False)
    options = {"timestamp": "time", "outcome": "sales", "horizon": 1, "days": 7}
    with warnings_of("input"):
        plan = skcqte.plan("past.csv", start="2025-07-07", runs=2, seed=0, **options)
        undated = skcqte.plan("past.csv", runs=2, seed=0, **options)
    Path("flags.json").write_text("other flags")
    for call, message in [
        (lambda: plan.export("a.json", "flagd"), "no zone. Set timezone"),
        (lambda: plan.export("a.json", "unleash"), "must be one of"),
        (lambda: plan.export("a.json", "flagd", ""), "flag must be a name"),
        (lambda: plan.export("past.csv", "windows", overwrite=True), "is an input"),
        (lambda: plan.export("flags.json", "flagd", timezone="UTC"), "overwrite"),
        (lambda: undated.export("a.json", "windows"), "start"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert sorted(path.name for path in Path().iterdir()) == ["flags.json", "past.csv"]
    assert Path("flags.json").read_text() == "other flags"


def export_rows(command, rows, to, more=""):
    rows.to_csv("s.csv", index=False)
    Path("p.toml").write_text(
        f'format_version=1\nschedule="s.csv"\ntimezone="UTC"\n{more}'
    )
    return command(f"export p.toml f.json --to {to} --flag new --overwrite")


def test_odd_labels_and_windows_that_share_no_step(service, command):
    to, read = service
    labels = ["old", "a & b", "<5", 'say "hi"']
    ends = 1_800_000_000 + np.random.default_rng(0).integers(1, 90_000, 41).cumsum()
    times = pd.to_datetime(ends, unit="s")
    rows = pd.DataFrame(
        {"start": times[:-1], "end": times[1:], "treatment": labels * 10}
    )
    assert not export_rows(command, rows, to, 'control="old"')[0]
    assert Path("f.json").stat().st_size < 6000
    value = read("f.json")
    for seconds in (ends[:-1], ends[1:] - 1):
        assert [value(int(x), {}) for x in seconds] == labels * 10
    if to == "flagd":
        variants = json.loads(Path("f.json").read_text())["flags"]["new"]["variants"]
        assert all(map(str.isalpha, variants))


def test_a_flag_fits_its_service_or_is_refused(command):
    def markets(count, length):
        return pd.concat(
            hours(365, seed=i, length=length)
            .iloc[:, :2]
            .set_axis(["timestamp", "treatment"], axis=1)
            .assign(market=i)
            for i in range(count)
        )

    rows = markets(25, 2)
    assert not export_rows(command, rows, "flagd")[0]
    assert Path("f.json").stat().st_size < 1.1 * len(rows)
    status, _, said = export_rows(command, rows, "growthbook-api")
    assert status
    assert "takes at most 2" in said


ZONES = {"New  York": "America/New_York", "Rome": "Europe/Rome", "Oslo": "Europe/Oslo"}
RULE = {"timestamp": "time", "outcome": "sales", "market": "city", "timezone": ZONES}
AUTO = {"treatment": "arm", "horizon": "auto", "quantiles": "mean", "seed": 0}


def late_and_wet(table):
    is_late = ~table["clock"].between(3, 17)
    return np.where(
        is_late & (table["city"] != "Oslo") & (table["rain"] > 1.4), 0.3, -0.1
    )


@cache
def found_rule():
    table = cities(late_and_wet, ZONES)
    return skcqte.analyze(table, by=["hour", "city", "rain"], **RULE, **AUTO).rollout()


def test_a_rule_is_served_on_each_markets_clock(service):
    to, opened = service
    days = {"start": "2025-10-20", "until": "2025-11-05"}
    value = opened(found_rule().export("flags.json", to, "new", **days))
    for city, zone in ZONES.items():  # each of whose clocks changes in these days
        for time in pd.date_range("2025-10-24", "2025-11-04", freq="59min", tz="UTC"):
            due = city != "Oslo" and not 3 <= time.tz_convert(zone).hour <= 17
            assert value(int(time.timestamp()), {"market": city, "rain": 5.0}) == due
    evening = int(pd.Timestamp("2025-10-28 20:00", tz="Europe/Rome").timestamp())
    for context in ({"rain": 0.2}, {}, {"rain": 5.0, "market": "Paris"}):
        assert value(evening, {"market": "Rome"} | context) is False
    assert value(evening + 86_400 * 9, {"market": "Rome", "rain": 5.0}) is False


def test_a_rules_flag_lasts_from_the_experiment_until_well_past_today(service, command):
    to, opened = service
    cities(in_the_evening).to_csv("export.csv", index=False)
    status, _, err = command(
        "analyze --timestamp time --outcome sales --treatment arm --horizon auto "
        f"--quantiles mean --timezone UTC --rollout f.json --to {to} --flag new "
        "--by hour weekday export.csv"
    )
    assert status == 0, err
    value = opened("f.json")
    for day in (
        pd.Timestamp("2025-05-05"),
        pd.Timestamp.now() + pd.Timedelta(days=700),
    ):
        midnight = int(day.normalize().timestamp())
        served = [hour for hour in range(24) if value(midnight + 3600 * hour, {})]
        assert served == [16, 17, 18, 19]


def test_a_rule_needs_a_zone_and_warns_unless_it_is_recommended():
    keys = {"timestamp": "time", "outcome": "sales", "by": "hour", **AUTO}
    rollout = skcqte.analyze(cities(in_the_evening), planned_days=29, **keys).rollout()
    with pytest.raises(InputError, match="have no zone"):
        rollout.export("flags.json", "flagd")
    with pytest.warns(UserWarning, match="not recommended: days remain"):
        rollout.export("flags.json", "flagd", timezone="Asia/Tokyo")
    with pytest.raises(InputError, match="a table of times cannot say"):
        found_rule().export("windows.csv", "windows")


@may_warn("input")
def test_a_plan_confirms_a_rule():
    keys = {"timestamp": "time", "outcome": "sales", "timezone": "Europe/Rome"}
    rollout = skcqte.analyze(
        cities(in_the_evening), by="hour", **keys, **AUTO
    ).rollout()
    past = cities(lambda _: 0)[["time", "sales"]]
    plan = skcqte.plan(
        past, rollout=rollout, days=21, start="2025-06-02", runs=2, seed=0, **keys
    )
    assert_allclose(plan.settings["effect"], 100 * rollout.relative, atol=0.05)
    assert "only from 16:00 to 20:00" in " ".join(str(plan).split())
    plan.save("confirm.toml")
    longer = skcqte.extend("confirm.toml", 28, save="confirm.toml")
    windows = pd.read_csv(longer.export("windows.csv", "windows"), parse_dates=[0, 1])

    table = cities(lambda _: 0, seed=1).assign(
        time=past["time"] + pd.Timedelta(days=28)
    )
    instants = table["time"].dt.tz_localize("Europe/Rome").to_numpy()[:, None]
    ran = (windows["start"].to_numpy() <= instants) & (
        instants < windows["end"].to_numpy()
    )
    table["arm"] = 1 * ran.any(axis=1)
    planned = pd.read_csv("confirm-schedule.csv")["treatment"]
    assert table["arm"].equals(planned * (in_the_evening(table) > 0))
    table["sales"] += table["usual"] * in_the_evening(table) * table["arm"]
    result = skcqte.analyze(table, settings="confirm.toml")
    row = result.decisions().iloc[0]
    gain = table["usual"] @ in_the_evening(table).clip(0) / table["usual"].sum()
    assert row["relative_low"] < gain < row["relative_high"]
    assert "runs the policy only from 16:00 to 20:00" in str(result)
