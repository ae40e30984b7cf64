"""Coefficients, effects and residuals through the day."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skcqte._estimators.base import EffectModel
from skcqte._estimators.vcdp import BaseVCDP
from skcqte._estimators.wrappers import central_model
from skcqte._models.labels import cell_index, effect_table
from skcqte._text import as_text, show, suggest
from skcqte._validation import check_grid
from skcqte.plot._base import (
    BLUE,
    EFFECT_STYLES,
    GREY,
    Display,
    ModelDisplay,
    label_axes,
    label_ticks,
    quantile_name,
    time_label,
    time_name,
    zero_line,
)


def _in_region(table: pd.DataFrame, region: Any) -> pd.DataFrame:
    """Return one region's rows, or the mean over the regions."""
    if region is None:
        return table.groupby(level="interval", sort=False).mean()
    level = "market" if "market" in table.index.names else "region"
    known = table.index.unique(level) if level in table.index.names else []
    if region not in known:
        raise ValueError(
            f"The model has no region {show(region)}. {suggest(region, known)}"
        )
    return table.xs(region, level=level)


class CoefficientDisplay(Display):
    """The outcome model's coefficients over the day, raw and smoothed.

    Parameters
    ----------
    table, raw : DataFrame of shape (n_intervals, n_terms)
        The smoothed and the raw coefficients. Each term gets a panel.
    outcome : str, default="outcome"
        The outcome's name. The intervals' is that of the index.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import CoefficientDisplay
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> model = model.fit(*make_switchback(random_state=0, return_X_y=True))
    >>> [ax.get_title() for ax in CoefficientDisplay.from_estimator(model).ax_]
    ['treatment', 'demand', 'supply']
    """

    _panel_size = (4.0, 3.4)

    def __init__(
        self, table: pd.DataFrame, raw: pd.DataFrame, *, outcome: str = "outcome"
    ) -> None:
        self.table = table
        self.raw = raw
        self.outcome = outcome

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        terms: Any = None,
        region: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline, search, test or sweep around one. Of a
            sweep, the quantile closest to the median is shown.
        terms : str or list of str, default=None
            Columns of `coef_`. By default, all but the intercept.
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
        if not isinstance(model, BaseVCDP):
            raise ValueError("Coefficients by interval need a VCDP model.")
        names = list(model.coef_.columns)
        terms = (names[1:] or names) if terms is None else check_grid(terms, "terms")
        if unknown := [term for term in terms if term not in names]:
            term = unknown[0]
            raise ValueError(
                f"The model has no term {show(term)}. {suggest(term, names)}"
            )
        tables = (
            _in_region(coef[terms], region).rename_axis(time_name(model))
            for coef in (model.coef_, model.raw_coef_)
        )
        return cls(*tables, outcome=model.outcome_name_).plot(ax, **style)

    def _n_panels(self) -> int:
        return self.table.shape[1]

    def _draw(self, axes: list[Any]) -> None:
        for i, (ax, term) in enumerate(zip(axes, self.table, strict=True)):
            ax.plot(self.table.iloc[:, i].to_numpy(), color=BLUE, label="smoothed")
            ax.plot(self.raw.iloc[:, i].to_numpy(), ".", color=GREY, label="raw")
            zero_line(ax)
            label_ticks(ax.xaxis, self.table.index)
            x = time_label(self.table.index.name)
            label_axes(ax, x, f"{self.outcome} per unit", term)
            self._legend(ax)


class _DayDisplay(ModelDisplay):
    _panel_size = (6.0, 4.0)

    @staticmethod
    def _tabulate(model: EffectModel, region: Any) -> pd.DataFrame:
        raise NotImplementedError

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, region: Any = None, ax: Any = None, **style: Any
    ) -> Self:
        """Plot a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline, search, test or sweep around one. Of a
            sweep, the quantile closest to the median is shown.
        region : scalar, default=None
            The region to show. By default effects are summed over the regions, and
            residuals averaged.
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
        table = cls._tabulate(model, region).rename_axis(time_name(model))
        return cls(table, outcome=model.outcome_name_, level=quantile_name(model)).plot(
            ax, **style
        )


class AccumulatedEffectDisplay(_DayDisplay):
    """The three effects, added up from the start of the day.

    Parameters
    ----------
    table : DataFrame of shape (n_intervals, 3)
        The running sums, whose last row is the day's effects.
    outcome, level : str
        The outcome's name, and the quantile in words.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import AccumulatedEffectDisplay
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> model = model.fit(*make_switchback(random_state=0, return_X_y=True))
    >>> AccumulatedEffectDisplay.from_estimator(model).table.shape
    (24, 3)
    """

    @staticmethod
    def _tabulate(model: EffectModel, region: Any) -> pd.DataFrame:
        if len(model.experiment_.layout.arms) > 2:
            raise ValueError(
                "With several new arms, plot interval_effects_ by arm yourself."
            )
        if region is None:
            return model.interval_effects_.cumsum()
        cells = cell_index(model.experiment_.layout)
        effects = effect_table(model.treated_fit().cell_effects(), cells)
        return _in_region(effects, region).cumsum()

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        for effect, values in self.table.items():
            ax.plot(
                values.to_numpy(),
                label=effect,
                markevery=1 + len(values) // 30,
                **EFFECT_STYLES[effect],
            )
        zero_line(ax)
        label_ticks(ax.xaxis, self.table.index)
        label_axes(
            ax,
            time_label(self.table.index.name),
            f"Change in {self.outcome} so far",
            f"Effect at {self.level}",
        )
        self._legend(ax)


class ResidualDisplay(_DayDisplay):
    """The outcome's residuals through the day, with a line for each day.

    Parameters
    ----------
    table : DataFrame of shape (n_intervals, n_days)
        The residuals, with NaN where a row is absent.
    outcome, level : str
        The outcome's name, and the quantile in words.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import ResidualDisplay
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> model = model.fit(*make_switchback(random_state=0, return_X_y=True))
    >>> ResidualDisplay.from_estimator(model).table.shape
    (24, 40)
    """

    @staticmethod
    def _tabulate(model: EffectModel, region: Any) -> pd.DataFrame:
        fit = model.fit_
        residuals = np.where(fit.panel.present, fit.residuals(), np.nan)
        table = pd.DataFrame(
            residuals.reshape(-1, len(model.days_)),
            cell_index(model.experiment_.layout),
            model.days_,
        )
        return _in_region(table, region)

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        lines = ax.plot(self.table.to_numpy(), color=GREY, alpha=0.35, linewidth=0.7)
        furthest = np.argsort(-self.table.pow(2).mean().fillna(0).to_numpy())[:3]
        for day, style in zip(furthest, EFFECT_STYLES.values(), strict=False):
            name = as_text(self.table.columns[day])
            lines[day].set(
                alpha=1, linewidth=1.2, zorder=3, label=f"day {name}", **style
            )
        self._legend(ax, title="Furthest from the fit", title_fontsize="small")
        zero_line(ax)
        label_ticks(ax.xaxis, self.table.index)
        label_axes(
            ax,
            time_label(self.table.index.name),
            f"Residual of {self.outcome}, in its units",
            f"Residuals at {self.level}",
        )
