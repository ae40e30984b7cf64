"""The segments of a table's rows, by the calendar, by a column, or by several."""

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from skcqte._messages import setting
from skcqte._models.lag.modifiers import random_walk
from skcqte._panel.build import Experiment
from skcqte._settings.choices import CALENDAR
from skcqte._settings.rule import WEEKDAYS
from skcqte._sources.columns import find_column
from skcqte._table.calendar import as_dates, day_numbers
from skcqte._table.outcomes import check_segments, read_segments
from skcqte._table.segments import as_measure, crossed_labels, in_bands, quartile_edges
from skcqte._typing import Floats, Ints
from skcqte.exceptions import InputError


class Partition(NamedTuple):
    """The segments of a table's rows."""

    codes: Ints  # (n_rows,)
    labels: list[str]
    is_ordered: bool = False  # as hours, weeks and bands are
    numbers: pd.Series | None = None  # that were cut into bands
    modifiers: Floats | None = None  # (n, n_segments), for several columns together

    def basis(self) -> Floats:
        """Return the modifiers by which an effect may vary over the segments."""
        if self.modifiers is not None:
            return self.modifiers
        count = len(self.labels)
        return random_walk(count) if self.is_ordered else np.eye(count)

    def without_holdouts(self, experiment: Experiment) -> "Partition":
        """Drop the segments that have only holdouts' rows, which count in none."""
        is_held = experiment.panel.held[experiment.places.region]
        kept = np.unique(self.codes[~is_held])
        return self._replace(
            codes=np.where(is_held, 0, np.searchsorted(kept, self.codes)),
            labels=[self.labels[i] for i in kept],
            modifiers=None if self.modifiers is None else self.modifiers[:, kept],
        )


def weekdays(experiment: Experiment) -> Ints | None:
    """Return each day's weekday, from Monday on, if the days are dates."""
    dates = as_dates(experiment.days)
    return None if dates is None else np.array([day.weekday() for day in dates])


def _by_calendar(by: str, experiment: Experiment) -> Partition:
    places = experiment.places
    intervals = experiment.layout.intervals
    if by == "hour":
        hours = (
            np.arange(len(intervals.labels))
            if intervals.values is None
            else intervals.values
        )
        codes, labels = pd.factorize(np.floor(hours + 1e-9).astype(int), sort=True)
        return Partition(codes[places.interval], list(map(str, labels)), True)
    if (numbers := day_numbers(experiment.days)) is None:
        raise InputError(
            "{by} needs days that are dates or day numbers.", by=setting("by", by)
        )
    if by == "week":
        codes, weeks = pd.factorize((numbers - numbers.min()) // 7, sort=True)
        return Partition(codes[places.day], [f"week {k + 1}" for k in weeks], True)
    dated = weekdays(experiment)
    codes, days = pd.factorize(numbers % 7 if dated is None else dated, sort=True)
    names = [f"weekday {d}" if dated is None else WEEKDAYS[d] for d in days]
    return Partition(codes[places.day], names)


def read_partition(
    by: Hashable, experiment: Experiment, frame: pd.DataFrame
) -> Partition:
    """Return the segments of one column of a table, or of a word of the calendar."""
    if by in CALENDAR and by not in frame.columns:
        found = _by_calendar(str(by), experiment)
    else:
        position = find_column(frame, by, setting("by"))
        column = frame.iloc[:, position]
        layout = experiment.layout
        is_key = position in (layout.interval, layout.region, layout.market)
        if is_key or (numbers := as_measure(column)) is None:
            found = Partition(*read_segments(column))
        else:
            bands = in_bands(numbers, quartile_edges(numbers))
            found = Partition(*read_segments(bands), True, numbers)
    check_segments(len(found.labels), by)
    return found


def crossed(parts: Sequence[Partition]) -> Partition:
    """Return the combinations that occur, with each main effect and interaction."""
    if len(parts) == 1:
        return parts[0]
    codes, labels, levels = crossed_labels(
        [one.codes for one in parts], [one.labels for one in parts]
    )
    bases = (
        np.vstack([np.ones(len(labels)), one.basis()[:, own]])
        for one, own in zip(parts, levels, strict=True)
    )
    products = reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(labels)), bases)
    return Partition(codes, labels, modifiers=products[1:])
