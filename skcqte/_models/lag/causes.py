"""The total, split by the rows whose arm caused it, wherever and whenever it lands.

A row t that runs an arm adds s_t Σ_j m_j(t) β_jk to the row k lags later, where s_t is
the size of its own cell. So an amount that is gained and paid back sums to 0, however
quiet the hours are that pay. The modifiers m come in blocks, such as the curves over
the day or the markets. In a block, each β_j has the same prior as the whole response:
one family of shapes, and one size τ, which is half-Cauchy and can so be next to 0.

These departures add nothing to the total T. A set of rows with the share p of the
business gets p T + D, where D is the sum of their departures.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from skcqte._models.lag.closed_form import closed_form_errors, errors_from
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.hours import LEFT
from skcqte._models.lag.least_squares import LEAST_NOISE, orthonormal, pseudo_inverse
from skcqte._models.lag.prior import LEADS, Profiles, families, lag_edges
from skcqte._models.lag.problem import Problem, relative
from skcqte._models.lag.ridges import TAUS, Ridges, half_cauchy_odds, inverse_root
from skcqte._models.statistics import SOURCES
from skcqte._panel.build import MAX_VALUES
from skcqte._typing import Bools, Floats, Ints
from skcqte.exceptions import NotIdentifiedError

# The prior probability that what varies only moves business in time, beyond what the
# open horizon's own families give to that.
_MOVED = 0.25
_MOST_COLUMNS = 1200  # of a block, whose cost goes with their cube


def _edges(problem: Problem, n_lags: int) -> Ints:
    """Return the open horizon's groups of lags, with one alone past the reach."""
    reach = problem.last_lag
    edges = lag_edges(max(reach, 2), n_lags)
    last = min(n_lags, 2 * reach + 1)
    return np.union1d(edges[(edges >= 0) & (edges <= reach + 1)], [last])


def _priors(problem: Problem, edges: Ints) -> tuple[Floats, Floats]:
    """Return roots of the covariances that the groups of lags can have, and odds.

    Each family is one normal prior, with the mean of its members' covariances.
    """
    prior = problem.setup.prior
    reach = max(problem.last_lag, 2)
    shape = Profiles(reach, np.arange(-LEADS, 4 * reach + edges[-1]))
    grouped = (edges[:-1, None] <= shape.lag) & (shape.lag < edges[1:, None])
    known = {name: one for name, one in families(shape, edges).items() if one}
    odds = np.array([prior.weights[name] for name in known])
    now = shape.at(0)
    later = [shape.at(first) for first in edges[1:-1] if first <= reach] or [0 * now]
    moved = [[[now - shape.fading(1, x)]] for x in (1 / 4, 1 / 2)]
    moved.append([[now - one] for one in later])
    odds = np.r_[(1 - _MOVED) * odds / odds.sum(), [_MOVED / 3] * 3]
    misfit = prior.misfit**2 * np.diag(grouped @ shape.fading(0, 1 / 2))
    roots = []
    for family in [*known.values(), *moved]:
        totals = grouped @ np.vstack([np.array(parts) for parts in family]).T
        roots.append(np.linalg.cholesky(totals @ totals.T / len(family) + misfit))
    return np.array(roots) / np.diff(edges)[:, None], odds


