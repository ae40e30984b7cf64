"""make_panel, against panels built by hand."""

import re
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from helpers import effects, may_warn, temporal
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning
from skcqte.preprocessing import make_panel

RULES = {"trips": "count", "wait": "mean", "fare": "sum"}


def logs(start="2024-04-15 06:00", minutes=60, n_days=14, zone=None):
    """Return a panel, and the same experiment as windows and as events."""
    rng = np.random.default_rng(0)
    panel = make_schedule(n_days, 24 * 60 // minutes, random_state=0)
    stamps = pd.date_range(start, periods=len(panel), freq=f"{minutes}min", tz=zone)
    trips = rng.integers(3, 30, len(panel))
    events = pd.DataFrame({"timestamp": stamps, "treatment": panel["treatment"]})
    events = events.loc[events.index.repeat(trips)]
    events["timestamp"] += pd.to_timedelta(
        rng.integers(60 * minutes, size=len(events)), "s"
    )
    events["wait"], events["fare"] = rng.gamma(2, size=(2, len(events)))
    by_row = events.groupby(level=0)
    panel = panel.assign(
        trips=trips, wait=by_row["wait"].mean(), fare=by_row["fare"].sum()
    )
    windows = panel.drop(columns=["day", "interval"]).assign(timestamp=stamps)
    return panel, windows, events.sample(frac=1, random_state=0)


def estimates(panel):
    return effects(temporal().fit(panel.drop(columns="fare"), panel["fare"]))


def convert(table, **settings):
    return make_panel(
        table, **{"treatment": "treatment", "day_start": "06:00", **settings}
    )


@pytest.mark.parametrize("minutes", [30, 60, 160])
def test_events_windows_and_panel_give_the_same_estimates(minutes):
    panel, windows, events = logs(minutes=minutes)
    before, freq = events.copy(), f"{minutes}min"
    for made in (
        convert(windows, freq=freq),
        convert(events, freq=freq, aggregate=RULES),
    ):
        assert_allclose(estimates(made), estimates(panel), rtol=1e-9)
        assert_array_equal(
            made["day"].unique(), pd.date_range("2024-04-15", periods=14)
        )
        assert_allclose(made["interval"], 6 + panel["interval"] * minutes / 60)
    assert events.equals(before)


@pytest.mark.filterwarnings("ignore:.*read as Unix times")
def test_text_unix_times_and_polars():
    _, windows, _ = logs(zone="Asia/Kolkata")
    expected, stamps = convert(windows), windows["timestamp"]
    utc = stamps.dt.tz_convert("UTC")
    for column, zone in (
        (stamps.astype(str), None),
        (stamps.dt.strftime("%d/%m/%Y %I:%M %p"), None),
        (utc.dt.strftime("%Y-%m-%dT%H:%M:%SZ"), "Asia/Kolkata"),
        (utc.map(pd.Timestamp.timestamp), "Asia/Kolkata"),
    ):
        assert convert(windows.assign(timestamp=column), timezone=zone).equals(expected)
    assert convert(pl.from_pandas(windows)).equals(expected)


@pytest.mark.parametrize("form", ["zoned", "utc", "naive", "text"])
@pytest.mark.parametrize(
    ("zone", "day", "n_rows"),
    [("Europe/Berlin", "2024-10-27", 2), ("America/New_York", "2024-03-10", 0)],
)
def test_clock_change_leaves_out_its_interval(zone, day, n_rows, form):
    stamps = pd.Series(
        pd.date_range(
            pd.Timestamp(day) - pd.Timedelta(days=2), periods=120, freq="h", tz=zone
        )
    )
    column = {
        "zoned": stamps,
        "utc": stamps.dt.tz_convert("UTC"),
        "naive": stamps.dt.tz_localize(None),
        "text": stamps.astype(str),
    }[form]
    table = pd.DataFrame({"timestamp": column, "hour": stamps.dt.hour, "one": 1})
    with pytest.warns(
        DesignWarning, match=f"clock change.* at {day} 02:00, so.* {n_rows} rows"
    ):
        panel = make_panel(table, timezone=None if form == "zoned" else zone)
    assert_array_equal(panel["interval"], panel["hour"])
    assert panel["interval"][panel["day"] == day].tolist() == [0, 1, *range(3, 24)]

    with pytest.warns(DesignWarning) as seen:
        longer = make_panel(table, timezone=zone, freq="3h", aggregate={"one": "sum"})
    assert f"{day} 00:00" in str(seen[0].message)
    assert (longer["one"] == 3).all()


def test_partial_days_and_lost_hours_stay_absent():
    panel, windows, _ = logs()
    kept = panel.index[5:-9].difference([40, 41, 200])
    made = convert(windows.loc[kept])
    assert len(made) == len(kept)
    assert_allclose(estimates(made), estimates(panel.loc[kept]))


def test_intervals_that_the_log_covers_in_part_are_left_out():
    _, windows, events = logs(minutes=15)
    with pytest.warns(DesignWarning, match="15 minutes are missing.* 2024-04-15 08:00"):
        made = make_panel(windows.drop(index=9), aggregate="sum")
    assert len(made) == 14 * 24 - 1
    late = events[events["timestamp"] >= "2024-04-15 06:40"]
    with pytest.warns(DesignWarning, match="starts or stops within.* 2024-04-15 06:00"):
        assert make_panel(late, aggregate=RULES)["interval"][0] == 7
    with pytest.warns(DesignWarning, match="straddle"):
        make_panel(windows, freq="40min", aggregate="sum")


def test_part_of_the_day_across_midnight():
    panel, windows, _ = logs()
    with pytest.warns(DesignWarning, match="outside between.* 280 rows"):
        made = convert(windows, between=("22:00", "02:00"))
    assert made["interval"].unique().tolist() == [22, 23, 24, 25]
    assert_array_equal(made["fare"], panel["fare"][panel["interval"].between(16, 19)])


def test_zeros_take_their_arm_from_the_schedule():
    panel, _, events = logs()
    events = pd.concat(
        [events.drop(index=[30, 77]).assign(zone="a"), events.assign(zone="b")]
    )
    rules = {"trips": "count", "fare": "sum"}
    with pytest.warns(DesignWarning, match="2 empty intervals are filled"):
        made = convert(events, region="zone", aggregate=rules, empty="zero")
    panel.loc[[30, 77], ["trips", "fare"]] = 0
    columns = ["treatment", "trips", "fare"]
    assert_allclose(made[made["zone"] == "a"][columns], panel[columns])
    assert len(convert(events, region="zone", aggregate=rules)) == 2 * len(panel) - 2


def test_burn_in_drops_the_minutes_after_a_switch():
    stamps = pd.date_range("2024-04-15", periods=3 * 24 * 12, freq="5min")
    arm = (stamps - pd.Timedelta("5min")).hour // 2 % 2  # labels lag the switch
    table = pd.DataFrame({"timestamp": stamps, "treatment": arm})
    with pytest.raises(
        ValueError, match=r"Both arms.* 2024-04-15 00:00, 2024-04-15 02"
    ):
        convert(table, aggregate={"n": "count"})
    with pytest.warns(DesignWarning, match="burn-in.* 72 rows"):
        made = convert(table, aggregate={"n": "count"}, burn_in="10min")
    assert_array_equal(made["n"], np.where(made["interval"] % 2, 12, 10))
    assert_array_equal(made["treatment"], made["interval"] // 2 % 2)


@may_warn("input")
def test_burn_in_warns_when_it_shortens_sums_on_some_days_only():
    with pytest.warns(DesignWarning, match=r"only some days.* 06:00\. Their sums"):
        convert(logs()[2], aggregate=RULES, burn_in="5min")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"freq": "7h"}, "freq must divide a day"),
        ({"freq": "often"}, "freq must be a length of time"),
        ({"day_start": "dawn"}, "day_start must be a clock time"),
        ({"timezone": "Berlin"}, "timezone must be a name"),
        ({"timestamp": "time_stamp"}, "Did you mean 'timestamp'"),
        ({"freq": "2h", "treatment": None}, "more than one row.*aggregate"),
        ({"aggregate": {"fair": "sum"}}, "Did you mean 'fare'"),
        ({"aggregate": {"fare": "max"}}, "statistic for 'fare'"),
        ({"aggregate": {"day": ("fare", "sum")}}, "two columns named 'day'"),
        ({"aggregate": {"fare": "mean"}, "empty": "zero"}, "has no mean"),
        ({"between": ("03:00", "09:00")}, "Set day_start"),
        ({"burn_in": "10min"}, "windows of 60 minutes"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(ValueError, match=message):
        convert(logs()[1], **settings)


def test_missing_value_is_not_summed_as_zero():
    events = logs()[2].reset_index(drop=True)
    events.loc[17, "fare"] = np.nan
    with pytest.raises(ValueError, match=r"'fare' has NaN.*position 17"):
        convert(events, aggregate=RULES)


@pytest.mark.parametrize("kind", [lambda x: Decimal(repr(x)), Fraction])
def test_numbers_of_any_type_are_summed_and_other_columns_named(kind):
    panel, _, events = logs(n_days=2)
    events = events.assign(fare=events["fare"].map(kind), driver="x")
    with pytest.warns(DesignWarning, match="1 columns.*left out: 'driver'"):
        assert_allclose(convert(events, aggregate="sum")["fare"], panel["fare"])


@pytest.mark.parametrize(
    "freq", [".5h", "0.5 hours", "30", "0:30", "1800s", "0d 30min"]
)
def test_lengths_in_any_spelling(freq):
    _, windows, _ = logs(minutes=30, n_days=2)
    assert convert(windows, freq=freq)["interval"].nunique() == 48


@pytest.mark.parametrize("freq", ["0,5h", "1.2.0h", "-1h", "1h30"])
def test_lengths_that_pandas_would_misread(freq):
    with pytest.raises(ValueError, match="freq must be a length"):
        convert(logs(n_days=2)[1], freq=freq)


@pytest.mark.parametrize(
    ("form", "kind", "order"),
    [
        ("%Y%m%d%H", int, None),
        ("%Y%m%d%H", float, None),
        ("%Y%m%d%H%M", int, None),
        ("%Y%m%d%H%M%S", str, None),
        ("%Y%m%d%H%M%S000", int, None),
        ("%y%m%d%H%M", int, "ymd"),
        ("%d%m%Y%H", int, "dmy"),
        ("%Y%m%dT%H%M", str, None),
    ],
)
def test_compact_times_are_calendar_times(form, kind, order):
    _, windows, _ = logs("2024-05-06 06:00")
    stamps = windows["timestamp"].dt.strftime(form).map(kind)
    made = convert(windows.assign(timestamp=stamps), date_order=order)
    pd.testing.assert_frame_equal(made, convert(windows))


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["01022024", "02022024"], "ambiguous.*Set date_order to dmy or mdy"),
        ([2024050600, 2024050601, 2024050699], "'2024050699', which is not a date"),
    ],
)
def test_compact_times_in_doubt(stamps, message):
    with pytest.raises(ValueError, match=message):
        make_panel(pd.DataFrame({"timestamp": stamps}))


