"""A plan's schedule, put on the days and hours at which the market is open."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from skcqte._messages import setting
from skcqte._settings.times import as_hours
from skcqte._table.calendar import day_numbers, open_weekdays
from skcqte._table.keys import fit_a_day, start_times
from skcqte._table.table import Table
from skcqte._validation import must_be

_HOURS = re.compile(r"hour|^hr?$|stunde|heure|hora|uur|time", re.IGNORECASE)


def first_day(start: str | None) -> datetime.date | None:
    """Read the experiment's first day."""
    try:
        return None if start is None else datetime.date.fromisoformat(start)
    except ValueError:
        raise must_be(setting("start"), "a date such as 2024-04-22", start) from None


def has_hours(table: Table) -> bool:
    """Say whether the intervals' labels are hours. A counter's may not be."""
    name = str(table.variables.interval)
    hours = np.array([as_hours(label) for label in table.frame[name].unique()])
    if not fit_a_day(hours):
        return False
    is_counter = hours.min() <= 1 and np.ptp(hours) == len(hours) - 1
    return bool(table.length or _HOURS.search(name) or not is_counter)


def _open_days(table: Table, start: datetime.date, count: int) -> pd.DatetimeIndex:
    past = table.frame[table.variables.day]
    days = pd.date_range(start, periods=7 * count)
    ours = day_numbers(days.to_numpy())
    theirs = day_numbers(past.unique())
    if past.dtype.kind == "M" and ours is not None and theirs is not None:
        days = days[open_weekdays(theirs)[ours % 7]]
    return days[:count]


def _in_zone(rows: pd.DataFrame, zone: Any, length: int) -> pd.DataFrame:
    """Leave out the intervals that the clocks skip, and repeat those that they do."""
    wall = rows["timestamp"]
    passes = [
        rows.assign(
            timestamp=wall.dt.tz_localize(
                zone, np.full(len(wall), first), "shift_forward"
            )
        )
        for first in (True, False)
    ]
    both = pd.concat(passes)
    shift = both["timestamp"].dt.tz_localize(None) - pd.concat([wall, wall])
    both = both[(shift < pd.Timedelta(length, "us")).to_numpy()].drop_duplicates()
    return both.sort_values("timestamp", kind="stable", ignore_index=True)


def dated(schedule: pd.DataFrame, table: Table, start: datetime.date) -> pd.DataFrame:
    """Give a schedule its timestamps, or dates alone if its slots are not hours."""
    days = pd.Series(
        _open_days(table, start, schedule["day"].max() + 1)[schedule["day"]]
    )
    if not has_hours(table):
        return schedule.assign(day=days)
    rows = schedule.drop(columns=["day", "interval"])
    rows.insert(0, "timestamp", start_times(days, schedule["interval"]))
    return rows if table.zone is None else _in_zone(rows, table.zone, table.length or 1)


def as_written(schedule: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a schedule's file, whose times are on the local clock."""
    if "timestamp" not in schedule:
        return schedule.assign(day=schedule["day"].dt.strftime("%Y-%m-%d"))
    times = schedule["timestamp"].dt.strftime("%Y-%m-%d %H:%M:%S")
    return schedule.assign(timestamp=times).drop_duplicates()
