"""What a distributed lag model could not do or check, put into words."""

from dataclasses import replace

import numpy as np

from skcqte._engine.inference import Inference, normal_p_value
from skcqte._lag.identify import longest_horizon
from skcqte._lag.model import GROWTH, LagFit
from skcqte._lag.problem import Problem, Setup
from skcqte._lag.timeline import Timeline, flat
from skcqte._panel.build import Experiment
from skcqte._text import DISTRUST, JITTERED, amount, first_few
from skcqte._typing import Level

_GROWTH_LEVEL = 0.01
_FEW_TIMES, _FEW_SWITCHES, _FEW_SCHEDULES = 8, 6, 20


def explain_unidentified(experiment: Experiment, setup: Setup) -> str:
    """Say why the horizon is out of reach, and what is in reach."""
    panel, (m, _) = experiment.panel, experiment.layout.shape
    if (longest := longest_horizon(panel, setup)) >= 0:
        remedy = f"run a schedule whose runs vary in length, as from {JITTERED}"
        if setup.follows is None and longest == m - 1:
            remedy = "set across_days=True if an arm reaches into the next day"
        elif setup.follows is not None and not setup.follows.any():
            remedy = "check the days' labels, since no day follows straight on another"
        return (
            f"The schedule cannot identify a horizon of {setup.horizon}. The longest "
            f"that it can is {longest}. Set horizon={longest}, or {remedy}."
        )
    alone = replace(
        panel,
        neighbors=0 * panel.neighbors,
        terms=replace(panel.terms, n_treatments=1),
        design=np.delete(panel.design, [2] * (panel.terms.n_treatments - 1), axis=2),
    )
    if panel.neighbors.any() and longest_horizon(alone, replace(setup, horizon=1)) == 0:
        return (
            "The schedule cannot tell a region's own effect from its neighbours': "
            "their treated share follows its own arm. Draw each region's arms apart, "
            f"as {JITTERED} does. With neighbors=None the fit runs, but ignores "
            "spillover."
        )
    return (
        "The schedule identifies no effect at any horizon: there are too few days "
        f"(n_samples={len(experiment.days)}), each interval has the same arm on all "
        "of them, or a covariate gives the arm away. Vary the arms between days, and "
        "leave such a covariate out."
    )


def review(experiment: Experiment, problem: Problem, level: Level) -> list[str]:
    """Return the warnings of a fit."""
    if experiment.layout.treatment is None:
        return []
    return [
        *_note_absent(experiment, problem),
        *_note_few_times(experiment, problem),
        *_note_few_rows(problem.timeline, level),
    ]


def _note_absent(experiment: Experiment, problem: Problem) -> list[str]:
    timeline, panel, notes = problem.timeline, experiment.panel, []
    if (empty := ~panel.present.any(axis=2)).any():
        notes.append(
            f"There is no row for {experiment.layout.name_cells(empty)}, so the "
            "effects leave those cells out. Add rows of zeros if nothing happened "
            "there."
        )
    unused = flat(panel.present).reshape(timeline.arms.shape)
    unused = unused & ~timeline.usable(problem.horizon)
    unused[: problem.horizon * timeline.across_days] = False  # the experiment's start
    absent = timeline.arms < 0
    guessed = absent & ~np.isnan(timeline.exposure[0]) & (problem.horizon > 0)
    guessed |= absent & panel.neighbors.any(axis=0)
    parts = []
    if guessed.any():
        parts.append(
            f"{guessed.sum():,} absent rows enter the lags of other rows with the arm "
            "that the schedule makes likely"
        )
    if unused.any():
        parts.append(
            f"{unused.sum():,} rows are left out because they follow a gap in which "
            "the arms are not known"
        )
    if parts:
        notes.append(f"{', and '.join(parts)}. Supply the absent rows to avoid this.")
    return notes


def _note_few_times(experiment: Experiment, problem: Problem) -> list[str]:
    layout, times = experiment.layout, problem.timeline.switch_times
    whole_days = not times.any()
    if len(times) > min(_FEW_TIMES, layout.shape[0] / 3) or (
        whole_days and not problem.horizon
    ):
        return []
    names = first_few(map(layout.intervals.name, times))
    subject = "the total's split by lag" if whole_days else "the total effect"
    return [
        f"Switches fall at few times of day ({names}), so {subject} speaks for the "
        "hours after those, and can be far off if the effect differs at other hours. "
        f"Switch at varying times, as {JITTERED} does."
    ]


def _note_few_rows(timeline: Timeline, level: Level) -> list[str]:
    fewest = np.bincount(timeline.arms[timeline.arms >= 0]).min()
    if level == "mean" or fewest * min(level, 1 - level) >= 1 - 1e-9:
        return []
    return [
        f"Too few rows for quantile={level}: an arm has only {fewest}, so the fit "
        "follows the most extreme row. Add days or use a more central quantile."
    ]


def note_limits(fit: LagFit) -> list[str]:
    """Say what the schedule leaves open."""
    notes, m = [], fit.panel.present.shape[0]
    if not fit.sources_apart:
        notes.append(
            "Regions switch together, so own and spillover effects are identified only "
            "as their sum."
        )
    if not fit.tests_horizon and (
        fit.setup.follows is not None or fit.setup.horizon < m - 1
    ):
        notes.append(
            f"The schedule shows no lag past {fit.setup.horizon}, so nothing checks "
            f"that the effect ends there. Runs of varying length would: see {JITTERED}."
        )
    return notes


def doubt_total(fit: LagFit, result: Inference) -> list[str]:
    """Return the warnings that only the replicates can give."""
    notes: list[str] = []
    n_switches = fit.setup.timeline(fit.panel).switches.any(axis=1).sum()
    if n_switches < _FEW_SWITCHES or fit.count_schedules() < _FEW_SCHEDULES:
        notes.append(
            f"{DISTRUST}: with {n_switches} switches in "
            f"{fit.panel.present.shape[2]} days, the policy cannot be told from "
            "whatever else changed, and the error can be far larger than stated. Run "
            "for longer, with more switches."
        )
    horizon = fit.setup.horizon
    p_values = normal_p_value(result)[:, GROWTH]
    if fit.tests_horizon and p_values.min() < _GROWTH_LEVEL:
        total, gain = result.estimate[np.argmin(p_values), [0, GROWTH]]
        longer = fit.columns.n_lags - 1
        notes.append(
            f"{DISTRUST}: it still grows or fades past the "
            f"horizon of {horizon}. It is {amount(total)} there, and about "
            f"{amount(total + gain)} at a horizon of {longer}. Raise horizon to "
            f"{longer} or more."
        )
    return notes
