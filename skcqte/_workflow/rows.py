"""A source's rows with their types: read whole, or grouped where they are."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._sources.grouping import group_events
from skcqte._sources.scan import Part, UnscannableError, sample_of, scan
from skcqte._sources.sheet import Sheet, without_footer
from skcqte._sources.source import frame_sheet, naming, read_sheets
from skcqte._sources.streams import LimitError
from skcqte._sources.values import has_numbers, read_label_column, read_number_columns
from skcqte._text import show
from skcqte._typing import Ints
from skcqte._workflow.roles import Roles, find_roles, wanted_names
from skcqte._workflow.settings import Settings
from skcqte.preprocessing._aggregate import Summary, read_aggregate
from skcqte.preprocessing._clock import MINUTE, read_duration, read_time_of_day

_KEYS = ("day", "interval", "timestamp", "region", "treatment")


class Typed(NamedTuple):
    """A sheet whose numbers are read. Its keys and labels are still cells."""

    sheet: Sheet
    roles: Roles
    values: pd.DataFrame
    summaries: list[Summary] | None
    events: Ints | None = None  # in each row, if they came grouped
    spread: Ints | None = None


def _given(o: Settings) -> dict[str, str]:
    return {role: getattr(o, role) for role in _KEYS if getattr(o, role) is not None}


def _find_keys(o: Settings, sheet: Sheet) -> dict[str, str]:
    return {role: sheet.find(name, f"--{role}") for role, name in _given(o).items()}


def _wanted(o: Settings) -> tuple[list[str], Any]:
    """Return the names of the columns to read, and what else to keep for a guess."""
    guessing = o.states is None and o.horizon is None
    names = [*_given(o).values(), *wanted_names(o)]
    return names, lambda column: guessing and has_numbers(column)


def _minutes(o: Settings, times: pd.Series) -> int:
    """Return the longest stretch that no interval's edge can cut, or 0 for none."""
    if times.dtype.kind != "M" or not (
        times.dt.second.any() or times.dt.microsecond.any()
    ):
        return 0  # these may be windows, and each one that is missing matters
    lengths = [read_duration(one, "A length") for one in (o.freq, o.burn_in) if one]
    start = read_time_of_day(o.day_start or 0, "--day-start")
    minutes, rest = divmod(math.gcd(15 * MINUTE, start, *lengths), MINUTE)
    return 0 if rest else minutes


def _grouped(o: Settings, parts: list[Part], notes: list[str]) -> Typed | None:
    sheet = frame_sheet(sample_of(parts[0]), *_wanted(o))
    roles = find_roles(o, sheet, keys := _find_keys(o, sheet))
    if not roles.is_aggregated:
        return None
    stamp = keys["timestamp"]
    labels = [keys.get("region"), keys.get("treatment"), roles.by]
    used = [
        str(name)
        for name in dict.fromkeys(labels)
        if name in sheet.cells and name != stamp
    ]
    found = group_events(
        parts, stamp, _minutes(o, sheet.cells[stamp]), used, roles.rules
    )
    for name in {stamp, keys.get("region")} - {None}:
        if n_empty := found.events[found.keys[name].isna()].sum():
            raise ValueError(
                f"Column {show(name)} is empty in {n_empty:,} rows. Fill in the "
                "values, or drop those rows."
            )
    spread = (
        (found.last - found.keys[stamp]).to_numpy("timedelta64[us]").astype(np.int64)
    )
    sheet = replace(sheet, cells=found.keys, notes=notes + sheet.notes)
    none = found.keys[[]]
    return Typed(sheet, roles, none, found.summaries, found.events.to_numpy(), spread)


def _joined(o: Settings, source: Any, notes: list[str]) -> tuple[Sheet, list[Any]]:
    """Return a source's files as one sheet, and each one's name and row numbers."""
    sheets, origins, (wanted, also) = list[Sheet](), [], _wanted(o)
    for name, one in read_sheets(source, wanted, notes, o.encoding, o.sheet, also):
        with naming(name):
            one = without_footer(one, list(_find_keys(o, one).values()))
            names = {
                one.find(n, "the files"): n
                for n in (sheets[0].cells if sheets else [])
                if one.has(n)
            }
        notes += [note if name is None else f"In {name}: {note}" for note in one.notes]
        sheets.append(replace(one, cells=one.cells.rename(columns=names), notes=notes))
        origins.append((name, one.cells.index))
    if len(sheets) == 1:
        return sheets[0], []
    cells = pd.concat([one.cells for one in sheets], ignore_index=True)
    return replace(sheets[0], cells=cells), origins


@contextmanager
def _naming_rows(origins: list[Any]) -> Iterator[None]:
    """Turn a row of the joined files, in an error, into a file and its own row."""
    starts = np.cumsum([0, *(len(rows) for _, rows in origins)])

    def place(found: re.Match[str]) -> str:
        i = np.searchsorted(starts, int(found[1]), "right") - 1
        return f"in row {origins[i][1][int(found[1]) - starts[i]]} of {origins[i][0]}"

    try:
        yield
    except ValueError as error:
        if not origins:
            raise
        raise ValueError(
            re.sub(r"\bin row (\d+)(?=[ ,])", place, str(error), count=1)
        ) from None


def _whole(o: Settings, sheet: Sheet) -> Typed:
    roles = find_roles(o, sheet, _find_keys(o, sheet))
    pairs = [(column, rule) for column, rule in roles.rules.values() if column]
    numbers = list(dict.fromkeys(column for column, rule in pairs if rule != "count"))
    optional = set(numbers) - {column for column, rule in pairs if rule in ("", "sum")}
    columns = {column: sheet.cells[column] for column, _ in pairs}
    columns |= read_number_columns(sheet, numbers, o.decimal, optional)
    if roles.is_aggregated:
        values = pd.DataFrame(columns, sheet.cells.index, copy=False)
        rules = {
            name: (column, rule if isinstance(rule, str) else f"p{rule}")
            if column
            else rule
            for name, (column, rule) in roles.rules.items()
        }
        return Typed(
            sheet, roles, values[[]], read_aggregate(rules, values, values, [])
        )
    for name in {roles.strata or "", roles.by or ""} - {*roles.keys.values(), *columns}:
        if name in sheet.cells:
            column = sheet.cells[name]
            columns[name] = (
                column
                if name == roles.by
                else read_label_column(column, sheet.notes)[0]
            )
    return Typed(sheet, roles, pd.DataFrame(columns, copy=False), None)


@contextmanager
def typed_rows(o: Settings, source: Any) -> Iterator[Typed]:
    """Read a source. Errors about its rows, in the block too, name their file."""
    notes, failure, found = list[str](), None, None
    by_hand = o.decimal or o.date_order or o.encoding or o.sheet or o.coordinates
    is_events = o.aggregate or any(":" in name for name in o.outcome)
    if o.timestamp is not None and is_events and not by_hand:
        try:
            if parts := scan(source, o.timezone is not None, skipped := list[str]()):
                found = _grouped(o, parts, skipped)
        except UnscannableError as error:
            failure = error
    if found is not None:
        yield found
        return
    try:
        sheet, origins = _joined(o, source, notes)
    except LimitError as error:
        raise failure or error from None
    if failure is not None:
        text = f"All the rows were read, which is slower than grouping them. {failure}"
        notes.append(Finding(text, "input", "note"))
    with _naming_rows(origins):
        yield _whole(o, sheet)
