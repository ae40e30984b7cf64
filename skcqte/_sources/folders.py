"""The files that a source names, and what the names of their folders say."""

import glob
import os
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from skcqte._sources.streams import TABLES
from skcqte._text import show, show_all

_NO_VALUE = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")


def is_path(source: Any) -> bool:
    """Say whether a source is one file, folder or pattern."""
    return isinstance(source, str | os.PathLike)


def _tables_in(folder: Path, notes: list[str]) -> list[Path]:
    """List a folder and those below it, but for hidden files such as `_SUCCESS`."""
    tables = []
    others = []
    for path in sorted(folder.rglob("*")):
        parts = path.relative_to(folder).parts
        if any(part[0] in "._~" for part in parts) or not path.is_file():
            continue
        if path.suffix.lower() in TABLES or path.suffix.lower() == ".zip":
            tables.append(path)
        else:
            others.append(path.name)
    if others:
        notes.append(
            f"These files are not tables, and are skipped: {show_all(others)}."
        )
    return tables


def find_files(source: Any, notes: list[str]) -> list[Path] | None:
    """Return the files that a source names, in order, or None if it is a frame."""
    if isinstance(source, list | tuple) and source and all(map(is_path, source)):
        files = [one for part in source for one in find_files(part, notes) or []]
        if (twice := pd.Index(map(os.path.realpath, files)).duplicated()).any():
            name = show(str(files[twice.argmax()]))
            raise ValueError(f"The file {name} is given twice. Give each once.")
        return files
    if not is_path(source):
        return None
    path = Path(source).expanduser()
    if path.is_dir():
        files = _tables_in(path, notes)
    elif path.exists() or not set("*?[") & set(str(path)):
        return [path]
    else:
        matches = map(Path, sorted(glob.glob(str(path), recursive=True)))
        files = [one for one in matches if one.is_file()]
    if not files:
        raise ValueError(
            f"There is no CSV, Parquet or Excel file in {show(str(source))}. Check the "
            "path, or export the data there."
        )
    return files


def partition_values(path: Path) -> dict[str, str | None]:
    """Return the columns that a file has in folders named like ``city=north``."""
    values: dict[str, str | None] = {}
    for folder in path.absolute().parent.parts:
        name, is_pair, value = folder.partition("=")
        if name and is_pair:
            values[unquote(name)] = None if value in _NO_VALUE else unquote(value)
    return values
