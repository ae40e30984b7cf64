"""The effect on a quantile of the day's total, with days ranked against their weekday.

A switchback sees both arms within a day. To first order, a quantile moves by the mean
effect on the days that lie at it (Firpo, Fortin and Lemieux, 2009). So the day's level
is made a modifier of the response, and the effect is read off at the level's quantile.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcqte._models.lag.closed_form import errors_with_gap
from skcqte._models.lag.day_levels import day_levels
from skcqte._models.lag.effects import contrasts
from skcqte._models.lag.estimate import Estimator, few_groups
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.later_lags import LaterLags
from skcqte._models.lag.least_squares import LeastSquares
from skcqte._models.lag.problem import Problem, relative
from skcqte._models.lag.ridges import inverse_root
from skcqte._models.lag.timeline import flat
from skcqte._models.statistics import TOTAL
from skcqte._storage import record
from skcqte._typing import Floats, Ints
from skcqte.exceptions import NotIdentifiedError

_RERANKINGS = 2
_OUTERMOST = 2  # days at each end get the next one's level, lest a storm set a slope
_DAYS_FOR_MORE = 56  # pieces of the curve: two more for each, so that its bias vanishes
_MOST_PIECES = 10


@record("day quantile")
@dataclass(frozen=True, eq=False)
class DayQuantile:
    """The effects at a quantile of the day's total."""

    statistics: Floats  # (n_new_arms, n_statistics)
    errors: Floats  # (count, n_new_arms, n_statistics)
    baseline: float
    n_days: int  # that were ranked


def check_rankable(problem: Problem) -> None:
    """Require days that show the effect within themselves."""
    arms = problem.timeline.arms.reshape(problem.noise.shape[0], -1)
    has_both = (arms == 0).any(axis=1) & (arms > 0).any(axis=1)
    if 2 * has_both.sum() < (arms >= 0).any(axis=1).sum():
        raise NotIdentifiedError(
            "A percentile of days needs the old and a new policy within most days, and "
            "this schedule has both on {count} of {n_days}. Plan runs of under a day, "
            "or ask for the mean.",
            count=int(has_both.sum()),
            n_days=len(arms),
        )


