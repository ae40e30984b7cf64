"""Large files and lazy frames, opened for an engine that is left nothing to guess.

The ordinary reader reads a source's first rows, and so decides its header, delimiter,
types and zone. The engine is told those, and knows the columns only by position, so no
name becomes SQL. Whatever it then cannot read goes to the ordinary reader whole.
"""

import glob
import gzip
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, NamedTuple

import narwhals.stable.v2 as nw
import pandas as pd

from skcqte._optional import require
from skcqte._sources.columns import from_arrow
from skcqte._sources.files import read_stream, with_partitions
from skcqte._sources.folders import find_files, partition_values
from skcqte._sources.instants import on_utc, shows_session_zone
from skcqte._sources.parquet import ParquetTable
from skcqte._sources.sheet import HEADER_LINES, SAMPLE_ROWS, Sheet, name_key, tidy
from skcqte._sources.source import check_alike, frame_sheet, note_empty_files
from skcqte._sources.streams import BLOCK, EmptyFileError, first_bytes
from skcqte._sources.text import find_header, is_utf8
from skcqte._text import show

# Smaller files go to the ordinary reader at once, which names the rows in its errors.
LARGE_BYTES = 16_000_000
_ENGINE = {"autoinstall_known_extensions": False, "memory_limit": "1GB"}


class Part(NamedTuple):
    """One file or frame, whose columns are named c0, c1 and so on."""

    name: str | None
    frame: Any
    columns: list[str]  # as the user knows them
    zones: dict[int, Any]  # of the columns of times that have one
    is_text: bool = False  # whether all its columns are still text

    def place(self, name: str) -> int:
        """Return a column's position. Another file may spell its name otherwise."""
        keys = list(map(name_key, self.columns))
        found = [i for i, one in enumerate(self.columns) if one == name]
        found = found or [i for i, key in enumerate(keys) if key == name_key(name)]
        if len(found) != 1:
            raise UnscannableError(f"There is no one column named {show(name)}.")
        return found[0]


class Scan(NamedTuple):
    """A source's first rows, as the ordinary reader has them, and all its parts."""

    head: Sheet
    parts: list[Part]
    database: Any = None  # which would close if nothing held it


class UnscannableError(ValueError):
    """The engine could not read a part, which the ordinary reader still might."""


@contextmanager
def running(name: str | None) -> Iterator[None]:
    """Turn a failure in any engine into one message."""
    try:
        yield
    except (MemoryError, UnscannableError, EmptyFileError):
        raise
    except Exception as error:  # each engine has exceptions of its own
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise UnscannableError(
            f"{name or 'The source'} cannot be summed where it is: {cause}."
        ) from error


def fetch(query: Any) -> pd.DataFrame:
    """Run a query whose result is small."""
    found = query.collect() if isinstance(query, nw.LazyFrame) else query
    if found.implementation.is_pandas():
        return found.to_native()
    return from_arrow(found.to_arrow())


def _by_position(relation: Any, instants: Sequence[int]) -> Any:
    """Name DuckDB's columns by position. Instants become UTC, which is far faster."""
    columns = []
    for i, kind in enumerate(map(str, relation.types)):
        column = f"#{i + 1}"
        if kind == "TIMESTAMPTZ_NS":
            column = f"CAST({column} AS TIMESTAMPTZ)"
        if i in instants:
            column = f"make_timestamp(epoch_us({column}))"
        columns.append(f"{column} AS c{i}")
    return relation.project(", ".join(columns))


def _of_frame(frame: Any) -> Scan:
    native = frame.to_native()
    schema = frame.collect_schema()
    safe = [f"c{i}" for i in range(len(schema))]
    found = (getattr(dtype, "time_zone", None) for dtype in schema.dtypes())
    zones = {i: zone for i, zone in enumerate(found) if zone}
    if shows_session_zone(frame):
        zones = dict.fromkeys(zones, "UTC")
    if frame.implementation.is_duckdb():
        kinds = enumerate(map(str, native.types))
        zones |= {i: "UTC" for i, kind in kinds if kind == "TIMESTAMPTZ_NS"}
        renamed = nw.from_native(_by_position(native, list(zones)))
    elif frame.implementation.is_spark_like():
        renamed = nw.from_native(native.toDF(*safe))
    else:
        renamed = frame.rename(dict(zip(schema.names(), safe, strict=True)))
    sample = on_utc(fetch(frame.head(SAMPLE_ROWS)), frame)
    head = frame_sheet(sample, [], lambda _: True)
    return Scan(head, [Part(None, renamed, list(map(tidy, schema.names())), zones)])


