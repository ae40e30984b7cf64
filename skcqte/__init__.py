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
from skcqte._scorecard.metric import Metric
from skcqte._scorecard.scorecard import Scorecard

__version__ = "0.2.0"

__all__ = [
    "DistributedLagRegressor",
    "Finding",
    "Metric",
    "QuantileEffectTest",
    "QuantileSweep",
    "Scorecard",
    "SpatioTemporalVCDP",
    "TemporalVCDP",
    "datasets",
    "design",
    "diagnostics",
    "exceptions",
    "metrics",
    "model_selection",
    "plot",
    "preprocessing",
    "report",
    "simulation",
]
