"""Delimited text: its encoding, its header, and its rows a chunk at a time."""

import codecs
import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, NamedTuple

import pandas as pd

from skcqte._messages import message
from skcqte._optional import require
from skcqte._sources.sheet import HEADER_LINES, header_score
from skcqte._sources.streams import BLOCK, blocks, check_limit, first_bytes
from skcqte._text import show
from skcqte.exceptions import InputError

_DELIMITERS = ",;\t|"
_SPARE_FIELDS = 4  # empty ones that a row may have past the header's
_CHUNK_CELLS = 2_000_000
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


class Header(NamedTuple):
    """Where a file's names are, and what parts its fields."""

    names: list[str]
    delimiter: str
    n_above: int  # lines, such as a title's
    n_lines: int  # up to the first row of data


def is_utf8(start: bytes) -> bool:
    """Say whether the first bytes of a file are text in UTF-8."""
    try:
        return "\0" not in codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return False


def _survey(stream: IO[bytes]) -> bytes | None:
    """Check the limits, and return some lines that are not UTF-8, if any."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    foreign = None
    n_feeds = n_returns = 0
    for block in blocks(stream):
        feeds = block.count(b"\n")
        returns = block.count(b"\r") if b"\r" in block else 0
        if len(block) == BLOCK and not feeds + returns:
            raise ValueError(
                f"The file has a line over the limit of {BLOCK:,} bytes, so it is not "
                "a table."
            )
        n_feeds = n_feeds + feeds
        n_returns = n_returns + returns
        check_limit(max(n_feeds, n_returns) - HEADER_LINES, "rows")
        try:
            if foreign is None and not block.isascii():
                decoder.decode(block)
        except UnicodeDecodeError as error:
            foreign = block[block.rfind(b"\n", 0, error.start) + 1 :][:100_000]
    return foreign


def _encoding(
    stream: IO[bytes], wanted: Sequence[str], given: str | None, notes: list[str]
) -> str:
    head = first_bytes(stream, 20_000)
    foreign = _survey(stream)
    if given:
        try:
            "a".encode(given)
        except LookupError:
            raise InputError(
                "{@encoding} is {given}, which is not known.", given=show(given)
            ) from None
        return given
    if marked := next(
        (name for mark, name in _MARKS.items() if head.startswith(mark)), None
    ):
        return marked
    if head[:200].count(0) > 20:
        return (
            "utf-16-le"
            if head[1:200:2].count(0) > head[:200:2].count(0)
            else "utf-16-be"
        )
    if foreign is None:
        return "utf-8"
    name = _code_page(head, foreign.rpartition(b"\n")[0] or foreign, wanted)
    notes.append(
        message(
            "The file is not UTF-8, and was read as {name}. If names look wrong, "
            "set {@encoding}.",
            name=name,
        )
    )
    return name


def _code_page(head: bytes, sample: bytes, wanted: Sequence[str]) -> str:
    """Code pages differ only in letters, which the names asked for can tell apart."""
    detected = require("charset_normalizer", "files").from_bytes(
        sample, cp_isolation=_CODE_PAGES
    )
    plausible = [name for match in detected for name in match.could_be_from_charset]

    def rank(name: str) -> tuple[int, bool, bool]:
        text = head.decode(name, errors="replace").casefold()
        return (
            sum(one.casefold() in text for one in wanted),
            name in plausible,
            name == "cp1252",
        )

    for name in sorted(plausible + _CODE_PAGES, key=rank, reverse=True):
        with suppress(UnicodeDecodeError):
            sample.decode(name)
            return name
    raise InputError("The file is not text in any usual encoding. Set {@encoding}.")


class _Body(io.TextIOBase):
    """Text for the parser, which would cut a value short at a NUL character."""

    def __init__(self, start: str, rest: IO[str], line: int) -> None:
        self._start = start
        self._rest = rest
        self._line = line

    def read(self, size: int | None = -1) -> str:
        text = self._start + self._rest.read(size or -1)
        self._start = ""
        text, nul, after = text.partition("\0")
        self._line += text.count("\n")
        rest = itertools.chain([after], iter(lambda: self._rest.read(BLOCK), ""))
        if nul and any(block.strip("\0") for block in rest):  # at the end it is padding
            raise ValueError(
                f"Line {self._line} has a NUL character, so the file is damaged or is "
                "not text. Export it again."
            )
        return text


def _record(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """Return the fields of the first record, and the number of lines that it takes."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader, []), reader.line_num
    except csv.Error:
        return [], 1


def _have_row_names(lines: list[str], delimiter: str, width: int) -> bool:
    """Say whether each row starts with a number that the header has no field for.

    R's write.table saves a table so. Its numbers are all different, and in quotes
    unless they count from 1.
    """
    rows = [_record([line], delimiter)[0] for line in lines if line.strip()]
    if len(rows) < 2 or any(len(row) != width + 1 for row in rows):
        return False
    names = [row[0] for row in rows]
    count_up = names == [str(i + 1) for i in range(len(rows))]
    are_numbers = all(map(str.isdecimal, names)) and len(set(names)) == len(names)
    is_filled = any(row[-1].strip() for row in rows)  # or else a delimiter ends each
    return is_filled and (count_up or (are_numbers and lines[0].startswith('"')))


def find_header(lines: list[str], wanted: Sequence[str]) -> Header:
    """Find the line and the delimiter that give most of the `wanted` names."""
    check_limit(
        max(line.count(mark) for line in lines for mark in _DELIMITERS), "columns"
    )
    start, delimiter = max(
        itertools.product(range(len(lines)), _DELIMITERS),
        key=lambda at: header_score(_record(lines[at[0] :], at[1])[0], wanted),
    )
    names, n_lines = _record(lines[start:], delimiter)
    if _have_row_names(lines[start + n_lines :], delimiter, len(names)):
        names = ["", *names]
    return Header(names, delimiter, start, start + n_lines)


def read_text(
    stream: IO[bytes], wanted: Sequence[str], encoding: str | None, notes: list[str]
) -> tuple[Header, Iterator[pd.DataFrame]]:
    """Return the header, and the rows below it."""
    encoding = _encoding(stream, wanted, encoding, notes)
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding)
    lines = list(itertools.islice(text, HEADER_LINES)) or [""]
    header = find_header(lines, wanted)
    line = header.n_lines + 1
    body = _Body("".join(lines[header.n_lines :]), text, line)
    return header, _chunks(body, len(header.names), header.delimiter, line)


def _chunks(
    body: _Body, width: int, delimiter: str, line: int
) -> Iterator[pd.DataFrame]:
    """Yield the rows, indexed by their lines, with "" for an empty cell."""
    size = width + _SPARE_FIELDS
    try:
        with pd.read_csv(
            body,
            sep=delimiter,
            names=range(size),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_CHUNK_CELLS // size,
            low_memory=False,
        ) as reader:
            for rows in reader:
                # pandas makes an index of what a first row has too much.
                spilled = [] if isinstance(rows.index, pd.RangeIndex) else [0]
                for column in range(width, size):
                    filled = rows[column].to_numpy().nonzero()[0]
                    spilled += [i for i in filled if rows[column].iloc[i].strip()][:1]
                if spilled:
                    raise ValueError(
                        f"Line {line + min(spilled)} has more fields than the header's "
                        f"{width}. Put quotes around values that contain "
                        f"{show(delimiter)}."
                    )
                yield rows.iloc[:, :width].set_axis(range(line, line + len(rows)))
                line += len(rows)
    except pd.errors.ParserError as error:
        raise ValueError(
            f"The file is not a table: {error}".strip()
            + ". That counts lines from below the header. Check the quotes there."
        ) from None
