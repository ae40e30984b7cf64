"""Effects by region, on a map."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skcqte._estimators.spatiotemporal import SpatioTemporalVCDP
from skcqte._estimators.wrappers import central_model
from skcqte._models.statistics import EFFECTS
from skcqte._panel.regions import read_coordinates
from skcqte._validation import check_option
from skcqte.plot._base import ModelDisplay, as_typed, label_axes, quantile_name

_MAX_NAMES = 40


class RegionEffectDisplay(ModelDisplay):
    """One effect in each region, drawn at the region's coordinates.

    Parameters
    ----------
    table : DataFrame of shape (n_regions, 3)
        The two coordinates and the effect, under the names to show.
    outcome, level : str
        The outcome's name, and the quantile in words.

    Examples
    --------
    >>> from skcqte import SpatioTemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.plot import RegionEffectDisplay
    >>> city = make_switchback(n_regions=6, random_state=0)
    >>> model = SpatioTemporalVCDP(
    ...     day="day", interval="interval", region="region", treatment="treatment",
    ...     neighbors=city.neighbors, coordinates=city.coordinates,
    ... ).fit(city.data, city.target)
    >>> list(RegionEffectDisplay.from_estimator(model).table)
    ['longitude', 'latitude', 'total']
    """

    _panel_size = (6.0, 5.0)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        effect: str = "total",
        coordinates: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted :class:`~skcqte.SpatioTemporalVCDP`, or a pipeline, search,
            test or sweep around one. Of a sweep, the quantile closest to the median
            is shown.
        effect : {"total", "direct", "indirect"}, default="total"
            The effect to show.
        coordinates : mapping or data frame, default=None
            The regions' places. By default, the model's.
        ax : matplotlib Axes, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        check_option(effect, "effect", EFFECTS)
        model = central_model(estimator)
        if not isinstance(model, SpatioTemporalVCDP):
            raise ValueError("Effects by region need a SpatioTemporalVCDP.")
        coordinates = model.coordinates if coordinates is None else coordinates
        if coordinates is None:
            raise ValueError("The model has no coordinates. Pass them in coordinates.")
        names = list(getattr(coordinates, "columns", ["longitude", "latitude"]))[-2:]
        table = pd.DataFrame(
            read_coordinates(coordinates, model.regions_), model.regions_, names
        )
        table[effect] = model.region_effects_[effect].to_numpy()
        return cls(table, outcome=model.outcome_name_, level=quantile_name(model)).plot(
            ax, **style
        )

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        x, y, effect = self.table.to_numpy().T
        limit = np.abs(effect).max() or 1.0
        size = np.clip(4000 / len(x), 15, 260)
        points = ax.scatter(
            x,
            y,
            size,
            effect,
            cmap="RdBu",
            vmin=-limit,
            vmax=limit,
            edgecolors="black",
            linewidths=0.6,
        )
        if len(x) <= _MAX_NAMES:
            for region, *place in zip(self.table.index, x, y, strict=True):
                ax.annotate(
                    xy=place,
                    xytext=(0, 2 + size**0.5 / 2),
                    textcoords="offset points",
                    ha="center",
                    va="bottom",
                    fontsize="x-small",
                    **as_typed(region, 16),
                )
        ax.margins(0.15)
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(nbins=4)
        label_axes(
            ax,
            self.table.columns[0],
            self.table.columns[1],
            f"{self.table.columns[2].capitalize()} effect at {self.level}",
        )
        bar = ax.figure.colorbar(points, ax=ax)
        bar.ax.yaxis.label.set(**as_typed(f"Change in {self.outcome} {self.unit}"))
