"""From the settings and a source to one table."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._findings import Finding, labelled
from skcqte._messages import setting
from skcqte._settings.declared import Settings, Source, TimeOfDay
from skcqte._settings.times import HOUR, read_timezone
from skcqte._sources.shared import SharedSource
from skcqte._sources.sheet import Sheet, tidy
from skcqte._sources.values import label_key, read_label_column
from skcqte._table.arms import read_arm_labels, scheduled_arms
from skcqte._table.binning import bin_rows
from skcqte._table.clock import wall_clock
from skcqte._table.dating import read_time_keys
from skcqte._table.geography import Geography
from skcqte._table.intervals import Intervals
from skcqte._table.markets import ROLES, Atlas, on_local_clocks, zones_by_market
from skcqte._table.opening import find_opening
from skcqte._table.origin import Origin
from skcqte._table.outcomes import Outcomes
from skcqte._table.period import Period, find_period, row_starts
from skcqte._table.places import place_labels
from skcqte._table.roles import Roles
from skcqte._table.routes import Read, find_copies, read_rows, with_numbers
from skcqte._table.rows import Rows
from skcqte._table.schedule import Runs, Schedule, check_zones, read_schedule
from skcqte._table.segments import event_segments, of_whole_rows
from skcqte._table.shares import interval_shares
from skcqte._table.tallies import Statistic, tally_rows
from skcqte._table.units import by_whole_days, one_arm_a_day
from skcqte._table.variables import Variables
from skcqte._text import show, show_all
from skcqte._typing import Bools, Floats, Ints
from skcqte.exceptions import InputError

_BINNING = ("freq", "timezone", "between", "aggregate", "burn_in", "empty", "weight")
_NEEDS = {
    **dict.fromkeys(_BINNING, "timestamp"),
    "holdout": "market",
    "neighbors": "region",
    "coordinates": "region",
    "neighbor_states": "neighbors",
}


@dataclass(frozen=True, eq=False)
class Table:
    """A source with one row for each day, interval and region."""

    frame: pd.DataFrame  # the keys, the arm, the states and covariates, strata and by
    variables: Variables  # the frame's columns, as a model reads them
    outcomes: Outcomes
    roles: Roles  # the source's columns
    coordinates: pd.DataFrame | None
    arm_names: dict[Any, Any]  # in the log, if a schedule has only their codes
    length: int | None  # of an interval in microseconds, if the keys tell it
    zone: Any
    day_start: TimeOfDay | None  # as it was given or guessed
    past: pd.DataFrame | None  # keys and outcomes, from before a schedule's start
    planned: pd.DataFrame | None  # its days, as in `Period`
    days_left: int | None  # that it has after the table's last
    origin: Origin
    notes: list[str]
    # The places that the source writes otherwise than the frame, by role and label.
    written: dict[str, dict[Any, Any]]
    forecasts: dict[str, str] = field(default_factory=dict)  # covariates, by outcome


class _Intervals(NamedTuple):
    """The rows during the experiment and before it, with one for each interval."""

    frame: pd.DataFrame
    outcomes: Outcomes
    past: pd.DataFrame | None
    length: int | None
    place: Ints  # as in `Origin`


def _check(settings: Settings) -> None:
    if not settings.outcome:
        raise InputError("Name the metric in {@outcome}, or give a plan's {@settings}.")
    n_parts = (settings.day is not None) + (settings.interval is not None)
    if n_parts != (2 if settings.timestamp is None else 0):
        raise InputError("Give either {@timestamp}, or both {@day} and {@interval}.")
    for name, needed in _NEEDS.items():
        value = getattr(settings, name)
        if (
            value is not None
            and value is not False
            and getattr(settings, needed) is None
        ):
            raise InputError(
                "{name} applies only with {needed}.",
                name=setting(name),
                needed=setting(needed),
            )
    if isinstance(settings.timezone, dict) and settings.market is None:
        raise InputError(
            "{@timezone} has a zone for each market. Name their column in {@market}."
        )
    if settings.market is not None and settings.horizon is None:
        raise InputError(
            "{@market} needs the lag model, since the VCDP models have regions alone. "
            "Set {@horizon=auto}, or name the column in {@region}."
        )
    if settings.coordinates and len(settings.coordinates) > 2:
        raise InputError("{@coordinates} takes one file or two columns.")
    if settings.aggregate and settings.strata not in (None, "weekday"):
        raise InputError("With {@aggregate}, {@strata} can only be weekday.")


def _read_labels(
    sheet: Sheet, roles: Roles, times: pd.Series
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Return any markets, regions and segments, and the places' spellings, by role."""
    keys = {}
    spellings = {}
    for role in ROLES:
        if name := roles.keys.get(role):
            keys[role], spellings[role] = read_label_column(
                sheet, sheet.cells[name], times
            )
    return keys, spellings


