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

_AHEAD = 90  # days past the data's last that can be excluded, with no schedule to tell
_WEEKEND = [2, 3]  # the remainders by 7 of Saturday and Sunday, counted from 1970


class NotStartedError(InputError):
    """All of a source's rows come before its schedule."""


@dataclass(frozen=True, eq=False)
class Period:
    """Marks for each of a source's rows. A day's number counts from 1970."""

    before: Bools
    during: Bools
    # With a schedule: the number of each `day` that is not excluded, and any `region`.
    planned: pd.DataFrame | None = None
    is_over: bool = False  # whether the source has rows from after the schedule

    def days_left(self, days_run: pd.Series) -> int | None:
        """Count the schedule's days after the last that ran, less any closed weekdays.

        Those are the ones that it has had twice with no row. Once is enough for a whole
        weekend.
        """
        if self.planned is None:
            return None
        if self.is_over:
            return 0
        planned = self.planned["day"].unique()
        ran = np.unique(wall_clock(days_run) // DAY)
        missed = np.bincount(planned[planned < ran.max()] % 7, minlength=7)
        missed[ran % 7] = 0
        is_closed = missed > 1
        is_closed[_WEEKEND] |= missed[_WEEKEND].all()
        return int((~is_closed[planned[planned > ran.max()] % 7]).sum())

    def without(self, rows: Bools) -> "Period":
        """Leave out some rows."""
        return replace(self, before=self.before & ~rows, during=self.during & ~rows)


def row_starts(rows: Rows, by_slot: bool) -> Ints:
    """Return when each row starts, on the wall clock."""
    if "timestamp" in rows.keys:
        return wall_clock(rows.keys["timestamp"])
    if rows.keys["day"].dtype.kind != "M":
        raise InputError(
            "{@schedule} needs days that are dates. Convert them, or use {@timestamp}."
        )
    return wall_clock(start_times(rows.keys["day"], rows.keys["interval"], by_slot))


def _planned_days(runs: Runs, day_start: int) -> pd.DataFrame:
    table = runs.table
    spans = table[table.columns.intersection(["region"])].assign(
        day=(table["start"] - day_start) // DAY,
        last=(table["end"] - 1 - day_start) // DAY,
    )
    spans = spans.drop_duplicates()
    days = spans.loc[spans.index.repeat(spans.pop("last") - spans["day"] + 1)]
    days["day"] += days.groupby(level=0).cumcount()
    return days.drop_duplicates(ignore_index=True)


def _before_joining(
    rows: Rows, runs: Runs, starts: Ints, before: Bools, notes: list[str]
) -> Bools:
    """Mark the rows of a market whose schedule starts later than the others'."""
    if rows.markets is None:
        return np.zeros(len(starts), dtype=bool)
    codes, places = pd.factorize(rows.keys["region"])
    first = runs.table.groupby("region")["start"].min().reindex(np.asarray(places))
    waits = (starts < first.to_numpy()[codes]) & ~before
    if waits.any():
        names = rows.markets.loc[np.asarray(places)[np.unique(codes[waits])]].unique()
        notes.append(
            f"The schedule starts late in {show_all(names)}, so the "
            f"{rows.sizes[waits].sum():,} rows before that are left out."
        )
    return waits


def _against_schedule(
    settings: Settings,
    rows: Rows,
    runs: Runs,
    by_slot: bool,
    is_filled: Bools,
    notes: list[str],
) -> Period:
    starts = row_starts(rows, by_slot)
    if "timestamp" in rows.keys:
        day_start = read_day_start(settings.day_start)
    else:
        day_start = int((starts - wall_clock(rows.keys["day"])).min())
    planned = _planned_days(runs, day_start)
    row_days = (starts - day_start) // DAY
    before = starts < runs.table["start"].min()
    after = row_days > planned["day"].max()
    if (before | after).all():
        raise (NotStartedError if before.all() else InputError)(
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
    during = ~(before | after | _before_joining(rows, runs, starts, before, notes))
    if (during & is_filled).any():
        to_come = during & (starts > starts[is_filled].max())
        if to_come.any():
            notes.append(
                f"The {to_come.sum():,} rows from {clock_time(starts[to_come].min())} "
                "on have no outcome, and are taken to be still to come."
            )
        during &= ~to_come
    return Period(before, during, planned, bool((after & is_filled).any()))


def _days(settings: Settings, rows: Rows) -> pd.Series:
    if "day" in rows.keys:
        return rows.keys["day"]
    wall = wall_clock(rows.keys["timestamp"])
    numbers = (wall - read_day_start(settings.day_start)) // DAY
    return pd.Series(numbers.astype("datetime64[D]").astype("datetime64[s]"))


def _could_be_named(days: pd.Series, wanted: pd.Series, period: Period) -> pd.Series:
    """Mark the dates that belong to the experiment, whether or not they have rows."""
    first = days.min()
    last = days.max() + pd.Timedelta(days=_AHEAD)
    if period.planned is not None:
        planned = pd.to_datetime(period.planned["day"], unit="D")
        first = min(first, planned.min())
        last = max(days.max(), planned.max())
    return wanted.between(first, last) & (wanted == wanted.dt.normalize())


def _without_excluded(
    settings: Settings, rows: Rows, period: Period, notes: list[str]
) -> Period:
    days = _days(settings, rows)
    given = pd.Series(settings.exclude_days, name="day")
    if days.dtype.kind == "M":
        days = days.dt.tz_localize(None)
        with naming(setting("exclude_days")):
            wanted = read_times(given, [], None, settings.date_order)
        wanted = wanted.dt.tz_localize(None)
        found = wanted.isin(days.unique()) | _could_be_named(days, wanted, period)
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
    if period.planned is not None:
        is_kept = ~period.planned["day"].isin(wall_clock(wanted) // DAY)
        period = replace(period, planned=period.planned[is_kept])
    return period.without(dropped)


def find_period(
    settings: Settings,
    rows: Rows,
    runs: Runs | None,
    by_slot: bool,
    is_filled: Bools,
    notes: list[str],
) -> Period:
    """Place the rows against any schedule, and leave out the excluded days.

    `is_filled` marks the rows that have an outcome.
    """
    if runs is None:
        every = np.ones(len(rows.values), dtype=bool)
        period = Period(~every, every)
    else:
        period = _against_schedule(settings, rows, runs, by_slot, is_filled, notes)
    if not settings.exclude_days:
        return period
    return _without_excluded(settings, rows, period, notes)
