"""The total with no horizon: Bayesian model averaging over the response's shape.

Lag 0 is free. The later lags have a mixture of normal priors, one for each shape and
size in `prior`, so the posterior is a mixture of ridge regressions. All of them come
from one set of cross-products, and each shape's sizes from one eigendecomposition.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from skcqte._models.lag import prior
from skcqte._models.lag.effects import contrasts
from skcqte._models.lag.gls import Whitened, invert
from skcqte._models.lag.identification import Columns
from skcqte._models.lag.problem import Problem
from skcqte._models.lag.unevenness import is_needed, uneven_terms
from skcqte._models.statistics import TOTAL, Statistics
from skcqte._storage import record
from skcqte._typing import Floats, Ints

_ROUNDS = 5  # of refitting an uneven response: a step within the day needs that many
_LEAST_VARIANCE = 1e-18  # of the outcome's own, so that an exact fit can be divided by


def choose(weights: Floats, draws: Floats) -> Ints:
    """Turn uniform draws into places in `weights`, flattened."""
    return np.searchsorted(np.cumsum(weights)[:-1], draws)


@record("lag mixture")
class Mixture(NamedTuple):
    """The posterior of each new arm's total: all but `weights` are (n, n_new_arms)."""

    weights: Floats  # (n,)
    means: Floats
    noise: Floats  # the standard deviation that comes from the data's noise
    prior: Floats  # and that which is left of the prior

    def mean(self) -> Floats:
        """Return the estimates (n_new_arms,)."""
        return self.weights @ self.means

    def draw(self, pivots: Floats, uniform: Floats, normal: Floats) -> Floats:
        """Draw totals, given standardised noise and normals: (count, n_new_arms)."""
        j = choose(self.weights, uniform)
        return self.means[j] - self.noise[j] * pivots + self.prior[j] * normal


def _score_covariance(fit: Whitened) -> Floats:
    """Return the covariance of the lags' products with the noise.

    A shock to all regions does not average out so far as they switch together.
    """
    r = fit.noise.shape[2]
    least = _LEAST_VARIANCE * fit.noise.weights.mean()
    variance = max(fit.variance, least)
    if r == 1:
        return variance * fit.gram
    loading = np.sqrt(fit.noise.weights).reshape(-1, r)
    loading = loading / (np.linalg.norm(loading, axis=1, keepdims=True) + 1e-300)
    lags = np.einsum("ptr,tr->pt", fit.lags.reshape(-1, *loading.shape), loading)
    common = (fit.innovations.reshape(loading.shape) * loading).sum(axis=1)
    shared = max((common**2).sum() / loading.any(axis=1).sum() - variance, 0.0)
    shared = min(shared * r / (r - 1), 0.99 * r * variance)
    return (variance - shared / r) * fit.gram + shared * lags @ lags.T


def std_errors(fit: Whitened, weights: Floats) -> Floats:
    """Return the standard errors of ``weights @ score`` that the model implies."""
    return np.sqrt(np.abs(((weights @ _score_covariance(fit)) * weights).sum(axis=-1)))


