"""The totals with no horizon, in three steps: a regression, a prior and a posterior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcqte._models.lag.effects import contrasts
from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.hours import fit_mean
from skcqte._models.lag.identification import Columns
from skcqte._models.lag.lag_estimates import LagEstimates
from skcqte._models.lag.mixture import Mixture
from skcqte._models.lag.posterior import Posterior, posteriors
from skcqte._models.lag.problem import Problem, covered
from skcqte._models.statistics import Statistics
from skcqte._typing import Floats


def estimate_lags(problem: Problem, columns: Columns) -> tuple[Whitened, LagEstimates]:
    """Regress the outcome on the groups of lags. No prior on the response enters.

    The covariance is G⁺ M G⁺ + B Var(γ) B', where γ are the coefficients of the
    effect's variation over the day, and B is their regression on the lags.
    """
    problem = problem.in_steps()
    spans = problem.timeline.spans(columns.edges)[columns.kept]
    fit, hours = fit_mean(problem, spans, len(spans))
    covariance = fit.regression.covariance(hours.n_parameters if hours else 0.0)
    if hours is not None:
        shown = fit.regression.inverse @ fit.regression.gram
        covariance += shown @ hours.leak_covariance() @ shown
    setup = problem.setup
    parts = fit.regression.coef, covariance, setup.n_new_arms, setup.open_reach
    return fit, LagEstimates(spans, *parts)


@dataclass(frozen=True, eq=False)
class OpenHorizon:
    """The lags' posteriors, and what they mean for a day."""

    whitened: Whitened
    names: Statistics
    estimates: LagEstimates
    posteriors: list[Posterior]  # one for each new arm
    unit: Floats | None = None  # (n_cells,) what a cell adds up by, if not its size

    @classmethod
    def fit(
        cls, problem: Problem, columns: Columns, names: Statistics
    ) -> "OpenHorizon":
        """Take the three steps."""
        whitened, estimates = estimate_lags(problem, columns)
        found = posteriors(estimates, problem.setup.prior)
        return cls(whitened, names, estimates, found)

    @property
    def lags(self) -> range:
        """The leads and lags, in steps."""
        return covered(self.whitened.spans)

    @cached_property
    def contrasts(self) -> Floats:
        """What turns coefficients into statistics: (n_new_arms, n_statistics, n)."""
        whitened = self.whitened
        parts = whitened.spans, self.names, self.lags, self.unit
        return contrasts(whitened.problem, *parts)

    @cached_property
    def coef(self) -> Floats:
        """The posterior mean of the coefficients."""
        return np.sum([one.coef for one in self.posteriors], axis=0)

    def statistics(self) -> Floats:
        """Return the estimates (n_new_arms, n_statistics)."""
        return self.contrasts @ self.coef

    def mixtures(self) -> list[Mixture]:
        """Return the posterior of each new arm's statistics."""
        pairs = zip(self.posteriors, self.contrasts, strict=True)
        return [one.mixture(own) for one, own in pairs]

    def gains(self) -> Floats:
        """Return what turns the lags' estimates into `statistics`."""
        return self.contrasts @ np.sum([one.gain for one in self.posteriors], axis=0)

    def spreaders(self) -> Floats:
        """Return what turns the noise in those into errors like the posterior's."""
        maps = [one.ridges.spreader(one.weights) for one in self.posteriors]
        return self.contrasts @ np.sum(maps, axis=0)
