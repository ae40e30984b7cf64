"""Numbers and labels from a file's cells, however they are spelled."""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._messages import message
from skcqte._output import from_cell
from skcqte._sources.currency import split_currency
from skcqte._sources.sheet import Sheet, tidy
from skcqte._text import first_few, show, show_all
from skcqte._typing import Floats, Ints
from skcqte.exceptions import InputError

_TRUTH = {
    **dict.fromkeys(["true", "yes", "wahr", "vrai", "verdadero", "vero", "waar"], 1),
    **dict.fromkeys(["false", "no", "falsch", "faux", "falso", "onwaar"], 0),
}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\\n"}
_NARROW = {0xFF01 + i: 0x21 + i for i in range(94)}  # from full-width characters
# As a clock, pandas, Python or ISO 8601 writes it. "5:12" could be hours or minutes.
_DURATION = re.compile(
    r"(-?\d+ days?,? \+?)?-?\d+:[0-5]\d:[0-5]\d(\.\d+)?|P[\d.DTHMS]+"
)
_DRESSED = r"[^\d\s.,+%-]|[.,]-$"  # more than a plain number has


def _number_pattern(decimal: str) -> str:
    point = re.escape(decimal)
    group = "[ '" + ("," if decimal == "." else ".") + "]"
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    )
    return rf"[+-]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


def _even(text: pd.Series) -> pd.Series:
    """Write full-width characters and odd spaces as the usual ones."""
    narrow = text.str.translate(_NARROW)
    return narrow.str.replace("[\xa0\u202f\u2009]", " ", regex=True).str.strip()


def _bare(text: pd.Series) -> pd.Series:
    """Strip what dresses a number: spaces, currency, other ways to write minus."""
    text = _even(text).str.replace(r'^\'|^="|"$', "", regex=True)
    dressed = text.str.contains(_DRESSED)
    text[dressed] = [split_currency(cell)[0] for cell in text[dressed]]
    text = (
        text.str.strip()
        .str.replace("\u2019", "'")
        .str.replace("^[\u2212\u2013]", "-", regex=True)
    )
    text = text.str.replace(r"^\((.*)\)$|^([^-]+)-$", r"-\1\2", regex=True)
    return text.str.replace(r"^- ", "-", regex=True)


def _plain_numbers(cells: pd.Index) -> Floats | None:
    """Read many cells fast, if they have a decimal point that can be nothing else."""
    if len(cells) < 1000 or cells.inferred_type != "string":
        return None
    head = cells[:1000].astype(object)
    if not head.str.fullmatch(r"-?\d*\.(\d\d?|\d{4,})").any():
        return None
    try:
        return cells.astype(np.float64).to_numpy()
    except (TypeError, ValueError):
        return None


def _readings(column: pd.Series) -> dict[str, pd.Series]:
    """Return a column's numbers under each decimal mark. What does not fit is NaN."""
    if column.dtype.kind in "mM":
        return dict.fromkeys(".,", pd.Series(np.nan, column.index))
    if column.dtype.kind in "biuf":
        return dict.fromkeys(".,", column.astype(float))
    codes, cells = pd.factorize(column)
    if isinstance(cells, pd.CategoricalIndex):
        cells = cells.astype(cells.categories.dtype)
    if (plain := _plain_numbers(cells)) is not None:
        return {".": pd.Series(plain[codes], column.index)}
    written = np.array([isinstance(cell, str) for cell in cells], dtype=bool)
    cells = pd.Series(np.asarray(cells, dtype=object))
    text = _bare(cells[written].astype(str))
    scale = np.where(text.str.endswith("%"), 0.01, 1.0)
    text = text.str.rstrip("% ")
    words = text.str.casefold().map(_TRUTH).astype(float)
    readings = {}
    for decimal in ".,":
        digits = text[text.str.fullmatch(_number_pattern(decimal))]
        digits = digits.str.replace(rf"[^\deE+{decimal}-]", "", regex=True).str.replace(
            ",", "."
        )
        values = pd.to_numeric(cells.mask(written), errors="coerce").astype(float)
        values[written] = (digits.astype(float).reindex(text.index) * scale).fillna(
            words
        )
        readings[decimal] = pd.Series(values.to_numpy()[codes], column.index)
    return readings


def likeliest_numbers(column: pd.Series) -> pd.Series:
    """Return a column's numbers under the mark that fits most, and NaN for the rest."""
    return max(_readings(column.dropna()).values(), key=pd.Series.count).reindex(
        column.index
    )


def has_numbers(column: pd.Series) -> bool:
    """Say whether any of a column's first cells is a number."""
    return any(v.notna().any() for v in _readings(column.dropna().head(1000)).values())


