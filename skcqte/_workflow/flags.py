"""A schedule's windows as the files that serve it: two flag services', and a table."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from skcqte._output import as_csv

_SECOND = 1_000_000


class Windows(NamedTuple):
    """When each arm runs. A window holds its start, and not its end."""

    # `start` and `end` in microseconds, any places, and `treatment`, in order.
    table: pd.DataFrame
    in_utc: bool  # or else on a clock whose zone is not known
    arms: list[Any]  # the old policy's label, then the others
    by_slot: bool = False  # whether its times only stand for numbered slots

    def value(self, arm: Any) -> Any:
        """Return what a flag serves: of two arms whether it is new, else its label."""
        return arm if len(self.arms) > 2 else bool(arm != self.arms[0])

    def rules(self) -> Iterator[tuple[dict[str, str], Any, list[list[int]]]]:
        """Yield each place by role, each new arm, and its windows in Unix seconds."""
        rows = self.table[self.table["treatment"] != self.arms[0]]
        roles = [role for role in ("market", "region") if role in rows]
        for (*place, arm), own in rows.groupby([*roles, "treatment"], sort=False):
            seconds = (own[["start", "end"]] // _SECOND).to_numpy().tolist()
            where = dict(zip(roles, map(str, place), strict=True))
            yield where, self.arms[self.arms.index(arm)], seconds


def _as_numbers_too(region: str) -> list[Any]:
    """Return a place's name, and the number that a context may hold for it."""
    is_number = re.fullmatch(r"0|-?[1-9][0-9]{0,14}", region)
    return [region, int(region)] if is_number else [region]


def _as_json(value: Any) -> str:
    return json.dumps(value, indent=1) + "\n"


def as_flagd(windows: Windows, flag: str) -> str:
    """Write a flag that flagd evaluates by its own clock."""
    now = {"var": "$flagd.timestamp"}
    names = {arm: str(arm) for arm in windows.arms}
    if len(names) == 2:
        names = dict(zip(windows.arms, ["off", "on"], strict=True))
    branches: list[Any] = []
    for place, arm, spans in windows.rules():
        times = [{"and": [{">=": [now, a]}, {"<": [now, b]}]} for a, b in spans]
        condition: dict[str, Any] = {"or": times}
        # As text and strictly, since "==" would take 02110 for 2110.
        is_here = [
            {"===": [{"cat": ["", {"var": [role, ""]}]}, name]}
            for role, name in place.items()
        ]
        if is_here:
            condition = {"and": [*is_here, condition]}
        branches += [condition, names[arm]]
    old = names[windows.arms[0]]
    definition = {
        "state": "ENABLED",
        "variants": {names[arm]: windows.value(arm) for arm in windows.arms},
        "defaultVariant": old,
        "targeting": {"if": [*branches, old]} if branches else {},
    }
    return _as_json({"flags": {flag: definition}})


def as_growthbook(windows: Windows, flag: str) -> str:
    """Write GrowthBook's `features`, for a context that has a `timestamp`."""
    rules = []
    for place, arm, spans in windows.rules():
        condition: dict[str, Any] = {
            role: {"$in": _as_numbers_too(name)} for role, name in place.items()
        }
        condition["$or"] = [{"timestamp": {"$gte": a, "$lt": b}} for a, b in spans]
        rules.append({"condition": condition, "force": windows.value(arm)})
    old = windows.value(windows.arms[0])
    return _as_json({flag: {"defaultValue": old, "rules": rules}})


def as_table(windows: Windows) -> str:
    """Write a CSV that is a schedule too."""
    form = "%Y-%m-%dT%H:%M:%SZ" if windows.in_utc else "%Y-%m-%d %H:%M:%S"
    times = {
        end: pd.to_datetime(windows.table[end], unit="us").dt.strftime(form)
        for end in ("start", "end")
    }
    return as_csv(windows.table.assign(**times))
