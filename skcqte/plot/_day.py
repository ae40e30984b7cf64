"""Coefficients and effects through the day."""

from typing import Any, Self

import pandas as pd

from skcqte._estimators.base import EffectModel
from skcqte._estimators.vcdp import BaseVCDP
from skcqte._estimators.wrappers import central_model
from skcqte._models.fit import known_cells
from skcqte._models.labels import cell_index, effect_table
from skcqte._text import show, suggest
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
            in_region(coef[terms], region).rename_axis(time_name(model))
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


class AccumulatedEffectDisplay(ModelDisplay):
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

    _panel_size = (6.0, 4.0)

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
            The region to show. By default effects are summed over the regions.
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

    @staticmethod
    def _tabulate(model: EffectModel, region: Any) -> pd.DataFrame:
        if len(model.experiment_.layout.arms) > 2:
            raise ValueError(
                "With several new arms, plot interval_effects_ by arm yourself."
            )
        if region is None:
            return model.interval_effects_.cumsum()
        cells = cell_index(model.experiment_.layout)
        effects = effect_table(known_cells(model.treated_fit()), cells)
        return in_region(effects, region).cumsum()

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
