"""What is measured: a sum, an average, a ratio or a percentile of events."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcqte._messages import setting
from skcqte._sources.columns import find_column, read_numbers
from skcqte._storage import public
from skcqte._text import show
from skcqte._typing import Floats
from skcqte._validation import check_number, check_option
from skcqte.exceptions import InputError, NotIdentifiedError

_PERCENTILE = r"[pP](-?\d+(?:\.\d+)?)"


def read_percentile(text: Any) -> float | None:
    """Return 90 for "p90", and None for any other kind of text."""
    if not (
        isinstance(text, str) and (found := re.fullmatch(_PERCENTILE, text.strip()))
    ):
        return None
    return check_percentile(float(found[1]))


def check_percentile(percentile: float) -> float:
    """Require a number strictly between 0 and 100."""
    if not 0 < percentile < 100:
        raise ValueError(
            "A percentile must lie strictly between 0 and 100, as in 'delay:p90', got "
            f"{show(f'p{percentile:g}')}."
        )
    return percentile


def split_percentile(name: Any, has: Callable[[str], bool]) -> tuple[Any, float | None]:
    """Split "delay:p90" into its column and 90. A column that has such a name wins."""
    if not isinstance(name, str) or has(name) or ":" not in name:
        return name, None
    column, _, rule = name.rpartition(":")
    percentile = read_percentile(rule)
    return (name, None) if percentile is None else (column.strip(), percentile)


def percentile_name(column: Any, percentile: float) -> str:
    """Name a percentile of a column."""
    return f"{column}:p{percentile:g}"


@public("skcqte")
@dataclass(frozen=True)
class Metric:
    """One row of a :class:`Scorecard`.

    Parameters
    ----------
    column : str or int
        The outcome's column. By default the metric is its sum per day.
    per : str or int, default=None
        A denominator. The metric is then the ratio of the two columns' totals.
    average : bool, default=False
        Make the metric the column's average over a day's cells, each counted once.
    lower_is_better : bool, default=False
        Turn the direction of a one-sided test round, and count a fall as a gain.
    margin : float, default=0.01
        The relative change that is too small to matter.
    percentile : float, default=None
        Between 0 and 100. The metric is then that percentile of the column's single
        events, from the counts that :func:`~skcqte.preprocessing.make_panel` makes for
        an `aggregate` such as "p90".
    label : str, default=None
        A name to use in place of the usual one.
    guardrail_margin : float, default=None
        For a guardrail, the most relative harm that is acceptable. To ship, its
        interval must then rule out any more.

    Examples
    --------
    >>> from skcqte import Metric
    >>> Metric("completed", per="requests").name
    'completed/requests'
    >>> Metric("wait", average=True, lower_is_better=True).kind
    'average'
    """

    column: Any
    per: Any = None
    average: bool = False
    lower_is_better: bool = False
    margin: float = 0.01
    percentile: float | None = None
    label: str | None = None
    guardrail_margin: float | None = None

    def __post_init__(self) -> None:
        check_number(self.margin, setting("margin"), 0)
        if self.guardrail_margin is not None:
            check_number(self.guardrail_margin, setting("guardrail_margin"), 0)
        for name in ("average", "lower_is_better"):
            check_option(getattr(self, name), name, [False, True])
        if self.percentile is not None:
            check_percentile(check_number(self.percentile, "percentile"))
            if self.per is not None or self.average:
                raise ValueError("A percentile cannot also be a ratio or an average.")
        if self.per is not None and (self.average or self.per == self.column):
            raise ValueError(
                f"The ratio {show(self.name)} needs two different columns, and cannot "
                "also be an average."
            )

    @property
    def name(self) -> str:
        """The metric's label."""
        if self.label is not None:
            return self.label
        if self.percentile is not None:
            return percentile_name(self.column, self.percentile)
        return f"{self.column}" if self.per is None else f"{self.column}/{self.per}"

    @property
    def kind(self) -> str:
        """One of "sum", "average", "ratio" and "percentile"."""
        if self.percentile is not None:
            return "percentile"
        return "ratio" if self.per is not None else "average" if self.average else "sum"

    @property
    def columns(self) -> list[Any]:
        """The columns that it reads."""
        return [self.column] if self.per is None else [self.column, self.per]

    def read(self, outcomes: pd.DataFrame) -> list[Floats]:
        """Return the values of `columns`. An average is NaN where it is of nothing."""
        values = []
        for key in self.columns:
            column = outcomes.iloc[:, find_column(outcomes, key, "a metric")]
            empty = column.isna().to_numpy() & self.average
            numbers = read_numbers(column.where(~empty, 0) if empty.any() else column)
            values.append(np.where(empty, np.nan, numbers))
        if self.per is not None and (values[1].min() < 0 or not values[1].any()):
            fault = (
                "is negative in some rows" if values[1].any() else "is zero in all rows"
            )
            raise (InputError if values[1].any() else NotIdentifiedError)(
                "The denominator {per} {fault}, so {name} has no meaning. Choose a "
                "column of counts or amounts.",
                per=show(self.per),
                fault=fault,
                name=show(self.name),
            )
        return values


def read_metrics(metrics: Any, outcomes: pd.DataFrame) -> list[Metric]:
    """Turn the user's names and metrics into metrics, each given once."""
    if metrics is None:
        metrics = list(outcomes.columns)
    listed = [metrics] if isinstance(metrics, str | Metric) else list(metrics)
    has = outcomes.columns.__contains__
    found = [
        one if isinstance(one, Metric) else metric_meant(one, has) for one in listed
    ]
    names = pd.Index([one.name for one in found])
    if names.has_duplicates:
        raise ValueError(
            f"The outcome {show(names[names.duplicated()][0])} is given twice. Give "
            "each once."
        )
    if not found:
        raise ValueError("metrics needs at least one metric.")
    return found


def metric_meant(name: Any, has: Callable[[str], bool]) -> Metric:
    """Read a column's name, "a/b" or "a:p90"."""
    column, percentile = split_percentile(name, has)
    if percentile is not None:
        return Metric(column, percentile=percentile)
    return Metric(*columns_meant(name, has))


def splits(name: str) -> list[tuple[str, str]]:
    """Return each way to read a name as a ratio."""
    places = (i for i, letter in enumerate(name) if letter == "/")
    return [(name[:i].strip(), name[i + 1 :].strip()) for i in places]


def columns_meant(name: Any, has: Callable[[str], bool]) -> tuple[Any, ...]:
    """Return one column, or a ratio's two. A column whose name has a slash wins."""
    if not isinstance(name, str) or has(name) or "/" not in name:
        return (name,)
    pairs = splits(name)
    return next((pair for pair in pairs if all(map(has, pair))), pairs[0])
