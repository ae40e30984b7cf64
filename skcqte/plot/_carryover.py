"""The effect against the lag."""

from typing import Any, Self

from skcqte._models.assumptions import interval_hours
from skcqte.plot._base import (
    BLUE,
    ModelDisplay,
    central_test,
    label_axes,
    of_arm,
    quantile_name,
    zero_line,
)


class CarryoverDisplay(ModelDisplay):
    """The effect up to each lag, which should level off.

    Parameters
    ----------
    table : DataFrame of shape (n_lags, 6)
        From :meth:`skcqte.QuantileEffectTest.carryover`.
    outcome, level, unit : str
        The outcome's name, and the quantile and the unit in words.

    Examples
    --------
    >>> from skcqte import DistributedLagRegressor, QuantileEffectTest
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import CarryoverDisplay
    >>> X, y = make_switchback(
    ...     state_effect=0, design="jittered", random_state=0, return_X_y=True
    ... )
    >>> keys = {"day": "day", "interval": "interval", "treatment": "treatment"}
    >>> test = QuantileEffectTest(DistributedLagRegressor(**keys), random_state=0)
    >>> CarryoverDisplay.from_estimator(test.fit(X, y)).table.shape
    (3, 6)
    """

    _panel_size = (6.0, 4.0)
    _lag: tuple[float, str] = 1.0, "rows of the table"  # its length, and the unit

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, arm: Any = None, ax: Any = None, **style: Any
    ) -> Self:
        """Plot a fitted test.

        Parameters
        ----------
        estimator : QuantileEffectTest or QuantileSweep
            Around a :class:`~skcqte.DistributedLagRegressor`. Of a sweep, the
            quantile closest to the median is shown.
        arm : scalar, default=None
            The arm to show, if there are several new ones.
        ax : matplotlib Axes, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        test = central_test(estimator)
        table = of_arm(test.carryover(), arm)
        model = test.model_
        display = cls(table, outcome=model.outcome_name_, level=quantile_name(model))
        return display.timed_by(model).plot(ax, **style)

    def timed_by(self, model: Any) -> Self:
        """Count the lags in a fitted model's hours, or else in its days."""
        layout = model.experiment_.layout
        hours = interval_hours(layout, model.across_days)
        self._lag = (hours, "hours") if hours else (1 / layout.shape[0], "days")
        return self

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        length, unit = self._lag
        table = self.table.set_axis(self.table.index * length)
        ax.plot(table.index, table["estimate"], color=BLUE, marker="o", zorder=3)
        ax.vlines(
            table.index,
            table["ci_low"],
            table["ci_high"],
            color=BLUE,
            label="at each lag",
        )
        ax.fill_between(
            table.index,
            table["band_low"],
            table["band_high"],
            color=BLUE,
            alpha=0.18,
            linewidth=0,
            label="for all at once",
        )
        zero_line(ax)
        ax.locator_params(axis="x", integer=length >= 1)
        label_axes(
            ax,
            f"Time since the switch, in {unit}",
            f"Change in {self.outcome} {self.unit}",
            f"Carryover at {self.level}",
        )
        self._legend(ax)
