"""The forward pass through a day: the paper's equations (3) and (4), run in turn."""

import numpy as np

from skcqte._panel.arrays import Panel
from skcqte._solver.jit import jit, jit_inline, plain
from skcqte._solver.simd import LANES, load, row_of, store, where
from skcqte._typing import Bools, Floats, Ints


def has_nan(coef: Floats) -> bool:
    """Say if any term was left out, in one pass and with no mask."""
    return bool(np.isnan(coef.max(initial=0.0)))


def or_zero(coef: Floats) -> Floats:
    """Return coefficients with 0 for each term that was left out."""
    return np.where(np.isnan(coef), 0.0, coef) if has_nan(coef) else coef


def evaluate(design: Floats, coef: Floats) -> Floats:
    """Return fitted values (..., n_targets, n_days). A NaN coefficient is no term."""
    return np.einsum("...jp,...pn->...jn", or_zero(coef), design)


def join_models(coef: Floats, state_coef: Floats) -> Floats:
    """Stack outcome and state arrays, (..., interval, region, target, any), by target.

    The state model has no last interval, and gets zeros there.
    """
    shape = list(coef.shape)
    shape[-2] += state_coef.shape[-2]
    joined = np.zeros(shape)
    joined[..., : coef.shape[-2], :] = coef
    joined[..., :-1, :, coef.shape[-2] :, :] = state_coef
    return or_zero(joined)


def roll_forward(
    design: Floats,
    targets: Floats,
    coef: Floats,
    panel: Panel,
    noise: Floats | None = None,
    donors: Ints | None = None,
    linked: Bools | None = None,
) -> None:
    """Run both models through the day, in place.

    In each interval, every target is the model's fit plus noise. The last targets
    are the states of the next interval.

    Parameters
    ----------
    design : ndarray of shape (n_replicates, n_intervals, n_regions, n_terms, n_days)
        The states after the first interval are overwritten.
    targets : ndarray of shape (n_replicates, n_intervals, n_regions, n_targets, n_days)
        Overwritten.
    coef : ndarray of shape (n_replicates or 1, n_intervals, n_regions, n_targets, \
            n_terms)
        From `join_models`.
    panel : Panel
        Supplies the terms and the neighbours.
    noise : ndarray of shape (n_intervals, n_regions, n_targets, n_donors), optional
        By default there is none.
    donors : ndarray of shape (n_replicates or 1, n_intervals or 1, n_regions or 1, \
            2, n_days), optional
        Whose noise each day takes, for the outcomes and for the states.
    linked : ndarray of shape (n_intervals - 1, n_regions, n_days), optional
        Where this is False, the next state stays as it is.
    """
    _, m, r, n_targets, n = targets.shape
    arrays = (
        coef,
        np.zeros((m, r, n_targets, 1)) if noise is None else noise,
        np.zeros((1, 1, 1, 2, n), np.intp) if donors is None else donors,
        np.ones((m - 1, r, n)) if linked is None else linked.astype(np.float64),
        panel.neighbors,
    )
    _roll_forward(
        design,
        targets,
        *map(plain, arrays),
        panel.terms.states.start,
        panel.terms.n_states,
        panel.terms.has_neighbor_states,
    )


@jit
def _roll_forward(
    design: Floats,
    targets: Floats,
    coef: Floats,
    noise: Floats,
    donors: Ints,
    linked: Floats,
    neighbors: Floats,
    first: int,
    n_states: int,
    has_neighbor_states: bool,
) -> None:
    n_replicates, n_intervals, n_regions, n_targets, n_days = targets.shape
    for b in range(n_replicates):
        models = coef[min(b, len(coef) - 1)]
        lenders = donors[min(b, len(donors) - 1)]
        for t in range(n_intervals):
            last = t == n_intervals - 1
            for r in range(n_regions):
                lender = lenders[min(t, len(lenders) - 1), min(r, lenders.shape[1] - 1)]
                for j in range(n_targets):
                    state = j - (n_targets - n_states)
                    value = row_of(targets[b, t, r], j)
                    shock = row_of(noise[t, r], j)
                    donor = row_of(lender, np.intp(state >= 0))
                    for i in range(n_days):
                        value[i] = shock[donor[i]]
                    _add_fit(value, row_of(models[t, r], j), design[b, t, r])
                    if state >= 0 and not last:
                        after = row_of(design[b, t + 1, r], first + state)
                        _copy_where(after, value, row_of(linked[t], r), n_days)
            for r in range(n_regions if has_neighbor_states and not last else 0):
                for own in range(first, first + n_states):
                    mean = row_of(design[b, t + 1, r], own + n_states)
                    for i in range(n_days):
                        mean[i] = 0.0
                    for other in range(n_regions):
                        weight = neighbors[r, other]
                        source = design[b, t + 1, other]
                        for i in range(n_days if weight else 0):
                            mean[i] += weight * row_of(source, own)[i]


@jit_inline
def _add_fit(values: Floats, coef: Floats, design: Floats) -> None:
    """Add ``coef @ design`` to `values`. These rows have no padding."""
    n_terms, n = design.shape
    for i in range(0, n & -LANES, LANES):
        block = load(values, i)
        for term in range(n_terms):
            block = block + coef[term] * load(row_of(design, term), i)
        store(values, i, block)
    for i in range(n & -LANES, n):
        value = values[i]
        for term in range(n_terms):
            value += coef[term] * row_of(design, term)[i]
        values[i] = value


@jit_inline
def _copy_where(out: Floats, values: Floats, mask: Floats, n: int) -> None:
    for i in range(0, n & -LANES, LANES):
        store(out, i, where(load(mask, i) > 0.0, load(values, i), load(out, i)))
    for i in range(n & -LANES, n):
        out[i] = values[i] if mask[i] else out[i]


def policy_shift(state_coef: Floats, treatments: Floats, panel: Panel) -> Floats:
    """Return how far a schedule moves every term from an all-control day.

    The model is linear, so the difference between two days obeys it too, with no
    intercept, covariates or shocks: ``x(t + 1) = Phi(t) x(t) + Gamma(t) a(t)`` from
    ``x(1) = 0``. With neighbours' states, ``Phi_2(t)`` times the neighbours' mean
    of ``x(t)`` is added. `treatments` broadcasts to the treatment terms.
    """
    cells = (len(state_coef), *panel.design.shape[:2])
    n_terms = panel.terms.size
    n_days = treatments.shape[-1]
    shift = np.zeros((*cells, n_terms, n_days))
    shift[..., panel.terms.treatments, :] = treatments
    coef = join_models(np.empty((*cells, 0, n_terms)), state_coef)
    roll_forward(shift, np.empty((*coef.shape[:-1], n_days)), coef, panel)
    return shift
