"""Files that are written whole or not at all."""

import csv
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

_FORMULA = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # with their full-width forms


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Say whether a path is a device, a pipe, or a descriptor that the shell opened."""
    path = Path(path).absolute()
    if not path.exists():
        return False
    while path.parent.resolve().match("/*/fd") or path.is_symlink():
        if path.parent.resolve().name == "fd":
            return True
        path = path.parent / path.readlink()
    return not (path.is_file() or path.is_dir())


def encoded(text: str) -> bytes:
    """Return what a file holds of a text."""
    return text.encode("utf-8", errors="replace")


@contextmanager
def drafted(path: str | os.PathLike[str], data: bytes) -> Iterator[Path]:
    """Put data on the disk beside a file, ready to take its place. Errors name that."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: str | os.PathLike[str], text: str) -> None:
    """Write text as UTF-8 beside a file, and only then put it in the file's place."""
    if is_stream(path):
        with Path(path).open("ab") as stream:
            stream.write(encoded(text))
        return
    with drafted(path, encoded(text)) as draft:
        draft.replace(os.path.realpath(path))


def as_cell(value: object) -> object:
    """Keep text that starts like a formula from being run by a spreadsheet."""
    risky = isinstance(value, str) and value.lstrip().startswith(_FORMULA)
    return f"'{value}" if risky else value


def as_csv(table: pd.DataFrame) -> str:
    """Write a table so that a spreadsheet runs none of its text as a formula."""
    text = table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"])
    guarded = table.assign(**{name: cells.map(as_cell) for name, cells in text.items()})
    cells = (cell for _, column in text.items() for cell in column.unique())
    is_padded = any(isinstance(cell, str) and cell[:1] == " " for cell in cells)
    return guarded.rename(columns=as_cell).to_csv(
        index=False,
        lineterminator="\n",
        # A reader would otherwise skip the spaces at the start of a cell.
        quoting=csv.QUOTE_NONNUMERIC if is_padded else csv.QUOTE_MINIMAL,
    )


def from_cell(value: object) -> object:
    """Undo `as_cell`."""
    guarded = (
        isinstance(value, str) and value[:1] == "'" and as_cell(value[1:]) == value
    )
    return str(value)[1:] if guarded else value
