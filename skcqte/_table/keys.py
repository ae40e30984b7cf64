"""The columns of time, typed as the settings say."""

import re

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._settings.declared import Settings
from skcqte._settings.times import MINUTE, as_hours
from skcqte._sources.dates import looks_like_dates, read_times
from skcqte._sources.sheet import Sheet, tidy
from skcqte._sources.values import read_label_column, read_number_columns
from skcqte._table.clock import wall_clock
from skcqte._text import show, show_all
from skcqte._typing import Floats
from skcqte.exceptions import InputError

_DRIFT = 500_000  # microseconds


def read_intervals(sheet: Sheet, name: str, settings: Settings) -> pd.Series:
    """Return a column of numbers or clock times as numbers."""
    column = sheet.cells[name]
    sheet.refuse_empty(column)
    if column.dtype.kind in "iuf" or getattr(column.dtype, "ordered", False):
        return column
    column = column.astype(object)
    cells = column.unique()
    if any(":" in str(cell) for cell in cells):
        hours = column.map(
            {
                cell: as_hours(tidy(cell) if isinstance(cell, str) else cell)
                for cell in cells
            }
        )
        if hours.isna().any():
            return column  # the model names the value
    else:
        hours = read_number_columns(sheet, [name], settings.decimal)[name]
    return hours if (hours % 1).any() else hours.astype(np.int64)


def read_days(sheet: Sheet, name: str, settings: Settings) -> pd.Series:
    """Return a column as dates, or else as labels."""
    column = sheet.cells[name]
    sheet.refuse_empty(column)
    first = str(column.iloc[0]).strip()
    is_compact = re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\.0+)?", first)
    if looks_like_dates(column) or is_compact:
        return read_times(column, sheet.notes, None, settings.date_order)
    return read_label_column(sheet, column)[0]


def read_timestamps(sheet: Sheet, name: str, settings: Settings) -> pd.Series:
    """Return a column as times, on the market's clock if they have a zone."""
    column = sheet.cells[name]
    sheet.refuse_empty(column)
    # Markets with zones of their own are put on their clocks once they are known.
    by_market = isinstance(settings.timezone, dict)
    zone = "UTC" if by_market else settings.timezone
    notes: list[str] = []
    times = read_times(column, notes, zone, settings.date_order)
    is_settled = {"zones"} if by_market else set()
    sheet.notes.extend(x for x in notes if getattr(x, "kind", "") not in is_settled)
    return _without_drift(times, sheet.notes)


def _without_drift(times: pd.Series, notes: list[str]) -> pd.Series:
    """Round times that a spreadsheet's formula has left a hair off their minutes."""
    for some in (times.head(1000), times):  # the first ones settle it for events
        off = (wall_clock(some) + MINUTE // 2) % MINUTE - MINUTE // 2
        if np.abs(off).max() >= _DRIFT:
            return times
    if off.all() or not off.any():  # with none exact, they may be windows' last moments
        return times
    text = (
        f"Column {show(times.name)} has {np.count_nonzero(off):,} times within half a "
        "second of a whole minute, which are rounded to it."
    )
    notes.append(Finding(text, "input", "note"))
    exact = times.dt.as_unit("us") - pd.to_timedelta(off, "us")
    return exact.rename(times.name)


def fit_a_day(hours: Floats) -> bool:
    """Say whether numbers can be the hours of one day, counted on past midnight."""
    return bool(hours.min() >= 0 and np.ptp(hours) < 24 and hours.max() < 48)


def start_times(
    days: pd.Series, intervals: pd.Series, by_slot: bool = False
) -> pd.Series:
    """Return when each interval starts, taking its label for the hour.

    Slots of unknown length are laid out one to a minute.
    """
    codes, labels = pd.factorize(intervals)
    hours = np.array([as_hours(label) for label in labels]) / (60 if by_slot else 1)
    if not fit_a_day(hours):
        raise InputError(
            "A schedule needs times of day, and column {name} has {labels}. Give hours "
            "or clock times, or use {@timestamp}.",
            name=show(intervals.name),
            labels=show_all(labels),
        )
    return pd.to_datetime(days) + pd.to_timedelta(np.round(hours[codes] * 3600), "s")
