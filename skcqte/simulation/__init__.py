"""Planning an experiment from a history that has none in it."""

from skcqte.simulation._power import minimum_detectable_effect, power_analysis
from skcqte.simulation._response import Response
from skcqte.simulation._simulator import SwitchbackSimulator

__all__ = [
    "Response",
    "SwitchbackSimulator",
    "minimum_detectable_effect",
    "power_analysis",
]
