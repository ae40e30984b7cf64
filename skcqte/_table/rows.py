"""A source's rows with their numbers: read whole, or tallied where they are."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._messages import setting
from skcqte._settings.declared import Settings, Source
from skcqte._settings.times import MINUTE, read_duration
from skcqte._sources.files import Also
from skcqte._sources.grouping import Events, Tally
from skcqte._sources.scan import Part, UnscannableError, running, sample_of, scan
from skcqte._sources.sheet import Sheet
from skcqte._sources.source import frame_sheet, read_source
from skcqte._sources.streams import LimitError
from skcqte._sources.values import has_numbers, read_label_column, read_number_columns
from skcqte._table.aggregate import (
    Statistic,
    tally_rows,
    thresholds_by_column,
    with_thresholds,
)
from skcqte._table.clock import read_day_start
from skcqte._table.roles import Roles, find_keys, find_roles, wanted_names
from skcqte._table.thresholds import histogram
from skcqte._text import show
from skcqte._typing import Bools, Ints


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's typed columns, all in one order."""

    keys: dict[str, pd.Series]  # by role: the times, and any region, treatment and by
    values: pd.DataFrame  # kept as they are, if there are no `statistics`
    statistics: Sequence[Statistic] | None = None
    tallies: Mapping[Any, Tally] = field(default_factory=dict)  # of their columns
    # If the source has grouped its events: their number, and the last one's delay.
    events: Ints | None = None
    spread: Ints | None = None

    @property
    def is_additive(self) -> bool:
        """Whether any statistic is a sum or a count."""
        return any(one.function != "mean" for one in self.statistics or [])

    @property
    def sizes(self) -> Ints:
        """How many of the source's rows each stands for."""
        return (
            np.ones(len(self.values), np.intp) if self.events is None else self.events
        )

    def only(self, kept: Bools) -> "Rows":
        """Return some of the rows."""
        if kept.all():
            return self
        tallies = {}
        for name, tally in self.tallies.items():
            below = {limit: counts[kept] for limit, counts in tally.below.items()}
            tallies[name] = Tally(tally.sums[kept], tally.counts[kept], below)
        return Rows(
            {role: column[kept] for role, column in self.keys.items()},
            self.values[kept],
            self.statistics,
            tallies,
            None if self.events is None else self.events[kept],
            None if self.spread is None else self.spread[kept],
        )


class Read(NamedTuple):
    """A source whose numbers are read. Its keys are still cells of the sheet."""

    sheet: Sheet
    roles: Roles
    rows: Rows


def _also(settings: Settings) -> Also:
    """Return what picks the columns to keep for a guess at the states."""
    is_guessing = settings.states is None and settings.horizon is None
    return lambda column: is_guessing and has_numbers(column)


def _minutes(settings: Settings, times: pd.Series) -> int:
    """Return the longest stretch that no interval's edge can cut, or 0 for none."""
    if times.dtype.kind != "M":
        return 0
    if not (times.dt.second.any() or times.dt.microsecond.any()):
        return 0  # these may be windows, and each one that is missing matters
    given = {"freq": settings.freq, "burn_in": settings.burn_in}
    lengths = [read_duration(v, setting(name)) for name, v in given.items() if v]
    start = read_day_start(settings.day_start)
    minutes, rest = divmod(math.gcd(15 * MINUTE, start, *lengths), MINUTE)
    return 0 if rest else minutes


def _columns_for(statistics: Sequence[Statistic], *functions: str) -> list[str]:
    used = (one.column for one in statistics if one.function in functions)
    return list(dict.fromkeys(str(name) for name in used if name is not None))


