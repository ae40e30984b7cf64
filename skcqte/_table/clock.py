"""The grid of intervals on the local clock.

Times are microseconds on the wall clock. A slot is one interval of one day,
counted from the start of the day that begins on 1 January 1970.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._messages import setting
from skcqte._settings.times import DAY, HOUR, MINUTE, read_duration, read_time_of_day
from skcqte._table.intervals import MAX_INTERVALS
from skcqte._text import show
from skcqte._typing import Bools, Ints
from skcqte._validation import must_be
from skcqte.exceptions import InputError


def read_day_start(day_start: Any) -> int:
    """Return when a day starts, in microseconds after midnight."""
    return read_time_of_day(day_start or 0, setting("day_start")) % DAY


def clock_time(microseconds: int) -> str:
    """Write a time on the wall clock, to the minute."""
    return f"{pd.Timestamp(microseconds, unit='us'):%Y-%m-%d %H:%M}"


def wall_clock(times: pd.Series) -> Ints:
    """Return what the local clock showed."""
    return times.dt.tz_localize(None).to_numpy(dtype="datetime64[us]").astype(np.int64)


def utc_offsets(instants: Ints, timezone: Any) -> Ints:
    """Return how far a zone's clock is ahead of UTC at some instants."""
    times = pd.Series(pd.to_datetime(instants, unit="us", utc=True))
    return wall_clock(times.dt.tz_convert(timezone)) - instants


class ClockChange(NamedTuple):
    """An instant at which a zone's offset changes."""

    at: int  # in UTC
    offsets: tuple[int, int]  # before and after


def clock_changes(days: Ints, timezone: Any) -> list[ClockChange]:
    """Return the changes on some days, which are counted from 1970 and in order."""
    probe = 15 * MINUTE  # clocks change on a quarter of an hour
    utc = (days[:, None] * DAY + np.arange(0, DAY, probe)).ravel()
    offsets = utc_offsets(utc, timezone)
    found = np.flatnonzero((np.diff(offsets) != 0) & (np.diff(utc) == probe))
    return [ClockChange(utc[i + 1], (offsets[i], offsets[i + 1])) for i in found]


@dataclass(frozen=True)
class Clock:
    """When a day starts, and how long its intervals are."""

    start: int
    step: int

    @classmethod
    def read(cls, freq: Any, day_start: Any) -> "Clock":
        """Check the user's settings."""
        step = read_duration(freq, setting("freq"))
        if step < DAY // MAX_INTERVALS or DAY % step:
            raise InputError(
                "{@freq} must divide a day into at most {most:,} equal intervals, as "
                "'30min', '1h' and '160min' do, got {freq}.",
                most=MAX_INTERVALS,
                freq=show(freq),
            )
        return cls(read_day_start(day_start), step)

    @property
    def per_day(self) -> int:
        """The number of intervals in a day."""
        return DAY // self.step

    def locate(self, wall: Ints) -> tuple[Ints, Ints]:
        """Return each time's slot, and how far into the slot it is."""
        return np.divmod(wall - self.start, self.step)

    def name(self, slot: int) -> str:
        """Write the time at which a slot starts."""
        return clock_time(int(slot) * self.step + self.start)

    def keys(self, slots: Ints) -> dict[str, Any]:
        """Return the date on which each slot's day starts, and its hour from then."""
        day, interval = np.divmod(slots, self.per_day)
        time = self.start + interval * self.step
        whole = self.start % HOUR == self.step % HOUR == 0
        return {
            "day": day.astype("datetime64[D]").astype("datetime64[s]"),
            "interval": time // HOUR if whole else time / HOUR,
        }

    def part_of_day(self, between: Any) -> Bools:
        """Mark the intervals of a day that lie between two clock times."""
        kept = np.full(self.per_day, between is None)
        if between is None:
            return kept
        if np.ndim(between) != 1 or len(between) != 2:
            raise must_be(setting("between"), "two clock times", between)
        first, last = (
            (read_time_of_day(time, setting("between")) - self.start) % DAY
            for time in between
        )
        last = last or DAY
        if first % self.step or last % self.step or first >= last:
            raise InputError(
                "{@between} is {first} to {last}, but both must be edges of intervals "
                "of the same day. Set {@day_start} to the first.",
                first=show(between[0]),
                last=show(between[1]),
            )
        kept[first // self.step : last // self.step] = True
        return kept

    def changed_slots(self, slots: Ints, timezone: Any) -> Ints:
        """Return the slots, around those given, that a clock change cuts or repeats."""
        changed: list[int] = []
        if timezone is not None:
            days = np.unique(slots // self.per_day)[:, None] + np.arange(-1, 3)
            for change in clock_changes(np.unique(days), timezone):
                before, after = sorted(change.at + one for one in change.offsets)
                first, last = self.locate(np.array([before, after - 1]))[0]
                changed += range(first, last + 1)
        result = np.array(changed, dtype=np.int64)
        return result[(result >= slots.min()) & (result <= slots.max())]
