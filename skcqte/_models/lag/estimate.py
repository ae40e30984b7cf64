"""The estimates at each quantile: a centre's, plus what a quantile differs by.

The centre is called the mean here. In a robust problem it is the typical hour.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcqte._models.lag.effects import FixedHorizon, contrasts
from skcqte._models.lag.hours import fit_mean
from skcqte._models.lag.identification import Columns, open_columns
from skcqte._models.lag.later_lags import LaterLags
from skcqte._models.lag.open_horizon import OpenHorizon
from skcqte._models.lag.problem import Problem, covered
from skcqte._models.lag.quantiles import Gap, QuantileProblem
from skcqte._models.lag.timeline import flat
from skcqte._models.statistics import Statistics
from skcqte._typing import Floats, Ints, Quantile, is_level


class Estimate(NamedTuple):
    """What `LagFit` keeps of one quantile."""

    statistics: Floats
    response: Floats


def few_groups(mean: FixedHorizon | OpenHorizon) -> Ints:
    """Return the spans of at most four groups of lags, within the horizon or reach."""
    whitened = mean.whitened
    stop = min(whitened.problem.last_lag + 1, mean.lags.stop)
    edges = np.unique(np.minimum([0, 1, 2, 2 + stop // 4, stop], stop))
    spans = whitened.problem.timeline.spans(edges)
    return spans[np.isin(spans[:, 0], whitened.spans[: whitened.n_fitted, 0])]


@dataclass(frozen=True, eq=False)
class Estimator:
    """A problem with its mean fitted, for every quantile and the replicates."""

    mean: FixedHorizon | OpenHorizon
    gap_spans: Ints  # the lags in which a quantile can differ from the mean
    beside: OpenHorizon | None = None  # if the horizon is fixed, and has one beside it
    _gaps: dict[float, Gap] = field(default_factory=dict, init=False)
    _errors: dict[float, tuple[Floats, LaterLags | None]] = field(
        default_factory=dict, init=False
    )

    @classmethod
    def fit(cls, problem: Problem, columns: Columns, names: Statistics) -> "Estimator":
        """Fit the mean."""
        if columns.groups is None:
            spans = problem.timeline.spans(columns.edges)[columns.kept]
            whitened, _ = fit_mean(problem, spans, columns.n_inside)
            beside = None
            if "open total" in names and (wider := open_columns(problem)):
                beside = OpenHorizon.fit(problem, wider, Statistics())
            return cls(FixedHorizon(whitened, names), spans[: columns.n_inside], beside)
        mean = OpenHorizon.fit(problem, columns, names)
        return cls(mean, few_groups(mean))

    @property
    def problem(self) -> Problem:
        """The data."""
        return self.mean.whitened.problem

    @property
    def open(self) -> OpenHorizon | None:
        """The fit with no horizon, if there is one."""
        return self.mean if isinstance(self.mean, OpenHorizon) else self.beside

    @cached_property
    def quantile_problem(self) -> QuantileProblem:
        """The regressions of the mean's residuals."""
        return QuantileProblem.prepare(self.mean.whitened, self.gap_spans)

    @cached_property
    def gap_contrasts(self) -> Floats:
        """What turns their coefficients into the statistics."""
        mean = self.mean
        spread = self.quantile_problem.spread
        return contrasts(self.problem, self.gap_spans, mean.names, mean.lags, spread)

    @cached_property
    def _gap_columns(self) -> Floats:
        lags = self.problem.timeline.columns(self.gap_spans)
        return self.quantile_problem.columns(lags)[0]

    def gap(self, quantile: float) -> Gap:
        """Return what a quantile's coefficients differ from the mean's by."""
        if quantile not in self._gaps:
            found = self.quantile_problem.fit(self._gap_columns, quantile)
            self._gaps[quantile] = found
        return self._gaps[quantile]

    def _gap_errors(self, quantile: float) -> tuple[Floats, LaterLags | None]:
        """Return the terms of those coefficients' errors, and any prior on them."""
        if quantile not in self._errors:
            sandwich = self.mean.whitened.regression.sandwich
            gap = self.gap(quantile)
            terms = self.quantile_problem.terms(self._gap_columns, gap, sandwich)
            self._errors[quantile] = terms, self.gap_prior(self.gap_spans, terms)
        return self._errors[quantile]

    def gap_prior(self, spans: Ints, terms: Floats) -> LaterLags | None:
        """Return the prior on a gap's lags, which only an open horizon has."""
        if not (isinstance(self.mean, OpenHorizon) and spans[:, 1].any()):
            return None
        sandwich = self.mean.whitened.regression.sandwich
        return LaterLags.prepare(spans, sandwich.newey_west(terms))

    def pooled_gaps(self, quantile: float, estimates: Floats) -> Floats:
        """Return the posterior mean for each of a gap's `estimates` (count, p)."""
        if not isinstance(self.mean, OpenHorizon):
            return estimates
        _, prior = self._gap_errors(quantile)
        return estimates if prior is None else prior.mean(estimates)

    @cached_property
    def state_weights(self) -> Floats:
        """What turns the lags' products with a state into its effects in the gap."""
        whitened = self.mean.whitened
        fitted = slice(whitened.n_fitted)
        within = np.isin(whitened.spans[fitted, 2] - 1, covered(self.gap_spans))
        return self.mean.contrasts[..., fitted] * within @ whitened.regression.inverse

    def gap_terms(self, quantile: float) -> Floats:
        """Return what each pair of days adds to the error of a quantile's difference.

        The shape is (n_new_arms, n_statistics, n_days, n_shifts). The states' own
        responses were estimated too, and their errors enter by the states' slopes.
        """
        whitened = self.mean.whitened
        regression = whitened.regression
        gap = self.gap(quantile)
        own, prior = self._gap_errors(quantile)
        if prior is not None:
            own = prior.spread(gap.coef, own)
        found = np.tensordot(self.gap_contrasts, own, 1)
        if len(gap.state_slopes):
            states = whitened.partialled(
                gap.state_slopes[None] @ whitened.residuals[1:]
            )
            terms = regression.sandwich.terms(regression.design, states[0])
            found += np.tensordot(self.state_weights, terms, 1)
        return found

    def baseline(self, quantile: Quantile, untreated: Floats) -> float:
        """Return a robust fit's baseline, from the outcome (n_rows,) less its response.

        It is each cell's mean under the weights that the fit gave its rows, plus how
        far a quantile's fit lies above that on average. An effect in proportion to the
        outcome is so the same share of its baseline at every quantile.
        """
        problem = self.problem
        used = problem.fixed_effects.used
        weights = used.ravel() * self.mean.whitened.row_weights
        # A cell none of whose few rows has any weight gets their plain mean.
        weights = (weights + 1e-12 * flat(problem.panel.rows)).reshape(used.shape)
        values = (untreated - problem.excess[0] * problem.size).reshape(used.shape)
        usual = (weights * values).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        if is_level(quantile):
            usual += self.gap(quantile).height
        return float(usual @ problem.open_shares)

    def estimate(self, quantile: Quantile) -> Estimate:
        """Estimate the effects at a quantile."""
        whitened = self.mean.whitened
        statistics = self.mean.statistics()
        spans = whitened.spans[: whitened.n_fitted]
        lags = self.mean.lags
        response = self.problem.response(spans, self.mean.coef, lags)
        if not is_level(quantile):
            return Estimate(statistics, response)
        coef = self.pooled_gaps(quantile, self.gap(quantile).coef[None])[0]
        spread = self.quantile_problem.spread
        return Estimate(
            statistics + self.gap_contrasts @ coef,
            response + self.problem.response(self.gap_spans, coef, lags, spread),
        )
