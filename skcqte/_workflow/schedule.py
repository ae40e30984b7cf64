"""A schedule's cells, typed and spelled as the data's are."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._output import from_cell
from skcqte._panel.intervals import as_hours
from skcqte._sources.sheet import Sheet, name_key, without_footer
from skcqte._sources.source import naming, read_sheet
from skcqte._sources.values import label_key, read_label_column, refuse_empty
from skcqte._text import show, show_all
from skcqte._typing import Floats
from skcqte._workflow.keys import read_keys
from skcqte._workflow.settings import Settings
from skcqte.preprocessing._dates import read_times
from skcqte.preprocessing._schedule import ROLES, find_roles


class Planned(NamedTuple):
    """A schedule, with the columns that `Schedule.read` takes."""

    table: pd.DataFrame
    arms: dict[Any, Any]  # their spelling, by `label_key`
    column: str  # that held them
    by_slot: bool  # whether it has days and slots, and its times only stand for those


def fit_a_day(hours: Floats) -> bool:
    """Say whether numbers can be the hours of one day, counted on past midnight."""
    return bool(hours.min() >= 0 and np.ptp(hours) < 24 and hours.max() < 48)


def start_times(days: Any, intervals: pd.Series, by_slot: bool = False) -> pd.Series:
    """Return when each interval starts, taking its label for the hour.

    Slots of unknown length are laid out one to a minute.
    """
    codes, labels = pd.factorize(intervals)
    hours = np.array([as_hours(label) for label in labels]) / (60 if by_slot else 1)
    if not fit_a_day(hours):
        raise ValueError(
            f"A schedule needs times of day, and column {show(intervals.name)} has "
            f"{show_all(labels)}. Give hours or clock times, or use --timestamp."
        )
    return pd.to_datetime(days) + pd.to_timedelta(np.round(hours[codes] * 3600), "s")


def _with_slots(o: Settings, sheet: Sheet) -> pd.DataFrame:
    """Put times in place of the columns day and interval."""
    if o.timestamp is not None:
        raise ValueError(
            "It has days and slots, so the data needs --day and --interval."
        )
    keys = {role: sheet.find(role, "a schedule") for role in ("day", "interval")}
    day, interval = read_keys(o, sheet, keys).values()
    if day.dtype.kind != "M":
        raise ValueError("Its days must be dates.")
    cells = sheet.cells.drop(columns=list(keys.values()))
    return cells.assign(timestamp=start_times(day, interval, True))


def read_schedule(o: Settings, regions: dict[Any, Any], notes: list[str]) -> Planned:
    """Read --schedule, with its regions in the data's spelling."""
    names = {"start": o.timestamp, "region": o.region, "treatment": o.treatment}
    others = {role: [name] for role, name in names.items() if name is not None}
    wanted = [name for known in (*ROLES.values(), *others.values()) for name in known]
    with naming("--schedule"):
        sheet = read_sheet(o.schedule, wanted, also=lambda _: True)
        sheet = without_footer(sheet, list(sheet.cells.columns[:2]))
        timed = any(map(sheet.has, [*ROLES["start"], *others.get("start", [])]))
        by_slot = not timed and sheet.has("day") and sheet.has("interval")
        cells = _with_slots(o, sheet) if by_slot else sheet.cells
        roles, table = find_roles(list(cells.columns), name_key, **others), {}
        for role in sorted(roles.keys() & {"start", "end"}):
            refuse_empty(stamps := cells[roles[role]])
            table[role] = read_times(
                stamps, sheet.notes, o.timezone, o.date_order, "--date-order"
            )
        labels = cells[roles["treatment"]].map(from_cell)
        table["treatment"], arms = read_label_column(labels, sheet.notes)
        if "region" in roles:
            places = read_label_column(
                cells[roles["region"]].map(from_cell), sheet.notes
            )[0]
            table["region"] = places.map(lambda n: regions.get(label_key(n), n))
    notes += [f"In --schedule: {note}" for note in sheet.notes]
    return Planned(pd.DataFrame(table), arms, roles["treatment"], by_slot)
