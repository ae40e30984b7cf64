"""Exports as they come: what is guessed of them is right, and is reported."""

import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import skcqte
from events import QUICK, hours, schedule_of, total, trips
from helpers import may_warn
from skcqte._sources.values import likeliest_numbers
from skcqte.exceptions import InputError

pytestmark = may_warn("input", "absent rows", "overridden", "joint switching")
TABLE = hours()
PLAN = {"timestamp": "time", "outcome": "sales", "horizon": 1, "days": 14, "runs": 2}
PLAN |= {"start": "2025-07-07", "seed": 0, "save": "plan.toml"}


def analyze(export, **settings):
    options = QUICK | {"outcome": "sales", "schedule": schedule_of(TABLE)}
    return skcqte.analyze(export, **options | settings)


def ran(plan, **columns):
    """Return the export of a plan, under a policy that adds 5 to each row."""
    rows = plan.schedule.rename(columns={"timestamp": "time"})
    noise = np.random.default_rng(0).normal(100, 1, len(rows)).round(2)
    return rows.assign(sales=noise + 5 * rows["treatment"], **columns)


def from_plan(export, **settings):
    options = {"settings": "plan.toml", "quantiles": "mean", "resamples": 39}
    return skcqte.analyze(export, **options, **settings)


def says(result, words):
    return any(words in text for text in result.warnings)


def test_excluded_days_that_are_empty_absent_or_still_to_come():
    is_down = TABLE["time"].dt.day == 12
    right = total(analyze(TABLE, exclude_days="2025-05-12"))
    for cell in (np.nan, "n/a", "#DIV/0!"):
        export = TABLE.assign(sales=TABLE["sales"].astype(object).mask(is_down, cell))
        assert total(analyze(export, exclude_days="2025-05-12")) == right
    assert total(analyze(TABLE[~is_down], exclude_days="2025-05-12")) == right
    early = analyze(TABLE[: 9 * 24], exclude_days=["2025-05-06", "2025-05-26"])
    assert early.decision.progress == "day 8 of 26"
    with pytest.raises(InputError, match="not a day of the data"):
        analyze(TABLE, exclude_days="2026-05-12")


def test_empty_rows_for_the_days_to_come_make_an_early_look():
    result = analyze(TABLE.assign(sales=TABLE["sales"][: 9 * 24]))
    assert result.decision.progress == "day 9 of 28"
    assert says(result, "from 2025-05-14 00:00 on have no outcome")
    assert total(result) == total(analyze(TABLE[: 9 * 24]))


@pytest.mark.parametrize(
    "form",
    [
        *[
            "${}",
            "R$ {}",
            "CA${}",
            "{} kr",
            "kr. {}",
            "{}\xa0zł",
            "₩{}",
            "MXN {}",
            "{}円",
        ],
        *[
            "{} Kč",
            "Rp{}",
            "S/. {}",
            "R {}",
            "{} ₽",
            "{} грн.",
            "US$ {}",
            "{}€",
            "₹ {}",
        ],
        *["{} د.إ", "RM{}", "${} MXN", "CHF{}"],
    ],
)
def test_currency_marks(form):
    cells = [form.format("1,234.50"), "-" + form.format(7), form.format("-0.25")]
    cells.append(f"({form.format(3.5)})")
    assert list(likeliest_numbers(pd.Series(cells))) == [1234.5, -7, -0.25, -3.5]


def test_other_letters_are_no_currency_and_two_currencies_are_reported():
    cells = pd.Series(["12k", "5 M", "3 min", "2 MIO", "R123", "1.2bn", "$5k", "$5M"])
    assert likeliest_numbers(cells).isna().all()
    marks = np.where(TABLE.index < 300, "$", "€")
    export = TABLE.assign(sales=marks + TABLE["sales"].round(2).astype(str))
    assert says(analyze(export), "currency marks '$', '€'")


def by_business_date(rows):
    date = (rows["time"] - pd.Timedelta("6h")).dt.strftime("%Y-%m-%d")
    return rows.assign(date=date, hour=rows["time"].dt.hour).drop(columns="time")


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_business_date_beside_the_clock_hour(is_sorted):
    export = by_business_date(TABLE)
    if is_sorted:  # then only its first and last date tell
        export = export.sort_values(["date", "hour"])
    keys = {"timestamp": None, "day": "date", "interval": "hour"}
    result = analyze(export, **keys)
    assert says(result, "business date that starts at 06:00")
    assert not says(result, "logged arm")
    assert_allclose(total(result), total(analyze(TABLE, day_start="06:00")))
    assert total(analyze(export, day_start="06:00", **keys)) == total(result)


def test_a_calendar_date_is_left_as_it_is():
    rows = TABLE[6:-18]
    export = rows.assign(date=rows["time"].dt.date, hour=rows["time"].dt.hour)
    for one in (export, export[::-1], export.sample(frac=1, random_state=0)):
        result = analyze(one, timestamp=None, day="date", interval="hour")
        assert not says(result, "business")
        assert_allclose(total(result), total(analyze(rows)))


