"""When the market opens and closes, where the settings do not say."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skcqte._messages import message
from skcqte._settings.declared import Settings
from skcqte._settings.times import DAY, HOUR
from skcqte._table.binning import on_clock
from skcqte._table.clock import Clock, clock_time, read_day_start
from skcqte._table.log import Log, window_length
from skcqte._table.rows import Rows
from skcqte._table.schedule import Runs
from skcqte._text import show
from skcqte._typing import Bools, Floats

_QUIET = 0.1  # of the days: a time of day with events on no more may be a closed one
_STRAY = 0.005  # of the events: more than this in those hours are business
_SHORTEST = 2 * HOUR  # that events must pause for, to tell closing from a lull


def _as_clock(microseconds: float) -> str:
    return clock_time(round(microseconds) % DAY)[-5:]


def _longest_stretch(marks: Bools) -> Bools:
    """Keep the longest stretch of some times of day, which may pass midnight."""
    if marks.all() or not marks.any():
        return np.zeros_like(marks)
    shift = int(marks.argmin())
    turned = np.roll(marks, -shift)
    stretch = np.cumsum(~turned)
    longest = np.bincount(stretch, turned).argmax()
    return np.roll(turned & (stretch == longest), shift)


def _scheduled_times(clock: Clock, runs: Runs) -> Bools:
    """Mark the times of day that a schedule covers on any day."""
    first = clock.locate(runs.table["start"].to_numpy())[0]
    last = clock.locate(runs.table["end"].to_numpy() - 1)[0]
    covered = np.zeros(clock.per_day, dtype=bool)
    for start, n_more in set(zip(first % clock.per_day, last - first, strict=True)):
        times = start + np.arange(min(n_more + 1, clock.per_day))
        covered[times % clock.per_day] = True
    return covered


def _closed_times(log: Log, runs: Runs | None, allows_strays: bool) -> Bools:
    """Mark the longest stretch of the day that has no rows, or only stray ones."""
    per_day = log.clock.per_day
    slots = pd.unique(log.slot)
    n_days = len(np.unique(slots // per_day))
    days_seen = np.bincount(slots % per_day, minlength=per_day)
    if allows_strays:
        quiet = days_seen <= (max(_QUIET * n_days, 1) if n_days > 2 else 0)
        if runs is not None:
            quiet |= ~_scheduled_times(log.clock, runs)
        closed = _longest_stretch(quiet)
        if log.size(closed[log.slot % per_day]) <= _STRAY * log.size():
            return closed
    return _longest_stretch(days_seen == 0)


def _from_timestamps(
    settings: Settings, rows: Rows, runs: Runs | None, notes: list[str]
) -> tuple[Settings, Bools]:
    none = np.zeros(len(rows.values), dtype=bool)
    if settings.between is not None or settings.empty == "zero":
        return settings, none
    log = on_clock(rows, settings)
    clock = log.clock
    are_events = rows.statistics is not None and window_length(log) is None
    closed = _closed_times(log, runs, allows_strays=are_events)
    if not closed.any() or (are_events and closed.sum() * clock.step < _SHORTEST):
        return settings, none
    opening = (np.roll(closed, 1) & ~closed).argmax()
    opens = _as_clock(clock.start + int(opening) * clock.step)
    if not (closed[0] or closed[-1]):
        # A schedule for all hours says that the empty ones count, as zeros.
        is_filled = are_events and rows.is_additive and settings.empty is None
        is_planned = runs is not None and _scheduled_times(clock, runs).all()
        if settings.day_start is not None or (is_filled and is_planned):
            return settings, none
        settings = replace(settings, day_start=opens)
        notes.append(
            message(
                "The market is open past midnight, so each day is taken to start at "
                "{opens}. Set {@day_start} to choose.",
                opens=opens,
            )
        )
    stray = closed[log.slot % clock.per_day]
    if stray.any():
        notes.append(
            message(
                "The market seems to be closed at {times}, so those {count:,} rows are "
                "left out. Set {@between} to choose its hours.",
                times=log.name(np.unique(log.key[stray])),
                count=log.size(stray),
            )
        )
    return settings, stray


def _first_hour_by_order(cells: pd.DataFrame) -> float | None:
    """Return the hour at which most days' rows begin, if they run on past midnight."""
    by_day = cells.groupby("day", sort=False, observed=True)["hour"]
    first = by_day.first().mode()[0]
    since = ((cells["hour"] - first) % 24).groupby(cells["day"], observed=True)
    rise = since.diff().dropna() > 0
    n_wraps = (by_day.diff() < 0).sum()
    return first if rise.mean() > 0.9 and n_wraps >= by_day.ngroups / 2 else None


def _first_hour_by_ends(cells: pd.DataFrame) -> float | None:
    """Return it if an export of whole dates has cut the first and the last day."""
    days = cells["day"]
    early = cells["hour"][days == days.min()]
    late = cells["hour"][days == days.max()]
    is_split = len(early) + len(late) == cells["hour"].nunique()
    return late.min() if is_split and early.max() < late.min() <= 12 else None


def _counted_on(hours: pd.Series, first: float) -> pd.Series:
    return hours + 24 * (hours < first)


def _are_even(hours: Floats) -> bool:
    return bool(np.ptp(np.diff(np.unique(hours))) < 0.05)


def _from_business_dates(
    settings: Settings, rows: Rows, notes: list[str]
) -> tuple[Settings, Rows]:
    """Count the hours after midnight on past 24, if the date is a business day's."""
    hours = rows.keys["interval"]
    are_hours = hours.dtype.kind in "iuf" and hours.min() >= 0 and np.ptp(hours) < 24
    if not are_hours or hours.nunique() < 2:
        return settings, rows
    if settings.day_start is not None:
        first: float | None = read_day_start(settings.day_start) / HOUR
    else:
        cells = pd.DataFrame({"day": rows.keys["day"], "hour": hours}).drop_duplicates()
        first = _first_hour_by_order(cells)
        if first is None and cells["day"].dtype.kind == "M":
            first = _first_hour_by_ends(cells)
        if first is None or not _are_even(_counted_on(hours, first).to_numpy()):
            return settings, rows
        settings = replace(settings, day_start=_as_clock(float(first) * HOUR))
        notes.append(
            message(
                "Column {name} seems to be a business date that starts at {start}, so "
                "the hours before that are taken to come after midnight. If it is the "
                "calendar's date, set {@day_start=00:00}.",
                name=show(rows.keys["day"].name),
                start=settings.day_start,
            )
        )
    keys = rows.keys | {"interval": _counted_on(hours, first or 0)}
    return settings, replace(rows, keys=keys)


def find_opening(
    settings: Settings, rows: Rows, runs: Runs | None, notes: list[str]
) -> tuple[Settings, Rows, Bools]:
    """Settle when a day starts, and mark the stray rows in the closed hours."""
    if "timestamp" in rows.keys:
        settings, stray = _from_timestamps(settings, rows, runs, notes)
        return settings, rows, stray
    settings, rows = _from_business_dates(settings, rows, notes)
    return settings, rows, np.zeros(len(rows.values), dtype=bool)
