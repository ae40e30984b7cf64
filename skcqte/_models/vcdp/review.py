"""What a fit could not identify, put into words."""

import numpy as np

from skcqte._findings import Finding
from skcqte._models.labels import term_names
from skcqte._models.vcdp.fit import VCDPFit
from skcqte._panel.layout import Layout
from skcqte._solver.cells import fit_cells
from skcqte._text import first_few, show, show_all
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
