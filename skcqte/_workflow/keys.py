"""The columns of time and of the arm, typed as the flags say."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skcqte._panel.intervals import as_hours
from skcqte._panel.layout import MAX_ARMS, needs_no_control
from skcqte._sources.sheet import Sheet, tidy
from skcqte._sources.values import (
    label_key,
    read_label_column,
    read_number_columns,
    refuse_empty,
)
from skcqte._text import show, show_all
from skcqte._typing import Bools
from skcqte._workflow.settings import Settings
from skcqte.preprocessing._dates import looks_like_dates, read_times


def _read_intervals(sheet: Sheet, name: str, o: Settings) -> pd.Series:
    column = sheet.cells[name]
    refuse_empty(column)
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
        hours = read_number_columns(sheet, [name], o.decimal)[name]
    return hours if (hours % 1).any() else hours.astype(np.int64)


def _read_days(column: pd.Series, o: Settings, notes: list[str]) -> pd.Series:
    refuse_empty(column)
    first = str(column.iloc[0]).strip()
    if looks_like_dates(column) or re.fullmatch(
        r"(19|20)\d\d[01]\d[0-3]\d(\.0+)?", first
    ):
        return read_times(column, notes, None, o.date_order, "--date-order")
    return read_label_column(column, notes)[0]


def find_control(o: Settings, arms: dict[Any, Any], column: str) -> Any:
    """Return the old policy's label, or None if the arms' codes tell it."""
    if o.control is not None:
        number = as_hours(o.control.replace(",", "."))  # so that .5 finds 0.50
        equal = (
            one
            for one in arms.values()
            if as_hours(str(one).replace(",", ".")) == number
        )
        return arms.get(label_key(o.control), next(equal, o.control))
    most = 2 if o.horizon is None else MAX_ARMS  # of other counts, the model says more
    if 2 <= len(arms) <= most and not needs_no_control(arms):
        raise ValueError(
            f"Column {show(column)} has the arms "
            f"{show_all(sorted(arms.values()))}. Set --control to the label of the "
            "old policy."
        )
    return None


def as_scheduled(
    arm: pd.Series, logged: dict[Any, Any], planned: dict[Any, Any], o: Settings
) -> tuple[pd.Series, dict[Any, Any]]:
    """Write logged arms as the schedule does. Also return the log's names for those."""
    if len(logged) > len(planned):
        raise ValueError(
            f"Column {show(arm.name)} has the {len(logged)} arms "
            f"{show_all(logged.values())}, and the schedule only "
            f"{show_all(planned.values())}. Give the schedule that ran, or drop the "
            "rows of the other arm."
        )
    if logged.keys() <= planned.keys():
        return arm.map({v: planned[k] for k, v in logged.items()}).astype(object), {}
    if planned.keys() != {0, 1}:
        raise ValueError(
            f"Column {show(arm.name)} has the arms {show_all(logged.values())}, and "
            f"the schedule {show_all(planned.values())}. Name them alike, or leave "
            "--treatment out."
        )
    control = find_control(o, logged, str(arm.name))
    control = min(logged.values()) if control is None else control
    if control not in logged.values():
        raise ValueError(
            f"--control is {show(control)}, but the arms are "
            f"{show_all(logged.values())}."
        )
    names = {int(label != control): label for label in logged.values()}
    return (arm != control).astype(np.int64), names


def excluded(days: pd.Series, counts: Any, o: Settings, notes: list[str]) -> Bools:
    """Mark the rows of --exclude-days, given each row's day and its events."""
    given = pd.Series(o.exclude_days, name="--exclude-days")
    if days.dtype.kind == "M":
        days = days.dt.tz_localize(None)
        wanted = read_times(
            given, [], None, o.date_order, "--date-order"
        ).dt.tz_localize(None)
    else:
        days, wanted = days.map(label_key), given.map(label_key)
    if not (found := wanted.isin(days.unique())).all():
        raise ValueError(
            f"--exclude-days names {show_all(given[~found])}, which is not a day of "
            "the data. Correct it, or leave it out."
        )
    if (dropped := days.isin(wanted)).all():
        raise ValueError("--exclude-days leaves no day. Name fewer.")
    notes.append(
        f"The excluded days {', '.join(given)} are left out, with "
        f"{counts[dropped.to_numpy()].sum():,} rows."
    )
    return dropped.to_numpy()


def read_keys(o: Settings, sheet: Sheet, keys: dict[str, str]) -> dict[str, pd.Series]:
    """Return the columns of time."""
    if stamp := keys.get("timestamp"):
        refuse_empty(sheet.cells[stamp])
        return {
            stamp: read_times(
                sheet.cells[stamp],
                sheet.notes,
                o.timezone,
                o.date_order,
                "--date-order",
            )
        }
    return {
        keys["day"]: _read_days(sheet.cells[keys["day"]], o, sheet.notes),
        keys["interval"]: _read_intervals(sheet, keys["interval"], o),
    }
