"""A plan's files are replaced whole or not at all, and follow its markets' calendar."""

import errno
import itertools
import json
import os
import shutil
import threading
import tomllib
import warnings
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from growthbook import GrowthBook
from numpy.testing import assert_allclose

import skcqte
from events import QUICK, cities, hours, schedule_of, total
from helpers import may_warn, warnings_of
from skcqte._models.designs import Design
from skcqte.design import make_schedule
from skcqte.design._continuation import continued
from skcqte.exceptions import InputError

pytestmark = may_warn("input", "overridden", "alongside")
PLAN = {"timestamp": "time", "outcome": "sales", "horizon": 1, "days": 14, "runs": 2}


def past(**columns):
    return hours(21).drop(columns="arm").assign(**columns)


@cache
def planned(seed):
    history = past().assign(sales=lambda rows: rows["sales"] + seed)
    with warnings_of("input"):
        return skcqte.plan(history, start="2025-06-02", seed=seed, **PLAN)


def record(folder="."):
    """Return the settings, with each table's text in place of its name."""
    if not (path := Path(folder, "e.toml")).exists():
        return None
    values = tomllib.loads(path.read_text())
    return values | {
        k: Path(folder, values[k]).read_text() for k in ("schedule", "history")
    }


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@contextmanager
def before_each_write(monkeypatch, act):
    """Call `act` with the number of each sync, move or deletion, before it."""
    count = itertools.count()

    def watched(function):
        def call(*args, **options):
            act(next(count))
            return function(*args, **options)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", watched(os.fsync))
        patch.setattr(Path, "replace", watched(Path.replace))
        patch.setattr(Path, "unlink", watched(Path.unlink))
        yield count


CHANGES = {
    "first save": lambda: planned(2).save("e.toml"),
    "another plan": lambda: planned(2).save("e.toml", overwrite=True),
    "extension": lambda: skcqte.extend("e.toml", 28).save(),
}


def start(change):
    for path in files():
        Path(path).unlink()
    if change != "first save":
        planned(1).save("e.toml")
    return record()


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "Full"), KeyboardInterrupt()])
@pytest.mark.parametrize("lasts", [False, True])
def test_an_error_at_any_write_leaves_a_whole_plan(monkeypatch, change, error, lasts):
    old = start(change)
    with before_each_write(monkeypatch, lambda _: None) as count:
        CHANGES[change]()
    new, n_writes = record(), next(count)
    assert new != old
    assert n_writes >= 10
    for step in range(n_writes):
        start(change)
        before = files()

        def fail(number, step=step):
            if number == step or (lasts and number > step):
                raise error

        with before_each_write(monkeypatch, fail), suppress(type(error)):
            CHANGES[change]()
        assert record() in (old, new)
        if record() == old:
            assert lasts or files() == before
            CHANGES[change]()
        assert record() == new


@pytest.mark.parametrize("change", CHANGES)
def test_a_kill_at_any_write_leaves_a_whole_plan(monkeypatch, change, tmp_path_factory):
    old = start(change)
    copies = []
    root = tmp_path_factory.mktemp("kills")

    def copy(number):
        copies.append(shutil.copytree(".", root / str(number)))

    with before_each_write(monkeypatch, copy):
        CHANGES[change]()
    new = record()
    assert {record(folder) == new for folder in copies} == {False, True}
    for folder in copies:
        monkeypatch.chdir(folder)
        assert record() in (old, new)
        if change != "extension" or record() == old:
            CHANGES[change]()
        assert record() == new
        skcqte.extend("e.toml", 42).save()
        assert len(pd.read_csv("e-schedule.csv")) == 42 * 24
        assert record()["schedule"] == Path("e-schedule.csv").read_text()


