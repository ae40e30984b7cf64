"""The grid of intervals on the local clock.

Times are microseconds on the wall clock. A slot is one interval of one day,
counted from the start of the day that begins on 1 January 1970.
"""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skcqte._panel.intervals import MAX_INTERVALS, as_hours
from skcqte._text import show
from skcqte._typing import Bools, Ints

MINUTE = 60_000_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d??):?([0-5]\d)?", re.IGNORECASE)
_NUMBER = r"\d+(?:\.\d*)?|\.\d+"


def _spelled_out(text: str) -> float | str:
    """Return minutes, or text with no stray mark, which pandas would skip."""
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if re.fullmatch(r"\d+:[0-5]\d(:[0-5]\d)?", text):
        return 60 * as_hours(text)
    text = "1" + text if text.isalpha() else text
    if not re.fullmatch(
        rf"(?:(?:{_NUMBER}) ?[a-z]+ ?)+|\d+ days? \d\d:\d\d:\d\d", text
    ):
        raise ValueError(text)
    return re.sub(r"(?<![a-z])d\b", "D", re.sub(r"(?<!\d)\.", "0.", text))


def read_duration(value: Any, name: str) -> int:
    """Return a length such as "30min" in microseconds. A bare number is minutes."""
    try:
        if isinstance(value, str):
            value = _spelled_out(value.strip().lower())
        if isinstance(value, Real) and not isinstance(value, np.timedelta64):
            return round(float(value) * MINUTE)
        return int(pd.Timedelta(value) // pd.Timedelta(microseconds=1))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be a length of time such as '30min', got {show(value)}."
        ) from None


def read_time_of_day(value: Any, name: str) -> int:
    """Return a clock time such as "06:00" in microseconds after midnight."""
    hours = as_hours(value)
    if not 0 <= hours <= 24:
        raise ValueError(
            f"{name} must be a clock time such as '06:00', got {show(value)}."
        )
    return round(hours * 3600) * 1_000_000


def read_timezone(timezone: Any) -> Any:
    """Require None, a zone that pandas knows, or an offset such as +0530."""
    if isinstance(timezone, str) and (offset := _OFFSET.fullmatch(timezone.strip())):
        timezone = f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    try:
        pd.Timestamp(0, tz=timezone)
    except (KeyError, OSError, TypeError, ValueError):
        raise ValueError(
            f"timezone must be a name such as 'Europe/Berlin', got {show(timezone)}."
        ) from None
    return timezone


def wall_clock(times: pd.Series) -> Ints:
    """Return what the local clock showed."""
    return times.dt.tz_localize(None).to_numpy(dtype="datetime64[us]").astype(np.int64)


@dataclass(frozen=True)
class Clock:
    """When a day starts, and how long its intervals are."""

    start: int
    step: int

    @classmethod
    def read(cls, freq: Any, day_start: Any) -> "Clock":
        """Check the user's settings."""
        step = read_duration(freq, "freq")
        if step < DAY // MAX_INTERVALS or DAY % step:
            raise ValueError(
                f"freq must divide a day into at most {MAX_INTERVALS:,} equal "
                f"intervals, as '30min', '1h' and '160min' do, got {show(freq)}."
            )
        return cls(read_time_of_day(day_start, "day_start") % DAY, step)

    @property
    def per_day(self) -> int:
        """The number of intervals in a day."""
        return DAY // self.step

    def locate(self, wall: Ints) -> tuple[Ints, Ints]:
        """Return each time's slot, and how far into the slot it is."""
        return np.divmod(wall - self.start, self.step)

    def name(self, slot: int) -> str:
        """Write the time at which a slot starts."""
        time = pd.Timestamp(int(slot) * self.step + self.start, unit="us")
        return f"{time:%Y-%m-%d %H:%M}"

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
            raise ValueError(f"between must be two clock times, got {show(between)}.")
        first, last = (
            (read_time_of_day(time, "between") - self.start) % DAY for time in between
        )
        last = last or DAY
        if first % self.step or last % self.step or first >= last:
            raise ValueError(
                f"between is {show(between[0])} to {show(between[1])}, but both must "
                "be edges of intervals of the same day. Set day_start to the first."
            )
        kept[first // self.step : last // self.step] = True
        return kept

    def changed_slots(self, slots: Ints, timezone: Any) -> Ints:
        """Return the slots, around those given, that a clock change cuts or repeats."""
        changed: list[int] = []
        if timezone is not None:
            probe = 15 * MINUTE  # clocks change on a quarter of an hour
            days = np.unique(
                np.unique(slots // self.per_day)[:, None] + np.arange(-1, 3)
            )
            utc = (days[:, None] * DAY + np.arange(0, DAY, probe)).ravel()
            zoned = pd.Series(pd.to_datetime(utc, unit="us", utc=True)).dt.tz_convert(
                timezone
            )
            offset = wall_clock(zoned) - utc
            for i in np.flatnonzero((np.diff(offset) != 0) & (np.diff(utc) == probe)):
                before, after = np.sort(utc[i + 1] + offset[i : i + 2])
                first, last = self.locate(np.array([before, after - 1]))[0]
                changed += range(first, last + 1)
        result = np.array(changed, dtype=np.int64)
        return result[(result >= slots.min()) & (result <= slots.max())]
