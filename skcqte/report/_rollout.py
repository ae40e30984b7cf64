"""A rule for where and when to run a policy, in words and as a figure."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skcqte._results.board import change_in_words
from skcqte._results.rollout import Choice
from skcqte._text import shorten
from skcqte.plot._base import BLUE, GREY, Display, label_axes, label_ticks, zero_line
from skcqte.report._html import figures, tag


def rollout_sentences(rule: Choice) -> Iterator[str]:
    """Yield what to do, what the rule does to each metric, and what it assumes."""
    if not rule.recommended:
        yield f"No rollout is recommended: {rule.reason}."
    if not rule.only:
        return
    yield f"The best rule is to {rule.sentence()}"
    yield (
        "Against running everywhere, the change is "
        f"{change_in_words(rule.over_everywhere)}."
    )
    for name, row in rule.decisions.iloc[1:].iterrows():
        yield f"The guardrail {shorten(name)} changes by {change_in_words(row)}."
    yield (
        "These credible intervals allow for having picked the best segments, and hold "
        f"{rule.assumes}."
    )


def rollout_text(rule: Choice) -> str:
    """Write those as one paragraph."""
    first = ["A rollout is recommended."] * rule.recommended
    return " ".join([*first, *rollout_sentences(rule)])


class _Effects(Display):
    """The effect that each level of one factor causes, and where the rule runs."""

    def __init__(self, table: pd.DataFrame, by: Any, outcome: str) -> None:
        self.table = table
        self.by = by
        self.outcome = outcome

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        table = self.table
        places = np.arange(len(table))
        styles = {True: ("Run", BLUE, BLUE), False: ("Leave out", GREY, "white")}
        for run, (label, color, fill) in styles.items():
            own = (table["run"] == run).to_numpy()
            mean, low, high = 100 * table.iloc[own, :3].to_numpy(float).T
            ax.vlines(places[own], low, high, color=color, linewidth=1.5)
            ax.plot(
                places[own], mean, "o", color=color, markerfacecolor=fill, label=label
            )
        zero_line(ax)
        labels = [shorten(name, 18) for name in table.index]
        label_ticks(ax.xaxis, labels, 12)
        if max(map(len, labels)) > 4:
            ax.set_xticks(places, labels, rotation=40, ha="right", parse_math=False)
        title = f"What the policy causes in {shorten(self.outcome)}"
        label_axes(ax, shorten(self.by), "Per cent of the segment's own", title)
        ax.legend(frameon=False, fontsize="small")


def rollout_figure(rule: Choice) -> str:
    """Draw the effect by the rule's factor along which it differs most."""
    factors = rule.effects.groupby(level="by", sort=False)
    is_in_rule = factors["run"].nunique() > 1
    spreads = factors["relative"].std().fillna(0)
    by = (spreads[is_in_rule] if is_in_rule.any() else spreads).idxmax()
    display = _Effects(rule.effects.loc[by], by, rule.decisions.index[0])
    caption = (
        "Each effect counts where and when the policy ran, with all that it gains or "
        "costs later."
    )
    return figures(caption, [display.plot], (5.6, 2.9))


def rollout_section(rule: Choice) -> Iterator[str]:
    """Yield the rule in full. A recommended one's figure is on the first screen."""
    yield tag("h2", "Where and when to run it")
    yield tag("p", rollout_text(rule))
    if not rule.recommended:
        yield rollout_figure(rule)
