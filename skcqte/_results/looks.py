"""Looks at an experiment before its last day, and how much wider their intervals are.

The bounds are Wang and Tsiatis's: the running sum of evidence must pass a power of the
time. All the looks before the last spend a fifth of the test's level between them,
which leaves the last its plain interval. They multiply the replicates' own width.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from skcqte._panel.arrays import Panel
from skcqte._resampling.inference import significance_level
from skcqte._typing import Floats

_SPENT = 0.2  # of the level: one point of a test at 5%
# Halfway from O'Brien and Fleming's 0 to Pocock's 0.5. At 0, with Student's tails, even
# a harm of three times the detectable size often runs on past half time.
_POWER = 0.25
# The level of the last look, as a share of the one before an extension. However long
# that is, it then adds at most two points to a test at 5%.
_EXTENDED = 0.4
_OVERSHOOT = 0.5826  # Siegmund's, by which a sum seen in steps passes a bound
_WHOLE_DAY = 0.85  # of the hours, since a log's last one is often cut off
EARLY_DAYS = 7  # before which a failed fit or check means only that it is too early
FEWEST_DAYS = 3  # with fewer, no estimate is worth giving


class Progress(NamedTuple):
    """How far an experiment has come."""

    day: int  # the number of days that have ended
    planned_days: int
    n_extensions: int = 0  # the times that it was made longer, after a look at its end

    @property
    def is_interim(self) -> bool:
        """Whether days remain."""
        return self.day < self.planned_days

    def __str__(self) -> str:
        return f"day {self.day} of {self.planned_days}"

    def widening(self, confidence_level: float) -> float:
        """Return the factor by which an interval widens, to hold at every look."""
        level = significance_level(confidence_level)
        left = level * _EXTENDED**self.n_extensions
        extended = float(stats.norm.isf(left / 2) / stats.norm.isf(level / 2))
        return extended * self._for_early_look(level)

    def _for_early_look(self, level: float) -> float:
        if not self.is_interim:
            return 1.0
        day = max(self.day, 1)
        # By the tangent approximation, a Brownian motion passes such a bound this many
        # times as often as it ends beyond it.
        passes = (1 - _POWER) / (0.5 - _POWER)
        last = stats.norm.isf(_SPENT * level / 2 / passes)
        z = last * (self.planned_days / day) ** (0.5 - _POWER) - _OVERSHOOT / day**0.5
        # The noise was measured on these few days, so the tails are Student's.
        student = stats.t(max(self.day - 1, 2))
        factor = student.isf(stats.norm.sf(min(z, 30.0))) / student.isf(level / 2)
        return float(np.clip(factor, 1.0, 1e6))


def widened(draws: Floats, factor: float) -> Floats:
    """Spread draws out from their median.

    On a few days, re-randomised schedules share much of their error. Widening that too
    would push an interval off to one side, and could leave one end of it where it was.
    """
    if factor == 1 or not len(draws):
        return draws
    centre = np.median(draws, axis=0)
    return centre + factor * (draws - centre)


def days_ended(panel: Panel) -> int:
    """Count the days, less a last one that stops well before the others do."""
    hours: Any = panel.present.any(axis=1)
    ends = len(hours) - hours[::-1].argmax(axis=0)
    usual = ends[-8] if len(ends) > 7 else np.median(ends)  # of the same weekday
    return len(ends) - int(ends[-1] < _WHOLE_DAY * min(usual, np.median(ends)))
