"""A file's bytes, unpacked as they are read, and the limits on any file."""

import gzip
import lzma
import os
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from skcqte._text import show, show_all
from skcqte.exceptions import InputError

LIMITS = {
    "unpacked bytes": 3_000_000_000,
    "unpacked bytes in a workbook": 500_000_000,
    "rows": 30_000_000,
    "columns": 5_000,
    "cells in use": 150_000_000,
}
BLOCK = 2**22
_TELLING = 2**28  # a gzip does not state its size, but this much of it foretells that
ZIP = b"PK\x03\x04"
TABLES = {".csv", ".tsv", ".parquet", ".xlsx", ".xls", ".gz"}


class LimitError(InputError):
    """There is too much to hold in memory."""


class EmptyFileError(ValueError):
    """A file has no rows, which is no fault in one of many."""

    def __str__(self) -> str:
        return "The file has no rows of data."


def check_limit(count: int, what: str) -> None:
    """Refuse a file as soon as it is known to be too large."""
    if count > LIMITS[what]:
        raise LimitError(
            "The file is over the limit of {limit:,} {what}. Export only the rows and "
            "columns of the experiment, or have its events summed where they are, with "
            "{@timestamp} and {@aggregate}.",
            limit=LIMITS[what],
            what=what,
        )


def blocks(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield the rest of a stream, up to the limit."""
    size = 0
    while block := stream.read(BLOCK):
        check_limit(size := size + len(block), "unpacked bytes")
        if isinstance(stream, gzip.GzipFile) and size > _TELLING:
            check_limit(int(0.8 * size / _progress(stream.fileobj)), "unpacked bytes")
        yield block


def _progress(packed: Any) -> float:
    """Return the share of a file that has been read, or 1 if that is not known."""
    try:
        return packed.tell() / os.fstat(packed.fileno()).st_size
    except OSError:
        return 1.0


def first_bytes(stream: IO[bytes], count: int = 4) -> bytes:
    """Return the start of a stream, and rewind it."""
    stream.seek(0)
    start = stream.read(count)
    stream.seek(0)
    return start


def spooled(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """Copy a stream that cannot jump about to a temporary file."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    copy.writelines(blocks(stream))
    return copy


def _member(archive: zipfile.ZipFile, notes: list[str]) -> zipfile.ZipInfo:
    files = [
        one
        for one in archive.infolist()
        if not (one.is_dir() or PurePosixPath(one.filename).name.startswith("."))
    ]
    tables = [
        one for one in files if Path(one.filename).suffix.lower() in TABLES
    ] or files
    if len(tables) != 1:
        names = show_all(one.filename for one in tables) or "none"
        raise ValueError(
            f"The zip file must hold one table, and has: {names}. Unpack it."
        )
    if len(files) > 1:
        notes.append(
            f"Of the {len(files)} files in the zip, only {show(tables[0].filename)} is "
            "read."
        )
    check_limit(tables[0].file_size, "unpacked bytes")
    return tables[0]


def _unpacked(stream: IO[bytes], stack: ExitStack, notes: list[str]) -> Any:
    if first_bytes(stream, 2) == b"\x1f\x8b":
        return stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb"))
    if first_bytes(stream) == ZIP:
        archive = stack.enter_context(zipfile.ZipFile(stream))
        if "[Content_Types].xml" not in archive.namelist():  # which a workbook has
            member = _member(archive, notes)
            inner = stack.enter_context(archive.open(member))
            # Python's LZMA reader can rewind, but then fails to be read as text.
            return (
                spooled(inner, stack)
                if member.compress_type == zipfile.ZIP_LZMA
                else inner
            )
    if first_bytes(stream, 15) == b"SQLite format 3":
        raise ValueError(
            "The file is an SQLite database, which is not read directly. Export the "
            "table as CSV or Parquet, or in Python pass it as a data frame."
        )
    return stream


@contextmanager
def opened(path: Path, notes: list[str]) -> Iterator[IO[bytes]]:
    """Open a file or standard input, through any gzip or zip, as a seekable stream."""
    with ExitStack() as stack:
        try:
            stream: IO[bytes] = (
                sys.stdin.buffer
                if str(path) == "-"
                else stack.enter_context(path.open("rb"))
            )
        except OSError as error:
            raise ValueError(
                f"Cannot read {show(str(path))}: {error.strerror}."
            ) from None
        if str(path) == "-" or not stream.seekable():
            stream = spooled(stream, stack)
        check_limit(stream.seek(0, 2), "unpacked bytes")
        try:
            inner = _unpacked(_unpacked(stream, stack, notes), stack, notes)
            if inner is not stream and first_bytes(inner) in (ZIP, b"PAR1"):
                inner = spooled(inner, stack)
            yield inner
        except (
            EOFError,
            OSError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
        ) as error:
            raise ValueError(
                f"The file is damaged or locked: {error}. Export it again."
            ) from None
