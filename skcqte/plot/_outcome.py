"""The outcome over the whole experiment: in time, and as a density."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from skcqte._estimators.base import EffectModel
from skcqte._estimators.wrappers import central_model
from skcqte._models.labels import cell_index
from skcqte._panel.build import observed_schedule
from skcqte._text import as_text
from skcqte._typing import Floats
from skcqte.plot._arms import arm_keys, paint_arms
from skcqte.plot._base import COLORS, Display, in_region, label_axes, label_ticks


def _regions(model: EffectModel, region: Any) -> Any:
    """Return what picks one region from a panel's axis, or with None all."""
    if region is None:
        return slice(None)
    cells = cell_index(model.experiment_.layout)
    places = pd.DataFrame({"place": np.arange(len(cells))}, cells)
    return [in_region(places, region)["place"].iloc[0]]


def outcome_table(
    model: EffectModel, values: Floats, regions: Any = slice(None)
) -> pd.DataFrame:
    """Put `values` (n_intervals, n_days) beside the arm that most `regions` ran."""
    schedule = observed_schedule(model.treated_fit().panel)[:, regions]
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
    def from_estimator(
        cls, estimator: Any, *, region: Any = None, ax: Any = None, **style: Any
    ) -> Self:
        """Plot the outcome that a model was fitted on.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline, search, test or sweep around one.
        region : scalar, default=None
            The region to show. By default, the sum over the regions.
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
        regions = _regions(model, region)
        sums = (panel.outcome * panel.present)[:, regions].sum(axis=1)
        values = np.where(panel.present[:, regions].any(axis=1), sums, np.nan)
        display = cls(
            outcome_table(model, values, regions),
            outcome=model.outcome_name_,
            arms=arms,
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


class DensityDisplay(Display):
    """The density of the rows' outcomes under each arm, which shows their tails.

    It is a histogram, so that zeros and ties show as they are. The arms' difference
    here is not an effect, since it allows for neither the hours nor the carryover.

    Parameters
    ----------
    table : DataFrame of shape (n_bins, n_arms)
        The densities, indexed by the bins as intervals.
    outcome : str, default="outcome"
        The outcome's name.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import DensityDisplay
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> model = model.fit(*make_switchback(random_state=0, return_X_y=True))
    >>> table = DensityDisplay.from_estimator(model).table
    >>> (table.index.length.to_numpy() @ table).round(6).tolist()
    [1.0, 1.0]
    """

    _panel_size = (5.6, 3.8)

    def __init__(self, table: pd.DataFrame, *, outcome: str = "outcome") -> None:
        self.table = table
        self.outcome = outcome

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        region: Any = None,
        bins: Any = "rice",
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot the outcome that a model was fitted on.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline, search, test or sweep around one.
        region : scalar, default=None
            The region to show. By default, the rows of all regions.
        bins : int, str or sequence of float, default="rice"
            As in :func:`numpy.histogram_bin_edges`.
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
        regions = _regions(model, region)
        rows = panel.present[:, regions]
        values = panel.outcome[:, regions][rows]
        arms = panel.arms[:, regions][rows]
        edges = np.histogram_bin_edges(values, bins)
        densities = {
            arm: np.histogram(values[arms == code], edges, density=True)[0]
            for code, arm in enumerate(model.experiment_.layout.arms)
            if (arms == code).any()
        }
        table = pd.DataFrame(densities, pd.IntervalIndex.from_breaks(edges, "left"))
        return cls(table, outcome=model.outcome_name_).plot(ax, **style)

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        edges = np.r_[self.table.index.left, self.table.index.right[-1]]
        for i, (arm, density) in enumerate(self.table.items()):
            style = {"color": COLORS[i % len(COLORS)], "linestyle": "--" if i else "-"}
            heights = np.r_[0, density.to_numpy().repeat(2), 0]
            ax.plot(edges.repeat(2), heights, label=f"arm {as_text(arm)}", **style)
        label_axes(
            ax, f"{self.outcome}, in its own units", "Density", "All rows, by arm"
        )
        self._legend(ax)
