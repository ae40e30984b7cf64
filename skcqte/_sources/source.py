"""Any source as one sheet: a file, a folder, a pattern, a list of files or a frame."""

import glob
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
from tqdm import tqdm

from skcqte._panel.columns import as_frame
from skcqte._sources.files import Also, choose_columns, read_file
from skcqte._sources.sheet import SAMPLE_ROWS, TAIL_ROWS, Sheet, name_key, tidy
from skcqte._sources.streams import LIMITS, TABLES, LimitError, check_limit
from skcqte._text import show, show_all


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


@contextmanager
def naming(name: Any) -> Iterator[None]:
    """Say in which file, or in which setting's table, an error arose."""
    try:
        yield
    except ValueError as error:
        if name is None:
            raise
        kind = LimitError if isinstance(error, LimitError) else ValueError
        raise kind(f"In {name}: {error}") from None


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


def read_sheets(
    source: Any,
    wanted: Sequence[str],
    notes: list[str],
    encoding: str | None = None,
    sheet: str | None = None,
    also: Also = lambda _: False,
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
    names, n_rows = None, 0
    for path in progress(files):
        with naming(name := show(str(path)) if len(files) > 1 else None):
            found = read_file(path, wanted, encoding, sheet, also)
            names = found.sample.columns if names is None else names
            check_alike(files[0], names, found.sample.columns)
            check_limit(n_rows := n_rows + len(found.cells), "rows")
        yield name, found


def read_sheet(source: Any, wanted: Sequence[str], **options: Any) -> Sheet:
    """Read a side table, which is one file or one frame."""
    (_, sheet), *others = read_sheets(source, wanted, [], **options)
    if others:
        raise ValueError("It names several files. Give one.")
    return sheet
