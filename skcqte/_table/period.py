"""Which rows lie before an experiment, which within it, and which are left out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._messages import setting
from skcqte._settings.declared import Settings
from skcqte._settings.times import DAY
from skcqte._sources.dates import read_times
from skcqte._sources.values import label_key
from skcqte._table.clock import clock_time, read_day_start, wall_clock
from skcqte._table.keys import start_times
from skcqte._table.rows import Rows
from skcqte._table.schedule import Runs
from skcqte._text import show_all
from skcqte._typing import Bools, Ints
from skcqte._validation import naming
from skcqte.exceptions import InputError


@dataclass(frozen=True, eq=False)
class Period:
    """Marks for each of a source's rows. A day's number counts from 1970."""

    before: Bools
    during: Bools
    # With a schedule: the numbers of its days, and of the day of each row.
    planned_days: Ints | None = None
    row_days: Ints | None = None
    last_excluded: int = 0  # the number of the last day that was left out on request

    def days_left(self, days_run: pd.Series) -> int | None:
        """Count the schedule's days after the last that ran, excluded or not."""
        if self.planned_days is None:
            return None
        last = max(wall_clock(days_run).max() // DAY, self.last_excluded)
        return int((self.planned_days > last).sum())


def row_starts(rows: Rows, by_slot: bool) -> Ints:
    """Return when each row starts, on the wall clock."""
    if "timestamp" in rows.keys:
        return wall_clock(rows.keys["timestamp"])
    if rows.keys["day"].dtype.kind != "M":
        raise InputError(
            "{@schedule} needs days that are dates. Convert them, or use {@timestamp}."
        )
    return wall_clock(start_times(rows.keys["day"], rows.keys["interval"], by_slot))


def _planned_days(runs: Runs, day_start: int) -> Ints:
    first = (runs.table["start"].to_numpy() - day_start) // DAY
    last = (runs.table["end"].to_numpy() - 1 - day_start) // DAY
    spans = set(zip(first, last, strict=True))
    return np.unique(np.concatenate([np.arange(a, b + 1) for a, b in spans]))


def _against_schedule(
    settings: Settings, rows: Rows, runs: Runs, by_slot: bool, notes: list[str]
) -> Period:
    starts = row_starts(rows, by_slot)
    if "timestamp" in rows.keys:
        day_start = read_day_start(settings.day_start)
    else:
        day_start = int((starts - wall_clock(rows.keys["day"])).min())
    planned_days = _planned_days(runs, day_start)
    row_days = (starts - day_start) // DAY
    before = starts < runs.table["start"].min()
    after = row_days > planned_days[-1]
    if (before | after).all():
        raise InputError(
            "The schedule runs from {start} to {end}, and does not overlap the data, "
            "from {first} to {last}. Give the export and the {@schedule} of the same "
            "experiment.",
            start=clock_time(runs.table["start"].min()),
            end=clock_time(runs.table["end"].max()),
            first=clock_time(starts.min()),
            last=clock_time(starts.max()),
        )
    if after.any():
        text = (
            f"{rows.sizes[after].sum():,} rows come after the schedule's last day, and "
            "are left out."
        )
        notes.append(Finding(text, "input", "note"))
    return Period(before, ~(before | after), planned_days, row_days)


def _days(settings: Settings, rows: Rows) -> pd.Series:
    if "day" in rows.keys:
        return rows.keys["day"]
    wall = wall_clock(rows.keys["timestamp"])
    numbers = (wall - read_day_start(settings.day_start)) // DAY
    return pd.Series(numbers.astype("datetime64[D]").astype("datetime64[s]"))


def _excluded(settings: Settings, rows: Rows, notes: list[str]) -> Bools:
    days = _days(settings, rows)
    given = pd.Series(settings.exclude_days, name="day")
    if days.dtype.kind == "M":
        days = days.dt.tz_localize(None)
        with naming(setting("exclude_days")):
            wanted = read_times(given, [], None, settings.date_order).dt.tz_localize(
                None
            )
    else:
        days = days.map(label_key)
        wanted = given.map(label_key)
    found = wanted.isin(days.unique())
    if not found.all():
        raise InputError(
            "{@exclude_days} names {days}, which is not a day of the data. Correct it, "
            "or leave it out.",
            days=show_all(given[~found]),
        )
    dropped = days.isin(wanted).to_numpy()
    if dropped.all():
        raise InputError("{@exclude_days} leaves no day. Name fewer.")
    notes.append(
        f"The excluded days {', '.join(given)} are left out, with "
        f"{rows.sizes[dropped].sum():,} rows."
    )
    return dropped


def find_period(
    settings: Settings, rows: Rows, runs: Runs | None, by_slot: bool, notes: list[str]
) -> Period:
    """Place the rows against any schedule, and leave out the excluded days."""
    if runs is None:
        every = np.ones(len(rows.values), dtype=bool)
        period = Period(~every, every)
    else:
        period = _against_schedule(settings, rows, runs, by_slot, notes)
    if not settings.exclude_days:
        return period
    dropped = _excluded(settings, rows, notes)
    return replace(
        period,
        before=period.before & ~dropped,
        during=period.during & ~dropped,
        last_excluded=0 if period.row_days is None else period.row_days[dropped].max(),
    )