@dataclass(frozen=True, eq=False)
class OpenHorizon:
    """The posterior of the lags' coefficients. The spans come group by group.

    Under one shape and size they are ``free @ score + basis @ components``, where the
    components are independent and normal, and are shrunk from ``project @ score``.
    """

    whitened: Whitened
    names: Statistics
    shapes: prior.Shapes
    free: Floats  # (n_columns, n_columns)
    basis: Floats  # (n_shapes, n_columns, n_components)
    project: Floats  # (n_shapes, n_components, n_columns)
    information: Floats  # (n_shapes, 1, n_components) the data's precision for each

    @classmethod
    def fit(
        cls, problem: Problem, columns: Columns, reach: int, names: Statistics
    ) -> "OpenHorizon":
        """Fit the response, and again if it is clearly uneven over the hours."""
        found = cls._fit(problem, columns, reach, names)
        for _ in range(0 if problem.timeline.across_days else _ROUNDS):
            # Past the reach, what was fitted is most likely the unevenness itself.
            within = found.coef * (found.whitened.spans[:, 1] <= reach)
            terms = uneven_terms(found.whitened, within)
            if found.whitened.problem is problem and not is_needed(
                found.whitened, terms
            ):
                break
            wider = replace(problem, covariates=np.vstack([problem.covariates, terms]))
            found = cls._fit(wider, columns, reach, names)
        return found

    @classmethod
    def _fit(
        cls, problem: Problem, columns: Columns, reach: int, names: Statistics
    ) -> "OpenHorizon":
        """Fit the noise, and diagonalise each shape's prior against the data."""
        spans = problem.timeline.spans(columns.edges)[columns.kept]
        whitened = Whitened.fit(problem, spans, len(spans))
        shapes = prior.shapes(reach, columns.n_lags)
        gram = whitened.gram
        head = int((whitened.spans[:, 1] == 0).sum())
        values, vectors = np.linalg.eigh(_score_covariance(whitened))
        seen = values > 1e-10 * values[-1]
        standardise = (vectors[:, seen] / np.sqrt(values[seen])).T
        design = standardise @ gram  # on which the standardised score has unit noise

        first = design[:, : 2 * head]
        both = np.tile(np.eye(head), len(first.T) // head)
        unit = np.sqrt(np.diag(both @ invert(first.T @ first) @ both.T))
        roots = np.kron(shapes.roots, np.diag(unit))

        free = np.zeros((len(gram), len(design)))
        free[:head] = np.linalg.pinv(design[:, :head])
        later = (np.eye(len(gram)) - free @ design)[:, head:] @ roots
        _, singular, right = np.linalg.svd(design @ later)
        information = np.zeros(right.shape[:2])
        information[:, : singular.shape[1]] = singular**2
        # One sign for all outcomes, so that their draws from the prior go together.
        right *= np.where(right.sum(axis=2, keepdims=True) < 0, -1.0, 1.0)
        basis = later @ right.swapaxes(1, 2)
        project = (design @ basis).swapaxes(1, 2) @ standardise
        return cls(
            whitened,
            names,
            shapes,
            free @ standardise,
            basis,
            project,
            information[:, None],
        )

    @cached_property
    def contrasts(self) -> Floats:
        """What turns coefficients into statistics: (n_new_arms, n_statistics, n)."""
        problem = self.whitened.problem
        return contrasts(problem.contrasts(self.whitened.spans), self.names)

    @cached_property
    def variances(self) -> Floats:
        """The components' posterior variances: (n_shapes, n_sizes, n_components)."""
        return 1 / (prior.SIZES[:, None] ** -2 + self.information)

    @cached_property
    def _log_prior(self) -> Floats:
        """The logarithms of the weights, less what each prior pays for its freedom."""
        shrinkage = np.log(self.variances / prior.SIZES[:, None] ** 2).sum(axis=-1)
        return np.log(np.outer(self.shapes.weights, prior.SIZE_WEIGHTS)) + shrinkage / 2

    def posterior(self, score: Floats) -> tuple[Floats, Floats]:
        """Return the weights (..., n_shapes, n_sizes), and the components' means."""
        found = np.tensordot(score, self.project, (-1, -1))[..., None, :]
        means = self.variances * found
        evidence = np.einsum("...q,...q", means, found) / 2 + self._log_prior
        return softmax(evidence, axis=(-2, -1)), means

    def average(self, score: Floats) -> Floats:
        """Return the posterior mean of the coefficients, for scores (..., n)."""
        weights, means = self.posterior(score)
        by_shape = (weights[..., None] * means).sum(axis=-2)
        return score @ self.free.T + np.einsum("spq,...sq->...p", self.basis, by_shape)

    @cached_property
    def _observed(self) -> tuple[Floats, Floats]:
        return self.posterior(self.whitened.score)

    @cached_property
    def coef(self) -> Floats:
        """The posterior mean of the coefficients."""
        return self.average(self.whitened.score)

    def statistics(self) -> Floats:
        """Return the estimates (n_new_arms, n_statistics)."""
        return self.contrasts @ self.coef

    @property
    def outlasting(self) -> float:
        """The posterior probability that the effect outlasts the reach."""
        return float(self._observed[0][self.shapes.outlasts].sum())

    @cached_property
    def _gains(self) -> Floats:
        """What turns a score into each ridge's totals: (shapes, sizes, arms, n)."""
        totals = self.contrasts[:, TOTAL]
        loads = (totals @ self.basis)[:, None] * self.variances[:, :, None]
        return totals @ self.free + loads @ self.project[:, None]

    @property
    def linear_weights(self) -> Floats:
        """The average of those over the posterior: (n_new_arms, n_columns)."""
        return np.einsum("sz,szap->ap", self._observed[0], self._gains)

    @cached_property
    def _left(self) -> Floats:
        """The part of the components' standard deviations that is left of the prior."""
        return self.variances / prior.SIZES[:, None]

    @cached_property
    def _prior_errors(self) -> Floats:
        """The same for the totals: (n_shapes, n_sizes, n_new_arms)."""
        loads = (self.contrasts[:, TOTAL] @ self.basis)[:, None]
        return np.linalg.norm(loads * self._left[:, :, None], axis=-1)

    def totals(self) -> Mixture:
        """Return the posterior of the totals."""
        gains = self._gains.reshape(-1, *self._gains.shape[2:])
        noise = std_errors(self.whitened, gains)
        return Mixture(
            self._observed[0].ravel(),
            gains @ self.whitened.score,
            noise,
            self._prior_errors.reshape(noise.shape),
        )

    def chance_above(self, scores: Floats, limits: Floats, noise: Floats) -> Floats:
        """Return the posterior probabilities that the first total exceeds `limits`.

        `scores` (..., n_columns) are ones that could have been observed, and `noise`
        (count, n_columns) is a sample of their noise.
        """
        gains = self._gains[:, :, 0]
        variance = ((gains @ (noise.T @ noise)) * gains).sum(axis=-1) / len(noise)
        variance += self._prior_errors[..., 0] ** 2
        excess = np.tensordot(scores, gains, (-1, -1)) - limits[..., None, None]
        above = ndtr(excess / np.sqrt(variance + 1e-300))
        return (self.posterior(scores)[0] * above).sum(axis=(-2, -1))

    def draw(self, noise: Floats, uniform: Floats, normal: Floats) -> Floats:
        """Draw coefficients (count, n) from the posterior, given a score's noise.

        Each takes a shape and a size by `uniform`, and corrects that ridge regression
        for `noise` (count, n). `normal` (count, n_components) adds the prior's part.
        """
        weights, means = self._observed
        shape, size = np.divmod(choose(weights, uniform), weights.shape[1])
        found = np.einsum("bqp,bp->bq", self.project[shape], noise)
        components = means[shape, size] - self.variances[shape, size] * found
        components += self._left[shape, size] * normal
        later = np.einsum("bpq,bq->bp", self.basis[shape], components)
        return (self.whitened.score - noise) @ self.free.T + later
