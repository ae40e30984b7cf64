"""A CSV, TSV, Parquet or Excel file as a table whose cells are not yet typed."""

import codecs
import csv
import gzip
import io
import itertools
import re
import sys
import unicodedata
import zipfile
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from skcqte._optional import require
from skcqte._text import show, show_all, suggest

_DELIMITERS = ",;\t|"
_HEADER_LINES = 50  # searched for the header
_SPARE_FIELDS = 8  # empty ones that a row may have past the header's
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]


def tidy(text: Any) -> str:
    """Remove stray spaces and invisible marks from a name or a label."""
    text = re.sub(
        "[\ufeff\u200b-\u200f\x1a]", "", unicodedata.normalize("NFC", str(text))
    )
    return " ".join(text.split())


def name_key(name: Any) -> str:
    """Return what two spellings of a column's name have in common."""
    return re.sub(r"[\s_-]+", "_", tidy(name).casefold())


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table as read. Its index is the number of each row in the file."""

    cells: pd.DataFrame
    delimiter: str | None
    notes: list[str]

    def find(self, name: str, flag: str) -> str:
        """Return the column that the user means by a name."""
        names = list(self.cells.columns)
        found = [one for one in names if one == tidy(name)]
        found = found or [one for one in names if name_key(one) == name_key(name)]
        if not found:
            raise ValueError(
                f"There is no column {show(name)} for {flag}. {suggest(name, names)}"
            )
        if len(found) > 1:
            raise ValueError(f"Two columns are named {show(name)}. Rename or drop one.")
        return found[0]


def _matches(cells: Iterable[Any], wanted: Sequence[str]) -> int:
    return len({name_key(cell) for cell in cells} & set(map(name_key, wanted)))


def _header_score(row: Sequence[Any], wanted: Sequence[str]) -> tuple[int, int]:
    """Rank a row as the header: by the names that it has, then by its width."""
    return _matches(row, wanted), sum(
        bool(tidy(cell)) for cell in row if pd.notna(cell)
    )


def _decode(
    data: bytes, wanted: Sequence[str], encoding: str | None, notes: list[str]
) -> str:
    marked = next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    if not (encoding or marked) and data[:200].count(0) > 20:
        marked = (
            "utf-16-le"
            if data[1:200:2].count(0) > data[:200:2].count(0)
            else "utf-16-be"
        )
    try:
        return data.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(
            f"--encoding is {show(encoding)}, which is not known."
        ) from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise ValueError(
                f"The file is not valid text: {error}. Set --encoding."
            ) from None

    # Code pages differ only in letters, and the names asked for can tell them apart.
    detected = require("charset_normalizer", "files").from_bytes(
        data, cp_isolation=_CODE_PAGES
    )
    plausible = [name for match in detected for name in match.could_be_from_charset]

    def rank(name: str) -> tuple[int, bool, bool]:
        head = data[:20_000].decode(name, errors="replace").casefold()
        return (
            sum(one.casefold() in head for one in wanted),
            name in plausible,
            name == "cp1252",
        )

    for name in sorted(plausible + _CODE_PAGES, key=rank, reverse=True):
        try:
            text = data.decode(name)
        except UnicodeDecodeError:
            continue
        notes.append(
            f"The file is not UTF-8, and was read as {name}. If names look wrong, set "
            "--encoding."
        )
        return text
    raise ValueError("The file is not text in any usual encoding. Set --encoding.")


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _read_text(text: str, wanted: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """Return the rows from the header on, and the delimiter."""
    text = text.rstrip("\0")
    if (nul := text.find("\0")) >= 0:  # the parser would cut a value short there
        line = text.count("\n", 0, nul) + 1
        raise ValueError(
            f"Line {line} has a NUL character, so the file is damaged or is not text. "
            "Export it again."
        )
    stream = io.StringIO(text, newline=None)
    lines = list(itertools.islice(stream, _HEADER_LINES)) or [""]
    start, delimiter = max(
        itertools.product(range(len(lines)), _DELIMITERS),
        key=lambda at: _header_score(_split(lines[at[0]], at[1]), wanted),
    )
    width = len(_split(lines[start], delimiter))
    # Blank lines stand in for the title, so that line numbers stay the file's.
    body = "\n" * start + "".join(lines[start:]) + stream.read()
    try:
        rows = pd.read_csv(
            io.StringIO(body),
            sep=delimiter,
            names=range(width + _SPARE_FIELDS),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"The file is not a table: {error}".strip() + " Check its quotes."
        ) from None
    rows.index += 1
    rows = rows.iloc[start:].fillna("")
    spilled = (rows.iloc[:, width:].apply(lambda c: c.str.strip()) != "").any(axis=1)
    if spilled.any():
        line = spilled.idxmax()
        raise ValueError(
            f"Line {line} has more fields than the header's {width}. Put quotes around "
            f"values that contain {show(delimiter)}."
        )
    return rows.iloc[:, :width], delimiter


def _read_workbook(
    data: bytes, wanted: Sequence[str], sheet: str | None
) -> pd.DataFrame:
    """Return the rows from the header on, of the sheet that has the names."""
    engine = "openpyxl" if data.startswith(b"PK") else "xlrd"
    require(engine, "files")
    try:
        sheets = pd.read_excel(
            io.BytesIO(data),
            None,
            header=None,
            dtype=object,
            na_filter=False,
            engine=engine,
        )
    except Exception as error:  # the readers share no base class for a damaged file
        raise ValueError(f"The file cannot be read as a workbook: {error}") from None
    if sheet is not None:
        if sheet not in sheets:
            raise ValueError(
                f"There is no sheet {show(sheet)}. {suggest(sheet, sheets)}"
            )
        sheets = {sheet: sheets[sheet]}
    scores = {
        (name, i): _header_score(row, wanted)
        for name, rows in sheets.items()
        for i, row in enumerate(rows.head(_HEADER_LINES).to_numpy())
    }
    if not scores:
        return pd.DataFrame()
    name, start = max(scores, key=scores.__getitem__)
    alike = {
        one
        for (one, _), score in scores.items()
        if score[0] == scores[name, start][0] > 0
    }
    if len(alike) > 1:
        raise ValueError(
            f"The sheets {show_all(sorted(alike))} all have these columns. Set --sheet."
        )
    return sheets[name].iloc[start:].rename(index=lambda i: i + 1)


def _unpack(data: bytes) -> bytes:
    """Return the content of a gzip file, or of a zip file with one member."""
    try:
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        if data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = [
                    m for m in archive.namelist() if not m.startswith("__MACOSX")
                ]
                return archive.read(members[0]) if len(members) == 1 else data
    except (EOFError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"The file is damaged: {error}") from None
    return data


def read_sheet(
    data: bytes,
    wanted: Sequence[str],
    encoding: str | None = None,
    sheet: str | None = None,
) -> Sheet:
    """Read a file by its content. The header is the row with most of `wanted`.

    Empty rows, repeats of the header, comment lines and columns with no name go.
    """
    data, delimiter, notes = _unpack(data), None, list[str]()
    if data.startswith(b"PAR1"):
        require("pyarrow", "files")
        cells = pd.read_parquet(io.BytesIO(data))
        cells = cells.reset_index(drop=cells.index.names == [None]).rename(columns=tidy)
        cells.index += 1
    else:
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            rows = _read_workbook(data, wanted, sheet)
        else:
            rows, delimiter = _read_text(_decode(data, wanted, encoding, notes), wanted)
        cells = _below_header(rows) if len(rows) else rows
    if cells.empty:
        raise ValueError("The file has no rows of data.")
    return Sheet(cells, delimiter, notes)


def _below_header(rows: pd.DataFrame) -> pd.DataFrame:
    header = [tidy(name) for name in rows.iloc[0]]
    text = (
        rows.iloc[1:]
        .astype(str)
        .apply(lambda column: column.str.strip(" \t\xa0\ufeff\x1a"))
    )
    blank = text == ""
    comment = text.iloc[:, 0].str.startswith("#") & blank.iloc[:, -1]
    kept = ~(blank.all(axis=1) | (text == header).all(axis=1) | comment)
    cells = rows.iloc[1:].mask(blank)[kept].set_axis(header, axis=1)
    return cells.loc[
        :, [bool(name) and not name.startswith("Unnamed: ") for name in header]
    ]


def read_file(
    path: Path, wanted: list[str], o: Namespace, sheet: str | None = None
) -> Sheet:
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {show(str(path))}: {error.strerror}.") from None
    return read_sheet(data, wanted, o.encoding, sheet)
