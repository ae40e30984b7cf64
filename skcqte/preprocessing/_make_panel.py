"""A table of events or windows, turned into days and intervals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._panel.columns import as_frame, find_column, read_labels, refuse_missing
from skcqte._panel.layout import learn_regions
from skcqte._text import show
from skcqte._typing import Ints
from skcqte._validation import check_option, check_size, emit
from skcqte.preprocessing import _aggregate, _trim
from skcqte.preprocessing._clock import (
    Clock,
    check_timezone,
    wall_clock,
)
from skcqte.preprocessing._dates import read_times
from skcqte.preprocessing._digits import DATE_ORDERS
from skcqte.preprocessing._log import (
    Log,
    window_length,
)
from skcqte.preprocessing._proof import proven_arms
from skcqte.preprocessing._schedule import Schedule


def make_panel(
    table: Any,
    timestamp: Any = "timestamp",
    *,
    freq: Any = "1h",
    day_start: Any = "00:00",
    timezone: Any = None,
    treatment: Any = None,
    region: Any = None,
    aggregate: Any = None,
    burn_in: Any = None,
    between: Any = None,
    empty: str = "absent",
    date_order: str | None = None,
    schedule: Any = None,
) -> pd.DataFrame:
    """Turn timestamped events or windows into one row per day, interval and region.

    Intervals follow the local clock. One that is not whole is left out, with a
    :class:`~skcqte.exceptions.DesignWarning` that names it: one that a clock change
    skips or repeats, fully or in part; one that lacks some of its windows; and the
    first or last of a log of events that clearly starts or stops within it.
    Whatever else is dropped, filled or interpreted is counted in a warning too.

    Parameters
    ----------
    table : data frame of shape (n_rows, n_columns)
        One row for each event, or for each window, stamped with its start.
    timestamp : str or int, default="timestamp"
        The column of times: timestamps, text, digits such as 2024050600, or Unix times.
    freq : str or timedelta, default="1h"
        The length of an interval, which must divide a day.
    day_start : str or time, default="00:00"
        The clock time at which a day starts.
    timezone : str or tzinfo, default=None
        The market's zone. Zoned times are converted to it, and by default keep
        their own. Naive times are taken to be on the market's clock already, and
        need this only to find the clock changes.
    treatment, region : str or int, default=None
        The columns of the arm and of the region. An interval must have one arm.
    aggregate : dict or str, default=None
        ``{column: "sum" | "mean" | "count"}``, or ``{name: (column, statistic)}``
        to use a column twice. "count" under a new name counts the rows. Other
        columns are dropped. One statistic alone applies to every numeric column.
        With None each interval must have one row, and all its columns are kept.
    burn_in : str or timedelta, default=None
        Drop the rows this soon after a switch of arm. Sums and counts are not
        scaled up for the time lost.
    between : pair of str, default=None
        Keep only this part of the day, such as ``("07:00", "23:00")``.
    empty : {"absent", "zero"}, default="absent"
        What an interval with no rows becomes. "zero" suits sums and counts where
        no row means that nothing happened, and fills those whose arm the
        `schedule` gives or the log proves.
        A day with no rows at all always stays absent.
    date_order : {"dmy", "mdy", "ymd"}, default=None
        How to read text such as "04/05/2024", if the column leaves it open.
    schedule : data frame, default=None
        The planned arms: the columns `timestamp`, `treatment` and any `region`, with
        one row for each interval. Its arms are used, under the name of `treatment` or
        else "treatment", and a warning says where a logged arm differs.

    Returns
    -------
    DataFrame of shape (n_panel_rows, n_kept_columns)
        `day` is the date on which the day starts. `interval` is the hour at which
        the interval starts, counted on past midnight: 25.5 is 01:30 next morning.
        Then come the region, the arm and the values. ``attrs["warnings"]`` has the
        text of each warning.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcqte.preprocessing import make_panel
    >>> trips = pd.DataFrame({
    ...     "time": ["2024-04-23 23:10", "2024-04-23 23:45", "2024-04-24 00:20"],
    ...     "arm": ["old", "old", "new"],
    ...     "fare": [12.0, 9.5, 20.0],
    ... })
    >>> make_panel(trips, "time", day_start="06:00", treatment="arm",
    ...            aggregate={"fare": "sum", "trips": "count"})
             day  interval  arm  fare  trips
    0 2024-04-23        23  old  21.5      2
    1 2024-04-23        24  new  20.0      1
    """
    clock, frame = Clock.read(freq, day_start), as_frame(table)
    in_part = clock.part_of_day(between)
    check_timezone(timezone)
    check_option(empty, "empty", ["absent", "zero"])
    if date_order is not None:
        check_option(date_order, "date_order", DATE_ORDERS)
    roles = {"timestamp": timestamp, "region": region, "treatment": treatment}
    columns = {
        role: frame.iloc[:, find_column(frame, key, role)]
        for role, key in roles.items()
        if key is not None or role == "timestamp"
    }
    values = frame.drop(columns=[column.name for column in columns.values()])
    summaries = None
    notes: list[str] = []
    if aggregate is not None:
        summaries = _aggregate.read_aggregate(aggregate, values, frame, notes)
    _check_result(columns, values, summaries, empty, schedule is not None)

    log, zone = _place_rows(columns, clock, timezone, date_order, notes)
    span = log.slot.min(), log.slot.max()
    log, changed = _trim.without_clock_changes(log, zone, notes)
    plan = None
    if schedule is not None:
        plan = Schedule.read(schedule, zone, region is not None, notes)
        log = _scheduled(log, plan, in_part, notes)
    length = window_length(log)
    log, cut = _trim.whole_intervals(log, length, in_part, empty, notes)
    if burn_in is not None:
        additive = any(one.statistic != "mean" for one in summaries or [])
        log = _trim.without_burn_in(log, burn_in, length, additive, notes)
    log = _trim.within(log, in_part, notes)

    keys, arm, data = (
        log.groups[1],
        _one_arm_each(log),
        _combine(log, values, summaries),
    )
    if empty == "zero":
        slots = _open_slots(log, in_part, span, np.concatenate([changed, cut]))
        keys, arm, data = _with_zeros(log, slots, data, plan, notes)
    panel = pd.concat([_key_columns(log, columns, keys, arm), data], axis=1)
    panel.attrs = {"warnings": notes}
    emit(notes)
    return panel


def _check_result(
    columns: dict[str, pd.Series],
    values: pd.DataFrame,
    summaries: list[_aggregate.Summary] | None,
    empty: str,
    is_scheduled: bool,
) -> None:
    """Refuse a result whose columns would clash, or could not be filled."""
    names = [columns[role].name for role in ("region", "treatment") if role in columns]
    names += list(values) if summaries is None else [one.name for one in summaries]
    names += ["treatment"] * (is_scheduled and "treatment" not in columns)
    index = pd.Index(["day", "interval", *names])
    if index.has_duplicates:
        raise ValueError(
            "The result would have two columns named "
            f"{show(index[index.duplicated()][0])}. Rename or drop that "
            "column of the table."
        )
    if empty == "zero" and (
        not summaries or any(s.statistic == "mean" for s in summaries)
    ):
        raise ValueError(
            "empty='zero' needs an aggregate of sums and counts alone, since an empty "
            "interval has no mean. Join other columns to the result afterwards."
        )


def _place_rows(
    columns: dict[str, pd.Series],
    clock: Clock,
    timezone: Any,
    date_order: str | None,
    notes: list[str],
) -> tuple[Log, Any]:
    """Return the rows on the clock's grid, and its zone if that is known."""
    stamps = columns["timestamp"]
    refuse_missing(
        stamps.isna().to_numpy(), f"Column {show(stamps.name)}", "a missing value"
    )
    times = read_times(stamps, notes, timezone, date_order)
    slot, offset = clock.locate(wall_clock(times))
    key, arm, regions, arms = slot, np.zeros(len(slot), dtype=np.intp), None, None
    if "region" in columns:
        place, regions = learn_regions(columns["region"])
        key = slot * len(regions) + place
    if "treatment" in columns:
        arm, arms = read_labels(columns["treatment"])
    log = Log(
        clock,
        regions,
        arms,
        np.arange(len(slot), dtype=np.int32),
        key,
        offset,
        arm.astype(np.int32),
    )
    return log, times.dt.tz or timezone


