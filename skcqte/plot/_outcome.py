"""The outcome over the whole experiment."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from skcqte._estimators.base import EffectModel
from skcqte._estimators.wrappers import central_model
from skcqte._panel.build import observed_schedule
from skcqte._typing import Floats
from skcqte.plot._arms import arm_keys, paint_arms
from skcqte.plot._base import Display, label_axes, label_ticks


def outcome_table(model: EffectModel, values: Floats) -> pd.DataFrame:
    """Put `values` (n_intervals, n_days) beside the arm that most regions ran."""
    schedule = observed_schedule(model.treated_fit().panel)
    n_arms = len(model.experiment_.layout.arms)
    votes = np.stack([(schedule == code).sum(axis=1) for code in range(n_arms)])
    arms = np.where(votes.any(axis=0), votes.argmax(axis=0), np.nan)
    index = pd.MultiIndex.from_product(
        [model.days_, model.intervals_], names=["day", "interval"]
    )
    return pd.DataFrame({"value": values.T.ravel(), "arm": arms.T.ravel()}, index)


class OutcomeDisplay(Display):
    """The outcome over time, shaded by the arm that ran, or that most regions ran.

    Parameters
    ----------
    table : DataFrame of shape (n_days * n_intervals, 2)
        Indexed by day and interval: the `value`, and the `arm` counted from control.
    outcome : str, default="outcome"
        The outcome's name.
    arms : sequence, default=(0, 1)
        The labels of the control arm and the new ones.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import OutcomeDisplay
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> model = model.fit(*make_switchback(random_state=0, return_X_y=True))
    >>> OutcomeDisplay.from_estimator(model).table.shape
    (960, 2)
    """

    _panel_size = (8.0, 3.6)

    def __init__(
        self, table: pd.DataFrame, *, outcome: str = "outcome", arms: Any = (0, 1)
    ) -> None:
        self.table = table
        self.outcome = outcome
        self.arms = arms

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **style: Any) -> Self:
        """Plot the outcome that a model was fitted on, summed over any regions.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline, search, test or sweep around one.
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
        panel = model.treated_fit().panel
        arms = model.experiment_.layout.arms
        values = np.where(panel.present.any(axis=1), panel.outcome.sum(axis=1), np.nan)
        display = cls(
            outcome_table(model, values), outcome=model.outcome_name_, arms=arms
        )
        return display.plot(ax, **style)

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        days = self.table.index.unique("day")
        time = (np.arange(len(self.table)) + 0.5) * len(days) / len(self.table)
        ax.plot(time, self.table["value"].to_numpy(), color="black", linewidth=0.7)
        # Stripes as thin as a pixel would show as broad bands that never ran.
        smooth = (
            {"interpolation": "gaussian", "interpolation_stage": "rgba"}
            if len(time) > 400
            else {}
        )
        extent = (0, len(days), *ax.get_ylim())
        image = paint_arms(
            ax,
            self.table["arm"].to_numpy()[None],
            len(self.arms),
            extent=extent,
            alpha=0.3,
            **smooth,
        )
        label_ticks(ax.xaxis, days)
        label_axes(
            ax, "Day", f"{self.outcome}, in its own units", "Over time, shaded by arm"
        )
        self._legend(ax, handles=partial(arm_keys, image, self.arms))
