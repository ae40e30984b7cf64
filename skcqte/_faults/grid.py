"""A table's rows by day, interval and region, and their names for a message."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcqte._table.calendar import day_numbers
from skcqte._table.variables import Variables
from skcqte._text import as_text, first_few, show, show_all
from skcqte._typing import Bools, Floats, Ints

_FEW = 3  # rows, which are named one by one


def name_days(labels: Any, numbers: Ints) -> str:
    """Name some days, in order, with consecutive ones as a stretch."""
    breaks = np.flatnonzero(np.diff(numbers) != 1) + 1
    stretches = np.split(np.arange(len(numbers)), breaks)
    ends = (
        dict.fromkeys(as_text(labels[i]) for i in one[[0, -1]]) for one in stretches
    )
    return first_few(" to ".join(pair) for pair in ends)


def stretches(marks: Bools) -> Ints:
    """Give a number to each stretch of marks down a column."""
    by_column = marks.reshape(len(marks), -1).T
    starts = ~by_column
    starts[:, 0] = True
    numbers = np.cumsum(starts, dtype=np.intp).reshape(by_column.shape)
    return numbers.T.reshape(marks.shape)


@dataclass(frozen=True, eq=False)
class Grid:
    """Where each row of a table lies. Arrays are (n_days, n_intervals, n_regions)."""

    day: Ints
    interval: Ints
    region: Ints
    days: pd.Index
    intervals: pd.Index
    regions: pd.Index  # a table with none has one

    @classmethod
    def of(cls, frame: pd.DataFrame, variables: Variables) -> "Grid":
        """Lay out a table."""
        day, days = pd.factorize(frame[variables.day], sort=True)
        interval, intervals = pd.factorize(frame[variables.interval], sort=True)
        if (places := variables.places(frame)) is None:
            places = pd.Series(0, frame.index)
        region, regions = pd.factorize(places, sort=True)
        return cls(day, interval, region, days, intervals, regions)

    @property
    def numbers(self) -> Ints:
        """The days' numbers on a calendar, or else their ranks."""
        numbers = day_numbers(self.days.to_numpy())
        return np.arange(len(self.days)) if numbers is None else numbers

    def spread(self, column: Any) -> Floats:
        """Lay out a column, with NaN where a row is absent."""
        shape = len(self.days), len(self.intervals), len(self.regions)
        values = np.full(shape, np.nan)
        values[self.day, self.interval, self.region] = column
        return values

    def rows(self, marks: Bools) -> Bools:
        """Turn marks on the grid into marks on the table's rows."""
        return marks[self.day, self.interval, self.region]

    def name(self, rows: Bools) -> str:
        """Name the days of some rows, and their regions if those are not all."""
        if rows.sum() <= _FEW:
            cells = zip(
                self.day[rows], self.interval[rows], self.region[rows], strict=True
            )
            return ", ".join(self.name_cell(*cell) for cell in sorted(cells))
        days = np.unique(self.day[rows])
        text = name_days(self.days[days], self.numbers[days])
        regions = np.unique(self.region[rows])
        if len(regions) == len(self.regions):
            return text
        return f"{text} in {show_all(self.regions[regions])}"

    def name_cell(self, day: int, interval: int, region: int) -> str:
        """Name one row."""
        label = self.intervals[interval]
        time = f"{label:g}" if isinstance(label, float) else as_text(label)
        text = f"{as_text(self.days[day])} in interval {time}"
        if len(self.regions) == 1:
            return text
        return f"{text} of {show(self.regions[region])}"
