"""A result's numbers and settings as people read them, for a terminal or a page."""

import datetime
import inspect
import math
import platform
from collections.abc import Callable, Iterable
from dataclasses import asdict
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

import skcqte
from skcqte._estimators.base import EffectModel
from skcqte._estimators.scorecard import board_of, by_metric, tests_of
from skcqte._models.labels import term_names
from skcqte._panel.regions import coordinate_mapping, neighbor_mapping
from skcqte._table.calendar import day_numbers
from skcqte._table.metrics import Metric
from skcqte._text import as_text
from skcqte._typing import Labels

_TUNING = (
    "horizon",
    "carryover",
    "reach",
    "spillover",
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


def quantile_text(quantile: Any) -> str:
    """Write a quantile, or the word that stands for one."""
    return quantile if isinstance(quantile, str) else f"{quantile:g}"


def with_percentiles(table: pd.DataFrame, metrics: Iterable[Metric]) -> pd.DataFrame:
    """Put "p90" and the like in the column `quantile` of percentiles' rows."""
    if "quantile" not in table:
        return table
    own = {one.name: f"p{one.percentile:g}" for one in metrics if one.percentile}
    named = table["outcome"].map(own).astype(object)
    return table.assign(quantile=named.where(named.notna(), table["quantile"]))


def format_p(p_value: float) -> str:
    """Write a p-value, and never as 0."""
    return f"{p_value:.3f}" if p_value >= 0.001 else "<0.001"


def format_summary(table: pd.DataFrame) -> pd.DataFrame:
    """Turn each column of a summary, with its index reset, into text."""
    formats = {
        "quantile": quantile_text,
        **dict.fromkeys(["outcome", "arm", "effect"], as_text),
        "relative": "{:+z.2%}".format,
        "p_value": format_p,
        "p_adjusted": format_p,
    }
    amount = amount_format(table)
    text = table.apply(lambda column: column.map(formats.get(column.name, amount)))
    return text.mask(table.isna(), "")


def versions() -> dict[str, str]:
    """Return the versions of all that a result depends on."""
    found = {name: metadata.version(name) for name in _PACKAGES}
    return {"skcqte": skcqte.__version__, "python": platform.python_version(), **found}


def _spell_out(value: Any) -> str:
    """Write a pipeline or a search in full, where its repr can be cut short."""
    if isinstance(value, BaseEstimator):
        defaults = inspect.signature(type(value)).parameters
        parts = (
            f"{name}={_spell_out(setting)}"
            for name, setting in value.get_params(deep=False).items()
            if name not in defaults or repr(setting) != repr(defaults[name].default)
        )
        return f"{type(value).__name__}({', '.join(parts)})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spell_out, value))}]"
    return getattr(value, "__qualname__", None) or repr(value)


def _days_between(days: Labels) -> list[str]:
    """Return the days between the first and the last that are not among them."""
    numbers = day_numbers(days)
    if numbers is None or np.ptp(numbers) > 3 * len(numbers):
        return []
    lacking = np.setdiff1d(np.arange(numbers.min(), numbers.max()), numbers).tolist()
    return [str(n if n < 600_000 else datetime.date.fromordinal(n)) for n in lacking]


def _settings_of_metric(metric: Metric) -> dict[str, Any]:
    given = asdict(metric) | {"typical": metric.typical or None}
    return {k: v for k, v in given.items() if v is not None or k == "per"}


def settings_of(analysis: Any) -> dict[str, Any]:
    """Return the settings of a result, as plain values.

    One that a search chose differently at different quantiles or metrics is a list.
    """
    readings = board_of(analysis).readings
    tests = [test for one in by_metric(analysis).values() for test in tests_of(one)]
    test = tests[0]
    first = tests[0].model_
    settings: dict[str, Any] = {"model": type(first).__name__}
    given = first.get_params()
    layout = first.experiment_.layout
    for name in _TUNING:
        if name in given:
            chosen = [one.model_.get_params()[name] for one in tests]
            settings[name] = chosen if len(set(chosen)) > 1 else chosen[0]
    settings |= layout.roles()
    settings |= {
        "treatment": term_names(layout, first.fit_.panel.terms)[1],
        "control": layout.arms.tolist()[0],
    }
    if given.get("prior") is not None:
        settings["prior"] = vars(given["prior"])
    if given.get("holdout") is not None:
        settings["holdout"] = np.ravel(given["holdout"]).tolist()
    if given.get("neighbors") is not None:
        settings["neighbors"] = neighbor_mapping(
            layout.regions, first.fit_.panel.neighbors
        )
    if given.get("coordinates") is not None:
        places = coordinate_mapping(given["coordinates"], layout.regions)
        settings["coordinates"] = {k: v.tolist() for k, v in places.items()}
    if not isinstance(test.estimator, EffectModel):
        settings["estimator"] = _spell_out(test.estimator)
    return {
        **settings,
        "metrics": [_settings_of_metric(one.metric) for one in readings],
        "days": " to ".join(map(as_text, pd.Index(first.days_)[[0, -1]])),
        "days_left_out": _days_between(first.days_),
        "days_weighed_down": sorted(
            {as_text(day) for one in tests for day in one.model_.lighter_days()}
        ),
        "odd_days": sorted(
            {
                as_text(d)
                for one in tests
                for d in getattr(one.model_, "outlier_days_", [])
            }
        ),
        "quantiles": max((one.quantiles for one in readings), key=len),
        **asdict(test.procedure_),
        "strata": test.strata,
        "random_state": test.seed_,
    }