def _first_lines(stream: IO[bytes], count: int) -> list[bytes]:
    """Return some lines of UTF-8, and any more that it takes to close a quote."""
    lines: list[bytes] = []
    n_quotes = 0
    while len(lines) < count * (1 + n_quotes % 2) and (line := stream.readline(BLOCK)):
        if b"\r" in line.rstrip(b"\r\n") or not is_utf8(line):
            raise ValueError("it is not UTF-8 with the usual ends of lines")
        lines.append(line)
        n_quotes += line.count(b'"')
    return lines


def _head_of(lines: list[bytes], wanted: Sequence[str]) -> Sheet:
    start = io.BytesIO(b"".join(lines))
    try:
        return read_stream(start, wanted, None, None, lambda _: True, [])
    except EmptyFileError:  # which the rest of it need not be
        raise ValueError("its first lines are not data") from None


class _Files:
    """Opens files in DuckDB, and keeps the first rows of the first that has any."""

    def __init__(self, wanted: Sequence[str]) -> None:
        self.wanted = wanted
        self.head: Sheet | None = None
        self.database = require("duckdb", "files").connect(config=_ENGINE)
        self.database.execute("SET enable_progress_bar = false")

    def _parquet(self, path: Path, file: IO[bytes]) -> Part:
        table = ParquetTable(file)
        if self.head is None:
            self.head = frame_sheet(table.sample(), [], lambda _: True)
            self.head.notes.extend(table.notes())
        names = table.schema.names
        zones = {names.index(name): zone for name, zone in table.zones().items()}
        relation = self.database.read_parquet(_literal(path), hive_partitioning=False)
        frame = _by_position(relation, list(zones))
        return Part(None, frame, list(map(tidy, names)), zones)

    def _text(self, path: Path, file: IO[bytes]) -> Part:
        is_packed = first_bytes(file, 2) == b"\x1f\x8b"
        stream: Any = gzip.GzipFile(fileobj=file) if is_packed else file
        n_rows = SAMPLE_ROWS if self.head is None else 1
        lines = _first_lines(stream, HEADER_LINES + n_rows)
        top = [line.decode("utf-8-sig") for line in lines[:HEADER_LINES]]
        header = find_header(top or [""], self.wanted)
        if len(lines) <= header.n_lines:
            raise EmptyFileError
        if self.head is None:
            self.head = _head_of(lines, self.wanted)
        relation = self.database.read_csv(
            _literal(path),
            auto_detect=False,
            hive_partitioning=False,
            compression="gzip" if is_packed else "none",
            skiprows=header.n_lines,
            header=False,
            sep=header.delimiter,
            quotechar='"',
            escapechar='"',
            comment="",
            columns={f"c{i}": "VARCHAR" for i in range(len(header.names))},
        )
        return Part(None, relation, list(map(tidy, header.names)), {}, is_text=True)

    def open(self, path: Path) -> Part:
        is_first = self.head is None
        with path.open("rb") as file:
            read = self._parquet if first_bytes(file) == b"PAR1" else self._text
            part = read(path, file)
        assert self.head is not None
        if is_first:
            self.head = with_partitions(self.head, path, self.wanted)
        duckdb = require("duckdb", "files")
        relation = part.frame
        columns = list(part.columns)
        lacking = set(map(name_key, self.wanted)) - set(map(name_key, columns))
        for name, value in partition_values(path).items():
            if name_key(name) in lacking:
                constant = duckdb.ConstantExpression(value).cast("VARCHAR")
                named = constant.alias(f"c{len(columns)}")
                relation = relation.project(duckdb.StarExpression(), named)
                columns.append(tidy(name))
        frame = nw.from_native(relation)
        return part._replace(name=show(str(path)), frame=frame, columns=columns)


def _literal(path: Path) -> str:
    """Write a path so that DuckDB does not take it for a pattern."""
    return glob.escape(str(path.absolute()))


def _of_files(files: list[Path], wanted: Sequence[str], notes: list[str]) -> Scan:
    opener = _Files(wanted)
    parts: list[Part] = []
    empty = []
    for path in files:
        try:
            with running(show(str(path))):
                parts.append(opener.open(path))
                check_alike(files[0], parts[0].columns, parts[-1].columns)
        except EmptyFileError:
            empty.append(show(str(path)))
    if opener.head is None:
        raise UnscannableError("No file starts with a row of data.")
    note_empty_files(empty, notes)
    return Scan(opener.head, parts, opener.database)


def scan(source: Any, wanted: Sequence[str], notes: list[str]) -> Scan | None:
    """Open a lazy frame, or files that are large. Return None for any other source."""
    if (files := find_files(source, notes)) is None:
        frame = nw.from_native(source, pass_through=True)
        if not isinstance(frame, nw.LazyFrame):
            return None
        with running(None):
            return _of_frame(frame)
    if not (all(map(Path.is_file, files)) and find_spec("duckdb")):
        return None
    if sum(path.stat().st_size for path in files) < LARGE_BYTES:
        return None
    return _of_files(files, wanted, notes)
