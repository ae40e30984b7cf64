"""A result as lines of text, and as a table in a notebook."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from skcqte._models.statistics import EFFECTS
from skcqte._table.outcomes import MAX_SEGMENTS
from skcqte._text import amount, counted, shorten
from skcqte.report._brief import Brief, Line
from skcqte.report._formatting import quantile_text
from skcqte.report._html import table, tag
from skcqte.report._rollout import rollout_text

WIDTH = 96
_MOST_FINDINGS = 4
_MOST_LINES = 30  # past which the other arms show only their primary metric


def wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    """Break text into lines, with no character that could steer a terminal."""
    return textwrap.wrap(
        shorten(text, 10**6), WIDTH, initial_indent=first, subsequent_indent=rest
    )


def _aligned(lines: Sequence[Line]) -> Iterator[str]:
    names = [shorten(one.name) for one in lines]
    widths = max(map(len, names)), max(len(one.figures) for one in lines)
    for name, one in zip(names, lines, strict=True):
        text = (
            f"  {name:<{widths[0]}}  {one.figures:<{widths[1]}}  {one.verdict}".rstrip()
        )
        if one.aside and len(text) + len(one.aside) + 2 <= WIDTH:
            yield f"{text}; {one.aside}"
        else:
            yield text
            yield from wrap(one.aside, *[" " * (4 + widths[0])] * 2)


def as_lines(brief: Brief, with_sensitivity: bool = False) -> str:
    """Write the decision, a line for each metric, and the findings that matter."""
    primary = next(iter(brief.metrics))
    arm = brief.decision.arm
    lines = [*wrap(brief.about), ""] if brief.about else []
    lines += [
        *wrap(str(brief.decision)),
        *wrap(brief.decision.outlook),
        "",
        *wrap(f"{brief.versus(arm)}, {brief.dates}:"),
    ]
    lines += _aligned(brief.lines(arm))
    is_short = len(brief.arms) * len(brief.metrics) <= _MOST_LINES
    for other in brief.arms[1:]:
        lines += [
            f"{brief.versus(other)}:",
            *_aligned(brief.lines(other)[: None if is_short else 1]),
        ]
    if effects := brief.effect_lines(primary, arm):
        lines += ["", f"{shorten(primary)}, at once and through the states:"]
        lines += _aligned(effects)
    if brief.sources is not None:
        lines += [
            "",
            f"{shorten(primary)}, from a region's own arm and from the others':",
        ]
        lines += _aligned(brief.parts(brief.sources, primary, arm))
    if brief.segments is not None:
        lines += ["", *wrap(brief.difference(primary, arm))]
        parts = brief.parts(brief.segments, primary, arm)
        lines += _aligned(parts[:MAX_SEGMENTS])
        if len(parts) > MAX_SEGMENTS:
            lines.append(f"  The report has {len(parts) - MAX_SEGMENTS} more.")
    if brief.rollout is not None:
        lines += ["", *wrap(rollout_text(brief.rollout))]
    if with_sensitivity and (others := brief.sensitivity_lines()):
        lines += ["", f"{shorten(primary)}, by what is assumed:", *_aligned(others)]
    lines += ["", *wrap(brief.terms())]
    shown = brief.serious[:_MOST_FINDINGS]
    if brief.findings:
        lines.append("")
    for finding in shown:
        lines += wrap(finding, "! " if finding.severity == "distrust" else "- ", "  ")
    if left := len(brief.findings) - len(shown):
        more = counted(left, "more note" if shown else "note")
        lines.append(f"The warnings and the report have {more}.")
    return "\n".join(lines)


def by_quantile(brief: Brief) -> str:
    """Write the primary metric's three effects at each quantile."""
    assert brief.board is not None
    name = next(iter(brief.metrics))
    rows = brief.board.table
    rows = rows[(rows["outcome"] == name) & (rows["arm"] == brief.decision.arm)]
    cells = [
        "{} ({} to {})".format(*map(amount, values))
        for values in rows[["estimate", "ci_low", "ci_high"]].to_numpy()
    ]
    quantiles = rows["quantile"].iloc[:: len(EFFECTS)].map(quantile_text)
    table = pd.DataFrame(np.reshape(cells, (-1, len(EFFECTS))), columns=EFFECTS)
    table.insert(0, "quantile", quantiles.to_numpy())
    title = (
        f"The change in {shorten(name)} per day, by the quantile of an interval given "
        "its conditions. The direct effect comes at once, and the indirect one later:"
    )
    return "\n".join([*wrap(title), table.to_string(index=False)])


def as_html(brief: Brief) -> str:
    """Write the same for a notebook."""
    parts = [tag("h3", brief.decision)]
    if brief.decision.outlook:
        parts.append(tag("p", brief.decision.outlook))
    for arm in brief.arms:
        rows = (
            [one.name, one.figures, one.verdict, one.aside] for one in brief.lines(arm)
        )
        parts.append(tag("p", f"{brief.versus(arm)}, {brief.dates}"))
        parts.append(table(["Metric", "Change", "Verdict", ""], rows, "words"))
    return "".join(
        [*parts, *(tag("p", text) for text in [brief.terms(), *brief.serious])]
    )
