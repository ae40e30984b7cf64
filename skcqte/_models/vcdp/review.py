"""What a fit could not identify, put into words."""

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._messages import Message, message, setting
from skcqte._models.assumptions import duration
from skcqte._models.labels import state_names, term_names
from skcqte._models.lag.problem import Problem
from skcqte._models.lag.reach import note_hidden_lags, note_outlasting
from skcqte._models.vcdp.fit import VCDPFit
from skcqte._models.vcdp.schedule import ScheduleFit
from skcqte._models.vcdp.smoothing import Smoother
from skcqte._panel.build import Experiment
from skcqte._panel.layout import Layout
from skcqte._solver.cells import fit_cells
from skcqte._text import JITTERED, first_few, show, show_all
from skcqte.exceptions import NotIdentifiedError

_BETTER = (
    "A fresh draw of the first arm for each region and day, as from "
    "skcqte.design.make_schedule, identifies both effects."
)


def review(layout: Layout, fit: VCDPFit) -> list[Finding]:
    """Raise if the effects are not identified, and otherwise return the warnings."""
    return [
        *_note_left_out(layout, fit),
        *check_spillover(layout, fit),
        *_note_absent_neighbors(layout, fit),
    ]


def review_response(
    experiment: Experiment, fit: ScheduleFit, problem: Problem | None
) -> list[Finding]:
    """Say what the schedule leaves open of the states' response."""
    names = state_names(experiment.layout)
    if not names:
        return []
    if problem is None:
        return [_note_hidden_response(fit)]
    notes = note_hidden_lags(experiment, problem)
    for state, found in fit.responses().items():
        subject = f"the effect on {show(names[state])}"
        notes += note_outlasting(
            experiment, fit.setup, found, subject, sound_direct(fit)
        )
    return notes


def _note_hidden_response(fit: ScheduleFit) -> Finding:
    if not fit.panel.alternates():
        reason = "these rows are too few to show how the states respond"
        advice = message("It is NaN. Add days, or lower {@reach}.")
        return distrust("hidden lags", reason, advice, direct=sound_direct(fit))
    reason = "the arms alternate at every interval, which hides how long it lasts"
    advice = Message(
        "It is NaN. A scorecard's sensitivity() has the total for each persistence "
        f"that you might assume. To measure it, run a schedule from {JITTERED}."
    )
    return distrust("hidden lags", reason, advice, direct=sound_direct(fit))


def sound_direct(fit: VCDPFit) -> str:
    """Say that the direct effect stands, and on what the schedule cannot check."""
    if not fit.panel.alternates():
        return "The direct effect does not rest on this."
    return (
        "The direct effect holds if the states are measured before the arm acts, and "
        "carry all that is carried over."
    )


def in_time(layout: Layout, fit: VCDPFit) -> str:
    """Say what the total assumes of what an interval carries into later ones."""
    if fit.carryover is None or not fit.panel.terms.n_treatments:
        return ""
    names = state_names(layout)
    is_single = layout.shape[0] == 1 and fit.uses_state_model
    if not names or is_single:
        return "if nothing carries over"
    through = f"if all carryover passes through {show_all(names)}"
    if isinstance(fit, ScheduleFit):
        setup = fit.setup
        length = duration(setup.horizon, layout, setup.follows is not None)
        lasting = f" and is mostly over within {length}"
        return through if fit.hidden_effects else through + lasting
    if fit.persistence is not None:
        return f"{through} and {fit.persistence:.0%} of it stays for the next interval"
    return f"{through} and fades as the market's own shocks do"


def note_unsmoothed(bandwidths: dict[str, float], smoother: Smoother) -> list[Finding]:
    """Name each bandwidth above 0 whose kernel reaches no other point."""
    weights = {
        "bandwidth": (smoother.time, "interval"),
        "state_bandwidth": (smoother.state_time, "interval"),
        "spatial_bandwidth": (smoother.space, "region"),
    }
    notes = []
    for name, width in bandwidths.items():
        matrix, point = weights[name]
        if width and np.count_nonzero(matrix) == len(matrix):
            text = message(
                "{given} smooths nothing, since the kernel reaches no other {point}. "
                "Raise it, or set {off} if that is meant.",
                given=setting(name, width),
                point=point,
                off=setting(name, 0),
            )
            notes.append(Finding(text, "bandwidth", "note"))
    return notes


