"""A simulated experiment with known effects, and a real table with none."""

from skcqte.datasets._flights import load_flights
from skcqte.datasets._switchback import make_switchback

__all__ = ["load_flights", "make_switchback"]
