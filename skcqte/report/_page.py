"""The report of an experiment."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skcqte._findings import as_findings, by_severity, spelled_findings, without_repeats
from skcqte._messages import Spelling
from skcqte.diagnostics import check_design, check_fit
from skcqte.report import _evidence
from skcqte.report._brief import Brief
from skcqte.report._checks import passed_checks
from skcqte.report._first_screen import first_screen
from skcqte.report._formatting import settings_of, versions
from skcqte.report._html import block, finish, fold, table, tag, warning_list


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

    It opens with the decision and each metric's confidence or credible interval. Then
    come the figures. The tables, the checks, and the settings, seed and versions that
    repeat it fold away.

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
    >>> "Ship:" in page
    True
    """
    check_is_fitted(sweep)
    given = as_findings([*warnings, *sweep.findings_])
    brief = Brief(sweep, given, about=description)
    return page(brief, path, title, settings or {}, "argument")


def page(
    brief: Brief,
    path: str | os.PathLike[str] | None,
    title: str,
    settings: Mapping[str, Any],
    spelling: Spelling,
) -> str:
    """Write the same. `spelling` is for the settings in the checks' own warnings."""
    return finish(title, [tag("h1", title), *body(brief, settings, spelling)], path)


def body(brief: Brief, settings: Mapping[str, Any], spelling: Spelling) -> list[str]:
    """Return all that comes under the title."""
    if (board := brief.board) is None:
        return [*first_screen(brief, brief.findings), warning_list(brief.findings)]

    first = brief.estimator(board.readings[0].metric.name)
    design = check_design(first)
    fit = check_fit(first)
    found = [*board.note_impossible(), *design.warnings, *fit.warnings]
    notes = without_repeats([*brief.findings, *spelled_findings(found, spelling)])
    recorded = {**settings, **settings_of(brief.analysis), **settings, **versions()}
    passed = [tag("li", text) for text in passed_checks(brief, board, notes)]
    return [
        *first_screen(brief, notes),
        *_evidence.story(brief, board),
        warning_list(by_severity(notes)),
        fold(f"Checks that passed ({len(passed)})", [block("ul", passed)]),
        *_evidence.counted(brief),
        fold("Each metric over time", _evidence.overview(brief, board)),
        fold("Every effect, at every quantile", _evidence.results(brief, board)),
        fold("Checks", _evidence.checks(brief, board, design, fit)),
        fold("To repeat this result", [table([], recorded.items(), "words")]),
    ]
