"""The types of a large text file's columns, as SQL that takes only the plain form.

A cell in any other form stops the engine, which never gets to interpret it.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from skcqte._sources.scan import Part, UnscannableError
from skcqte._text import show

_STAMP = re.compile(
    r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d(:\d\d)?(\.\d{1,9})?"
    r"(Z| UTC|[-+]\d\d(?::?\d\d)?)?"
)
_REFUSE = "error('a cell is not written like the first ones')"


def time_cast(cells: pd.Series, has_timezone: bool) -> str:
    """Return the SQL for times like the first of `cells`. Any with an offset give UTC.

    Offsets may differ from row to row only if there is a timezone to settle the clock.
    """
    form = _STAMP.fullmatch(str(cells.iloc[0]))
    if form is None:
        raise UnscannableError(
            f"Column {show(cells.name)} is not written as 2024-04-23 06:30:00."
        )
    gap, seconds, fraction, offset = form.groups("")
    if not offset:
        clocks = ["%H:%M:%S", "%H:%M:%S.%n"] if seconds else ["%H:%M"]
        formats = [f"%Y-%m-%d{gap}{clock}" for clock in clocks]
        in_turn = formats[::-1] if fraction else formats
        return f"CAST(strptime(x, {in_turn}) AS TIMESTAMP)"
    is_alike = f"ends_with(x, '{offset}')"
    if has_timezone:
        is_alike += r" OR regexp_matches(x, ':\d\d(\.\d+)?(Z|[-+]\d\d(:?\d\d)?)$')"
    utc = "make_timestamp(epoch_us(CAST(x AS TIMESTAMPTZ)))"
    return f"CASE WHEN {is_alike} THEN {utc} ELSE {_REFUSE} END"


def number_cast(mark: str | None) -> str:
    """Return the SQL for numbers with a decimal mark, or with None for whole ones."""
    if mark == ".":
        return "CAST(x AS DOUBLE)"
    digits = "replace(x, ',', '.')" if mark == "," else "x"
    return (
        f"CASE WHEN contains(x, '.') THEN {_REFUSE} ELSE CAST({digits} AS DOUBLE) END"
    )


BLANK_AS_NULL = "nullif(trim(x), '')"


def with_casts(
    parts: Sequence[Part], casts: Mapping[str, str], zones: Mapping[str, Any]
) -> list[Part]:
    """Type the named columns of the parts that are text. In a cast, x is the column."""
    typed = []
    for part in parts:
        if part.is_text:
            columns = [f"c{i}" for i in range(len(part.columns))]
            for name, cast in casts.items():
                i = part.place(name)
                columns[i] = re.sub(r"\bx\b", f"c{i}", cast) + f" AS c{i}"
            frame = nw.from_native(part.frame.to_native().project(", ".join(columns)))
            own = {part.place(name): zone for name, zone in zones.items() if zone}
            part = part._replace(frame=frame, zones=own, is_text=False)
        typed.append(part)
    return typed
