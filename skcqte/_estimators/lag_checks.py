"""What a distributed lag model could not do or check, put into words."""

from dataclasses import replace

import numpy as np

from skcqte._engine.inference import Inference, least_p_value
from skcqte._engine.statistics import TOTAL
from skcqte._estimators.assumptions import note_spillover
from skcqte._findings import Finding, distrust
from skcqte._lag.design import Timeline, flat
from skcqte._lag.fit import LagFit
from skcqte._lag.identification import longest_horizon, shows_reach
from skcqte._lag.problem import Problem, Setup
from skcqte._panel.build import Experiment
from skcqte._text import JITTERED, amount, first_few, show_all
from skcqte._typing import Level

_GROWTH_LEVEL = 0.01  # so that one sound experiment in a hundred is distrusted
_OUTLASTING = 0.1  # ten times the prior probability: strong evidence
_FEW_TIMES = 8  # of day: switches three hours apart or more can miss a whole rush hour
# Fewer switches or schedules than these cannot give a two-sided p-value near 0.05.
_FEW_SWITCHES, _FEW_SCHEDULES = 6, 20
_CHANCE = 0.01  # below this, cells that lack an arm do so by design


def explain_unidentified(experiment: Experiment, setup: Setup) -> str:
    """Say why the horizon is out of reach, and what is in reach."""
    panel, (m, _) = experiment.panel, experiment.layout.shape
    longest = longest_horizon(panel, replace(setup, is_open=False))
    if longest >= 0 and setup.is_open:
        return (
            f"There are too few rows, or too many, for a reach of {setup.horizon}. "
            f"Lower reach, or set horizon={longest} or less."
        )
    if longest >= 0:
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


def review(experiment: Experiment, problem: Problem, fit: LagFit) -> list[Finding]:
    """Return the warnings of a fit."""
    if experiment.layout.treatment is None:
        return []
    return [
        *_note_absent(experiment, problem),
        *_note_closed(experiment, problem),
        *_note_one_arm(experiment, problem),
        *_note_few_times(experiment, problem),
        *_note_few_rows(problem.timeline, fit.level),
        *_note_reach(problem, fit),
        *_note_space(fit),
    ]


def _note_reach(problem: Problem, fit: LagFit) -> list[Finding]:
    """Say if an open horizon's schedule hides the later lags, or its reach is short."""
    notes, reach = [], fit.setup.horizon
    if fit.setup.is_open and not shows_reach(problem):
        notes.append(
            Finding(
                f"The schedule shows little of the lags up to {reach}, so the range is "
                "wide, and leans on the shapes that a response is taken to have. Runs "
                "about as long as the reach would show them: make_schedule(design="
                f"'jittered', switch_length={reach}).",
                "hidden lags",
            )
        )
    if fit.outlasting > _OUTLASTING:
        reason = f"it seems to outlast the reach of {reach} intervals"
        advice = f"Raise reach to {2 * reach} or more, and run longer runs if you can."
        notes.append(distrust("reach", reason, advice))
    return notes


def _note_space(fit: LagFit) -> list[Finding]:
    if fit.setup.spillover == "city":
        return _note_joint(fit)
    if fit.setup.spillover == "local":
        return []
    remedy = (
        ', or set spillover="city". Set spillover="local" if you know that nothing '
        "reaches further"
    )
    return note_spillover(fit.panel, remedy)


def _note_joint(fit: LagFit) -> list[Finding]:
    if fit.sources_apart:
        return []
    text = (
        "Regions switch together, so own and spillover effects are identified only as "
        "their sum. The total holds, but cannot be split."
    )
    return [Finding(text, "joint switching", "note")]


def _note_absent(experiment: Experiment, problem: Problem) -> list[Finding]:
    timeline, panel, notes = problem.timeline, experiment.panel, []
    if (empty := ~panel.present.any(axis=2)).any():
        notes.append(
            Finding(
                f"There is no row for {experiment.layout.name_cells(empty)}, so the "
                "effects leave those cells out. Add rows of zeros if nothing happened "
                "there.",
                "absent rows",
            )
        )
    unused = flat(panel.present).reshape(timeline.arms.shape)
    unused = unused & ~timeline.usable(problem.setup.horizon)
    unused[: problem.setup.horizon * timeline.across_days] = False  # the start
    absent = timeline.arms < 0
    guessed = absent & ~np.isnan(timeline.exposure[0]) & (problem.setup.horizon > 0)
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
        text = f"{', and '.join(parts)}. Supply the absent rows to avoid this."
        notes.append(Finding(text, "absent rows"))
    return notes


def _note_closed(experiment: Experiment, problem: Problem) -> list[Finding]:
    shares = problem.open_shares.reshape(experiment.layout.shape)
    if not (closed := (shares > 0) & (shares < 1)).any():
        return []
    text = (
        f"Only some days have rows for {experiment.layout.name_cells(closed)}. Those "
        f"cells count as closed on the others, {1 - shares[closed].mean():.0%} of all "
        "days, and the effects are for an average day. Supply any rows that were lost."
    )
    return [Finding(text, "closed hours", "note")]