def _scheduled(log: Log, plan: Schedule, in_part: Any, notes: list[str]) -> Log:
    """Give each row the arm of the schedule."""
    group, keys = log.groups
    where, needed = log.locate(keys), in_part[keys // log.n_regions % log.clock.per_day]
    plan.require(*log.locate(keys[needed]), log.clock.step)
    codes = np.maximum(plan.find(*where), 0)
    if log.arms is not None:
        logged = pd.Index(plan.arms).get_indexer(log.arms)[log.arm]
        differs = (logged != codes[group]) & needed[group]
        notes += plan.note_conflicts(
            *where, np.unique(group[differs]), differs.sum(), len(group)
        )
    return replace(log, arms=plan.arms, arm=codes[group])


def _one_arm_each(log: Log) -> Ints:
    """Return each interval's arm."""
    arm = log.last_arms()
    if (mixed := np.unique(log.key[log.arm != arm[log.groups[0]]])).size:
        raise ValueError(
            f"Both arms ran in the intervals at {log.name(mixed)}. Set freq, day_start "
            "and timezone so that the switches fall between intervals, name the region "
            "if regions switch apart, or drop late rows with burn_in."
        )
    return arm


def _combine(
    log: Log, values: pd.DataFrame, summaries: list[_aggregate.Summary] | None
) -> pd.DataFrame:
    """Return one row of values for each interval."""
    group, keys = log.groups
    if summaries is not None:
        data = {one.name: _aggregate.summarise(log, one) for one in summaries}
        return pd.DataFrame(data, range(len(keys)))
    if len(keys) < len(group):
        raise ValueError(
            f"There is more than one row in the intervals at "
            f"{log.name(keys[np.bincount(group) > 1])}. If the rows are events or "
            "shorter windows, set aggregate to say how to combine them. Otherwise "
            "name the region, set timezone for a repeated hour, or drop duplicates."
        )
    return values.iloc[log.row[np.argsort(group)]].reset_index(drop=True)


def _open_slots(log: Log, in_part: Any, span: tuple[int, int], left_out: Ints) -> Ints:
    """Return the slots in which the log would show whatever happened."""
    per_day = log.clock.per_day
    days = np.unique(log.groups[1] // log.n_regions // per_day)
    slots = (days[:, None] * per_day + np.flatnonzero(in_part)).ravel()
    return np.setdiff1d(slots[(slots >= span[0]) & (slots <= span[1])], left_out)


def _key_columns(
    log: Log, columns: dict[str, pd.Series], keys: Ints, arm: Ints
) -> pd.DataFrame:
    result = log.clock.keys(keys // log.n_regions)
    if log.regions is not None:
        result[columns["region"].name] = log.regions[keys % log.n_regions]
    if log.arms is not None:
        name = columns["treatment"].name if "treatment" in columns else "treatment"
        result[name] = log.arms[arm]
    return pd.DataFrame(result)


def _with_zeros(
    log: Log, slots: Ints, data: pd.DataFrame, plan: Schedule | None, notes: list[str]
) -> tuple[Ints, Ints, pd.DataFrame]:
    """Return the keys, arms and values with the empty intervals of `slots` added."""
    check_size(len(slots) * log.n_regions, "With empty='zero' the panel")
    empty = _aggregate.empty_keys(log, slots)
    arms = np.zeros(len(empty), dtype=np.intp)
    if plan is not None:
        arms = plan.find(*log.locate(empty))
    elif log.arms is not None:
        arms = proven_arms(log, empty)
    if (known := arms >= 0).any():
        notes.append(
            f"{known.sum():,} empty intervals are filled with zeros, at "
            f"{log.name(empty[known])}."
        )
    if not known.all():
        notes.append(
            f"{(~known).sum():,} empty intervals stay absent, as nothing proves their "
            f"arm: {log.name(empty[~known])}. Give the schedule, or add rows of zeros "
            "for them."
        )
    keys = np.concatenate([log.groups[1], empty[known]])
    arm = np.concatenate([log.last_arms(), arms[known]])
    order = np.argsort(keys)
    return (
        keys[order],
        arm[order],
        data.reindex(order, fill_value=0).reset_index(drop=True),
    )
