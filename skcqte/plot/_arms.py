"""The arms as colours."""

from typing import Any

import numpy as np

from skcqte._optional import require
from skcqte._text import shorten
from skcqte._typing import Floats
from skcqte.plot._base import COLORS, GREY, ORANGE

_PALETTE = [
    ORANGE,
    *(c for c in COLORS if c != ORANGE),
    "#F0E442",
    "#999999",
    "#882255",
]


def paint_arms(ax: Any, codes: Floats, n_arms: int, **options: Any) -> Any:
    """Draw a grid of arms' codes, with NaN left blank, and return the image."""
    options = {"interpolation": "nearest", **options}
    palette = require("matplotlib.colors", "plot").ListedColormap(_PALETTE[:n_arms])
    return ax.imshow(
        codes,
        cmap=palette,
        vmin=0,
        vmax=n_arms - 1,
        aspect="auto",
        **options,
    )


def arm_keys(image: Any, arms: Any) -> list[Any]:
    """Return a legend's entries, in the colours that the image has now."""
    patch = require("matplotlib.patches", "plot").Patch
    keys = [
        (
            f"{'new' if code else 'old'} policy ({shorten(arm, 20)})",
            image.to_rgba(code, image.get_alpha()),
        )
        for code, arm in enumerate(arms)
    ]
    if np.ma.is_masked(image.get_array()):
        keys.append(("absent", "white"))
    return [patch(facecolor=color, edgecolor=GREY, label=key) for key, color in keys]
