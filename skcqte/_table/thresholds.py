"""The values at which a histogram's shares are fitted, for a percentile or a curve."""

import numpy as np
from scipy.special import expit, logit

from skcqte._sources.histogram import Histogram
from skcqte._typing import Floats

CURVE = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)  # its quantiles
# On the log odds of a percentile. A policy seldom moves those by more than 1.
_STEPS = np.array([-2, -1.3, -0.8, -0.45, -0.2, 0, 0.2, 0.45, 0.8, 1.3, 2])
# The same for a whole curve, whose ends lie near ±3.
_CURVE_STEPS = np.r_[-5, -4.3, -3.8, np.arange(-3.3, 3.4, 0.3), 3.8, 4.3, 5]


def _at_odds(events: Histogram, log_odds: Floats) -> Floats:
    """Return the least values at or below which the events have some log odds."""
    counts = events.by_bin()
    tops = events.tops[counts > 0]
    shares = counts[counts > 0].cumsum() / counts.sum()
    places = np.searchsorted(shares, expit(log_odds))
    # With ties, the value under the lowest shows where the lump begins.
    places = np.r_[places, places[0] - 1] if len(set(places)) < len(places) else places
    found = tops[np.unique(places[(places >= 0) & (places < len(tops))])]
    return found[np.isfinite(found)]


def around(events: Histogram, percentile: float) -> Floats:
    """Return values of the events, from well below a percentile to well above it."""
    return _at_odds(events, logit(percentile / 100) + _STEPS)


def throughout(events: Histogram) -> Floats:
    """Return values of the events that serve all the quantiles of `CURVE`."""
    return _at_odds(events, _CURVE_STEPS)