def _by_events(read: Read) -> list[pd.Series]:
    """Return the columns of `by` that single events have, other than their places."""
    roles = read.roles
    cells = read.sheet.cells
    places = [roles.keys.get(role) for role in ROLES]
    names = [name for name in roles.by if name in cells and name not in places]
    return [] if roles.statistics is None else [cells[name] for name in names]


def _with_whole_rows(found: _Intervals, columns: list[pd.Series]) -> _Intervals:
    """Label the intervals in place of their events, if no column divides one."""
    whole = [of_whole_rows(one, found.place, len(found.frame)) for one in columns]
    if not whole or any(one is None or one.name in found.frame for one in whole):
        return found
    frame = pd.concat([found.frame, *whole], axis=1)
    return found._replace(frame=frame, outcomes=replace(found.outcomes, segments={}))


def _as_written(labels: pd.Series, cells: pd.Series) -> dict[Any, Any]:
    """Return the most common spelling of each label that has odd or outer spaces."""
    if all(not isinstance(cell, str) or cell == tidy(cell) for cell in cells.unique()):
        return {}
    counts = cells.groupby(labels, observed=True).value_counts().sort_values()
    usual = dict(counts[counts > 0].index.tolist())
    return {k: v for k, v in usual.items() if isinstance(k, str) and k != v}


def _own_markets(settings: Settings, read: Read, schedule: Schedule) -> Read:
    """Leave out the markets that are neither in a schedule nor among its holdouts."""
    if "market" not in read.roles.keys or "market" not in schedule.windows:
        return read
    sheet = read.sheet
    codes, names = pd.factorize(sheet.cells[read.roles.keys["market"]])
    planned = set(map(label_key, schedule.windows["market"].unique()))
    own = planned | set(map(label_key, settings.holdout or ()))
    is_other = np.array([label_key(name) not in own for name in names])
    if is_other.all() or not is_other.any():
        return read
    kept = ~is_other[codes] | (codes < 0)
    text = (
        f"The schedule does not have {show_all(names[is_other])}, whose "
        f"{read.rows.sizes[~kept].sum():,} rows are left out."
    )
    is_whole = planned <= set(map(label_key, names))  # or else one may be misspelt
    sheet.notes.append(Finding(text, "input", "note" if is_whole else "caution"))
    sheet = replace(sheet, cells=sheet.cells[kept])
    return read._replace(sheet=sheet, rows=read.rows.only(kept))


def _in_markets(settings: Settings, rows: Rows) -> tuple[Settings, Rows, Atlas]:
    """Put each market's rows on its own clock, and make its places the regions."""
    keys = dict(rows.keys)
    market = keys.pop("market")
    atlas = Atlas.of(market, keys.get("region"), settings.holdout)
    if isinstance(zones := settings.timezone, dict):
        keys["timestamp"] = on_local_clocks(keys["timestamp"], market, zones)
        zones = zones_by_market(zones, atlas.places["market"])
    keys["region"] = place_labels(market, keys.get("region"))
    rows = replace(rows, keys=keys, markets=atlas.places["market"])
    return replace(settings, timezone=zones), rows, atlas


def _on_one_clock(
    settings: Settings, rows: Rows, schedule: Schedule
) -> tuple[Settings, Rows]:
    """Settle whose clock counts, if no timezone does: the data's, unless it is UTC."""
    if settings.timezone is not None or "timestamp" not in rows.keys:
        return settings, rows
    stamps = rows.keys["timestamp"]
    check_zones(stamps.dt.tz, schedule.zone)
    if stamps.dt.tz is None:
        return settings, rows
    zone = schedule.zone if str(stamps.dt.tz) == "UTC" else stamps.dt.tz
    keys = rows.keys | {"timestamp": stamps.dt.tz_convert(zone)}
    return replace(settings, timezone=zone), replace(rows, keys=keys)


def _from_timestamps(
    settings: Settings,
    rows: Rows,
    earlier: Rows | None,
    runs: Runs | None,
    notes: list[str],
) -> _Intervals:
    binned = bin_rows(rows, settings, runs, notes)
    clock = binned.clock
    past = None
    if earlier is not None:
        freq = pd.Timedelta(clock.step, "us")
        same_grid = replace(
            settings, freq=freq, day_start=clock.start / HOUR, burn_in=None
        )
        keys = {role: one for role, one in earlier.keys.items() if role != "by"}
        totals = earlier.statistics and [
            s for s in earlier.statistics if not s.percentile
        ]
        earlier = replace(earlier, keys=keys, statistics=totals)
        found: list[str] = []
        with suppress(ValueError):  # a few stray rows, which the caller counts
            past = bin_rows(earlier, same_grid, None, found).frame
        notes += [labelled(note, "Before the schedule: ") for note in found]
    return _Intervals(binned.frame, binned.outcomes, past, clock.step, binned.place)


