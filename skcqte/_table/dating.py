"""A source's columns of time, with the order of day and month settled by a schedule."""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from skcqte._messages import message
from skcqte._settings.choices import DATE_ORDERS
from skcqte._settings.declared import Settings
from skcqte._settings.times import DAY
from skcqte._sources.sheet import Sheet
from skcqte._table.clock import clock_time, wall_clock
from skcqte._table.keys import read_days, read_intervals, read_timestamps
from skcqte._table.roles import Roles
from skcqte._table.schedule import Schedule
from skcqte.exceptions import InputError

_READERS = {"day": read_days, "interval": read_intervals, "timestamp": read_timestamps}
_SLACK = 12 * DAY  # around a schedule: no longer stretch of dates can be ambiguous


def _read(settings: Settings, sheet: Sheet, roles: Roles) -> dict[str, pd.Series]:
    return {
        role: read(sheet, roles.keys[role], settings).rename(roles.keys[role])
        for role, read in _READERS.items()
        if role in roles.keys
    }


def read_time_keys(
    settings: Settings, sheet: Sheet, roles: Roles, schedule: Schedule | None
) -> dict[str, pd.Series]:
    """Return the timestamps, or the days and intervals, by role."""
    try:
        return _read(settings, sheet, roles)
    except InputError as error:
        is_open = "date_order" in error.settings and settings.date_order is None
        if schedule is None or not is_open:
            raise
        ambiguity = error
    starts = wall_clock(schedule.windows["start"])
    fitting = {}
    for order in DATE_ORDERS:
        with suppress(ValueError):  # these are no dates in that order
            ordered = replace(settings, date_order=order)
            keys = _read(ordered, replace(sheet, notes=[]), roles)
            times = wall_clock(keys.get("timestamp", keys.get("day")))
            span = times.min(), times.max()
            if starts.min() - _SLACK <= span[0] and span[1] <= starts.max() + _SLACK:
                fitting[span] = ordered
    if len(fitting) != 1:
        raise ambiguity
    (first, last), ordered = fitting.popitem()
    sheet.notes.append(
        message(
            "The dates were read as {first} to {last}, the one reading that fits the "
            "schedule. Set {@date_order} to choose.",
            first=clock_time(first)[:10],
            last=clock_time(last)[:10],
        )
    )
    return _read(ordered, sheet, roles)
