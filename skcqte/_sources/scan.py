"""A source as lazy frames whose columns have safe names, so none becomes SQL."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import pandas as pd

from skcqte._optional import require
from skcqte._sources.sheet import SAMPLE_ROWS, tidy
from skcqte._sources.source import check_alike, find_files
from skcqte._text import show
from skcqte._validation import naming

# Smaller files go to the text reader, which forgives more and names rows in its errors.
LARGE_BYTES = 16_000_000
_ISO = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?"
_NUMBER = r"-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Part(NamedTuple):
    """One file or frame, whose columns are named c0, c1 and so on."""

    name: str | None
    frame: Any
    columns: list[str]  # as the user knows them
    zones: dict[int, Any]  # of the columns of times that have one
    database: Any = None  # which would close if nothing held it


class UnscannableError(ValueError):
    """The engine could not read a part, which the text reader still might."""


@contextmanager
def running(name: str | None) -> Iterator[None]:
    """Turn a failure in any engine into one message."""
    try:
        yield
    except (MemoryError, UnscannableError):
        raise
    except Exception as error:  # each engine has exceptions of its own
        raise UnscannableError(
            f"{name or 'The source'} cannot be read: "
            f"{str(error).strip().partition(chr(10))[0]} Export it again, or leave it "
            "out."
        ) from error


def fetch(query: Any) -> pd.DataFrame:
    """Run a query whose result is small."""
    found = query.collect() if isinstance(query, nw.LazyFrame) else query
    return found.to_pandas()


def _of_duckdb(relation: Any, name: str | None, types: dict[int, str]) -> Part:
    """Name the columns by position. Zoned times become UTC, which is far faster."""
    schema = nw.from_native(relation).collect_schema()
    columns = []
    zones = {}
    for i, dtype in enumerate(schema.dtypes()):
        column = f"CAST(#{i + 1} AS {types[i]})" if i in types else f"#{i + 1}"
        zone = (
            "UTC"
            if types.get(i) == "TIMESTAMPTZ"
            else getattr(dtype, "time_zone", None)
        )
        if zone:
            column = f"make_timestamp(epoch_us({column}))"
            zones[i] = zone
        columns.append(f"{column} AS c{i}")
    frame = nw.from_native(relation.project(", ".join(columns)))
    return Part(name, frame, list(map(tidy, schema.names())), zones)


def _of_frame(frame: Any) -> Part:
    native = frame.to_native()
    schema = frame.collect_schema()
    if frame.implementation.is_duckdb():
        return _of_duckdb(native, None, {})
    safe = [f"c{i}" for i in range(len(schema))]
    if frame.implementation.is_spark_like():
        frame = nw.from_native(native.toDF(*safe))
    else:
        frame = frame.rename(dict(zip(schema.names(), safe, strict=True)))
    zones = (getattr(dtype, "time_zone", None) for dtype in schema.dtypes())
    names = list(map(tidy, schema.names()))
    return Part(None, frame, names, {i: zone for i, zone in enumerate(zones) if zone})


def _text_types(sample: pd.DataFrame, has_timezone: bool) -> dict[int, str]:
    """Type the columns that are plainly times or numbers. The others stay text."""
    offset = r"(?:Z|[-+]\d\d(?::?\d\d)?)" if has_timezone else r"(?:Z|\+00(?::?00)?)"
    patterns = {"TIMESTAMP": _ISO, "TIMESTAMPTZ": _ISO + offset, "DOUBLE": _NUMBER}
    types = {}
    for i, (_, column) in enumerate(sample.items()):
        cells = column.dropna().astype(str)
        for kind, pattern in patterns.items():
            if len(cells) and cells.str.fullmatch(pattern).all():
                types[i] = kind
        # Codes keep their zeros.
        if any(re.match(r"0\d", cell) for cell in cells):
            types.pop(i, None)
    return types


def _of_file(database: Any, path: Path, has_timezone: bool) -> Part:
    name = show(str(path))
    literal = glob.escape(str(path.absolute()))
    with running(name):
        with path.open("rb") as file:
            is_parquet = file.read(4) == b"PAR1"
        if not is_parquet:
            options = {"header": True, "all_varchar": True, "sep": ",", "skiprows": 0}
            text = database.read_csv(literal, **options)
            sample = text.limit(SAMPLE_ROWS).df()
            return _of_duckdb(text, name, _text_types(sample, has_timezone))
        part = _of_duckdb(database.read_parquet(literal), name, {})
        stored = require("pyarrow.parquet", "files").read_schema(path)
    return part._replace(zones={i: stored.types[i].tz or "UTC" for i in part.zones})


def scan(source: Any, has_timezone: bool, notes: list[str]) -> list[Part] | None:
    """Open a lazy frame, or files that are large. Return None for any other source."""
    if (files := find_files(source, notes)) is None:
        frame = nw.from_native(source, pass_through=True)
        return [_of_frame(frame)] if isinstance(frame, nw.LazyFrame) else None
    if not (all(map(Path.is_file, files)) and find_spec("duckdb")):
        return None
    if sum(path.stat().st_size for path in files) < LARGE_BYTES:
        return None
    settings = {"autoinstall_known_extensions": False, "memory_limit": "1GB"}
    database = require("duckdb", "files").connect(config=settings)
    database.execute("SET enable_progress_bar = false")
    parts = [_of_file(database, path, has_timezone) for path in files]
    for part in parts:
        try:
            with naming(part.name):
                check_alike(files[0], parts[0].columns, part.columns)
        except ValueError as error:  # the text reader may find another header
            raise UnscannableError(str(error)) from None
    return [part._replace(database=database) for part in parts]


def sample_of(part: Part) -> pd.DataFrame:
    """Return a part's first rows, under the user's names."""
    with running(part.name):
        return fetch(part.frame.head(SAMPLE_ROWS)).set_axis(part.columns, axis=1)
