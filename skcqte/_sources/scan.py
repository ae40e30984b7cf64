"""Large files and lazy frames, opened for an engine that is left nothing to guess.

The ordinary reader reads a source's first rows, and so decides its header, delimiter,
types and zone. The engine is told those, and knows the columns only by position, so no
name becomes SQL. Whatever it then cannot read goes to the ordinary reader whole.
"""

import glob
import gzip
import io
import threading
from collections.abc import Iterator, Mapping, Sequence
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
from skcqte._sources.lazy import MayServe, first_rows
from skcqte._sources.parquet import ParquetTable
from skcqte._sources.sheet import HEADER_LINES, SAMPLE_ROWS, Sheet, name_key, tidy
from skcqte._sources.source import check_alike, frame_sheet, note_empty_files
from skcqte._sources.streams import BLOCK, EmptyFileError, first_bytes
from skcqte._sources.text import find_header, is_utf8
from skcqte._text import show

# Smaller files go to the ordinary reader at once, which names the rows in its errors.
LARGE_BYTES = 16_000_000
_BATCH_BYTES = 2_000_000
_ENGINE = {"autoinstall_known_extensions": False, "memory_limit": "1GB"}
# A connection serves one thread at a time, and an engine has threads of its own.
_ONE_QUERY = threading.RLock()


class Part(NamedTuple):
    """A frame, a file or some small files, whose columns are named c0, c1 and so on."""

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
        with _ONE_QUERY:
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


def _of_frame(frame: Any, wanted: Sequence[str], may_serve: MayServe) -> Scan:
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
    sample = on_utc(first_rows(frame, wanted, may_serve), frame)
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


class _Format(NamedTuple):
    """How to read a file. Files of one format can be read as one."""

    names: list[str]
    schema: Any = None  # of a Parquet file
    zones: Mapping[int, Any] = {}
    dialect: Mapping[str, Any] = {}  # of a text file, as DuckDB's options
    constants: Mapping[str, str | None] = {}  # the columns that its folders name


class _Formats:
    """Finds the formats of files, and keeps the first rows of the first with any."""

    def __init__(self, wanted: Sequence[str]) -> None:
        self.wanted = wanted
        self.head: Sheet | None = None

    def _parquet(self, file: IO[bytes]) -> _Format:
        table = ParquetTable(file)
        if self.head is None:
            self.head = frame_sheet(table.sample(), [], lambda _: True)
            self.head.notes.extend(table.notes())
        names = table.schema.names
        zones = {names.index(name): zone for name, zone in table.zones().items()}
        return _Format(list(map(tidy, names)), table.schema, zones)

    def _text(self, file: IO[bytes]) -> _Format:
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
        dialect = {
            "compression": "gzip" if is_packed else "none",
            "skiprows": header.n_lines,
            "sep": header.delimiter,
        }
        return _Format(list(map(tidy, header.names)), dialect=dialect)

    def find(self, path: Path) -> _Format:
        is_first = self.head is None
        with path.open("rb") as file:
            read = self._parquet if first_bytes(file) == b"PAR1" else self._text
            found = read(file)
        assert self.head is not None
        if is_first:
            self.head = with_partitions(self.head, path, self.wanted)
        lacking = set(map(name_key, self.wanted)) - set(map(name_key, found.names))
        values = partition_values(path).items()
        constants = {tidy(name): x for name, x in values if name_key(name) in lacking}
        return found._replace(constants=constants)


def _open(database: Any, form: _Format, files: list[Path]) -> Part:
    # Escaped, so that DuckDB does not take them for patterns.
    paths = [glob.escape(str(path.absolute())) for path in files]
    if form.dialect:
        relation = database.read_csv(
            paths,
            auto_detect=False,
            hive_partitioning=False,
            header=False,
            quotechar='"',
            escapechar='"',
            comment="",
            columns={f"c{i}": "VARCHAR" for i in range(len(form.names))},
            **form.dialect,
        )
    else:
        relation = database.read_parquet(paths, hive_partitioning=False)
        relation = _by_position(relation, list(form.zones))
    duckdb = require("duckdb", "files")
    for i, value in enumerate(form.constants.values(), len(form.names)):
        constant = duckdb.ConstantExpression(value).cast("VARCHAR")
        relation = relation.project(duckdb.StarExpression(), constant.alias(f"c{i}"))
    name = show(str(files[0])) + (" or a file after it" if len(files) > 1 else "")
    columns = [*form.names, *form.constants]
    frame = nw.from_native(relation)
    return Part(name, frame, columns, dict(form.zones), is_text=bool(form.dialect))


def _batches(formats: Mapping[Path, _Format]) -> list[tuple[_Format, list[Path]]]:
    """Join small files of one format, since a query costs more than reading one."""
    batches: list[tuple[_Format, list[Path]]] = []
    filled = 0
    for path, form in formats.items():
        size = path.stat().st_size
        if not batches or form != batches[-1][0] or filled + size > _BATCH_BYTES:
            batches.append((form, []))
            filled = 0
        batches[-1][1].append(path)
        filled += size
    return batches


def _of_files(files: list[Path], wanted: Sequence[str], notes: list[str]) -> Scan:
    finder = _Formats(wanted)
    formats = {}
    empty = []
    for path in files:
        try:
            with running(show(str(path))):
                formats[path] = finder.find(path)
        except EmptyFileError:
            empty.append(show(str(path)))
    if finder.head is None:
        raise UnscannableError("No file starts with a row of data.")
    database = require("duckdb", "files").connect(config=_ENGINE)
    database.execute("SET enable_progress_bar = false")
    parts = []
    for form, batch in _batches(formats):
        with running(show(str(batch[0]))):
            parts.append(_open(database, form, batch))
            check_alike(files[0], parts[0].columns, parts[-1].columns)
    note_empty_files(empty, notes)
    return Scan(finder.head, parts, database)


def scan(
    source: Any, wanted: Sequence[str], may_serve: MayServe, notes: list[str]
) -> Scan | None:
    """Open a lazy frame, or files that are large. Return None for any other source."""
    if (files := find_files(source, notes)) is None:
        frame = nw.from_native(source, pass_through=True)
        if not isinstance(frame, nw.LazyFrame):
            return None
        with running(None):
            return _of_frame(frame, wanted, may_serve)
    if not (all(map(Path.is_file, files)) and find_spec("duckdb")):
        return None
    if sum(path.stat().st_size for path in files) < LARGE_BYTES:
        return None
    return _of_files(files, wanted, notes)
