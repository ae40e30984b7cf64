"""The forward pass of the states, and the effects that follow from it."""

import numpy as np

from skcqte._engine.jit import jit
from skcqte._panel.arrays import Panel
from skcqte._typing import Bools, Floats


def evaluate(design: Floats, coef: Floats) -> Floats:
    """Return fitted values (..., n_targets, n_days). A NaN coefficient is no term."""
    return np.einsum("...jp,...pn->...jn", np.nan_to_num(coef), design)


def roll_forward(
    design: Floats, state_coef: Floats, panel: Panel, linked: Bools | None = None
) -> None:
    """Run the state model through the day, in place.

    Parameters
    ----------
    design : ndarray of shape (n_replicates, n_intervals, n_regions, n_terms, n_days)
        On entry the states hold their shocks, and on return their values.
    state_coef : ndarray of shape (n_replicates or 1, n_intervals - 1, n_regions, \
            n_states, n_terms)
        The state model.
    panel : Panel
        Supplies the terms and the neighbours.
    linked : ndarray of shape (n_intervals - 1, n_regions, n_days), optional
        Where this is False, the next state stays as it is on entry.
    """
    if linked is None:
        linked = np.ones((*state_coef.shape[1:3], design.shape[-1]), dtype=bool)
    terms = panel.terms
    _roll_forward(
        design,
        np.ascontiguousarray(np.nan_to_num(state_coef)),
        linked.astype(np.float64),
        np.require(panel.neighbors, requirements="CWE"),
        terms.states.start,
        terms.has_neighbor_states,
    )


@jit
def _roll_forward(
    design: Floats,
    coef: Floats,
    linked: Floats,
    neighbors: Floats,
    first: int,
    has_neighbor_states: bool,
) -> None:
    n_replicates, n_intervals, n_regions, n_terms, n_days = design.shape
    n_states = coef.shape[3]
    for b in range(n_replicates):
        for t in range(n_intervals - 1):
            now, after, step = design[b, t], design[b, t + 1], coef[b % len(coef), t]
            for r in range(n_regions):
                for j in range(n_states):
                    for term in range(n_terms):
                        weight = step[r, j, term]
                        for i in range(n_days):
                            after[r, first + j, i] += (
                                weight * now[r, term, i] * linked[t, r, i]
                            )
            for r in range(n_regions if has_neighbor_states else 0):
                for own in range(first, first + n_states):
                    for i in range(n_days):
                        after[r, own + n_states, i] = 0.0
                    for other in range(n_regions):
                        weight = neighbors[r, other]
                        for i in range(n_days if weight else 0):
                            after[r, own + n_states, i] += weight * after[other, own, i]


def policy_shift(state_coef: Floats, treatments: Floats, panel: Panel) -> Floats:
    """Return how far a schedule moves every term from an all-control day.

    The model is linear, so the difference between two days obeys it too, with no
    intercept, covariates or shocks: ``x(t + 1) = Phi(t) x(t) + Gamma(t) a(t)`` from
    ``x(1) = 0``. With neighbours' states, ``Phi_2(t)`` times the neighbours' mean
    of ``x(t)`` is added. `treatments` broadcasts to the treatment terms.
    """
    shape = (len(state_coef), *panel.design.shape[:3], treatments.shape[-1])
    shift = np.zeros(shape)
    shift[..., panel.terms.treatments, :] = treatments
    roll_forward(shift, state_coef, panel)
    return shift


def cell_effects(coef: Floats, state_coef: Floats, panel: Panel) -> Floats:
    """Return the effects of treating every cell.

    The result has shape (n_replicates, n_intervals, n_regions, n_targets, 3), with
    the total, direct and indirect effect on the last axis.
    """
    parts = (
        np.nan_to_num(coef)
        * policy_shift(state_coef, np.ones(1), panel)[..., None, :, 0]
    )
    split = panel.terms.treatments.stop
    direct, indirect = parts[..., :split].sum(axis=-1), parts[..., split:].sum(axis=-1)
    return np.stack([direct + indirect, direct, indirect], axis=-1)
