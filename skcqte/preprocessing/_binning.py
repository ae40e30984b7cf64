"""The steps from timestamped rows to a panel, for `make_panel` and `analyze` alike."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._panel.columns import read_labels, refuse_missing
from skcqte._panel.derived import NO_LABEL, check_segments, segment_name
from skcqte._panel.layout import learn_regions
from skcqte._text import as_text, show
from skcqte._typing import Bools, Ints
from skcqte.preprocessing import _trim, _zeros
from skcqte.preprocessing._aggregate import Summary, summarise
from skcqte.preprocessing._clock import DAY, HOUR, Clock, wall_clock
from skcqte.preprocessing._dates import read_times
from skcqte.preprocessing._log import Log, window_length
from skcqte.preprocessing._schedule import Schedule, check_zones


class Rows(NamedTuple):
    """A table's columns, all in one order."""

    keys: dict[str, pd.Series]  # the timestamp, and any region, treatment and by
    values: pd.DataFrame  # kept as they are, if there are no `summaries`
    summaries: list[Summary] | None
    # If the source has grouped its events: their number, and the last one's delay.
    events: Ints | None = None
    spread: Ints | None = None


@dataclass(frozen=True)
class Binning:
    """The settings of `make_panel`. `empty` can also be "open", as `analyze` has it."""

    freq: Any
    day_start: Any
    timezone: Any
    between: Any
    burn_in: Any
    empty: str
    date_order: str | None

    def run(
        self, rows: Rows, plan: Any, notes: list[str]
    ) -> tuple[pd.DataFrame, Clock]:
        """Return the panel, and its grid. `plan` is a `Schedule`, its table or None."""
        self._check(rows, plan is not None)
        log, zone = self._place(rows, notes)
        in_part, span = (
            log.clock.part_of_day(self.between),
            (log.slot.min(), log.slot.max()),
        )
        log, changed = _trim.without_clock_changes(log, zone or self.timezone, notes)
        length = window_length(log)
        if plan is not None:
            if not isinstance(plan, Schedule):
                plan = Schedule.read(plan, zone or self.timezone, notes)
            if self.timezone is None and "/" not in str(zone):  # no market's own zone
                check_zones(zone, plan.zone)
            log = _scheduled(log, plan, in_part, notes)
        if length is not None and any(
            s.statistic == "events" for s in rows.summaries or []
        ):
            raise ValueError(
                "A percentile is one of single events, and these rows are evenly "
                "spaced totals. Export one row for each event, or ask for quantiles of "
                "the totals instead."
            )
        log, cut = _trim.whole_intervals(log, length, in_part, self.empty, notes)
        additive = any(one.statistic != "mean" for one in rows.summaries or [])
        if self.burn_in is not None:
            log = _trim.without_burn_in(log, self.burn_in, length, additive, notes)
        log = _trim.within(log, in_part, notes)

        keys, arm, (data, means) = (
            log.groups[1],
            _one_arm_each(log),
            _combine(log, rows, notes),
        )
        if self.empty == "zero" or (
            self.empty == "open" and additive and length is None
        ):
            empty = _zeros.empty_keys(
                log, in_part, span, np.concatenate([changed, cut])
            )
            empty = _zeros.while_open(log, empty) if self.empty == "open" else empty
            keys, arm, data = _zeros.with_zeros(log, empty, data, means, plan, notes)
        return pd.concat(
            [_key_columns(log, rows.keys, keys, arm), data], axis=1
        ), log.clock

    def _check(self, rows: Rows, is_scheduled: bool) -> None:
        """Refuse a result whose columns would clash, or could not be filled."""
        keys, summaries = rows.keys, rows.summaries
        names = [keys[role].name for role in ("region", "treatment") if role in keys]
        names += list(rows.values) if summaries is None else [s.name for s in summaries]
        names += ["treatment"] * (is_scheduled and "treatment" not in keys)
        index = pd.Index(["day", "interval", *names])
        if index.has_duplicates:
            raise ValueError(
                "The result would have two columns named "
                f"{show(index[index.duplicated()][0])}. Rename or drop that "
                "column of the table."
            )
        if self.empty == "zero" and all(s.statistic == "mean" for s in summaries or []):
            raise ValueError(
                "empty='zero' needs an aggregate of sums or counts, since an empty "
                "interval has no mean. Add one, or leave empty out."
            )
        if "by" in keys and summaries is None:
            raise ValueError("With by, set aggregate to say how to combine the events.")

    def _place(self, rows: Rows, notes: list[str]) -> tuple[Log, Any]:
        """Return the rows on the clock's grid, and the zone that their times have."""
        clock = Clock.read(
            self.freq if self.freq is not None else "1h", self.day_start or 0
        )
        stamps = rows.keys["timestamp"]
        what = f"Column {show(stamps.name)}"
        refuse_missing(stamps.isna().to_numpy(), what, "a missing value")
        times = read_times(stamps, notes, self.timezone, self.date_order)
        wall, order = wall_clock(times), np.arange(len(times), dtype=np.intp)
        place, arm, regions, arms = np.int64(0) * wall, np.int64(0) * wall, None, None
        if "region" in rows.keys:
            place, regions = learn_regions(rows.keys["region"])
        if "treatment" in rows.keys:
            arm, arms = read_labels(rows.keys["treatment"])

        def on(clock: Clock) -> Log:
            slot, offset = clock.locate(wall)
            key = slot if regions is None else slot * len(regions) + place
            last = None if rows.spread is None else offset + rows.spread
            return Log(
                clock,
                regions,
                arms,
                order,
                key,
                offset,
                arm.astype(np.int32),
                rows.events,
                last,
            )

        log = on(clock)
        length = None if self.freq is not None else window_length(log)
        if (
            length
            and not DAY % length
            and length != HOUR
            and (length > HOUR or rows.summaries is None)
        ):
            start = (
                clock.start
                if self.day_start not in (None, "00:00")
                else wall.min() % length
            )
            log = on(Clock(int(start), length))
        return log, times.dt.tz


