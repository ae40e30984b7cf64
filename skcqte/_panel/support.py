"""Whether the rows can support each cell's regressions."""

import numpy as np

from skcqte._panel.arrays import OWN, Panel
from skcqte._panel.layout import Layout, Rows
from skcqte._typing import Bools, Floats, Ints, Level
from skcqte._validation import show


def count_days(layout: Layout, rows: Rows) -> Ints:
    """Return the days in each arm, of shape (n_arms, n_intervals, n_regions)."""
    shape = (1 + rows.treated.shape[1], *layout.shape)
    arm = rows.treated.sum(axis=1).astype(np.intp)
    index = np.ravel_multi_index((arm, rows.interval, rows.region), shape)
    return np.bincount(index, minlength=np.prod(shape)).reshape(shape)


def count_arms(panel: Panel, rows: Bools) -> Ints:
    """Return the same from a panel, among `rows`: those present or those linked."""
    if not panel.terms.n_treatments:
        return rows.sum(axis=2)[None]
    arm = panel.design[: len(rows), :, OWN]
    return np.stack([(rows & (arm == a)).sum(axis=2) for a in (0, 1)])


def check_cells(layout: Layout, counts: Ints, n_terms: Ints, transitions: bool) -> None:
    """Raise the first of the `cell_problems`."""
    for problem in cell_problems(layout, counts, n_terms, transitions):
        raise ValueError(problem)


def cell_problems(
    layout: Layout, counts: Ints, n_terms: Ints, transitions: bool
) -> list[str]:
    """Name the cells that lack an arm, or a day for each coefficient.

    `n_terms` has shape (n_regions,). With `transitions`, the counts are those of
    the state model.
    """
    among = " among the days that also have the next interval" if transitions else ""
    n_days, problems = counts.sum(axis=0), []
    if (short := n_days < n_terms).any():
        t, r = np.argwhere(short)[0]
        problems.append(
            f"There are fewer days than coefficients in {layout.name_cells(short)}"
            f"{among}: the first has n_samples={n_days[t, r]} days for {n_terms[r]} "
            "coefficients. Add days or use fewer states and covariates, and check "
            "that day is the same for all the intervals of a day."
        )
    if (one_arm := (counts == 0).any(axis=0)).any():
        t, r = np.argwhere(one_arm)[0]
        problems.append(
            f"Only one arm ran in {layout.name_cells(one_arm)}{among}, so no effect "
            f"can be estimated there: the first has only "
            f"{show(layout.arms[np.argmax(counts[:, t, r])])}. Each cell needs days of "
            "both arms: vary the arm that starts the day, or drop those intervals or "
            "regions."
        )
    return problems


def note_few_days(layout: Layout, counts: Ints, level: Level) -> list[str]:
    """Say where an arm expects less than one day beyond the quantile."""
    tail = 0.5 if level == "mean" else min(level, 1 - level)
    needed = int(np.ceil(1 / tail - 1e-9))
    few = counts.min(axis=0) < needed
    if not few.any():
        return []
    per_arm = " in each arm" if len(counts) == 2 else ""
    return [
        f"Too few days for quantile={level} in {layout.name_cells(few)}: it needs "
        f"{needed} days{per_arm}, and there are as few as {counts.min()}. The fit "
        "then follows the most extreme day. Add days or use a more central quantile."
    ]


def note_outcome_as_regressor(layout: Layout, rows: Rows, y: Floats) -> list[str]:
    """Say if the outcome itself, in any units, was left among the columns."""
    if layout.treatment is None or np.ptp(y) == 0:
        return []
    columns = np.hstack([rows.states, rows.covariates]).T
    return [
        f"Column {show(layout.names[i])} is the outcome itself, so it explains away "
        "the direct effect. Drop it from X, or list the other columns in states."
        for i, column in zip(layout.states + layout.covariates, columns, strict=True)
        if np.ptp(column) > 0 and abs(np.corrcoef(column, y)[0, 1]) > 1 - 1e-12
    ]


def check_panel(layout: Layout, panel: Panel) -> None:
    """Require all that a test needs of a panel."""
    n_terms = panel.applicable.sum(axis=1)
    check_cells(layout, count_arms(panel, panel.present), n_terms, transitions=False)
    if panel.terms.n_states:
        check_cells(layout, count_arms(panel, panel.linked), n_terms, transitions=True)
    check_residuals(layout, panel)


def check_residuals(layout: Layout, panel: Panel) -> None:
    """Require a day to spare in every regression, or its noise would pass for 0."""
    n_terms = panel.applicable.sum(axis=1)
    exact = panel.present.sum(axis=2) <= n_terms
    if panel.terms.n_states:
        exact[:-1] |= panel.linked.sum(axis=2) <= n_terms
    if exact.any():
        raise ValueError(
            "There are only as many days as coefficients in "
            f"{layout.name_cells(exact)}, so the fit is exact and leaves no residuals "
            "to resample. Add days, or use fewer states and covariates."
        )
