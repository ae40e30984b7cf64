"""A scorecard's estimates and bounds: by segment, and day by day."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skcqte._estimators.scorecard import Scorecard
from skcqte._text import shorten
from skcqte.plot._base import (
    BLUE,
    Display,
    label_axes,
    label_ticks,
    zero_line,
)

_RELATIVE = ["relative", "relative_low", "relative_high"]


def _bounds(
    table: pd.DataFrame, card: Scorecard, outcome: str, arm: Any
) -> tuple[pd.DataFrame, str]:
    """Return one arm's estimates and bounds, in per cent if possible, and the unit."""
    table = table.xs(card.decision_.arm if arm is None else arm, level="arm")
    kind = next(one.kind for one in card.metrics_ if one.name == outcome)
    if kind == "percentile" or table["relative"].isna().all():
        return table[["estimate", "low", "high"]], "in its own units"
    return 100 * table[_RELATIVE].set_axis(
        ["estimate", "low", "high"], axis=1
    ), "in per cent"


def check_scorecard(card: Any) -> None:
    """Require the only estimator that has segments, looks and curves."""
    if not isinstance(card, Scorecard):
        raise ValueError(
            "This figure needs a fitted Scorecard, such as result.scorecard."
        )


class SegmentDisplay(Display):
    """A metric's total effect in each segment, with bounds that hold together.

    Parameters
    ----------
    table : DataFrame of shape (n_segments, 3)
        `estimate`, `low` and `high`, which are NaN for a segment that is too thin.
    outcome, unit : str
        The metric's name, and the unit in words.

    Examples
    --------
    >>> from skcqte import DistributedLagRegressor, QuantileEffectTest, Scorecard
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import SegmentDisplay
    >>> keys = {"day": "day", "interval": "interval", "treatment": "treatment"}
    >>> test = QuantileEffectTest(DistributedLagRegressor(**keys), random_state=0)
    >>> data = make_switchback(28, design="jittered", random_state=0, return_X_y=True)
    >>> card = Scorecard(test, by="week").analyse(*data)
    >>> SegmentDisplay.from_estimator(card).table.shape
    (4, 3)
    """

    _panel_size = (5.5, 4.0)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        outcome: str = "outcome",
        unit: str = "in per cent",
    ) -> None:
        self.table = table
        self.outcome = outcome
        self.unit = unit

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        outcome: str | None = None,
        arm: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot a fitted scorecard.

        Parameters
        ----------
        estimator : Scorecard
            Fitted with `by`.
        outcome, arm : default=None
            The metric and the arm. By default, those that the decision is about.
        ax : matplotlib Axes, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        check_scorecard(estimator)
        outcome = outcome or estimator.metrics_[0].name
        rows = estimator.segments().xs(outcome, level="outcome")
        table, unit = _bounds(rows, estimator, outcome, arm)
        return cls(table, outcome=outcome, unit=unit).plot(ax, **style)

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        table = self.table
        rows = np.arange(len(self.table))
        ax.hlines(rows, table["low"], table["high"], color=BLUE, linewidth=2)
        ax.plot(table["estimate"], rows, "o", color=BLUE)
        zero_line(ax, upright=True)
        thin = np.where(table["estimate"].isna(), " (too thin)", "")
        labels = [
            shorten(name, 20) + note
            for name, note in zip(table.index, thin, strict=True)
        ]
        label_ticks(ax.yaxis, labels, len(labels))
        ax.set_ylim(len(table) - 0.5, -0.5)
        label_axes(ax, f"Change in {self.outcome} {self.unit}", title="By segment")


class LooksDisplay(Display):
    """The primary metric's bounds as they narrowed, up to the planned last day.

    Parameters
    ----------
    table : DataFrame of shape (n_looks, 3)
        `estimate`, `low` and `high`, by day.
    planned_days : int
        The experiment's full length.
    outcome, unit : str
        The metric's name, and the unit in words.

    Examples
    --------
    >>> from skcqte import DistributedLagRegressor, QuantileEffectTest, Scorecard
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import LooksDisplay
    >>> keys = {"day": "day", "interval": "interval", "treatment": "treatment"}
    >>> test = QuantileEffectTest(DistributedLagRegressor(**keys), random_state=0)
    >>> data = make_switchback(9, design="jittered", random_state=0, return_X_y=True)
    >>> card = Scorecard(test, planned_days=28).analyse(*data)
    >>> LooksDisplay.from_estimator(card).table.index.tolist()
    [3, 4, 5, 6, 7, 8, 9]
    """

    _panel_size = (5.5, 3.8)

    def __init__(
        self,
        table: pd.DataFrame,
        planned_days: int,
        *,
        outcome: str = "outcome",
        unit: str = "in per cent",
    ) -> None:
        self.table = table
        self.planned_days = planned_days
        self.outcome = outcome
        self.unit = unit

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, arm: Any = None, ax: Any = None, **style: Any
    ) -> Self:
        """Plot a fitted scorecard.

        Parameters
        ----------
        estimator : Scorecard
            Fitted with `planned_days`.
        arm : scalar, default=None
            By default, the one that the decision is about.
        ax : matplotlib Axes, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        check_scorecard(estimator)
        outcome = estimator.metrics_[0].name
        table, unit = _bounds(estimator.looks(), estimator, outcome, arm)
        days = estimator.progress.planned_days
        return cls(table, days, outcome=shorten(outcome, 48), unit=unit).plot(
            ax, **style
        )

    def _draw(self, axes: list[Any]) -> None:
        # The first bounds are vast, so the scale is set by the last.
        last = self.table.iloc[-1].abs()
        (ax,) = axes
        limit = 3 * last[np.isfinite(last)].max() or 1.0
        table = self.table.clip(-2 * limit, 2 * limit)
        ax.fill_between(
            table.index,
            table["low"],
            table["high"],
            color=BLUE,
            alpha=0.18,
            linewidth=0,
        )
        ax.plot(table.index, table["estimate"], color=BLUE, marker="o", markersize=4)
        zero_line(ax)
        ax.set(xlim=(0, max(self.planned_days, table.index[-1])), ylim=(-limit, limit))
        ax.locator_params(axis="x", integer=True)
        title = f"Day {table.index[-1]} of {self.planned_days}"
        label_axes(ax, "Day", f"Change in {self.outcome} {self.unit}", title)
