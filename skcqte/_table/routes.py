"""The two routes from a source to its rows: read whole, or tallied where they are.

The first forgives the ways in which people save files, and names a bad cell's row. The
second is fast, takes only what is plain, and otherwise gives way to the first.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._findings import Finding, as_findings
from skcqte._messages import setting
from skcqte._settings.declared import Settings, Source
from skcqte._settings.times import MINUTE, read_duration
from skcqte._sources import casts
from skcqte._sources.files import Also
from skcqte._sources.grouping import Events, Groups
from skcqte._sources.instants import note_session_zone
from skcqte._sources.lazy import MayServe
from skcqte._sources.scan import Part, Scan, UnscannableError, running, scan
from skcqte._sources.shared import SharedSource
from skcqte._sources.sheet import Sheet
from skcqte._sources.source import read_source
from skcqte._sources.streams import LimitError
from skcqte._sources.values import (
    has_numbers,
    likeliest_numbers,
    read_label_column,
    read_number_columns,
    settled_mark,
)
from skcqte._table.clock import read_day_start
from skcqte._table.keys import read_timestamps
from skcqte._table.roles import Roles, find_keys, find_roles, wanted_names
from skcqte._table.rows import Rows
from skcqte._table.tallies import Statistic, check_weights, tally_rows
from skcqte._table.unnamed import (
    may_be_arm,
    may_be_id,
    may_be_label,
    names_a_count,
    names_a_unit,
    names_an_arm,
    names_an_id,
)
from skcqte._text import show
from skcqte._typing import Bools

# An engine compares up to this many rows for copies, and of more only the first ones.
ALL_COMPARED = 2_000_000
_FIRST_COMPARED = 200_000


class Copies(NamedTuple):
    """The rows that repeat another in any id, and in every column in use."""

    times: pd.Series
    n_compared: int


class Read(NamedTuple):
    """A source whose keys are still cells of the sheet."""

    sheet: Sheet
    roles: Roles
    rows: Rows  # with no numbers yet, unless an engine has tallied them
    copies: Copies | None = None  # which that engine found


def _is_aggregated(settings: Settings) -> bool:
    return bool(settings.aggregate) or any(":" in name for name in settings.outcome)


def _also(settings: Settings) -> Also:
    """Return what picks the columns to keep, besides those that the settings name."""
    tests = []
    if settings.states is None and settings.horizon is None:
        tests.append(has_numbers)
    if settings.schedule is not None and settings.treatment is None:
        tests.append(may_be_arm)
    if _is_aggregated(settings):
        tests.append(may_be_id)
    else:  # so that an error can say what tells the rows of an interval apart
        tests.append(may_be_label)
    tests.append(lambda column: names_a_unit(column.name))
    return lambda column: any(test(column) for test in tests)


def _may_serve(settings: Settings) -> MayServe:
    """Return what picks the columns that a lazy source is asked for at all."""

    def may_serve(name: str, dtype: Any) -> bool:
        if settings.states is None and settings.horizon is None and dtype.is_numeric():
            return True
        is_log = settings.schedule is not None and settings.treatment is None
        is_of_events = names_an_id(name) or names_a_count(name)
        return not dtype.is_nested() and (
            names_a_unit(name)
            or (is_log and names_an_arm(name))
            or (_is_aggregated(settings) and is_of_events)
        )

    return may_serve


def _on_whole_minutes(times: pd.Series) -> bool:
    """Say whether times could be those of windows, by their first ones."""
    first = times.head(1000).dt
    return not (first.second.any() or first.microsecond.any())


def _minutes(settings: Settings, times: pd.Series) -> int:
    """Return the longest stretch that no interval's edge can cut, or 0 for none."""
    if _on_whole_minutes(times):
        return 0  # each window that is missing matters
    given = {"freq": settings.freq, "burn_in": settings.burn_in}
    lengths = [read_duration(v, setting(name)) for name, v in given.items() if v]
    start = read_day_start(settings.day_start)
    minutes, rest = divmod(math.gcd(15 * MINUTE, start, *lengths), MINUTE)
    return 0 if rest else minutes


def _columns_for(statistics: Sequence[Statistic], *functions: str) -> list[str]:
    used = (one.column for one in statistics if one.function in functions)
    return list(dict.fromkeys(str(name) for name in used if name is not None))


def _first_times(
    settings: Settings, head: Sheet, stamp: str, notes: list[str]
) -> pd.Series:
    with running(None):
        return read_timestamps(replace(head, notes=notes), stamp, settings)


def _typed(settings: Settings, source: Scan, events: Events) -> Sequence[Part]:
    """Give the parts that are text the types that the first rows were read with."""
    if not any(part.is_text for part in source.parts):
        return source.parts
    head = replace(source.head, notes=[])
    if head.delimiter is None:
        raise UnscannableError("The files have several formats.")
    stamp = events.stamp
    types = dict.fromkeys(events.counted, casts.BLANK_AS_NULL)
    types[stamp] = casts.time_cast(head.cells[stamp], settings.timezone is not None)
    numbers = [*events.numbers, *filter(None, [events.weight])]
    mark = settled_mark(head, numbers, settings.decimal)
    types |= dict.fromkeys(numbers, casts.number_cast(mark))
    zone = _first_times(settings, head, stamp, []).dt.tz
    with running(None):
        return casts.with_casts(source.parts, types, {stamp: zone})


