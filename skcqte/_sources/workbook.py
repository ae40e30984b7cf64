"""An Excel workbook: the sheet that has the columns, and its rows."""

import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import IO, Any

import pandas as pd

from skcqte._optional import require
from skcqte._sources.sheet import HEADER_LINES, header_score
from skcqte._sources.streams import (
    LIMITS,
    ZIP,
    EmptyFileError,
    check_limit,
    first_bytes,
)
from skcqte._text import show, show_all, suggest
from skcqte.exceptions import InputError

Rows = Callable[[], Iterator[Sequence[Any]]]
_CHUNK_CELLS = 1_000_000


def _guarded(rows: Callable[[], Any]) -> Iterator[Any]:
    try:
        yield from rows()
    except MemoryError:
        raise
    except Exception as error:  # the readers share no base class for a damaged file
        raise ValueError(f"The file cannot be read as a workbook: {error}") from None


def _sheets(stream: IO[bytes]) -> Iterator[tuple[str, Rows]]:
    """Yield each sheet's name, and a way to read its rows that allocates no more."""
    if first_bytes(stream) != ZIP:  # the old format cannot hold much
        options = {
            "header": None,
            "dtype": object,
            "na_filter": False,
            "engine": "xlrd",
        }
        for name, cells in pd.read_excel(stream, None, **options).items():
            yield name, partial(cells.itertuples, index=False)
        return
    with warnings.catch_warnings(action="ignore"):  # of styles and the like
        book = require("openpyxl", "files").load_workbook(
            stream, read_only=True, data_only=True
        )
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        yield sheet.title, partial(sheet.iter_rows, values_only=True)


def _choose(sheets: dict[str, Rows], wanted: Sequence[str]) -> tuple[str, int]:
    """Return the sheet and the row that have most of the names."""
    scores = {
        (name, i): header_score(row[: LIMITS["columns"]], wanted)
        for name, rows in sheets.items()
        for i, row in enumerate(itertools.islice(_guarded(rows), HEADER_LINES))
    }
    if not scores:
        raise EmptyFileError
    best = max(scores, key=scores.__getitem__)
    alike = {
        name for (name, _), score in scores.items() if score[0] == scores[best][0] > 0
    }
    if len(alike) > 1:
        raise InputError(
            "The sheets {names} all have these columns. Set {@sheet}.",
            names=show_all(sorted(alike)),
        )
    return best


def read_workbook(
    stream: IO[bytes], wanted: Sequence[str], sheet: str | None
) -> tuple[list[Any], int, Iterator[pd.DataFrame]]:
    """Return the header, the rows above it, and the rows below."""
    is_new = first_bytes(stream) == ZIP
    require("openpyxl" if is_new else "xlrd", "files")
    if is_new:
        size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        check_limit(size, "unpacked bytes in a workbook")
    sheets = dict(_guarded(partial(_sheets, stream)))
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"There is no sheet {show(sheet)}. {suggest(sheet, sheets)}")
    name, start = _choose(sheets if sheet is None else {sheet: sheets[sheet]}, wanted)
    rows = itertools.islice(_guarded(sheets[name]), start, None)
    header = ["" if cell is None else cell for cell in next(rows)]
    check_limit(len(header), "columns")
    return header, start, _chunks(rows, len(header), start + 2)


def _chunks(rows: Iterator[Any], width: int, line: int) -> Iterator[pd.DataFrame]:
    """Yield the rows, indexed by their numbers, with "" for an empty cell."""
    cells = {}
    for n_rows, row in enumerate(rows, 1):
        check_limit(len(row), "columns")
        check_limit(n_rows, "rows")
        if len(row):
            values = ["" if cell is None else cell for cell in row[:width]]
            cells[line + n_rows - 1] = values + [""] * (width - len(values))
        if len(cells) * width >= _CHUNK_CELLS:
            yield pd.DataFrame(list(cells.values()), list(cells), dtype=object)
            cells = {}
    if cells:
        yield pd.DataFrame(list(cells.values()), list(cells), dtype=object)
