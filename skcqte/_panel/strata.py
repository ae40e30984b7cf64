"""The groups of days within which a permutation test moves schedules."""

from typing import Any

import numpy as np

from skcqte._sources.columns import as_frame, find_column, read_labels
from skcqte._table.calendar import day_numbers
from skcqte._text import show
from skcqte._typing import Ints, Labels
from skcqte.exceptions import InputError


def read_strata(X: Any, strata: Any, day: Ints, days: Labels) -> Ints:
    """Return each day's stratum, given each row's `day` and the days' labels."""
    if strata is None:
        return np.zeros(len(days), dtype=np.intp)
    frame = as_frame(X)
    if isinstance(strata, str) and strata == "weekday" and strata not in frame.columns:
        numbers = day_numbers(days)
        if numbers is None:
            raise InputError(
                "{@strata=weekday} needs days that are dates, text such as "
                "'2024-04-23' or day numbers, but the first is {first}. Convert them, "
                "or give {@strata} a column that holds the weekday.",
                first=show(days[0]),
            )
        return numbers % 7
    column = frame.iloc[:, find_column(frame, strata, "strata")]
    codes = read_labels(column)[0]
    result = np.empty(len(days), dtype=np.intp)
    result[day] = codes
    if len(mixed := day[result[day] != codes]):
        raise InputError(
            "Column {name} changes within day {day}. Give {@strata} a column that is "
            "constant within each day.",
            name=show(column.name),
            day=show(days[mixed[0]]),
        )
    return result
