"""From the settings and a source to a panel."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._findings import Finding, labelled
from skcqte._panel.intervals import Intervals
from skcqte._sources.values import label_key, read_label_column
from skcqte._text import show
from skcqte._typing import Bools, Ints
from skcqte._workflow.geography import geography
from skcqte._workflow.keys import as_scheduled, excluded, find_control, read_keys
from skcqte._workflow.roles import Roles
from skcqte._workflow.rows import Typed, typed_rows
from skcqte._workflow.schedule import Planned, read_schedule, start_times
from skcqte._workflow.settings import Settings, flag
from skcqte.preprocessing._binning import Binning, Rows
from skcqte.preprocessing._clock import (
    DAY,
    HOUR,
    read_time_of_day,
    read_timezone,
    wall_clock,
)
from skcqte.preprocessing._schedule import Schedule, check_zones

_BINNING = ("freq", "day_start", "timezone", "between", "aggregate", "burn_in", "empty")


class Table(NamedTuple):
    """A source with one row for each day, interval and region."""

    frame: pd.DataFrame
    roles: Roles
    settings: dict[str, Any]  # the model's, as far as the files decide them
    notes: list[str]
    length: int | None  # of an interval in microseconds, if the keys tell it
    zone: Any
    past: pd.DataFrame | None  # the same, for the rows before a schedule starts
    days_left: int | None  # that a schedule has after the table's last
    arm_names: dict[Any, Any]  # in the log, if a schedule has only their codes


def _check(o: Settings) -> None:
    if not o.outcome:
        raise ValueError("Name the metric in --outcome, or give a plan's --settings.")
    if (o.day is None, o.interval is None) != (o.timestamp is not None,) * 2:
        raise ValueError("Give either --timestamp, or both --day and --interval.")
    needs = {
        **dict.fromkeys(_BINNING, "timestamp"),
        **dict.fromkeys(["neighbors", "coordinates"], "region"),
        "neighbor_states": "neighbors",
    }
    for name, needed in needs.items():
        value = getattr(o, name)
        if value is not None and value is not False and getattr(o, needed) is None:
            raise ValueError(f"{flag(name)} applies only with {flag(needed)}.")
    if o.coordinates and len(o.coordinates) > 2:
        raise ValueError("--coordinates takes one file or two columns.")
    if o.aggregate and o.strata not in (None, "weekday"):
        raise ValueError("With --aggregate, --strata can only be weekday.")


def _length(days: pd.Series, intervals: pd.Series, clocked: bool) -> int | None:
    """Return an interval's length, if the labels are plainly times of day."""
    hours = Intervals.learn(intervals).values
    if hours is None or len(hours) < 2 or np.ptp(hours) >= 24:
        return None
    # Whole numbers that do not fill a day may as well count windows of any length.
    fills = days.dtype.kind == "M" and len(hours) * (hours[1] - hours[0]) == 24
    return (
        round((hours[1] - hours[0]) * HOUR / 1e6) * 1_000_000
        if clocked or fills
        else None
    )


def _on_one_clock(
    o: Settings, stamps: pd.Series, planned: Planned
) -> tuple[Settings, pd.Series]:
    """Settle whose clock counts, if no timezone does."""
    zones = stamps.dt.tz, planned.table["start"].dt.tz
    if o.timezone is None:
        check_zones(*zones)
        if zones[0] is not None:
            o = replace(o, timezone=zones[str(zones[0]) == "UTC"])
            stamps = stamps.dt.tz_convert(o.timezone)
    return o, stamps


def _stages(
    starts: Ints, plan: Schedule, day_start: int, counts: Ints, notes: list[str]
) -> tuple[Bools, Bools, Ints]:
    """Mark the rows before a schedule and in it, and return its days' numbers."""
    first, last = (
        (plan.runs[end].to_numpy() - back - day_start) // DAY
        for end, back in (("start", 0), ("end", 1))
    )
    days = np.unique(
        np.concatenate(
            [np.arange(a, b + 1) for a, b in set(zip(first, last, strict=True))]
        )
    )
    before, after = (
        starts < plan.runs["start"].min(),
        (starts - day_start) // DAY > days[-1],
    )
    if (before | after).all():
        ours, theirs = (
            " to ".join(f"{pd.Timestamp(t, unit='us'):%Y-%m-%d %H:%M}" for t in pair)
            for pair in (
                (starts.min(), starts.max()),
                (plan.runs["start"].min(), plan.runs["end"].max()),
            )
        )
        raise ValueError(
            f"The schedule runs from {theirs}, and does not overlap the data, from "
            f"{ours}. Give the export and the --schedule of the same experiment."
        )
    if after.any():
        text = (
            f"{counts[after].sum():,} rows come after the schedule's last day, and are "
            "left out."
        )
        notes.append(Finding(text, "input", "note"))
    return before, ~(before | after), days


def _arms(
    o: Settings, typed: Typed, during: Bools, planned: Planned | None
) -> tuple[pd.Series | None, dict[str, Any], dict[Any, Any]]:
    """Return any logged arms, the model's settings for the arms, and their names."""
    column, sheet, arm, names = (
        typed.roles.keys.get("treatment"),
        typed.sheet,
        None,
        dict[Any, Any](),
    )
    settings: dict[str, Any] = {"treatment": column or "treatment"}
    if column is not None:
        arm, logged = read_label_column(sheet.cells[column][during], sheet.notes)
        if planned is None:
            return arm, settings | {"control": find_control(o, logged, column)}, names
        arm, names = as_scheduled(arm, logged, planned.arms, o)
    if planned is None:
        return None, {}, names
    if not names and (planned.arms.keys() != {0, 1} or label_key(o.control) == 1):
        settings["control"] = find_control(o, planned.arms, planned.column)
    return arm, settings, names


