"""From the flags and the files that they name to a panel."""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._cli.geography import geography
from skcqte._cli.keys import as_scheduled, find_control, read_keys, without_days
from skcqte._cli.reading.files import read_file
from skcqte._cli.reading.sheet import Sheet
from skcqte._cli.reading.values import (
    has_numbers,
    read_label_column,
    read_number_columns,
)
from skcqte._cli.roles import Roles, find_roles, wanted_names
from skcqte._cli.schedule import read_schedule, scheduled_arms
from skcqte.preprocessing import make_panel
from skcqte.preprocessing._clock import Clock, check_timezone, wall_clock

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
    """Drop up to five last rows that are totals, or lack the keys."""
    first_cells = sheet.tail.iloc[:, 0].astype(object).astype(str)
    is_total = first_cells.str.match(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt)\W*$")
    has_keys = sheet.cells.tail(len(is_total))[keys].notna().sum(axis=1) >= min(
        len(keys), 2
    )
    is_alone = sheet.tail.notna().sum(axis=1) < 2
    is_data = has_keys.to_numpy() & ~(is_total | is_alone).to_numpy(dtype=bool)
    n_extra = int(np.argmax(is_data[::-1]))
    if not n_extra:
        return sheet
    first = sheet.cells.index[-n_extra]
    sheet.notes.append(
        f"{n_extra} rows, from row {first} on, were skipped as a footer."
    )
    return replace(
        sheet, cells=sheet.cells.iloc[:-n_extra], sample=sheet.sample.loc[: first - 1]
    )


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
        columns[strata] = read_label_column(sheet.cells[strata], sheet.notes)[0]
    return columns


def _from_days(
    o: Namespace,
    table: pd.DataFrame,
    roles: Roles,
    schedule: pd.DataFrame | None,
    notes: list[str],
) -> pd.DataFrame:
    if o.exclude_days:
        table = without_days(table, table[roles.keys["day"]], o, notes)
    if schedule is not None:
        arms = scheduled_arms(schedule, table, roles.keys, notes)
        table = table.assign(**{roles.keys.get("treatment", "treatment"): arms})
    return table


def _from_timestamps(
    o: Namespace,
    table: pd.DataFrame,
    roles: Roles,
    schedule: pd.DataFrame | None,
    notes: list[str],
) -> pd.DataFrame:
    keys = roles.keys
    if o.exclude_days:
        clock = Clock.read("1D", o.day_start or "00:00")
        days = clock.keys(clock.locate(wall_clock(table[keys["timestamp"]]))[0])["day"]
        table = without_days(table, pd.Series(days), o, notes)
    flags = {name: getattr(o, name) for name in _PANEL_FLAGS if getattr(o, name)}
    if o.aggregate:
        flags["aggregate"] = roles.statistics
    panel = make_panel(
        table,
        keys["timestamp"],
        treatment=keys.get("treatment"),
        region=keys.get("region"),
        schedule=schedule,
        **flags,
    )
    notes += panel.attrs["warnings"]
    return panel


def _read_rows(o: Namespace) -> tuple[Table, pd.DataFrame | None]:
    """Return the file's rows with their types, and any schedule."""
    given = {role: getattr(o, role) for role in _KEYS if getattr(o, role) is not None}
    guessing = o.states is None and o.horizon is None
    wanted = [*given.values(), *wanted_names(o)]
    sheet = read_file(
        o.file,
        wanted,
        o.encoding,
        o.sheet,
        lambda column: guessing and has_numbers(column),
    )
    keys = {role: sheet.find(name, f"--{role}") for role, name in given.items()}
    sheet = _without_footer(sheet, list(keys.values()))
    roles = find_roles(o, sheet, keys)

    columns, spelling = _read_values(o, sheet, roles), dict[Any, Any]()
    settings: dict[str, Any] = {key: keys.get(key, key) for key in ("day", "interval")}
    settings |= {"states": roles.states, "covariates": roles.covariates}
    if arm := keys.get("treatment"):
        columns[arm], arms = read_label_column(sheet.cells[arm], sheet.notes)
        settings |= {"treatment": arm, "control": find_control(o, arms)}
        if o.schedule:
            columns[arm] = as_scheduled(columns[arm], arms, settings.pop("control"))
    if region := keys.get("region"):
        columns[region], spelling = read_label_column(sheet.cells[region], sheet.notes)
        settings |= {"region": region, **geography(o, sheet, columns[region], spelling)}
    schedule = None
    if o.schedule:
        schedule = read_schedule(o, spelling, sheet.notes)
        settings.setdefault("treatment", "treatment")
    frame = pd.DataFrame(columns | read_keys(o, sheet, keys), copy=False)
    return Table(frame, roles, settings, list(dict.fromkeys(sheet.notes))), schedule


def read_table(o: Namespace) -> Table:
    """Read the file that the flags describe."""
    _check_flags(o)
    rows, schedule = _read_rows(o)
    to_panel = _from_days if o.timestamp is None else _from_timestamps
    return rows._replace(
        frame=to_panel(o, rows.frame, rows.roles, schedule, rows.notes)
    )
