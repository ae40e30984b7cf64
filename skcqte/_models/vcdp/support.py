"""Whether the rows can support each cell's regressions."""

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._panel.arrays import Panel
from skcqte._panel.layout import Layout
from skcqte._text import show
from skcqte._typing import Bools, Ints, Quantile


def count_arms(panel: Panel, rows: Bools) -> Ints:
    """Count control and treated `rows`: (2, n_intervals, n_regions), or 1 if no arm."""
    if not panel.terms.n_treatments:
        return rows.sum(axis=2)[None]
    arm = panel.arms[: len(rows)]
    return np.stack([(rows & (np.minimum(arm, 1) == a)).sum(axis=2) for a in (0, 1)])


def cell_problems(layout: Layout, panel: Panel) -> list[str]:
    """Name the cells that lack a day for each coefficient, or an arm to borrow."""
    if layout.day is None and layout.treatment is None and panel.present.sum() > 1:
        return []  # a plain regression leaves out the terms that it has no rows for
    problems = _lacking(layout, panel, transitions=False)
    if panel.terms.n_states and not problems:
        return _lacking(layout, panel, transitions=True)
    return problems


def _lacking(layout: Layout, panel: Panel, transitions: bool) -> list[str]:
    counts = count_arms(panel, panel.linked if transitions else panel.present)
    n_terms = panel.applicable.sum(axis=1)
    among = " among the days that also have the next interval" if transitions else ""
    n_days = counts.sum(axis=0)
    problems = []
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


def note_few_days(layout: Layout, counts: Ints, quantile: Quantile) -> list[Finding]:
    """Say where an arm expects less than one day beyond the quantile."""
    tail = 0.5 if isinstance(quantile, str) else min(quantile, 1 - quantile)
    needed = int(np.ceil(1 / tail - 1e-9))
    fewest = counts.min(axis=0)
    few = (fewest < needed) & (fewest > 0)
    if not few.any():
        return []
    per_arm = " in each arm" if len(counts) == 2 else ""
    return [
        Finding(
            f"Too few days for quantile={quantile} in {layout.name_cells(few)}: it "
            f"needs {needed} days{per_arm}, and there are as few as "
            f"{fewest[few].min()}. The fit then follows the most extreme day. Add "
            "days or use a more central quantile.",
            "few rows",
            quantile=quantile,
        )
    ]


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
