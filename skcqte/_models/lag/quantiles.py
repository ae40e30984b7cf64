"""How far a conditional quantile's response differs from the typical hour's.

That is the difference between a quantile regression and Huber's on the same columns,
which is least squares on its pseudo-observations. Neither is whitened, which would
impose lag 0's spread on the later lags.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from skcqte._models.lag.covariance import Sandwich
from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.huber import clipped_residuals, shrunk_spread
from skcqte._models.lag.least_squares import invert, orthonormal, regress
from skcqte._models.lag.problem import Problem, relative
from skcqte._solver.pooled import Screened, fit_pooled
from skcqte._solver.products import grams, products
from skcqte._typing import Bools, Floats, Ints

_ROWS_PER_SLOPE = 30  # so that a region's own slopes take 3% of its noise at most


def cell_spread(problem: Problem, residuals: Floats) -> Floats:
    """Return each cell's mean absolute residual, from relative ones (n_rows,)."""
    size = problem.cell_size
    return size * shrunk_spread(residuals, problem.fixed_effects.used, size)


def _unexplained(fit: Whitened, design: Floats, target: Floats) -> Floats:
    root = np.sqrt(fit.noise.weights)
    return target - regress(design * root, target * root) @ design


def _other_weeks(fit: Whitened, residuals: Floats) -> Floats:
    """Return each row's mean residual in its cell on the same day of other weeks."""
    noise = fit.noise
    used = fit.problem.fixed_effects.used
    others = noise.by_weekday(residuals)[noise.weekday] - residuals.reshape(used.shape)
    return (
        others * used / np.maximum(noise.weekday_counts[noise.weekday] - 1, 1)
    ).ravel()


def _own_residuals(fit: Whitened) -> Floats:
    """Return the outcome's residuals, less what each region's own effect differs by.

    A pooled quantile regression would side with the majority of the regions, where
    the total must count each by its size.
    """
    residuals = fit.residuals[0]
    lags = fit.first_lags
    r = fit.noise.shape[2]
    if r == 1 or len(residuals) < _ROWS_PER_SLOPE * r * len(lags):
        return residuals
    design = lags.reshape(len(lags), -1, r).transpose(2, 0, 1)
    target = residuals.reshape(-1, r)
    coef = invert(design @ design.swapaxes(1, 2)) @ (design @ target.T[..., None])
    return (target - (coef * design).sum(axis=1).T).ravel()


def _conditions(fit: Whitened, outcome: Floats) -> Floats:
    """Return the columns (n_columns, n_rows) that a quantile is conditional on.

    First comes what the lags leave of the states, so that a lag's coefficient includes
    what it does through them. With no states, the previous outcomes stand in.
    """
    states = fit.residuals[1:]
    others = []
    rest = _unexplained(fit, states, outcome) if len(states) else outcome
    if fit.noise.weekday is not None:
        others.append(_other_weeks(fit, rest))
    if not len(states):
        rest = _unexplained(fit, others[0][None], rest) if others else rest
        others.append(fit.filter.predict(fit.noise.averaged(rest)))
    if k := len(fit.problem.covariates):
        others.append(fit.coef[:k, 0] @ fit.problem.covariates)
    return np.vstack([states, *others])


def _sparsity(residuals: Floats, weights: Floats, quantile: float) -> float:
    """Return 1 / f = (Q(τ + h) - Q(τ - h)) / 2h, with Hall and Sheather's bandwidth."""
    z = norm.ppf(quantile)
    h = np.cbrt(1.5 * (1.96 * norm.pdf(z)) ** 2 / (2 * z**2 + 1) / len(residuals))
    levels = np.clip([quantile - h, quantile + h], 0, 1)
    ends = np.quantile(residuals, levels, weights=weights, method="inverted_cdf")
    return float(np.diff(ends)[0] / np.diff(levels)[0])


class Gap(NamedTuple):
    """How far a quantile regression's slopes exceed those of least squares."""

    coef: Floats  # of the lags
    state_slopes: Floats
    # Each row's ψ / f - e, in spreads. ψ is τ, less 1 if the row lies below the
    # quantile regression, f is the density there, and e is least squares' residual.
    influence: Floats
    height: Floats  # (n_cells,) the mean of the first's fit less the second's