def _check_groups(groups: Groups, keys: list[str]) -> None:
    """Leave what is amiss to the reader that names its row. The time is `keys[0]`."""
    for name in keys:
        if n_empty := groups.events[groups.keys[name].isna()].sum():
            raise UnscannableError(
                f"Column {show(name)} is empty in {n_empty:,} rows. Fill in the "
                "values, or drop those rows."
            )
    # An engine takes the words "epoch" and "infinity" for times.
    if not groups.keys[keys[0]].dt.year.between(1971, 2200).all():
        raise UnscannableError(
            f"Column {show(keys[0])} has a time before 1971 or after 2200."
        )
    for tally in groups.tallies.values():
        if not np.isfinite(tally.sums).all():
            name = show(tally.sums.name)
            raise UnscannableError(f"Column {name} has infinite values.")


def _copies_in_place(
    events: Events, groups: Groups, id_column: str | None
) -> tuple[Copies | None, list[str]]:
    """Look for copies, and say if only some rows could be compared."""
    n_rows = int(groups.events.sum())
    if n_rows <= ALL_COMPARED:
        if id_column is None and not _on_whole_minutes(groups.keys[events.stamp]):
            return None, []
        return Copies(events.repeated(id_column, n_rows), n_rows), []
    if id_column is None:
        return None, []
    n_each = max(_FIRST_COMPARED // len(events.parts), 1)
    text = (
        f"Of {n_rows:,} events, only the first {n_each:,} of each frame, file or "
        f"batch of small files were compared for a repeated {show(id_column)}."
    )
    copies = Copies(events.repeated(id_column, n_each), n_each * len(events.parts))
    return copies, [Finding(text, "duplicates", "note")]


def _grouped(
    settings: Settings, shared: SharedSource, source: Scan, notes: list[str]
) -> Read | None:
    """Have the source's own engine tally the events, if they are to be aggregated."""
    head = replace(source.head, notes=list(source.head.notes))
    roles = find_roles(settings, head)
    if roles.statistics is None:
        return None
    stamp = roles.keys["timestamp"]
    labels = [*roles.keys.values(), *roles.by, *roles.logs, *roles.others, *roles.units]
    events = Events(
        source.parts,
        stamp,
        [str(n) for n in dict.fromkeys(labels) if n in head.cells and n != stamp],
        numbers=_columns_for(roles.statistics, "sum", "mean", "percentile"),
        counted=_columns_for(roles.statistics, "count"),
        weight=roles.weight,
        database=source.database,
    )
    events = replace(events, parts=_typed(settings, source, events))
    seen: list[str] = []
    minutes = _minutes(settings, _first_times(settings, head, stamp, seen))
    notes += [one for one in as_findings(seen) if one.kind == "zones"]
    statistics = roles.statistics
    has_units = any(one.unit for one in statistics)
    columns = stamp, events.labels, events.numbers, events.counted, events.weight
    clock = minutes, has_units, settings.timezone is None, settings.decimal
    key = repr((columns, clock, roles.id))
    groups = shared.once(("groups", key), lambda: events.group(minutes, has_units))
    needed = [stamp, roles.keys.get("market"), roles.keys.get("region")]
    if settings.schedule is None:  # which would otherwise supply the arms
        needed.append(roles.keys.get("treatment"))
    _check_groups(groups, list(filter(None, needed)))
    copies, compared = shared.once(
        ("copies", key), lambda: _copies_in_place(events, groups, roles.id)
    )
    notes += compared
    sheet = replace(head, cells=groups.keys, notes=notes + head.notes)
    no_values = groups.keys[[]]
    rows = Rows({}, no_values, statistics, groups.tallies, groups.events, groups.spread)
    return Read(sheet, roles, rows, copies)


def _columns_key(settings: Settings) -> str:
    """Return all that decides which of a source's columns are read, and how."""
    kinds = (
        settings.states is None and settings.horizon is None,
        settings.schedule is not None and settings.treatment is None,
        _is_aggregated(settings),
    )
    return repr((wanted_names(settings), kinds, settings.encoding, settings.sheet))


def _whole(settings: Settings, shared: SharedSource) -> Read:
    read = partial(
        read_source,
        shared.source,
        wanted_names(settings),
        lambda part: list(find_keys(settings, part).values()),
        settings.encoding,
        settings.sheet,
        _also(settings),
        _may_serve(settings),
    )
    sheet = shared.once(("whole", _columns_key(settings)), read)
    sheet = replace(sheet, notes=list(sheet.notes))
    roles = find_roles(settings, sheet)
    return Read(sheet, roles, Rows({}, sheet.cells[[]], roles.statistics))


def _opened(settings: Settings, source: Source) -> tuple[Scan | None, list[str]]:
    notes: list[str] = []
    return scan(source, wanted_names(settings), _may_serve(settings), notes), notes


def _can_be_grouped(settings: Settings) -> bool:
    by_hand = ("date_order", "encoding", "sheet", "coordinates")
    if settings.timestamp is None or any(getattr(settings, name) for name in by_hand):
        return False
    return _is_aggregated(settings)


def _by_either_route(settings: Settings, shared: SharedSource) -> Read:
    failure = None
    if _can_be_grouped(settings):
        try:
            key = "scan", _columns_key(settings)
            opened, notes = shared.once(key, partial(_opened, settings, shared.source))
            if opened and (found := _grouped(settings, shared, opened, list(notes))):
                return found
        except UnscannableError as error:
            failure = error
    try:
        found = _whole(settings, shared)
    except LimitError as error:
        raise failure or error from None
    if failure is not None:
        text = f"All the rows were read, which is slower than grouping them. {failure}"
        found.sheet.notes.append(Finding(text, "input", "note"))
    return found


def read_rows(settings: Settings, source: Source | SharedSource) -> Read:
    """Read a source. Events that are lazy or many are tallied where they are."""
    shared = SharedSource.of(source)
    found = _by_either_route(settings, shared)
    if settings.timezone is None and settings.timestamp is not None:
        found.sheet.notes.extend(note_session_zone(shared.source, settings.timestamp))
    return found


def _numbers(
    settings: Settings, sheet: Sheet, names: list[str], used: Bools, optional: set[str]
) -> dict[str, pd.Series]:
    """Read columns of numbers. In a row that is not `used`, a bad cell becomes NaN."""
    if used.all():
        return read_number_columns(sheet, names, settings.decimal, optional)
    part = replace(sheet, cells=sheet.cells[used])
    columns = read_number_columns(part, names, settings.decimal, optional)
    for name in names:
        others = likeliest_numbers(sheet.cells[name][~used])
        both = pd.concat([columns[name], others.where(np.isfinite(others))])
        columns[name] = both.reindex(sheet.cells.index)
    return columns


def with_numbers(settings: Settings, read: Read, rows: Rows, used: Bools) -> Rows:
    """Give the rows of a source that was read whole their values."""
    if rows.events is not None:
        return rows
    sheet = read.sheet
    roles = read.roles
    if roles.statistics is None:
        means = [one.columns for one in roles.metrics if one.kind == "average"]
        needed = [one.columns for one in roles.metrics if one.kind != "average"]
        optional = (
            set().union(*means).difference(*needed, roles.states, roles.covariates)
        )
        columns = _numbers(settings, sheet, roles.values, used, optional)
        taken = {*roles.keys.values(), *columns}
        strata = roles.strata
        if strata and strata in sheet.cells and strata not in taken:
            columns[strata] = read_label_column(sheet, sheet.cells[strata])[0]
        for name in roles.by:
            if name in sheet.cells and name not in taken:
                columns[name] = sheet.cells[name]
        return replace(rows, values=pd.DataFrame(columns, copy=False))
    numbers = _columns_for(roles.statistics, "sum", "mean", "percentile")
    optional = set(numbers) - set(_columns_for(roles.statistics, "sum"))
    counted = _columns_for(roles.statistics, "count")
    units = [str(one.unit) for one in roles.statistics if one.unit is not None]
    columns = {name: sheet.cells[name] for name in [*counted, *units]}
    weights = None
    if roles.weight is not None:
        (counts,) = _numbers(settings, sheet, [roles.weight], used, set()).values()
        weights = check_weights(counts.where(used, 0).rename(roles.weight))
    columns |= _numbers(settings, sheet, numbers, used, optional)
    values = pd.DataFrame(columns, sheet.cells.index, copy=False)
    return replace(rows, tallies=tally_rows(values, roles.statistics, weights))


def find_copies(read: Read, rows: Rows) -> Copies | None:
    """Compare the rows that are to be combined: by their ids, or else as windows."""
    if rows.statistics is None or rows.events is not None:
        return read.copies
    times = rows.keys["timestamp"]
    cells = read.sheet.cells
    roles = read.roles
    labels = [cells[n] for n in (roles.keys.get("treatment"), *roles.logs) if n]
    columns = [*rows.keys.values(), *labels]
    columns += [tally.sums for tally in rows.tallies.values()]
    if roles.id is not None:
        ids = cells[roles.id]
        if ids.dtype == object:  # as files of several formats give them
            ids = ids.map(str, na_action="ignore")
        alike = (ids.notna() & ids.duplicated(keep=False)).to_numpy()
        columns = [column[alike] for column in (*columns, ids)]
    elif len(times) > ALL_COMPARED or not _on_whole_minutes(times):
        return None
    table = pd.concat(columns, axis=1, ignore_index=True)
    return Copies(times[table.index[table.duplicated()]], len(times))