@dataclass(frozen=True, eq=False)
class _Design:
    """What turns modifiers into columns, and their coefficients into totals."""

    whitened: Whitened
    edges: Ints
    noise: Floats  # (n_rows,) the whitened residuals of the total's own fit
    n_sources: int  # of which the first stands for all, if they switch together
    members: Any  # sparse (n_segments, n_rows), with 1 in each row's segment

    @property
    def problem(self) -> Problem:
        """The data."""
        return self.whitened.problem

    def _exposures(self) -> list[Any]:
        return list(self.problem.timeline.exposures.values())[: self.n_sources]

    def columns(self, modifiers: Floats) -> Floats:
        """Return whitened columns, by group of lags, source, arm and modifier."""
        problem = self.problem
        timeline = problem.timeline
        n_series = self.n_sources * len(timeline.treated) * (len(self.edges) - 1)
        if (
            n_series * len(modifiers) > _MOST_COLUMNS
            or 4 * n_series * modifiers.size > MAX_VALUES
        ):
            raise NotIdentifiedError(
                "There is no rule, since so many segments, arms and rows would take "
                "too much memory. Set {@by} to fewer segments, such as parts of the "
                "day."
            )
        own = timeline.series()[: len(timeline.treated)] * modifiers
        own = own.reshape(-1, *timeline.arms.shape)
        series = np.concatenate([one.series(own) for one in self._exposures()])
        series = series.reshape(len(series), 1, -1) * problem.size
        group, j = np.divmod(
            np.arange(len(series) * (len(self.edges) - 1)), len(series)
        )
        spans = np.column_stack([j, self.edges[group], self.edges[group + 1]])
        lags = timeline.columns(spans, series)[0]
        return self.whitened.transform(relative(lags, problem.size))

    @cached_property
    def credit(self) -> Floats:
        """What each row's arm adds to a day, per unit: (n_sources, n_rows)."""
        r = self.problem.noise.shape[2]
        weights = self.problem.day_weights.reshape(-1, r)
        reached = (one.series(np.eye(r)) for one in self._exposures())
        return np.array([(weights @ matrix.T).ravel() for matrix in reached])

    @cached_property
    def shares(self) -> Floats:
        """Each segment's share of that: (n_sources, n_segments)."""
        sums = self.credit @ self.members.T
        return relative(sums, sums.sum(axis=1, keepdims=True))

    @cached_property
    def _landing(self) -> Floats:
        """How many of each group's lags fall in open hours: (n_groups, n_rows)."""
        leads = range(1 - self.edges[-1], 1)
        lands = self.problem.timeline.reached(leads)[::-1, 0]
        counts = np.add.reduceat(lands, self.edges[:-1])
        return np.tile(counts, self.problem.noise.shape[0])

    def loads(self, modifiers: Floats) -> Floats:
        """Return what turns coefficients into departures: (n_arms, n_segments, p)."""
        weights = self._landing[:, None] * self.credit
        sums = np.array(
            [[self.members * w @ modifiers.T for w in group] for group in weights]
        )
        sums -= self.shares[..., None] * sums.sum(axis=2, keepdims=True)
        arms = np.eye(self.problem.setup.n_new_arms)
        loads = np.einsum("gcsm,ab->asgcbm", sums, arms)
        return loads.reshape(*loads.shape[:2], -1)

    @cached_property
    def even(self) -> Floats:
        """The columns of an effect that does not vary, which the total has fitted."""
        return self.columns(np.ones((1, len(self.problem.size))))


class _Block(NamedTuple):
    """The posterior of one block's coefficients."""

    ridges: Ridges
    estimate: Floats  # (p,) by least squares
    terms: Floats  # (p, n_days, n_shifts) of errors with the posterior's spread
    loads: Floats  # as in `_Design`
    coef: Floats  # (p,) the posterior mean
    fitted: Floats  # (n_rows,) what that adds to the whitened outcome

    @classmethod
    def fit(cls, design: _Design, modifiers: Floats, target: Floats) -> "_Block":
        """Regress on the block, beside an even effect and the modifiers themselves."""
        sandwich = design.whitened.regression.sandwich
        levels = design.whitened.transform(modifiers)
        levels = levels[np.abs(levels).max(axis=1) > 1e-9]
        others = orthonormal(np.vstack([design.even, levels]))
        columns = design.columns(modifiers)
        size = float(np.vdot(columns, columns) / len(columns))
        columns[:] -= (columns @ others.T) @ others
        gram = columns @ columns.T
        inverse = pseudo_inverse(gram, size)
        estimate = inverse @ (columns @ target)
        residuals = target - (others @ target) @ others - estimate @ columns
        n_fitted = len(others) + float(np.vdot(inverse, gram))
        if 2 * n_fitted > sandwich.spare.sum() / sandwich.step:  # too few are left
            residuals, n_fitted = design.noise, 0.0
        meat = sandwich.covariance(columns, residuals, n_fitted)
        meat += LEAST_NOISE**2 * (size + 1e-100) * np.eye(len(meat))
        standardise = inverse_root(meat) @ gram

        roots, odds = _priors(design.problem, design.edges)
        count = len(gram) // roots.shape[1]
        # The scale of τ is the standard error of a typical modifier's effect at once.
        scale = np.sqrt(count) / max(np.linalg.norm(standardise[:, :count]), 1e-100)
        prior = np.outer(odds, half_cauchy_odds())
        each = np.kron(roots, np.eye(count)).astype(float)
        ridges = Ridges.prepare(standardise, each, scale * TAUS, prior)
        coef = ridges.mean(estimate[None])[0]
        spreader = ridges.spreader(ridges.weights(estimate[None])[0])
        terms = sandwich.terms(columns, residuals, n_fitted)
        terms = np.tensordot(spreader @ inverse, terms, 1)
        loads = design.loads(modifiers)
        return cls(ridges, estimate, terms, loads, coef, coef @ columns)

    def variances(self, arm: int, sets: Bools) -> Floats:
        """Return that of the departures' sum in each of some sets of segments."""
        contrasts = sets @ self.loads[arm]
        return self.ridges.mixture(self.estimate[None], contrasts).std() ** 2

    def errors(self, rules: Bools, count: int) -> Floats:
        """Return errors (count, n_new_arms) of the departures in each arm's rule."""
        contrasts = np.einsum("as,asp->ap", rules, self.loads)
        mixture = self.ridges.mixture(self.estimate[None], contrasts)
        return errors_from(mixture, np.tensordot(contrasts, self.terms, 1), count)