def _grouped(settings: Settings, parts: list[Part], notes: list[str]) -> Read | None:
    """Have the source's own engine tally the events, if they are to be aggregated."""
    sheet = frame_sheet(sample_of(parts[0]), wanted_names(settings), _also(settings))
    roles = find_roles(settings, sheet)
    if roles.statistics is None:
        return None
    stamp = roles.keys["timestamp"]
    labels = [roles.keys.get("region"), roles.keys.get("treatment"), roles.by]
    events = Events(
        parts,
        stamp,
        [str(n) for n in dict.fromkeys(labels) if n in sheet.cells and n != stamp],
        numbers=_columns_for(roles.statistics, "sum", "mean", "percentile"),
        counted=_columns_for(roles.statistics, "count"),
    )

    def find_bins(name: str) -> pd.DataFrame:
        with running(None):
            return histogram(events.column(name))

    statistics = with_thresholds(roles.statistics, find_bins)
    minutes = _minutes(settings, sheet.cells[stamp])
    groups = events.group(minutes, thresholds_by_column(statistics))
    for name in filter(None, [stamp, roles.keys.get("region")]):
        if n_empty := groups.events[groups.keys[name].isna()].sum():
            raise ValueError(
                f"Column {show(name)} is empty in {n_empty:,} rows. Fill in the "
                "values, or drop those rows."
            )
    sheet = replace(sheet, cells=groups.keys, notes=notes + sheet.notes)
    no_values = groups.keys[[]]
    rows = Rows({}, no_values, statistics, groups.tallies, groups.events, groups.spread)
    return Read(sheet, roles, rows)


def _to_aggregate(
    settings: Settings, sheet: Sheet, statistics: Sequence[Statistic]
) -> Rows:
    numbers = _columns_for(statistics, "sum", "mean", "percentile")
    optional = set(numbers) - set(_columns_for(statistics, "sum"))
    columns = {name: sheet.cells[name] for name in _columns_for(statistics, "count")}
    columns |= read_number_columns(sheet, numbers, settings.decimal, optional)
    values = pd.DataFrame(columns, sheet.cells.index, copy=False)
    return Rows({}, values[[]], *tally_rows(values, statistics))


def _to_keep(settings: Settings, sheet: Sheet, roles: Roles) -> Rows:
    columns = read_number_columns(sheet, roles.values, settings.decimal)
    taken = {*roles.keys.values(), *columns}
    if roles.strata and roles.strata in sheet.cells and roles.strata not in taken:
        columns[roles.strata] = read_label_column(sheet, sheet.cells[roles.strata])[0]
    if roles.by and roles.by in sheet.cells and roles.by not in taken:
        columns[roles.by] = sheet.cells[roles.by]
    return Rows({}, pd.DataFrame(columns, copy=False))


def _whole(settings: Settings, source: Source) -> Read:
    sheet = read_source(
        source,
        wanted_names(settings),
        lambda part: list(find_keys(settings, part).values()),
        settings.encoding,
        settings.sheet,
        _also(settings),
    )
    roles = find_roles(settings, sheet)
    if roles.statistics is None:
        return Read(sheet, roles, _to_keep(settings, sheet, roles))
    return Read(sheet, roles, _to_aggregate(settings, sheet, roles.statistics))


def _can_be_grouped(settings: Settings) -> bool:
    by_hand = ("decimal", "date_order", "encoding", "sheet", "coordinates")
    if settings.timestamp is None or any(getattr(settings, name) for name in by_hand):
        return False
    return bool(settings.aggregate) or any(":" in name for name in settings.outcome)


def read_rows(settings: Settings, source: Source) -> Read:
    """Read a source. Events that are lazy or many are tallied where they are."""
    failure = None
    if _can_be_grouped(settings):
        notes: list[str] = []
        try:
            parts = scan(source, settings.timezone is not None, notes)
            if parts and (found := _grouped(settings, parts, notes)):
                return found
        except UnscannableError as error:
            failure = error
    try:
        found = _whole(settings, source)
    except LimitError as error:
        raise failure or error from None
    if failure is not None:
        text = f"All the rows were read, which is slower than grouping them. {failure}"
        found.sheet.notes.append(Finding(text, "input", "note"))
    return found
