"""One policy's response, from the lags' estimates and a prior. No row is needed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from skcqte._models.lag.belief import Prior
from skcqte._models.lag.lag_estimates import LagEstimates
from skcqte._models.lag.mixture import Mixture
from skcqte._models.lag.prior import SIZES, members, size_weights
from skcqte._models.lag.ridges import Ridges, inverse_root
from skcqte._typing import Floats


def _beside(standardise: Floats, others: Floats, is_free: bool) -> Floats:
    """Return the root of the precision once other arms' responses add to the noise.

    That is (I + B B')^(-1/2) S, where B = S `others` is a root of what they add. If
    they are free, it is the limit of that as B grows.
    """
    directions, sizes, _ = np.linalg.svd(standardise @ others)
    sizes = np.pad(sizes, (0, len(directions) - len(sizes)))
    factors = sizes < 1e-7 * sizes[0] if is_free else (1 + sizes**2) ** -0.5
    return (directions * factors).T @ standardise


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of one arm's coefficients. The other arms' are 0 in it."""

    lags: LagEstimates
    ridges: Ridges
    families: np.ndarray  # (n_members,) their names

    @classmethod
    def of_arm(
        cls, lags: LagEstimates, prior: Prior, arm: int, spread: Floats | None = None
    ) -> "Posterior":
        """Let other arms' coefficients be free, or have the covariance `spread`."""
        standardise = inverse_root(lags.covariance)
        is_own = lags.arms == arm
        if not is_own.all():
            others = np.eye(len(is_own))[:, ~is_own]
            if spread is not None:
                values, vectors = np.linalg.eigh(others.T @ spread @ others)
                others = others @ vectors * np.sqrt(np.abs(values))
            standardise = _beside(standardise, others, is_free=spread is None)

        shapes = members(lags.reach, int(lags.edges[-1]), prior.misfit)
        in_a_group = is_own[: len(is_own) // len(shapes.typical)]
        sources = np.eye(len(in_a_group))[:, in_a_group]
        # The standard error is (v' P v)^(-1/2), with each source free.
        typical = standardise @ np.kron(shapes.typical[:, None], sources)
        unit = np.linalg.norm(np.linalg.pinv(typical), axis=1)
        if prior.unit == "per cent":
            unit = np.maximum(0.01, unit / prior.scale)
        ridges = Ridges.prepare(
            standardise,
            np.kron(shapes.roots, sources * unit),
            prior.scale * SIZES,
            np.outer(
                shapes.weights(prior) / sum(prior.weights.values()), size_weights()
            ),
        )
        return cls(lags, ridges, shapes.families)

    @cached_property
    def weights(self) -> Floats:
        """The posterior probability of each member and size."""
        return self.ridges.weights(self.lags.estimate[None])[0]

    @cached_property
    def gain(self) -> Floats:
        """What turns the estimates into `coef`."""
        return self.ridges.gain(self.weights)

    @property
    def coef(self) -> Floats:
        """The posterior mean."""
        return self.gain @ self.lags.estimate

    def mixture(self, contrasts: Floats) -> Mixture:
        """Return the posterior of each of `contrasts` (n, p) times the coefficients."""
        return self.ridges.mixture(self.lags.estimate[None], contrasts)

    def log_evidence(self) -> Floats:
        """Return log p(b, member) by member, up to a term that no prior changes."""
        return logsumexp(self.ridges.log_odds(self.lags.estimate[None])[0], axis=1)

    def chance_of(self, family: str) -> float:
        """Return the posterior probability of one of the prior's families."""
        return float(self.weights[self.families == family].sum())


def posteriors(lags: LagEstimates, prior: Prior) -> list[Posterior]:
    """Return each new arm's. One policy's shape and size say nothing of another's.

    The other arms are free in a first pass, and have the sizes found there in a second.
    """
    arms = np.unique(lags.arms).tolist()
    found = [Posterior.of_arm(lags, prior, arm) for arm in arms]
    if len(found) == 1:
        return found
    spread = np.sum([one.ridges.prior_covariance(one.weights) for one in found], axis=0)
    return [Posterior.of_arm(lags, prior, arm, spread) for arm in arms]
