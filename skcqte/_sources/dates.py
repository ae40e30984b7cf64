"""Dates and timestamps from text, with day and month decided by the whole column."""

import datetime
import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._messages import message, setting
from skcqte._settings.choices import DATE_ORDERS
from skcqte._sources.digits import as_calendar, as_count
from skcqte._text import show, show_all
from skcqte.exceptions import InputError

_NUMERIC = (
    r"^(?:[^\W\d]+\.?,? )?(\d{1,4}) ?[./-] ?(\d{1,2}) ?[./-] ?(\d{1,4})\.?(?!\d)(.*)$"
)
_OFFSET_PARTS = r"\d:\d\d\D*?(?:[.,]\d+)?\D*([+-]\d\d):?(\d\d)?$"
_OFFSETS_COMPARED = 20_000  # of the distinct times, evenly spread
_CHANGES = 4  # days with two offsets, which one zone has in two years
_OFFSET = (
    r"(?i)\d:\d\d(?:[.,]\d+)? ?(?:[ap]m)? ?"
    r"(?:Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)$"
)
_BASIC = r"^(\d{4})(\d\d)(\d\d)[T ](\d\d):?(\d\d)?:?(\d\d)?"
_PLAIN = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?"
_LATE = r"[ T]24(?::00|$)"
_NAMED_MONTH = (
    r"(?i)^(?=.*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))(?=.*\d\D+\d)"
)


def looks_like_dates(column: pd.Series) -> bool:
    """Say whether a column's first value is a date, or is written as one."""
    first = column.iloc[:1]
    if isinstance(first.iloc[0], str):
        return bool(
            first.str.match(_NUMERIC).all() or first.str.match(_NAMED_MONTH).all()
        )
    return isinstance(first.iloc[0], datetime.date)


def _dates_in_order(parts: pd.DataFrame, order: str) -> pd.Series:
    """Read three numbers as dates. A year of four digits in front fixes the order."""
    fields = dict(zip(order, parts.to_numpy(dtype=np.int64).T, strict=True))
    first, second, third = parts.to_numpy(dtype=np.int64).T
    year, month, day = np.where(
        first > 99, [first, second, third], [fields[f] for f in "ymd"]
    )
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    dates = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce")
    return dates.where((month <= 12) & (day <= 31)).set_axis(parts.index)


def _choose_order(
    parts: pd.DataFrame, text: pd.Series, what: str, order: str | None
) -> pd.Series:
    readings = {
        one: _dates_in_order(parts, one) for one in ([order] if order else DATE_ORDERS)
    }
    valid = {one: dates for one, dates in readings.items() if dates.notna().all()}
    if not valid:
        closest = min(readings.values(), key=lambda dates: dates.isna().sum())
        raise InputError(
            "{what} has {cell}, which is not a date in the order set by {source}. "
            "Correct it, or write the dates as 2024-04-23.",
            what=what,
            cell=show(text[closest.index[closest.isna()][0]]),
            source=setting("date_order") if order else "the other rows",
        )
    # With years of two digits, reading a day as the year spreads weeks over decades.
    span = {one: (dates.max() - dates.min()).days for one, dates in valid.items()}
    valid = {
        one: dates
        for one, dates in valid.items()
        if span[one] <= max(730, min(span.values()))
    }
    first, *others = valid.values()
    for other in others:
        if (first != other).any():
            row = (first != other).idxmax()
            raise InputError(
                "{what} is ambiguous: {cell} can be {first:%d %B %Y} or "
                "{other:%d %B %Y}, and no other date settles it. Set {@date_order} to "
                "{orders}.",
                what=what,
                cell=show(text[row]),
                first=first[row],
                other=other[row],
                orders=" or ".join(valid),
            )
    return first


