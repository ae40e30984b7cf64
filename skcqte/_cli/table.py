"""From the flags and the files that they name to a panel."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._cli.files import Sheet, read_file, tidy
from skcqte._cli.geography import geography
from skcqte._cli.roles import Roles, find_roles
from skcqte._cli.values import (
    label_key,
    read_label_column,
    read_number_columns,
    refuse_empty,
)
from skcqte._panel.intervals import as_hours
from skcqte._text import show, show_all
from skcqte.preprocessing import make_panel
from skcqte.preprocessing._clock import check_timezone
from skcqte.preprocessing._dates import looks_like_dates, read_times

_KEYS = ("day", "interval", "timestamp", "region", "treatment")
_PANEL_FLAGS = (
    "freq",
    "day_start",
    "timezone",
    "between",
    "aggregate",
    "burn_in",
    "empty",
)


class Table(NamedTuple):
    """A file with one row for each day, interval and region."""

    frame: pd.DataFrame
    roles: Roles
    settings: dict[str, Any]  # the model's, as far as the files decide them
    notes: list[str]


def _check_flags(o: Namespace) -> None:
    if (o.day is None, o.interval is None) != (o.timestamp is not None,) * 2:
        raise ValueError("Give either --timestamp, or both --day and --interval.")
    needs = {
        **dict.fromkeys(_PANEL_FLAGS, "timestamp"),
        **dict.fromkeys(["neighbors", "coordinates"], "region"),
        "neighbor_states": "neighbors",
    }
    for flag, needed in needs.items():
        if getattr(o, flag) and getattr(o, needed) is None:
            raise ValueError(
                f"--{flag.replace('_', '-')} applies only with --{needed}."
            )
    if o.coordinates and len(o.coordinates) > 2:
        raise ValueError("--coordinates takes one file or two columns.")
    if o.aggregate and o.strata not in (None, "weekday"):
        raise ValueError("With --aggregate, --strata can only be weekday.")
    check_timezone(o.timezone)


def _without_footer(sheet: Sheet, keys: list[str]) -> Sheet:
    """Drop up to five last rows that are totals, or have at most one key."""
    last = sheet.cells.tail(6)
    is_total = (
        last.iloc[:, 0]
        .astype(str)
        .str.match(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt)\W*$")
    )
    is_data = ((last[keys].notna().sum(axis=1) > 1) & ~is_total).to_numpy()
    n_extra = int(np.argmax(is_data[::-1]))
    if not n_extra:
        return sheet
    note = f"The rows from {sheet.cells.index[-n_extra]} on were skipped as a footer."
    return Sheet(sheet.cells.iloc[:-n_extra], sheet.delimiter, [*sheet.notes, note])


def _read_intervals(sheet: Sheet, name: str, o: Namespace) -> pd.Series:
    column = sheet.cells[name]
    refuse_empty(column)
    if column.dtype.kind in "iuf" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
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


def _read_days(column: pd.Series, o: Namespace) -> pd.Series:
    refuse_empty(column)
    if looks_like_dates(column):
        return read_times(column, None, o.date_order, "--date-order")
    return read_label_column(column)[0]


def _control(o: Namespace, arms: dict[Any, Any]) -> Any:
    if o.control is not None:
        return arms.get(label_key(o.control), o.control)
    if len(arms) == 2 and set(arms) not in ({0, 1}, {-1, 1}):
        raise ValueError(
            f"Column {show(o.treatment)} has the arms "
            f"{show_all(sorted(arms.values()))}. Set --control to the label of the "
            "old policy."
        )
    return None


def _read_values(o: Namespace, sheet: Sheet, roles: Roles) -> dict[str, pd.Series]:
    """Return the columns of numbers, the counted ones, and any of strata."""
    counted = [name for name in roles.values if roles.statistics[name] == "count"]
    summed = [name for name in roles.values if name not in counted]
    columns = read_number_columns(sheet, summed, o.decimal)
    columns |= {name: sheet.cells[name] for name in counted if name in sheet.cells}
    strata = roles.strata
    if (
        strata
        and strata in sheet.cells
        and strata not in [*roles.keys.values(), *columns]
    ):
        columns[strata] = read_label_column(sheet.cells[strata])[0]
    return columns


def _to_panel(
    o: Namespace, sheet: Sheet, roles: Roles, columns: dict[str, pd.Series]
) -> pd.DataFrame:
    """Add the keys of time to the columns, with one row for each interval."""
    keys = roles.keys
    if "timestamp" not in keys:
        columns[keys["day"]] = _read_days(sheet.cells[keys["day"]], o)
        columns[keys["interval"]] = _read_intervals(sheet, keys["interval"], o)
        return pd.DataFrame(columns)
    stamps = sheet.cells[keys["timestamp"]]
    refuse_empty(stamps)
    columns[stamps.name] = read_times(stamps, o.timezone, o.date_order, "--date-order")
    flags = {name: getattr(o, name) for name in _PANEL_FLAGS if getattr(o, name)}
    if o.aggregate:
        flags["aggregate"] = roles.statistics
    return make_panel(
        pd.DataFrame(columns),
        stamps.name,
        treatment=keys.get("treatment"),
        region=keys.get("region"),
        **flags,
    )


def read_table(o: Namespace) -> Table:
    """Read the file that the flags describe."""
    _check_flags(o)
    given = {role: getattr(o, role) for role in _KEYS if getattr(o, role) is not None}
    named = [o.outcome, *(o.states or []), *o.covariates]
    sheet = read_file(o.file, [*given.values(), *named], o, o.sheet)
    keys = {role: sheet.find(name, f"--{role}") for role, name in given.items()}
    sheet = _without_footer(sheet, list(keys.values()))
    roles = find_roles(o, sheet, keys)

    columns = _read_values(o, sheet, roles)
    settings: dict[str, Any] = {key: keys.get(key, key) for key in ("day", "interval")}
    settings |= {"states": roles.states, "covariates": roles.covariates}
    if arm := keys.get("treatment"):
        columns[arm], arms = read_label_column(sheet.cells[arm])
        settings |= {"treatment": arm, "control": _control(o, arms)}
    if region := keys.get("region"):
        columns[region], spelling = read_label_column(sheet.cells[region])
        settings |= {"region": region, **geography(o, sheet, columns[region], spelling)}
    frame = _to_panel(o, sheet, roles, columns)
    notes = [*dict.fromkeys(sheet.notes), *frame.attrs.get("warnings", [])]
    return Table(frame, roles, settings, notes)