def _side_by_side(rows: Rows) -> pd.DataFrame:
    return pd.concat([*rows.keys.values(), rows.values], axis=1)


def _interval_length(rows: Rows, are_clock_times: bool) -> int | None:
    """Return an interval's length, if the labels are plainly times of day."""
    hours = Intervals.learn(rows.keys["interval"], has_breaks=True).values
    if hours is None or len(hours) < 2 or np.ptp(hours) >= 24:
        return None
    step = hours[1] - hours[0]
    # Whole numbers that do not fill a day may as well count windows of any length.
    fill_a_day = rows.keys["day"].dtype.kind == "M" and len(hours) * step == 24
    if not (are_clock_times or fill_a_day):
        return None
    return round(step * 3600) * 1_000_000


def _with_schedule(rows: Rows, every: Rows, runs: Runs, by_slot: bool) -> Any:
    """Return the arms of rows keyed by day and interval. `every` row shows the step."""
    times_of_day = row_starts(every, by_slot) - wall_clock(every.keys["day"])
    gaps = np.diff(np.unique(times_of_day))
    step = int(gaps.min()) if len(gaps) else 1
    regions = rows.keys["region"].to_numpy() if "region" in rows.keys else None
    return runs.arms[scheduled_arms(runs, row_starts(rows, by_slot), regions, step)]


def _without_gaps(
    frame: pd.DataFrame, variables: Variables, notes: list[str]
) -> pd.DataFrame:
    """Give a state or covariate its usual value where it is a mean of nothing."""
    cell = [name for role, name in variables.keys.items() if role != "day"]
    for name in [*(variables.states or ()), *(variables.covariates or ())]:
        column = frame[name]
        if n_empty := column.isna().sum():
            usual = frame.groupby(cell, observed=True)[name].transform("mean")
            frame = frame.copy()
            frame[name] = column.fillna(usual).fillna(column.mean())
            notes.append(
                f"Column {show(name)} has no value in {n_empty:,} intervals, which get "
                "its mean for their time of day."
            )
    return frame


def _is_filled(read: Read) -> Bools:
    """Mark the rows that have an outcome. Each event does."""
    cells = read.sheet.cells
    if read.roles.statistics is not None:
        return np.ones(len(cells), dtype=bool)
    return cells[read.roles.outcomes].notna().any(axis=1).to_numpy()


def _origin(read: Read, every: Rows, rows: Rows, period: Period, place: Ints) -> Origin:
    logs = {name: read.sheet.cells[name][period.during] for name in read.roles.logs}
    if "treatment" in rows.keys and period.planned is not None:
        logs = {read.roles.keys["treatment"]: rows.keys["treatment"]}
    times = None
    copies = find_copies(read, every)
    if rows.statistics is not None:
        stamps = rows.keys["timestamp"]
        times = wall_clock(stamps)
        if copies is not None and copies.times.dt.tz is not None:
            copies = copies._replace(times=copies.times.dt.tz_convert(stamps.dt.tz))
    tallies = rows.tallies
    if rows.statistics is None:
        sums = [Statistic(name, name, "sum") for name in read.roles.outcomes]
        tallies = tally_rows(rows.values, sums, None)
    units = {name: read.sheet.cells[name][period.during] for name in read.roles.units}
    is_named = not read.roles.logs
    sample = read.sheet.sample
    return Origin(
        place, rows.sizes, times, logs, is_named, copies, sample, tallies, units
    )


def _refuse_stacked(read: Read, rows: Rows, during: Bools) -> None:
    """Name the column that tells apart rows of one interval, if any does."""
    keys = pd.concat(rows.keys.values(), axis=1, ignore_index=True)
    if rows.statistics is not None or not (n_repeats := keys.duplicated().sum()):
        return
    for name, cells in read.sheet.cells[during].items():
        labels = cells.map(str)
        is_free = name not in [*read.roles.keys.values(), *read.roles.values]
        if is_free and keys.assign(label=labels).duplicated().sum() < n_repeats / 10:
            raise InputError(
                "There is more than one row for a time, and column {name} tells them "
                "apart, as {labels}. If those are different measures, give each a "
                "column of its own, or keep the rows of one. If they are places, name "
                "the column in {@region} or {@market}. Set {@aggregate} only if they "
                "are parts of one total.",
                name=show(name),
                labels=show_all(labels.unique()),
            )