def note_joint_switching(fit: VCDPFit) -> list[Finding]:
    """Say if own and spillover effects are identified only as their sum."""
    if not any(found and not found.pooled.any() for found in fit.confounding()):
        return []
    return [
        Finding(
            "All regions switch together, so own and spillover effects are identified "
            f"only as their sum. {_BETTER}",
            "joint switching",
            "note",
        )
    ]


def _note_left_out(layout: Layout, fit: VCDPFit) -> list[Finding]:
    """Name the states and covariates that some cells could not use."""
    panel = fit.panel
    first = fit.panel.terms.states.start
    names = term_names(layout, panel.terms)
    missing = np.isnan(fit.outcome.raw[:, :, 0]) & panel.applicable
    left_out = missing.copy()
    left_out[:-1] |= np.isnan(fit.state.raw).any(axis=2) & panel.applicable
    terms = first + np.flatnonzero(left_out[..., first:].any(axis=(0, 1)))
    if not len(terms):
        return []
    places = (
        f"{show(names[j])} in {layout.name_cells(left_out[..., j])}" for j in terms
    )
    note = (
        "Left out where constant or redundant, with no weight in the smoother: "
        f"{first_few(places, sep='; ')}."
    )

    untreated = np.ones(panel.terms.size, dtype=bool)
    untreated[panel.terms.treatments] = False
    outcome = panel.outcome[None, :, :, None]
    alone = fit_cells(panel.design[None], outcome, panel.present, ["mean"], untreated)
    if (mixed := (missing & ~np.isnan(alone[0, :, :, 0])).any(axis=(0, 1))).any():
        note += (
            f" There, {show_all(np.array(names)[mixed])} moves in step with the "
            "treatment, so the treatment's effect includes that column's."
        )
    return [Finding(note, "redundant column")]


def check_spillover(layout: Layout, fit: VCDPFit) -> list[Finding]:
    """Raise if the schedule hides the total, and say what it makes the fit assume."""
    assumed = np.zeros(layout.shape, dtype=bool)
    for found in filter(None, fit.confounding()):
        hidden = (found.hides_sum & ~found.pooled[..., None])[0]
        if hidden.any():
            raise NotIdentifiedError(
                "The schedule cannot tell a region's own effect from its neighbours' "
                "in {cells}: the neighbours' treated share follows the region's own "
                "arm, and in the same way in every region. {better} Without "
                "{@neighbors} the fit runs, but ignores spillover.",
                cells=layout.name_cells(hidden),
                better=_BETTER,
            )
        if found.pooled.any():
            assumed[: found.tied.shape[1]] |= found.tied[0]
    if not assumed.any():
        return []
    return [
        Finding(
            "Own and neighbour treatment are collinear in the regions "
            f"{show_all(layout.regions[assumed.sum(axis=0) > 0])} ({assumed.sum()} "
            "cells). The spillover there is taken from the slope across regions, which "
            "assumes that both effects are alike in all regions, as shares of their "
            f"size. {_BETTER}",
            "collinear spillover",
        )
    ]


def _note_absent_neighbors(layout: Layout, fit: VCDPFit) -> list[Finding]:
    """Say where a neighbour's absent row had to be replaced by an average."""
    panel = fit.panel
    guessed = ~panel.present & panel.neighbors.T.any(axis=1, keepdims=True)
    if not panel.terms.has_neighbor_states:
        guessed &= panel.terms.n_treatments == 2 and panel.arms % 1 != 0
    if not guessed.any():
        return []
    return [
        Finding(
            f"{guessed.sum()} absent rows, in "
            f"{layout.name_cells(guessed.any(axis=2))}, enter their neighbours' terms "
            "with the average of other days, as the table does not show their arm or "
            "state. Supply the rows to avoid this.",
            "absent rows",
        )
    ]
