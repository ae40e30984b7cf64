"""Measurements of the assumptions on which the total effect rests.

Several states count as one: their part of the fitted outcome, the *index*. Every test
takes a day as one observation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from skcqte._models.lag.rank import independent
from skcqte._models.vcdp.dynamics import evaluate
from skcqte._models.vcdp.fit import VCDPFit
from skcqte._panel.arrays import Panel
from skcqte._typing import Bools, Floats, Ints

_FAR = 5.0  # times the usual squared distance of a day's states from the others'


class Finding(NamedTuple):
    """An estimate, and the two-sided p-value of its being 0. NaN if not shown."""

    value: float = np.nan
    p_value: float = np.nan


class Checks(NamedTuple):
    """What a fit's data says of the assumptions. Effects are per day."""

    persistence: float  # the index's correlation with the interval before
    memory: Finding  # the earlier index still predicts: a partial correlation
    own_window: Finding  # an arm moves the index in its own interval
    earlier_arm: Finding  # the arm before still moves the outcome or the next index
    past_states: Finding  # of those two, the outcome alone
    contrast: Finding  # treated less control intervals, with no model


def _orthonormal(design: Floats, rows: Bools) -> list[Floats]:
    """Return a basis of each cell's terms on its rows, with 0 for a redundant term."""
    basis: list[Floats] = []
    for term in np.moveaxis(design, 2, 0):
        start = term * rows if not basis else _rest(term, basis[:1], rows)
        rest = _rest(start, basis, rows)
        norm, size = (np.linalg.norm(x, axis=-1, keepdims=True) for x in (rest, start))
        floor = 1e-7 * size + 1e-13 * np.abs(term).max(axis=-1, keepdims=True)
        basis.append(rest / np.where(norm > floor, norm, np.inf))
    return basis


def _rest(values: Floats, basis: list[Floats], rows: Bools) -> Floats:
    values = values * rows
    for q in basis:
        values = values - q * (q * values).sum(axis=-1, keepdims=True)
    return values


def _scale(values: Floats, like: Floats) -> Floats:
    """Return each cell's norm, or infinity where only rounding is left of `like`."""
    norm = np.linalg.norm(values, axis=-1, keepdims=True)
    return np.where(
        norm > 1e-9 * np.abs(like).max(axis=-1, keepdims=True), norm, np.inf
    )


def _p_value(value: float, by_day: Floats, basis: list[Floats], rows: Bools) -> float:
    """Test an estimate, given each day's part in its error.

    The cells' own regressions take in a share of a shock that a whole day has in
    common. The parts are scaled up by that share.
    """
    n = len(by_day)
    spare = rows.sum() - sum(q.any(axis=-1).sum() for q in basis)
    if n < 2 or spare < 4 or not by_day.any():
        return np.nan
    error = np.sqrt((by_day**2).sum() * n / (n - 1)) * rows.sum() / spare
    return float(2 * stdtr(n - 1, -abs(value) / error))


def _correlation(a: Floats, b: Floats, basis: list[Floats], rows: Bools) -> Finding:
    """Return the mean over cells of a partial correlation."""
    x = _rest(a, basis, rows)
    y = _rest(b, basis, rows)
    products = x / _scale(x, a) * y / _scale(y, b)
    if not (n_cells := products.any(axis=-1).sum()):
        return Finding()
    by_day = products.sum(axis=(0, 1)) / n_cells
    return Finding(
        by_day.sum(), _p_value(by_day.sum(), by_day - by_day.mean(), basis, rows)
    )


