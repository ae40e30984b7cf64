"""A percentile of events or of units' days, read off their shares below thresholds.

Each share is a ratio of two counts, which the model carries to either policy. That
gives a distribution function for each, in the estimate and in every replicate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logit

from skcqte._findings import Finding, distrust
from skcqte._models.statistics import CHECK_LEVEL, DIRECT, TOTAL
from skcqte._resampling.inference import least_p_value
from skcqte._results.effects import EffectTest
from skcqte._results.reading import Reading, differences
from skcqte._table.metrics import Metric
from skcqte._text import ordinal, shorten, show
from skcqte._typing import Floats

_FEW_EVENTS = 100  # past the percentile: their count alone then has an error of a tenth
_FEW_UNITS = 0.005  # of those that are active: a change that would print as 0%
_LUMP = 0.6  # of p (1 - p): three times the share between neighbouring thresholds


@dataclass(frozen=True, eq=False)
class Percentile(Reading):
    """As a `Reading`, it is that of the share nearest the percentile."""

    thresholds: Sequence[float] = ()
    shares: Sequence[Reading] = ()

    @classmethod
    def of(
        cls, metric: Metric, thresholds: Any, shares: Sequence[Reading]
    ) -> "Percentile":
        """Join the readings of the shares of events at or below each threshold."""
        nearest = min(shares, key=lambda share: abs(share.rate - metric.quantile))
        own = nearest.sweep, nearest.denominator, nearest.rate
        return cls(metric, *own, list(map(float, thresholds)), shares)

    @property
    def _p(self) -> float:
        return self.metric.quantile

    @property
    def _counted(self) -> str:
        """What it is a percentile of."""
        unit = self.metric.unit
        return "events" if unit is None else f"daily totals by {shorten(unit)}"

    @property
    def words(self) -> str:
        """Where in the distribution the change is."""
        what = "single events" if self.metric.unit is None else f"the {self._counted}"
        return f"at the {ordinal(self.metric.percentile or 0)} percentile of {what}"

    def _invert(self, shares: Sequence[Floats]) -> Floats:
        """Interpolate on the log odds. Past the ends, go on at the average slope."""
        least = min(self._p, 1 - self._p) / 50
        limits = np.array(self.thresholds)
        odds = logit(np.clip(np.sort(np.stack(shares, axis=-1)), least, 1 - least))
        odds -= logit(self._p)
        slope = np.ptp(limits) / np.maximum(np.ptp(odds, axis=-1), 1.0)
        above = np.clip((odds < 0).sum(axis=-1), 1, len(limits) - 1)
        low, high = (
            np.take_along_axis(odds, above[..., None] + k, -1)[..., 0] for k in (-1, 0)
        )
        part = np.clip(-low / np.maximum(high - low, 1e-12), 0, 1)
        inside = limits[above - 1] + part * np.diff(limits)[above - 1]
        return inside - slope * (
            np.maximum(odds[..., 0], 0) + np.minimum(odds[..., -1], 0)
        )

    def convert(self, test: EffectTest) -> tuple[Floats, Floats, float, float]:
        """Return the results in the column's units."""
        return differences(*self._draws, test.result(), np.abs(self.thresholds).max())

    @cached_property
    def _draws(self) -> tuple[Floats, Floats]:
        """The percentile under the old policy and the new."""
        old, new = zip(*(one.ratios(one.central) for one in self.shares), strict=True)
        return self._invert(old), self._invert(new)

    def plain_means(self) -> Floats:
        """Return the percentile of each arm's own events, with no model."""
        return self._invert([one.plain_means() for one in self.shares])

    def over_time(self) -> Floats:
        """Return the percentile in each interval, as far as the thresholds reach."""
        found = self._invert([one.over_time() for one in self.shares])
        return np.clip(found, self.thresholds[0], self.thresholds[-1])

    def with_finding(self, finding: Finding) -> "Percentile":
        """Return the same reading, with one more finding at each threshold."""
        shares = [one.with_finding(finding) for one in self.shares]
        return self.of(self.metric, self.thresholds, shares)

    def limits(self) -> tuple[float, float]:
        """Return no limits."""
        return -np.inf, np.inf

    def _note_activity(self) -> list[Finding]:
        """Say if the policy changes how many units have a total at all."""
        if self.metric.unit is None or self.denominator is None:
            return []
        result = self.denominator.result().inference
        tests = [(*least_p_value(result, one), one) for one in (TOTAL, DIRECT)]
        p_value, arm, effect = min(tests)
        change = result.estimate[arm, effect] / (self.denominator.fit.baseline() or 1.0)
        if p_value >= CHECK_LEVEL or abs(change) < _FEW_UNITS:
            return []
        text = (
            f"The policy changes how many units of {show(self.metric.unit)} are active "
            f"in a day, by about {change:+.0%}. The percentile is of those who are, so "
            "it can move because others join or stay away. To count the absent too, "
            "give each a row with 0."
        )
        return [Finding(text, "active units")]

    def review(self) -> list[Finding]:
        """Say if the events are too few, or too much alike, at the percentile."""
        p = self._p
        notes = self._note_activity()
        shares = np.r_[0, [one.rate for one in self.shares], 1]
        if (n_past := self.weights.sum() * min(p, 1 - p)) < _FEW_EVENTS:
            text = (
                f"Only about {n_past:.0f} {self._counted} lie past this percentile, so "
                "its interval can be too narrow. Run for longer, or choose a more "
                "central one."
            )
            notes.append(Finding(text, "few events"))
        at = min(int(np.searchsorted(shares, p)), len(self.thresholds))
        if (lump := shares[at] - shares[at - 1]) > _LUMP * p * (1 - p):
            reason = (
                f"{lump:.0%} of the {self._counted} tie at "
                f"{self.thresholds[at - 1]:g}, where the percentile lies"
            )
            advice = "Choose a percentile outside the tie, or the share of such events."
            return [*notes, distrust("ties", reason, advice)]
        draws, _, old, _ = self.convert(self.central)
        ends = np.r_[old, old + draws[0, :, TOTAL]]
        if ends.min() < self.thresholds[0] or ends.max() > self.thresholds[-1]:
            reason = "it moved past all the thresholds at which events were counted"
            advice = "The direction holds. For the size, choose a more central one."
            notes.append(distrust("few events", reason, advice))
        return notes
