"""Any source as one sheet: a file, a folder, a pattern, a list of files or a frame."""

import glob
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
from tqdm import tqdm

from skcqte._findings import labelled
from skcqte._sources.columns import as_frame
from skcqte._sources.files import Also, choose_columns, read_file
from skcqte._sources.sheet import (
    SAMPLE_ROWS,
    TAIL_ROWS,
    Sheet,
    name_key,
    tidy,
    without_footer,
)
from skcqte._sources.streams import LIMITS, TABLES, check_limit
from skcqte._text import show, show_all
from skcqte._validation import naming


def is_path(source: Any) -> bool:
    """Say whether a source is one file, folder or pattern."""
    return isinstance(source, str | os.PathLike)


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
        inside = (one for one in path.rglob("*") if one.is_file())
        found = [
            one
            for one in sorted(inside)
            if not any(part[0] in "._~" for part in one.relative_to(path).parts)
        ]
        files = [one for one in found if one.suffix.lower() in {*TABLES, ".zip"}]
        if others := [one.name for one in found if one not in set(files)]:
            notes.append(
                f"These files are not tables, and are skipped: {show_all(others)}."
            )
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


def progress(items: Sequence[Any]) -> Iterable[Any]:
    """Show a bar on a terminal, once a read has taken a while."""
    options = {"unit": "files", "delay": 2, "leave": False, "file": sys.stderr}
    return tqdm(items, disable=None if len(items) > 1 else True, **options)


def check_alike(first: Path, names: Iterable[Any], others: Iterable[Any]) -> None:
    """Refuse a file whose columns are not those of the first."""
    ours, theirs = ({name_key(n): n for n in one} for one in (names, others))
    for a, b, words in ((ours, theirs, "lacks"), (theirs, ours, "has")):
        if odd := [name for key, name in a.items() if key not in b]:
            raise ValueError(
                f"The file {words} the columns {show_all(odd)}, unlike "
                f"{show(str(first))}. Export all files alike, or leave this one out."
            )


def frame_sheet(frame: Any, wanted: Sequence[str], also: Also) -> Sheet:
    """View an eager frame as a file's sheet would be, with rows numbered from 1."""
    frame = as_frame(frame)
    if named := [n for n in frame.index.names if n is not None and n not in frame]:
        frame = frame.reset_index(named)
    frame = frame.rename(columns=tidy).set_axis(pd.RangeIndex(1, len(frame) + 1))
    cells = frame.iloc[:, choose_columns(wanted, also, frame.head(SAMPLE_ROWS))]
    return Sheet(cells, frame.head(SAMPLE_ROWS), cells.tail(TAIL_ROWS), None, [], False)


def _collect(query: Any, wanted: Sequence[str], also: Also) -> Sheet:
    """Fetch the columns in use of a lazy frame, as far as the limits allow."""
    sample = as_frame(query.head(SAMPLE_ROWS).collect().to_native()).rename(
        columns=tidy
    )
    names = query.collect_schema().names()
    kept = {names[i] for i in choose_columns(wanted, also, sample)} or names[:1]
    rows = (
        query.drop([n for n in names if n not in kept])
        .head(LIMITS["rows"] + 1)
        .collect()
    )
    check_limit(len(rows), "rows")
    return replace(frame_sheet(rows.to_native(), wanted, also), sample=sample)


def _each_sheet(
    source: Any,
    wanted: Sequence[str],
    notes: list[str],
    encoding: str | None,
    sheet: str | None,
    also: Also,
) -> Iterator[tuple[str | None, Sheet]]:
    """Yield each of a source's tables whole, with a name if there are several."""
    files = find_files(source, notes)
    if files is None:
        frame = nw.from_native(source, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            yield None, _collect(frame, wanted, also)
        elif isinstance(frame, nw.DataFrame):
            yield None, frame_sheet(source, wanted, also)
        else:
            raise ValueError(
                "The data must be a file, a folder, a pattern, a list of files or a "
                f"data frame, got {type(source).__name__}."
            )
        return
    names = None
    n_rows = 0
    for path in progress(files):
        with naming(name := show(str(path)) if len(files) > 1 else None):
            found = read_file(path, wanted, encoding, sheet, also)
            names = found.sample.columns if names is None else names
            check_alike(files[0], names, found.sample.columns)
            check_limit(n_rows := n_rows + len(found.cells), "rows")
        yield name, found


def read_source(
    source: Any,
    wanted: Sequence[str],
    keys: Callable[[Sheet], list[str]],
    encoding: str | None,
    sheet: str | None,
    also: Also,
) -> Sheet:
    """Read all of a source's files as one sheet. A footer lacks the `keys`."""
    notes: list[str] = []
    parts: list[Sheet] = []
    origins = []
    for name, part in _each_sheet(source, wanted, notes, encoding, sheet, also):
        with naming(name):
            part = without_footer(part, keys(part))
            first = parts[0].cells if parts else []
            names = {part.find(n, "the files"): n for n in first if part.has(n)}
        label = "" if name is None else f"In {name}: "
        notes += [labelled(note, label) for note in part.notes]
        parts.append(replace(part, cells=part.cells.rename(columns=names), notes=notes))
        origins.append((str(name), part.cells.index))
    if len(parts) == 1:
        return parts[0]
    cells = pd.concat([part.cells for part in parts], ignore_index=True)
    return replace(parts[0], cells=cells, origins=origins)


def read_side_table(
    source: Any, wanted: Sequence[str], encoding: str | None = None
) -> Sheet:
    """Read every column of one file or one frame, such as a schedule."""
    sheets = _each_sheet(source, wanted, [], encoding, None, lambda _: True)
    (_, sheet), *others = sheets
    if others:
        raise ValueError("It names several files. Give one.")
    return sheet