def _note_one_arm(experiment: Experiment, problem: Problem) -> list[Finding]:
    """Name the regions, and the times of day, whose effect no row shows."""
    layout, counts = experiment.layout, problem.timeline.counts
    volume = (problem.cell_size * problem.open_shares).reshape(layout.shape)
    by_region, n, notes = counts.sum(axis=1), counts.sum(axis=0), []
    regions = ~by_region.all(axis=0) & volume.any(axis=0)
    cells = ~counts.all(axis=0) & (volume > 0) & ~regions
    shares = by_region / np.maximum(by_region.sum(axis=0), 1)
    chance = ((1 - shares[:, None]) ** n).sum(axis=0)[:, ~regions].sum()
    places = {}
    if regions.any():
        places[f"the regions {show_all(layout.regions[regions])}"] = volume[:, regions]
    if cells.any() and chance < _CHANCE * cells.sum():
        places[layout.name_cells(cells)] = volume[cells]
    for name, part in places.items():
        share = part.sum() / volume.sum()
        reason = f"some arm never ran in {name}, with {share:.0%} of the outcome"
        advice = (
            "The total assumes that the policy changes those by the same share of "
            "their size as the rest. Run every arm there, or drop those rows for a "
            "total of the rest alone."
        )
        notes.append(Finding(f"{reason[0].upper()}{reason[1:]}. {advice}", "one arm"))
    return notes


def _note_few_times(experiment: Experiment, problem: Problem) -> list[Finding]:
    layout, times = experiment.layout, problem.timeline.switch_times
    whole_days = not times.any()
    if len(times) > min(_FEW_TIMES, layout.shape[0] / 3) or (
        whole_days and not problem.setup.horizon
    ):
        return []
    names = first_few(map(layout.intervals.name, times))
    subject = "the total's split by lag" if whole_days else "the total effect"
    return [
        Finding(
            f"Switches fall at few times of day ({names}), so {subject} speaks for the "
            "hours after those, and can be far off if the effect differs at other "
            f"hours. Switch at varying times, as {JITTERED} does.",
            "few switch times",
        )
    ]


def _note_few_rows(timeline: Timeline, level: Level) -> list[Finding]:
    fewest = np.bincount(timeline.arms[timeline.arms >= 0]).min()
    if level == "mean" or fewest * min(level, 1 - level) >= 1 - 1e-9:
        return []
    return [
        Finding(
            f"Too few rows for quantile={level}: an arm has only {fewest}, so the fit "
            "follows the most extreme row. Add days or use a more central quantile.",
            "few rows",
            quantile=level,
        )
    ]


def note_limits(fit: LagFit) -> list[Finding]:
    """Say what the schedule leaves open."""
    notes, m = _note_joint(fit), fit.panel.present.shape[0]
    if not (fit.tests_horizon or fit.setup.is_open) and (
        fit.setup.follows is not None or fit.setup.horizon < m - 1
    ):
        notes.append(
            Finding(
                f"The schedule shows no lag past {fit.setup.horizon}, so nothing "
                "checks that the effect ends there. Runs of varying length would: see "
                f"{JITTERED}.",
                "unchecked horizon",
            )
        )
    return notes


def check_total(fit: LagFit, result: Inference) -> list[Finding]:
    """Return the warnings that only the replicates can give."""
    notes: list[Finding] = []
    n_switches = fit.setup.timeline(fit.panel).switches.any(axis=1).sum()
    if n_switches < _FEW_SWITCHES or fit.count_schedules() < _FEW_SCHEDULES:
        reason = (
            f"with {n_switches} switches in {fit.panel.present.shape[2]} days, the "
            "policy cannot be told from whatever else changed, and the error can be "
            "far larger than stated"
        )
        notes.append(
            distrust("few switches", reason, "Run for longer, with more switches.")
        )
    if (growth := fit.names.find("growth")) is None:
        return notes
    p_value, arm = least_p_value(result, growth)
    if fit.tests_horizon and p_value < _GROWTH_LEVEL:
        total, gain = result.estimate[arm, [TOTAL, growth]]
        longer = fit.columns.n_lags - 1
        reason = f"it still grows or fades past the horizon of {fit.setup.horizon}"
        advice = (
            f"It is {amount(total)} there, and about {amount(total + gain)} at a "
            f"horizon of {longer}. Raise horizon to {longer} or more, or set it to "
            '"auto".'
        )
        return [*notes, distrust("horizon", reason, advice)]
    return notes + _check_open_total(fit, result)


def _check_open_total(fit: LagFit, result: Inference) -> list[Finding]:
    """Distrust a fixed horizon's total that lies outside an open one's range."""
    if (column := fit.names.find("open total")) is None:
        return []
    total, found = result.estimate[:, TOTAL], Inference(*(x[:, column] for x in result))
    outside = (total < found.ci_low) | (total > found.ci_high)
    least = np.maximum(2 * found.std_error, 1e-6 * np.abs(total))  # at any confidence
    if not (outside := outside & (np.abs(total - found.estimate) > least)).any():
        return []
    arm = outside.argmax()
    reason = f"the data contradict the horizon of {fit.setup.horizon}"
    advice = (
        f"It is {amount(total[arm])} there, and from {amount(found.ci_low[arm])} to "
        f'{amount(found.ci_high[arm])} with no horizon. Set horizon="auto".'
    )
    return [distrust("horizon", reason, advice)]
