"""Any source as one sheet: a file, a folder, a pattern, a list of files or a frame."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
from tqdm import tqdm

from skcqte._findings import Finding, labelled
from skcqte._sources.columns import as_frame
from skcqte._sources.files import Also, choose_columns, read_file
from skcqte._sources.folders import find_files
from skcqte._sources.instants import on_utc
from skcqte._sources.lazy import MayServe, first_rows, only
from skcqte._sources.sheet import (
    SAMPLE_ROWS,
    TAIL_ROWS,
    Sheet,
    name_key,
    tidy,
    without_footer,
)
from skcqte._sources.streams import BLOCK, LIMITS, EmptyFileError, check_limit, opened
from skcqte._sources.text import is_utf8
from skcqte._text import first_few, show, show_all
from skcqte._validation import naming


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


def note_empty_files(names: Sequence[str], notes: list[str]) -> None:
    """Report the files without rows, which a job of many tasks often writes."""
    if names:
        text = f"These files have no rows, and are skipped: {first_few(names)}."
        notes.append(Finding(text, "input", "note"))


def frame_sheet(frame: Any, wanted: Sequence[str], also: Also) -> Sheet:
    """View an eager frame as a file's sheet would be, with rows numbered from 1."""
    frame = as_frame(frame)
    if named := [n for n in frame.index.names if n is not None and n not in frame]:
        frame = frame.reset_index(named)
    frame = frame.rename(columns=tidy).set_axis(pd.RangeIndex(1, len(frame) + 1))
    cells = frame.iloc[:, choose_columns(wanted, also, frame.head(SAMPLE_ROWS))]
    return Sheet(cells, frame.head(SAMPLE_ROWS), cells.tail(TAIL_ROWS), None, [], False)


def _collect(
    query: Any, wanted: Sequence[str], also: Also, may_serve: MayServe
) -> Sheet:
    """Fetch the columns in use of a lazy frame, as far as the limits allow."""
    sample = first_rows(query, wanted, may_serve).rename(columns=tidy)
    schema = query.collect_schema()
    names = schema.names()
    named = choose_columns(wanted, lambda _: False, sample)
    kept = [
        names[i]
        for i in choose_columns(wanted, also, sample)
        if i in named or may_serve(names[i], schema[names[i]])
    ]
    rows = only(query, kept or names[:1]).head(LIMITS["rows"] + 1).collect()
    check_limit(len(rows), "rows")
    table = on_utc(as_frame(rows.to_native()), query)
    return replace(frame_sheet(table, wanted, also), sample=sample)


def _each_sheet(
    source: Any,
    wanted: Sequence[str],
    notes: list[str],
    encoding: str | None,
    sheet: str | None,
    also: Also,
    may_serve: MayServe = lambda *_: True,
) -> Iterator[tuple[str | None, Sheet]]:
    """Yield each of a source's tables whole, with a name if there are several."""
    files = find_files(source, notes)
    if files is None:
        frame = nw.from_native(source, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            yield None, _collect(frame, wanted, also, may_serve)
        elif isinstance(frame, nw.DataFrame):
            yield None, frame_sheet(source, wanted, also)
        else:
            raise ValueError(
                "The data must be a file, a folder, a pattern, a list of files or a "
                f"data frame, got {type(source).__name__}."
            )
        return
    first = None
    empty = []
    n_rows = 0
    for path in progress(files):
        with naming(name := show(str(path)) if len(files) > 1 else None):
            try:
                found = read_file(path, wanted, encoding, sheet, also)
            except EmptyFileError:
                if name is None:
                    raise
                empty.append(name)
                continue
            first = first or (path, found.sample.columns)
            check_alike(*first, found.sample.columns)
            check_limit(n_rows := n_rows + len(found.cells), "rows")
        yield name, found
    if first is None:
        raise ValueError("None of the files has a row of data. Export them again.")
    note_empty_files(empty, notes)


def read_source(
    source: Any,
    wanted: Sequence[str],
    keys: Callable[[Sheet], list[str]],
    encoding: str | None,
    sheet: str | None,
    also: Also,
    may_serve: MayServe,
) -> Sheet:
    """Read all of a source's files as one sheet. A footer lacks the `keys`."""
    notes: list[str] = []
    parts: list[Sheet] = []
    origins = []
    for name, part in _each_sheet(
        source, wanted, notes, encoding, sheet, also, may_serve
    ):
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


def own_encoding(source: Any, given: str | None) -> str | None:
    """Return the export's encoding for another table, unless that one is in UTF-8."""
    files = find_files(source, []) if given else None
    if not files or not files[0].is_file():
        return given
    with opened(files[0], []) as stream:
        return None if is_utf8(stream.read(BLOCK)) else given


def read_side_table(
    source: Any, wanted: Sequence[str], encoding: str | None = None
) -> Sheet:
    """Read every column of one file or one frame, such as a schedule."""
    encoding = own_encoding(source, encoding)
    sheets = _each_sheet(source, wanted, [], encoding, None, lambda _: True)
    (_, sheet), *others = sheets
    if others:
        raise ValueError("It names several files. Give one.")
    return sheet
