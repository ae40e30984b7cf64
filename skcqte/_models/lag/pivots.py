"""From what a re-randomised schedule finds to an error of the schedule that ran."""

from functools import cached_property
from typing import Any

import numpy as np

from skcqte._models.draws import uniforms
from skcqte._models.lag.averaging import OpenHorizon
from skcqte._models.lag.effects import FixedHorizon
from skcqte._models.lag.gls import invert, orthonormal
from skcqte._models.lag.overlap import Overlap
from skcqte._models.lag.problem import covered
from skcqte._models.lag.replicates import Replicates
from skcqte._models.statistics import DIRECT, TOTAL
from skcqte._typing import Bools, Floats

# A schedule that overlaps the real one by more than this, or has under a millionth of
# its information, says nothing of the noise, and is drawn again.
_MAX_OVERLAP = 0.95
_LEAST_PRECISION = 1e-3


def _scale(weights: Floats, gram: Floats) -> Floats:
    """Return the statistics' standard errors, up to a common factor."""
    return np.sqrt(np.abs(((weights @ gram[..., None, :, :]) * weights).sum(axis=-1)))


def _roots(gram: Floats, ridge: Floats) -> Any:
    return np.linalg.cholesky(gram + np.diag(ridge))


class FixedReplicates(Replicates):
    """The fit is equivariant: a response put in under any schedule comes out again."""

    @property
    def mean(self) -> FixedHorizon:
        """The mean's fit."""
        assert isinstance(self.estimator.mean, FixedHorizon)
        return self.estimator.mean

    def _prepare(self) -> tuple[Floats, Floats]:
        whitened = self.mean.whitened
        weights = self.mean.weights(whitened.gram)
        self.scale = _scale(weights, whitened.gram)
        self.n_normals = len(weights)
        self.std_error = self.scale[:, TOTAL]
        if self.fits[0].open_total is not None:
            self.std_error = whitened.std_errors(weights[:, TOTAL])
        real = weights[:, TOTAL] / self.scale[:, [TOTAL]] @ whitened.lags
        return weights[0, TOTAL], real

    def _refit(
        self, series: Floats, uniform: Floats, normal: Floats
    ) -> tuple[Floats, Bools]:
        gram, targets, real = self._products(series)
        weights = self.mean.weights(gram)
        found = weights @ targets[:, None]  # for the outcome, then for each state
        effects = np.repeat(found[:, None, ..., 0], len(self.fits), axis=1)
        if self.fits[0].quantile != "mean":
            effects += self._shapes(series, found[..., 1:])

        # A re-randomised schedule can hold more or less information than the one that
        # ran.
        scale = _scale(weights, gram)
        scale[scale == 0] = np.inf
        factor = self.scale / scale
        useless: Any = (factor[..., [TOTAL, DIRECT]] < _LEAST_PRECISION).any(
            axis=(1, 2)
        )
        factor *= self.inflation
        if self.permutes:
            return effects * factor[:, None], useless
        # So far as it overlaps that one, its noise went out with the response. The
        # value at which a randomisation test would just reject puts it back.
        overlap = np.einsum("bap,bpa->ba", weights[:, :, TOTAL], real)
        overlap /= scale[..., TOTAL]
        useless |= (overlap > _MAX_OVERLAP).any(axis=1)
        factor /= 1 - np.minimum(overlap, _MAX_OVERLAP)[..., None]
        errors = effects * factor[:, None]
        if (posterior := self.fits[0].open_total) is not None:
            # The open total borrows the fixed one's noise, which saves its own refits.
            noise = (found[..., 0] * factor)[..., TOTAL]
            drawn = posterior.draw(noise / self.std_error, uniform, normal)
            errors[..., self.mean.names.index("open total")] = (
                errors[..., TOTAL] + (posterior.mean() - drawn - noise)[:, None]
            )
        return self.estimates + errors, useless


class OpenReplicates(Replicates):
    """A replicate's error is the estimate less a draw from the posterior.

    A re-randomised schedule's products with the noise are standardised by its own lags,
    and given the covariance of the real ones. They stand in for the normal noise that
    the posterior assumes.
    """

    @property
    def mean(self) -> OpenHorizon:
        """The mean's fit."""
        assert isinstance(self.estimator.mean, OpenHorizon)
        return self.estimator.mean

    def _prepare(self) -> tuple[Floats, Floats]:
        whitened = self.mean.whitened
        self.n_normals = len(whitened.spans)
        self.ridge = 1e-8 * np.maximum.accumulate(whitened.gram.diagonal()) + 1e-300
        self.root = _roots(whitened.gram, self.ridge)
        within = np.isin(whitened.spans[:, 2] - 1, covered(self.estimator.shape_spans))
        self.state_weights = self.mean.contrasts * within @ invert(whitened.gram)
        if not self.permutes:
            self.real_lags = Overlap.prepare(whitened, orthonormal(whitened.lags))
        return self.mean.linear_weights, whitened.covariates[:0]

    @cached_property
    def louder(self) -> float:
        """How much the noise grows with the response left in, as a refit would find."""
        whitened = self.mean.whitened
        noise = np.linalg.norm(whitened.innovations)
        return (
            float(np.linalg.norm(self.others[self.cuts[0]]) / noise) if noise else 1.0
        )

    def _scores(self, series: Floats) -> tuple[Floats, Bools]:
        """Return (count, n_columns, n_targets), and which schedules were of no use."""
        gram, targets, _ = self._products(series)
        if not self.permutes:  # the residuals have no noise along the real lags
            overlap = self.real_lags.products(series)
            gram -= overlap @ overlap.swapaxes(1, 2)
        useless: Any = gram[:, 0, 0] < _LEAST_PRECISION * self.mean.whitened.gram[0, 0]
        return self.root @ np.linalg.solve(_roots(gram, self.ridge), targets), useless

    def noise(self, count: int) -> Floats:
        """Return up to `count` draws of the score's noise, for the outcome."""
        draws = uniforms(self.seed, 0, 0, count, self.shuffle.n_draws)
        parts = [
            self._scores(self._rerandomised(some))
            for some in np.array_split(draws, -(-count // self.step))
        ]
        scores, useless = map(np.concatenate, zip(*parts, strict=True))
        return self.inflation * scores[~useless | useless.all(), :, 0]

    def _refit(
        self, series: Floats, uniform: Floats, normal: Floats
    ) -> tuple[Floats, Bools]:
        scores, useless = self._scores(series)
        noise = self.inflation * scores[..., 0]
        if self.permutes:
            coef = self.louder * self.mean.average(noise / self.louder)
        else:
            coef = self.mean.coef - self.mean.draw(noise, uniform, normal)
        effects = np.einsum("asp,bp->bas", self.mean.contrasts, coef)[:, None]
        if self.fits[0].quantile != "mean":
            states = self.state_weights @ scores[:, None, :, 1:]
            effects = effects + self._shapes(series, states)
        return effects if self.permutes else self.estimates + effects, useless