def _pooled(
    target: Floats, arms: list[Floats], size: Floats, basis: list[Floats], rows: Bools
) -> list[Finding]:
    """Regress on arms, with effects in proportion to the cells' `size`."""
    y = _rest(target, basis, rows)
    found = [Finding()] * len(arms)
    scale = _scale(y, target)
    x = np.array([_rest(arm, basis, rows) * size / scale for arm in arms])
    y = y / scale
    square = np.einsum("itrn,jtrn->ij", x, x)
    # An arm counts as shown if the earlier ones leave a fiftieth of it unexplained.
    kept = independent(square, 0.02)
    if not len(kept):
        return found
    x = x[kept]
    inverse = np.linalg.inv(square[np.ix_(kept, kept)])
    coef = inverse @ np.einsum("itrn,trn->i", x, y)
    errors = inverse @ np.einsum(
        "itrn,trn->in", x, y - np.einsum("i,itrn->trn", coef, x)
    )
    for i, value, by_day in zip(kept, coef, errors, strict=True):
        found[i] = Finding(value * size.sum(), _p_value(value, by_day, basis, rows))
    return found


def _strongest(*findings: Finding) -> Finding:
    """Return the finding with the least p-value, allowing for the choice."""
    shown = [one for one in findings if not np.isnan(one.p_value)]
    best = min(shown, key=lambda one: one.p_value, default=Finding())
    return Finding(best.value, best.p_value * max(len(shown), 1))


def measure(fit: VCDPFit) -> Checks:
    """Check a fit of at least two intervals."""
    panel = fit.panel
    terms = fit.panel.terms
    design = panel.design
    y = panel.outcome
    arm = panel.arms
    present = panel.present
    states = slice(terms.states.start, terms.neighbor_states.stop)
    index = evaluate(design[:, :, states], fit.outcome.coef[..., states])[:, :, 0]
    size = np.abs(y).sum(axis=2, keepdims=True) / present.sum(axis=2, keepdims=True)
    outside = np.r_[0, terms.covariates]
    order = np.r_[outside, states, terms.treatments]
    n_outside = len(outside)
    n_untreated = len(order) - terms.n_treatments

    pairs = panel.linked
    later = slice(1, None)
    basis = _orthonormal(design[later][:, :, order], pairs)
    contrast = _pooled(y[later], [arm[later]], size[later], basis[:n_outside], pairs)[0]
    on_outcome = _pooled(
        y[later], [arm[later], arm[:-1]], size[later], basis[:n_untreated], pairs
    )[1]
    persistence = _correlation(index[later], index[:-1], basis[:n_outside], pairs).value
    memory = [_correlation(y[later], index[:-1], basis, pairs)]

    triples = pairs[:-1] & pairs[1:]
    now = slice(1, -1)
    basis = _orthonormal(design[now][:, :, order], triples)
    memory.append(_correlation(index[2:], index[:-2], basis, triples))
    arms = [arm[now], arm[2:], arm[:-2]]
    _, own_window, on_index = _pooled(
        index[2:], arms, size[2:], basis[:n_untreated], triples
    )
    return Checks(
        persistence,
        _strongest(*memory),
        own_window,
        _strongest(on_outcome, on_index),
        on_outcome,
        contrast,
    )


def far_days(panel: Panel) -> Ints:
    """Return the days whose states lie far from the others' in some region."""
    terms = panel.terms
    present = panel.present
    basis = _orthonormal(
        panel.design[:, :, np.r_[0, terms.covariates, terms.states]], present
    )
    leverage = np.square(basis[len(basis) - terms.n_states :]).sum(axis=0)
    n_days = present.sum(axis=2, keepdims=True)
    distance = np.minimum(
        n_days * leverage / np.maximum(1 - leverage, 1e-9) / terms.n_states, 10 * _FAR
    )
    by_region = distance.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    overall = distance.mean(axis=(0, 1), where=present)
    # One region of many is far out by chance more often than the whole city is.
    worst = np.maximum(overall, by_region.max(axis=0) / 4)
    far = np.flatnonzero(worst > _FAR)
    return far[np.argsort(-worst[far])][: max(1, len(worst) // 8)]


def without_days(panel: Panel, days: Ints) -> Panel:
    """Return a panel that lacks some days."""
    fields = ("outcome", "present", "arms", "states", "covariates", "weights")
    arrays = {name: getattr(panel, name) for name in fields}
    kept = {k: np.delete(v, days, axis=-1) for k, v in arrays.items() if v is not None}
    return replace(panel, **kept)
