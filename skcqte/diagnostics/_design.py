"""What a table and its schedule can support, before any fit."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from skcqte._estimators.wrappers import central_model, unwrap
from skcqte._findings import Finding
from skcqte._models.labels import cell_index
from skcqte._models.vcdp import support
from skcqte._panel.layout import Layout
from skcqte._text import bullets
from skcqte._typing import Ints


@dataclass(frozen=True, eq=False, repr=False)
class DesignReport:
    """What :func:`check_design` found. Print it for a summary.

    Attributes
    ----------
    n_days, n_intervals, n_regions : int
        The size of the experiment.
    n_absent : int
        The number of combinations of day, interval and region with no row.
    balance : DataFrame of shape (n_intervals * n_regions, 3)
        Each cell's days that are `control`, `treated` and `absent`.
    problems : list of str
        What stops a fit or a test.
    warnings : list of str
        What a fit can do only in part, or only under an assumption.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.design import make_schedule
    >>> from skcqte.diagnostics import check_design
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> check_design(model, make_schedule(14)).balance.loc[0].to_dict()
    {'control': 7, 'treated': 7, 'absent': 0}
    """

    n_days: int
    n_intervals: int
    n_regions: int
    n_absent: int
    balance: pd.DataFrame
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        def spread(arm: str) -> str:
            low = self.balance[arm].min()
            high = self.balance[arm].max()
            return f"{low} {arm}" if low == high else f"{low} to {high} {arm}"

        n_rows = self.n_days * self.n_intervals * self.n_regions
        lines = [
            f"Days: {self.n_days}. Intervals: {self.n_intervals}. "
            f"Regions: {self.n_regions}.",
            f"Absent rows: {self.n_absent:,} of {n_rows:,}.",
            f"Days per cell: {spread('control')}, {spread('treated')}.",
            *bullets("Problems", self.problems),
            *bullets("Warnings", self.warnings),
        ]
        if not self.problems and not self.warnings:
            lines.append(
                "The schedule identifies the total, direct and indirect effect."
            )
        return "\n".join(lines)


def check_design(estimator: Any, X: Any = None) -> DesignReport:
    """Describe an experiment's table, and say what its schedule cannot identify.

    It needs no outcomes, so it also checks a schedule that has not yet run.

    Parameters
    ----------
    estimator : estimator
        Any of the models, or a pipeline, search, test or sweep around one. The final
        model's settings say how to read X.
    X : data frame or array of shape (n_rows, n_columns), default=None
        The table. With None, the estimator must be fitted, and its own is checked.

    Returns
    -------
    DesignReport
        The findings. Only a table that cannot be read raises an error.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.design import make_schedule
    >>> from skcqte.diagnostics import check_design
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> check_design(model, make_schedule(14))
    Days: 14. Intervals: 24. Regions: 1.
    Absent rows: 0 of 336.
    Days per cell: 7 control, 7 treated.
    The schedule identifies the total, direct and indirect effect.
    """
    model = central_model(estimator) if X is None else unwrap(estimator)
    experiment = model.experiment_ if X is None else model.read(X)
    layout = experiment.layout
    panel = experiment.panel
    n_days = len(experiment.days)
    if layout.treatment is None:
        raise ValueError("A design check needs the arm's column: set treatment.")
    quantile = model._quantile()
    problems = model.problems(experiment)
    notes: list[Finding] = []
    if not problems:
        try:
            fit, notes = model.solve(experiment, quantile)
            notes = [one for one in notes if one.kind != "bandwidth"]  # a model's
            notes += model.design_notes(fit)
        except ValueError as error:
            problems = [str(error)]
    counts = support.count_arms(panel, panel.present)
    return DesignReport(
        n_days, *layout.shape, *_balance(layout, counts, n_days), problems, [*notes]
    )


def _balance(layout: Layout, counts: Ints, n_days: int) -> tuple[int, pd.DataFrame]:
    control, treated = counts.reshape(2, -1)
    table = {
        "control": control,
        "treated": treated,
        "absent": n_days - control - treated,
    }
    return int(table["absent"].sum()), pd.DataFrame(table, cell_index(layout))
