"""The groups of days within which a permutation test moves schedules."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from skcqte._panel.columns import as_frame, find_column, read_labels
from skcqte._text import show
from skcqte._typing import Ints, Labels


def day_numbers(days: Labels) -> Ints | None:
    """Count the days on a calendar, if they are dates or small whole numbers."""
    index = pd.Index(days)
    if index.inferred_type in ("integer", "floating", "mixed-integer-float"):
        numbers = index.to_numpy(dtype=float)
        # Larger ones are dates such as 20240131, which do not count days.
        counts_days = (numbers % 1 == 0).all() and np.abs(numbers).max() < 1e6
        return numbers.astype(np.intp) if counts_days else None
    try:
        if index.inferred_type == "string":
            index = pd.to_datetime(index, format="ISO8601")
        return np.array([datetime.date.toordinal(day) for day in index], dtype=np.intp)
    except (TypeError, ValueError):
        return None


def read_strata(X: Any, strata: Any, day: Ints, days: Labels) -> Ints:
    """Return each day's stratum, given each row's `day` and the days' labels."""
    if strata is None:
        return np.zeros(len(days), dtype=np.intp)
    frame = as_frame(X)
    if isinstance(strata, str) and strata == "weekday" and strata not in frame.columns:
        numbers = day_numbers(days)
        if numbers is None:
            raise ValueError(
                "strata='weekday' needs days that are dates, text such as "
                f"'2024-04-23' or day numbers, but the first is {show(days[0])}. "
                "Convert them, or give strata a column that holds the weekday."
            )
        return numbers % 7
    column = frame.iloc[:, find_column(frame, strata, "strata")]
    codes = read_labels(column)[0]
    result = np.empty(len(days), dtype=np.intp)
    result[day] = codes
    if len(mixed := day[result[day] != codes]):
        raise ValueError(
            f"Column {show(column.name)} changes within day {show(days[mixed[0]])}. "
            "Give strata a column that is constant within each day."
        )
    return result