def _from_text(
    text: pd.Series,
    what: str,
    order: str | None,
    timezone: Any,
    notes: list[str],
) -> pd.Series:
    """Parse distinct strings."""
    text = text.str.strip().str.replace(r"\s+", " ", regex=True)
    written = text.copy()
    if re.match(r"\d{8}[T ]", text.iloc[0]):  # ISO 8601's basic form
        text = text.str.replace(_BASIC, _extended, regex=True)
    if not text.str.match(r"\d{4}-\d\d-\d\d").all():
        parts = text.str.extract(_NUMERIC).dropna()
        if len(parts):
            dates = _choose_order(parts[[0, 1, 2]], text, what, order)
            clock = (
                parts[3]
                .str.lstrip(" ,T")
                .str.replace(r"^(\d\d?)\.(\d\d)\b", r"\1:\2", regex=True)
            )
            clock = clock.str.replace(r"^(\d\d?:\d\d)\.(\d\d)$", r"\1:\2", regex=True)
            clock = clock.str.replace(r"^(\d):", r"0\1:", regex=True)
            text[parts.index] = (dates.astype(str) + " " + clock).str.rstrip()

    late = text.str.contains(_LATE)
    if late.any():
        text = text.str.replace(_LATE, " 00:00", regex=True)
    has_offset = text.str.contains(_OFFSET)
    if has_offset.any() and not has_offset.all():
        raise ValueError(
            f"{what} mixes times with a UTC offset, such as "
            f"{show(written[has_offset].iloc[0])}, and without, such as "
            f"{show(written[~has_offset].iloc[0])}. Write all alike."
        )
    options: dict[str, Any] = {"errors": "coerce", "utc": bool(has_offset.any())}
    times = pd.to_datetime(text, format="ISO8601", **options)
    # The general parser invents what is missing, so it gets only whole dates.
    rest = times.isna() & (
        text.str.match(r"\d{4}-\d\d-\d\d") | text.str.match(_NAMED_MONTH)
    )
    if rest.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loose = pd.to_datetime(
                text[rest].str.replace(r"(UTC|GMT)(?=[+-])", "", regex=True),
                format="mixed",
                **options,
            )
        if loose.dtype.kind == "M" and loose.dt.tz == times.dt.tz:
            times = times.dt.as_unit("us").fillna(
                loose[loose.dt.year > 1900].dt.as_unit("us")
            )
    if times.isna().any():
        bad = written[times.isna()].iloc[0]
        raise ValueError(
            f"{what} has {show(bad)}, which is not a date or time. Correct or drop "
            "that row, or write it as 2024-04-23 06:30."
        )
    if times.dt.tz is not None and timezone is None:
        times = _in_own_offset(times, text, what)
    elif times.dt.tz is not None:
        notes += _note_clocks(times, text, what, timezone)
    return _after_midnights(times, late, what, notes) if late.any() else times


def _extended(basic: re.Match[str]) -> str:
    year, month, day, *clock = basic.groups("00")
    return f"{year}-{month}-{day} {':'.join(clock)}"


def _after_midnights(
    times: pd.Series, late: pd.Series, what: str, notes: list[str]
) -> pd.Series:
    """Put 24:00 at the end of its day, and move windows' ends to their starts."""
    has_midnight = (times[~late] == times[~late].dt.normalize()).any()
    times = times + pd.to_timedelta(late.astype(int), "D")
    gaps = times.sort_values().diff().dropna()
    length = gaps[gaps > pd.Timedelta(0)].min()
    is_grid = len(gaps) > 0 and pd.notna(length) and (gaps == length).mean() > 0.5
    if has_midnight or late[times.idxmin()] or not is_grid:
        notes.append(
            f"{what} has 24:00 on {late.sum():,} days, which is read as 00:00 of the "
            "next."
        )
        return times
    notes.append(
        f"{what} runs to 24:00, so each stamp is taken to end its window, and all rows "
        f"are moved back by {length.total_seconds() / 60:g} minutes. If they start "
        "their windows, write 24:00 as 00:00 of the next day."
    )
    return times - length


