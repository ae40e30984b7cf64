"""Several schedules, one above the other."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from skcqte._estimators.wrappers import central_model
from skcqte._panel.build import observed_schedule
from skcqte._text import shorten
from skcqte.plot._arms import arm_keys, paint_arms
from skcqte.plot._base import Display, label_axes, label_ticks

_MOST_NAMED = 24


class TimelineDisplay(Display):
    """Which arm ran when, with a row for each market or each experiment.

    Parameters
    ----------
    table : DataFrame of shape (n_schedules, n_days * n_intervals)
        0 for control, 1 and up for the new arms, and NaN for absent. Its columns are
        the times, in days since the start.
    title : str, default="Schedules"
        Shown above the rows.
    arms : sequence, default=(0, 1)
        The labels of the control arm and the new ones.

    Examples
    --------
    >>> from skcqte import DistributedLagRegressor
    >>> from skcqte.design import make_schedule
    >>> from skcqte.plot import TimelineDisplay
    >>> X = make_schedule(14, 24, 3, design="jittered", random_state=0)
    >>> model = DistributedLagRegressor(
    ...     day="day", interval="interval", market="region", treatment="treatment"
    ... ).fit(X, X.index % 11)
    >>> TimelineDisplay.from_estimator(model).table.shape
    (3, 336)
    """

    _panel_size = (7.0, 3.4)

    def __init__(
        self, table: pd.DataFrame, *, title: str = "Schedules", arms: Any = (0, 1)
    ) -> None:
        self.table = table
        self.title = title
        self.arms = arms

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **style: Any) -> Self:
        """Plot a model's schedule in each market, and those of any other experiments.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline, search, test or sweep around one. A market
            is shown by its first region.
        ax : matplotlib Axes, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        model = central_model(estimator)
        layout = model.experiment_.layout
        panel = model.treated_fit().panel
        arms = observed_schedule(panel)
        rows = {"this experiment": arms[:, 0]}
        if layout.markets is not None:
            first = np.unique(layout.market_codes, return_index=True)[1]
            rows = dict(zip(layout.markets, arms.swapaxes(0, 1)[first], strict=True))
        if panel.others is not None:
            for name, shares in zip(
                layout.other_names, np.moveaxis(panel.others, 2, 0), strict=True
            ):
                rows[name] = shares[:, np.isnan(shares).sum(axis=(0, 2)).argmin()]
        series = {name: one.T.ravel() for name, one in rows.items()}
        table = as_timeline(series, layout.shape[0])
        return cls(table, arms=layout.arms).plot(ax, **style)

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        table = self.table
        end = table.columns[-1] + table.columns[1]
        image = paint_arms(
            ax,
            table.to_numpy(dtype=float).round(),
            len(self.arms),
            extent=(0, end, len(table) - 0.5, -0.5),
        )
        if len(table) <= _MOST_NAMED:
            ax.hlines(np.arange(1, len(table)) - 0.5, 0, end, color="white")
        label_ticks(ax.yaxis, [shorten(name, 20) for name in table.index], _MOST_NAMED)
        label_axes(ax, "Time since the start, in days", "Schedule", self.title)
        self._legend(ax, handles=partial(arm_keys, image, self.arms))


def as_timeline(series: dict[Any, Any], per_day: int) -> pd.DataFrame:
    """Stack named series of arms, which have `per_day` values for each day."""
    table = pd.DataFrame(series).T
    return table.set_axis(np.arange(table.shape[1]) / per_day, axis=1)
