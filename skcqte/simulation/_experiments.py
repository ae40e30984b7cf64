"""Experiments made from a history: draw days of control, then add an effect.

The paper's models are linear, so a schedule moves their states and outcome by an
amount that does not depend on the day's noise. That amount is simply added, as a
`Response` is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skcqte._models.designs import draw_schedule
from skcqte._models.vcdp.dynamics import evaluate, policy_shift
from skcqte._models.vcdp.effects import markov_effects
from skcqte._models.vcdp.replicates import regenerate
from skcqte._panel.arrays import OWN, Panel, neighbor_mean
from skcqte._panel.exposures import usual_exposures
from skcqte._typing import Bools, Floats, Ints, Labels
from skcqte.simulation._history import History
from skcqte.simulation._response import Response
from skcqte.simulation._sides import Pattern, Sides

MODES = ("replay", "consecutive", "model")


@dataclass(frozen=True, eq=False)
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
    step: int = 1  # the intervals between the times at which a switch can fall
    slowest: float = 1.0  # as in `draw_schedule`
    pattern: Pattern = "independent"  # of the markets' schedules
    # Schedules (n_intervals, count, n_days) to pick from, in place of a new draw.
    pool: Floats | None = None
    others: Floats | None = None  # as in `Panel`, from the first day on

    def draw(self, panel: Panel, is_mirror: Bools, rng: np.random.Generator) -> Floats:
        """Draw arms for the regions of a panel. `is_mirror` is one side of them."""
        m, r, _ = panel.present.shape

        def schedules(count: int, common_share: float = 0.0) -> Floats:
            neighbors = panel.neighbors if count == r else None
            return draw_schedule(
                (m, count, self.n_days),
                self.switch_length,
                self.design,
                neighbors,
                rng,
                self.share,
                common_share,
                self.step,
                self.slowest,
            )

        if panel.markets is None and self.pool is None:
            return schedules(r, self.common_share)
        sides = Sides.of(panel, self.pattern, is_mirror)
        count = sides.schedule.max() + 1
        if self.pool is not None and count <= self.pool.shape[1]:
            drawn = rng.choice(self.pool, count, replace=False, axis=1)
        else:
            drawn = schedules(count)
        arms = np.abs(drawn[:, sides.schedule] - sides.is_mirror[:, None])
        if self.common_share < 1 and max(map(len, panel.tested_markets())) > 1:
            n_together = round(self.common_share * self.n_days)
            together = rng.permutation(self.n_days) < n_together
            arms = np.where(together, arms, schedules(r))
        return arms * ~sides.is_held[:, None]


class Simulated(NamedTuple):
    """One experiment, with an outcome for each level of the history."""

    panels: list[Panel]
    truth: Floats  # (n_quantiles, 3)
    sources: Ints  # (n_days,) the day of the history that each day starts from
    days: Labels


class _Effect(NamedTuple):
    """What a schedule adds."""

    states: Floats
    outcomes: Floats  # (n_intervals, n_regions, n_quantiles or 1, n_days)
    truth: Floats


def _control_days(
    history: History, scenario: Scenario, rng: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    """Return the states, the outcomes (m, r, n_quantiles, n) and the source days."""
    past = history.past.panel
    n = scenario.n_days
    n_quantiles = len(history.quantiles)
    n_history = past.present.shape[2]
    if scenario.mode == "model":
        sources = rng.integers(n_history, size=n)
        design, targets = next(regenerate(history.fits, rng.random((1, 2, n)), sources))
        return (
            design[0, :, :, past.terms.states],
            targets[0, :, :, :n_quantiles],
            sources,
        )
    if scenario.mode == "consecutive":
        starts = history.starts(n)
        sources = starts[rng.integers(len(starts))] + np.arange(n)
    else:  # no day comes again before all have come
        rounds = [rng.permutation(n_history) for _ in range(-(-n // n_history))]
        sources = np.concatenate(rounds)[:n]
        sources = np.sort(sources) if n <= n_history else sources
    outcomes = np.repeat(past.outcome[:, :, None, sources], n_quantiles, axis=2)
    return past.states[..., sources], outcomes, sources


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
    truth = markov_effects(coef, state_coef, control)[0]
    return _Effect(shift[:, :, control.terms.states], outcomes, truth)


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
    active = response.active(history.past.layout.intervals)[:, None] * ~control.held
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

    states = (lift[..., None] * history.sizes[..., 1:])[..., None] * later[:, :, None]
    outcome = (lift * size)[..., None] * (now + later)
    if response.spread:
        ranks = history.ranks(control, days)
        outcome *= 1 + response.spread * (2 * ranks - 1)
    factors = [response.at(quantile) for quantile in history.quantiles]
    return _Effect(
        states, outcome[:, :, None], np.outer(factors, [total, direct, total - direct])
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
    states, outcomes, sources = _control_days(history, scenario, rng)
    present = np.ascontiguousarray(past.present[..., sources])
    is_mirror = np.zeros(present.shape[1], dtype=bool)
    if scenario.pattern == "mirrored":
        is_mirror = history.mirror_side(scenario.switch_length, without=sources)
    arms = scenario.draw(past, is_mirror, rng)
    others = None if past.others is None else past.others[..., sources]
    if scenario.others is not None:
        others = scenario.others[..., : scenario.n_days]
    control = replace(
        past,
        outcome=outcomes[:, :, 0],
        present=present,
        arms=np.zeros(present.shape),
        exposures=usual_exposures(past.neighbors),
        states=states,
        covariates=past.covariates[..., sources],
        others=others,
    )
    treated = arms[:, :, None]  # then the neighbours' share, on the same axis
    if "neighbors" in control.exposures:
        treated = np.concatenate(
            [treated, neighbor_mean(treated, past.neighbors)], axis=2
        )

    effects = []
    if scenario.direct_effect or scenario.state_effect:
        effects.append(_through_states(history, scenario, control, treated))
    if scenario.response is not None:
        effects.append(
            _respond(history, scenario, scenario.response, control, treated, sources)
        )
    truth = np.zeros((len(history.quantiles), 3))
    for effect in effects:
        states = states + effect.states
        outcomes = outcomes + effect.outcomes
        truth = truth + effect.truth
    covariates = control.covariates
    if history.forecast_weeks:
        forecast = history.forecast(sources)
        covariates = np.concatenate([covariates, forecast], axis=2)
    panel = replace(control, arms=arms, states=states, covariates=covariates)
    panels = [panel.with_outcome(outcomes[:, :, i]) for i in range(len(truth))]
    return Simulated(panels, truth, sources, _day_labels(history, scenario, sources))
