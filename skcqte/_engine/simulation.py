"""Experiments made from a history: draw days of control, then add an effect.

Both models are linear, so a schedule moves the states and the outcome by an
amount that does not depend on the day's noise. That amount is simply added.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skcqte._engine.schedules import draw_schedule
from skcqte._panel.arrays import OWN, Panel, neighbor_mean
from skcqte._solver.cells import fit_location
from skcqte._typing import Floats, Ints
from skcqte._vcdp.dynamics import cell_effects, evaluate, policy_shift
from skcqte._vcdp.model import VCDPFit, sum_cells
from skcqte._vcdp.replicates import regenerate

MODES = ("replay", "consecutive", "model")


@dataclass(frozen=True)
class Scenario:
    """The length, schedule and effect of an experiment."""

    mode: str
    n_days: int
    switch_length: int
    design: str
    direct_effect: float
    state_effect: float
    spillover: float


class Experiment(NamedTuple):
    """One simulated experiment, with an outcome for each fit of the history."""

    panels: list[Panel]
    truth: Floats  # (n_fits, 3)
    sources: Ints  # (n_days,) the day of the history that each day starts from


def _control_days(
    fits: Sequence[VCDPFit], scenario: Scenario, rng: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    """Return the design, the outcomes (m, r, n_fits, n) and the source days."""
    history, n = fits[0].panel, scenario.n_days
    n_history = history.present.shape[2]
    if scenario.mode == "model":
        sources = rng.integers(n_history, size=n)
        design, targets = next(regenerate(fits, rng.random((1, 2, n)), sources))
        return design[0], targets[0, :, :, : len(fits)], sources
    if scenario.mode == "consecutive":
        sources = rng.integers(n_history - n + 1) + np.arange(n)
    else:  # no day comes again before all have come
        rounds = [rng.permutation(n_history) for _ in range(-(-n // n_history))]
        sources = np.concatenate(rounds)[:n]
        sources = np.sort(sources) if n <= n_history else sources
    outcomes = np.stack([fit.panel.outcome[..., sources] for fit in fits], axis=2)
    return history.design[..., sources], outcomes, sources


def simulate(
    fits: Sequence[VCDPFit], scenario: Scenario, rng: np.random.Generator
) -> Experiment:
    """Simulate from fits, at different levels, of a history with no treatment."""
    history = fits[0].panel
    design, outcomes, sources = _control_days(fits, scenario, rng)
    present = np.ascontiguousarray(history.present[..., sources])
    arms = draw_schedule(
        present.shape, scenario.switch_length, scenario.design, history.neighbors, rng
    )[:, :, None]
    terms = replace(history.terms, n_treatments=1 + bool(history.neighbors.any()))
    if terms.n_treatments == 2:
        arms = np.concatenate([arms, neighbor_mean(arms, history.neighbors)], axis=2)
    design = np.insert(design, [OWN] * terms.n_treatments, 0.0, axis=2)
    control = Panel(design, outcomes[:, :, 0], present, history.neighbors, terms)

    def with_effect(coef: Floats, size: Floats) -> Floats:
        effect = size[..., None] * [1.0, scenario.spillover][: terms.n_treatments]
        coef = np.concatenate([coef[..., :OWN], effect, coef[..., OWN:]], axis=3)
        return (coef * control.applicable[:, None])[None]

    states = history.design[1:, :, history.terms.states]
    usual_state = fit_location(states, history.present[1:], "mean")
    usual_outcome = [
        fit_location(history.outcome[:, :, None], history.present, fit.level)
        for fit in fits
    ]
    state_coef = with_effect(
        fits[0].state.coef, scenario.state_effect * np.abs(usual_state)
    )
    coef = with_effect(
        np.concatenate([fit.outcome.coef for fit in fits], axis=2),
        scenario.direct_effect * np.abs(np.concatenate(usual_outcome, axis=2)),
    )
    shift = policy_shift(state_coef, arms, control)[0]
    design, outcomes = (
        np.ascontiguousarray(design + shift),
        outcomes + evaluate(shift, coef[0]),
    )
    panels = [
        replace(control, design=design, outcome=outcomes[:, :, i])
        for i in range(len(fits))
    ]
    return Experiment(
        panels, sum_cells(cell_effects(coef, state_coef, control))[0], sources
    )
