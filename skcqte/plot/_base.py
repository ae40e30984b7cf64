"""What the displays share: axes, colours, and labels that stay as typed."""

import textwrap
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skcqte._estimators.base import EffectModel
from skcqte._estimators.effect_test import QuantileEffectTest
from skcqte._estimators.sweep import QuantileSweep
from skcqte._optional import require
from skcqte._text import as_text, quantile_words, show, show_all, suggest

# From Okabe and Ito's palette. Lines also differ in their markers.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
GREY = "#555555"
COLORS = (BLUE, RED, GREEN, "#CC79A7", ORANGE, "#56B4E9", "#000000")
GUIDE = "guide"  # marks a line of reference, which styling leaves alone
HOURS = "hour"
MARKERS = "os^Dv<>"
EFFECT_STYLES = {
    effect: {"color": color, "marker": marker, "markersize": 4}
    for effect, color, marker in zip(
        ("total", "direct", "indirect"), COLORS, MARKERS, strict=False
    )
}


def as_typed(label: Any, width: int = 36) -> dict[str, Any]:
    """Return the arguments of `Text.set` that show a label literally, wrapped."""
    text = textwrap.fill(as_text(label), width)
    return {"text": text, "parse_math": False, "usetex": False}


def label_axes(ax: Any, x: Any = None, y: Any = None, title: Any = None) -> None:
    """Set the labels of an axes, with no ``$`` read as mathematics."""
    for artist, label in ((ax.xaxis.label, x), (ax.yaxis.label, y), (ax.title, title)):
        if label is not None:
            artist.set(**as_typed(label))
    ax.spines[["top", "right"]].set_visible(False)


def time_label(name: Any) -> str:
    """Label an axis of the intervals of a day, given their column's name."""
    return (
        "Time of day, in hours"
        if name == HOURS
        else f"Time of day, by {name or 'interval'}"
    )


def time_name(model: EffectModel) -> Any:
    """Name a model's intervals: as hours if they are, and else by their column."""
    layout = model.experiment_.layout
    name = layout.roles().get("interval")
    if layout.hours and name == "interval":  # as timestamps give it
        return HOURS
    return name if isinstance(name, str) else "interval"


def label_ticks(axis: Any, labels: Sequence[Any], most: int = 7) -> None:
    """Mark a few of the positions 0, 1, 2, ... with their labels."""
    texts = [
        f"{label:.4g}"
        if isinstance(label, float) and label % 1
        else as_typed(label, 20)["text"]
        for label in labels
    ]
    if axis.axis_name == "x" and max(map(len, texts)) > 4:
        most = 4
    step = -(-len(labels) // most)
    axis.set_ticks(
        range(0, len(labels), step), texts[::step], parse_math=False, usetex=False
    )


def legend_below(ax: Any, **options: Any) -> None:
    """Put the legend under an axes, where it hides nothing."""
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "columnspacing": 1}
    legend = ax.legend(ncols=2, frameon=False, fontsize="small", **place, **options)
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)


def quantile_name(model: EffectModel) -> str:
    """Say which quantile a model was fitted at."""
    return quantile_words(model.fit_.quantile)


def central_test(estimator: Any) -> QuantileEffectTest:
    """Return a test itself, or a sweep's at its most central quantile."""
    test = estimator.central() if isinstance(estimator, QuantileSweep) else estimator
    if not isinstance(test, QuantileEffectTest):
        raise ValueError(
            "The figure's band needs a fitted QuantileEffectTest, or a sweep of one."
        )
    return test


def zero_line(ax: Any, upright: bool = False) -> None:
    """Draw the line of no effect."""
    draw = ax.axvline if upright else ax.axhline
    draw(0, color=GREY, linewidth=0.8, zorder=1, gid=GUIDE)


def _artists(axes: list[Any]) -> list[Any]:
    return [one for ax in axes for one in (*ax.lines, *ax.collections, *ax.images)]


def in_region(table: pd.DataFrame, region: Any) -> pd.DataFrame:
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


def of_arm(table: pd.DataFrame, arm: Any) -> pd.DataFrame:
    """Return one arm's rows of a table that may have several."""
    known = list(table.index.unique("arm")) if "arm" in table.index.names else [arm]
    if arm not in known:
        raise ValueError(f"Set arm to the one to show: {show_all(known)}.")
    return table.xs(arm, level="arm") if "arm" in table.index.names else table


class Display:
    """A figure that keeps what it shows in `table`.

    Attributes
    ----------
    ax_ : matplotlib Axes, or ndarray of them if there are several panels
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    _panel_size = (4.0, 3.2)
    _max_columns = 3
    unit = "per day"
    _legends: list[tuple[Any, dict[str, Any]]]

    def _n_panels(self) -> int:
        return 1

    def _draw(self, axes: list[Any]) -> None:
        raise NotImplementedError

    def _legend(self, ax: Any, **options: Any) -> None:
        """Ask for a legend, which is drawn once the styles are set."""
        self._legends.append((ax, options))

    def _style(self, artists: list[Any], lines: Any, areas: Any) -> None:
        for artist in artists:
            if artist.get_gid() != GUIDE:
                artist.set(**((lines if artist in artist.axes.lines else areas) or {}))

    def plot(
        self, ax: Any = None, *, line_kwargs: Any = None, area_kwargs: Any = None
    ) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of them, default=None
            One for each panel, or one to divide among the panels. By default a
            new figure is made.
        line_kwargs : dict, default=None
            Properties of the data's lines and their markers, such as ``color``.
        area_kwargs : dict, default=None
            Properties of its bands, bars, grids and map points, such as ``alpha``.

        Returns
        -------
        self : object
            The display, with `ax_` and `figure_`.
        """
        count = self._n_panels()
        n_rows = -(-count // self._max_columns)
        n_columns = -(-count // n_rows)
        if ax is None:
            size = np.multiply(self._panel_size, (n_columns, n_rows))
            ax = require("matplotlib.pyplot", "plot").subplots(
                figsize=size, layout="constrained"
            )[1]
        axes = list(np.ravel(ax))
        if len(axes) == 1 and count > 1:
            whole = axes[0]
            grid = whole.get_subplotspec().subgridspec(n_rows, n_columns)
            axes = [whole.figure.add_subplot(grid[i]) for i in range(count)]
            whole.remove()
        if len(axes) != count:
            raise ValueError(f"ax must be one axes or {count}, got {len(axes)}.")
        earlier = _artists(axes)
        self._legends = []
        self._draw(axes)
        self._style(
            [a for a in _artists(axes) if a not in earlier], line_kwargs, area_kwargs
        )
        for panel, options in self._legends:
            legend_below(
                panel, **{k: v() if callable(v) else v for k, v in options.items()}
            )
        del self._legends
        self.ax_ = axes[0] if count == 1 else np.array(axes)
        self.figure_ = axes[0].figure
        return self


class ModelDisplay(Display):
    """A display of one model, which names its outcome and its quantile."""

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        outcome: str = "outcome",
        level: str = "the quantile",
        unit: str = "per day",
    ) -> None:
        self.table = table
        self.outcome = outcome
        self.level = level
        self.unit = unit
