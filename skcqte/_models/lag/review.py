"""What a distributed lag model could not do or check, put into words."""

from dataclasses import replace

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._messages import Message, message, setting
from skcqte._models.assumptions import duration, note_spillover
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.identification import longest_horizon
from skcqte._models.lag.posterior import Posterior
from skcqte._models.lag.problem import Problem, Setup
from skcqte._models.lag.reach import note_reach
from skcqte._models.lag.separation import holdouts_that_follow
from skcqte._models.lag.timeline import flat
from skcqte._panel.build import Experiment
from skcqte._table.calendar import day_numbers, open_weekdays
from skcqte._text import JITTERED, counted, first_few, show, show_all
from skcqte._typing import Quantile
from skcqte.exceptions import NotIdentifiedError

_EARLY_CHANCE = 0.9
_EARLY_SHARE = 0.05  # of all that the response moves
_FEW_TIMES = 8  # of day: switches three hours apart or more can miss a whole rush hour
_CHANCE = 0.01  # below this, cells that lack an arm do so by design


def _too_long(experiment: Experiment, setup: Setup, longest: int) -> NotIdentifiedError:
    if setup.is_open:
        return NotIdentifiedError(
            "There are too few rows, or too many, for a reach of {reach}. Lower "
            "{@reach}, or set {horizon} or less.",
            reach=setup.horizon,
            horizon=setting("horizon", longest),
        )
    remedy = f"run a schedule whose runs vary in length, as from {JITTERED}"
    if setup.follows is None and longest == experiment.layout.shape[0] - 1:
        remedy = message("set {@across_days=True} if an arm reaches into the next day")
    elif setup.follows is not None and not setup.follows.any():
        remedy = "check the days' labels, since no day follows straight on another"
    return NotIdentifiedError(
        "The schedule cannot identify a horizon of {given}. The longest that it can is "
        "{longest}. Set {horizon}, or {remedy}.",
        given=setup.horizon,
        longest=longest,
        horizon=setting("horizon", longest),
        remedy=remedy,
    )


def unidentified(experiment: Experiment, setup: Setup) -> NotIdentifiedError:
    """Return the error that says why the horizon is not identified, and what is."""
    panel = experiment.panel
    longest = longest_horizon(panel, replace(setup, is_open=False))
    if longest >= 0:
        return _too_long(experiment, setup, longest)
    if "neighbors" in panel.exposures:
        others = {k: v for k, v in panel.exposures.items() if k != "neighbors"}
        alone = replace(panel, exposures=others)
        if longest_horizon(alone, replace(setup, horizon=1)) == 0:
            return NotIdentifiedError(
                "The schedule cannot tell a region's own effect from its neighbours': "
                "their treated share follows its own arm. Draw each region's arms "
                "apart, as {jittered} does. Without {@neighbors} the fit runs, but "
                "ignores spillover.",
                jittered=JITTERED,
            )
    return NotIdentifiedError(
        "The schedule identifies no effect at any horizon: there are too few days "
        "(n_samples={n_days}), each interval has the same arm on all of them, or a "
        "covariate gives the arm away. Vary the arms between days, and leave such a "
        "covariate out.",
        n_days=len(experiment.days),
    )


def review(experiment: Experiment, problem: Problem, fit: LagFit) -> list[Finding]:
    """Return the warnings that all fits of a problem share, given any one."""
    if experiment.layout.treatment is None:
        return []
    return [
        *_note_absent(experiment, problem),
        *_note_closed(experiment, problem),
        *_note_breaks(experiment),
        *_note_one_arm(experiment, problem),
        *_note_paused(experiment, problem),
        *_note_few_times(experiment, problem),
        *note_reach(experiment, problem, fit),
        *_note_early(fit),
        *_note_fallback(experiment, fit.setup),
        *_note_space(fit),
        *_note_market_days(experiment),
        *_note_holdouts(experiment, fit),
    ]


def _is_early(posterior: Posterior) -> bool:
    """Say whether a part of the effect that matters clearly comes before the switch."""
    _, first, stop = posterior.lags.spans.T
    sizes = np.abs(posterior.coef) * (stop - first)
    matters = sizes[first < 0].sum() > _EARLY_SHARE * sizes.sum()
    return bool(matters and posterior.chance_of("early") > _EARLY_CHANCE)


