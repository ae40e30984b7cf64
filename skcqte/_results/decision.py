"""The one decision that every view shows, from the verdicts on the metrics."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skcqte._results.looks import Progress
from skcqte._results.outlook import Outlook, outlook
from skcqte._settings.choices import Status
from skcqte._storage import public
from skcqte._table.metrics import Metric
from skcqte._text import first_few, shorten

SHIP = "ship"
DROP = "do not ship"
WAIT = "keep running"
UNCLEAR = "no clear change"
INCONCLUSIVE = "open"  # a metric's verdict, under the name that was released
_ACTIONS: dict[Status, str] = {
    "ship": SHIP,
    "no change": UNCLEAR,
    "inconclusive": UNCLEAR,
    "running": WAIT,
    "harm": DROP,
    "distrusted": DROP,
}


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
    status : {"ship", "harm", "distrusted", "inconclusive", "no change", "running"}
        The same decision for a program. It tells harm from a result that cannot be
        trusted, and a change that is too small to matter from one that is unknown.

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
    status: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        if not self.status:  # as in a decision of a release before 0.5.0
            words = {"distrusted": "cannot be trusted", "no change": "small to matter"}
            found = [status for status, text in words.items() if text in self.reason]
            usual = {SHIP: "ship", DROP: "harm", WAIT: "running"}
            found.append(usual.get(self.action, "inconclusive"))
            object.__setattr__(self, "status", found[0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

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


def _for_a_gain(change: str, guardrails: pd.DataFrame, stop: str, is_old: bool) -> str:
    if len(guardrails):
        change += ", and no guardrail got worse"
    if guardrails["guardrail_margin"].notna().any():
        change += " than its margin allows"
    unknown = _names(guardrails[guardrails["verdict"] == INCONCLUSIVE])
    if unknown and is_old:
        return f"{change} ({unknown} could still have){stop}."
    doubt = f" The data cannot rule out harm to {unknown}." if unknown else ""
    return f"{change}{stop}.{doubt}"


def _judge(
    rows: pd.DataFrame,
    is_interim: bool,
    is_fallback: bool,
    is_unchecked: bool,
    is_old: bool,
) -> tuple[Status, str]:
    """Return one arm's status and reason, from its rows of `decisions`."""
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
    undecided: Status = "running" if is_interim else "inconclusive"
    # A fallback's horizon can turn the sign, so its verdict needs the open interval.
    is_proven = primary["open_low"] > 0 or primary["open_high"] < 0
    is_unproven = is_fallback and primary["gain"] and not is_proven
    if primary["gain"] < 0 and not is_unproven:
        return "harm", f"{change}, which is worse{for_harm}."
    if len(worse):
        which = "guardrail" if len(worse) == 1 else "guardrails"
        although = f", although {plain_change}" if primary["gain"] > 0 else ""
        reason = (
            f"the {which} {_names(worse)} got worse{unchecked}{although}{for_harm}."
        )
        return "harm", reason
    if len(doubted):
        reason = f"the result for {_names(doubted)} cannot be trusted as it stands."
        return "distrusted", reason
    if is_unproven:
        return undecided, f"{change}, but this schedule cannot check that."
    unproven = pd.concat([_unproven(rows), guardrails[is_pending]])
    if primary["gain"] > 0 and len(unproven):
        reason = f"{change}, but {_names(unproven)} could be harmed past the margin."
        return undecided, reason
    if primary["gain"] > 0:
        stop = ", so stop for a gain" if is_interim else ""
        return "ship", _for_a_gain(change, guardrails, stop, is_old)
    if is_interim:
        return "running", f"it is too early to tell whether {name} changed."
    if primary["verdict"] == "within margin":
        return "no change", f"any change in {name} is too small to matter{unchecked}."
    return "inconclusive", f"{name} is inconclusive: it may have got better or worse."


def decide(
    table: pd.DataFrame,
    progress: Progress | None,
    metrics: Sequence[Metric],
    is_fallback: bool,
    n_days: int,
    is_unchecked: bool = False,
    is_old: bool = False,
) -> Decision:
    """Judge each arm of `decisions`, and return the best.

    A fallback's horizon is one that the user never vouched for, so no decision on the
    primary metric rests on it. There, and if the carryover `is_unchecked`, a reason
    carries its condition. A result that `is_old` keeps the words of its release.
    """
    found = []
    signs = pd.Series({one.name: -1 if one.lower_is_better else 1 for one in metrics})
    is_interim = progress is not None and progress.is_interim
    for arm, rows in table.reset_index("arm").groupby("arm", sort=False, dropna=False):
        arm = arm.item() if isinstance(arm, np.generic) else arm
        status, reason = _judge(
            rows, is_interim, is_fallback, is_fallback or is_unchecked, is_old
        )
        action = WAIT if status == "distrusted" and is_interim else _ACTIONS[status]
        loss = -signs.iloc[0] * rows["estimate"].fillna(0).iloc[0]
        known = Outlook()
        primary = rows.iloc[0]
        unproven = _unproven(rows)
        is_open = primary["verdict"] == INCONCLUSIVE or (
            primary["gain"] and len(unproven)
        )
        if action == UNCLEAR and is_open:
            known = outlook(rows, unproven, signs, metrics[0].margin, n_days, is_old)
        stated = primary["assumes"], str(progress or ""), *known, status
        rank = [SHIP, WAIT, UNCLEAR, DROP].index(action), loss
        found.append(
            (rank, Decision(action, reason, None if pd.isna(arm) else arm, *stated))
        )
    return min(found, key=lambda pair: pair[0])[1]
