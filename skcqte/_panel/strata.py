"""The groups of days within which a permutation test moves schedules."""

from typing import Any

import numpy as np

from skcqte._panel.calendar import day_numbers
from skcqte._panel.columns import as_frame, find_column, read_labels
from skcqte._text import show
from skcqte._typing import Ints, Labels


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
