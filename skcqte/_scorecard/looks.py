"""Looks at an experiment before its last day, and how much wider their ranges are.

The bounds are O'Brien and Fleming's: a fixed height for the running sum of evidence.
All the looks before the last spend a fifth of the test's level between them, which
leaves the last its plain range. The width that they multiply is the replicates' own.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from skcqte._engine.inference import significance_level
from skcqte._panel.arrays import Panel

_SPENT = 0.2  # of the level: one point of a test at 5%
_OVERSHOOT = 0.5826  # Siegmund's, by which a sum seen in steps passes a bound
_WHOLE_DAY = 0.85  # of the hours, since a log's last one is often cut off
EARLY_DAYS = 7  # before which a failed fit or check means only that it is too early
FEWEST_DAYS = 3  # with fewer, no range is worth giving


class Progress(NamedTuple):
    """How far an experiment has come."""

    day: int  # the number of days that have ended
    planned_days: int

    @property
    def is_interim(self) -> bool:
        """Whether days remain."""
        return self.day < self.planned_days

    def __str__(self) -> str:
        return f"day {self.day} of {self.planned_days}"

    def widening(self, confidence_level: float) -> float:
        """Return the factor by which a range widens, so that it holds at every look."""
        if not self.is_interim:
            return 1.0
        level, steps = significance_level(confidence_level), self.planned_days
        # A Brownian motion passes a height twice as often as it ends beyond it.
        height = stats.norm.isf(_SPENT * level / 4) - _OVERSHOOT / np.sqrt(steps)
        z = min(height * np.sqrt(steps / max(self.day, 1)), 30.0)
        # The noise was measured on these few days, so the tails are Student's.
        student = stats.t(max(self.day - 1, 2))
        factor = student.isf(stats.norm.sf(z)) / student.isf(level / 2)
        return float(np.clip(factor, 1.0, 1e6))


def days_ended(panel: Panel) -> int:
    """Count the days, less a last one that stops well before the others do."""
    hours: Any = panel.present.any(axis=1)
    ends = len(hours) - hours[::-1].argmax(axis=0)
    usual = ends[-8] if len(ends) > 7 else np.median(ends)  # of the same weekday
    return len(ends) - int(ends[-1] < _WHOLE_DAY * min(usual, np.median(ends)))
