"""Quantile treatment effects in switchback experiments."""

import importlib
from typing import TYPE_CHECKING, Any

from skcqte import _old_modules

if TYPE_CHECKING:
    from skcqte import (
        datasets,
        design,
        diagnostics,
        exceptions,
        metrics,
        model_selection,
        plot,
        preprocessing,
        report,
        simulation,
    )
    from skcqte._estimators.effect_test import QuantileEffectTest
    from skcqte._estimators.lag import DistributedLagRegressor
    from skcqte._estimators.scorecard import Scorecard
    from skcqte._estimators.spatiotemporal import SpatioTemporalVCDP
    from skcqte._estimators.sweep import QuantileSweep
    from skcqte._estimators.temporal import TemporalVCDP
    from skcqte._findings import Finding
    from skcqte._models.lag.belief import Prior
    from skcqte._results.decision import Decision
    from skcqte._table.metrics import Metric
    from skcqte._workflow.analysis import analyze
    from skcqte._workflow.extension import Extension, extend
    from skcqte._workflow.past import learn_prior
    from skcqte._workflow.plan_result import Plan
    from skcqte._workflow.planning import plan
    from skcqte._workflow.programme import Review, review
    from skcqte._workflow.result import Result
    from skcqte._workflow.rollout import Rollout

__version__ = "0.5.0"

__all__ = [
    "Decision",
    "DistributedLagRegressor",
    "Extension",
    "Finding",
    "Metric",
    "Plan",
    "Prior",
    "QuantileEffectTest",
    "QuantileSweep",
    "Result",
    "Review",
    "Rollout",
    "Scorecard",
    "SpatioTemporalVCDP",
    "TemporalVCDP",
    "analyze",
    "datasets",
    "design",
    "diagnostics",
    "exceptions",
    "extend",
    "learn_prior",
    "metrics",
    "model_selection",
    "plan",
    "plot",
    "preprocessing",
    "report",
    "review",
    "simulation",
]

# Each name is imported when it is first used, since scikit-learn and Numba take
# seconds.
_HOMES = {
    "Decision": "_results.decision",
    "DistributedLagRegressor": "_estimators.lag",
    "Extension": "_workflow.extension",
    "Finding": "_findings",
    "Metric": "_table.metrics",
    "Plan": "_workflow.plan_result",
    "Prior": "_models.lag.belief",
    "QuantileEffectTest": "_estimators.effect_test",
    "QuantileSweep": "_estimators.sweep",
    "Result": "_workflow.result",
    "Review": "_workflow.programme",
    "Rollout": "_workflow.rollout",
    "Scorecard": "_estimators.scorecard",
    "SpatioTemporalVCDP": "_estimators.spatiotemporal",
    "TemporalVCDP": "_estimators.temporal",
    "analyze": "_workflow.analysis",
    "extend": "_workflow.extension",
    "learn_prior": "_workflow.past",
    "plan": "_workflow.planning",
    "review": "_workflow.programme",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"skcqte.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"skcqte.{name}")
    raise AttributeError(f"module 'skcqte' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_old_modules.register()
