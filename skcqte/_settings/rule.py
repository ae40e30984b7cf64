"""Where and when a policy runs: as the texts of `only`, as clauses, and in words.

A text is ``NAME=LABEL`` or ``NAME=FROM..TO``. The policy runs where each name has one
of its labels or lies in one of its ranges. The names "hour", "weekday", "market" and
"region" are the experiment's own, and any other is a column's.
"""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from skcqte._messages import setting
from skcqte._text import first_few, shorten
from skcqte._validation import check_option, must_be

WEEKDAYS = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
]
OF_TIME = ("hour", "weekday")
_NUMBER = r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)?"


class Clause(NamedTuple):
    """One condition. Hours hold a range's start, and a column's bands its end."""

    name: str
    labels: Sequence[str] = ()
    ranges: Sequence[tuple[float, float]] = ()

    def texts(self) -> list[str]:
        """Write it for `only`."""
        ranges = (
            "..".join(f"{x:.12g}" if math.isfinite(x) else "" for x in ends)
            for ends in self.ranges
        )
        return [f"{self.name}={value}" for value in (*self.labels, *ranges)]

    def words(self) -> str:
        """Write it for a person."""
        labels = [shorten(label) for label in self.labels]
        if self.name == "hour":
            return "from " + _listed(map(_hours, self.ranges), "and")
        if self.name == "weekday":
            return "on " + _listed((f"{day}s" for day in labels), "and")
        if self.name in ("market", "region"):
            return "in " + _listed(labels, "and")
        values = [*labels, *(band_words(*ends) for ends in self.ranges)]
        return f"when {shorten(self.name)} is {_listed(values, 'or')}"


def _listed(items: Iterable[str], conjunction: str) -> str:
    *first, last = items = list(items)
    if len(items) > 8:
        return first_few(items)
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def _hours(ends: tuple[float, float]) -> str:
    start, end = (divmod(round(60 * x), 60) for x in ends)
    last = 24 if end == (24, 0) else end[0] % 24
    return f"{start[0] % 24:02}:{start[1]:02} to {last:02}:{end[1]:02}"


def band_words(low: float, high: float) -> str:
    """Name the numbers that are over `low` and at most `high`."""
    parts = [f"over {low:,.12g}"] * math.isfinite(low)
    parts += [f"up to {high:,.12g}"] * math.isfinite(high)
    return " ".join(parts)


def read_rule(texts: Iterable[str] | None) -> list[Clause]:
    """Read the texts of `only`."""
    clauses: dict[str, Clause] = {}
    for text in texts or ():
        name, _, value = text.partition("=")
        is_named = name in ("weekday", "market", "region")
        ends = None if is_named else re.fullmatch(rf"{_NUMBER}\.\.{_NUMBER}", value)
        if not (name and value):
            raise must_be(setting("only"), "like market=Rome or hour=16..20", text)
        if name == "weekday":
            check_option(value, setting("only") + "'s weekday", WEEKDAYS)
        one = clauses.get(name, Clause(name))
        if ends is None:
            one = one._replace(labels=[*one.labels, value])
        else:
            low, high = float(ends[1] or -math.inf), float(ends[2] or math.inf)
            one = one._replace(ranges=[*one.ranges, (low, high)])
        are_hours = not one.labels and all(0 <= a < b <= 48 for a, b in one.ranges)
        if name == "hour" and not are_hours:
            what = "like hour=16..20, or hour=22..29 past midnight"
            raise must_be(setting("only"), what, text)
        clauses[name] = one
    return list(clauses.values())


def rule_words(texts: Iterable[str]) -> str:
    """Write a rule for a person, such as "from 16:00 to 20:00, in Rome and Milan"."""
    return ", ".join(one.words() for one in read_rule(texts))
