"""From timestamped rows to intervals, for `make_panel` and `analyze` alike."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skcqte._settings.declared import Settings
from skcqte._settings.times import DAY, HOUR
from skcqte._sources.columns import read_labels
from skcqte._table import trim, zeros
from skcqte._table.aggregate import aggregate
from skcqte._table.arms import interval_arms, with_scheduled_arms
from skcqte._table.clock import Clock, wall_clock
from skcqte._table.log import Log, window_length
from skcqte._table.outcomes import Outcomes
from skcqte._table.rows import Rows
from skcqte._table.schedule import Runs
from skcqte._table.variables import learn_regions
from skcqte._text import show
from skcqte._typing import Ints
from skcqte.exceptions import InputError


class Binned(NamedTuple):
    """One row for each day, interval and region."""

    keys: pd.DataFrame  # `day`, `interval`, and any region and arm
    outcomes: Outcomes
    clock: Clock
    place: Ints  # among these, of each of the source's rows, or -1 if it is left out

    @property
    def frame(self) -> pd.DataFrame:
        """The keys beside the outcomes' columns."""
        return pd.concat([self.keys, self.outcomes.columns], axis=1)


def _arm_column(rows: Rows) -> str:
    return rows.keys["treatment"].name if "treatment" in rows.keys else "treatment"


def _check(rows: Rows, settings: Settings, is_scheduled: bool) -> None:
    """Refuse a result whose columns would clash, or could not be filled."""
    names = ["day", "interval"]
    if "region" in rows.keys:
        names.append(rows.keys["region"].name)
    if is_scheduled or "treatment" in rows.keys:
        names.append(_arm_column(rows))
    values = (
        rows.values if rows.statistics is None else [s.name for s in rows.statistics]
    )
    index = pd.Index([*names, *values])
    if index.has_duplicates:
        raise ValueError(
            "The result would have two columns named "
            f"{show(index[index.duplicated()][0])}. Rename or drop that column of the "
            "table."
        )
    if settings.empty == "zero" and not rows.is_additive:
        raise InputError(
            "{@empty=zero} needs an {@aggregate} of sums or counts, since an empty "
            "interval has no mean. Add one, or leave {@empty} out."
        )
    if "by" in rows.keys and rows.statistics is None:
        raise InputError(
            "With {@by}, set {@aggregate} to say how to combine the events."
        )


def on_clock(rows: Rows, settings: Settings) -> Log:
    """Put the rows on the clock's grid. By default, evenly spaced ones set its step."""
    wall = wall_clock(rows.keys["timestamp"])
    place = arm = np.zeros(len(wall), np.intp)
    regions = arms = None
    if "region" in rows.keys:
        place, regions = learn_regions(rows.keys["region"])
    if "treatment" in rows.keys:
        arm, arms = read_labels(rows.keys["treatment"])

    def on(clock: Clock) -> Log:
        slot, offset = clock.locate(wall)
        return Log(
            clock,
            regions,
            arms,
            row=np.arange(len(wall), dtype=np.intp),
            key=slot if regions is None else slot * len(regions) + place,
            offset=offset,
            arm=arm.astype(np.int32),
            count=rows.events,
            last=None if rows.spread is None else offset + rows.spread,
            markets=None
            if rows.markets is None
            else rows.markets.loc[regions].to_numpy(),
        )

    if settings.freq is not None:
        return on(Clock.read(settings.freq, settings.day_start))
    hourly = on(Clock.read("1h", settings.day_start))
    length = window_length(hourly)
    if not length or DAY % length or length == HOUR:
        return hourly
    if length < HOUR and rows.statistics is not None:
        return hourly
    is_start_given = settings.day_start not in (None, "00:00")
    start = hourly.clock.start if is_start_given else wall.min() % length
    return on(Clock(int(start), length))


def _as_they_are(log: Log, values: pd.DataFrame) -> Outcomes:
    group, keys = log.groups
    if len(keys) < log.size():
        raise InputError(
            "There is more than one row in the intervals at {times}. If the rows are "
            "events or shorter windows, set {@aggregate} to say how to combine them. "
            "Otherwise set {@region} or {@market}, set {@timezone} for a repeated "
            "hour, or drop duplicates.",
            times=log.name(keys[np.bincount(group, log.count) > 1]),
        )
    return Outcomes(values.iloc[log.row[np.argsort(group)]].reset_index(drop=True))


def _key_columns(log: Log, rows: Rows, keys: Ints, arms: Ints) -> pd.DataFrame:
    columns = log.clock.keys(keys // log.n_regions)
    if log.regions is not None:
        columns[rows.keys["region"].name] = log.regions[keys % log.n_regions]
    if log.arms is not None:
        columns[_arm_column(rows)] = log.arms[arms]
    return pd.DataFrame(columns)


def bin_rows(
    rows: Rows, settings: Settings, runs: Runs | None, notes: list[str]
) -> Binned:
    """Give each whole interval one row, with the arm of any schedule's `runs`."""
    _check(rows, settings, runs is not None)
    log = on_clock(rows, settings)
    in_part = log.clock.part_of_day(settings.between)
    spans = log.spans()
    zone = rows.keys["timestamp"].dt.tz or settings.timezone
    log, changed = trim.without_clock_changes(log, zone, notes)
    length = window_length(log)  # None for events
    if runs is not None:
        log = with_scheduled_arms(log, runs, in_part)
    if length is not None and any(s.percentile for s in rows.statistics or []):
        raise ValueError(
            "A percentile is one of single events, and these rows are evenly spaced "
            "totals. Export one row for each event, or ask for quantiles of the totals "
            "instead."
        )
    log, cut = trim.whole_intervals(log, length, in_part, settings.empty, notes)
    if settings.burn_in is not None:
        log = trim.without_burn_in(
            log, settings.burn_in, length, rows.is_additive, notes
        )
    log = trim.within(log, in_part, notes)

    left_out = np.concatenate([changed, cut])
    empty = np.empty(0, np.int64)
    if settings.empty == "zero":
        empty = zeros.empty_keys(log, in_part, spans, left_out)
    elif settings.empty is None and rows.is_additive and length is None:
        empty = zeros.while_open(log, zeros.empty_keys(log, in_part, spans, left_out))
    keys, arms = interval_arms(log, empty, runs, notes)

    if rows.statistics is None:
        outcomes = _as_they_are(log, rows.values)
    else:
        by = rows.keys.get("by")
        outcomes = aggregate(log, keys, rows.statistics, rows.tallies, by, notes)
    group, filled = log.groups
    place = np.full(len(rows.values), -1)
    place[log.row] = np.searchsorted(keys, filled)[group]
    return Binned(_key_columns(log, rows, keys, arms), outcomes, log.clock, place)
