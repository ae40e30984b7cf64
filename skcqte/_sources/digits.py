"""Times that are written as digits alone: on a calendar where they can be."""

import pandas as pd

from skcqte._settings.choices import DATE_ORDERS
from skcqte._text import show
from skcqte.exceptions import InputError

_CLOCK_DIGITS = (0, 2, 4, 6, 9)
_SAMPLE = 2000


def _spell(digits: pd.Series, order: str, year_width: int) -> pd.Series:
    """Write digits of one length in ISO 8601, or as NaN where they are no time."""
    fields = {}
    start = 0
    for name in order:
        width = year_width if name == "y" else 2
        fields[name] = digits.str[start : start + width]
        start = start + width
    year = fields["y"] if year_width == 4 else "20" + fields["y"]
    date = year + "-" + fields["m"] + "-" + fields["d"]
    clock = digits.str[start:].str.ljust(9, "0")
    valid = pd.to_datetime(date, format="%Y-%m-%d", errors="coerce").dt.year.between(
        1970, 2099
    )
    valid &= clock.str.fullmatch(r"([01]\d|2[0-3])([0-5]\d){2}\d{3}|240{7}")
    time = (
        clock.str[:2]
        + ":"
        + clock.str[2:4]
        + ":"
        + clock.str[4:6]
        + "."
        + clock.str[6:]
    )
    return (date + " " + time).where(valid)


def as_calendar(text: pd.Series, what: str, order: str | None) -> pd.Series | None:
    """Return digits such as 2024050600 in ISO 8601, or None if they count something."""
    text = text.str.replace(r"\.0+$", "", regex=True)
    length = int(text.str.len().max())
    if text.str.contains(".", regex=False).any() or (length < 6 and order is None):
        return None
    if length < 14:
        length += length % 2  # a number loses its leading zero
    digits = text.str.zfill(length)
    sample = digits.iloc[:: 1 + len(digits) // _SAMPLE]
    shares = {
        (one, width): _spell(sample, one, width).notna().mean()
        for width in (4, 2)
        for one in ([order] if order else DATE_ORDERS)
        if length - 4 - width in _CLOCK_DIGITS
    }
    # A year of four digits in front leaves no doubt, even if some rows are wrong.
    forms = [form for form, share in shares.items() if share == 1]
    forms = [("ymd", 4)] if shares.get(("ymd", 4), 0) > 0.5 else forms
    readings = {form: _spell(digits, *form) for form in forms}
    if len(readings) > 1:
        # Reading a day or an hour as the year spreads weeks over decades.
        years = {form: one.str[:4].nunique() for form, one in readings.items()}
        most = max(2, min(years.values()))
        readings = {form: one for form, one in readings.items() if years[form] <= most}
        full = {form: one for form, one in readings.items() if form[1] == 4}
        readings = full or readings
    if not readings:
        return None
    first, *others = readings.values()
    if first.isna().any():
        raise ValueError(
            f"{what} has {show(text[first.isna().idxmax()])}, which is not a date or "
            "time like the others. Correct or drop that row."
        )
    if differing := [other for other in others if not other.equals(first)]:
        row = (differing[0] != first).idxmax()
        raise InputError(
            "{what} is ambiguous: {cell} can be {first} or {other}. Set {@date_order} "
            "to {orders}.",
            what=what,
            cell=show(text[row]),
            first=first[row][:16],
            other=differing[0][row][:16],
            orders=" or ".join(dict.fromkeys(form[0] for form in readings)),
        )
    return first


def as_count(values: pd.Series, what: str, notes: list[str]) -> pd.Series:
    """Read numbers as a spreadsheet's days or as Unix times, and say so."""
    times = None
    kind = "a spreadsheet's dates"
    if values.between(3e4, 8e4).all():
        times = pd.to_datetime(values, unit="D", origin="1899-12-30").dt.round("s")
    for unit, scale in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if values.between(3e8 * scale, 4e9 * scale).all():
            times = pd.to_datetime(values, unit=unit, utc=True)
            kind = "Unix times, in UTC"
    if times is None:
        raise ValueError(
            f"{what} holds numbers such as {values.iloc[0]}, which are neither dates, "
            "Unix times nor a spreadsheet's dates. Convert them to timestamps."
        )
    notes.append(
        f"{what} holds numbers, which were all read as {kind}: from "
        f"{times.min():%Y-%m-%d %H:%M} to {times.max():%Y-%m-%d %H:%M}."
    )
    return times
