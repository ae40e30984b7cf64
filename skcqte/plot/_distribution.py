"""The change at each percentile of the days, the events or the units' days."""

from typing import Any, Self

import pandas as pd

from skcqte._results.board import Board
from skcqte._results.distribution import with_curves
from skcqte._table.metrics import Metric
from skcqte._text import shorten
from skcqte.plot._base import BLUE, Display, label_axes, of_arm, zero_line
from skcqte.plot._scorecard import check_scorecard

_BOUNDS = ["estimate", "low", "high"]


class DistributionDisplay(Display):
    """A metric's quantile curve, with a band that holds for all of it.

    Parameters
    ----------
    table : DataFrame of shape (n_quantiles, 3)
        `estimate`, `low` and `high`, indexed by the quantile.
    outcome, unit : str
        The column's name, and the unit in words.
    of : str, default="days"
        What the quantiles are of.
    confidence_level : float, default=0.95
        The level of the band.

    Examples
    --------
    >>> from skcqte import DistributedLagRegressor, QuantileEffectTest, Scorecard
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import DistributionDisplay
    >>> keys = {"day": "day", "interval": "interval", "treatment": "treatment"}
    >>> test = QuantileEffectTest(DistributedLagRegressor(**keys), random_state=0)
    >>> data = make_switchback(28, design="jittered", random_state=0, return_X_y=True)
    >>> card = Scorecard(test, "income:day:p10").analyse(*data)
    >>> DistributionDisplay.from_estimator(card).ax_.get_xlabel()
    'Percentile of days'
    """

    _panel_size = (5.0, 3.8)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        outcome: str = "outcome",
        unit: str = "per day",
        of: str = "days",
        confidence_level: float = 0.95,
    ) -> None:
        self.table = table
        self.outcome = outcome
        self.unit = unit
        self.of = of
        self.confidence_level = confidence_level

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
            Fitted with a percentile among its metrics, such as ``result.scorecard``.
        outcome, arm : default=None
            The metric and the arm. By default, the first percentile, and the arm that
            the decision is about.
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
        board = estimator.board()
        metrics = {one.metric.name: one.metric for one in with_curves(board)}
        outcome = outcome or next(iter(metrics))
        table = estimator.distribution(outcome)
        arm = board.decision.arm if arm is None else arm
        return cls._of_curve(table, metrics[outcome], arm, board).plot(ax, **style)

    @classmethod
    def _of_curve(
        cls, table: pd.DataFrame, metric: Metric, arm: Any, board: Board
    ) -> Self:
        """Make the display of one metric's rows of `distribution`."""
        rows = of_arm(table, arm).droplevel("outcome")
        of = "days"
        if metric.kind == "percentile":
            of = f"daily totals by {shorten(metric.unit)}" if metric.unit else "events"
        return cls(
            rows[_BOUNDS].where(rows["verdict"] != "distrusted", axis=0),
            outcome=shorten(metric.column, 48),
            unit="per day" if metric.kind == "sum" else "in its own units",
            of=of,
            confidence_level=board.procedure.confidence_level,
        )

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        table = self.table
        percentiles = 100 * table.index.to_numpy(float)
        ax.plot(percentiles, table["estimate"], "o-", color=BLUE, markersize=4)
        ax.fill_between(
            percentiles,
            table["low"],
            table["high"],
            color=BLUE,
            alpha=0.2,
            linewidth=0,
            label=f"{100 * self.confidence_level:g}% for the whole curve",
        )
        zero_line(ax)
        ax.set_xlim(0, 100)
        label_axes(
            ax, f"Percentile of {self.of}", f"Change in {self.outcome} {self.unit}"
        )
        self._legend(ax)
