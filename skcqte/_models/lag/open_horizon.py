"""The totals with no horizon, in three steps: a regression, a prior and a posterior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcqte._models.lag.effects import contrasts
from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.identification import Columns
from skcqte._models.lag.lag_estimates import LagEstimates
from skcqte._models.lag.mixture import Mixture
from skcqte._models.lag.modifiers import Variation, random_walk, shapes_of
from skcqte._models.lag.posterior import Posterior, posteriors
from skcqte._models.lag.problem import Problem, covered
from skcqte._models.statistics import Statistics
from skcqte._typing import Floats

_N_CURVES = 12  # over the day: the shortest of them rises and falls in four hours
_MOST_ROUNDS = 5


def _without_hours(fit: Whitened) -> tuple[Whitened, Variation | None]:
    """Let the effect vary smoothly over the day, and take that out of the outcome.

    Where this leaves under half of the residuals' squares, they had spoilt the model of
    the noise and the fitted shape, so it is done again with better ones.
    """
    n, m, r = fit.noise.shape
    steps = np.arange(m) // fit.problem.timeline.step
    if not steps[-1]:
        return fit, None
    curves = np.tile(random_walk(steps[-1] + 1, _N_CURVES)[:, steps].repeat(r, axis=1), n)
    # Past the reach, what was fitted is most likely the unevenness itself.
    within = fit.spans[:, 1] <= fit.problem.setup.open_reach
    rest = fit
    for _ in range(_MOST_ROUNDS):
        before = rest.regression
        whole = fit if rest is fit else replace(fit, filter=rest.filter)
        hours = Variation.fit(whole, curves, shapes_of(whole, before.coef * within))
        rest = whole.less(hours.fitted())
        if not (rest.regression.residuals**2).sum() < (before.residuals**2).sum() / 2:
            break
        rest = rest.refit()
    return rest, hours


def estimate_lags(problem: Problem, columns: Columns) -> tuple[Whitened, LagEstimates]:
    """Regress the outcome on the groups of lags. No prior on the response enters.

    An effect that is uneven over the day would pass for other lags, so its variation
    is taken out first. The covariance is G⁺ M G⁺ + B Var(γ) B', where γ are the
    variation's coefficients and B their regression on the lags.
    """
    problem = problem.in_steps()
    spans = problem.timeline.spans(columns.edges)[columns.kept]
    fit, hours = _without_hours(Whitened.start(problem, spans, len(spans)))
    fit = fit.finish()
    covariance = fit.regression.covariance(hours.n_parameters if hours else 0.0)
    if hours is not None:
        shown = fit.regression.inverse @ fit.regression.gram
        covariance += shown @ hours.doubt() @ shown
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
        return contrasts(whitened.problem, whitened.spans, self.names, self.lags)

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
