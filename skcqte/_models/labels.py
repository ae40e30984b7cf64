"""The user's labels, put back on arrays."""

from typing import Any

import pandas as pd

from skcqte._models.fit import Fit
from skcqte._models.statistics import EFFECTS, Statistics
from skcqte._panel.arrays import Terms
from skcqte._panel.layout import Layout
from skcqte._typing import Floats


def _names(layout: Layout, positions: Any) -> list[str]:
    names = [layout.names[i] for i in positions if i is not None]
    return [name if isinstance(name, str) else f"x{name}" for name in names]


def state_names(layout: Layout) -> list[str]:
    """Return a name for each state."""
    return _names(layout, layout.states)


def state_statistics(layout: Layout, fit: Fit) -> dict[str, str]:
    """Return the statistic that is each state's part of the indirect effect."""
    if not has_states_parts(fit):
        raise ValueError(
            "The indirect effect by state needs a VCDP model with states, fitted by "
            "release 0.5.0 or later."
        )
    return {name: Statistics.through(j) for j, name in enumerate(state_names(layout))}


def has_states_parts(fit: Fit) -> bool:
    """Say whether a fit splits its indirect effect by state."""
    return Statistics.through(0) in fit.names


def term_names(layout: Layout, terms: Terms) -> list[str]:
    """Return a name for each term."""
    treatment = _names(layout, [layout.treatment])
    states = state_names(layout)
    return [
        "intercept",
        *treatment,
        *(f"neighbors_{name}" for name in treatment if terms.n_treatments == 2),
        *states,
        *(f"neighbors_{name}" for name in states if terms.has_neighbor_states),
        *_names(layout, layout.covariates),
    ]


def cell_index(
    layout: Layout, intervals: Any = None, per_state: bool = False
) -> pd.Index:
    """Label the cells by interval, by region if there are any, and maybe by state."""
    levels = {"interval": layout.intervals.labels if intervals is None else intervals}
    if layout.place_name is not None:
        levels[layout.place_name] = layout.regions
    if per_state:
        levels["state"] = state_names(layout)
    if len(levels) == 1:
        return pd.Index(levels["interval"], name="interval")
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels))


def effect_table(values: Floats, index: pd.Index) -> pd.DataFrame:
    """Label an array whose last axis holds the three effects."""
    columns = pd.Index(EFFECTS, name="effect")
    return pd.DataFrame(values.reshape(-1, 3), index, columns, copy=True)


def effect_index(
    layout: Layout, labels: Any = EFFECTS, name: str = "effect"
) -> pd.Index:
    """Label the three effects, or other statistics, by arm if there are several."""
    if len(layout.arms) <= 2:
        return pd.Index(labels, name=name)
    return pd.MultiIndex.from_product([layout.arms[1:], labels], names=["arm", name])