def read_table(settings: Settings, source: Source | SharedSource) -> Table:
    """Read a source as the settings describe it."""
    _check(settings)
    settings = replace(settings, timezone=read_timezone(settings.timezone))
    read = read_rows(settings, source)
    roles = read.roles
    notes = read.sheet.notes
    schedule = runs = None
    if settings.schedule is not None:
        schedule = read_schedule(settings, notes)
        read = _own_markets(settings, read, schedule)
    sheet = read.sheet
    keys = read_time_keys(settings, sheet, roles, schedule)
    labels, spellings = _read_labels(
        sheet, roles, keys.get("timestamp", keys.get("day"))
    )
    if of_events := _by_events(read):
        labels["by"] = event_segments(of_events, read.rows.sizes)
    every = replace(read.rows, keys=keys | labels)
    spelling = spellings.get("region", {})
    geography = Geography(settings, sheet, spelling)
    neighbors = geography.neighbors()
    coordinates = geography.coordinates(labels.get("region"))

    atlas = None
    if "market" in labels:
        settings, every, atlas = _in_markets(settings, every)
    if schedule is not None:
        if atlas is None:
            schedule = schedule.with_regions(spelling)
        else:
            schedule = atlas.lay_out(schedule, settings, spellings)
        settings, every = _on_one_clock(settings, every, schedule)
        runs = schedule.runs(settings.timezone)
    by_slot = schedule is not None and schedule.by_slot
    settings, every, stray = find_opening(settings, every, runs, notes)
    if roles.by_unit is not None:
        settings = by_whole_days(settings, roles.by_unit, notes)
    period = find_period(settings, every, runs, by_slot, _is_filled(read), notes)
    period = period.without(stray)
    every = with_numbers(settings, read, every, period.before | period.during)
    rows = every.only(period.during)
    earlier = every.only(period.before) if period.before.any() else None

    _refuse_stacked(read, rows, period.during)

    arm_column = roles.keys.get("treatment")
    cells = None if arm_column is None else sheet.cells[arm_column][period.during]
    arms = read_arm_labels(settings, sheet, cells, schedule)
    if arms.logged is not None:
        rows = replace(rows, keys=rows.keys | {"treatment": arms.logged})
    variables = Variables(
        day=roles.keys.get("day", "day"),
        interval=roles.keys.get("interval", "interval"),
        region=roles.keys.get("region"),
        treatment=arm_column or (None if schedule is None else "treatment"),
        control=arms.control,
        states=roles.states,
        covariates=roles.covariates,
        neighbors=neighbors,
        market=roles.keys.get("market"),
        holdout=(atlas and atlas.held) or None,
    )

    zone = None
    if "timestamp" in keys:
        zone = settings.timezone or keys["timestamp"].dt.tz
        with one_arm_a_day(roles.by_unit):
            found = _from_timestamps(settings, rows, earlier, runs, notes)
        found = _with_whole_rows(found, [one[period.during] for one in of_events])
    elif roles.statistics is not None:
        raise InputError(
            "{name} or another {@outcome} is a percentile of single events, and these "
            "rows are totals of intervals. Export the events, with a {@timestamp}.",
            name=show(settings.outcome[0]),
        )
    else:
        frame = _side_by_side(rows)
        past = None if earlier is None else _side_by_side(earlier)
        are_clock_times = ":" in str(sheet.cells[variables.interval].iloc[0])
        length = _interval_length(every, are_clock_times)
        if runs is not None:
            frame[variables.treatment] = _with_schedule(rows, every, runs, by_slot)
        place = np.arange(len(frame))
        found = _Intervals(frame, Outcomes(rows.values), past, length, place)
    if atlas is not None:
        past = None if found.past is None else atlas.split(found.past, roles.keys)
        found = found._replace(frame=atlas.split(found.frame, roles.keys), past=past)
    if earlier is not None and found.past is None:
        text = (
            f"{earlier.sizes.sum():,} rows come before the schedule, and are left out."
        )
        notes.append(Finding(text, "input", "note"))

    given = [*variables.keys.values(), variables.treatment, roles.strata, *roles.by]
    given += [*roles.states, *roles.covariates]
    frame = found.frame[[name for name in found.frame if name in given]]
    frame = _without_gaps(frame, variables, notes)
    shares: dict[str, Floats] = {}
    for name in roles.others:
        cells = sheet.cells[name][period.during]
        shares |= interval_shares(cells, found.place, rows.sizes, len(frame))
    frame = frame.assign(**shares)
    variables = replace(
        variables,
        alongside=list(shares) or None,
        hours=found.length and found.length / HOUR,
    )
    return Table(
        frame,
        variables,
        found.outcomes,
        roles,
        coordinates,
        arms.names,
        found.length,
        zone,
        settings.day_start,
        found.past,
        period.planned,
        period.days_left(frame[variables.day]),
        _origin(read, every, rows, period, found.place),
        list(dict.fromkeys(notes)),
        {
            role: _as_written(labels[role], sheet.cells[roles.keys[role]])
            for role in spellings
        },
    )