@pytest.mark.parametrize(
    "form", ["{:%Y-%m-%d} {:02}:00", "{:%d.%m.%Y} {}:00", "{:%Y%m%d}{:02}"]
)
def test_stamps_that_end_their_hour(form):
    _, windows, _ = logs("2024-05-06 00:00")
    ends = [form.format(t, t.hour + 1) for t in windows["timestamp"]]
    with pytest.warns(DesignWarning, match="moved back by 60 minutes"):
        made = make_panel(windows.assign(timestamp=ends))
    pd.testing.assert_frame_equal(made, make_panel(windows))


@pytest.mark.parametrize("form", ["%Y%m%dT%H%M%S%z", "%Y%m%d %H%M%z"])
@may_warn("input")
def test_basic_offsets_across_a_clock_change(form):
    _, windows, _ = logs("2024-03-25 06:00", zone="Europe/Berlin")
    text = windows.assign(timestamp=windows["timestamp"].dt.strftime(form))
    pd.testing.assert_frame_equal(
        convert(text, timezone="Europe/Berlin"), convert(windows)
    )


@pytest.mark.parametrize(
    ("design", "least"),
    [
        ({"design": "coin_flip", "switch_length": 6}, 55),
        ({"design": "coin_flip", "switch_length": 6, "share": 0.2}, 0),
        ({"design": "fresh", "switch_length": 2}, 60),
        ({"design": "jittered", "switch_length": 6}, 0),
        ({"design": "coin_flip"}, 0),
    ],
)
@may_warn("input")
def test_zeros_never_invent_an_arm(design, least):
    for seed in range(10):
        plan = make_schedule(28, random_state=seed, **design)[["treatment"]]
        plan["timestamp"] = pd.date_range("2024-05-06", periods=len(plan), freq="h")
        log = plan.drop(plan[1:-1].sample(60, random_state=seed).index)
        settings = {
            "treatment": "treatment",
            "aggregate": {"n": "count"},
            "empty": "zero",
        }
        made = make_panel(log, **settings)
        at = (made["day"] - made["day"][0]).dt.days * 24 + made["interval"]
        assert_array_equal(made["treatment"], plan["treatment"][at])
        assert (made["n"] == 0).sum() >= least
        assert_array_equal(
            make_panel(log, schedule=plan, **settings)["treatment"], plan["treatment"]
        )


@pytest.mark.parametrize("seed", range(12))
@may_warn("input")
def test_rows_in_are_rows_used_plus_rows_reported(seed):
    rng = np.random.default_rng(seed)
    _, windows, events = logs("2024-10-21 06:00", zone="Europe/Berlin", minutes=30)
    table = windows.sample(frac=0.97, random_state=seed) if seed % 2 else events
    table = table[table["timestamp"] > windows["timestamp"][2] + pd.Timedelta("20min")]
    options = {"between": ("08:00", "04:00"), "burn_in": "30min", "empty": "zero"}
    made = convert(
        table.assign(treatment=table["timestamp"].dt.hour // 2 % 2),
        aggregate={"n": "count"},
        **{name: value for name, value in options.items() if rng.random() < 0.6},
    )
    reported = re.findall(r"with ([\d,]+) rows", " ".join(made.attrs["warnings"]))
    assert made["n"].sum() + sum(int(n.replace(",", "")) for n in reported) == len(
        table
    )