def _only(typed: Typed, keys: dict[str, pd.Series], kept: Bools) -> Rows:
    def cut(values: Any) -> Any:
        return values if values is None or kept.all() else values[kept]

    summaries = typed.summaries and [
        one._replace(source=cut(one.source), counts=cut(one.counts))
        for one in typed.summaries
    ]
    columns = {role: cut(column) for role, column in keys.items()}
    return Rows(
        columns, cut(typed.values), summaries, cut(typed.events), cut(typed.spread)
    )


def _side_by_side(rows: Rows) -> pd.DataFrame:
    return pd.concat([*rows.keys.values(), rows.values], axis=1)


def _to_table(o: Settings, typed: Typed) -> Table:
    sheet, roles, notes = typed.sheet, typed.roles, typed.sheet.notes
    found, spelling = read_keys(o, sheet, roles.keys), dict[Any, Any]()
    keys = {
        role: found[name].rename(name)
        for role, name in roles.keys.items()
        if name in found
    }
    settings: dict[str, Any] = {
        key: roles.keys.get(key, key) for key in ("day", "interval")
    }
    settings |= {"states": roles.states, "covariates": roles.covariates}
    if region := roles.keys.get("region"):
        keys["region"], spelling = read_label_column(sheet.cells[region], notes, True)
        settings |= {"region": region, **geography(o, sheet, keys["region"], spelling)}

    counts: Any = (
        np.ones(len(sheet.cells), np.int32) if typed.events is None else typed.events
    )
    before, during = np.zeros(len(counts), bool), np.ones(len(counts), bool)
    day_start, planned = read_time_of_day(o.day_start or 0, "--day-start") % DAY, None
    if o.schedule is not None:
        planned = read_schedule(o, spelling, notes)
        if "timestamp" in keys:
            o, keys["timestamp"] = _on_one_clock(o, keys["timestamp"], planned)
            starts = wall_clock(keys["timestamp"])
        elif keys["day"].dtype.kind == "M":
            starts = wall_clock(
                start_times(keys["day"], keys["interval"], planned.by_slot)
            )
            day_start = int((starts - wall_clock(keys["day"])).min())
        else:
            raise ValueError(
                "--schedule needs days that are dates. Convert them, or use "
                "--timestamp."
            )
        plan = Schedule.read(planned.table, o.timezone, notes)
        before, during, planned_days = _stages(starts, plan, day_start, counts, notes)
    dropped = np.zeros(len(counts), bool)
    if o.exclude_days:
        days = keys.get("day")
        if days is None:
            numbers = (wall_clock(keys["timestamp"]) - day_start) // DAY
            days = pd.Series(numbers.astype("datetime64[D]").astype("datetime64[s]"))
        dropped = excluded(days, counts, o, notes)
        before, during = before & ~dropped, during & ~dropped
    arm, roles_of_arms, names = _arms(o, typed, during, planned)
    settings |= roles_of_arms

    rows, past = _only(typed, keys, during), None
    if arm is not None:
        rows.keys["treatment"] = arm
    if "timestamp" in keys:
        if roles.is_aggregated and roles.by in sheet.cells and roles.by != region:
            rows.keys["by"] = sheet.cells[roles.by][during]
        parts = o.day_start, o.timezone, o.between, o.burn_in, o.empty or "open", None
        binning = Binning(o.freq, *parts)
        frame, clock = binning.run(
            rows, None if planned is None else planned.table, notes
        )
        length: int | None = clock.step
        if before.any():
            same = replace(
                binning,
                freq=pd.Timedelta(clock.step, "us"),
                day_start=clock.start / HOUR,
                burn_in=None,
            )
            earlier: list[str] = []
            with suppress(ValueError):  # a few stray rows, which are counted below
                past = same.run(_only(typed, keys, before), None, earlier)[0]
            notes += [labelled(note, "Before the schedule: ") for note in earlier]
    elif roles.is_aggregated:
        raise ValueError(
            f"{show(o.outcome[0])} or another --outcome is a percentile of single "
            "events, and these rows are totals of intervals. Export the events, with a "
            "--timestamp."
        )
    else:
        frame, length = (
            _side_by_side(rows),
            _length(keys["day"], keys["interval"], roles.clocked),
        )
        past = _side_by_side(_only(typed, keys, before)) if before.any() else None
        if planned is not None:
            gaps = np.diff(np.unique(starts - wall_clock(keys["day"])))
            places = rows.keys["region"].to_numpy() if region else None
            logged = None if arm is None else arm.to_numpy()
            step = int(gaps.min()) if len(gaps) else 1
            codes = plan.assign(
                starts[during], places, step, logged, counts[during], notes
            )
            frame[settings["treatment"]] = plan.arms[codes]
    days_left = None
    if planned is not None:
        last = wall_clock(frame[settings["day"]]).max() // DAY
        last = max(last, (starts[dropped] - day_start).max(initial=0) // DAY)
        days_left = int((planned_days > last).sum())
    if before.any() and past is None:
        text = (
            f"{counts[before].sum():,} rows come before the schedule, and are left out."
        )
        notes.append(Finding(text, "input", "note"))
    zone = o.timezone or (keys["timestamp"].dt.tz if "timestamp" in keys else None)
    return Table(
        frame,
        roles,
        settings,
        list(dict.fromkeys(notes)),
        length,
        zone,
        past,
        days_left,
        names,
    )


def read_table(o: Settings, source: Any) -> Table:
    """Read a source as the settings describe it."""
    _check(o)
    o = replace(o, timezone=read_timezone(o.timezone))
    with typed_rows(o, source) as typed:
        return _to_table(o, typed)
