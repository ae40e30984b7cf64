"""The names of the columns that a panel holds for percentiles and for segments.

They say all that is needed to read them, so a panel can be saved and read again.
"""

import re
from collections.abc import Callable, Iterable
from typing import Any

from skcqte._text import show

MAX_SEGMENTS = 50
NO_LABEL = "(empty)"  # the segment of the rows that have none
_PERCENTILE = r"[pP](-?\d+(?:\.\d+)?)"


def read_percentile(text: Any) -> float | None:
    """Return 90 for "p90", and None for any other kind of text."""
    if not (
        isinstance(text, str) and (found := re.fullmatch(_PERCENTILE, text.strip()))
    ):
        return None
    return check_percentile(float(found[1]))


def check_percentile(percentile: float) -> float:
    """Require a number strictly between 0 and 100."""
    if not 0 < percentile < 100:
        raise ValueError(
            "A percentile must lie strictly between 0 and 100, as in 'delay:p90', got "
            f"{show(f'p{percentile:g}')}."
        )
    return percentile


def split_percentile(name: Any, has: Callable[[str], bool]) -> tuple[Any, float | None]:
    """Split "delay:p90" into its column and 90. A column that has such a name wins."""
    if not isinstance(name, str) or has(name) or ":" not in name:
        return name, None
    column, _, rule = name.rpartition(":")
    percentile = read_percentile(rule)
    return (name, None) if percentile is None else (column.strip(), percentile)


def percentile_name(column: Any, percentile: float) -> str:
    """Name a percentile of a column."""
    return f"{column}:p{percentile:g}"


def count_name(name: str) -> str:
    """Name the number of the events that a percentile is taken of."""
    return f"{name} count"


def below_name(name: str, threshold: float) -> str:
    """Name the number of those at or below a threshold."""
    return f"{name} <= {float(threshold)!r}"


def thresholds_in(columns: Iterable[Any], name: str) -> list[float]:
    """Return the thresholds that a panel has for a percentile, in order."""
    pattern = re.escape(name) + r" <= ([-+.e\d]+)"
    found = (re.fullmatch(pattern, str(column)) for column in columns)
    return sorted(float(one[1]) for one in found if one)


def segment_name(column: Any, by: Any, label: str) -> str:
    """Name the part of a column that falls in a segment."""
    return f"{column} | {by}={label}"


def segments_in(columns: Iterable[Any], column: Any, by: Any) -> list[str]:
    """Return the segments that a panel has a column's parts for."""
    start = segment_name(column, by, "")
    return [one[len(start) :] for one in map(str, columns) if one.startswith(start)]


def check_segments(count: int, by: Any) -> None:
    """Refuse more segments than could be read."""
    if count > MAX_SEGMENTS:
        raise ValueError(
            f"{show(by)} has {count:,} levels, and the limit is {MAX_SEGMENTS} "
            "segments. Merge them into fewer, or choose another column."
        )
