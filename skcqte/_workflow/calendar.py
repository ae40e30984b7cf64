"""A plan's schedule, put on the days and hours at which the market is open."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from skcqte._messages import setting
from skcqte._settings.times import as_hours
from skcqte._table.calendar import open_dates
from skcqte._table.keys import fit_a_day, start_times
from skcqte._table.markets import on_local_clocks
from skcqte._table.table import Table
from skcqte._text import as_text
from skcqte._validation import must_be

_HOURS = re.compile(r"hour|^hr?$|stunde|heure|hora|uur|time", re.IGNORECASE)


def read_day(text: Any, name: str = "start") -> datetime.date | None:
    """Read a setting that is a day."""
    try:
        return None if text is None else datetime.date.fromisoformat(as_text(text))
    except ValueError:
        raise must_be(setting(name), "a date such as 2024-04-22", text) from None


def has_hours(table: Table) -> bool:
    """Say whether the intervals' labels are hours. A counter's may not be."""
    name = str(table.variables.interval)
    hours = np.array([as_hours(label) for label in table.frame[name].unique()])
    if not fit_a_day(hours):
        return False
    is_counter = hours.min() <= 1 and np.ptp(hours) == len(hours) - 1
    return bool(table.length or _HOURS.search(name) or not is_counter)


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


def dates(days: pd.Series, table: Table, start: datetime.date) -> pd.Series:
    """Turn a schedule's day numbers into the dates on which the market is open."""
    past = table.frame[table.variables.day].unique()
    return pd.Series(open_dates(past, start, days.max() + 1)[days])


def dated(schedule: pd.DataFrame, table: Table, start: datetime.date) -> pd.DataFrame:
    """Give a schedule its timestamps, or dates alone if its slots are not hours."""
    schedule = schedule.assign(day=dates(schedule["day"], table, start))
    if not has_hours(table):
        return schedule
    return with_timestamps(schedule, table.zone, table.length or 1)


def with_timestamps(schedule: pd.DataFrame, zone: Any, length: int) -> pd.DataFrame:
    """Put timestamps in place of dates and hours: in UTC if markets have own zones."""
    rows = schedule.drop(columns=["day", "interval"])
    rows.insert(0, "timestamp", start_times(schedule["day"], schedule["interval"]))
    if not isinstance(zone, dict):
        return rows if zone is None else _in_zone(rows, zone, length)
    parts = []
    for market, own in rows.groupby("market"):
        local = _in_zone(own, zone[market], length)
        parts.append(local.assign(timestamp=local["timestamp"].dt.tz_convert("UTC")))
    return pd.concat(parts).sort_values("timestamp", kind="stable", ignore_index=True)


def local_times(schedule: pd.DataFrame, zone: Any) -> pd.Series:
    """Return a dated schedule's times on the markets' own clocks, or else its days."""
    if "timestamp" not in schedule:
        return schedule["day"]
    return on_local_clocks(schedule["timestamp"], schedule.get("market"), zone)


def as_written(schedule: pd.DataFrame, zone: Any) -> pd.DataFrame:
    """Return the rows of a schedule's file, whose times are on the local clock."""
    if "timestamp" not in schedule:
        return schedule.assign(day=schedule["day"].dt.strftime("%Y-%m-%d"))
    times = local_times(schedule, zone).dt.strftime("%Y-%m-%d %H:%M:%S")
    return schedule.assign(timestamp=times).drop_duplicates()