def _count_with(column: pd.Series, mark: str) -> int:
    """Count the cells of text that have a mark in them."""
    text = column.astype(str) if column.dtype == object else column
    return (
        int(text.str.contains(mark, regex=False).sum()) if hasattr(text, "str") else 0
    )


def _filled(column: pd.Series) -> pd.Series:
    """Drop the cells that are empty, or that say so in a word."""
    column = column.dropna()
    if column.dtype.kind in "biuf":
        return column
    words = [one for one in column.unique() if str(one).strip().casefold() in _MISSING]
    return column[~column.isin(words)]


def _note_percentages(column: pd.Series) -> list[str]:
    if not (count := _count_with(column, "%")):
        return []
    return [
        f"Column {show(column.name)} has {count:,} values in per cent, which were "
        "divided by 100."
    ]


def _note_currencies(column: pd.Series) -> list[str]:
    if column.dtype.kind in "biufmM":
        return []
    text = pd.Series(column.unique()).astype(str)
    dressed = _even(text[text.str.contains(_DRESSED)])
    marks = {split_currency(cell)[1] for cell in dressed} - {""}
    if len(marks) < 2:
        return []
    return [
        f"Column {show(column.name)} has the currency marks {show_all(sorted(marks))}, "
        "and its amounts are added as if they were in one. If they are not, convert "
        "them."
    ]


def _as_seconds(column: pd.Series) -> pd.Series | None:
    """Return a column of durations in seconds, or None for any other column."""
    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    if column.dtype.kind in "biufM" or not len(column):
        return None
    first = column.iloc[0]
    if not isinstance(first, datetime.timedelta) and not _DURATION.fullmatch(
        tidy(first)
    ):
        return None
    codes, cells = pd.factorize(column)
    text = pd.Series(list(map(tidy, cells)))
    lengths = pd.to_timedelta(
        text.where(text.str.fullmatch(_DURATION)), errors="coerce"
    )
    return pd.Series(lengths.dt.total_seconds().to_numpy()[codes], column.index)


def read_number_columns(
    sheet: Sheet,
    names: Sequence[str],
    decimal: str | None = None,
    optional: Collection[str] = (),
) -> dict[str, pd.Series]:
    """Return columns as floats. One that shows its decimal mark settles the others.

    Those that are `optional` may have empty cells, which become NaN.
    """
    fitting: dict[str, dict[str, pd.Series]] = {}
    for name in names:
        column = sheet.cells[name]
        if name in optional:
            column = _filled(column)
        sheet.refuse_empty(column)
        if (seconds := _as_seconds(column)) is None:
            readings = _readings(column)
        else:
            readings = dict.fromkeys(".,", seconds)
            text = f"Column {show(name)} has durations, which are read in seconds."
            sheet.notes.append(Finding(text, "input", "note"))
        readings = {k: v for k, v in readings.items() if decimal in (None, k)}
        readings = readings or {str(decimal): pd.Series(np.nan, column.index)}
        sheet.notes.extend(_note_percentages(column) + _note_currencies(column))
        fitting[name] = {k: v for k, v in readings.items() if np.isfinite(v).all()}
        if not fitting[name]:
            closest = max(
                readings.values(), key=lambda values: np.isfinite(values).sum()
            )
            row = closest.index[~np.isfinite(closest)][0]
            remedy = "Correct it, or use other columns."
            if tidy(column[row]).casefold() in _MISSING:
                remedy = "Fill in the value, or delete the row."
            raise ValueError(
                f"Column {show(name)} has {show(column[row])} in "
                f"{sheet.name_row(row)}, which is not a number like the others. "
                f"{remedy}"
            )

    shown = {
        mark for readings in fitting.values() if len(readings) == 1 for mark in readings
    }
    result = {}
    for name, readings in fitting.items():
        first, *other = readings.values()
        if other and not first.equals(other[0]):
            marks = shown or _marks_elsewhere(sheet, names)
            if len(marks) != 1:
                row = first.index[first != other[0]][0]
                raise InputError(
                    "Column {name} is ambiguous: {cell} in {row} can be {first:g} or "
                    "{other:g}. Set {@decimal} to '.' or ','.",
                    name=show(name),
                    cell=show(sheet.cells[name][row]),
                    row=sheet.name_row(row),
                    first=first[row],
                    other=other[0][row],
                )
            first = readings[next(iter(marks))]
        result[name] = first.reindex(sheet.cells.index)
    return result