def test_of_two_saves_at_once_one_is_refused():
    refused = []
    plans, barrier = [planned(1), planned(2)], threading.Barrier(2)

    def save(plan):
        barrier.wait()
        try:
            plan.save("e.toml")
        except InputError:
            refused.append(plan)

    threads = [threading.Thread(target=save, args=[plan]) for plan in plans]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    (loser,) = refused
    assert record()["seed"] != loser.seed
    plans[record()["seed"] - 1].save("e.toml")  # which has the same files


def test_a_stale_extension_is_refused():
    planned(1).save("e.toml")
    longer, longest = (skcqte.extend("e.toml", days) for days in (21, 28))
    longer.save()
    longer.save()
    before = files()
    with pytest.raises(InputError, match="has changed since it was read"):
        longest.save(overwrite=True)
    assert files() == before


def test_an_extension_keeps_to_the_limit_of_rows():
    planned(1).save("e.toml")
    rows = pd.read_csv("e-schedule.csv").merge(
        pd.DataFrame({"region": range(100)}), "cross"
    )
    rows.to_csv("e-schedule.csv", index=False)
    with pytest.raises(ValueError, match="12,000,000 rows"):
        skcqte.extend("e.toml", 5000)


@pytest.mark.parametrize("more", [{"save": "next.toml"}, {}])
def test_a_plan_from_old_settings_leaves_their_files(more):
    planned(1).save("e.toml")
    before = files()
    skcqte.plan(
        past(), settings="e.toml", start="2025-08-04", runs=2, overwrite=True, **more
    )
    assert before.items() <= files().items()
    assert Path("next-schedule.csv").exists() == bool(more)


def test_an_extension_draws_by_the_recorded_design():
    planned(1).save("e.toml")
    text = Path("e.toml").read_text().replace(record()["design"], "jittered 12")
    Path("e.toml").write_text(text)
    arms = skcqte.extend("e.toml", 42).schedule["treatment"][14 * 24 :]
    lengths = arms.diff().ne(0).cumsum().value_counts()
    assert 9 <= lengths.median() <= 15


@pytest.mark.parametrize("freq", ["100s", "90min"])
def test_lengths_are_read_back_exactly(freq):
    time = pd.date_range("2025-05-05", "2025-05-19", freq=freq, inclusive="left")
    rows = pd.DataFrame(
        {"time": time, "sales": np.random.default_rng(0).normal(99, 2, len(time))}
    )
    skcqte.plan(rows, **PLAN | {"days": 7}, start="2025-06-02", seed=0, save="e.toml")
    assert pd.Timedelta(record()["freq"]) == pd.Timedelta(freq)


def test_places_keep_their_spelling_in_flags_and_extensions(command):
    names = ["New\xa0York", " Oslo ", "Rome"]
    history = pd.concat(past(market=name, country="x") for name in names)
    places = {"market": "country", "region": "market", "timezone": "Asia/Tokyo"}
    plan = skcqte.plan(
        history, **PLAN, **places, start="2025-06-02", seed=0, save="e.toml"
    )
    assert set(plan.schedule["region"]) == set(names)
    plan.export("method.json", "growthbook")
    assert not command("export e.toml command.json --to growthbook --timezone UTC")[0]
    assert Path("method.json").read_text() == Path("command.json").read_text()
    longer = skcqte.extend("e.toml", 21)
    features = json.loads(longer.export("longer.json", "growthbook").read_text())
    for row in longer.schedule.iloc[::37].itertuples():
        context = {
            "market": "x",
            "region": row.region,
            "timestamp": row.timestamp.timestamp(),
        }
        assert (
            GrowthBook(attributes=context, features=features).is_on("policy")
            == row.treatment
        )


