"""Effects and p-values against the quantile."""

from typing import Any, Self

import pandas as pd

from skcqte._estimators.sweep import QuantileSweep
from skcqte._estimators.wrappers import central_model
from skcqte._models.statistics import EFFECTS
from skcqte._resampling.inference import significance_level
from skcqte._validation import check_grid, check_option
from skcqte.plot._base import (
    EFFECT_STYLES,
    GREY,
    GUIDE,
    Display,
    label_axes,
    of_arm,
    zero_line,
)


def _plot_levels(ax: Any, values: pd.Series, **style: Any) -> None:
    """Draw a line over the quantiles, and the mean as a point apart from it."""
    is_mean = values.index == 1
    ax.plot(values.index[~is_mean], values[~is_mean], **style)
    if is_mean.any():
        ax.plot([1.0], values[is_mean], **{**style, "label": None})
        ticks = [0.1, 0.3, 0.5, 0.7] if len(values) > 1 else []
        ax.set_xticks([*ticks, 1.0], [*map(str, ticks), "mean"])


class _SweepDisplay(Display):
    def __init__(
        self,
        table: pd.DataFrame,
        *,
        outcome: str = "outcome",
        confidence_level: float = 0.95,
        unit: str = "per day",
    ) -> None:
        self.table = table
        self.outcome = outcome
        self.confidence_level = confidence_level
        self.unit = unit

    @classmethod
    def from_estimator(
        cls,
        sweep: QuantileSweep,
        *,
        effects: Any = EFFECTS,
        arm: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot a fitted sweep.

        Parameters
        ----------
        sweep : QuantileSweep
            Fitted around a test. Around a model, only estimates can be shown.
        effects : str or sequence of str, default=("total", "direct", "indirect")
            The effects to show, one to a panel.
        arm : scalar, default=None
            The arm to show, if there are several new ones.
        ax : matplotlib Axes or sequence of them, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        if not isinstance(sweep, QuantileSweep):
            raise ValueError(
                f"sweep must be a fitted QuantileSweep, got {type(sweep).__name__}."
            )
        for effect in (effects := check_grid(effects, "effects")):
            check_option(effect, "Each of the effects", EFFECTS)
        table = of_arm(sweep.summary(), arm)
        level = (
            sweep.estimators_[0].procedure_.confidence_level
            if "ci_low" in table
            else 0.95
        )
        table = table[table.index.isin(effects, level="effect")]
        return cls(
            table, outcome=central_model(sweep).outcome_name_, confidence_level=level
        ).plot(ax, **style)

    def _parts(self) -> list[tuple[str, pd.DataFrame]]:
        """Return each effect's rows by their place on the axis. The mean's is 1."""
        parts = (self.table.xs(one, level="effect") for one in self._effects())
        placed = (part.rename({"mean": 1.0}).sort_index() for part in parts)
        return list(zip(self._effects(), placed, strict=True))

    def _effects(self) -> list[str]:
        return list(self.table.index.unique("effect"))

    def _n_panels(self) -> int:
        return len(self._parts())


class QuantileEffectDisplay(_SweepDisplay):
    """The effects against the quantile, with pointwise and simultaneous bands.

    Parameters
    ----------
    table : DataFrame of shape (n_quantiles * n_effects, n_columns)
        A sweep's summary.
    outcome : str, default="outcome"
        The outcome's name.
    confidence_level : float, default=0.95
        The level of the bands.
    unit : str, default="per day"
        What follows the outcome's name on the axis.

    Examples
    --------
    >>> from skcqte import QuantileEffectTest, QuantileSweep, TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import QuantileEffectDisplay
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> sweep = QuantileSweep(QuantileEffectTest(model), (0.25, 0.5, 0.75))
    >>> sweep = sweep.fit(*make_switchback(random_state=0, return_X_y=True))
    >>> QuantileEffectDisplay.from_estimator(sweep).ax_[0].get_ylabel()
    'Change in income per day'
    """

    _panel_size = (4.0, 3.6)

    def _draw(self, axes: list[Any]) -> None:
        level = f"{100 * self.confidence_level:g}%"
        for ax, (effect, part) in zip(axes, self._parts(), strict=True):
            style = EFFECT_STYLES[effect]
            _plot_levels(ax, part["estimate"], zorder=3, **style)
            if "ci_low" in part:
                ax.vlines(
                    part.index,
                    part["ci_low"],
                    part["ci_high"],
                    color=style["color"],
                    label=f"{level} at each quantile",
                )
                band = part[part.index < 1]
                ax.fill_between(
                    band.index,
                    band["band_low"],
                    band["band_high"],
                    color=style["color"],
                    alpha=0.18,
                    linewidth=0,
                    label=f"{level} for all at once",
                )
                self._legend(ax)
            zero_line(ax)
            label_axes(
                ax,
                "Conditional quantile",
                f"Change in {self.outcome} {self.unit}",
                f"{effect.capitalize()} effect",
            )


class PValueDisplay(_SweepDisplay):
    """The p-values against the quantile, as they are and adjusted for the grid.

    Parameters
    ----------
    table : DataFrame of shape (n_quantiles * n_effects, n_columns)
        The summary of a sweep around a test.
    outcome : str, default="outcome"
        The outcome's name.
    confidence_level : float, default=0.95
        One minus this is marked as the test's level.

    Examples
    --------
    >>> from skcqte import QuantileEffectTest, QuantileSweep, TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import PValueDisplay
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> sweep = QuantileSweep(QuantileEffectTest(model), (0.25, 0.5, 0.75))
    >>> sweep = sweep.fit(*make_switchback(random_state=0, return_X_y=True))
    >>> PValueDisplay.from_estimator(sweep, effects="total").ax_.get_yscale()
    'log'
    """

    _panel_size = (4.0, 3.6)

    def _n_panels(self) -> int:
        if "p_value" not in self.table:
            raise ValueError(
                "The sweep has no p-values. Fit it around a QuantileEffectTest."
            )
        return super()._n_panels()

    def _draw(self, axes: list[Any]) -> None:
        level = significance_level(self.confidence_level)
        floor = 0.6 * min(level, 1e-3, max(self.table["p_value"].min(), 1e-6))
        for ax, (effect, part) in zip(axes, self._parts(), strict=True):
            style = EFFECT_STYLES[effect]
            # A p-value below the axis is drawn on its edge, not lost.
            shown = part[["p_value", "p_adjusted"]].clip(lower=floor)
            _plot_levels(
                ax,
                shown["p_value"],
                label="at each quantile",
                clip_on=False,
                **style,
            )
            _plot_levels(
                ax,
                shown["p_adjusted"],
                label="adjusted for all",
                linestyle="--",
                fillstyle="none",
                clip_on=False,
                **{**style, "markersize": 8},
            )
            ax.axhline(
                level, color=GREY, linestyle=":", gid=GUIDE, label=f"level {level:g}"
            )
            ax.set(yscale="log", ylim=(floor, 1.3))
            ax.yaxis.set_major_formatter("{x:g}")
            label_axes(
                ax,
                "Conditional quantile",
                f"p-value for {self.outcome}",
                f"{effect.capitalize()} effect",
            )
            self._legend(ax)