def read_times(
    column: pd.Series,
    notes: list[str],
    timezone: Any = None,
    order: str | None = None,
) -> pd.Series:
    """Return a column with no missing value as timestamps.

    Times with a zone or an offset are converted to `timezone`, if there is one.
    What had to be interpreted goes to `notes`.
    """
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M":
        zone = getattr(column.dtype.pyarrow_dtype, "tz", None)  # a date has none
        column = column.astype(
            pd.DatetimeTZDtype("us", zone) if zone else "datetime64[us]"
        )
    if column.dtype.kind != "M":
        codes, labels = pd.factorize(column)
        if isinstance(labels, pd.CategoricalIndex):
            labels = labels.astype(labels.categories.dtype)
        what = f"Column {show(column.name)}"
        times = _parse(pd.Series(labels), what, order, timezone, notes)
        column = pd.Series(times.array.take(codes), column.index, name=column.name)
    if column.dt.tz is not None and timezone is not None:
        return column.dt.tz_convert(timezone)
    return column


def _parse(
    values: pd.Series,
    what: str,
    order: str | None,
    timezone: Any,
    notes: list[str],
) -> pd.Series:
    if values.dtype.kind == "M":
        return values
    _refuse_half_converted(values, what)
    if re.fullmatch(
        _PLAIN, str(values.iloc[0])
    ):  # the usual case needs none of the rest
        with suppress(TypeError, ValueError), warnings.catch_warnings(action="ignore"):
            times = pd.to_datetime(values, format="ISO8601")
            if times.dtype.kind == "M" and times.dt.tz is None and times.notna().all():
                return times
    text = values.astype(str).str.strip()
    if (
        text.iloc[0].replace(".", "", 1).isdigit()
        and text.str.fullmatch(r"[0-9]+(\.[0-9]+)?").all()
    ):
        spelled = as_calendar(text, what, order)
        if spelled is None:
            return as_count(pd.to_numeric(text), what, notes)
        text = spelled
    return _from_text(text, what, order, timezone, notes)


def _refuse_half_converted(values: pd.Series, what: str) -> None:
    """Raise if a spreadsheet took as dates only those that it could read backwards."""
    if values.dtype != object:
        return
    is_date = np.array([isinstance(value, datetime.date) for value in values])
    if is_date.any() and all(value.day <= 12 for value in values[is_date]):
        text = values[~is_date].astype(str)
        if len(left := text[text.str.match(r"\d\d?[./-]")]):
            raise ValueError(
                f"{what} mixes dates with text such as {show(left.iloc[0])}, so the "
                "spreadsheet may have swapped day and month in the dates. Use the "
                "original export."
            )


def _offsets(text: pd.Series) -> pd.DataFrame:
    """Return the hours and the minutes of each time's offset, as they are written."""
    return text.str.strip().str.extract(_OFFSET_PARTS)


def _note_clocks(
    times: pd.Series, text: pd.Series, what: str, timezone: Any
) -> list[Finding]:
    """Say if the offsets are those of several zones, and not of one that changes."""
    some = slice(None, None, 1 + len(text) // _OFFSETS_COMPARED)
    parts = _offsets(text.iloc[some]).fillna("00")
    offsets = (parts[0] + ":" + parts[1]).replace("00:00", "+00:00")
    is_mixed = offsets.groupby(times.iloc[some].dt.floor("D")).nunique() > 1
    if is_mixed.sum() <= _CHANGES:
        return []
    found = message(
        "{what} has the offsets {offsets} on the same days, so its rows come from "
        "several zones. All are put on the clock of {zone}, which gives the wrong arms "
        "if each place ran the schedule on its own clock. Then name the places in "
        "{@market}, and give {@timezone} a zone for each.",
        what=what,
        offsets=show_all(offsets.unique()),
        zone=timezone,
    )
    return [Finding(found, "zones")]


def _in_own_offset(times: pd.Series, text: pd.Series, what: str) -> pd.Series:
    offsets = _offsets(text).drop_duplicates()
    if len(offsets) > 1:
        raise InputError(
            "{what} has several UTC offsets, which do not tell when the clocks change. "
            "Set {@timezone} to the market's, such as 'Europe/Berlin', or to a zone "
            "for each {@market}.",
            what=what,
        )
    hours, minutes = offsets.iloc[0].fillna("00")
    return times if hours == "00" else times.dt.tz_convert(f"{hours}:{minutes}")