def settled_mark(sheet: Sheet, names: Sequence[str], decimal: str | None) -> str | None:
    """Return the decimal mark, if a file's first rows settle it for all the others."""
    if decimal is not None:
        return decimal
    shown = set()
    for name in names:
        readings = _readings(_filled(sheet.cells[name]))
        fits = [mark for mark, values in readings.items() if values.notna().all()]
        shown |= set(fits) if len(fits) == 1 else set()
    if not shown and sheet.delimiter == ",":
        shown = _marks_elsewhere(sheet, names)
    return shown.pop() if len(shown) == 1 else None


def _marks_elsewhere(sheet: Sheet, names: Sequence[str]) -> set[str]:
    """Return the decimal marks that the unused columns and the delimiter imply."""
    marks: set[str] = set()
    for _, column in sheet.sample.drop(columns=list(names)).items():
        fits = [k for k, v in _readings(column.dropna()).items() if v.notna().all()]
        if len(fits) == 1 and not marks and sheet.delimiter != ",":
            sheet.notes.append(
                message(
                    "The decimal mark was taken to be {mark}, as in column {name}. "
                    "If that is wrong, set {@decimal}.",
                    mark=show(fits[0]),
                    name=show(column.name),
                )
            )
        marks |= set(fits) if len(fits) == 1 else set()
    if not marks and sheet.delimiter == ",":
        return (
            set()
            if any(_count_with(sheet.cells[name], ",") for name in names)
            else {"."}
        )
    return marks


def label_key(label: Any) -> int | str:
    """Return what all spellings of a label have in common: "TRUE" and "1.0" give 1."""
    text = (
        str(from_cell(tidy(label))).translate(_NARROW).casefold().replace("\u2212", "-")
    )
    if whole := re.fullmatch(r"([+-]?\d{1,15})(?:[.,]0+)?|(0)e-\d+", text):
        return int(whole[1] or whole[2])
    if re.fullmatch(r"[+-]?\d(?:[.,]\d+)?e[+-]\d\d", text):  # as a spreadsheet writes 1
        number = float(text.replace(",", "."))
        return int(number) if number.is_integer() else text
    return _TRUTH.get(text, text)


def as_spelled(spelling: Mapping[Any, Any], cell: Any) -> Any:
    """Write a label of another table as `read_label_column` wrote it in the data."""
    text = tidy(from_cell(cell))
    return spelling.get(text, spelling.get(label_key(cell), text))


def _codes_apart(cells: Any, codes: Ints, times: pd.Series) -> list[int | str]:
    """Return the labels' keys, in which 007 is not 7 if both are in use at once.

    If one follows the other, a spreadsheet has dropped the zeros of some files.
    """
    keys = [label_key(cell) for cell in cells]
    texts = [tidy(cell) for cell in cells]
    coded = [i for i, text in enumerate(texts) if text.isdecimal()]
    if len({keys[i] for i in coded}) == len({texts[i] for i in coded}):
        return keys
    spans = times.groupby(codes).agg(["min", "max"]).iloc[coded]
    for _, alike in spans.groupby([str(keys[i]) for i in coded]):
        if len(alike) > 1 and alike["min"].max() <= alike["max"].min():
            for i in alike.index:
                keys[i] = texts[i]
    return keys


def read_label_column(
    sheet: Sheet, column: pd.Series, times: pd.Series | None = None
) -> tuple[pd.Series, dict[Any, Any]]:
    """Give each of a sheet's labels one spelling. Also return that by `label_key`.

    With the rows' `times` they are codes of places, which keep any zeros in front.
    """
    sheet.refuse_empty(column)
    codes, cells = pd.factorize(column)
    counts = np.bincount(codes)
    if times is None:
        keys = [label_key(cell) for cell in cells]
    else:
        keys = _codes_apart(cells, codes, times)
    numbers = all(isinstance(key, int) for key in keys)
    if times is not None and any(re.match(r"0\d", tidy(cell)) for cell in cells):
        numbers = False
    spelling: dict[Any, Any] = {}
    merged = []
    for i in np.argsort(-counts, kind="stable"):  # the most common comes first
        if keys[i] in spelling:
            merged.append(i)
        spelling.setdefault(keys[i], keys[i] if numbers else tidy(cells[i]))
    if merged:
        pairs = first_few(
            f"{show(cells[i])} as {show(spelling[keys[i]])}" for i in merged
        )
        sheet.notes.append(
            f"Column {show(column.name)} has another spelling in "
            f"{counts[merged].sum():,} rows, and was read {pairs}."
        )
    labels = pd.Series([spelling[key] for key in keys])
    if len(column) > 100_000:  # a log of events: spare it a copy of each label
        labels = labels.astype("category")
    return labels.take(codes).set_axis(column.index).rename(column.name), spelling
