"""The top of the page: the decision, and each estimate with a bar."""

import math
from collections.abc import Iterator, Sequence

from skcqte._findings import Finding, by_severity, serious
from skcqte._results.decision import DROP, SHIP
from skcqte._text import amount, shorten
from skcqte.report._brief import Brief, Line
from skcqte.report._html import block, fold, tag
from skcqte.report._rollout import rollout_figure

_MOST_METRICS = 6
_MOST_FINDINGS = 3


def _span(kind: str, start: float, stop: float, limit: float) -> str:
    left, right = (50 + 48 * max(min(x / limit, 1), -1) for x in (start, stop))
    return (
        f'<span class="{kind}" '
        f'style="left:{left:.1f}%;width:{right - left:.1f}%"></span>'
    )


def _rounded_up(limit: float) -> float:
    """Return the next number that has one digit, or the digits 15 or 25."""
    if not math.isfinite(limit):
        return 1.0
    unit = 10.0 ** math.floor(math.log10(limit))
    steps = (1, 1.5, 2, 2.5, *range(3, 11))
    return unit * next(x for x in steps if limit <= unit * x * (1 + 1e-9))


def _bar(one: Line, limit: float | None) -> str:
    """Draw an interval against zero, which is in the middle, and against the margin."""
    if one.bar is None:
        return ""
    low, estimate, high, margin = one.bar
    limit = _rounded_up(limit or max(abs(low), abs(high), 2 * margin) or 1.0)
    spans = {
        "margin": (-margin, margin),
        "zero": (0, 0),
        "range": (low, high),
        "dot": (estimate, estimate),
    }
    ends = [f"{100 * x:+g}%" if one.is_relative else amount(x) for x in (-limit, limit)]
    scale = block(
        "div", (tag("span", text) for text in (ends[0], "0", ends[1])), "scale"
    )
    drawn = (_span(kind, *ends, limit) for kind, ends in spans.items())
    return block("div", [block("div", drawn, "bar"), scale])


def rows(lines: Sequence[Line], shared_scale: bool = False) -> str:
    """Return a row for each line."""
    ends = [abs(x) for one in lines if one.bar for x in one.bar[:3]]
    are_alike = len({one.is_relative for one in lines if one.bar}) == 1
    limit = max(ends) if shared_scale and are_alike else None
    parts = []
    for one in lines:
        words = [
            tag("strong", one.figures, "figures"),
            " ",
            tag("span", one.verdict, "verdict"),
        ]
        cells = [
            tag("div", shorten(one.name, 48), "name"),
            block("div", words, "words"),
            _bar(one, limit),
        ]
        cells.append(tag("div", one.aside, "small aside") if one.aside else "")
        parts.append(block("div", cells, f"metric {one.tone}"))
    return block("div", parts, "metrics")


def first_screen(brief: Brief, findings: Sequence[Finding]) -> Iterator[str]:
    """Yield all that a decision needs."""
    decision = brief.decision
    lines = brief.lines(brief.decision.arm)
    tone = {SHIP: "gain", DROP: "loss"}.get(decision.action, "open")
    if not any(one.tone == "loss" for one in lines) and any(
        one.tone == "distrusted" for one in lines
    ):
        tone = "distrusted"
    words = [
        tag("strong", f"{decision.action.capitalize()}:"),
        " ",
        tag("span", decision.reason),
    ]
    yield block("p", words, f"headline {tone}")
    if brief.rollout is not None and brief.rollout.recommended:
        yield rollout_figure(brief.rollout)
    if decision.outlook:
        yield tag("p", decision.outlook)
    yield tag("p", f"{brief.versus(decision.arm)}, {brief.dates}", "dates")
    if brief.card and (progress := brief.card.progress) and progress.is_interim:
        done = (
            "<span "
            f'style="width:{100 * progress.day / progress.planned_days:.0f}%"></span>'
        )
        yield block("div", [done], "progress")
    # Whatever stands against the policy stays in sight.
    order = sorted(lines[1:], key=lambda one: one.tone not in ("loss", "distrusted"))
    shown = (
        lines
        if len(lines) <= _MOST_METRICS
        else [lines[0], *order[: _MOST_METRICS - 1]]
    )
    yield rows(shown)
    text = brief.terms(with_assumptions=False)
    if brief.board:
        text += " The grey band of a bar is the metric's margin."
    if brief.assumptions:
        text += " The figures hold:"
    yield tag("p", text, "small")
    if brief.assumptions:
        yield block(
            "ul", (tag("li", one) for one in brief.assumptions), "small assumed"
        )
    if worst := by_severity(serious(findings))[:_MOST_FINDINGS]:
        yield block("ul", (tag("li", shorten(text, 480)) for text in worst), "warnings")
    if rest := order[_MOST_METRICS - 1 :] if len(lines) > _MOST_METRICS else []:
        yield fold(f"{len(rest)} more guardrails", [rows(rest)])
    for arm in brief.arms[1:]:
        first, *_ = others = brief.lines(arm)
        yield fold(
            f"{brief.versus(arm)}: {shorten(first.name)} {first.figures} "
            f"{first.verdict}",
            [rows(others)],
        )
    if brief.about:
        yield tag("p", brief.about)
