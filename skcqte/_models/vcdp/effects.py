"""From the outcome model's coefficients to the effects of a launch.

The model is linear, so an effect is the coefficients times how far the launch moves
their terms: CQTE = Σ_t γ(t) + Σ_t β(t)' x(t). The kinds of carryover differ only in
where the states' shift x(t) comes from.
"""

from typing import NamedTuple

import numpy as np

from skcqte._models.statistics import SOURCES, Statistics
from skcqte._models.vcdp.dynamics import or_zero, policy_shift
from skcqte._panel.arrays import Panel, Terms
from skcqte._typing import Floats


class Shift(NamedTuple):
    """How far a launch moves the terms.

    Both have the shape (n_replicates or 1, n_intervals, n_regions, n_terms).
    """

    at_once: Floats  # by the arm of the same interval
    later: Floats  # by the arms of the other intervals


def arms_shift(panel: Panel, own_only: bool = False) -> Floats:
    """Return 1 for the treatment terms, or for the own arm's alone, and else 0."""
    terms = panel.terms
    shift = np.zeros((1, *panel.present.shape[:2], terms.size))
    shift[..., terms.treatments] = 1.0
    return shift * ~(terms.from_neighbors & own_only)


def markov_shift(state_coef: Floats, panel: Panel, own_only: bool = False) -> Shift:
    """Return the shift by the state model, as in Propositions 2 and 3 of the paper.

    With `own_only`, whatever reaches a region through its neighbours is cut.
    """
    terms = panel.terms
    arms = arms_shift(panel, own_only)
    cuts_states = own_only and terms.has_neighbor_states
    kept = state_coef * ~terms.from_neighbors if cuts_states else state_coef
    later = policy_shift(kept, arms[..., terms.treatments, None], panel)[..., 0]
    later -= arms
    return Shift(arms, later * ~terms.from_neighbors if cuts_states else later)


def cell_effects(coef: Floats, shift: Shift) -> Floats:
    """Return the total, direct and indirect effect on each cell's targets.

    `coef` has the shape (n_replicates, n_intervals, n_regions, n_targets, n_terms), and
    the result has the three effects in place of the terms.
    """
    coef = or_zero(coef)
    direct, indirect = (np.einsum("btrkp,btrp->btrk", coef, part) for part in shift)
    return np.stack([direct + indirect, direct, indirect], axis=-1)


def statistic_names(terms: Terms) -> Statistics:
    """Name the three effects, each state's part of the indirect one and any sources."""
    states = tuple(map(Statistics.through, range(terms.n_states)))
    return Statistics(others=states + SOURCES * bool(terms.from_neighbors.any()))


def day_effects(
    coef: Floats, shift: Shift, terms: Terms, own: Shift | None = None
) -> Floats:
    """Return the effects on a day: (n_replicates, n_targets, n_statistics).

    They are those of `statistic_names`. The sources need the `own` part of the shift.
    """
    coef = or_zero(coef)

    def by_term(part: Floats) -> Floats:
        return np.einsum("btrkp,btrp->pbk", coef, part)

    direct = by_term(shift.at_once).sum(axis=0)
    later = by_term(shift.later)
    by_state = later[terms.states]
    if terms.has_neighbor_states:
        by_state = by_state + later[terms.neighbor_states]
    indirect = by_state.sum(axis=0)
    total = direct + indirect
    found = [total, direct, indirect, *by_state]
    if own is not None:
        own_total = by_term(own.at_once + own.later).sum(axis=0)
        found += [own_total, total - own_total]
    return np.stack(found, axis=-1)


def markov_effects(coef: Floats, state_coef: Floats, panel: Panel) -> Floats:
    """Return the three effects of a known model: (n_replicates, n_targets, 3)."""
    return day_effects(coef, markov_shift(state_coef, panel), panel.terms)[..., :3]
