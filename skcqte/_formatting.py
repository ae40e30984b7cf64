"""A sweep's numbers and settings as people read them, for a terminal or a page."""

import math
import platform
from collections.abc import Callable
from dataclasses import asdict
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

import skcqte
from skcqte._estimators.labels import term_names
from skcqte._estimators.sweep import QuantileSweep
from skcqte._panel.regions import coordinate_mapping, neighbor_mapping

_TUNING = (
    "horizon",
    "across_days",
    "bandwidth",
    "kernel",
    "neighbor_states",
    "spatial_bandwidth",
    "state_bandwidth",
)
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "numba")


def amount_format(table: pd.DataFrame) -> Callable[[float], str]:
    """Return a format that shows two digits of a summary's smallest standard error."""
    sizes = table.get("std_error", table["estimate"].abs() / 100)
    smallest = sizes[sizes > 1e-9 * sizes.max()].min()
    digits = 0 if np.isnan(smallest) else max(0, 1 - math.floor(math.log10(smallest)))
    return (f"{{:z,.{digits}f}}" if digits <= 6 else "{:z.3g}").format


def level_text(level: Any) -> str:
    """Write a quantile, or the word "mean"."""
    return level if level == "mean" else f"{level:g}"


def format_p(p_value: float) -> str:
    """Write a p-value, and never as 0."""
    return f"{p_value:.3f}" if p_value >= 0.001 else "<0.001"


def format_summary(table: pd.DataFrame) -> pd.DataFrame:
    """Turn each column of a summary, with its index reset, into text."""
    formats = {
        "quantile": level_text,
        "effect": str,
        "relative": lambda share: "" if np.isnan(share) else f"{share:+z.2%}",
        "p_value": format_p,
        "p_adjusted": format_p,
    }
    amount = amount_format(table)
    return table.apply(lambda column: column.map(formats.get(column.name, amount)))


def versions() -> dict[str, str]:
    """Return the versions of all that a result depends on."""
    found = {name: metadata.version(name) for name in _PACKAGES}
    return {"skcqte": skcqte.__version__, "python": platform.python_version(), **found}


def settings_of(sweep: QuantileSweep) -> dict[str, Any]:
    """Return the settings of a fitted sweep around a test, as plain values.

    One that a search chose differently at different quantiles is a list.
    """
    test, first = sweep.estimators_[0], sweep.models_[0]
    settings: dict[str, Any] = {"model": type(first).__name__}
    given, layout = first.get_params(), first.experiment_.layout
    for name in _TUNING:
        if name in given:
            chosen = [model.get_params()[name] for model in sweep.models_]
            settings[name] = chosen if len(set(chosen)) > 1 else chosen[0]
    settings |= layout.roles()
    settings |= {
        "treatment": term_names(layout, first.fit_.panel.terms)[1],
        "control": layout.arms.tolist()[0],
    }
    if given.get("neighbors") is not None:
        settings["neighbors"] = neighbor_mapping(
            layout.regions, first.fit_.panel.neighbors
        )
    if given.get("coordinates") is not None:
        places = coordinate_mapping(given["coordinates"])
        settings["coordinates"] = {k: v.tolist() for k, v in places.items()}
    return {
        **settings,
        "quantiles": sweep.quantiles_.tolist(),
        **asdict(test.procedure_),
        "strata": test.strata,
        "random_state": test.seed_,
    }
