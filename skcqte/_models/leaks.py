"""Columns that give the outcome or the arm away."""

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._messages import message
from skcqte._panel.build import Experiment
from skcqte._text import show
from skcqte._typing import Floats


def regressors(experiment: Experiment) -> dict[str, Floats]:
    """Return the states and covariates in the rows that are present, by shown name."""
    layout = experiment.layout
    panel = experiment.panel
    columns = [*np.moveaxis(panel.states, 2, 0), *np.moveaxis(panel.covariates, 2, 0)]
    names = (show(layout.names[i]) for i in layout.states + layout.covariates)
    return {name: one[panel.present] for name, one in zip(names, columns, strict=True)}


def _only_varies_in(varying: Floats, other: Floats) -> bool:
    return bool(
        len(other) > 20 and np.ptp(other) == 0 and (varying != other[0]).mean() > 0.5
    )


def note_leaks(experiment: Experiment) -> list[Finding]:
    """Say if a column is the outcome, in any units, or a product with the arm."""
    panel = experiment.panel
    y = panel.outcome[panel.present]
    if experiment.layout.treatment is None or np.ptp(y) == 0:
        return []
    is_control = panel.arms[panel.present] == 0
    notes = []
    for name, column in regressors(experiment).items():
        with np.errstate(all="ignore"):  # a constant correlates with nothing
            is_copy = abs(np.corrcoef(column, y)[0, 1]) > 1 - 1e-12
        if is_copy:
            text = message(
                "Column {name} is the outcome itself, so it explains away the direct "
                "effect. Drop it from X, or list the other columns in {@states}.",
                name=name,
            )
            notes.append(Finding(text, "leak"))
        control = column[is_control]
        treated = column[~is_control]
        if _only_varies_in(treated, control) or _only_varies_in(control, treated):
            reason = (
                f"column {name} is constant in an arm, as a copy of the arm or a "
                "product with it is"
            )
            advice = (
                "The model holds it fixed while it changes the arm, which can multiply "
                "the total. Leave it out."
            )
            notes.append(distrust("leak", reason, advice))
    return notes
