"""Metrics that count something which never happened under one arm, or under any.

A regression's interval is poor for a few dozen events, and a share of nothing means
nothing. But the schedule itself gives an exact test.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import hypergeom

from skcqte._models.lag.timeline import flat
from skcqte._results.reading import Reading
from skcqte._table.arms import run_starts
from skcqte._typing import Floats, Ints


class RareEvents(NamedTuple):
    """By arm, from the old policy on: a metric's sum, and its runs."""

    sums: Floats
    n_runs: Ints
    n_with_events: Ints

    @classmethod
    def of(cls, reading: Reading) -> "RareEvents | None":
        """Count them, if the metric is never negative and some arm has only zeros.

        Runs of one arm that start at the same time in several places count as one.
        """
        if reading.metric.percentile is not None:
            return None
        panel = reading.panel
        values = reading.numerators()
        n_arms = len(reading.central.fitted.experiment.layout.arms)
        arms = np.where(panel.rows, panel.arms, -1).astype(np.intp)
        sums = np.bincount(arms[panel.rows], values[panel.rows], n_arms).astype(float)
        if values.min() < 0 or sums.all():
            return None
        arms, values = (
            flat(x).reshape(-1, panel.rows.shape[1]) for x in (arms, values)
        )
        runs = run_starts(arms) * n_arms + arms

        def count(rows: np.ndarray) -> Ints:
            return np.bincount(np.unique(runs[rows]) % n_arms, minlength=n_arms)

        return cls(sums, count(arms >= 0), count((arms >= 0) & (values > 0)))

    def is_absent(self, arm: int) -> bool:
        """Say whether nothing happened under a new arm or under the old policy."""
        return not self.sums[[0, arm]].any()

    def p_value(self, arm: int, without: int) -> float:
        """Return the chance that of two arms, one has all the runs with events.

        That is Fisher's exact test, one-sided. It is 1 if the other arm has any.
        """
        if self.sums[without]:
            return 1.0
        k = self.n_with_events[arm]
        n_runs = self.n_runs[[arm, without]]
        return float(hypergeom.pmf(k, n_runs.sum(), n_runs[0], k))
