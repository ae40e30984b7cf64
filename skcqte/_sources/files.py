"""Any table file, by its content, with only the columns in use."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from skcqte._sources.folders import partition_values
from skcqte._sources.parquet import read_parquet
from skcqte._sources.sheet import SAMPLE_ROWS, TAIL_ROWS, Sheet, name_key, tidy
from skcqte._sources.streams import (
    ZIP,
    EmptyFileError,
    check_limit,
    first_bytes,
    opened,
)
from skcqte._sources.text import read_text
from skcqte._sources.workbook import read_workbook
from skcqte.exceptions import InputError

Also = Callable[[pd.Series], bool]
_SPACES = " \t\xa0\ufeff\x1a"


def read_file(
    path: Path,
    wanted: Sequence[str],
    encoding: str | None = None,
    sheet: str | None = None,
    also: Also = lambda _: False,
) -> Sheet:
    """Read the columns that are `wanted`, and any whose first rows `also` accepts.

    The header is the row with most of `wanted`.
    """
    notes: list[str] = []
    try:
        with opened(path, notes) as stream:
            found = read_stream(stream, wanted, encoding, sheet, also, notes)
    except UnicodeError as error:
        raise InputError(
            "The file is not valid text: {error}. Set {@encoding}.", error=error
        ) from None
    return with_partitions(found, path, wanted)


def with_partitions(sheet: Sheet, path: Path, wanted: Sequence[str]) -> Sheet:
    """Add the wanted columns that a file lacks, and the names of its folders have."""
    keys = set(map(name_key, wanted))
    columns = {
        tidy(name): value
        for name, value in partition_values(path).items()
        if name_key(name) in keys and not sheet.has(name)
    }
    if not columns:
        return sheet
    cells = sheet.cells.assign(**columns)
    return replace(sheet, cells=cells, sample=sheet.sample.assign(**columns))


def choose_columns(
    wanted: Sequence[str], also: Also, sample: pd.DataFrame
) -> list[int]:
    """Return the positions of the columns to keep."""
    keys = set(map(name_key, wanted))
    return [
        i
        for i, name in enumerate(sample.columns)
        if is_named(name) and (name_key(name) in keys or also(sample.iloc[:, i]))
    ]


def is_named(name: str) -> bool:
    """Say whether a column has a name of its own, which a saved row index lacks."""
    return bool(name) and not name.startswith("Unnamed: ")


def read_stream(
    stream: IO[bytes],
    wanted: Sequence[str],
    encoding: str | None,
    sheet: str | None,
    also: Also,
    notes: list[str],
) -> Sheet:
    """Do as `read_file` does, on bytes that are unpacked."""
    choose = partial(choose_columns, wanted, also)
    delimiter = None
    if first_bytes(stream) == b"PAR1":
        cells, sample = read_parquet(stream, choose, notes)
        return Sheet(cells, sample, cells.tail(TAIL_ROWS), None, notes)
    if first_bytes(stream) in (ZIP, b"\xd0\xcf\x11\xe0"):
        header, n_above, chunks = read_workbook(stream, wanted, sheet)
    else:
        (header, delimiter, n_above, _), chunks = read_text(
            stream, wanted, encoding, notes
        )
    skipped = Counter({"above the header": n_above})
    tables = _gather(chunks, header, choose, delimiter is not None, skipped)
    if skipped := +skipped:
        counts = ", ".join(f"{count:,} {why}" for why, count in skipped.items())
        notes.append(
            f"{skipped.total():,} rows are not data, and were skipped: {counts}."
        )
    return Sheet(*tables, delimiter, notes)


def _gather(
    chunks: Iterator[pd.DataFrame],
    names: list[Any],
    choose: Callable[[pd.DataFrame], list[int]],
    is_text: bool,
    skipped: Counter[str],
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the chosen columns of the rows of data, and their first and last whole."""
    header = list(map(tidy, names))
    data = (_data_rows(rows, header, names[0], skipped) for rows in chunks if header)
    first = next((rows for rows in data if len(rows)), None)
    if first is None:
        raise EmptyFileError
    sample = first.head(SAMPLE_ROWS)
    sample = sample.mask(sample.map(is_blank)).set_axis(header, axis=1)
    columns = {i: _Column(first[i], is_text) for i in choose(sample)}
    lines = []
    n_cells = 0
    tail = first[:0]
    for rows in itertools.chain([first], data):
        check_limit(n_cells := n_cells + len(rows) * len(columns), "cells in use")
        lines.append(rows.index.to_numpy(np.int32))
        tail = pd.concat([tail, rows.tail(TAIL_ROWS)]).tail(TAIL_ROWS)
        for i, column in columns.items():
            column.add(rows[i])
    index = pd.Index(np.concatenate(lines))
    cells = {i: pd.Series(one.array(), index, copy=False) for i, one in columns.items()}
    table = pd.DataFrame(cells, index, copy=False)
    table.columns = [header[i] for i in columns]
    return table, sample, tail.mask(tail.map(is_blank))


def is_blank(cell: Any) -> bool:
    """Say whether a cell is text with nothing to see in it."""
    return isinstance(cell, str) and not cell.strip(_SPACES)


def _data_rows(
    rows: pd.DataFrame, header: list[str], written: Any, skipped: Counter[str]
) -> pd.DataFrame:
    """Drop and count empty rows, repeats of the header and comments.

    A comment starts with "#", and has only that cell, or a space next and no last cell.
    """
    cells = rows.to_numpy()
    suspect = np.isin(cells[:, 0].astype("U1"), ["", "#", *_SPACES])
    suspect |= pd.Series(cells[:, 0]).isin({header[0], written}).to_numpy()
    kept = np.ones(len(rows), dtype=bool)
    for i in np.flatnonzero(suspect):
        row = cells[i]
        start = str(cells[i, 0]).strip(_SPACES)
        alone = all(map(is_blank, row[1:]))
        why = None
        if alone and not start:
            why = "empty"
        elif start == header[0] and all(
            tidy(a) == b for a, b in zip(row, header, strict=True)
        ):
            why = "like the header"
        elif start[:1] == "#" and (
            alone
            or (start[:2] == "# " and is_blank(row[-1]) and not start[2:].isdigit())
        ):
            why = "comments"
        if why:
            kept[i] = False
            skipped[why] += 1
    return rows if kept.all() else rows[kept]


class _Column:
    """One column's cells, gathered in as little memory as they allow."""

    def __init__(self, first: pd.Series, is_text: bool) -> None:
        # Labels repeat, and are kept once. Other text is compact only in Arrow.
        repeats = is_text and (
            first.nunique() < len(first) / 4 or not find_spec("pyarrow")
        )
        self._codes: dict[str, int] | None = {} if repeats else None
        self._is_text = is_text
        self._parts = list[Any]()

    def add(self, cells: pd.Series) -> None:
        """Take the next rows, with blank cells as missing."""
        if (known := self._codes) is not None:
            codes, labels = pd.factorize(cells.to_numpy())
            found = [
                -1 if is_blank(one) else known.setdefault(one, len(known))
                for one in labels
            ]
            self._parts.append(np.array(found, np.int32)[codes])
        elif self._is_text:
            text = cells.astype("string[pyarrow]")
            self._parts.append(text.mask(text.str.strip(_SPACES) == ""))
        else:
            self._parts.append(cells.mask(cells.map(is_blank)))

    def array(self) -> Any:
        """Return all the cells."""
        if self._codes is None:
            return pd.concat(self._parts, ignore_index=True).array
        labels = pd.Index(list(self._codes), dtype=object)
        return pd.Categorical.from_codes(np.concatenate(self._parts), labels)
