"""A percentile of the days, as a reading."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._models.fit import outcome_size
from skcqte._models.lag.days import DayQuantile, day_quantiles
from skcqte._results.effects import EffectTest, Sweep
from skcqte._results.reading import Reading
from skcqte._table.metrics import Metric
from skcqte._table.thresholds import CURVE
from skcqte._text import ordinal
from skcqte._typing import Floats

_FEW_DAYS = 2  # past a percentile. With fewer, it is all but the one worst or best day.


def _days_past(quantile: float, n_days: int) -> float:
    return round(n_days * min(quantile, 1 - quantile), 9)


@dataclass(frozen=True, eq=False)
class DayPercentile(Reading):
    """As a `Reading`, it is that of the mean, from whose fit the days are ranked."""

    days: DayQuantile = field(kw_only=True)

    @classmethod
    def fit(cls, metrics: Sequence[Metric], mean: EffectTest) -> list["DayPercentile"]:
        """Read some percentiles off one test of the mean."""
        quantiles = [metric.quantile for metric in metrics]
        found = day_quantiles(mean.fit, quantiles, len(mean.result().bootstrap))
        pairs = zip(metrics, found, strict=True)
        return [cls(metric, Sweep([mean]), days=days) for metric, days in pairs]

    @property
    def words(self) -> str:
        """Where in the distribution the change is."""
        return f"at the {ordinal(self.metric.percentile or 0)} percentile of days"

    def convert(self, test: EffectTest) -> tuple[Floats, Floats, float, float]:
        """Return the results. The closed form's errors stand in for permutations."""
        days = self.days
        permutations = test.result().permutations
        null = days.errors[: 0 if permutations is None else len(permutations)]
        draws = np.concatenate(
            [days.statistics[None], days.statistics + days.errors, null]
        )
        moved = test.fit.baseline_errors(days.errors)[:, None].repeat(
            len(draws[0]), axis=1
        )
        divisor = self._divisor
        size = outcome_size(test.fit)
        return draws / divisor, moved / divisor, days.baseline / divisor, size / divisor

    def curve(self) -> list["DayPercentile"]:
        """Return a reading at this percentile, and at each that has the days for it."""
        n_days = self.days.n_days
        shown = [q for q in CURVE[1:-1] if _days_past(q, n_days) >= _FEW_DAYS]
        return self.fit(self.metric.along(shown), self.central)

    def review(self) -> list[Finding]:
        """Say if too few days lie past the percentile."""
        quantile = self.metric.quantile
        n_days = self.days.n_days
        if (n_past := _days_past(quantile, n_days)) >= _FEW_DAYS:
            return []
        needed = int(np.ceil(_FEW_DAYS / _days_past(quantile, 1)))
        advice = f"Run for {needed} days or more, or choose a more central one."
        if n_past < 1:
            reason = f"of {n_days} days, not one lies past this percentile"
            return [distrust("few days", reason, advice)]
        text = (
            f"Of {n_days} days, only one lies past this percentile, so the result "
            f"speaks for little more than that day. {advice}"
        )
        return [Finding(text, "few days")]