def _interactions(
    blocks: Sequence[_Block], modifiers: Sequence[Floats], shares: Floats
) -> dict[frozenset[int], Floats]:
    """Let the stronger blocks' patterns vary with each weaker one's modifiers.

    So each market may have more or less of the daily curve.
    """
    order = np.argsort([-one.fitted @ one.fitted for one in blocks])
    patterns = np.array([relative(one.loads @ one.coef, shares) for one in blocks])
    found = {}
    for count in range(2, len(blocks) + 1):
        for *strong, weak in combinations(order, count):
            pattern = patterns[strong].prod(axis=0)
            pattern /= np.abs(pattern).max() or 1.0
            centred = modifiers[weak] - modifiers[weak] @ shares[:, None]
            products = (pattern[:, None] * centred).reshape(-1, len(shares))
            found[frozenset([*strong, weak])] = products
    return found


def _backfit(design: _Design, modifiers: Sequence[Floats], codes: Ints) -> list[_Block]:
    """Fit the blocks and then their interactions, each to what the others leave.

    A block takes the later ones for noise. If they made up a tenth of the residuals'
    squares, all are fitted once more.
    """
    target = design.whitened.regression.target
    blocks: dict[Hashable, _Block] = {}

    def fit(i: Hashable, block: Floats) -> None:
        others = sum(one.fitted for j, one in blocks.items() if j != i)
        blocks[i] = _Block.fit(design, block[:, codes], target - others)

    for _ in range(2):
        for i, block in enumerate(modifiers):
            fit(i, block)
        mains = [blocks[i] for i in range(len(modifiers))]
        products = _interactions(mains, modifiers, design.shares[0])
        for which, block in products.items():
            fit(which, block)
        first, *later = (one.fitted for one in blocks.values())
        left = target - first
        if np.sum((left - sum(later)) ** 2) >= LEFT * (left @ left):
            break
    return list(blocks.values())


@dataclass(frozen=True, eq=False)
class Causes:
    """What each segment's arms add to a day's total, if they always run there."""

    shares: Floats  # (n_sources, n_segments)
    totals: Floats  # (n_new_arms, n_sources)
    total_errors: Floats  # (count, n_new_arms, n_sources)
    blocks: list[_Block]

    @classmethod
    def fit(
        cls,
        fit: LagFit,
        codes: Ints,
        modifiers: Sequence[Floats],
        has_hours: bool,
        count: int,
    ) -> "Causes":
        """Fit each block of `modifiers` (n, n_segments) to what the others leave.

        `codes` (n_rows,) are the rows' segments, and `count` the number of replicates.
        Unless the first block `has_hours`, the total's own variation by hour stays out.
        """
        estimator = fit.estimator()
        mean = estimator.mean
        whitened = mean.whitened
        noise = whitened.regression.deleted_residuals
        if has_hours:
            whitened = replace(whitened, targets=whitened.problem.targets)
        is_split = SOURCES[0] in fit.names and fit.sources_apart
        shape = modifiers[0].shape[1], len(codes)
        rows = csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), shape)
        edges = _edges(whitened.problem, mean.lags.stop)
        n_sources = len(fit.panel.exposures) if is_split else 1
        design = _Design(whitened, edges, noise, n_sources, rows)

        blocks = _backfit(design, modifiers, codes)
        names = [fit.names.index(x) for x in (SOURCES if is_split else ["total"])]
        errors = closed_form_errors(estimator, [fit.quantile], count)[:, 0]
        shares = design.shares[: len(names)]  # any third source is shared as the second
        return cls(shares, fit.statistics[:, names], errors[..., names], blocks)

    def means(self) -> Floats:
        """Return the posterior means: (n_new_arms, n_segments)."""
        return self.totals @ self.shares + sum(x.loads @ x.coef for x in self.blocks)

    def sds(self, arm: int, sets: Bools) -> Floats:
        """Return the error of the sum in each of some `sets` (n_sets, n_segments)."""
        even = (self.total_errors[:, arm] @ (self.shares @ sets.T)).var(axis=0)
        return np.sqrt(even + sum(one.variances(arm, sets) for one in self.blocks))

    def errors(self, rules: Bools) -> Floats:
        """Return errors (count, n_new_arms) of the sum over each arm's own segments."""
        even = (self.total_errors * (rules @ self.shares.T)).sum(axis=2)
        return even + sum(one.errors(rules, len(even)) for one in self.blocks)
