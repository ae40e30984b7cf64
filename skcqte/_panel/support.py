"""Whether the rows can support each cell's regressions."""

import math
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding, distrust
from skcqte._panel.arrays import OWN, Panel
from skcqte._panel.columns import find_column
from skcqte._panel.layout import Layout
from skcqte._text import show
from skcqte._typing import Bools, Ints, Level


def count_arms(panel: Panel, rows: Bools) -> Ints:
    """Count control and treated `rows`: (2, n_intervals, n_regions), or 1 if no arm."""
    if not panel.terms.n_treatments:
        return rows.sum(axis=2)[None]
    arm = panel.design[: len(rows), :, OWN]
    return np.stack([(rows & (np.minimum(arm, 1) == a)).sum(axis=2) for a in (0, 1)])


def cell_problems(layout: Layout, panel: Panel) -> list[str]:
    """Name the cells that lack a day for each coefficient, or an arm to borrow."""
    problems = _lacking(layout, panel, transitions=False)
    if panel.terms.n_states and not problems:
        return _lacking(layout, panel, transitions=True)
    return problems


def _lacking(layout: Layout, panel: Panel, transitions: bool) -> list[str]:
    counts = count_arms(panel, panel.linked if transitions else panel.present)
    n_terms = panel.applicable.sum(axis=1)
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
    one_arm = (counts == 0).any(axis=0)
    if (alone := one_arm & one_arm.all(axis=0)).any():
        t, r = np.argwhere(alone)[0]
        problems.append(
            f"Only one arm ran in {layout.name_cells(alone)}{among}, and no other "
            "interval can lend an effect: the first has only "
            f"{show(layout.arms[np.argmax(counts[:, t, r])])}. Vary the arm that "
            "starts the day, drop those regions, or use DistributedLagRegressor, which "
            "pools."
        )
    return problems


def note_one_arm(layout: Layout, panel: Panel) -> list[Finding]:
    """Name the cells that borrow their effects."""
    one_arm = (count_arms(panel, panel.present) == 0).any(axis=0)
    if panel.terms.n_states:
        one_arm[:-1] |= (count_arms(panel, panel.linked) == 0).any(axis=0)
    if not one_arm.any():
        return []
    note = (
        f"Only one arm ran in {layout.name_cells(one_arm)}, so the effects there are "
        "borrowed from nearby intervals."
    )
    if one_arm.mean() > 1 / 3:
        reason = f"{one_arm.mean():.0%} of it is not measured"
        advice = f"{note} Vary the arm of each interval between days."
        return [distrust("one arm", reason, advice)]
    return [Finding(note, "one arm")]


def note_few_days(layout: Layout, counts: Ints, level: Level) -> list[Finding]:
    """Say where an arm expects less than one day beyond the quantile."""
    tail = 0.5 if level == "mean" else min(level, 1 - level)
    needed = int(np.ceil(1 / tail - 1e-9))
    fewest = counts.min(axis=0)
    few = (fewest < needed) & (fewest > 0)
    if not few.any():
        return []
    per_arm = " in each arm" if len(counts) == 2 else ""
    return [
        Finding(
            f"Too few days for quantile={level} in {layout.name_cells(few)}: it needs "
            f"{needed} days{per_arm}, and there are as few as {fewest[few].min()}. The "
            "fit then follows the most extreme day. Add days or use a more central "
            "quantile.",
            "few rows",
            quantile=level,
        )
    ]


def note_leaks(layout: Layout, panel: Panel) -> list[Finding]:
    """Say if a column is the outcome, in any units, or a product with the arm."""
    y, terms, notes = panel.outcome[panel.present], panel.terms, []
    if layout.treatment is None or np.ptp(y) == 0:
        return []
    control = panel.design[:, :, OWN][panel.present] == 0
    places = np.r_[terms.states, terms.covariates]
    for i, place in zip(layout.states + layout.covariates, places, strict=True):
        column, name = panel.design[:, :, place][panel.present], show(layout.names[i])
        with np.errstate(all="ignore"):  # a constant correlates with nothing
            is_copy = abs(np.corrcoef(column, y)[0, 1]) > 1 - 1e-12
        if is_copy:
            notes.append(
                Finding(
                    f"Column {name} is the outcome itself, so it explains away the "
                    "direct effect. Drop it from X, or list the other columns in "
                    "states.",
                    "leak",
                )
            )
        for one, other in (
            (column[control], column[~control]),
            (column[~control], column[control]),
        ):
            if len(one) > 20 and np.ptp(one) == 0 and (other != one[0]).mean() > 0.5:
                notes.append(
                    distrust(
                        "leak",
                        f"column {name} is constant in an arm, as a copy of the arm "
                        "or a product with it is",
                        "The model holds it fixed while it changes the arm, which can "
                        "multiply the total. Leave it out.",
                    )
                )
                break
    return notes


def residual_problems(layout: Layout, panel: Panel) -> list[str]:
    """Name the cells with no day to spare, whose noise would pass for 0 in a test."""
    n_terms = panel.applicable.sum(axis=1)
    exact = panel.present.sum(axis=2) <= n_terms
    if panel.terms.n_states:
        exact[:-1] |= panel.linked.sum(axis=2) <= n_terms
    if not exact.any():
        return []
    return [
        "There are only as many days as coefficients in "
        f"{layout.name_cells(exact)}, so the fit is exact and leaves no residuals "
        "to resample. Add days, or use fewer states and covariates."
    ]


def note_sampled_rows(frame: pd.DataFrame, settings: dict[str, Any]) -> str:
    """Say if a table that cannot be fitted looks like rows drawn at random."""
    try:
        keys = [settings.get(role) for role in ("day", "interval", "region")]
        columns = [find_column(frame, key, "") for key in keys if key is not None]
        sizes = [frame.iloc[:, i].nunique() for i in columns]
    except (TypeError, ValueError):
        return ""
    share = len(frame) / max(math.prod(sizes), 1)
    if len(sizes) < 2 or share > 0.5:
        return ""
    return (
        f"The table has only {share:.0%} of the rows of its days. A tool that samples "
        "rows, as HalvingGridSearchCV does, breaks up the days that the model needs "
        "whole: use GridSearchCV with DayKFold."
    )
