"""From what a re-randomised schedule finds to an error of the schedule that ran."""

from typing import Any

import numpy as np

from skcqte._models.lag.effects import FixedHorizon
from skcqte._models.lag.open_horizon import OpenHorizon
from skcqte._models.lag.replicates import Rerandomisation
from skcqte._models.statistics import DIRECT, TOTAL
from skcqte._typing import Bools, Floats, is_level

# A schedule that overlaps the real one by more than this, or has under a millionth of
# its information, says nothing of the noise, and is drawn again.
_MAX_OVERLAP = 0.95
_LEAST_PRECISION = 1e-3


def _scale(weights: Floats, gram: Floats) -> Floats:
    """Return √(c'Gc), the statistics' standard errors up to a common factor."""
    return np.sqrt(np.abs(((weights @ gram[..., None, :, :]) * weights).sum(axis=-1)))


class FixedReplicates(Rerandomisation):
    """The fit is equivariant: a response put in under any schedule comes out again.

    An effect T* that another schedule finds becomes the error T* (se / se*) / (1 - r).
    The first factor allows for that schedule's information. So far as its estimator
    correlates with the real one, by r, the noise went out with the fitted response.
    The second factor gives the error at which a randomisation test would just reject.
    """

    @property
    def mean(self) -> FixedHorizon:
        """The mean's fit."""
        assert isinstance(self.estimator.mean, FixedHorizon)
        return self.estimator.mean

    def _prepare(self) -> Floats:
        lags = self.mean.whitened.lags
        gram = lags @ lags.T
        weights = self.mean.weights(gram)
        self.scale = _scale(weights, gram)
        return weights[:, TOTAL] / self.scale[:, [TOTAL]] @ lags

    def _refit(self, series: Floats) -> tuple[Floats, Bools]:
        gram, targets, real = self._products(series)
        weights = self.mean.weights(gram)
        found = weights @ targets[:, None]  # for the outcome, then for each state
        effects = np.repeat(found[:, None, ..., 0], len(self.quantiles), axis=1)
        if is_level(self.quantiles[0]):
            gaps = self._gaps(series, found[..., 1:])
            if (column := self.mean.names.find("open total")) is not None:
                gaps[..., column] = gaps[..., TOTAL]
            effects += gaps

        scale = _scale(weights, gram)
        scale[scale == 0] = np.inf
        factor = self.scale / scale
        factor[..., ~self.scale.any(axis=0)] = factor[..., [TOTAL]]
        useless: Any = (factor[..., [TOTAL, DIRECT]] < _LEAST_PRECISION).any(
            axis=(1, 2)
        )
        if not self.permutes:
            overlap = np.einsum("bap,bpa->ba", weights[:, :, TOTAL], real)
            overlap /= scale[..., TOTAL]
            useless |= (overlap > _MAX_OVERLAP).any(axis=1)
            factor /= 1 - np.minimum(overlap, _MAX_OVERLAP)[..., None]
        return effects * factor[:, None], useless


class OpenPermutations(Rerandomisation):
    """The posterior mean under other schedules, if the policy changes nothing.

    Another schedule's products with the outcome are standardised by its own lags, and
    given the covariance of the real ones. So one posterior serves them all.
    """

    @property
    def mean(self) -> OpenHorizon:
        """The mean's fit."""
        assert isinstance(self.estimator.mean, OpenHorizon)
        return self.estimator.mean

    def _prepare(self) -> Floats:
        regression = self.mean.whitened.regression
        gram = regression.gram
        self.ridge = np.diag(1e-8 * np.maximum.accumulate(gram.diagonal()) + 1e-300)
        self.root = np.linalg.cholesky(gram + self.ridge)
        return regression.design[:0]

    @property
    def noise_ratio(self) -> float:
        """How much the noise grows with the response left in, as a refit would find."""
        noise = np.linalg.norm(self.mean.whitened.regression.residuals)
        outcome = np.linalg.norm(self.others[self.cuts[0]])
        return float(outcome / noise) if noise else 1.0

    def _refit(self, series: Floats) -> tuple[Floats, Bools]:
        regression = self.mean.whitened.regression
        gram, targets, _ = self._products(series)
        useless: Any = gram[:, 0, 0] < _LEAST_PRECISION * regression.gram[0, 0]
        own_roots = np.linalg.cholesky(gram + self.ridge)
        scores = self.root @ np.linalg.solve(own_roots, targets)
        ratio = self.noise_ratio
        estimates = scores[..., 0] @ regression.inverse / ratio
        coef = ratio * sum(one.ridges.mean(estimates) for one in self.mean.posteriors)
        effects = np.einsum("asp,bp->bas", self.mean.contrasts, coef)[:, None]
        if is_level(self.quantiles[0]):
            states = self.estimator.state_weights @ scores[:, None, :, 1:]
            effects = effects + self._gaps(series, states)
        return effects, useless
