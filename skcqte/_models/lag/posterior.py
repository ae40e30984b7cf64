"""One policy's response, by Bayesian model averaging over its shape and its size.

Its leads and lags have a mixture of normal priors, one for each shape and size in
`prior`, so the posterior is a mixture of ridge regressions. All of them come from one
set of cross-products, and each shape's sizes from one singular value decomposition.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, softmax

from skcqte._models.lag import prior
from skcqte._models.lag.gls import Whitened, invert
from skcqte._typing import Bools, Floats, Ints

_EARLY_CHANCE = 0.9
_EARLY_SHARE = 0.05  # of all that the response moves
# Where days start afresh, `benchmarks/prior.py` finds the errors of slow responses this
# many times as large as the residuals suggest.
AFRESH = 1.2


def choose(weights: Floats, draws: Floats) -> Ints:
    """Turn uniform draws into places in `weights`, flattened."""
    return np.searchsorted(np.cumsum(weights)[:-1], draws)


def allowance(whitened: Whitened) -> float:
    """Return the factor by which the measured noise is raised."""
    return 1.0 if whitened.problem.timeline.across_days else AFRESH


def _standardiser(whitened: Whitened, others: Floats, is_free: bool) -> Floats:
    """Return the map that gives a score unit noise, with what `others` add to it."""
    values, vectors = np.linalg.eigh(whitened.score_covariance)
    seen = values > 1e-10 * values[-1]
    standardise = (vectors[:, seen] / np.sqrt(values[seen])).T / allowance(whitened)
    if not others.size:
        return standardise
    directions, sizes, _ = np.linalg.svd(standardise @ others)
    sizes = np.pad(sizes, (0, len(directions) - len(sizes)))
    factors = sizes < 1e-7 * sizes[0] if is_free else (1 + sizes**2) ** -0.5
    return (directions * factors).T @ standardise


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of some columns' coefficients.

    Under one shape and size they are ``basis @ components``, where the components are
    independent and normal, and are shrunk from ``project @ score``.
    """

    whitened: Whitened
    shapes: prior.Shapes
    basis: Floats  # (n_shapes, n_columns, n_components)
    project: Floats  # (n_shapes, n_components, n_columns)
    information: Floats  # (n_shapes, 1, n_components) the data's precision for each
    others: Floats  # (n_columns, n) a root of the variance that other columns add

    @classmethod
    def fit(
        cls,
        whitened: Whitened,
        shapes: prior.Shapes,
        own: Bools,
        spread: Floats | None = None,
    ) -> "Posterior":
        """Diagonalise each shape's prior against the data.

        The columns come group by group, and `own` marks some exposures in each. The
        other columns' coefficients are free, or normal with the covariance `spread`.
        """
        rest = ~np.tile(own, len(shapes.typical))
        others = whitened.gram[:, rest]
        if spread is not None:
            values, vectors = np.linalg.eigh(spread[np.ix_(rest, rest)])
            others = others @ vectors * np.sqrt(np.abs(values))
        standardise = _standardiser(whitened, others, is_free=spread is None)
        design = standardise @ whitened.gram
        exposures = np.eye(len(own))[:, own]
        typical = design @ np.kron(shapes.typical[:, None], exposures)
        unit = np.sqrt(np.diag(invert(typical.T @ typical)))
        roots = np.kron(shapes.roots, exposures * unit)
        _, singular, right = np.linalg.svd(design @ roots)
        information = np.zeros(right.shape[:2])
        information[:, : singular.shape[1]] = singular**2
        # One sign for all outcomes, so that their draws from the prior go together.
        right *= np.where(right.sum(axis=2, keepdims=True) < 0, -1.0, 1.0)
        basis = roots @ right.swapaxes(1, 2)
        project = (design @ basis).swapaxes(1, 2) @ standardise
        return cls(whitened, shapes, basis, project, information[:, None], others)

    @cached_property
    def variances(self) -> Floats:
        """The components' posterior variances: (n_shapes, n_sizes, n_components)."""
        return 1 / (prior.SIZES[:, None] ** -2 + self.information)

    @cached_property
    def _left(self) -> Floats:
        """The part of the components' standard deviations that is left of the prior."""
        return self.variances / prior.SIZES[:, None]

    @cached_property
    def _log_prior(self) -> Floats:
        """The logarithms of the weights, less what each prior pays for its freedom."""
        shrinkage = np.log(self.variances / prior.SIZES[:, None] ** 2).sum(axis=-1)
        weights = np.outer(self.shapes.weights, prior.size_weights(prior.SCALE))
        return np.log(weights) + shrinkage / 2

    def given(self, score: Floats) -> tuple[Floats, Floats]:
        """Return the weights (..., n_shapes, n_sizes), and the components' means."""
        found = np.tensordot(score, self.project, (-1, -1))[..., None, :]
        means = self.variances * found
        evidence = np.einsum("...q,...q", means, found) / 2 + self._log_prior
        return softmax(evidence, axis=(-2, -1)), means

    @cached_property
    def _observed(self) -> tuple[Floats, Floats]:
        return self.given(self.whitened.score)

    @property
    def weights(self) -> Floats:
        """The posterior probability of each shape and size."""
        return self._observed[0]

    def average(self, score: Floats) -> Floats:
        """Return the posterior mean of the coefficients, for scores (..., n)."""
        weights, means = self.given(score)
        by_shape = (weights[..., None] * means).sum(axis=-2)
        return np.einsum("spq,...sq->...p", self.basis, by_shape)

    @cached_property
    def coef(self) -> Floats:
        """That mean for the score that was observed."""
        return self.average(self.whitened.score)

    def spread(self) -> Floats:
        """Return the prior's covariance, averaged over the posterior's weights."""
        scaled = self.basis * np.sqrt(self.weights @ prior.SIZES**2)[:, None, None]
        return np.einsum("spq,srq->pr", scaled, scaled)

    def chance_of(self, family: str) -> float:
        """Return the posterior probability of one of the prior's families."""
        return float(self.weights[self.shapes.families == family].sum())

    @property
    def is_early(self) -> bool:
        """Whether a part of the effect that matters clearly comes before the switch."""
        _, first, stop = self.whitened.spans.T
        sizes = np.abs(self.coef) * (stop - first)
        matters = sizes[first < 0].sum() > _EARLY_SHARE * sizes.sum()
        return bool(matters and self.chance_of("early") > _EARLY_CHANCE)

    def ridges(self, contrast: Floats) -> tuple[Floats, Floats]:
        """Return, by shape and size, what turns a score into a contrast's mean.

        Also return the part of its standard deviation that is left of the priors.
        """
        loads = (contrast @ self.basis)[:, None]
        gains = (loads * self.variances) @ self.project
        left = np.concatenate([loads * self._left, gains @ self.others], axis=-1)
        return gains, np.linalg.norm(left, axis=-1)

    def chances_above(
        self, contrast: Floats, scores: Floats, limits: Floats, noise: Floats
    ) -> Floats:
        """Return, by shape and size, the chance that a contrast exceeds `limits`.

        `scores` (..., n_columns) are ones that could have been observed, and `noise`
        (count, n_columns) is a sample of their noise.
        """
        gains, left = self.ridges(contrast)
        noise = allowance(self.whitened) * noise
        variance = ((gains @ (noise.T @ noise)) * gains).sum(axis=-1) / len(noise)
        excess = np.tensordot(scores, gains, (-1, -1)) - limits[..., None, None]
        return ndtr(excess / np.sqrt(variance + left**2 + 1e-300))

    def draw(self, noise: Floats, uniform: Floats, normal: Floats) -> Floats:
        """Draw coefficients (count, n) from the posterior, given a score's noise.

        Each takes a shape and a size by `uniform`, and corrects that ridge regression
        for `noise` (count, n). `normal` (count, n) adds the priors' part.
        """
        weights, means = self._observed
        shape, size = np.divmod(choose(weights, uniform), weights.shape[1])
        own, others = np.split(normal, [self.basis.shape[2]], axis=1)
        noise = allowance(self.whitened) * noise + others @ self.others.T
        found = np.einsum("bqp,bp->bq", self.project[shape], noise)
        components = means[shape, size] - self.variances[shape, size] * found
        components += self._left[shape, size] * own
        return np.einsum("bpq,bq->bp", self.basis[shape], components)
