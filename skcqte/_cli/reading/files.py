"""Any table file, by its content, with only the columns in use."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from skcqte._cli.reading.parquet import read_parquet
from skcqte._cli.reading.sheet import SAMPLE_ROWS, Sheet, name_key, tidy
from skcqte._cli.reading.source import ZIP, check_limit, first_bytes, opened
from skcqte._cli.reading.text import read_text
from skcqte._cli.reading.workbook import read_workbook

Also = Callable[[pd.Series], bool]
_SPACES = " \t\xa0\ufeff\x1a"


def read_file(
    path: Path,
    wanted: Sequence[str],
    encoding: str | None = None,
    sheet: str | None = None,
    also: Also = lambda _: False,
) -> Sheet:
    """Read the first column, those `wanted`, and any whose first rows `also` accepts.

    The header is the row with most of `wanted`.
    """
    notes: list[str] = []
    try:
        with opened(path, notes) as stream:
            return _read(stream, wanted, encoding, sheet, also, notes)
    except UnicodeError as error:
        raise ValueError(
            f"The file is not valid text: {error}. Set --encoding."
        ) from None


def _choose(wanted: Sequence[str], also: Also, sample: pd.DataFrame) -> list[int]:
    keys = set(map(name_key, wanted))
    return [
        i
        for i, name in enumerate(sample.columns)
        if i == 0
        or (is_named(name) and (name_key(name) in keys or also(sample.iloc[:, i])))
    ]


def is_named(name: str) -> bool:
    """Say whether a column has a name of its own, which a saved row index lacks."""
    return bool(name) and not name.startswith("Unnamed: ")


def _read(
    stream: IO[bytes],
    wanted: Sequence[str],
    encoding: str | None,
    sheet: str | None,
    also: Also,
    notes: list[str],
) -> Sheet:
    choose, delimiter = partial(_choose, wanted, also), None
    if first_bytes(stream) == b"PAR1":
        return Sheet(*read_parquet(stream, choose), None, notes)
    if first_bytes(stream) in (ZIP, b"\xd0\xcf\x11\xe0"):
        header, n_above, chunks = read_workbook(stream, wanted, sheet)
    else:
        header, n_above, delimiter, chunks = read_text(stream, wanted, encoding, notes)
    skipped = Counter({"above the header": n_above})
    cells, sample = _gather(
        chunks, list(map(tidy, header)), choose, delimiter is not None, skipped
    )
    if skipped := +skipped:
        counts = ", ".join(f"{count:,} {why}" for why, count in skipped.items())
        notes.append(
            f"{skipped.total():,} rows are not data, and were skipped: {counts}."
        )
    return Sheet(cells, sample, delimiter, notes)


def _gather(
    chunks: Iterator[pd.DataFrame],
    header: list[str],
    choose: Callable[[pd.DataFrame], list[int]],
    is_text: bool,
    skipped: Counter[str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the chosen columns of the rows of data, and a sample of all columns."""
    data = (_data_rows(rows, header, skipped) for rows in chunks if header)
    first = next((rows for rows in data if len(rows)), None)
    if first is None:
        raise ValueError("The file has no rows of data.")
    sample = _cleaned(first.head(SAMPLE_ROWS), False).set_axis(header, axis=1)
    chosen, parts, n_cells = choose(sample), [], 0
    for rows in itertools.chain([first], data):
        check_limit(n_cells := n_cells + len(rows) * len(chosen), "cells in use")
        parts.append(_cleaned(rows.iloc[:, chosen], is_text))
    return pd.concat(parts).set_axis([header[i] for i in chosen], axis=1), sample


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip(_SPACES)


def _data_rows(
    rows: pd.DataFrame, header: list[str], skipped: Counter[str]
) -> pd.DataFrame:
    """Drop and count empty rows, repeats of the header and comments.

    A comment starts with "#", and has only that cell, or a space next and no last cell.
    """
    cells = rows.to_numpy()
    codes, firsts = pd.factorize(cells[:, 0])
    starts = [cell.strip(_SPACES) if isinstance(cell, str) else None for cell in firsts]
    suspect = np.array(
        [s is not None and (s[:1] in ("", "#") or s == header[0]) for s in starts],
        dtype=bool,
    )
    kept = np.ones(len(rows), dtype=bool)
    for i in np.flatnonzero(suspect[codes]):
        row, start = cells[i], starts[codes[i]] or ""
        alone, why = all(map(_is_blank, row[1:])), None
        if alone and not start:
            why = "empty"
        elif start == header[0] and all(
            tidy(a) == b for a, b in zip(row, header, strict=True)
        ):
            why = "like the header"
        elif start[:1] == "#" and (
            alone
            or (start[:2] == "# " and _is_blank(row[-1]) and not start[2:].isdigit())
        ):
            why = "comments"
        if why:
            kept[i] = False
            skipped[why] += 1
    return rows if kept.all() else rows[kept]


def _cleaned(rows: pd.DataFrame, compact: bool) -> pd.DataFrame:
    """Mark blank cells as missing. Compact text takes a third of the memory."""
    if not (compact and find_spec("pyarrow")):
        return rows.mask(rows.map(_is_blank))
    rows = rows.astype("string[pyarrow]")
    return rows.apply(lambda column: column.mask(column.str.strip(_SPACES) == ""))
