"""A table of events or windows, turned into days and intervals."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from skcqte._faults.arms import wrong_arms
from skcqte._faults.grid import Grid
from skcqte._settings.choices import DATE_ORDERS, EMPTY
from skcqte._settings.declared import Settings
from skcqte._settings.times import read_timezone
from skcqte._sources.columns import as_frame, find_column, refuse_missing
from skcqte._sources.dates import read_times
from skcqte._table.binning import Binned, bin_rows
from skcqte._table.metrics import DAY, Metric, read_question
from skcqte._table.rows import Rows
from skcqte._table.schedule import Runs, check_zones, read_schedule
from skcqte._table.tallies import FUNCTIONS, Statistic, check_weights, tally_rows
from skcqte._table.units import by_whole_days, one_arm_a_day
from skcqte._table.variables import Variables
from skcqte._table.wide_format import to_frame
from skcqte._text import show, show_all
from skcqte._validation import check_option, emit


def _holds_numbers(column: pd.Series) -> bool:
    """Say whether a column holds numbers of any type, such as Decimal."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.categories
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    if column.dtype == object:
        return all(
            isinstance(cell, Number | np.bool_) for cell in column.dropna().unique()
        )
    return pd.api.types.infer_dtype(column) in kinds or pd.api.types.is_numeric_dtype(
        column
    )


def _for_all_numbers(
    function: str, values: pd.DataFrame, notes: list[str]
) -> dict[Any, str]:
    rules = {name: function for name in values if _holds_numbers(values[name])}
    if others := [name for name in values if name not in rules]:
        notes.append(
            f"{len(others)} columns do not hold numbers, and are left out: "
            f"{show_all(others)}. Convert any that you need."
        )
    return rules


def _statistic(name: Any, rule: Any, table: pd.DataFrame) -> Statistic:
    """Read one entry of `aggregate`."""
    is_pair = isinstance(rule, tuple | list) and len(rule) == 2
    key, function = rule if is_pair else (name, rule)
    question = read_question(function) or {}
    percentile, unit = question.get("percentile"), question.get("unit")
    if percentile is None or unit == DAY:
        check_option(function, f"The statistic for {show(name)}", FUNCTIONS)
    if rule == "count" and name not in table.columns:
        return Statistic(name, None, "count")
    column = table.columns[find_column(table, key, "aggregate")]
    if percentile is None:
        return Statistic(name, column, function)
    if unit is not None:
        unit = table.columns[find_column(table, unit, "aggregate")]
    name = Metric(column, percentile=percentile, unit=unit).name
    return Statistic(name, column, "percentile", percentile, unit)


def _read_rows(
    table: pd.DataFrame,
    keys: dict[str, pd.Series],
    aggregate: Any,
    weight: Any,
    notes: list[str],
) -> Rows:
    values = table.drop(columns=[column.name for column in keys.values()])
    if aggregate is None:
        if weight is not None:
            raise ValueError(
                "weight applies only where rows are combined. Set aggregate."
            )
        return Rows(keys, values)
    table = table.reset_index(drop=True)
    weights = None
    if weight is not None:
        weights = check_weights(table.iloc[:, find_column(table, weight, "weight")])
        values = values.drop(columns=weights.name)
    if isinstance(aggregate, str):
        aggregate = _for_all_numbers(aggregate, values, notes)
    if not isinstance(aggregate, Mapping):
        raise ValueError(
            "aggregate must be a statistic or a mapping such as {'fare': 'sum'}, got "
            f"{show(aggregate)}."
        )
    statistics = [_statistic(name, rule, table) for name, rule in aggregate.items()]
    return Rows(keys, values, statistics, tally_rows(table, statistics, weights))


def _read_runs(settings: Settings, zone: Any, notes: list[str]) -> Runs:
    """Read the schedule onto the clock of the data, whose times have `zone`."""
    timezone = zone or settings.timezone
    schedule = read_schedule(replace(settings, timezone=timezone), notes, as_is=True)
    if settings.timezone is None and "/" not in str(zone):  # no market's own zone
        check_zones(zone, schedule.zone)
    return schedule.runs(timezone)


