"""The columns of an effect that varies: the response times a modifier.

A modifier m is known for each row: its hour, week or place, a covariate, or another
experiment's arm. For a shape v of the response it adds γ m_t Σ_k v_k A_(t-k) to the
outcome, or γ Σ_k v_k m_(t-k) A_(t-k) if it acts when the policy runs.
"""

from typing import NamedTuple

import numpy as np

from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.prior import Profiles
from skcqte._models.lag.problem import Problem, covered, membership, relative
from skcqte._models.lag.timeline import Timeline
from skcqte._typing import Floats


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
    shape = Profiles(max(problem.last_lag, 1), np.array(lags))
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


def _modified(
    timeline: Timeline, series: Floats, modifiers: Floats, shape: Shape
) -> Floats:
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
        weights = problem.day_weights
        centred = modifiers - (modifiers @ weights / weights.sum())[:, None]
        one = np.ones((1, len(weights)))
        size = Shape(np.abs(shape.values), shape.lags)
        ran = timeline.series()[:, 0]
        always = timeline.at_launch

        at_launch = _modified(timeline, always, centred, shape)
        spread = _modified(timeline, always, one, size)
        shares = relative(at_launch @ weights, spread @ weights)[..., None]
        at_launch -= shares * spread
        observed = _modified(timeline, ran, centred, shape)
        observed -= shares * _modified(timeline, ran, one, size)
        per_unit = _modified(timeline, always, one, shape)[:, 0] @ weights
        stacked = -1, len(weights)
        return cls(observed.reshape(stacked), at_launch.reshape(stacked), per_unit)
