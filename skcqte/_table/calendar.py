"""What the days' labels say about their order, and about when a market is open."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from skcqte._text import show
from skcqte._typing import Bools, Ints, Labels
from skcqte.exceptions import InputError

_NUMBERS = ("integer", "floating", "mixed-integer-float")
_FIRST_DATE = 600_000  # as a day's number. Any lower one only counts the days.


def as_dates(days: Labels) -> list[datetime.date] | None:
    """Return the days as dates, unless they are only numbered or named."""
    numbers = day_numbers(days)
    if numbers is None or numbers.min() < _FIRST_DATE:
        return None
    return list(map(datetime.date.fromordinal, numbers.tolist()))


def day_numbers(days: Labels) -> Ints | None:
    """Count the days on a calendar, if they are dates or small whole numbers."""
    index = pd.Index(days)
    if isinstance(index, pd.DatetimeIndex):
        dates = index.tz_localize(None).to_numpy().astype("datetime64[D]")
        return dates.astype(np.intp) + datetime.date(1970, 1, 1).toordinal()
    if index.inferred_type in _NUMBERS:
        numbers = index.to_numpy(dtype=float)
        if (numbers % 1).any() or np.abs(numbers).max() >= 1e8:
            return None
        if np.abs(numbers).max() < 1e6:
            return numbers.astype(np.intp)
        index = pd.Index(numbers.astype(np.int64).astype(str))  # such as 20240131
    try:
        if index.inferred_type == "string":
            index = pd.to_datetime(index, format="ISO8601")
        elif isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        return np.array([datetime.date.toordinal(day) for day in index], dtype=np.intp)
    except (TypeError, ValueError):
        return None


def open_weekdays(numbers: Ints) -> Bools:
    """Mark the remainders by 7 of open days. Under two weeks can show no closing."""
    return (np.bincount(numbers % 7, minlength=7) > 0) | (np.ptp(numbers) < 13)


def open_dates(known: Labels, start: Any, count: int) -> pd.DatetimeIndex:
    """Return `count` dates from `start` on, on the weekdays that some days are open."""
    dates = pd.date_range(start, periods=7 * count)
    ours = day_numbers(dates.to_numpy())
    theirs = day_numbers(known)
    if pd.Index(known).dtype.kind == "M" and ours is not None and theirs is not None:
        dates = dates[open_weekdays(theirs)[ours % 7]]
    return dates[:count]


def business_days(numbers: Ints) -> tuple[Ints, int]:
    """Count days with the closed weekdays left out, and return a week's count too."""
    is_open = open_weekdays(numbers)
    return numbers // 7 * is_open.sum() + is_open.cumsum()[numbers % 7], int(
        is_open.sum()
    )


def consecutive(days: Labels, is_series: bool) -> Bools:
    """Mark the days that come straight after the one before.

    The rows of a plain series may lie any fixed distance apart.
    """
    index = pd.Index(days)
    numbers = day_numbers(index)
    gaps = None if numbers is None else np.diff(numbers).astype(float)
    if is_series and (gaps is None or not gaps.all()):
        if index.inferred_type in _NUMBERS:
            gaps = np.diff(index.to_numpy(dtype=float))
        elif isinstance(index, pd.DatetimeIndex):
            gaps = (index[1:] - index[:-1]).total_seconds().to_numpy()
    if gaps is None or (gaps <= 0).any():
        raise InputError(
            "{@across_days=True} needs the order of the days, which labels such as "
            "{first} do not tell. Give dates, text such as '2024-04-23' or day "
            "numbers.",
            first=show(days[0]),
        )
    step = gaps.min() if is_series and len(gaps) else 1.0
    return np.r_[False, np.isclose(gaps, step)]
