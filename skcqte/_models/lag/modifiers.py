"""An effect that varies: the response times a modifier, partly pooled.

A modifier m is known for each row: its hour, week or place, a covariate, or another
experiment's arm. For a shape v of the response it adds γ m_t Σ_k v_k A_(t-k) to the
outcome, or γ Σ_k v_k m_(t-k) A_(t-k) if it acts when the policy runs. A set of modifiers
has the prior γ ~ N(0, τ² I) with a half-Cauchy τ (Gelman, 2006), and each of a few
shapes is as likely. So the posterior is a mixture of ridge regressions again, of what
the lags leave of the outcome.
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
from skcqte._models.lag.problem import Problem, covered, membership, relative
from skcqte._models.lag.ridges import Ridges, inverse_root
from skcqte._models.lag.timeline import Timeline, flat
from skcqte._typing import Bools, Floats, Ints

# The values that stand for the integral over τ, in standard errors of a modifier.
_TAUS = np.r_[2.0 ** np.arange(-3, 6), 64.0 * 4.0 ** np.arange(10)]


class Shape(NamedTuple):
    """A response that a modifier may scale."""

    values: Floats  # (n_exposures, n_lags)
    lags: range
    at_cause: bool = False  # by the modifier when the policy ran, or where it lands

    @classmethod
    def fitted(cls, fit: Whitened, coef: Floats) -> "Shape":
        """Return the response that some coefficients of the fitted lags stand for."""
        spans = fit.spans[: fit.n_fitted]
        lags = covered(spans)
        members = membership(spans, lags, fit.problem.timeline)
        return cls(np.einsum("apks,p->sak", members, coef).reshape(-1, len(lags)), lags)


def shapes_of(fit: Whitened, coef: Floats) -> list[Shape]:
    """Return the shapes to try: at once, fading quickly and slowly, and as fitted.

    Each arm's moves by 1 in all. The first three need no fit, and so also serve an
    effect whose gains and losses cancel.
    """
    problem = fit.problem
    n_arms = problem.setup.n_new_arms
    values, lags, _ = Shape.fitted(fit, coef)
    sizes = np.abs(values).reshape(-1, n_arms, len(lags)).sum(axis=(0, 2))
    sizes = np.resize(np.where(sizes > 0, sizes, np.inf), len(values))
    shape = Profiles(max(-(-problem.setup.horizon // problem.timeline.step), 1), np.array(lags))
    usual = [shape.at(0)]
    if lags.stop > 1:
        usual += [shape.fading(1, 1 / 8), shape.fading(1, 1 / 2)]
    is_own = np.arange(len(values)) < n_arms
    found = [Shape(np.outer(is_own, one), lags, at_cause=True) for one in usual]
    return [*found, Shape(values / sizes[:, None], lags)]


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


def _modified(timeline: Timeline, series: Floats, modifiers: Floats, shape: Shape) -> Floats:
    """Return each arm's response to the exposures' `series`, under each modifier."""
    found = np.zeros((len(timeline.treated), *modifiers.shape))
    for j in np.flatnonzero(shape.values.any(axis=1)):
        cause = modifiers * series[j] if shape.at_cause else series[j : j + 1]
        found[j % len(found)] += timeline.convolve(cause, shape.values[j], shape.lags)
    return found if shape.at_cause else found * modifiers


class Terms(NamedTuple):
    """The modifiers' columns for one shape: (n_new_arms * n_modifiers, n_rows)."""

    observed: Floats
    at_launch: Floats  # if the arm had always run
    per_unit: Floats  # (n_new_arms,) what a modifier that is always 1 adds to a day

    @classmethod
    def of(cls, problem: Problem, modifiers: Floats, shape: Shape) -> "Terms":
        """Centre each modifier's column, so that it adds nothing to a day's total.

        The modifier first loses its mean over the business. A lag that some hours lack
        can still leave a total, and that goes out as a multiple of the response to |v|.
        """
        timeline = problem.timeline
        weights = day_weights(problem)
        centred = modifiers - (modifiers @ weights / weights.sum())[:, None]
        one = np.ones((1, len(weights)))
        size = Shape(np.abs(shape.values), shape.lags)
        ran = timeline.series()[:, 0]
        always = np.tile(timeline.sources, len(timeline.arms))
        always = timeline.while_open(always.repeat(len(timeline.treated), axis=0))

        at_launch = _modified(timeline, always, centred, shape)
        spread = _modified(timeline, always, one, size)
        shares = relative(at_launch @ weights, spread @ weights)[..., None]
        at_launch -= shares * spread
        observed = _modified(timeline, ran, centred, shape)
        observed -= shares * _modified(timeline, ran, one, size)
        per_unit = _modified(timeline, always, one, shape)[:, 0] @ weights
        return cls(observed.reshape(-1, len(weights)), at_launch.reshape(-1, len(weights)), per_unit)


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
    def fit(cls, fit: Whitened, modifiers: Floats, shapes: list[Shape]) -> "Variation":
        """Let each new arm's effect vary with `modifiers` (n_modifiers, n_rows).

        The half-Cauchy's scale is σ / |Z|, the standard error of a typical modifier's
        first shape. It is cut off where the modifiers would exceed the outcome itself.
        """
        found = [_Alone.fit(fit, Terms.of(fit.problem, modifiers, one)) for one in shapes]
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
