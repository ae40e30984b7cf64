"""Schedules to run, and neighbours to go with them."""

from skcqte.design._neighbors import make_neighbors
from skcqte.design._recommend import recommend_schedule
from skcqte.design._recommendation import Recommendation
from skcqte.design._schedule import make_schedule

__all__ = ["Recommendation", "make_neighbors", "make_schedule", "recommend_schedule"]
