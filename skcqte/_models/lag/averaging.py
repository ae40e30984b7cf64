"""The totals with no horizon, from a posterior for each policy."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcqte._models.lag import prior
from skcqte._models.lag.effects import contrasts
from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.identification import Columns
from skcqte._models.lag.posterior import Posterior, allowance, choose
from skcqte._models.lag.problem import Problem, covered
from skcqte._models.lag.unevenness import is_needed, uneven_terms
from skcqte._models.statistics import TOTAL, Statistics
from skcqte._storage import record
from skcqte._typing import Floats

_ROUNDS = 5  # of refitting an uneven response: a step within the day needs that many


def _apart(uniform: Floats, policy: int) -> Floats:
    """Make a policy's uniform draws from the later digits of the first one's."""
    return uniform * 101.0**policy % 1


@record("lag mixture")
class Mixture(NamedTuple):
    """The posterior of each new arm's total. All are (n, n_new_arms)."""

    weights: Floats  # (n,) up to release 0.3.0, in which the arms shared them
    means: Floats
    noise: Floats  # the standard deviation that comes from the data's noise
    prior: Floats  # and that which is left of the prior

    @property
    def _weights(self) -> Floats:
        by_arm = self.weights.reshape(len(self.means), -1)
        return np.broadcast_to(by_arm, self.means.shape)

    def mean(self) -> Floats:
        """Return the estimates (n_new_arms,)."""
        return (self._weights * self.means).sum(axis=0)

    def draw(self, pivots: Floats, uniform: Floats, normal: Floats) -> Floats:
        """Draw totals, given standardised noise and normals: (count, n_new_arms)."""
        arms = range(self.means.shape[1])
        rows = [choose(self._weights[:, a], _apart(uniform, a)) for a in arms]
        j = np.column_stack(rows), np.array(arms)
        return self.means[j] - self.noise[j] * pivots + self.prior[j] * normal


@dataclass(frozen=True, eq=False)
class OpenHorizon:
    """The lags' coefficients. One policy's shape and size say nothing of another's."""

    whitened: Whitened
    names: Statistics
    posteriors: list[Posterior]  # one for each new arm

    @classmethod
    def fit(
        cls, problem: Problem, columns: Columns, names: Statistics
    ) -> "OpenHorizon":
        """Fit the response, and again if it is clearly uneven over the hours."""
        problem = problem.in_steps()
        found = cls._fit(problem, columns, names)
        for _ in range(0 if problem.timeline.across_days else _ROUNDS):
            # Past the reach, what was fitted is most likely the unevenness itself.
            within = found.whitened.spans[:, 1] <= problem.setup.open_reach
            terms = uneven_terms(found.whitened, found.coef * within)
            is_first = found.whitened.problem is problem
            if is_first and not is_needed(found.whitened, terms):
                break
            wider = replace(problem, covariates=np.vstack([problem.covariates, terms]))
            found = cls._fit(wider, columns, names)
        return found

    @classmethod
    def _fit(
        cls, problem: Problem, columns: Columns, names: Statistics
    ) -> "OpenHorizon":
        spans = problem.timeline.spans(columns.edges)[columns.kept]
        whitened = Whitened.fit(problem, spans, len(spans))
        shapes = prior.shapes(problem.setup.open_reach, columns.n_lags)
        policies = spans[spans[:, 1] == 0, 0] % problem.setup.n_new_arms
        each = [policies == one for one in np.unique(policies)]
        posteriors = [Posterior.fit(whitened, shapes, own) for own in each]
        if len(each) > 1:  # now that the others' sizes are known, they need not be free
            spread = np.sum([one.spread() for one in posteriors], axis=0)
            posteriors = [Posterior.fit(whitened, shapes, own, spread) for own in each]
        return cls(whitened, names, posteriors)

    @property
    def lags(self) -> range:
        """The leads and lags, in steps."""
        return covered(self.whitened.spans)

    @cached_property
    def contrasts(self) -> Floats:
        """What turns coefficients into statistics: (n_new_arms, n_statistics, n)."""
        whitened = self.whitened
        return contrasts(whitened.problem, whitened.spans, self.names, self.lags)

    def average(self, score: Floats) -> Floats:
        """Return the posterior mean of the coefficients, for scores (..., n)."""
        return np.sum([one.average(score) for one in self.posteriors], axis=0)

    @cached_property
    def coef(self) -> Floats:
        """That mean for the score that was observed."""
        return np.sum([one.coef for one in self.posteriors], axis=0)

    def statistics(self) -> Floats:
        """Return the estimates (n_new_arms, n_statistics)."""
        return self.contrasts @ self.coef

    @property
    def outlasting(self) -> float:
        """The highest probability that an arm's effect outlasts the reach."""
        return max(one.chance_of("outlasts") for one in self.posteriors)

    @property
    def is_early(self) -> bool:
        """Whether any arm's effect clearly starts before the switch."""
        return any(one.is_early for one in self.posteriors)

    @property
    def linear_weights(self) -> Floats:
        """What turns a score into the first total, on average over the posterior."""
        first = self.posteriors[0]
        return np.tensordot(first.weights, first.ridges(self.contrasts[0, TOTAL])[0])

    def totals(self) -> Mixture:
        """Return the posterior of the totals."""
        parts = []
        for one, total in zip(self.posteriors, self.contrasts[:, TOTAL], strict=True):
            gains, left = one.ridges(total)
            means = gains @ self.whitened.score
            noise = allowance(self.whitened) * self.whitened.std_errors(gains)
            parts.append([one.weights, means, noise, left])
        return Mixture(*np.reshape(parts, (len(parts), 4, -1)).transpose(1, 2, 0))

    def chance_above(self, scores: Floats, limits: Floats, noise: Floats) -> Floats:
        """Return the posterior probabilities that the first total exceeds `limits`."""
        first = self.posteriors[0]
        above = first.chances_above(self.contrasts[0, TOTAL], scores, limits, noise)
        return (first.given(scores)[0] * above).sum(axis=(-2, -1))

    def draw(self, noise: Floats, uniform: Floats, normal: Floats) -> Floats:
        """Draw coefficients (count, n), from a score's noise and normals like them."""
        drawn = []
        for i, one in enumerate(self.posteriors):
            drawn.append(one.draw(noise, _apart(uniform, i), normal))
            normal = np.roll(normal, -one.basis.shape[2], axis=1)
        return np.sum(drawn, axis=0)
