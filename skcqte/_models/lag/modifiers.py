"""An effect that varies: the response times a modifier, partly pooled.

A modifier m is known for each row: its hour, week or place, a covariate, or another
experiment's arm. It adds Σ_k v_k m_(t-k) A_(t-k) to the outcome, times a coefficient γ,
for a shape v of the response. A set of modifiers has the prior γ ~ N(0, τ² I) with a
half-Cauchy τ (Gelman, 2006), and each of a few shapes is as likely. So the posterior is
a mixture of ridge regressions again, of what the lags leave of the outcome.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.least_squares import LEAST_NOISE, pseudo_inverse
from skcqte._models.lag.mixture import Mixture
from skcqte._models.lag.prior import Profiles
from skcqte._models.lag.problem import Problem
from skcqte._models.lag.ridges import Ridges, inverse_root
from skcqte._models.lag.timeline import flat
from skcqte._typing import Bools, Floats, Ints

# The values that stand for the integral over τ, in standard errors of a modifier.
_TAUS = np.r_[2.0 ** np.arange(-3, 6), 64.0 * 4.0 ** np.arange(10)]


class Shapes(NamedTuple):
    """Responses that a modifier may scale."""

    values: Floats  # (n_shapes, n_exposures, n_lags)
    lags: range

    @classmethod
    def usual(cls, problem: Problem, lags: range) -> "Shapes":
        """Return each own arm's effect at once, and fading quickly and slowly."""
        setup = problem.setup
        reach = max(-(-setup.horizon // problem.timeline.step), 1)
        shape = Profiles(reach, np.array(lags))
        profiles = [shape.at(0)]
        if lags.stop > 1:
            profiles += [shape.fading(1, x) for x in (1 / 8, 1 / 2)]
        is_own = np.arange(problem.timeline.n_exposures) < setup.n_new_arms
        return cls(np.array(profiles)[:, None] * is_own[:, None], lags)


def random_walk(count: int, n_terms: int | None = None) -> Floats:
    """Return curves (n_terms, count) that sum to a random walk, with normal weights.

    They are cos(π k (i + 1/2) / count) / k, for k from 1.
    """
    k = np.arange(1, count)[:n_terms, None]
    return np.cos(np.pi * k * (np.arange(count) + 0.5) / count) / k


def day_weights(problem: Problem, codes: Ints | None = None) -> Floats:
    """Return the weights (n_rows,) that sum shares of the cells' sizes to a day's total.

    With each row's segment in `codes`, they do so for each segment by itself.
    """
    rows = flat(problem.panel.rows)
    n_cells = len(problem.cell_size)
    cells = np.arange(len(rows)) % n_cells
    groups = cells if codes is None else cells + n_cells * codes
    counts = np.bincount(groups, rows)[groups]
    return rows * problem.size * problem.open_shares[cells] / np.maximum(counts, 1)


class Terms(NamedTuple):
    """The modifiers' columns for one shape: (n_new_arms * n_modifiers, n_rows)."""

    observed: Floats
    at_launch: Floats  # if the arm had always run
    per_unit: Floats  # (n_new_arms,) what a modifier that is always 1 adds to a day

    @classmethod
    def of(
        cls, problem: Problem, modifiers: Floats, shape: Floats, lags: range
    ) -> "Terms":
        """Centre each modifier so that it adds nothing to a day's total."""
        timeline = problem.timeline
        n_arms = problem.setup.n_new_arms
        with_one = np.vstack([np.ones(modifiers.shape[1]), modifiers])
        series = timeline.series()[:, 0]
        always = np.tile(timeline.sources, len(timeline.arms)).repeat(n_arms, axis=0)
        found = np.zeros((2, n_arms, *with_one.shape))
        for j in np.flatnonzero(shape.any(axis=1)):
            for out, x in zip(
                found, (series[j], timeline.while_open(always[j])), strict=True
            ):
                out[j % n_arms] += timeline.convolve(with_one * x, shape[j], lags)
        weights = day_weights(problem)
        totals = found[1] @ weights
        means = totals[:, 1:] / np.where(totals[:, :1], totals[:, :1], np.inf)
        centred = found[:, :, 1:] - means[..., None] * found[:, :, :1]
        observed, at_launch = centred.reshape(2, -1, len(weights))
        return cls(observed, at_launch, totals[:, 0])


class _Alone(NamedTuple):
    """The regression of what the lags leave on one shape's columns."""

    terms: Terms
    leak: Floats  # (n_lags, n) how far a coefficient of 1 moves the lags' estimates
    columns: Floats  # Z (n, n_rows), whitened and less what the lags explain
    size: float  # the mean of their squared lengths, before the lags were taken out
    gram: Floats  # Z'Z
    estimate: Floats  # (Z'Z)⁺ Z'y
    residuals: Floats
    meat: Floats  # the covariance of Z'y

    @classmethod
    def fit(cls, fit: Whitened, terms: Terms) -> "_Alone":
        regression = fit.regression
        white = fit.transform(terms.observed)
        leak = regression.inverse @ (regression.design @ white.T)
        columns = white - leak.T @ regression.design
        size = float((white**2).sum() / len(white))
        gram = columns @ columns.T
        estimate = pseudo_inverse(gram, size) @ (columns @ regression.residuals)
        residuals = regression.deleted_residuals - estimate @ columns
        meat = regression.sandwich.covariance(columns, residuals, len(columns))
        meat += LEAST_NOISE**2 * (size + 1e-100) * np.eye(len(meat))
        return cls(terms, leak, columns, size, gram, estimate, residuals, meat)

    def p_value(self, is_own: Bools) -> float:
        """Test that some of the coefficients are 0, whatever the others are.

        The statistic is the sum of their squared z scores. With correlations R, that
        is about a multiple of χ² with tr(R)² / tr(R²) degrees of freedom.
        """
        others = pseudo_inverse(self.gram * np.outer(~is_own, ~is_own), self.size)
        apart = (np.eye(len(is_own)) - self.gram @ others)[is_own]
        covariance = apart @ self.meat @ apart.T
        errors = np.sqrt(covariance.diagonal())
        z = apart @ self.gram @ self.estimate / errors
        squares = ((covariance / np.outer(errors, errors)) ** 2).sum()
        return float(chdtrc(len(z) ** 2 / squares, z @ z * len(z) / squares))


@dataclass(frozen=True, eq=False)
class Variation:
    """The posterior of γ, for one shape after another: all but one are 0."""

    whitened: Whitened
    shapes: list[_Alone]
    ridges: Ridges

    @classmethod
    def fit(cls, fit: Whitened, modifiers: Floats, shapes: Shapes) -> "Variation":
        """Let each new arm's effect vary with `modifiers` (n_modifiers, n_rows).

        The half-Cauchy's scale is σ / |Z|, the standard error of a typical modifier's
        first shape. It is cut off where the modifiers would exceed the outcome itself.
        """
        found = [
            _Alone.fit(fit, Terms.of(fit.problem, modifiers, shape, shapes.lags))
            for shape in shapes.values
        ]
        regression = fit.regression
        count = max(regression.sandwich.spare.sum() / fit.noise.step, 1)
        least = min(one.residuals @ one.residuals for one in found)
        sigma = max(np.sqrt(least / count), LEAST_NOISE)
        between = np.sqrt(_TAUS[1:] * _TAUS[:-1])
        odds = np.diff(np.arctan(between), prepend=0, append=np.pi / 2)
        odds[1:] *= _TAUS[1:] * sigma <= np.linalg.norm(regression.target)
        n = len(found[0].estimate)
        ridges = Ridges.prepare(
            block_diag(*(inverse_root(one.meat) @ one.gram for one in found)),
            np.eye(len(found) * n).reshape(-1, len(found), n).swapaxes(0, 1),
            _TAUS * sigma / np.sqrt(found[0].size or 1.0),
            np.tile(odds, (len(found), 1)),
        )
        return cls(fit, found, ridges)

    @cached_property
    def _estimate(self) -> Floats:
        return np.concatenate([one.estimate for one in self.shapes])

    @cached_property
    def _weights(self) -> Floats:
        return self.ridges.weights(self._estimate[None])[0]

    @cached_property
    def _gain(self) -> Floats:
        return self.ridges.gain(self._weights)

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom that the posterior mean takes: its gain's trace."""
        return float(self._gain.trace())

    def fitted(self) -> Floats:
        """Return what the posterior mean adds to each row, before whitening."""
        coef = (self._gain @ self._estimate).reshape(len(self.shapes), -1)
        parts = (
            x @ one.terms.observed for x, one in zip(coef, self.shapes, strict=True)
        )
        return self.whitened.problem.fixed_effects.remove(
            sum(parts, np.zeros(1))[None]
        )[0]

    def doubt(self) -> Floats:
        """Return B Var(γ) B', which not knowing γ adds to the lags' covariance."""
        leak = np.hstack([one.leak for one in self.shapes])
        return leak @ self.ridges.covariance(self._estimate) @ leak.T

    def contrasts(self, weights: Any) -> Floats:
        """Return what turns γ into sums of rows: (n_new_arms, n_sums, n).

        `weights` (n_sums, n_rows) may be sparse. Each arm has run always in these sums.
        """
        n_arms = self.whitened.problem.setup.n_new_arms
        sums = np.hstack([weights @ one.terms.at_launch.T for one in self.shapes])
        arms = np.tile(self._arms, len(self.shapes))
        return sums * (arms == np.arange(n_arms)[:, None, None])

    def slopes(self) -> Floats:
        """Return what a day's total gains if a modifier is 1 higher: (n_new_arms, n)."""
        coef = (self._gain @ self._estimate).reshape(
            len(self.shapes), self._arms[-1] + 1, -1
        )
        return np.einsum(
            "qaj,qa->aj", coef, [one.terms.per_unit for one in self.shapes]
        )

    @property
    def _arms(self) -> Ints:
        n_arms = self.whitened.problem.setup.n_new_arms
        return np.arange(n_arms).repeat(len(self.shapes[0].estimate) // n_arms)

    def mixture(self, contrasts: Floats) -> Mixture:
        """Return the posterior of each of `contrasts` (count, n) times γ."""
        return self.ridges.mixture(self._estimate[None], contrasts)

    def terms(self, contrasts: Floats) -> Floats:
        """Return what each pair of days adds to their errors, as `Sandwich.terms`."""
        sandwich = self.whitened.regression.sandwich
        loads = np.split(
            contrasts @ self.ridges.spreader(self._weights), len(self.shapes), axis=1
        )
        return np.sum(
            [
                np.tensordot(
                    load @ pseudo_inverse(one.gram, one.size),
                    sandwich.terms(one.columns, one.residuals),
                    1,
                )
                for load, one in zip(loads, self.shapes, strict=True)
            ],
            axis=0,
        )

    def p_values(self) -> Floats:
        """Test that each arm's effect is even, with Simes's rule over the shapes."""
        found = [
            [one.p_value(self._arms == arm) for one in self.shapes]
            for arm in np.unique(self._arms)
        ]
        ranks = np.arange(1, len(self.shapes) + 1)
        return (np.sort(found, axis=1) * len(ranks) / ranks).min(axis=1)
