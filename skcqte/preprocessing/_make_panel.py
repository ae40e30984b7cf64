"""A table of events or windows, turned into days and intervals."""

from typing import Any

import numpy as np
import pandas as pd

from skcqte._panel.columns import as_frame, find_column, read_labels, refuse_missing
from skcqte._panel.layout import learn_regions
from skcqte._reading.dates import DATE_ORDERS, read_times
from skcqte._typing import Ints
from skcqte._validation import check_option, emit, first_few, show
from skcqte.preprocessing import _aggregate
from skcqte.preprocessing._clock import (
    MINUTE,
    Clock,
    check_timezone,
    read_duration,
    wall_clock,
)
from skcqte.preprocessing._log import (
    Log,
    after_switch,
    cut_by_the_ends,
    short_of_windows,
    window_length,
)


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
) -> pd.DataFrame:
    """Turn timestamped events or windows into one row per day, interval and region.

    Intervals follow the local clock. One that is not whole is left out, with a
    :class:`~skcqte.exceptions.DesignWarning` that names it: one that a clock change
    skips or repeats, fully or in part; one that lacks some of its windows; and the
    first or last of a log of events that clearly starts or stops within it.

    Parameters
    ----------
    table : data frame of shape (n_rows, n_columns)
        One row for each event, or for each window, stamped with its start.
    timestamp : str or int, default="timestamp"
        The column of times: timestamps, text or Unix times.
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
        no row means that nothing happened, and takes the arm from the days with
        the same schedule. A day with no rows at all always stays absent.
    date_order : {"dmy", "mdy", "ymd"}, default=None
        How to read text such as "04/05/2024", if the column leaves it open.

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
    summaries = (
        [] if aggregate is None else _aggregate.read_aggregate(aggregate, values, frame)
    )
    names = [columns[role].name for role in ("region", "treatment") if role in columns]
    names += list(values) if aggregate is None else [one.name for one in summaries]
    for name in (index := pd.Index(["day", "interval", *names]))[index.duplicated()]:
        raise ValueError(
            f"The result would have two columns named {show(name)}. Rename or drop "
            "that column of the table."
        )
    if empty == "zero" and (
        not summaries or any(s.statistic == "mean" for s in summaries)
    ):
        raise ValueError(
            "empty='zero' needs an aggregate of sums and counts alone, since an empty "
            "interval has no mean. Join other columns to the result afterwards."
        )

    stamps = columns["timestamp"]
    refuse_missing(
        stamps.isna().to_numpy(), f"Column {show(stamps.name)}", "a missing value"
    )
    times = read_times(stamps, timezone, date_order)
    slot, offset = clock.locate(wall_clock(times))
    place = arm = np.zeros(len(frame), dtype=np.intp)
    regions = arms = None
    if region is not None:
        place, regions = learn_regions(columns["region"])
    if treatment is not None:
        arm, arms = read_labels(columns["treatment"])
    key = slot * (1 if regions is None else len(regions)) + place
    log = Log(clock, regions, np.arange(len(frame)), key, offset, arm)

    notes: list[str] = []
    changed = clock.changed_slots(slot, times.dt.tz or timezone)
    if len(named := changed[in_part[changed % clock.per_day]]):
        notes.append(
            f"A clock change skips or repeats time in the intervals at "
            f"{first_few(map(clock.name, named))}, so they are left out, with "
            f"{np.isin(slot, named).sum():,} rows."
        )
    log = log.only(~np.isin(slot, changed))
    length = window_length(log)
    log, cut = _whole_intervals(log, length, in_part, empty, notes)
    if burn_in is not None:
        additive = any(one.statistic != "mean" for one in summaries)
        log = _burn_in(log, burn_in, length, treatment is not None, additive, notes)
    log = log.only(in_part[log.slot % clock.per_day])

    group, keys = log.groups
    arm = log.last_arms()
    if (mixed := np.unique(log.key[log.arm != arm[group]])).size:
        raise ValueError(
            f"Both arms ran in the intervals at {log.name(mixed)}. Set freq, day_start "
            "and timezone so that the switches fall between intervals, name the region "
            "if regions switch apart, or drop late rows with burn_in."
        )
    if aggregate is not None:
        data = pd.DataFrame(
            {one.name: _aggregate.summarise(log, one) for one in summaries},
            range(len(keys)),
        )
    elif len(keys) == len(group):
        data = values.iloc[log.row[np.argsort(group)]].reset_index(drop=True)
    else:
        raise ValueError(
            f"There is more than one row in the intervals at "
            f"{log.name(keys[np.bincount(group) > 1])}. If the rows are events or "
            "shorter windows, set aggregate to say how to combine them. Otherwise "
            "name the region, set timezone for a repeated hour, or drop duplicates."
        )
    if empty == "zero":
        days = np.unique(log.slot // clock.per_day)
        slots = (days[:, None] * clock.per_day + np.flatnonzero(in_part)).ravel()
        slots = slots[(slots >= slot.min()) & (slots <= slot.max())]
        slots = np.setdiff1d(slots, np.concatenate([changed, cut]))
        keys, arm, data = _with_zeros(log, slots, data, arms is not None, notes)

    result = clock.keys(keys // log.n_regions)
    if regions is not None:
        result[columns["region"].name] = regions[keys % log.n_regions]
    if arms is not None:
        result[columns["treatment"].name] = arms[arm]
    panel = pd.concat([pd.DataFrame(result), data], axis=1)
    panel.attrs = {"warnings": notes}
    emit(notes)
    return panel


def _whole_intervals(
    log: Log, length: int | None, in_part: Any, empty: str, notes: list[str]
) -> tuple[Log, Ints]:
    """Leave out what the log covers only in part. Also return the slots so cut."""
    clock, cut = log.clock, np.empty(0, dtype=np.int64)
    if length is None:
        cut = cut_by_the_ends(log)
        keys = log.groups[1][np.isin(log.groups[1] // log.n_regions, cut)]
        reason = "The log starts or stops within"
    elif length < clock.step and (clock.step % length or log.offset[0] % length):
        notes.append(
            f"The rows look like windows of {length / MINUTE:g} minutes that straddle "
            "the edges of the intervals. Each counts for the interval in which it "
            "starts. Set freq and day_start to match the windows."
        )
        return log, cut
    else:
        keys = short_of_windows(log, length)
        if empty == "zero":  # then only the ends of the log are unknown
            ends = np.array([log.slot.min(), log.slot.max()])
            first, last = (log.offset[log.slot == end] for end in ends)
            cut = ends[[first.min() >= length, last.max() + length < clock.step]]
            keys = keys[np.isin(keys // log.n_regions, cut)]
        reason = f"Some windows of {length / MINUTE:g} minutes are missing from"
    if len(named := keys[in_part[keys // log.n_regions % clock.per_day]]):
        notes.append(
            f"{reason} the intervals at {log.name(named)}, so they are left out."
        )
    return log.only(~np.isin(log.key, keys)), cut


def _burn_in(
    log: Log,
    burn_in: Any,
    length: int | None,
    has_arms: bool,
    additive: bool,
    notes: list[str],
) -> Log:
    wait = read_duration(burn_in, "burn_in")
    if not has_arms:
        raise ValueError("With burn_in, also name the arm's column in treatment.")
    if not 0 <= wait < log.clock.step:
        raise ValueError(f"burn_in must be from 0 to under freq, got {show(burn_in)}.")
    if length is not None and wait % length:
        raise ValueError(
            f"burn_in is {show(burn_in)}, but the rows are windows of "
            f"{length / MINUTE:g} minutes, which cannot be split. Give a multiple of "
            "that, or the single events."
        )
    switched, irregular = after_switch(log)
    if additive and wait and len(irregular):
        notes.append(
            "The burn-in shortens some intervals on only some days, such as those at "
            f"{log.name(irregular)}. Their sums and counts then differ for that reason "
            "alone. Use means, or leave those times of day out with between."
        )
    return log.only(~(switched[log.groups[0]] & (log.offset < wait)))


def _with_zeros(
    log: Log, slots: Ints, data: pd.DataFrame, has_arms: bool, notes: list[str]
) -> tuple[Ints, Ints, pd.DataFrame]:
    """Return the keys, arms and values with the empty intervals of `slots` added."""
    empty = _aggregate.empty_keys(log, slots)
    arms = _aggregate.scheduled_arms(log, empty) if has_arms else np.zeros(len(empty))
    if (unknown := np.isnan(arms)).any():
        notes.append(
            f"The empty intervals at {log.name(empty[unknown])} stay absent, as no "
            "day with the same schedule shows their arm. Add rows of zeros for them."
        )
    keys = np.concatenate([log.groups[1], empty[~unknown]])
    arm = np.concatenate([log.last_arms(), arms[~unknown].astype(np.intp)])
    order = np.argsort(keys)
    return (
        keys[order],
        arm[order],
        data.reindex(order, fill_value=0).reset_index(drop=True),
    )