def _scheduled(log: Log, plan: Schedule, in_part: Bools, notes: list[str]) -> Log:
    """Give each row the arm of the schedule."""
    n_arms = 1 if log.arms is None else len(log.arms)
    group, pairs = pd.factorize(log.key * n_arms + log.arm)
    keys, arm = np.divmod(pairs, n_arms)
    needed = in_part[keys // log.n_regions % log.clock.per_day]
    weights = np.bincount(group, log.count).astype(np.int64)[needed]
    logged = None if log.arms is None else log.arms[arm[needed]]
    codes = np.zeros(len(keys), np.int32)
    codes[needed] = plan.assign(
        *log.locate(keys[needed]), log.clock.step, logged, weights, notes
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


def read_segments(column: pd.Series) -> tuple[Ints, list[str]]:
    """Return each row's segment, and the segments' labels as text."""
    codes, labels = pd.factorize(column)
    check_segments(len(labels), column.name)
    if labels.inferred_type == "floating" and not (labels % 1).any():
        labels = labels.astype(np.int64)  # which an empty cell had made floats
    names = [as_text(label).strip() or NO_LABEL for label in labels]
    ranks, known = pd.factorize(
        pd.Index(names + [NO_LABEL] * bool(codes.min() < 0)), sort=True
    )
    return ranks[codes], list(known)


def _combine(log: Log, rows: Rows, notes: list[str]) -> tuple[pd.DataFrame, list[Any]]:
    """Return one row of values for each interval, and the names of the means."""
    group, keys = log.groups
    if rows.summaries is None:
        if len(keys) < log.size():
            raise ValueError(
                f"There is more than one row in the intervals at "
                f"{log.name(keys[np.bincount(group, log.count) > 1])}. If the rows are "
                "events or shorter windows, set aggregate to say how to combine them. "
                "Otherwise name the region, set timezone for a repeated hour, or drop "
                "duplicates."
            )
        return rows.values.iloc[log.row[np.argsort(group)]].reset_index(drop=True), []
    data, means, by = dict[Any, Any](), [], rows.keys.get("by")
    segment, labels = (None, []) if by is None else read_segments(by)
    for one in rows.summaries:
        found = {one.name: summarise(log, one, notes)[:, 0]}
        if by is not None:
            parts = summarise(log, one, [], segment, len(labels)).T
            names = (segment_name(one.name, by.name, label) for label in labels)
            found |= dict(zip(names, parts, strict=True))
        data |= found
        means += list(found) * (one.statistic == "mean")
    return pd.DataFrame(data, range(len(keys))), means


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
