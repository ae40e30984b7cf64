"""The columns of time and of the arm, typed as the flags say."""

import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._cli.reading.sheet import Sheet, tidy
from skcqte._cli.reading.values import (
    label_key,
    read_label_column,
    read_number_columns,
    refuse_empty,
)
from skcqte._panel.intervals import as_hours
from skcqte._panel.layout import MAX_ARMS, needs_no_control
from skcqte._text import show, show_all
from skcqte.preprocessing._dates import looks_like_dates, read_times


def _read_intervals(sheet: Sheet, name: str, o: Namespace) -> pd.Series:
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


def _read_days(column: pd.Series, o: Namespace, notes: list[str]) -> pd.Series:
    refuse_empty(column)
    first = str(column.iloc[0]).strip()
    if looks_like_dates(column) or re.fullmatch(
        r"(19|20)\d\d[01]\d[0-3]\d(\.0+)?", first
    ):
        return read_times(column, notes, None, o.date_order, "--date-order")
    return read_label_column(column, notes)[0]


def find_control(o: Namespace, arms: dict[Any, Any]) -> Any:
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
            f"Column {show(o.treatment)} has the arms "
            f"{show_all(sorted(arms.values()))}. Set --control to the label of the "
            "old policy."
        )
    return None


def as_scheduled(arm: pd.Series, arms: dict[Any, Any], control: Any) -> pd.Series:
    """Code logged arms as a schedule does."""
    control = min(arms.values()) if control is None and set(arms) != {1} else control
    if control is not None and control not in arms.values():
        raise ValueError(
            f"--control is {show(control)}, but the arms are {show_all(arms.values())}."
        )
    return (arm != control).astype(np.int64)


def without_days(
    table: pd.DataFrame, days: pd.Series, o: Namespace, notes: list[str]
) -> pd.DataFrame:
    """Drop the rows of --exclude-days, given each row's day."""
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
        f"The excluded days {', '.join(given)} are left out, with {dropped.sum():,} "
        "rows."
    )
    return table[~dropped.to_numpy()]


def read_keys(o: Namespace, sheet: Sheet, keys: dict[str, str]) -> dict[str, pd.Series]:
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
