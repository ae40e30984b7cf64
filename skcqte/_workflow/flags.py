"""A schedule's windows as the files that serve it: flag services', and a table."""

import json
import math
import re
import string
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._output import as_csv
from skcqte._settings.rule import Clause
from skcqte._table.outcomes import NO_LABEL
from skcqte.exceptions import InputError

_SECOND = 1_000_000
_LETTERS = string.ascii_letters  # for the arms, from the old policy on
_LISTED = 100  # the characters that flagd's rule for one window takes


class Windows(NamedTuple):
    """When each arm runs. A window holds its start, and not its end."""

    # `start` and `end` in microseconds, any places, and `treatment`, in order.
    table: pd.DataFrame
    in_utc: bool  # or else on a clock whose zone is not known
    arms: list[Any]  # the old policy's label, then the others
    by_slot: bool = False  # whether its times only stand for numbered slots
    zone: Any = None  # that the schedule's own times had
    conditions: Sequence[Clause] = ()  # on the context, without which no new arm runs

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


def _values(clause: Clause) -> list[Any]:
    """Return all that a context may hold for a clause's labels."""
    others: dict[str, list[Any]] = {
        "True": ["True", True],
        "False": ["False", False],
        NO_LABEL: [""],
    }
    return [x for one in clause.labels for x in others.get(one, _as_numbers_too(one))]


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def _flagd_letter(spans: list[tuple[int, int, str]]) -> dict[str, Any]:
    """Return the rule that gives the present arm's letter, from (start, end, letter).

    flagd parses a whole rule in each evaluation, so the arms are one string with a
    letter for each step. Only windows whose ends share no long step are listed.
    """
    now = {"var": "$flagd.timestamp"}

    def within(start: int, end: int) -> dict[str, Any]:
        return {"and": [{">=": [now, start]}, {"<": [now, end]}]}

    first = min(span[0] for span in spans)
    last = max(span[1] for span in spans)
    step = math.gcd(*(end - first for span in spans for end in span[:2]))
    if (last - first) // step > _LISTED * len(spans):
        listed = (part for a, b, letter in spans for part in (within(a, b), letter))
        return {"if": [*listed, _LETTERS[0]]}
    # The string starts a step early, as some versions of flagd cannot divide 0.
    origin = first - step
    letters = np.full((last - origin) // step, _LETTERS[0])
    for start, end, letter in spans:
        letters[(start - origin) // step : (end - origin) // step] = letter
    position = {"/": [{"-": [now, origin]}, step]}
    present = {"substr": ["".join(letters), position, 1]}
    return {"if": [within(first, last), present, _LETTERS[0]]}


def _flagd_is(name: str, label: str) -> dict[str, Any]:
    # As text and strictly, since "==" would take 02110 for 2110.
    return {"===": [{"cat": ["", {"var": [name, ""]}]}, label]}


def _flagd_holds(clause: Clause) -> dict[str, Any]:
    """Return a rule's clause. A number that the context lacks is in no range."""
    name = clause.name
    texts = [str(x).lower() if isinstance(x, bool) else x for x in _values(clause)]
    options = [_flagd_is(name, x) for x in dict.fromkeys(texts) if isinstance(x, str)]
    for low, high in clause.ranges:
        bounds = {">": low, "<=": high}.items()
        tests = [{k: [{"var": name}, x]} for k, x in bounds if math.isfinite(x)]
        options.append({"and": [{"!": _flagd_is(name, "")}, *tests]})
    return {"or": options}


def _as_flagd(windows: Windows, flag: str) -> dict[str, Any]:
    """Return a flag that flagd evaluates by its own clock.

    It cannot look up a variant whose name has some marks, so labels are only values.
    """
    if len(windows.arms) > len(_LETTERS):
        raise ValueError(
            f"A flag has at most {len(_LETTERS)} arms. Check their column."
        )
    letters = dict(zip(windows.arms, _LETTERS, strict=False))
    by_place: dict[tuple[tuple[str, str], ...], list[tuple[int, int, str]]] = {}
    for place, arm, spans in windows.rules():
        own = by_place.setdefault(tuple(place.items()), [])
        own += [(start, end, letters[arm]) for start, end in spans if start < end]
    branches: list[Any] = []
    for names, own in by_place.items():
        is_here = [_flagd_is(name, label) for name, label in names]
        is_here += map(_flagd_holds, windows.conditions)
        branches += [{"and": is_here} if is_here else True, _flagd_letter(own)]
    targeting = {"if": [*branches, _LETTERS[0]]}
    variants = letters
    if len(letters) == 2:
        variants = dict(zip(windows.arms, ["off", "on"], strict=True))
        targeting = {"if": [{"===": [targeting, _LETTERS[1]]}, "on", "off"]}
    definition = {
        "state": "ENABLED",
        "variants": {name: windows.value(arm) for arm, name in variants.items()},
        "defaultVariant": variants[windows.arms[0]],
        "targeting": targeting if branches else {},
    }
    return {"flags": {flag: definition}}


def _growthbook_holds(clause: Clause) -> dict[str, Any]:
    options: list[dict[str, Any]] = [{"$in": _values(clause)}] * bool(clause.labels)
    options += [{"$exists": False}] * (NO_LABEL in clause.labels)
    for ends in clause.ranges:
        bounds = zip(("$gt", "$lte"), ends, strict=True)
        options.append(
            {"$exists": True} | {k: x for k, x in bounds if math.isfinite(x)}
        )
    return {"$or": [{clause.name: one} for one in options]}


def _growthbook_rules(windows: Windows) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield each condition with the value that it forces. Places can share one."""
    alike: dict[Any, list[str]] = {}
    for place, arm, spans in windows.rules():
        *outer, (role, name) = place.items() or [("", "")]
        key = tuple(outer), role, windows.value(arm), tuple(map(tuple, spans))
        alike.setdefault(key, []).append(name)
    for (others, role, value, times), names in alike.items():
        places = {k: [v] for k, v in others} | ({role: names} if role else {})
        condition: dict[str, Any] = {
            k: {"$in": [x for name in v for x in _as_numbers_too(name)]}
            for k, v in places.items()
        }
        condition["$or"] = [{"timestamp": {"$gte": a, "$lt": b}} for a, b in times]
        if windows.conditions:
            condition["$and"] = list(map(_growthbook_holds, windows.conditions))
        yield condition, value


def _as_growthbook(windows: Windows, flag: str) -> dict[str, Any]:
    """Return the `features` of GrowthBook's SDKs, for a context with a `timestamp`."""
    rules = [{"condition": k, "force": v} for k, v in _growthbook_rules(windows)]
    return {flag: {"defaultValue": windows.value(windows.arms[0]), "rules": rules}}


def _as_growthbook_request(windows: Windows, flag: str) -> dict[str, Any]:
    """Return the body of POST /api/v2/features, in which all values are strings."""

    def as_string(value: Any) -> str:
        return value if isinstance(value, str) else json.dumps(value)

    old = windows.value(windows.arms[0])
    rules = [
        {
            "type": "force",
            "value": as_string(value),
            "condition": _compact(condition),
            "enabled": True,
            "allEnvironments": True,
        }
        for condition, value in _growthbook_rules(windows)
    ]
    return {
        "id": flag,
        "valueType": {bool: "boolean", str: "string"}.get(type(old), "number"),
        "defaultValue": as_string(old),
        "rules": rules,
    }


def as_flag(windows: Windows, to: str, flag: str) -> str:
    """Write a flag for a service, unless it is more than that service takes."""
    write, most = {
        "flagd": (_as_flagd, 4_000_000),
        "growthbook": (_as_growthbook, math.inf),
        "growthbook-api": (_as_growthbook_request, 2_000_000),
    }[to]
    text = _compact(write(windows, flag)) + "\n"
    if len(text) > most:
        raise InputError(
            "The flag would take {size:.1f} MB, and {service} takes at most {most:g}. "
            "Export each part of the markets as a flag of its own, from its rows of "
            "the schedule, or set {@to=windows} for a scheduler of your own.",
            size=len(text) / 1e6,
            service=to,
            most=most / 1e6,
        )
    return text


def as_table(windows: Windows) -> str:
    """Write a CSV that is a schedule too."""
    if windows.conditions:
        raise InputError(
            "The rule runs the policy {words}, which a table of times cannot say. Set "
            "{@to=flagd}, or export a flag for GrowthBook.",
            words=windows.conditions[0].words(),
        )
    form = "%Y-%m-%dT%H:%M:%SZ" if windows.in_utc else "%Y-%m-%d %H:%M:%S"
    times = {
        end: pd.to_datetime(windows.table[end], unit="us").dt.strftime(form)
        for end in ("start", "end")
    }
    return as_csv(windows.table.assign(**times))
