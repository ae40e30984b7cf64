"""The top of the page: what to decide, in plain words.

On the page an interval is always a part of the day. What statisticians call a
confidence interval is a *range* there.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import distrusting
from skcqte._formatting import amount_format, level_words
from skcqte._scorecard.board import Board
from skcqte._scorecard.reading import Reading
from skcqte._text import as_text, first_few
from skcqte.report._html import block, tag

UNITS = {"sum": "per day", "average": "on average", "ratio": "as a ratio"}


def arm_name(arm: Any) -> str:
    """Name an arm, with a word for it if its label is only a code."""
    return arm if isinstance(arm, str) else f"arm {as_text(arm)}"


def _percent(share: float) -> str:
    return f"{share:+z.2%}" if abs(share) < 0.01 else f"{share:+z,.1%}"


def _tone(gains: pd.Series, verdicts: pd.Series) -> str:
    if (gains < 0).any():
        return "loss"
    if (verdicts == "distrusted").any():
        return "distrusted"
    return "gain" if (gains > 0).any() and not (verdicts == "open").any() else "open"


def _headline(board: Board, arm: Any, rows: pd.DataFrame) -> str:
    groups = {
        "worse on": rows["gain"] < 0,
        "no number to trust for": rows["verdict"] == "distrusted",
        "better on": rows["gain"] > 0,
        "still open on": rows["verdict"] == "open",
        "no change that matters in": rows["verdict"] == "within margin",
    }
    shown = (rows["verdict"] != "distrusted") & rows["relative"].notna()
    names = rows.index + (" (" + rows["relative"].map(_percent) + ")").where(shown, "")
    parts = [
        f"{words} {first_few(names[chosen])}"
        for words, chosen in groups.items()
        if chosen.any()
    ]
    text = f"{arm_name(arm)} against {arm_name(board.arms[0])}: {'; '.join(parts)}."
    return tag("p", text, f"headline {_tone(rows['gain'], rows['verdict'])}")


def _why_not(board: Board, reading: Reading) -> str:
    """Return the first reason for distrust, with no number that could be quoted."""
    for finding in distrusting(reading.tests[board.headline].findings_):
        reason = finding.reason
        return f"{reason[0].upper()}{reason[1:]}. The warnings below say what to do."
    return "The estimate is a change that this metric cannot make."


def _card(board: Board, reading: Reading, arm: Any, row: pd.Series) -> str:
    metric, verdict = reading.metric, row["verdict"]
    versus = f"{arm_name(arm)} against {arm_name(board.arms[0])}"
    parts = [tag("h3", metric.name)]
    if verdict == "distrusted":
        parts += [
            tag("p", "Do not decide on this total", "verdict"),
            tag("p", _why_not(board, reading)),
        ]
        return block("section", parts, "card distrusted")

    width = (row["high"] - row["low"]) / 4
    number = amount_format(
        pd.DataFrame({"estimate": [row["estimate"]], "std_error": [width]})
    )
    change, low, high = (
        (_percent(row[f"relative{end}"]) for end in ("", "_low", "_high"))
        if np.isfinite(row["relative"])
        else (number(row[key]) for key in ("estimate", "low", "high"))
    )
    judged = "better" if row["gain"] > 0 else "worse"
    words = {
        "rose": f"Rose, {change}: {judged}",
        "fell": f"Fell, {change}: {judged}",
        "within margin": f"Within ±{100 * metric.margin:g}%, at {change}",
        "open": f"Still open, at {change}",
    }
    level = f"{100 * board.procedure.confidence_level:g}%"
    parts += [
        tag("p", words[verdict], "verdict"),
        tag("p", f"{level} range {low} to {high}"),
    ]
    least, most = reading.limits()
    if row["baseline"] + row["low"] < least or row["baseline"] + row["high"] > most:
        parts.append(tag("p", "Part of this range is impossible.", "flag"))
    means, sign = reading.plain_means(), "+" if row["estimate"] > 0 else ""
    old, new = means[0], means[list(board.arms).index(arm)]
    plain = (
        f"{versus}: {sign}{number(row['estimate'])} {UNITS[metric.kind]}. Plain means: "
        f"{number(new)} against {number(old)}, a difference of {number(new - old)}."
    )
    parts.append(tag("p", plain, "small"))
    return block("section", parts, f"card {['open', 'gain', 'loss'][row['gain']]}")


def decision(board: Board, n_warnings: int) -> Iterator[str]:
    """Yield a headline and a card for each metric, for each new arm."""
    table = board.decisions()
    for arm in board.arms[1:]:
        rows = table.xs(arm, level="arm")
        yield _headline(board, arm, rows)
        cards = (
            _card(board, one, arm, rows.loc[one.metric.name]) for one in board.readings
        )
        yield block("div", cards, "cards")
    if n_warnings:
        count = "is 1 warning" if n_warnings == 1 else f"are {n_warnings} warnings"
        yield tag("p", f"There {count} below.", "flag")
    together = " and hold for all the cards at once" * (len(table) > 1)
    yield tag(
        "p",
        f"Each change is the total effect at {level_words(table['quantile'].iloc[0])} "
        f"if that arm ran all day. Ranges are two-sided{together}. Still open means "
        "that the range includes no change, and also a change that matters. Plain "
        "means compare each arm's own intervals, and so miss carryover.",
        "small",
    )
