"""A Parquet file, whose size is known before any of it is read."""

import base64
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import pandas as pd

from skcqte._optional import require
from skcqte._sources.columns import from_arrow
from skcqte._sources.sheet import SAMPLE_ROWS, tidy
from skcqte._sources.streams import EmptyFileError, check_limit

INT96 = (
    "Times of the type INT96 have no mark of a zone. They are read as instants in UTC, "
    "which is what Spark writes."
)


@contextmanager
def _reading() -> Iterator[None]:
    arrow = require("pyarrow", "files")
    try:
        yield
    except (arrow.ArrowException, KeyError, StopIteration, TypeError) as error:
        if isinstance(error, MemoryError):
            raise
        raise ValueError(f"The file cannot be read as Parquet: {error}") from None


class ParquetTable:
    """An open file. Lists and other nested values can have no role, and are unseen."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._arrow = require("pyarrow", "files")
        parquet = require("pyarrow.parquet", "files")
        with _reading():
            file = parquet.ParquetFile(stream)
            self.metadata = file.metadata
            self.schema = file.schema_arrow
            check_limit(len(self.schema), "columns")
            self.names = [
                field.name
                for field in self.schema
                if not self._arrow.types.is_nested(field.type)
                and not field.name.startswith("__index_level_")
            ]
            if not self.metadata.num_rows or not self.names:
                raise EmptyFileError
            # Text stays a dictionary of its distinct values, however often each occurs.
            self._file = parquet.ParquetFile(
                stream, metadata=self.metadata, read_dictionary=self.names
            )

    def _written_schema(self) -> Any:
        """Return the types that Arrow wrote, which it does not restore for INT96."""
        stored = (self.metadata.metadata or {}).get(b"ARROW:schema")
        if stored is None:
            return None
        buffer = self._arrow.py_buffer(base64.b64decode(stored))
        return self._arrow.ipc.read_schema(buffer)

    def _int96(self) -> list[str]:
        columns = self._file.schema
        return [one.path for one in columns if one.physical_type == "INT96"]

    def zones(self) -> dict[str, str]:
        """Return the zone of each column of times that has one."""
        zones = {one.name: getattr(one.type, "tz", None) for one in self.schema}
        for name in set(self._int96()).intersection(self.names):
            written = self._written_schema()
            zones[name] = "UTC" if written is None else written.field(name).type.tz
        return {name: zone for name, zone in zones.items() if zone}

    def notes(self) -> list[str]:
        """Say what the file leaves open."""
        return [INT96] if self._int96() and self._written_schema() is None else []

    def _as_frame(self, table: Any) -> pd.DataFrame:
        """Convert with a stored index as columns, and rows from 1."""
        frame = from_arrow(table)
        for name, zone in self.zones().items():
            if name in frame and frame[name].dt.tz is None:
                frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(zone)
        for one in (self.schema.pandas_metadata or {}).get("index_columns", []):
            if isinstance(one, dict) and one["name"] not in (None, *self.names):
                counter = range(one["start"], one["stop"], one["step"])
                frame[one["name"]] = counter[: len(frame)]
        return frame.rename(columns=tidy).set_axis(range(1, len(frame) + 1))

    def sample(self) -> pd.DataFrame:
        """Return the first rows."""
        with _reading():
            batches = self._file.iter_batches(
                SAMPLE_ROWS, columns=self.names, use_threads=False
            )
            return self._as_frame(self._arrow.Table.from_batches([next(batches)]))

    def read(self, names: list[str]) -> pd.DataFrame:
        """Return some columns whole."""
        check_limit(self.metadata.num_rows * len(names), "cells in use")
        with _reading():
            return self._as_frame(self._file.read(names, use_threads=False))


def read_parquet(
    stream: IO[bytes], choose: Callable[[pd.DataFrame], list[int]], notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the columns that `choose` picks from a sample, and that sample."""
    table = ParquetTable(stream)
    about = table.metadata
    check_limit(about.num_rows, "rows")
    groups = map(about.row_group, range(about.num_row_groups))
    check_limit(sum(one.total_byte_size for one in groups), "unpacked bytes")
    sample = table.sample()
    notes += table.notes()
    chosen = [table.names[i] for i in choose(sample) if i < len(table.names)]
    return table.read(chosen), sample
