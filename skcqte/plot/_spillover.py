"""Own effect and spillover, for the whole market and by region."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skcqte._models.statistics import SOURCES
from skcqte._models.vcdp.fit import VCDPFit
from skcqte.plot._base import (
    BLUE,
    ORANGE,
    ModelDisplay,
    central_test,
    label_axes,
    label_ticks,
    of_arm,
    quantile_name,
    zero_line,
)

_MAX_REGIONS = 15
_COLORS = {"own": BLUE, "spillover": ORANGE, "total": "black"}


def sources_by_region(model: Any, arm: Any) -> pd.DataFrame:
    """Return each region's total, own effect and spillover, under any model."""
    if not isinstance(model.fit_, VCDPFit):
        return of_arm(model.region_effects_, arm)
    index = pd.Index(model.regions_, name="region")
    return pd.DataFrame(model.fit_.region_sources(), index, ["total", *SOURCES])


class RegionShares(ModelDisplay):
    """A table from `sources_by_region`, for the regions where they are largest."""

    def _draw(self, axes: list[Any]) -> None:
        self._draw_regions(axes[0], self.table)

    def _label(self, ax: Any, names: pd.Index, title: str) -> None:
        label_ticks(ax.yaxis, list(names), _MAX_REGIONS)
        ax.set_ylim(len(names) - 0.5, -0.5)
        zero_line(ax, upright=True)
        ax.locator_params(axis="x", nbins=4)
        label_axes(ax, f"Change in {self.outcome} {self.unit}", title=title)

    def _draw_regions(self, ax: Any, regions: pd.DataFrame) -> None:
        order = np.argsort(-regions.abs().sum(axis=1).to_numpy(), kind="stable")
        shown = regions.iloc[order[:_MAX_REGIONS]]
        rows = np.arange(len(shown))
        for name, shift in (("own", -0.17), ("spillover", 0.17)):
            style = {"color": _COLORS[name], "linewidth": 4, "label": name}
            ax.hlines(rows + shift, 0, shown[name], **style)
        ax.plot(shown["total"], rows, "o", color="black", markersize=4, label="total")
        which = "regions" if len(shown) == len(regions) else f"{len(shown)} largest"
        self._label(ax, shown.index, f"Shared among the {which}")
        ax.tick_params(axis="y", labelsize="small")
        self._legend(ax)


class SpilloverDisplay(RegionShares):
    """What regions gain from their own arms and from the others', and the sum.

    Parameters
    ----------
    table : DataFrame of shape (3, 3)
        `estimate`, `ci_low` and `ci_high`, for "own", "spillover" and "total".
    regions : DataFrame of shape (n_regions, 3), default=None
        Each region's "total", "own" and "spillover". A second panel shows the largest.
    outcome, level, unit : str
        The outcome's name, and the quantile and the unit in words.

    Examples
    --------
    >>> from skcqte import DistributedLagRegressor, QuantileEffectTest
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import SpilloverDisplay
    >>> city = make_switchback(n_regions=6, design="jittered", random_state=0)
    >>> model = DistributedLagRegressor(
    ...     "mean", day="day", interval="interval", region="region",
    ...     treatment="treatment", spillover="city",
    ... )
    >>> test = QuantileEffectTest(model, random_state=0).analyse(city.data, city.target)
    >>> list(SpilloverDisplay.from_estimator(test).table.index)
    ['own', 'spillover', 'total']
    """

    _panel_size = (4.6, 4.0)

    def __init__(
        self, table: pd.DataFrame, regions: pd.DataFrame | None = None, **words: str
    ) -> None:
        super().__init__(table, **words)
        self.regions = regions

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, arm: Any = None, ax: Any = None, **style: Any
    ) -> Self:
        """Plot a fitted test.

        Parameters
        ----------
        estimator : QuantileEffectTest or QuantileSweep
            Around a model with `neighbors` or ``spillover="city"``. Of a sweep, the
            most central quantile is shown.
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
        parts = of_arm(test.sources(), arm), of_arm(test.summary(), arm).loc[["total"]]
        model: Any = test.model_
        return cls(
            pd.concat(parts)[["estimate", "ci_low", "ci_high"]],
            sources_by_region(model, arm),
            outcome=model.outcome_name_,
            level=quantile_name(model),
        ).plot(ax, **style)

    def _n_panels(self) -> int:
        return 1 if self.regions is None else 2

    def _draw(self, axes: list[Any]) -> None:
        for row, (name, (middle, low, high)) in enumerate(self.table.iterrows()):
            axes[0].hlines(row, low, high, color=_COLORS[name], linewidth=2)
            axes[0].plot(middle, row, "o", color=_COLORS[name])
        self._label(axes[0], self.table.index, f"All regions, at {self.level}")
        if self.regions is not None:
            self._draw_regions(axes[1], self.regions)
