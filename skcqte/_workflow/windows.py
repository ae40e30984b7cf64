"""A schedule as the instants at which each arm runs in each place."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skcqte._output import from_cell
from skcqte._settings.declared import Settings
from skcqte._settings.rule import OF_TIME, WEEKDAYS, Clause
from skcqte._settings.times import DAY, HOUR, read_timezone
from skcqte._sources.sheet import tidy
from skcqte._sources.values import as_spelled
from skcqte._table.arms import find_control
from skcqte._table.clock import clock_changes, utc_offsets
from skcqte._table.markets import ROLES, Atlas, zones_by_market
from skcqte._table.schedule import Schedule, read_schedule
from skcqte._text import show, show_all
from skcqte._workflow.flags import Windows
from skcqte.exceptions import InputError


def _in_utc(runs: pd.DataFrame, zone: Any) -> pd.DataFrame:
    """Return the instants at which a zone's clock shows a time within each run.

    So an hour that the clocks repeat is served twice, and one that they skip never.
    """
    days = np.arange(runs["start"].min() // DAY - 2, runs["end"].max() // DAY + 3)
    changes = [change.at for change in clock_changes(days, zone)]
    edges = np.array([days[0] * DAY, *changes, days[-1] * DAY])
    parts = []
    for span, offset in zip(pairwise(edges), utc_offsets(edges, zone), strict=False):
        ends = {end: (runs[end] - offset).clip(*span) for end in ("start", "end")}
        parts.append(runs.assign(**ends))
    windows = pd.concat(parts).query("start < end")
    return windows.sort_values("start", kind="stable", ignore_index=True)


def _in_hours(runs: pd.DataFrame, clauses: dict[str, Clause]) -> pd.DataFrame:
    """Cut runs on a local clock down to a rule's hours and weekdays."""
    days = np.arange(runs["start"].min() // DAY - 2, runs["end"].max() // DAY + 1)
    if "weekday" in clauses:  # day 0 was a Thursday
        wanted = list(map(WEEKDAYS.index, clauses["weekday"].labels))
        days = days[np.isin((days + 3) % 7, wanted)]
    hours = sorted(clauses["hour"].ranges) if "hour" in clauses else [(0, 24)]
    offsets = np.round(np.multiply(hours, HOUR)).astype(np.int64)
    starts, ends = (DAY * days[:, None, None] + offsets).reshape(-1, 2).T
    first = np.searchsorted(ends, runs["start"], side="right")
    counts = np.searchsorted(starts, runs["end"]) - first
    cut = runs.iloc[np.arange(len(runs)).repeat(counts)]
    span = np.arange(len(cut)) + (first + counts - counts.cumsum()).repeat(counts)
    return cut.assign(
        start=np.maximum(cut["start"], starts[span]),
        end=np.minimum(cut["end"], ends[span]),
    ).reset_index(drop=True)


def _by_rule(table: pd.DataFrame, rule: Sequence[Clause], old: Any) -> pd.DataFrame:
    """Keep the new arms' windows, as far as a rule's times and places allow."""
    clauses = {one.name: one for one in rule}
    table = table[table["treatment"] != old]
    if clauses.keys() & set(OF_TIME):
        table = _in_hours(table, clauses)
    for role in (role for role in ROLES if role in clauses):
        labels = list(clauses[role].labels)
        if role not in table:
            table = table.merge(pd.DataFrame({role: labels}), how="cross")
        names = table[role].map(lambda x: tidy(str(x)))
        if unknown := [x for x in labels if tidy(x) not in set(names)]:
            raise InputError(
                "{@only} has {unknown}, where the schedule never runs a new arm.",
                unknown=show_all(unknown),
            )
        table = table[names.isin(map(tidy, labels))]
    return table.filter(["start", "end", *ROLES, "treatment"])


def _in_order(settings: Settings, schedule: Schedule, arms: list[Any]) -> list[Any]:
    """Put the old policy's label first."""
    if schedule.spelling.keys() == {0, 1}:  # beside those, it names a label of the log
        return arms
    control = find_control(settings, schedule.spelling, schedule.column)
    if control not in (None, *arms):
        raise InputError(
            "{@control} is {control}, but the arms are {arms}.",
            control=show(control),
            arms=show_all(arms),
        )
    return sorted(arms, key=lambda arm: arm != control)


def _as_written(table: pd.DataFrame, windows: pd.DataFrame) -> pd.DataFrame:
    """Spell the places as the schedule's own rows do, which is how a flag sees them."""
    for role in table.columns.intersection(ROLES).intersection(windows.columns):
        cells = (
            x for x in map(from_cell, windows[role].unique()) if isinstance(x, str)
        )
        odd = {tidy(cell): cell for cell in cells if cell != tidy(cell)}
        table = table.assign(**{role: table[role].replace(odd)})
    return table


def read_windows(
    settings: Settings,
    notes: list[str],
    to_utc: bool = True,
    needs_control: bool = False,
    rule: Sequence[Clause] = (),
) -> Windows:
    """Read a schedule into windows: in UTC if that is asked for and a zone is known."""
    settings = replace(
        settings, timezone=read_timezone(settings.timezone), holdout=None
    )
    schedule = given = read_schedule(settings, notes, with_markets=True)
    atlas = None
    if "market" in schedule.windows:
        places = schedule.windows.filter(ROLES)
        places = places.apply(lambda cells: cells.map(lambda x: as_spelled({}, x)))
        atlas = Atlas.of(places["market"], places.get("region"), None)
        schedule = atlas.lay_out(schedule, settings, {})
    elif isinstance(settings.timezone, dict):
        if schedule.zone is not None:
            settings = replace(settings, timezone=schedule.zone)
        else:  # it is on each market's own clock
            settings, to_utc = replace(settings, timezone=None), False
    runs = schedule.with_regions({}).runs(settings.timezone)
    arms = runs.arms.tolist()
    if needs_control or settings.control is not None:
        arms = _in_order(settings, schedule, arms)
    table = runs.table.assign(treatment=runs.arms[runs.table["code"]])
    if atlas is not None and "region" in atlas.places:
        table = atlas.split(table, dict(zip(ROLES, ROLES, strict=True)))
    elif atlas is not None:
        table = table.rename(columns={"region": "market"})
    table = _as_written(
        table.filter(["start", "end", *ROLES, "treatment"]), given.windows
    )
    if rule:
        table = _by_rule(table, rule, arms[0])
    zone = settings.timezone or schedule.zone
    if zone is None or not to_utc or schedule.by_slot:
        return Windows(table, False, arms, schedule.by_slot, given.zone)
    if not isinstance(zone, dict):
        return Windows(_in_utc(table, zone), True, arms, zone=given.zone)
    zones = zones_by_market(zone, table["market"])
    parts = [_in_utc(rows, zones[name]) for name, rows in table.groupby("market")]
    table = pd.concat(parts).sort_values("start", kind="stable", ignore_index=True)
    return Windows(table, True, arms, zone=given.zone)
