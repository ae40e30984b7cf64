"""The order and spacing of the intervals of a day."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcqte._settings.times import as_hours
from skcqte._sources.columns import match_labels, read_labels, refuse_unseen
from skcqte._storage import record
from skcqte._text import show
from skcqte._typing import Floats, Ints, Labels

MAX_INTERVALS = 2880
_TIME = re.compile(r"(?<!\d)(\d\d?)(?::([0-5]\d))?(?!\d)\s*([ap]m)?", re.IGNORECASE)
_SLACK = 0.05  # of one step: lets 7.33 and 7.67 stand for thirds of an hour


def _values(labels: Any, what: str) -> Floats:
    values = np.array([as_hours(label) for label in labels], dtype=float)
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(
            f"{what} has {show(labels[bad[0]])}, which is not a time of day. Intervals "
            "are numbers, clock times such as '7:30' or an ordered categorical. "
            "Split timestamps with skcqte.preprocessing.make_panel first."
        )
    return values


def _time_in(label: Any) -> float:
    """Return the first clock time or number in a label such as "9 am" or "hour 9"."""
    hours = as_hours(label)
    if np.isnan(hours) and isinstance(label, str) and (found := _TIME.search(label)):
        hours = as_hours(f"{found[1]}:{found[2] or '00'}{found[3] or ''}")
    return hours


def _check_ranking(labels: Labels, what: str) -> None:
    """Refuse times that are ranked as text, and not as the day runs."""
    hours = np.array([_time_in(label) for label in labels])
    if np.isnan(hours).any() or len(set(hours)) < len(hours):
        return
    back = np.flatnonzero(np.diff(hours) < 0)
    alphabetical = list(map(str, labels)) == sorted(map(str, labels))
    crosses_midnight = len(back) == 1 and hours[-1] < hours[0] and not alphabetical
    counts_down = len(back) == len(hours) - 1 and not alphabetical
    if not len(back) or crosses_midnight or counts_down:
        return
    raise ValueError(
        f"{what} is an ordered categorical that does not run as a day does: it puts "
        f"{show(labels[back[0]])} before {show(labels[back[0] + 1])}. List the "
        "categories in the order of the day, or pass clock times as plain text."
    )


def _with_breaks(labels: Labels, hours: Floats) -> tuple[Labels, Floats]:
    """Fill any gaps of whole intervals, as between lunch and dinner.

    A gap that is as long as the night is left, since that day may cross midnight.
    """
    gaps = np.diff(hours)
    if len(gaps) < 2 or hours[0] < 0 or gaps.max() >= 24 - np.ptp(hours):
        return labels, hours
    places = (hours - hours[0]) / np.quantile(gaps, 0.5, method="lower")
    whole = np.rint(places).astype(np.intp)
    if np.abs(places - whole).max() > _SLACK or whole[-1] + 1 <= len(hours):
        return labels, hours
    every = np.interp(np.arange(whole[-1] + 1), whole, hours)
    filled: Labels = every.astype(
        labels.dtype if labels.dtype.kind in "iuf" else object
    )
    filled[whole] = labels
    return filled, every


@record("intervals")
@dataclass(frozen=True, eq=False)
class Intervals:
    """The intervals of a day, in order."""

    labels: Labels
    values: Floats | None  # None when only a categorical's order ranks them

    @classmethod
    def learn(cls, column: pd.Series, has_breaks: bool = False) -> "Intervals":
        """Order a column's intervals, and check that they are evenly spaced.

        If a day `has_breaks`, the intervals in which nothing is open are added.
        """
        what = f"Column {show(column.name)}"
        labels = read_labels(column)[1]
        if len(labels) > MAX_INTERVALS:
            raise ValueError(
                f"{what} has {len(labels):,} distinct values, and a day can have at "
                f"most {MAX_INTERVALS:,} intervals. If these are timestamps, split "
                "them with skcqte.preprocessing.make_panel first."
            )
        ranked = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
        if ranked:
            values = column.cat.categories.get_indexer(labels).astype(float)
            _check_ranking(labels[np.argsort(values)], what)
        else:
            values = _values(labels, what)
        values, first = np.unique(values, return_index=True)
        labels = labels[first]
        if has_breaks and not ranked:
            labels, values = _with_breaks(labels, values)

        steps = np.diff(values)
        if len(steps) and steps.max() > (1 + _SLACK) * steps.min():
            usual = np.quantile(steps, 0.5, method="lower")
            gap = np.argmax(np.abs(steps - usual))
            raise ValueError(
                f"{what} is not evenly spaced: the gap between {show(labels[gap])} "
                f"and {show(labels[gap + 1])} is {steps[gap] / usual:.3g} times the "
                "usual step. If the day crosses midnight, count on from its start "
                "(22, 23, 24, 25) or use an ordered categorical, and give the hours "
                "after midnight to the day before. If an interval is missing on "
                "every day, keep the part of the day on one side of it."
            )
        return cls(labels, None if ranked else values)

    def name(self, position: int) -> str:
        """Write an interval as the user knows it: 9.666... hours are 09:40."""
        label = self.labels[position]
        values = self.values
        if values is None or not isinstance(label, float) or not (values % 1).any():
            return show(label)
        seconds = values * 3600
        if (
            values.min() < 0
            or values.max() >= 48
            or not np.allclose(seconds, seconds.round(-1), atol=0.01)
        ):
            return f"{label:.4g}"
        minutes, second = divmod(round(seconds[position]), 60)
        clock = f"{minutes // 60 % 24:02}:{minutes % 60:02}"
        return f"{clock}:{second:02}" if second else clock

    def encode(self, column: pd.Series) -> Ints:
        """Return each row's interval, counted from 0."""
        if self.values is None:
            return match_labels(column, self.labels, "interval")
        codes, labels = read_labels(column)
        position = self._position(_values(labels, f"Column {show(column.name)}"))
        nearest = np.rint(position)
        unseen = ~(np.abs(position - nearest) < 1e-6)
        refuse_unseen(column, labels[unseen], self.labels, "interval")
        return nearest.astype(np.intp)[codes]

    def locate(self, times: list[Any]) -> Floats:
        """Return the place of any times of day on the scale 0, 1, 2, ..."""
        if self.values is None:
            named = {label: i for i, label in enumerate(self.labels)}
            position = np.array([named.get(time, np.nan) for time in times], float)
            # Categories that are times themselves also place the times between them.
            hours = np.unwrap([as_hours(label) for label in self.labels], period=24)
            between = np.isnan(position)
            if between.any() and (np.diff(hours) > 0).all():
                wanted = _values(np.array(times, dtype=object)[between], "times")
                wanted += 24 * (wanted < hours[0])
                position[between] = Intervals(self.labels, hours)._position(wanted)
        else:
            position = self._position(_values(times, "times"))
        if len(outside := np.flatnonzero(np.isnan(position))):
            raise ValueError(
                f"The time {show(times[outside[0]])} is not between the first "
                f"interval, {show(self.labels[0])}, and the last, "
                f"{show(self.labels[-1])}."
            )
        return position

    def _position(self, values: Floats) -> Floats:
        assert self.values is not None
        slack = 1e-9 * np.ptp(self.values)
        inside = (values >= self.values[0] - slack) & (
            values <= self.values[-1] + slack
        )
        position = np.interp(values, self.values, np.arange(len(self.values)))
        return np.where(inside, position, np.nan)