def _compare_arms(rows: Rows, binned: Binned) -> list[str]:
    """Say where the logged arm differs from the schedule's, which the panel has."""
    logged = rows.keys["treatment"]
    region = rows.keys["region"].name if "region" in rows.keys else None
    grid = Grid.of(
        binned.keys, Variables(day="day", interval="interval", region=region)
    )
    differs = logged.to_numpy() != binned.keys[logged.name].to_numpy()[binned.place]
    kept = binned.place >= 0
    if not differs[kept].any():
        return []
    sizes = rows.sizes[kept]
    fault = wrong_arms(logged.name, differs[kept], sizes, binned.place[kept], grid)
    return [fault.as_caution()]


def make_panel(
    table: Any,
    timestamp: Any = "timestamp",
    *,
    freq: Any = None,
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
    by: Any = None,
    weight: Any = None,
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
    freq : str or timedelta, default=None
        The length of an interval, which must divide a day. By default it is that of
        evenly spaced rows, and an hour for events or for shorter rows to `aggregate`.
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
        columns are dropped. A mean leaves out empty values, and is NaN if all are.
        "p90" gives the counts below some thresholds from which a
        :class:`~skcqte.Scorecard` takes the metric "column:p90", and "driver:p10"
        does so for each driver's total in a day, which is then one interval. One
        statistic alone applies to every numeric column. With None each interval must
        have one row, and all its columns are kept.
    burn_in : str or timedelta, default=None
        Drop the rows this soon after a switch of arm. Sums and counts are not
        scaled up for the time lost.
    between : pair of str, default=None
        Keep only this part of the day, such as ``("07:00", "23:00")``.
    empty : {"absent", "zero"}, default="absent"
        What an interval with no rows becomes. "zero" suits sums and counts where
        no row means that nothing happened, and fills those whose arm the
        `schedule` gives or the log proves. Means are NaN there.
        A day with no rows at all always stays absent.
    date_order : {"dmy", "mdy", "ymd"}, default=None
        How to read text such as "04/05/2024", if the column leaves it open.
    schedule : data frame, default=None
        The planned arms: the columns `timestamp`, `treatment` and any `region`, with
        one row for each interval, or with `start` and `end` for each window. Its arms
        are used, under the name of `treatment` or else "treatment", and a warning says
        where a logged arm differs.
    by : str or int, default=None
        A column that puts the events into segments. Each aggregate then also comes for
        each segment, as "fare | airport=JFK", for a :class:`~skcqte.Scorecard`.
    weight : str or int, default=None
        A column of counts: each row stands for so many events, as a histogram's bucket
        does.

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
    frame = as_frame(table)
    timezone = read_timezone(timezone)
    check_option(empty, "empty", EMPTY)
    if date_order is not None:
        check_option(date_order, "date_order", DATE_ORDERS)
    roles = {"timestamp": timestamp, "region": region, "treatment": treatment, "by": by}
    keys = {
        role: frame.iloc[:, find_column(frame, key, role)]
        for role, key in roles.items()
        if key is not None or role == "timestamp"
    }
    given: dict[str, Any] = {role: str(column.name) for role, column in keys.items()}
    given |= {"freq": freq, "day_start": day_start, "timezone": timezone}
    given |= {"between": between, "burn_in": burn_in, "empty": empty}
    settings = Settings(**given, schedule=schedule)

    notes: list[str] = []
    stamps = keys["timestamp"]
    what = f"Column {show(stamps.name)}"
    refuse_missing(stamps.isna().to_numpy(), what, "a missing value")
    keys["timestamp"] = stamps = read_times(stamps, notes, timezone, date_order)
    rows = _read_rows(frame, keys, aggregate, weight, notes)
    by_unit = None
    for one in rows.statistics or ():
        if one.unit is not None:
            by_unit = Metric(one.column, percentile=one.percentile, unit=one.unit)
            settings = by_whole_days(settings, by_unit, notes)
    runs = None if schedule is None else _read_runs(settings, stamps.dt.tz, notes)
    with one_arm_a_day(by_unit):
        binned = bin_rows(rows, settings, runs, notes)
    if runs is not None and "treatment" in keys:
        notes += _compare_arms(rows, binned)
    values = binned.outcomes.columns
    if rows.statistics is not None:
        places = (
            binned.keys[keys["region"].name] if "region" in keys else [0] * len(values)
        )
        regions = pd.factorize(np.asarray(places))[0]
        values = to_frame(binned.outcomes, rows.statistics, settings.by, regions)
    panel = pd.concat([binned.keys, values], axis=1)
    notes = list(dict.fromkeys(notes))
    panel.attrs = {"warnings": list(map(str, notes))}
    emit(notes)
    return panel
