"""Figures in scikit-learn's manner. Drawing them needs the ``plot`` extra."""

from skcqte.plot._carryover import CarryoverDisplay
from skcqte.plot._curves import DailyCurvesDisplay, ResidualDisplay
from skcqte.plot._day import AccumulatedEffectDisplay, CoefficientDisplay
from skcqte.plot._design import PowerDisplay, ScheduleDisplay
from skcqte.plot._distribution import DistributionDisplay
from skcqte.plot._outcome import DensityDisplay, OutcomeDisplay
from skcqte.plot._quantiles import PValueDisplay, QuantileEffectDisplay
from skcqte.plot._regions import RegionEffectDisplay
from skcqte.plot._scorecard import LooksDisplay, SegmentDisplay
from skcqte.plot._spillover import SpilloverDisplay
from skcqte.plot._timeline import TimelineDisplay

__all__ = [
    "AccumulatedEffectDisplay",
    "CarryoverDisplay",
    "CoefficientDisplay",
    "DailyCurvesDisplay",
    "DensityDisplay",
    "DistributionDisplay",
    "LooksDisplay",
    "OutcomeDisplay",
    "PValueDisplay",
    "PowerDisplay",
    "QuantileEffectDisplay",
    "RegionEffectDisplay",
    "ResidualDisplay",
    "ScheduleDisplay",
    "SegmentDisplay",
    "SpilloverDisplay",
    "TimelineDisplay",
]