def _note_early(fit: LagFit) -> list[Finding]:
    unbounded = fit.estimator().open
    if unbounded is None or not any(map(_is_early, unbounded.posteriors)):
        return []
    reason = "the outcome moves before the arm switches"
    causes = message(
        "Either a clock is off, so check the flag's and {@timezone}, or people know "
        "the schedule and time their business by it. "
    )
    if fit.setup.is_open:
        text = f"{reason.capitalize()}. " + causes + "The total includes that part."
        return [Finding(text, "early effect")]
    remedy = message(
        "A fixed horizon leaves that part out, and {@horizon=auto} does not."
    )
    return [distrust("early effect", reason, causes + remedy)]


def _note_fallback(experiment: Experiment, setup: Setup) -> list[Finding]:
    if not setup.is_fallback:
        return []
    length = duration(setup.horizon, experiment.layout, setup.follows is not None)
    after = f"more than {length} " if setup.horizon else ""
    text = message(
        "The arms alternate strictly, so the schedule cannot show how long the effect "
        "lasts. The total holds only if nothing carries {after}into the next window: "
        "business that is only borrowed from later would pass for a gain. Set {fixed} "
        "if you can vouch for that. Otherwise run a schedule from skcqte.plan.",
        after=after,
        fixed=setting("horizon", setup.horizon),
    )
    return [Finding(text, "hidden lags")]


def _note_space(fit: LagFit) -> list[Finding]:
    if fit.setup.spillover == "city":
        return _note_joint(fit)
    if fit.setup.spillover == "local":
        return []
    remedy = message(
        ", or set {@spillover=city}. Set {@spillover=local} if you know that nothing "
        "reaches further"
    )
    return note_spillover(fit.panel, remedy)


def _note_market_days(experiment: Experiment) -> list[Finding]:
    """Name the markets that lack whole days, other than a weekday that they close."""
    panel = experiment.panel
    if panel.markets is None or experiment.layout.markets is None:
        return []
    days = experiment.days
    numbers = day_numbers(days)
    seen = panel.markets.sums(panel.present.any(axis=0).T.astype(float)) > 0
    parts = []
    for market, has in zip(experiment.layout.markets, seen.T, strict=True):
        lacks = ~has
        if numbers is not None:
            lacks &= open_weekdays(numbers[has])[numbers % 7]
            if has.any() and np.ptp(numbers[has]) >= 6:  # as its share of the days has
                lacks &= np.isin(numbers % 7, numbers[has] % 7)
        if lacks.any():
            first = show(days[lacks.argmax()])
            parts.append(
                f"{show(market)} lacks {counted(lacks.sum(), 'day')} from {first}"
            )
    if not parts:
        return []
    text = (
        f"The market {first_few(parts, sep='; ')}. Each market is used where it has "
        "rows, and still counts in full in the total."
    )
    return [Finding(text, "absent rows")]


def _note_holdouts(experiment: Experiment, fit: LagFit) -> list[Finding]:
    if fit.work is None or experiment.layout.markets is None:
        return []
    mean = fit.work.mean
    if not len(codes := holdouts_that_follow(mean.whitened, mean.coef)):
        return []
    reason = (
        f"the holdout {show_all(experiment.layout.markets[codes])} follows the "
        "schedule, so it is not separate from the treated markets"
    )
    advice = message(
        "If the policy ran there, correct the arms. If business moves between them, "
        "the treated markets' gain is partly its loss: they are regions of one market, "
        "and must switch together. Take it out of {@holdout} and of the data for the "
        "treated markets' own change."
    )
    return [distrust("holdout", reason, advice)]


def _note_joint(fit: LagFit) -> list[Finding]:
    if fit.sources_apart:
        return []
    text = (
        "Regions switch together, so own and spillover effects are identified only as "
        "their sum. The total holds, but cannot be split."
    )
    return [Finding(text, "joint switching", "note")]


