"""Experiments made from a history: draw days of control, then add an effect.

The paper's models are linear, so a schedule moves their states and outcome by an
amount that does not depend on the day's noise. That amount is simply added, as a
`Response` is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skcqte._engine.schedules import draw_schedule
from skcqte._panel.arrays import OWN, Panel, neighbor_mean
from skcqte._panel.build import add_neighbor_terms
from skcqte._typing import Floats, Ints, Labels
from skcqte._vcdp.dynamics import cell_effects, evaluate, policy_shift
from skcqte._vcdp.model import sum_cells
from skcqte._vcdp.replicates import regenerate
from skcqte.simulation._history import History
from skcqte.simulation._response import Response

MODES = ("replay", "consecutive", "model")


@dataclass(frozen=True)
class Scenario:
    """The length, schedule and effect of an experiment."""

    mode: str
    n_days: int
    switch_length: int
    design: str
    share: float
    response: Response | None
    direct_effect: float
    state_effect: float
    spillover: float
    common_share: float = 0.0


class Simulated(NamedTuple):
    """One experiment, with an outcome for each level of the history."""

    panels: list[Panel]
    truth: Floats  # (n_levels, 3)
    sources: Ints  # (n_days,) the day of the history that each day starts from
    days: Labels


class _Effect(NamedTuple):
    """What a schedule adds."""

    design: Floats
    outcomes: Floats  # (n_intervals, n_regions, n_levels or 1, n_days)
    truth: Floats


def _control_days(
    history: History, scenario: Scenario, rng: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    """Return the design, the outcomes (m, r, n_levels, n) and the source days."""
    past, n, n_levels = history.past.panel, scenario.n_days, len(history.levels)
    n_history = past.present.shape[2]
    if scenario.mode == "model":
        sources = rng.integers(n_history, size=n)
        design, targets = next(regenerate(history.fits, rng.random((1, 2, n)), sources))
        return design[0], targets[0, :, :, :n_levels], sources
    if scenario.mode == "consecutive":
        starts = history.starts(n)
        sources = starts[rng.integers(len(starts))] + np.arange(n)
    else:  # no day comes again before all have come
        rounds = [rng.permutation(n_history) for _ in range(-(-n // n_history))]
        sources = np.concatenate(rounds)[:n]
        sources = np.sort(sources) if n <= n_history else sources
    outcomes = np.repeat(past.outcome[:, :, None, sources], n_levels, axis=2)
    return past.design[..., sources], outcomes, sources


def _through_states(
    history: History, scenario: Scenario, control: Panel, arms: Floats
) -> _Effect:
    """Return the effect that the paper's fitted model carries through the day."""
    sources = [1.0, scenario.spillover][: control.terms.n_treatments]

    def with_effect(coef: Floats, size: Floats) -> Floats:
        effect = size[..., None] * sources
        coef = np.concatenate([coef[..., :OWN], effect, coef[..., OWN:]], axis=3)
        return (coef * control.applicable[:, None])[None]

    fits = history.fits
    state_coef = with_effect(
        fits[0].state.coef, scenario.state_effect * history.sizes[1:, :, 1:]
    )
    coef = with_effect(
        np.concatenate([fit.outcome.coef for fit in fits], axis=2),
        scenario.direct_effect * np.abs(history.usual_outcome),
    )
    shift = policy_shift(state_coef, arms, control)[0]
    outcomes = evaluate(shift, coef[0])
    shift[:, :, control.terms.treatments] = 0.0
    return _Effect(
        shift, outcomes, sum_cells(cell_effects(coef, state_coef, control))[0]
    )


def _respond(
    history: History,
    scenario: Scenario,
    response: Response,
    control: Panel,
    arms: Floats,
    days: Ints,
) -> _Effect:
    """Return the effect of a response, scaled so that its total is as asked."""
    m, r, n = control.present.shape
    sources = np.array([1.0, scenario.spillover])[: control.terms.n_treatments]
    exposure = np.einsum("trsn,s->rnt", arms, sources)
    series = exposure.reshape(r, 1 if history.across_days else n, -1)
    later = response.follow(series).reshape(r, n, m).transpose(2, 0, 1)
    at_once = response.weights(1)[0]
    now = at_once * exposure.transpose(2, 0, 1)

    reach = response.arrived(m, history.across_days)
    active = response.active(history.past.layout.intervals)[:, None]
    size = history.sizes[..., 0]
    full = active * size * (control.applicable[:, control.terms.treatments] @ sources)
    arrives = reach @ full.sum(axis=1)
    if not (attainable := arrives if response.by_lag is None else full.sum()):
        raise ValueError(
            "The response can reach no outcome: its hours are empty, or come before "
            "anything that is not immediate. Change hours or immediate."
        )
    lift = active * response.total * history.day_size / attainable
    total = response.total * history.day_size * (arrives / attainable)
    direct = response.total * history.day_size * at_once * full.sum() / attainable

    design = np.zeros_like(control.design)
    design[:, :, control.terms.states] = (lift[..., None] * history.sizes[..., 1:])[
        ..., None
    ] * later[:, :, None]
    outcome = (lift * size)[..., None] * (now + later)
    if response.spread:
        ranks = history.ranks(control, days)
        outcome *= 1 + response.spread * (2 * ranks - 1)
    factors = [response.at(level) for level in history.levels]
    return _Effect(
        design, outcome[:, :, None], np.outer(factors, [total, direct, total - direct])
    )


def _day_labels(history: History, scenario: Scenario, sources: Ints) -> Labels:
    """Keep the real days' labels where they are distinct and their order is true."""
    days = history.past.days
    apart = scenario.mode == "replay" and not history.across_days
    real = scenario.mode == "consecutive" or (apart and len(sources) <= len(days))
    return days[sources] if real else np.arange(len(sources))


def simulate(
    history: History, scenario: Scenario, rng: np.random.Generator
) -> Simulated:
    """Simulate one experiment."""
    past = history.past.panel
    design, outcomes, sources = _control_days(history, scenario, rng)
    present = np.ascontiguousarray(past.present[..., sources])
    pattern = scenario.switch_length, scenario.design, past.neighbors
    shares = scenario.share, scenario.common_share
    arms = draw_schedule(present.shape, *pattern, rng, *shares)[:, :, None]
    terms = replace(past.terms, n_treatments=1 + bool(past.neighbors.any()))
    if terms.n_treatments == 2:
        arms = np.concatenate([arms, neighbor_mean(arms, past.neighbors)], axis=2)
    design = np.insert(design, [OWN] * terms.n_treatments, 0.0, axis=2)
    control = Panel(design, outcomes[:, :, 0], present, past.neighbors, terms)

    effects = []
    if scenario.direct_effect or scenario.state_effect:
        effects.append(_through_states(history, scenario, control, arms))
    if scenario.response is not None:
        effects.append(
            _respond(history, scenario, scenario.response, control, arms, sources)
        )
    design, truth = np.array(design, order="C"), np.zeros((len(history.levels), 3))
    for effect in effects:
        design += effect.design
        outcomes, truth = outcomes + effect.outcomes, truth + effect.truth
    design[:, :, terms.treatments] = arms
    if history.forecast_weeks:
        design = np.concatenate([design, history.forecast(sources)[:, :, None]], axis=2)
        terms = replace(terms, n_covariates=terms.n_covariates + 1)
    panel = replace(control, design=design, terms=terms)
    if scenario.response is not None:
        add_neighbor_terms(panel)
    panels = [replace(panel, outcome=outcomes[:, :, i]) for i in range(len(truth))]
    return Simulated(panels, truth, sources, _day_labels(history, scenario, sources))
