"""The report of an experiment."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from skcqte._findings import without_repeats
from skcqte._formatting import settings_of, versions
from skcqte._scorecard.scorecard import board_of
from skcqte.diagnostics import check_design, check_fit
from skcqte.report import _evidence
from skcqte.report._decision import decision
from skcqte.report._html import finish, table, tag, warning_list


def html_report(
    sweep: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str = "Switchback experiment",
    description: str | None = None,
    warnings: Iterable[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> str:
    """Write a result as one page that loads nothing from a network.

    It opens with the decision on each metric. Then come the figures, every warning,
    the tables, the checks, and the settings, seed and versions that repeat it.

    Parameters
    ----------
    sweep : Scorecard, QuantileSweep or QuantileEffectTest
        Fitted, with a test inside. The last two count as one summed metric.
    path : str or path, default=None
        The file to write, in UTF-8. A failure leaves an earlier one whole.
    title : str, default="Switchback experiment"
        The page's title.
    description : str, default=None
        A paragraph to show under the decision.
    warnings : iterable of str, default=()
        Warnings from before the fit, such as ``panel.attrs["warnings"]``.
    settings : mapping, default=None
        Further settings to record, such as those of `make_panel`. Days that the
        table lacks are recorded in any case.

    Returns
    -------
    str
        The page.

    Examples
    --------
    >>> from skcqte import QuantileEffectTest, QuantileSweep, TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.report import html_report
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> sweep = QuantileSweep(QuantileEffectTest(model, random_state=0), (0.3, 0.7))
    >>> page = html_report(sweep.fit(*make_switchback(random_state=0, return_X_y=True)))
    >>> "arm 1 against arm 0: better on income (+" in page
    True
    """
    board = board_of(sweep)
    first = board.readings[0].analysis
    design, fit = check_design(first), check_fit(first)
    found = [
        *sweep.findings_,
        *board.note_impossible(),
        *design.warnings,
        *fit.warnings,
    ]
    notes = without_repeats([*warnings, *found])
    recorded = {**settings_of(board), **(settings or {}), **versions()}
    body = [
        tag("h1", title),
        *decision(board, len(notes)),
        tag("p", description) if description else "",
        *_evidence.overview(board),
        warning_list(notes),
        *_evidence.results(board),
        *_evidence.checks(board, design, fit),
        tag("h2", "To repeat this result"),
        table([], recorded.items(), "words"),
    ]
    return finish(title, body, path)
