"""From the flags and the files that they name to a table and a model."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte import SpatioTemporalVCDP, TemporalVCDP
from skcqte._estimators.base import BaseVCDP
from skcqte._panel.intervals import as_hours
from skcqte._reading.dates import looks_like_dates, read_times
from skcqte._reading.files import Sheet, name_key, read_sheet, tidy
from skcqte._reading.values import (
    has_numbers,
    label_key,
    read_label_column,
    read_number_columns,
    refuse_empty,
)
from skcqte._validation import show, show_all
from skcqte.preprocessing import make_panel
from skcqte.preprocessing._clock import check_timezone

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


class Loaded(NamedTuple):
    """What the library needs, and the warnings on the way to it."""

    model: BaseVCDP
    X: pd.DataFrame
    y: pd.Series
    strata: str | None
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


def _read(
    path: Path, wanted: list[str], o: Namespace, sheet: str | None = None
) -> Sheet:
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {show(str(path))}: {error.strerror}.") from None
    return read_sheet(data, wanted, o.encoding, sheet)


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


def _geography(
    o: Namespace, sheet: Sheet, region: pd.Series, spelling: dict[Any, Any]
) -> dict[str, Any]:
    """Return the spatial model's settings. Regions match in any spelling."""

    def regions(column: pd.Series) -> list[Any]:
        refuse_empty(column)
        return [spelling.get(label_key(cell), tidy(cell)) for cell in column]

    def side_table(path: Path, width: int, flag: str) -> Sheet:
        table = _read(path, [], o)
        if table.cells.shape[1] < width:
            raise ValueError(f"The table for {flag} needs at least {width} columns.")
        if label_key(table.cells.columns[0]) in spelling:
            raise ValueError(
                f"The table for {flag} needs a header. Add a first row of names."
            )
        return table

    settings = {
        "spatial_bandwidth": o.spatial_bandwidth,
        "neighbor_states": o.neighbor_states,
    }
    if o.neighbors:
        cells = side_table(o.neighbors, 2, "--neighbors").cells
        settings["neighbors"] = list(
            zip(regions(cells.iloc[:, 0]), regions(cells.iloc[:, 1]), strict=True)
        )
    if o.coordinates:
        if len(o.coordinates) == 1:
            sheet = side_table(Path(o.coordinates[0]), 3, "--coordinates")
            names, region = (
                list(sheet.cells.columns[-2:]),
                regions(sheet.cells.iloc[:, 0]),
            )
        else:
            names = [sheet.find(name, "--coordinates") for name in o.coordinates]
        places = pd.DataFrame(read_number_columns(sheet, names, o.decimal))
        places.insert(0, "", region)
        settings["coordinates"] = places.drop_duplicates()
    return settings


def _rules(o: Namespace) -> tuple[str | None, dict[str, str]]:
    """Return --aggregate's statistic for all columns, and those for single ones."""
    parts = [rule.rpartition("=") for rule in o.aggregate or []]
    single = {name_key(name): statistic for name, _, statistic in parts if name}
    return next((s for name, _, s in parts if not name), None), single


def load(o: Namespace) -> Loaded:
    """Read the experiment that the flags describe."""
    _check_flags(o)
    given = {role: getattr(o, role) for role in _KEYS if getattr(o, role) is not None}
    named = [o.outcome, *(o.states or []), *o.covariates]
    sheet = _read(o.file, [*given.values(), *named], o, o.sheet)
    keys = {role: sheet.find(name, f"--{role}") for role, name in given.items()}
    sheet = _without_footer(sheet, list(keys.values()))
    default, rules = _rules(o)

    def find(name: str, flag: str) -> str:
        in_file = name_key(name) in map(name_key, sheet.cells)
        is_new = rules.get(name_key(name)) == "count" and not in_file
        return name if is_new else sheet.find(name, flag)

    outcome = find(o.outcome, "--outcome")
    covariates = [find(name, "--covariates") for name in o.covariates]
    strata = o.strata
    if strata not in (None, "weekday") or strata in sheet.cells:
        strata = sheet.find(strata, "--strata")
    if o.states is None:
        taken = [
            *keys.values(),
            outcome,
            *covariates,
            strata or "",
            *(o.coordinates or []),
        ]
        states = [
            sheet.find(name, "")
            for name in sheet.cells
            if name_key(name) not in map(name_key, taken)
        ]
        states = [name for name in states if has_numbers(sheet.cells[name])]
        names = ", ".join(map(show, states)) or "none"
        print(f"States: {names}. Set --states to choose.", file=sys.stderr)
    else:
        states = [find(name, "--states") for name in o.states]
    values = [outcome, *states, *covariates]
    for name in (used := pd.Index([*keys.values(), *values]))[used.duplicated()]:
        raise ValueError(
            f"Column {show(name)} is given twice. Give each column one role."
        )
    for name in rules.keys() - set(map(name_key, values)):
        raise ValueError(
            f"--aggregate names {show(name)}, which is not the outcome, a state or a "
            "covariate."
        )

    for name in values if o.aggregate and not default else []:
        if name_key(name) not in rules:
            raise ValueError(
                f"--aggregate has no rule for {show(name)}. Add one, or 'sum' or "
                "'mean' for all other columns."
            )

    counted = [name for name in values if rules.get(name_key(name)) == "count"]
    columns = read_number_columns(
        sheet, [name for name in values if name not in counted], o.decimal
    )
    columns |= {name: sheet.cells[name] for name in counted if name in sheet.cells}
    arm = keys["treatment"]
    columns[arm], arms = read_label_column(sheet.cells[arm])
    settings = {
        "day": keys.get("day", "day"),
        "interval": keys.get("interval", "interval"),
        "treatment": arm,
        "control": _control(o, arms),
        "states": states,
        "covariates": covariates,
        **{
            name: getattr(o, name)
            for name in ("bandwidth", "state_bandwidth", "kernel")
        },
    }
    if region := keys.get("region"):
        columns[region], spelling = read_label_column(sheet.cells[region])
        settings |= {
            "region": region,
            **_geography(o, sheet, columns[region], spelling),
        }
    if strata in sheet.cells and strata not in used:
        columns[strata] = read_label_column(sheet.cells[strata])[0]

    notes = list(dict.fromkeys(sheet.notes))
    if stamp := keys.get("timestamp"):
        refuse_empty(sheet.cells[stamp])
        columns[stamp] = read_times(
            sheet.cells[stamp], o.timezone, o.date_order, "--date-order"
        )
        flags = {name: getattr(o, name) for name in _PANEL_FLAGS if getattr(o, name)}
        if o.aggregate:
            flags["aggregate"] = {
                name: rules.get(name_key(name), default) for name in values
            }
        table = make_panel(
            pd.DataFrame(columns), stamp, treatment=arm, region=region, **flags
        )
        notes += table.attrs["warnings"]
    else:
        columns[keys["day"]] = _read_days(sheet.cells[keys["day"]], o)
        columns[keys["interval"]] = _read_intervals(sheet, keys["interval"], o)
        table = pd.DataFrame(columns)
    model = (SpatioTemporalVCDP if region else TemporalVCDP)(**settings)
    return Loaded(model, table.drop(columns=outcome), table[outcome], strata, notes)
