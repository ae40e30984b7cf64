"""A programme of experiments, as lines of text and as one page."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from skcqte._results.board import change_in_words
from skcqte._text import amount, as_text, counted, first_few, shorten
from skcqte.report._brief import Line, percent
from skcqte.report._first_screen import rows
from skcqte.report._html import block, tag
from skcqte.report._terminal import wrap

# In the order in which they need attention.
_ADVICE = {
    "harm": "Do not ship",
    "failed": "Mend, as the analysis failed",
    "distrusted": "Mend, as the data cannot be trusted",
    "ship": "Ship",
}
_TONES = {
    "ship": "gain",
    "harm": "loss",
    "distrusted": "distrusted",
    "failed": "distrusted",
}


def _with_change(name: str, one: Line | None) -> str:
    if one is None or not one.figures:
        return shorten(name)
    return f"{shorten(name)} ({shorten(one.name)} {one.figures.partition(' (')[0]})"


def _advice(table: pd.DataFrame, lines: Mapping[str, Line]) -> Iterator[str]:
    """Yield each status that calls for something, with its experiments."""
    for status, words in _ADVICE.items():
        reasons = table.loc[table["status"] == status, "reason"]
        items = [_with_change(name, lines.get(name)) for name in reasons.index]
        if status == "harm":  # which can be a guardrail's
            items = [f"{shorten(k)} ({v.rstrip('.')})" for k, v in reasons.items()]
        if items:
            text = f"{words}: {first_few(items, most=6)}."
            yield tag("p", text, f"headline {_TONES[status]}")


def _counts(table: pd.DataFrame) -> str:
    counts = ", ".join(
        f"{n} {word}" for word, n in Counter(table["status"]).most_common()
    )
    return f"{counted(len(table), 'experiment')}: {counts}."


def impact_sentences(impact: pd.DataFrame, n_learnt: int) -> Iterator[str]:
    """Yield what shipped in each metric, and how that was corrected."""
    for name, row in impact.iterrows():
        count = int(row["n_shipped"])
        subject = f"{counted(count, 'experiment')} that ship{'s' * (count == 1)}"
        if np.isnan(row["estimate"]):
            yield f"For {shorten(name)}, the {subject} ran in unlike places."
            continue
        is_share = abs(row["plain_relative"]) < 1
        plain = percent(row["plain_relative"]) if is_share else amount(row["plain_sum"])
        unit = "" if is_share else ", in the metric's own units"
        yield (
            f"The total impact on {shorten(name)} of {subject} is "
            f"{change_in_words(row)}{unit}. The plain sum of the estimates is {plain}."
        )
    if len(impact) and n_learnt:
        yield (
            "The total allows for the winner's curse, by a prior that was learnt from "
            f"{counted(n_learnt, 'finished experiment')}. It takes the effects to add "
            "up."
        )
    elif len(impact):
        yield "Too few experiments have finished to allow for the winner's curse."


def _dates(row: pd.Series) -> str:
    ends = row[["start", "end"]].dropna().map(as_text)
    return " to ".join(ends)


def review_text(
    table: pd.DataFrame, lines: Mapping[str, Line], impact: pd.DataFrame, n_learnt: int
) -> str:
    """Write a line for each experiment, what failed, and the total impact."""
    cells = [
        [shorten(name), row["status"], _dates(row), *_change(lines.get(str(name)))]
        for name, row in table.iterrows()
    ]
    widths = np.vectorize(len)(cells).max(axis=0)
    text = [_counts(table), ""]
    text += ["  ".join(["", *map(str.ljust, one, widths)]).rstrip() for one in cells]
    notes = [
        line
        for name, row in table[
            table["status"].isin(["failed", "distrusted"])
        ].iterrows()
        for line in wrap(f"{shorten(name)}: {row['reason']}", "! ", "  ")
    ]
    for paragraph in (notes, wrap(" ".join(impact_sentences(impact, n_learnt)))):
        text += ["", *paragraph] if paragraph else []
    return "\n".join(text)


def _change(one: Line | None) -> tuple[str, str]:
    return ("", "") if one is None else (shorten(one.name), one.figures)


def _calendar(table: pd.DataFrame) -> Iterator[str]:
    dated = table.dropna(subset="start").sort_values("start", kind="stable")
    if dated.empty:
        return
    first, last = dated["start"].min(), dated["end"].max()
    span = (last - first).days + 1
    cells = []
    for name, row in dated.iterrows():
        left = 100 * (row["start"] - first).days / span
        width = 100 * ((row["end"] - row["start"]).days + 1) / span
        bar = f'<span class="range" style="left:{left:.1f}%;width:{width:.1f}%"></span>'
        tone = _TONES.get(row["status"], "open")
        cells += [
            tag("div", shorten(name)),
            block("div", [block("div", [bar], "bar")], f"metric {tone}"),
        ]
    ends = (tag("span", as_text(day)) for day in (first, last))
    yield tag("h2", "Calendar")
    yield block(
        "div", [*cells, block("div", []), block("div", ends, "scale")], "calendar"
    )


def review_body(
    table: pd.DataFrame,
    lines: Mapping[str, Line],
    impact: pd.DataFrame,
    n_learnt: int,
    report_of: Callable[[str], list[str]],
) -> Iterator[str]:
    """Yield what to do, the calendar, and each experiment with its report behind it."""
    yield tag("p", _counts(table), "dates")
    nothing = tag("p", "Nothing needs a decision now.", "headline open")
    yield from list(_advice(table, lines)) or [nothing]
    if len(impact):
        yield tag("p", " ".join(impact_sentences(impact, n_learnt)))
    yield from _calendar(table)
    yield tag("h2", "Experiments")
    for name, row in table.iterrows():
        one = lines.get(name, Line("", "", "", "", "open", None))
        aside = ": ".join(filter(None, [_dates(row), row["reason"]]))
        tone = _TONES.get(row["status"], "open")
        yield rows(
            [one._replace(name=name, verdict=row["status"], aside=aside, tone=tone)]
        )
        if name in lines:
            title = tag("summary", f"The report of {shorten(name)}")
            yield block("details", [title, *report_of(name)], "experiment")