@dataclass(frozen=True, eq=False)
class QuantileProblem:
    """The two regressions on the rows in use, with all that no schedule changes.

    A lag's coefficient is in units of its cell's `spread`.
    """

    spread: Floats  # (n_cells,)
    rows: Bools  # (n_rows,)
    unit: Floats  # each row's spread, times its weight as all that follows is
    given: Floats  # (n_conditions, n) winsorised, for least squares
    target: Floats  # Huber's pseudo-observations
    excess: Floats  # (1 + n_states, n) what the quantile regression gets back

    @classmethod
    def prepare(
        cls, fit: Whitened, spans: Ints, target: Floats | None = None
    ) -> "QuantileProblem":
        """Prepare the regressions of a fit's residuals, or of another `target`."""
        problem = fit.problem
        rows = fit.noise.weights > 0
        own = _own_residuals(fit)
        given = _conditions(fit, own)
        spread = cell_spread(problem, _unexplained(fit, given, own))
        # Both weigh a row by its spread of their own accord. The rest is the balance.
        balance = relative(fit.noise.weights, problem.size)[rows]
        balance /= np.median(balance)
        target = own if target is None else target
        parts = (
            x[..., rows] * problem.size[rows] for x in (given, target, problem.excess)
        )
        unit = np.tile(spread, fit.noise.shape[0])[rows]
        found = cls(spread, rows, unit * balance, *(x * balance for x in parts))
        lags = problem.timeline.columns(spans)
        return found._with_pseudo_observations(found.columns(lags)[0])

    def _with_pseudo_observations(self, columns: Floats) -> "QuantileProblem":
        """Change the target so that least squares on it gives Huber's estimate."""
        root = np.sqrt(self.unit)
        basis = orthonormal(np.vstack([self.unit, self.given, columns]) / root)

        def unexplained(column: Floats) -> Floats:
            return column - (basis @ column) @ basis

        start = unexplained(self.target / root)
        whole, pseudo = clipped_residuals(start, root, unexplained)
        set_aside = (whole - pseudo) * root
        excess = self.excess.copy()
        excess[0] += set_aside
        return replace(self, target=self.target - set_aside, excess=excess)

    @cached_property
    def _raw(self) -> tuple[Floats, Floats]:
        """The quantile regression's other columns, and its target."""
        given = self.given.copy()
        given[: len(self.excess) - 1] += self.excess[1:]
        return np.vstack([self.unit, given]), self.target + self.excess[0]

    @cached_property
    def _others(self) -> Floats:
        """A basis of the mean's other columns, then what it leaves of the target."""
        root = np.sqrt(self.unit)  # a quantile regression weighs by 1 / spread too
        basis = orthonormal(np.vstack([self.unit, self.given]) / root)
        target = self.target / root
        return np.vstack([basis, target - (basis @ target) @ basis]) / root

    @cached_property
    def _root_weights(self) -> Floats:
        return self.unit**-0.5

    def columns(self, lags: Floats) -> Floats:
        """Turn lags (count, n_columns, n_rows) into regressors, overwriting them."""
        columns = lags if self.rows.all() else lags.compress(self.rows, axis=2)
        columns *= self.unit
        return columns

    def mean(self, columns: Floats) -> Floats:
        """Return the lags' least squares coefficients: (count, n_columns)."""
        cross = products(columns, self._others)
        gram = grams(columns * self._root_weights)
        gram -= cross[..., :-1] @ cross[..., :-1].swapaxes(1, 2)
        return (invert(gram) @ cross[..., -1:])[..., 0]

    def fit(self, columns: Floats, quantile: float) -> Gap:
        """Fit both regressions on the lags' `columns` (p, n)."""
        given, target = self._raw
        p = len(columns)
        design = np.vstack([given[:1], columns, given[1:]])
        coef = fit_pooled(design[None], target, quantile)[0]
        rest = (target - coef[0] - coef[1:] @ design) / self.unit
        sides = np.where(np.abs(rest) > 1e-9, quantile - (rest < 0), 0.0)

        root = np.sqrt(self.unit)
        design = np.vstack([columns, self.given, self.unit])
        mean = regress(design / root, self.target / root)
        influence = sides * _sparsity(rest, self.unit, quantile)
        influence -= (self.target - mean @ design) / self.unit
        gap = coef[2:] - mean[:-1]
        above = np.zeros(len(self.rows))
        above[self.rows] = (target - mean @ design) / self.unit - rest
        counts = self.rows.reshape(-1, len(self.spread)).sum(axis=0)
        height = above.reshape(-1, len(counts)).sum(axis=0) / np.maximum(counts, 1)
        slopes = gap[p : p + len(self.excess) - 1]
        return Gap(gap[:p], slopes, influence, height * self.spread)

    def terms(self, columns: Floats, gap: Gap, sandwich: Sandwich) -> Floats:
        """Return what each pair of days adds to the error of `Gap.coef`.

        By Bahadur's representation, that error is the regression of `Gap.influence` on
        the lags, with the rows weighted by their spread.
        """
        root = np.sqrt(self.unit)
        basis = self._others[:-1] * root
        design = columns / root
        design -= (design @ basis.T) @ basis
        spread_out = np.zeros((1 + len(design), len(self.rows)))
        spread_out[0, self.rows] = gap.influence * root
        spread_out[1:, self.rows] = invert(design @ design.T) @ design
        sandwich = replace(sandwich, step=1, n_covariates=len(design) + len(basis))
        return sandwich.terms(spread_out[1:], spread_out[0])

    def screened(self, quantile: float) -> Screened:
        """Prepare the quantile regression for many schedules."""
        return Screened.prepare(*self._raw, self.unit, quantile)