@pytest.mark.parametrize("are_events", [False, True])
def test_a_market_that_is_open_overnight(are_events):
    def export(rows):
        if not are_events:
            return rows
        rows = rows.rename(columns={"treatment": "arm"})
        return trips(rows, 30).rename(columns={"fare": "sales"})

    past = hours(42).query("time.dt.hour >= 18 or time.dt.hour < 3")[3:-6]
    plan = skcqte.plan(export(past), aggregate="sum" if are_events else None, **PLAN)
    assert says(plan, "each day is taken to start at 18:00")
    assert len(plan.schedule) == 14 * 9
    assert str(plan.schedule["timestamp"].iloc[-1]) == "2025-07-21 02:00:00"
    assert tomllib.loads(Path("plan.toml").read_text())["day_start"] == "18:00"
    assert from_plan(export(ran(plan))).decision.progress == "day 14 of 14"


@pytest.mark.parametrize("time", ["2025-05-12 01:06", "2025-05-12 22:00:03"])
def test_a_stray_event_in_closed_hours(time):
    shop = TABLE.query("8 <= time.dt.hour < 22")
    rows = trips(shop).rename(columns={"fare": "sales"})
    more = pd.concat([rows, rows[:1].assign(time=pd.Timestamp(time))])
    options = {"schedule": schedule_of(shop), "aggregate": "sum"}
    result = analyze(more, **options)
    assert says(result, f"closed at {time[:13]}")
    assert total(result) == total(analyze(rows, **options))
    plan = skcqte.plan(more, aggregate="sum", **PLAN)
    assert set(plan.schedule["timestamp"].dt.hour) == set(range(8, 22))


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d.%m.%y %H:%M"])
def test_the_schedule_settles_the_order_of_day_and_month(form):
    rows = TABLE[: 7 * 24]
    export = rows.assign(time=rows["time"].dt.strftime(form))
    result = analyze(export)
    assert says(result, "read as 2025-05-05 to 2025-05-11")
    assert total(result) == total(analyze(rows))
    with pytest.raises(InputError, match="ambiguous"):
        analyze(export, schedule=None, treatment="arm")


@may_warn("forecast")
def test_a_guardrail_that_the_history_lacks():
    metrics = {
        "outcome": ["sales", "refunds/sales"],
        "lower_is_better": "refunds/sales",
    }
    plan = skcqte.plan(TABLE, **PLAN | metrics)
    assert says(plan, "'refunds/sales' is kept")
    export = ran(plan, refunds=lambda rows: 3 + rows.index % 5)
    result = from_plan(export)
    assert len(result.decisions()) == 2
    assert says(result, "lacks 'refunds'")
    assert result.scorecard.central_model().covariates == ["forecast of sales"]
    with pytest.raises(InputError, match="no column 'refunds'"):
        from_plan(export, outcome=["refunds", "refunds/sales"])


@may_warn("horizon")
def test_saved_tables_keep_their_own_dialect_and_run_no_formula():
    cities = ["=1+1", "München"]
    past = pd.concat(TABLE.assign(region=city) for city in cities)
    pairs = pd.DataFrame([cities], columns=["a", "b"])
    plan = skcqte.plan(past, region="region", neighbors=pairs, **PLAN)
    for path in Path().glob("*.csv"):
        assert "'=1+1" in pd.read_csv(path).to_numpy(), path
    export = ran(plan)
    export.to_csv("a.csv", sep=";", decimal=",", encoding="cp1252", index=False)
    result = from_plan("a.csv", decimal=",", encoding="cp1252")
    assert "forecast" not in [one.kind for one in result.findings]
    assert_allclose(total(result), total(from_plan(export)))


@pytest.mark.parametrize(
    ("zone", "name"),
    [
        (tz.gettz("Europe/Berlin"), "Europe/Berlin"),
        (tz.tzutc(), "UTC"),
        (tz.tzoffset(None, 19800), "UTC+05:30"),
    ],
)
def test_a_zone_of_any_library_is_saved_by_its_name(zone, name):
    try:
        times = TABLE["time"].dt.tz_localize(zone)
    except AttributeError:
        pytest.skip("This pandas cannot use the zones of this dateutil.")
    plan = skcqte.plan(TABLE.assign(time=times), **PLAN)
    assert tomllib.loads(Path("plan.toml").read_text())["timezone"] == name
    assert_allclose(total(from_plan(ran(plan))), 120, rtol=0.1)


def test_times_that_a_formula_filled_down():
    book = openpyxl.Workbook()
    book.active.append(["time", "sales"])
    for row, sales in enumerate(TABLE["sales"]):
        book.active.append([45782 + row * (1 / 24 - 2e-10), sales])
        book.active.cell(row + 2, 1).number_format = "yyyy-mm-dd hh:mm"
    book.save("a.xlsx")
    result = analyze("a.xlsx")
    assert says(result, "rounded")
    assert_allclose(total(result), total(analyze(TABLE)))


@pytest.mark.parametrize(
    "line",
    [
        "plan absent.csv --runs 1000000000",
        "plan absent.csv --days 14 1000000000",
        "plan absent.csv --jobs 1000000000",
        "analyze absent.csv --resamples 100000000000000000000",
        "analyze absent.csv --planned-days 1000000000",
    ],
)
def test_a_count_over_its_limit_is_refused_before_any_reading(command, line):
    status, _, err = command(line)
    assert status == 2
    assert f"{line.split()[2]} is over the limit of" in err