def _knots(n_days: int, quantiles: Sequence[float]) -> Floats:
    """Return evenly spaced quantiles. Under 56 days, the median is the one inside."""
    n_pieces = min(2 + 2 * (n_days // _DAYS_FOR_MORE), _MOST_PIECES)
    # The spline must reach the quantiles, and the deciles that a curve adds to them.
    outermost = min(0.1, min(quantiles), 1 - max(quantiles))
    tail = min(_OUTERMOST / max(n_days - 1, 1), outermost)
    return np.clip(np.linspace(0, 1, n_pieces + 1), tail, 1 - tail)


@dataclass(frozen=True, eq=False)
class LevelFit:
    """The regression on the lags, and on m_j(x_d) times a few groups of them.

    The m_j are a linear spline in a day's level x, less their means. It is flat past
    its first and last knot.
    """

    estimator: Estimator
    levels: Floats  # (n_days,) NaN for a day with no row in use
    knots: Floats  # as quantiles of the levels

    @classmethod
    def fit(
        cls, estimator: Estimator, untreated: Floats, quantiles: Sequence[float]
    ) -> "LevelFit":
        """Rank the days, given the outcome (n_rows,) less its even response.

        A level that still held the effect would invent a slope. So what varies by hour
        is taken out too, and then what the last ranking found to vary with the level.
        """
        problem = estimator.problem
        check_rankable(problem)
        by_hour = (problem.targets - estimator.mean.whitened.targets)[0]
        outcome = relative(untreated, problem.size) - by_hour
        knots = _knots(int(problem.fixed_effects.used.any(axis=1).sum()), quantiles)
        found = cls(estimator, day_levels(problem, outcome), knots)
        for _ in range(_RERANKINGS):
            varying = found.estimate @ found._columns(0)
            found = cls(estimator, day_levels(problem, outcome - varying), knots)
        return found

    def level_at(self, quantile: float) -> float:
        """Return a quantile of the levels."""
        return float(np.nanquantile(self.levels, quantile))

    def departure(self, quantile: float) -> float:
        """Return how far a day at that quantile lies from a usual one."""
        problem = self.estimator.problem
        return self.level_at(quantile) * float(problem.open_shares @ problem.cell_size)

    def modifiers(self, levels: Floats) -> Floats:
        """Return m_j at some levels: (n_pieces, n_levels)."""
        knots = np.nanquantile(self.levels, self.knots)[:, None]

        def pieces(x: Floats) -> Floats:
            return (np.clip(x, knots[:-1], knots[1:]) - knots[:-1]) / (
                np.ptp(knots) or 1
            )

        return pieces(levels) - np.nanmean(pieces(self.levels), axis=1, keepdims=True)

    @cached_property
    def _by_row(self) -> Floats:
        n_cells = len(self.estimator.problem.cell_size)
        return np.nan_to_num(self.modifiers(self.levels)).repeat(n_cells, axis=1)

    @cached_property
    def _spans(self) -> Ints:
        return few_groups(self.estimator.mean)

    @cached_property
    def _lags(self) -> Floats:
        return self.estimator.problem.timeline.columns(self._spans)[0]

    def _later(self, columns: Floats, n_days: int) -> Floats:
        return np.roll(columns, n_days * len(self.estimator.problem.cell_size), axis=1)

    def _columns(self, n_days: int) -> Floats:
        """Return the modifiers' columns, if the schedule ran so many days later."""
        lags = self._later(self._lags, n_days)
        return (self._by_row[:, None] * lags).reshape(-1, lags.shape[1])

    def _design(self, n_days: int) -> Floats:
        """Return the same, whitened, and less their regression on the even lags."""
        whitened = self.estimator.mean.whitened
        even = self._later(whitened.regression.design, n_days)
        columns = whitened.transform(self._columns(n_days))
        return columns - columns @ even.T @ whitened.regression.inverse @ even

    @cached_property
    def regression(self) -> LeastSquares:
        """That of what the even response leaves of the outcome."""
        even = self.estimator.mean.whitened.regression
        return LeastSquares(self._design(0), even.deleted_residuals, even.sandwich)

    @cached_property
    def estimate(self) -> Floats:
        """The modifiers' coefficients γ: (n_pieces * n_spans,)."""
        outcome = self.estimator.mean.whitened.regression.target
        return self.regression.inverse @ (self.regression.design @ outcome)

    @cached_property
    def terms(self) -> Floats:
        """What each pair of days adds to their error.

        Bad days are often the noisy ones, so a level stays with its day's residuals.
        Each moved schedule's columns are standardised by their own cross products.
        """

        def standardised(n_days: int) -> Floats:
            design = self._design(n_days)
            return inverse_root(design @ design.T) @ design

        regression = self.regression
        scores = regression.sandwich.moved_terms(
            standardised, regression.deleted_residuals
        )
        return np.tensordot(inverse_root(regression.gram), scores, 1)

    @cached_property
    def prior(self) -> LaterLags | None:
        """That on the later lags, if the horizon is open."""
        spans = np.tile(self._spans, (len(self._by_row), 1))
        return self.estimator.gap_prior(spans, self.terms)

    @cached_property
    def posterior(self) -> tuple[Floats, Floats]:
        """The coefficients and their terms, after any prior."""
        if self.prior is None:
            return self.estimate, self.terms
        coef = self.prior.mean(self.estimate[None])[0]
        return coef, self.prior.spread(self.estimate, self.terms)

    def contrasts(self, quantile: float) -> Floats:
        """Return what turns γ into a quantile's statistics less the mean's."""
        estimator = self.estimator
        names = estimator.mean.names
        per_lag = contrasts(estimator.problem, self._spans, names, estimator.mean.lags)
        if (column := names.find("open total")) is not None:
            per_lag[:, column] = per_lag[:, TOTAL]
        point = self.modifiers(np.array([self.level_at(quantile)]))[:, 0]
        return np.concatenate([one * per_lag for one in point], axis=2)


def day_quantiles(
    fit: LagFit, quantiles: Sequence[float], count: int
) -> list[DayQuantile]:
    """Return the mean's effects plus Σ_j m_j(x_τ) γ_j, for the level's quantile x_τ."""
    estimator = fit.estimator()
    problem = estimator.problem
    ranked = LevelFit.fit(estimator, flat(fit.untreated()), quantiles)
    coef, terms = ranked.posterior
    baseline = fit.baseline()
    found = []
    for quantile in quantiles:
        weights = ranked.contrasts(quantile)
        gaps = weights @ coef
        errors = errors_with_gap(estimator, np.tensordot(weights, terms, 1), count)
        # The levels are those of the arms as they were mixed.
        departure = (
            ranked.departure(quantile) - gaps[:, TOTAL] @ problem.timeline.shares()
        )
        n_days = int(np.isfinite(ranked.levels).sum())
        parts = fit.statistics + gaps, errors, float(baseline + departure), n_days
        found.append(DayQuantile(*parts))
    return found
