"""Quantile treatment effects in switchback experiments."""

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
from skcqte._estimators.spatiotemporal import SpatioTemporalVCDP
from skcqte._estimators.sweep import QuantileSweep
from skcqte._estimators.temporal import TemporalVCDP
from skcqte._findings import Finding
from skcqte._scorecard.decision import Decision
from skcqte._scorecard.metric import Metric
from skcqte._scorecard.scorecard import Scorecard
from skcqte._storage import public as _public
from skcqte._workflow.analysis import Result, analyze
from skcqte._workflow.planning import Plan, plan

_public("skcqte")(Finding)  # which `_storage` itself needs first

__version__ = "0.3.0"

__all__ = [
    "Decision",
    "DistributedLagRegressor",
    "Finding",
    "Metric",
    "Plan",
    "QuantileEffectTest",
    "QuantileSweep",
    "Result",
    "Scorecard",
    "SpatioTemporalVCDP",
    "TemporalVCDP",
    "analyze",
    "datasets",
    "design",
    "diagnostics",
    "exceptions",
    "metrics",
    "model_selection",
    "plan",
    "plot",
    "preprocessing",
    "report",
    "simulation",
]
