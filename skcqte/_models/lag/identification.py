"""Which lags a schedule can tell apart."""

from bisect import bisect_left
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcqte._models.lag.prior import lag_edges
from skcqte._models.lag.problem import Problem, Setup
from skcqte._models.lag.rank import independent
from skcqte._panel.arrays import Panel
from skcqte._panel.build import MAX_VALUES
from skcqte._storage import record
from skcqte._typing import Bools, Floats, Ints

MAX_HORIZON = 300
# Under coin flips, each lag adds the variance of a total with no lags. At fifty times
# that, the lags are told apart by a few stray rows and not by the schedule.
_INFLATION = 50.0
_UNSEEN = 1e5  # times that variance: such a lag is collinear but for rounding
_MOST_TESTED = 6  # lags past the horizon: each costs a refit time, and the test power


@record("lag columns")
class Columns(NamedTuple):
    """The lag columns of a fit: those of the horizon, then some that test it."""

    n_lags: int  # with those past the horizon
    kept: Ints  # among n_groups * n_exposures
    n_inside: int  # how many of those lie within the horizon
    groups: Ints | None = None  # an open horizon's edges in steps, from its leads on

    @property
    def edges(self) -> Ints:
        """The first lag of each group, then `n_lags`."""
        return np.arange(self.n_lags + 1) if self.groups is None else self.groups


def _products(problem: Problem, lags: Floats, weights: Floats) -> Floats:
    """Return the lags' weighted products, given the covariates."""
    k = len(problem.covariates)
    columns = np.vstack([problem.covariates, lags])
    columns *= np.sqrt(weights)
    both = columns @ columns.T / len(weights)
    rest = both[k:, k:]
    if k:
        rest = rest - both[k:, :k] @ np.linalg.pinv(both[:k, :k]) @ both[:k, k:]
    lost = np.diag(rest) <= 1e-9 * np.diag(both)[k:]
    return rest * np.outer(~lost, ~lost)


def inner_rows(problem: Problem, n_lags: int) -> Bools:
    """Mark the rows that have all their lags on their own day.

    The others must not pass for identification, since they hold only the hours around
    midnight.
    """
    n, m, r = problem.noise.shape
    back = (n_lags - 1) * problem.timeline.step
    spans_days = problem.timeline.across_days and back >= m / 2
    return np.tile(np.repeat((np.arange(m) >= back) | spans_days, r), n)


def _variances(products: Floats, contrasts: Floats) -> Floats:
    """Return each contrast's variance, which is huge if it cannot be estimated."""
    ridge = 1e-11 * products.diagonal().max() + 1e-100
    inverse = np.linalg.inv(products + ridge * np.eye(len(products)))
    return np.abs(np.einsum("...p,pq,...q->...", contrasts, inverse, contrasts))


def _spare(problem: Problem) -> int:
    """Count the rows that the fixed effects leave."""
    return int(problem.fixed_effects.spare.sum())


def _identifies(
    problem: Problem, n_lags: int, edges: Ints | None = None
) -> Floats | None:
    """Return the lags' products if each lag and the total can be estimated."""
    _, m, _ = problem.noise.shape
    timeline = problem.timeline
    if n_lags > (MAX_HORIZON + 1 if timeline.across_days else m):
        return None
    edges = np.arange(n_lags + 1) if edges is None else edges
    n_columns = (len(edges) - 1) * timeline.n_exposures
    used = problem.fixed_effects.used
    if (
        _spare(problem) <= n_columns + len(problem.covariates)
        or 4 * n_columns * used.size > MAX_VALUES
    ):
        return None
    spans = timeline.spans(edges)
    weights = problem.noise.weights
    lags = problem.lag_columns(spans)
    every = _products(problem, lags, weights)
    by_lag = problem.contrasts(spans, range(n_lags)).sum(axis=3).swapaxes(1, 2)
    by_lag /= problem.cell_size @ problem.open_shares
    first = slice(timeline.n_exposures)
    own = every.diagonal()[: len(by_lag)]
    if own.min() <= 1e-20 or (_variances(every, by_lag) > _UNSEEN / own[:, None]).any():
        return None
    if problem.panel.focus is not None:  # the whole table has passed the next check
        return every
    inner = _products(problem, lags, weights * inner_rows(problem, n_lags))
    at_once = by_lag[:, 0, first]
    limit = _INFLATION * n_lags * _variances(every[first, first], at_once)
    total = np.kron(np.diff(edges), at_once)
    return every if (_variances(inner, total) <= limit).all() else None


def open_columns(problem: Problem) -> Columns | None:
    """Return an open horizon's columns, or None if not even lag 0 is identified.

    Later lags stay in although the schedule hides them, and so widen the interval.
    """
    if (products := _identifies(problem, 1)) is None:
        return None
    timeline = problem.timeline
    reach = problem.setup.open_reach
    in_a_day = -(-problem.noise.shape[1] // problem.setup.step)
    n_lags = 4 * reach + 1 if timeline.across_days else in_a_day
    edges = lag_edges(reach, n_lags)
    first = timeline.n_exposures * np.arange(len(edges) - 1)
    kept = (first[:, None] + independent(products)).ravel()
    if len(kept) + len(problem.covariates) >= _spare(problem) or (
        4 * len(kept) * len(problem.size) > MAX_VALUES
    ):
        return None
    return Columns(int(edges[-1]), kept, len(kept), edges)


def shows_reach(problem: Problem) -> bool:
    """Say whether the schedule alone identifies the total within an open reach."""
    reach = problem.setup.open_reach
    edges = lag_edges(reach, reach + 1)
    return _identifies(problem.in_steps(), edges[-1], edges[edges >= 0]) is not None


def choose_columns(problem: Problem) -> Columns | None:
    """Return the columns to fit, or None if the horizon is not identified."""
    if problem.setup.is_open:
        return open_columns(problem)
    n_lags = problem.setup.horizon + 1
    products = _identifies(problem, n_lags)
    if products is None:
        return None
    n_inside = len(products)
    for longer in range(
        n_lags + min(max(problem.setup.horizon, 2), _MOST_TESTED), n_lags, -1
    ):
        if (wider := _identifies(problem, longer)) is not None:
            products = wider
            n_lags = longer
            break
    kept = independent(products)
    return Columns(n_lags, kept, int((kept < n_inside).sum()))


def longest_horizon(panel: Panel, setup: Setup) -> int:
    """Return the longest horizon below the setup's that is identified, or -1."""

    def fails(horizon: int) -> bool:
        problem = Problem.prepare(panel, replace(setup, horizon=horizon), False)
        return _identifies(problem, horizon + 1) is None

    return bisect_left(range(min(setup.horizon, MAX_HORIZON + 1)), True, key=fails) - 1
