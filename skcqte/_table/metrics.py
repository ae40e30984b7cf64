"""What is measured: a sum, an average or a ratio, its typical hour, or a percentile."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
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

DAY = "day"  # the unit of a percentile of the days' totals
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


def read_question(text: Any) -> dict[str, Any] | None:
    """Return the arguments of `Metric` for "typical", "p90" or "driver:p10"."""
    if not isinstance(text, str):
        return None
    if text.strip().casefold() == "typical":
        return {"typical": True}
    unit, colon, rule = (part.strip() for part in text.rpartition(":"))
    if (percentile := read_percentile(rule)) is None or (colon and not unit):
        return None
    return {
        "percentile": percentile,
        "unit": DAY if unit.casefold() == DAY else unit or None,
    }


def _split_question(
    name: Any, has: Callable[[str], bool]
) -> tuple[Any, dict[str, Any]]:
    """Split "fare:driver:p10" into its column and the rest. A longer column wins."""
    if not isinstance(name, str) or has(name):
        return name, {}
    asked = [(column, read_question(rest)) for column, rest in splits(name, ":")[::-1]]
    found = [(column, question) for column, question in asked if question is not None]
    known = [one for one in found if all(map(has, columns_meant(one[0], has)))]
    return (known or found[::-1] or [(name, {})])[0]


def percentile_name(column: Any, percentile: float, unit: Any = None) -> str:
    """Name a percentile of a column, or of its totals by `unit`."""
    return f"{column}{'' if unit is None else f':{unit}'}:p{percentile:g}"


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
    unit : str, default=None
        Make the percentile one of totals. With "day" it is of the day's total or
        average, where days are ranked against what is usual for their weekday. With a
        column of ids it is of each unit's total in a day, from an `aggregate` such as
        "driver:p10".
    typical : bool, default=False
        Make the metric a typical hour's value, summed or averaged over the day. That
        is a robust centre, which storms and spikes hardly move.

    Examples
    --------
    >>> from skcqte import Metric
    >>> Metric("completed", per="requests").name
    'completed/requests'
    >>> Metric("wait", average=True, lower_is_better=True).kind
    'average'
    >>> Metric("income", unit="day", percentile=10).name
    'income:day:p10'
    """

    column: Any
    per: Any = None
    average: bool = False
    lower_is_better: bool = False
    margin: float = 0.01
    percentile: float | None = None
    label: str | None = None
    guardrail_margin: float | None = None
    unit: Any = None
    typical: bool = False

    def __post_init__(self) -> None:
        check_number(self.margin, setting("margin"), 0)
        if self.guardrail_margin is not None:
            check_number(self.guardrail_margin, setting("guardrail_margin"), 0)
        for name in ("average", "lower_is_better", "typical"):
            check_option(getattr(self, name), name, [False, True])
        if self.percentile is not None:
            check_percentile(check_number(self.percentile, "percentile"))
            if self.per is not None or (self.average and not self.is_of_days):
                raise ValueError(
                    "A percentile cannot also be a ratio or an average. Ask for one of "
                    "a single column."
                )
        elif self.unit is not None:
            raise ValueError("A unit needs a percentile, such as percentile=10.")
        if self.typical and self.percentile is not None:
            raise ValueError("A percentile cannot also be typical. Choose one of them.")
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
            return percentile_name(self.column, self.percentile, self.unit)
        return f"{self.stem}:typical" if self.typical else self.stem

    @property
    def quantile(self) -> float:
        """The percentile as a share."""
        return round((self.percentile or 0) / 100, 12)

    def along(self, quantiles: Iterable[float]) -> list["Metric"]:
        """Return this percentile and those at other `quantiles`, from the lowest up."""
        others = {round(100 * one, 10) for one in quantiles}
        percentiles = sorted(others | {self.percentile or 0})
        return [replace(self, percentile=one, label=None) for one in percentiles]

    def at_mean(self) -> "Metric":
        """Return the metric of which this one is the typical hour."""
        label = self.label and self.label.removesuffix(":typical")
        return replace(self, typical=False, label=label, guardrail_margin=None)

    @property
    def divisor_name(self) -> str:
        """What a ratio or a percentile is divided by."""
        if self.kind != "percentile":
            return str(self.per)
        return f"{'events' if self.unit is None else self.unit} with {self.column}"

    @property
    def stem(self) -> str:
        """The name of the same column or ratio at the mean."""
        return f"{self.column}" if self.per is None else f"{self.column}/{self.per}"

    @property
    def is_of_days(self) -> bool:
        """Whether it is a percentile of the days."""
        return bool(self.unit == DAY)

    @property
    def is_of_units(self) -> bool:
        """Whether it is a percentile of each unit's total in a day."""
        return self.unit is not None and not self.is_of_days

    @property
    def kind(self) -> str:
        """How rows combine: as a "sum", "average", "ratio" or "percentile"."""
        if self.percentile is not None and not self.is_of_days:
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
    """Read a column's name or "a/b", with any ":typical", ":p90" or ":day:p10"."""
    stem, question = _split_question(name, has)
    return Metric(*columns_meant(stem, has), **question)


def splits(name: str, mark: str = "/") -> list[tuple[str, str]]:
    """Return each way to cut a name in two at a mark."""
    places = (i for i, letter in enumerate(name) if letter == mark)
    return [(name[:i].strip(), name[i + 1 :].strip()) for i in places]


def columns_meant(name: Any, has: Callable[[str], bool]) -> tuple[Any, ...]:
    """Return one column, or a ratio's two. A column whose name has a slash wins."""
    if not isinstance(name, str) or has(name) or "/" not in name:
        return (name,)
    pairs = splits(name)
    return next((pair for pair in pairs if all(map(has, pair))), pairs[0])