def _note_absent(experiment: Experiment, problem: Problem) -> list[Finding]:
    timeline = problem.timeline
    panel = experiment.panel
    notes = []
    if (empty := ~panel.present.any(axis=2) & ~timeline.closed).any():
        notes.append(
            Finding(
                f"There is no row for {experiment.layout.name_cells(empty)}, so the "
                "effects leave those cells out. Add rows of zeros if nothing happened "
                "there.",
                "absent rows",
            )
        )
    unused = flat(panel.tested).reshape(timeline.arms.shape)
    unused = unused & ~timeline.usable(problem.setup.horizon)
    if timeline.across_days:
        unused[: problem.setup.horizon] = False  # the start
    absent = (timeline.arms < 0) & ~np.tile(timeline.closed, (len(experiment.days), 1))
    guessed = absent & ~np.isnan(timeline.treated[0]) & (problem.setup.horizon > 0)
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


def _note_breaks(experiment: Experiment) -> list[Finding]:
    if (breaks := experiment.panel.breaks) is None:
        return []
    closed = np.flatnonzero(breaks).tolist()
    names = first_few(map(experiment.layout.intervals.name, closed))
    text = (
        f"No day has a row for the intervals {names}, so they count as a break in "
        "which no policy acts. Supply those rows if the market was open."
    )
    return [Finding(text, "closed hours", "note")]


def _note_one_arm(experiment: Experiment, problem: Problem) -> list[Finding]:
    """Name the regions, and the times of day, whose effect no row shows."""
    layout = experiment.layout
    counts = problem.timeline.counts
    volume = (problem.cell_size * problem.open_shares).reshape(layout.shape)
    by_region = counts.sum(axis=1)
    n = counts.sum(axis=0)
    notes = []
    regions = ~by_region.all(axis=0) & volume.any(axis=0)
    cells = ~counts.all(axis=0) & (volume > 0) & ~regions
    shares = by_region / np.maximum(by_region.sum(axis=0), 1)
    chance = ((1 - shares[:, None]) ** n).sum(axis=0)[:, ~regions].sum()
    places = {}
    if regions.any():
        places[f"the {layout.place_name}s {show_all(layout.regions[regions])}"] = (
            volume[:, regions]
        )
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
        text = f"{reason[0].upper()}{reason[1:]}. {advice}"
        if layout.markets is not None:
            held = message("A market that is meant to stay out goes in {@holdout}.")
            text = Message(text, " ", held)
        notes.append(Finding(text, "one arm"))
    return notes


def _note_paused(experiment: Experiment, problem: Problem) -> list[Finding]:
    """Name each arm that was added late, dropped or paused."""
    layout = experiment.layout
    notes = []
    for label, paused in zip(layout.arms, problem.timeline.paused, strict=True):
        days = experiment.days[paused.reshape(-1, layout.shape[0]).all(axis=1)]
        if len(days):
            text = (
                f"The arm {show(label)} did not run on {counted(len(days), 'day')}, "
                f"between {show(days[0])} and {show(days[-1])}. It is compared with "
                "the others on its own days alone, so its effect speaks for those."
            )
            notes.append(Finding(text, "calendar"))
    return notes


def _note_few_times(experiment: Experiment, problem: Problem) -> list[Finding]:
    layout = experiment.layout
    times = problem.timeline.switch_times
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


def note_few_rows(problem: Problem, quantile: Quantile) -> list[Finding]:
    """Say if an arm expects less than one row beyond the quantile."""
    if isinstance(quantile, str) or not problem.setup.n_new_arms:
        return []
    fewest = problem.timeline.counts.sum(axis=(1, 2)).min()
    if fewest * min(quantile, 1 - quantile) >= 1 - 1e-9:
        return []
    return [
        Finding(
            f"Too few rows for quantile={quantile}: an arm has only {fewest}, so the "
            "fit follows the most extreme row. Add days or use a more central "
            "quantile.",
            "few rows",
            quantile=quantile,
        )
    ]


def note_limits(fit: LagFit) -> list[Finding]:
    """Say what the schedule leaves open."""
    notes = _note_joint(fit)
    m = fit.panel.present.shape[0]
    if not (fit.tests_horizon or fit.setup.is_open or fit.setup.is_fallback) and (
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
