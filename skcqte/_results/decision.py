"""The one decision that every view shows, from the verdicts on the metrics."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skcqte._results.looks import Progress
from skcqte._results.outlook import Outlook, outlook
from skcqte._storage import public
from skcqte._table.metrics import Metric
from skcqte._text import first_few, shorten

SHIP = "ship"
DROP = "do not ship"
WAIT = "keep running"
UNCLEAR = "no clear change"
INCONCLUSIVE = "open"  # a metric's verdict, under the name that was released


@public("skcqte")
@dataclass(frozen=True)
class Decision:
    """What to do with a policy. The first metric is primary, the rest guardrails.

    Attributes
    ----------
    action : {"ship", "do not ship", "keep running", "no clear change"}
        "ship" needs a gain in the primary metric, no guardrail that got worse, each
        guardrail with a margin shown to lie within it, and totals that are all trusted.
    reason : str
        One sentence. Before the last day it says if that means stopping early.
    arm : scalar
        The new arm that it is about: of several, the one that comes out best.
    assumes : str
        What it assumes of the horizon and the regions.
    progress : str
        Such as "day 9 of 28", or "" if no length was planned.
    outlook : str
        If the result is inconclusive: the chance of a gain, the loss that is ruled
        out, and what would settle it.
    more_days : int or None
        About how many further days would, if the estimate is right.

    Examples
    --------
    >>> from skcqte import Decision
    >>> print(Decision("ship", "income rose.", 1))
    Ship: income rose.
    """

    action: str
    reason: str
    arm: Any
    assumes: str = ""
    progress: str = ""
    outlook: str = field(default="", compare=False)
    more_days: int | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return f"{self.action.capitalize()}: {self.reason}"


def _names(rows: pd.DataFrame) -> str:
    return first_few((shorten(name) for name in rows.index), most=3)


def _unproven(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the guardrails that have a margin, and are not shown to lie within it."""
    guardrails = rows.iloc[1:]
    has_margin = guardrails["guardrail_margin"].notna()
    return guardrails[has_margin & (guardrails["verdict"] == INCONCLUSIVE)]


def _may_pass(rows: pd.DataFrame) -> pd.Series:
    """Mark the metrics that got worse, but perhaps by no more than their margin."""
    least = rows[["relative_low", "relative_high"]].abs().min(axis=1)
    return (rows["gain"] < 0) & (least <= rows["guardrail_margin"])


def _judge(
    rows: pd.DataFrame, is_interim: bool, is_fallback: bool, is_unchecked: bool
) -> tuple[str, str]:
    """Return one arm's action and reason, from its rows of `decisions`."""
    primary = rows.iloc[0]
    guardrails = rows.iloc[1:]
    name = _names(rows[:1])
    unchecked = f" {primary['assumes']}" if is_unchecked else ""
    plain_change = f"{name} {primary['verdict']}"
    change = plain_change + unchecked
    # An early look stops only for a harm that the last day could not let pass.
    is_pending = _may_pass(guardrails) & is_interim
    worse = guardrails[(guardrails["gain"] < 0) & ~is_pending]
    doubted = rows[rows["verdict"] == "distrusted"]
    for_harm = ", so stop for harm" if is_interim else ""
    # A fallback's horizon can turn the sign, so its verdict needs the open interval.
    is_proven = primary["open_low"] > 0 or primary["open_high"] < 0
    is_unproven = is_fallback and primary["gain"] and not is_proven
    if primary["gain"] < 0 and not is_unproven:
        return DROP, f"{change}, which is worse{for_harm}."
    if len(worse):
        which = "guardrail" if len(worse) == 1 else "guardrails"
        although = f", although {plain_change}" if primary["gain"] > 0 else ""
        return (
            DROP,
            f"the {which} {_names(worse)} got worse{unchecked}{although}{for_harm}.",
        )
    if len(doubted):
        reason = f"the result for {_names(doubted)} cannot be trusted as it stands."
        return WAIT if is_interim else DROP, reason
    if is_unproven:
        reason = f"{change}, but this schedule cannot check that."
        return WAIT if is_interim else UNCLEAR, reason
    unproven = pd.concat([_unproven(rows), guardrails[is_pending]])
    if primary["gain"] > 0 and len(unproven):
        reason = f"{change}, but {_names(unproven)} could be harmed past the margin."
        return WAIT if is_interim else UNCLEAR, reason
    if primary["gain"] > 0:
        if len(guardrails):
            change += ", and no guardrail got worse"
        if guardrails["guardrail_margin"].notna().any():
            change += " than its margin allows"
        if len(unknown := guardrails[guardrails["verdict"] == INCONCLUSIVE]):
            change += f" ({_names(unknown)} could still have)"
        return SHIP, f"{change}, so stop for a gain." if is_interim else f"{change}."
    if is_interim:
        return WAIT, f"it is too early to tell whether {name} changed."
    if primary["verdict"] == "within margin":
        return UNCLEAR, f"any change in {name} is too small to matter{unchecked}."
    return (
        UNCLEAR,
        f"{name} is inconclusive: it may have got better or worse.",
    )


def decide(
    table: pd.DataFrame,
    progress: Progress | None,
    metrics: Sequence[Metric],
    is_fallback: bool,
    n_days: int,
    is_unchecked: bool = False,
) -> Decision:
    """Judge each arm of `decisions`, and return the best.

    A fallback's horizon is one that the user never vouched for, so no decision on the
    primary metric rests on it. There, and if the carryover `is_unchecked`, a reason
    carries its condition.
    """
    found = []
    signs = pd.Series({one.name: -1 if one.lower_is_better else 1 for one in metrics})
    is_interim = progress is not None and progress.is_interim
    for arm, rows in table.reset_index("arm").groupby("arm", sort=False, dropna=False):
        arm = arm.item() if isinstance(arm, np.generic) else arm
        action, reason = _judge(
            rows, is_interim, is_fallback, is_fallback or is_unchecked
        )
        loss = -signs.iloc[0] * rows["estimate"].fillna(0).iloc[0]
        known = Outlook()
        primary = rows.iloc[0]
        unproven = _unproven(rows)
        is_open = primary["verdict"] == INCONCLUSIVE or (
            primary["gain"] and len(unproven)
        )
        if action == UNCLEAR and is_open:
            known = outlook(rows, unproven, signs, metrics[0].margin, n_days)
        stated = primary["assumes"], str(progress or ""), *known
        rank = [SHIP, WAIT, UNCLEAR, DROP].index(action), loss
        found.append(
            (rank, Decision(action, reason, None if pd.isna(arm) else arm, *stated))
        )
    return min(found, key=lambda pair: pair[0])[1]
