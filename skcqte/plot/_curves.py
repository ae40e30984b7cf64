"""A line for each day: of the outcome, the states and the residuals."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skcqte._estimators.base import EffectModel
from skcqte._estimators.sweep import QuantileSweep
from skcqte._estimators.wrappers import central_model, fitted_model
from skcqte._models.labels import cell_index, state_names
from skcqte._text import as_text, show, show_all
from skcqte._typing import Floats
from skcqte._validation import check_grid
from skcqte.plot._base import (
    BLUE,
    EFFECT_STYLES,
    GREY,
    Display,
    ModelDisplay,
    in_region,
    label_axes,
    label_ticks,
    quantile_name,
    time_label,
    time_name,
    zero_line,
)


def _by_day(model: EffectModel, values: Floats, region: Any) -> pd.DataFrame:
    """Turn values that are shaped as the outcome into (n_intervals, n_days)."""
    known = np.where(model.fit_.panel.present, values, np.nan)
    cells = cell_index(model.experiment_.layout)
    table = pd.DataFrame(known.reshape(-1, len(model.days_)), cells, model.days_)
    return in_region(table, region).rename_axis(time_name(model))


def _panels(table: pd.DataFrame) -> dict[Any, pd.DataFrame]:
    """Split a table by the first level of its columns."""
    return {name: table[name] for name in table.columns.unique(0)}


def _draw_days(ax: Any, table: pd.DataFrame, y: str, title: str | None) -> list[Any]:
    lines = ax.plot(table.to_numpy(), color=GREY, alpha=0.35, linewidth=0.7)
    label_ticks(ax.xaxis, table.index)
    label_axes(ax, time_label(table.index.name), y, title)
    return lines


def _models_at(estimator: Any, quantiles: Sequence[Any]) -> list[EffectModel]:
    """Return a sweep's models at some of its quantiles, or any other's one model."""
    is_sweep = isinstance(estimator, QuantileSweep)
    models = [central_model(estimator)]
    if is_sweep:
        models = [fitted_model(one)[0] for one in estimator.estimators_]
    known = {model.fit_.quantile: model for model in models}
    if unknown := [one for one in quantiles if one not in known]:
        raise ValueError(
            f"There is no fit at the quantile {show(unknown[0])}, but only at "
            f"{show_all(known)}. Fit a QuantileSweep that has it."
        )
    return [known[one] for one in quantiles]


class DailyCurvesDisplay(Display):
    """The outcome and each state through the day, with a line for each day.

    Parameters
    ----------
    table : DataFrame of shape (n_intervals, (1 + n_states) * n_days)
        The values, with NaN where a row is absent. The columns are indexed by the name
        of the outcome or state, each of which gets a panel, and by the day.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import DailyCurvesDisplay
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> model = model.fit(*make_switchback(random_state=0, return_X_y=True))
    >>> [ax.get_title() for ax in DailyCurvesDisplay.from_estimator(model).ax_]
    ['income', 'demand', 'supply']
    """

    _panel_size = (4.0, 3.6)

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, region: Any = None, ax: Any = None, **style: Any
    ) -> Self:
        """Plot the data that a model was fitted on.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline, search, test or sweep around one.
        region : scalar, default=None
            The region to show. By default, the mean over the regions.
        ax : matplotlib Axes or sequence of them, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        model = central_model(estimator)
        panel = model.fit_.panel
        names = state_names(model.experiment_.layout)
        series = {model.outcome_name_: panel.outcome}
        series |= dict(zip(names, np.moveaxis(panel.states, 2, 0), strict=True))
        tables = {name: _by_day(model, x, region) for name, x in series.items()}
        return cls(pd.concat(tables, axis=1, names=["name", "day"])).plot(ax, **style)

    def _n_panels(self) -> int:
        return len(self.table.columns.unique(0))

    def _draw(self, axes: list[Any]) -> None:
        for ax, (name, table) in zip(axes, _panels(self.table).items(), strict=True):
            _draw_days(ax, table, "In its own units", name)[0].set_label("each day")
            ax.plot(table.median(axis=1).to_numpy(), color=BLUE, label="median")
            self._legend(ax)


class ResidualDisplay(ModelDisplay):
    """The outcome's residuals through the day, with a line for each day.

    Parameters
    ----------
    table : DataFrame of shape (n_intervals, n_days or n_quantiles * n_days)
        The residuals, with NaN where a row is absent. If the columns have two levels,
        the first is a quantile in words, and each of those gets a panel.
    outcome, level : str
        The outcome's name, and the one quantile in words.

    Examples
    --------
    >>> from skcqte import QuantileSweep, TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import ResidualDisplay
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> sweep = QuantileSweep(model, [0.1, 0.5, 0.9])
    >>> sweep = sweep.fit(*make_switchback(random_state=0, return_X_y=True))
    >>> ResidualDisplay.from_estimator(sweep).table.shape
    (24, 40)
    >>> len(ResidualDisplay.from_estimator(sweep, quantiles=[0.1, 0.5, 0.9]).ax_)
    3
    """

    _panel_size = (5.2, 4.0)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        region: Any = None,
        quantiles: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline, search, test or sweep around one.
        region : scalar, default=None
            The region to show. By default, the mean over the regions.
        quantiles : list of float, default=None
            Those of a sweep's quantiles to show side by side. By default, the one
            closest to the median.
        ax : matplotlib Axes or sequence of them, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        model = central_model(estimator)
        if quantiles is None:
            table = _by_day(model, model.fit_.residuals(), region)
        else:
            tables = {
                quantile_name(one): _by_day(one, one.fit_.residuals(), region)
                for one in _models_at(estimator, check_grid(quantiles, "quantiles"))
            }
            table = pd.concat(tables, axis=1, names=["quantile", "day"])
        display = cls(table, outcome=model.outcome_name_, level=quantile_name(model))
        return display.plot(ax, **style)

    def _tables(self) -> dict[str, pd.DataFrame]:
        has_several = self.table.columns.nlevels > 1
        return _panels(self.table) if has_several else {self.level: self.table}

    def _n_panels(self) -> int:
        return len(self._tables())

    def _draw(self, axes: list[Any]) -> None:
        label = f"Residual of {self.outcome}, in its units"
        for ax, (level, table) in zip(axes, self._tables().items(), strict=True):
            lines = _draw_days(ax, table, label, f"Residuals at {level}")
            furthest = np.argsort(-table.pow(2).mean().fillna(0).to_numpy())[:3]
            for day, style in zip(furthest, EFFECT_STYLES.values(), strict=False):
                name = f"day {as_text(table.columns[day])}"
                lines[day].set(alpha=1, linewidth=1.2, zorder=3, label=name, **style)
            self._legend(ax, title="Furthest from the fit", title_fontsize="small")
            zero_line(ax)
