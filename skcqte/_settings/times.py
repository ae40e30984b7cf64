"""Lengths of time, times of day and zones, as people write them."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skcqte._messages import setting
from skcqte._validation import must_be
from skcqte.exceptions import InputError

MINUTE = 60_000_000  # all times are in microseconds
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d??):?([0-5]\d)?", re.IGNORECASE)
_NUMBER = r"\d+(?:\.\d*)?|\.\d+"
_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?\s*([ap]m)?", re.IGNORECASE)


def as_hours(label: Any) -> float:
    """Return a number as it is, a clock time in hours, and NaN for anything else."""
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(label) / pd.Timedelta(hours=1))
    if isinstance(label, datetime.time):
        return label.hour + label.minute / 60 + label.second / 3600
    if isinstance(label, str) and (clock := _CLOCK.fullmatch(label.strip())):
        hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4].lower() == "pm")
        return hour + minute / 60 + second / 3600
    try:
        return float(label) if isinstance(label, Real | str | np.bool_) else np.nan
    except ValueError:
        return np.nan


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
        raise must_be(name, "a length of time such as '30min'", value) from None


def as_duration(microseconds: int) -> str:
    """Write a length such that `read_duration` gives it back exactly."""
    for unit, size in (("min", MINUTE), ("s", 1_000_000)):
        if not microseconds % size:
            return f"{microseconds // size}{unit}"
    return f"{microseconds}us"


def read_time_of_day(value: Any, name: str) -> int:
    """Return a clock time such as "06:00" in microseconds after midnight."""
    hours = as_hours(value)
    if not 0 <= hours <= 24:
        raise must_be(name, "a clock time such as '06:00'", value)
    return round(hours * 3600) * 1_000_000


def read_timezone(timezone: Any) -> Any:
    """Require None, a zone that pandas knows, or an offset such as +0530.

    Markets can have one each.
    """
    if isinstance(timezone, Mapping):
        return {k: read_timezone(v or "none") for k, v in timezone.items()}
    if isinstance(timezone, str) and (offset := _OFFSET.fullmatch(timezone.strip())):
        timezone = f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    try:
        pd.Timestamp(0, tz=timezone)
    except (KeyError, OSError, TypeError, ValueError):
        example = "a name such as 'Europe/Berlin'"
        raise must_be(setting("timezone"), example, timezone) from None
    return timezone


def zone_name(zone: Any) -> Any:
    """Return a name that `read_timezone` reads back, for a zone of any library."""
    if isinstance(zone, Mapping):
        return {market: zone_name(one) for market, one in zone.items()}
    # dateutil's zones have no name, but say which file they came from.
    from_file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", repr(zone))
    names = [from_file[1] if from_file else str(zone)]
    if isinstance(zone, datetime.tzinfo) and zone.utcoffset(None) is not None:
        names.append(
            str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta()))
        )
    for name in names:
        with suppress(InputError):
            # pandas takes this one for whichever machine reads it.
            if name != "tzlocal()" and read_timezone(name):
                return name
    raise InputError(
        "The times' zone, {zone}, has no name to save. Set {@timezone} to one such as "
        "'Europe/Berlin'.",
        zone=str(zone),
    )