@pytest.mark.parametrize("markets", [{}, {"market": "city"}])
@pytest.mark.parametrize("keys", [False, True])
def test_a_market_that_closes_between_lunch_and_dinner(markets, keys):
    def opened(rows):
        rows = pd.concat(rows.assign(city=city) for city in "ab"[: 1 + len(markets)])
        rows = rows[rows["time"].dt.hour.isin([11, 12, 13, 18, 19, 20, 21])]
        return rows.assign(date=rows["time"].dt.normalize(), hour=rows["time"].dt.hour)

    times = {"timestamp": None, "day": "date", "interval": "hour"} if keys else {}
    plan = skcqte.plan(
        opened(past()),
        **PLAN | times,
        **markets,
        start="2025-06-02",
        seed=0,
        save="e.toml",
    )
    schedule = skcqte.extend("e.toml", 28, save="e.toml").schedule
    assert len(schedule) == 2 * len(plan.schedule)
    arms = schedule.rename(columns={"timestamp": "time", "market": "city"})
    rows = opened(hours(start="2025-06-02")).merge(arms)
    rows["sales"] += 40 * rows["treatment"] - 5 * rows.pop("arm")
    result = skcqte.analyze(rows, settings="e.toml", quantiles="mean", resamples=39)
    assert_allclose(total(result), 40 * 7 * (1 + len(markets)), atol=12)
    assert result.decision.progress == "day 28 of 28"
    assert "intervals 14, 15, 16, 17, so they count as a break" in " ".join(
        result.warnings
    )


@pytest.mark.parametrize(
    ("days", "closed", "last", "progress"),
    [
        (28, [5, 6], 28, "day 20 of 20"),
        (14, [5, 6], 14, "day 10 of 10"),
        (28, [0], 17, "day 14 of 24"),
        (28, [], 26, "day 26 of 28"),
    ],
)
def test_closed_weekdays_are_not_waited_for(days, closed, last, progress):
    table = hours(days)
    rows = table[: 24 * last].loc[lambda x: ~x["time"].dt.day_of_week.isin(closed)]
    with warnings_of("missing day", "absent rows"):
        result = skcqte.analyze(
            rows, schedule=schedule_of(table), outcome="sales", **QUICK
        )
    assert result.decision.progress == progress


def test_other_schedules_are_read_by_the_same_rules():
    table, theirs = hours(), schedule_of(hours(seed=1, length=5))
    table["sales"] += 30 * theirs["treatment"]
    settings = QUICK | {"schedule": schedule_of(table), "outcome": "sales"}
    on = theirs.query("treatment == 1").rename(columns={"timestamp": "start"})
    on["end"] = on["start"] + pd.Timedelta("1h")
    assert_allclose(
        total(skcqte.analyze(table, alongside=on, **settings)), 120, rtol=0.15
    )
    result = skcqte.analyze(table, alongside=on.assign(treatment="new"), **settings)
    assert "has only the arm 'new'" in result.warnings[0]
    theirs["timestamp"] = theirs["timestamp"].dt.tz_localize("UTC")
    with pytest.raises(InputError, match="could lie hours apart"):
        skcqte.analyze(table, alongside=theirs, **settings)


def test_an_extension_keeps_the_days_on_which_regions_switch_together():
    arms = make_schedule(
        14, 24, 3, design="jittered", switch_length=4, common_share=0.3, random_state=0
    )
    arms["day"] = pd.Timestamp("2025-05-05") + pd.to_timedelta(arms["day"], "D")
    days = pd.date_range("2025-05-19", periods=28)
    more = continued(arms, days, Design.read("jittered 4"), np.random.default_rng(0))
    kinds = more.groupby(["day", "interval"])["treatment"].nunique()
    assert 8 <= (kinds.groupby("day").max() == 1).sum() <= 10


def test_a_market_that_closes_on_the_last_days_counts_for_its_open_ones():
    table = cities(lambda _: 0, ["Rome", "Oslo"], days=14)
    table = table[(table["city"] == "Rome") | (table["time"].dt.day_of_week < 5)]
    keys = {"market": "city", "treatment": "arm", "outcome": "sales"}
    with warnings.catch_warnings(action="ignore"):
        result = skcqte.analyze(table, **QUICK, **keys)
    baseline = result.decisions()["baseline"].iloc[0]
    assert baseline == pytest.approx(table["sales"].sum() / 14, rel=0.01)
