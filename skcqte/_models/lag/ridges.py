"""Bayesian model averaging over ridge regressions, in closed form.

An estimate b of some coefficients β is normal with precision P = S'S. The prior takes
a member j and a size s, and then β ~ N(0, s² L_j L_j'). Write L_j' P L_j = U Λ U', and
β = L_j U c. The components of c are then independent, and with h = U' L_j' P b,

    c_i | b, j, s  ~  N(v_i h_i, v_i),      v_i = 1 / (s⁻² + λ_i),
    log p(b | j, s)  =  Σ_i (v_i h_i² + log(v_i / s²)) / 2  +  constant.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcqte._models.lag.mixture import Mixture
from skcqte._typing import Floats

# The values that stand for an integral over a half-Cauchy τ, in units of its scale.
TAUS = np.r_[2.0 ** np.arange(-3, 6), 64.0 * 4.0 ** np.arange(10)]


def half_cauchy_odds() -> Floats:
    """Return the odds of the values that lie nearest each of `TAUS`, on a log scale."""
    between = np.sqrt(TAUS[1:] * TAUS[:-1])
    return np.diff(np.arctan(between), prepend=0, append=np.pi / 2)


def inverse_root(covariance: Floats) -> Floats:
    """Return the symmetric S with S'S = V⁺. Where V has no variance, S is 0."""
    values, vectors = np.linalg.eigh(covariance)
    seen = values > 1e-13 * values[-1]
    return (vectors[:, seen] / np.sqrt(values[seen])) @ vectors[:, seen].T


@dataclass(frozen=True, eq=False)
class Ridges:
    """The posterior of β, for any estimate of the given precision."""

    basis: Floats  # (n_members, p, k) L_j U
    project: Floats  # (n_members, k, p) which turns b into h
    information: Floats  # (n_members, k) λ
    sizes: Floats  # (n_sizes,)
    prior: Floats  # (n_members, n_sizes) their probabilities, up to a factor

    @classmethod
    def prepare(
        cls, standardise: Floats, roots: Floats, sizes: Floats, prior: Floats
    ) -> "Ridges":
        """Diagonalise each of the `roots` L_j (n_members, p, k) against the data."""
        design = standardise @ roots
        information, turn = np.linalg.eigh(design.swapaxes(1, 2) @ design)
        project = (design @ turn).swapaxes(1, 2) @ standardise
        return cls(roots @ turn, project, np.maximum(information, 0), sizes, prior)

    @cached_property
    def _variances(self) -> Floats:
        """The v_i: (n_members, n_components, n_sizes)."""
        return 1 / (self.sizes**-2.0 + self.information[..., None])

    @cached_property
    def _log_prior(self) -> Floats:
        """The terms of the posterior's log weights that do not involve b."""
        penalty = np.log(self._variances / self.sizes**2).sum(axis=1) / 2
        return np.log(np.maximum(self.prior, 1e-300)) + penalty

    def _scores(self, estimates: Floats) -> Floats:
        """Return h as (n_members, count, n_components), for b as (count, p)."""
        return estimates @ self.project.swapaxes(1, 2)

    def log_odds(self, estimates: Floats) -> Floats:
        """Return log p(b, j, s) + constant, in the shape of `weights`."""
        fit = (self._scores(estimates) ** 2 @ self._variances).swapaxes(0, 1)
        return fit / 2 + self._log_prior

    def weights(self, estimates: Floats) -> Floats:
        """Return p(j, s | b) as (count, n_members, n_sizes), for b as (count, p)."""
        logs = self.log_odds(estimates)
        logs -= logs.max(axis=(1, 2), keepdims=True)
        odds = np.exp(np.maximum(logs, -100))  # exp is slow where it underflows
        return odds * (logs > -100) / odds.sum(axis=(1, 2), keepdims=True)

    def mean(self, estimates: Floats) -> Floats:
        """Return E(β | b) as (count, p), for b as (count, p)."""
        shrunk = self.weights(estimates).swapaxes(0, 1) @ self._variances.swapaxes(1, 2)
        return np.tensordot(
            shrunk * self._scores(estimates), self.basis, ([0, 2], [0, 2])
        )

    def mixture(self, estimates: Floats, contrasts: Floats) -> Mixture:
        """Return the posterior of c'β, for `contrasts` (n, p) and estimates (count, p).

        The shape is (count, n, n_components), and one of `count` and `n` must be 1.
        """
        loads = contrasts @ self.basis
        means = (loads * self._scores(estimates)) @ self._variances
        sds = np.sqrt(loads**2 @ self._variances)
        weights = self.weights(estimates).reshape(len(estimates), -1)
        return Mixture(
            weights.squeeze(0) if len(estimates) == 1 else weights,
            means.swapaxes(0, 1).reshape(means.shape[1], -1),
            sds.swapaxes(0, 1).reshape(len(contrasts), -1),
        )

    def _averaged(self, weights: Floats, factors: Floats) -> Floats:
        """Average L_j U diag(factors) U' L_j' P over the members and sizes."""
        diagonal = np.einsum("js,jks->jk", weights, factors)
        return np.tensordot(
            self.basis * diagonal[:, None], self.project, ([0, 2], [0, 1])
        )

    def gain(self, weights: Floats) -> Floats:
        """Return the K (p, p) for which the posterior mean is K b, given `weights`."""
        return self._averaged(weights, self._variances)

    def spreader(self, weights: Floats) -> Floats:
        """Return the map (p, p) that gives b's noise about the posterior's spread."""
        seen = np.maximum(self.information, 1e-12 * self.information.max() + 1e-300)
        return self._averaged(weights, np.sqrt(self._variances / seen[..., None]))

    def covariance(self, estimate: Floats) -> Floats:
        """Return Var(β | b): the mean of each ridge's variance and squared distance."""
        weights = self.weights(estimate[None])[0]
        means = self._variances * self._scores(estimate[None]).swapaxes(1, 2)
        distances = self.basis @ means - (self.gain(weights) @ estimate)[:, None]
        within = np.einsum("js,jks->jk", weights, self._variances)
        roots = (
            self.basis * np.sqrt(within)[:, None],
            distances * np.sqrt(weights)[:, None],
        )
        root = np.concatenate(roots, axis=2)
        return np.tensordot(root, root, ([0, 2], [0, 2]))

    def prior_covariance(self, weights: Floats) -> Floats:
        """Return s² L_j L_j', averaged over the members and sizes by `weights`."""
        root = self.basis * np.sqrt(weights @ self.sizes**2)[:, None, None]
        return np.tensordot(root, root, ([0, 2], [0, 2]))
