"""One metric's fitted tests, turned into the metric's own unit."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from skcqte._findings import Finding
from skcqte._models.fit import outcome_size
from skcqte._models.statistics import TOTAL
from skcqte._panel.arrays import Panel
from skcqte._resampling.procedure import Evidence
from skcqte._results.effects import EffectTest, Sweep, deciding
from skcqte._table.metrics import Metric
from skcqte._typing import Floats, Quantile


def _draws(test: EffectTest) -> Floats:
    """Stack the estimate, the bootstrap and any permutations along a first axis."""
    found = test.result()
    parts = [found.inference.estimate[None], found.bootstrap, found.permutations]
    return np.concatenate([part for part in parts if part is not None])


def differences(
    old: Floats, new: Floats, found: Evidence, size: float
) -> tuple[Floats, Floats, float, float]:
    """Return what `Reading.convert` does, from a metric's draws under both policies."""
    baseline = old[: 1 + len(found.bootstrap), :, TOTAL]
    errors = baseline[1:] - baseline[0]
    if found.baseline_errors is None:  # release 0.2.0 took the baseline as known
        errors = np.zeros_like(errors)
    errors = np.broadcast_to(errors, found.bootstrap.shape[:2])
    return new - old, errors, float(baseline[0, 0]), size


@dataclass(frozen=True, eq=False)
class Reading:
    """A metric, and the tests that were fitted for it.

    A ratio N / D is fitted as Z = N - rate * D, where `rate` is the ratio over the
    whole experiment. Then N / D = rate + Z / D under any arm, and `denominator` is the
    test of D's mean, with the same draws.
    """

    metric: Metric
    sweep: Sweep
    denominator: EffectTest | None = None
    rate: float = 0.0
    mean: "Reading | None" = field(default=None, kw_only=True)  # beside a typical hour

    @property
    def tests(self) -> list[EffectTest]:
        """The test at each quantile."""
        return self.sweep.tests

    @property
    def quantiles(self) -> list[Quantile]:
        """The quantiles of `tests`, or that of a percentile of days or of units."""
        if self.metric.unit is not None:
            return [self.metric.quantile]
        return [test.fit.quantile for test in self.tests]

    @property
    def words(self) -> str:
        """Where in the distribution the change that decides is."""
        quantile = self.central.fit.quantile
        if isinstance(quantile, str):
            return {"mean": "at the mean", "typical": "in a typical hour"}[quantile]
        name = "the median" if quantile == 0.5 else f"quantile {quantile:g}"
        return f"at {name} of an interval given its conditions"

    @property
    def central(self) -> EffectTest:
        """The test to decide on: the mean's, or else the most central quantile's."""
        return self.tests[deciding(self.quantiles)]

    @property
    def panel(self) -> Panel:
        """The data, whose outcome is Z for a ratio."""
        return self.tests[0].fit.panel

    @cached_property
    def weights(self) -> Floats:
        """What each row adds to the metric's divisor, and 0 where it is absent."""
        if self.denominator is None:
            return self.panel.rows.astype(float)
        return self.denominator.fit.panel.outcome * self.panel.rows

    @cached_property
    def _per_day(self) -> float:
        """A day's divisor: its denominator, or the number of its cells."""
        counts = np.maximum(self.panel.rows.sum(axis=2), 1)
        shares = self.tests[0].fit.open_shares()
        return float((shares * self.weights.sum(axis=2) / counts).sum())

    @property
    def _divisor(self) -> float:
        """What turns a day's sum into the metric's unit."""
        return 1.0 if self.metric.kind == "sum" else self._per_day

    def _by_arm(self, values: Floats) -> Floats:
        arms = self.panel.arms[self.panel.rows].astype(np.intp)
        n_arms = len(self.tests[0].fitted.experiment.layout.arms)
        return np.bincount(arms, values[self.panel.rows], n_arms).astype(float)

    def plain_means(self) -> Floats:
        """Return the metric in each arm's own rows, with no model."""
        weights = self._by_arm(self.weights)
        means = self.rate + self._by_arm(self.panel.outcome) / np.where(
            weights, weights, np.nan
        )
        return means * self._per_day if self.metric.kind == "sum" else means

    def over_time(self) -> Floats:
        """Return the metric in each interval of each day, or NaN for none."""
        weights = self.weights.sum(axis=1)
        sums = (self.panel.outcome * self.panel.rows).sum(axis=1)
        divisor = np.sign(weights) if self.metric.kind == "sum" else weights
        return self.rate + sums / np.where(weights, divisor, np.nan)

    def convert(self, test: EffectTest) -> tuple[Floats, Floats, float, float]:
        """Return a test's results in the metric's unit.

        These are its `_draws`, the baseline's errors in the bootstrap, the baseline,
        and the outcome's size.
        """
        draws = _draws(test)
        found = test.result()
        divisor = self._divisor
        size = outcome_size(test.fit) / divisor
        errors = found.baseline_errors
        if errors is None:  # a result of release 0.2.0 took the baseline as known
            errors = np.zeros(found.bootstrap.shape[:2])
        if self.denominator is None:
            return (
                draws / divisor,
                errors / divisor,
                test.fit.baseline() / divisor,
                size,
            )
        old, new = self.ratios(test)
        return differences(old, new, found, size + abs(self.rate))

    def ratios(self, test: EffectTest) -> tuple[Floats, Floats]:
        """Return the ratio under the old policy and the new, shaped as `_draws`."""
        assert self.denominator is not None
        # The experiment saw a mix of the arms, in which Z is 0 and D is the divisor.
        draws = _draws(test)
        divisor = self._per_day
        shares = (self._by_arm(self.weights) / self.weights.sum())[1:, None]
        moved = _draws(self.denominator)[..., [TOTAL]]
        z_old = -(shares * draws).sum(axis=1, keepdims=True)
        d_old = divisor - (shares * moved).sum(axis=1, keepdims=True)
        d_old, d_new = (np.maximum(d, 0.01 * divisor) for d in (d_old, d_old + moved))
        return self.rate + z_old / d_old, self.rate + (z_old + draws) / d_new

    def with_finding(self, finding: Finding) -> Self:
        """Return the same reading, with one more finding in each of its tests."""
        tests = [replace(one, findings=[finding, *one.findings]) for one in self.tests]
        return replace(self, sweep=replace(self.sweep, tests=tests))

    def review(self) -> list[Finding]:
        """Return the findings that the tests do not have."""
        return []

    def numerators(self) -> Floats:
        """Return what each row adds to the metric's sum, or to a ratio's numerator."""
        values = (self.panel.outcome + self.rate * self.weights) * self.panel.rows
        is_rounding = np.abs(values) <= 1e-9 * abs(self.rate) * np.abs(self.weights)
        return np.where(is_rounding, 0.0, values)

    def limits(self) -> tuple[float, float]:
        """Return the least and the most that the metric can be, as far as is plain."""
        rows = self.panel.rows
        slack = 1e-9 * np.abs(self.panel.outcome).max()
        values = self.numerators()[rows]
        is_share = (
            self.metric.kind == "ratio" and (values <= self.weights[rows] + slack).all()
        )
        if values.min() >= -slack:
            return 0.0, 1.0 if is_share else np.inf
        return -np.inf, 0.0 if values.max() <= slack else np.inf
