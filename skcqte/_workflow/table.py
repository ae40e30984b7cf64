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


class _Timing(NamedTuple):
    """Where the rows lie against a schedule."""

    plan: Schedule
    starts: Ints  # each row's, on the wall clock
    day_start: int
    days: Ints  # the numbers of the schedule's

    def days_left(self, days_run: pd.Series, dropped: Bools) -> int:
        """Count the schedule's days after the last that ran, excluded or not."""
        last_dropped = (self.starts[dropped] - self.day_start).max(initial=0)
        last = max(wall_clock(days_run).max(), last_dropped) // DAY
        return int((self.days > last).sum())


def _day_start(o: Settings) -> int:
    return read_time_of_day(o.day_start or 0, "--day-start") % DAY


def _row_starts(
    o: Settings, keys: dict[str, pd.Series], by_slot: bool
) -> tuple[Ints, int]:
    """Return when each row starts, and when a day does."""
    if "timestamp" in keys:
        return wall_clock(keys["timestamp"]), _day_start(o)
    if keys["day"].dtype.kind != "M":
        raise ValueError(
            "--schedule needs days that are dates. Convert them, or use --timestamp."
        )
    starts = wall_clock(start_times(keys["day"], keys["interval"], by_slot))
    return starts, int((starts - wall_clock(keys["day"])).min())


def _days(o: Settings, keys: dict[str, pd.Series]) -> pd.Series:
    if "day" in keys:
        return keys["day"]
    numbers = (wall_clock(keys["timestamp"]) - _day_start(o)) // DAY
    return pd.Series(numbers.astype("datetime64[D]").astype("datetime64[s]"))


def _keys(
    o: Settings, typed: Typed
) -> tuple[dict[str, pd.Series], dict[str, Any], dict[Any, Any]]:
    """Return the keys by role, the model's settings, and the regions' spelling."""
    sheet, roles, spelling = typed.sheet, typed.roles, dict[Any, Any]()
    found = read_keys(o, sheet, roles.keys)
    keys = {
        role: found[name].rename(name)
        for role, name in roles.keys.items()
        if name in found
    }
    settings: dict[str, Any] = {k: roles.keys.get(k, k) for k in ("day", "interval")}
    settings |= {"states": roles.states, "covariates": roles.covariates}
    if region := roles.keys.get("region"):
        cells = sheet.cells[region]
        keys["region"], spelling = read_label_column(cells, sheet.notes, True)
        settings |= {"region": region, **geography(o, sheet, keys["region"], spelling)}
    return keys, settings, spelling


def _binned(
    o: Settings, rows: Rows, earlier: Rows | None, plan: Any, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame | None, int | None]:
    """Return the panels of the experiment and its past, and an interval's length."""
    parts = o.day_start, o.timezone, o.between, o.burn_in, o.empty or "open", None
    binning, past = Binning(o.freq, *parts), None
    frame, clock = binning.run(rows, plan, notes)
    if earlier is not None:
        freq, found = pd.Timedelta(clock.step, "us"), list[str]()
        same = replace(binning, freq=freq, day_start=clock.start / HOUR, burn_in=None)
        with suppress(ValueError):  # a few stray rows, which the caller counts
            past = same.run(earlier, None, found)[0]
        notes += [labelled(note, "Before the schedule: ") for note in found]
    return frame, past, clock.step


def _scheduled_arms(
    timing: _Timing,
    days: pd.Series,
    rows: Rows,
    during: Bools,
    counts: Ints,
    notes: list[str],
) -> Any:
    """Return the arms of rows that are keyed by day and interval."""
    gaps = np.diff(np.unique(timing.starts - wall_clock(days)))
    step = int(gaps.min()) if len(gaps) else 1
    places, logged = (
        rows.keys[role].to_numpy() if role in rows.keys else None
        for role in ("region", "treatment")
    )
    codes = timing.plan.assign(
        timing.starts[during], places, step, logged, counts[during], notes
    )
    return timing.plan.arms[codes]


def _to_table(o: Settings, typed: Typed) -> Table:
    sheet, roles, notes = typed.sheet, typed.roles, typed.sheet.notes
    keys, settings, spelling = _keys(o, typed)
    n_rows, planned, timing = len(sheet.cells), None, None
    counts: Any = np.ones(n_rows, np.int32) if typed.events is None else typed.events
    before, during = np.zeros(n_rows, bool), np.ones(n_rows, bool)
    if o.schedule is not None:
        planned = read_schedule(o, spelling, notes)
        if "timestamp" in keys:
            o, keys["timestamp"] = _on_one_clock(o, keys["timestamp"], planned)
        starts, day_start = _row_starts(o, keys, planned.by_slot)
        plan = Schedule.read(planned.table, o.timezone, notes)
        before, during, days = _stages(starts, plan, day_start, counts, notes)
        timing = _Timing(plan, starts, day_start, days)
    dropped = np.zeros(n_rows, bool)
    if o.exclude_days:
        dropped = excluded(_days(o, keys), counts, o, notes)
        before, during = before & ~dropped, during & ~dropped
    arm, roles_of_arms, names = _arms(o, typed, during, planned)
    settings |= roles_of_arms

    rows, zone = _only(typed, keys, during), None
    earlier = _only(typed, keys, before) if before.any() else None
    if arm is not None:
        rows.keys["treatment"] = arm
    if "timestamp" in keys:
        by_column = roles.by in sheet.cells and roles.by != roles.keys.get("region")
        if roles.is_aggregated and by_column:
            rows.keys["by"] = sheet.cells[roles.by][during]
        frame, past, length = _binned(o, rows, earlier, timing and timing.plan, notes)
        zone = o.timezone or keys["timestamp"].dt.tz
    elif roles.is_aggregated:
        raise ValueError(
            f"{show(o.outcome[0])} or another --outcome is a percentile of single "
            "events, and these rows are totals of intervals. Export the events, with a "
            "--timestamp."
        )
    else:
        frame = _side_by_side(rows)
        past = None if earlier is None else _side_by_side(earlier)
        length = _length(keys["day"], keys["interval"], roles.clocked)
        if timing:
            frame[settings["treatment"]] = _scheduled_arms(
                timing, keys["day"], rows, during, counts, notes
            )
    if before.any() and past is None:
        text = (
            f"{counts[before].sum():,} rows come before the schedule, and are left out."
        )
        notes.append(Finding(text, "input", "note"))
    left = timing.days_left(frame[settings["day"]], dropped) if timing else None
    notes = list(dict.fromkeys(notes))
    return Table(frame, roles, settings, notes, length, zone, past, left, names)


def read_table(o: Settings, source: Any) -> Table:
    """Read a source as the settings describe it."""
    _check(o)
    o = replace(o, timezone=read_timezone(o.timezone))
    with typed_rows(o, source) as typed:
        return _to_table(o, typed)
