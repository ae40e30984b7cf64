"""A Parquet file, whose size is known before any of it is read."""

from collections.abc import Callable
from typing import IO, Any

import pandas as pd

from skcqte._optional import require
from skcqte._sources.sheet import SAMPLE_ROWS, tidy
from skcqte._sources.streams import check_limit


def _as_frame(table: Any, counters: list[dict[str, Any]]) -> pd.DataFrame:
    """Convert with a stored index as columns, decimals as floats, and rows from 1."""
    arrow = require("pyarrow", "files")
    fields = [
        field.with_type(arrow.float64())
        if arrow.types.is_decimal(field.type)
        else field
        for field in table.schema
    ]
    frame = table.cast(arrow.schema(fields)).to_pandas(
        ignore_metadata=True, date_as_object=False
    )
    for one in counters:
        frame[one["name"]] = range(one["start"], one["stop"], one["step"])[: len(frame)]
    return frame.rename(columns=tidy).set_axis(range(1, len(frame) + 1))


def read_parquet(
    stream: IO[bytes], choose: Callable[[pd.DataFrame], list[int]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the columns that `choose` picks from a sample, and that sample.

    Lists and other nested values can have no role, so those columns are not seen.
    """
    arrow = require("pyarrow", "files")
    parquet = require("pyarrow.parquet", "files")
    try:
        file = parquet.ParquetFile(stream)
        about = file.metadata
        schema = file.schema_arrow
        check_limit(about.num_rows, "rows")
        check_limit(len(schema), "columns")
        names = [
            field.name
            for field in schema
            if not (
                arrow.types.is_nested(field.type)
                or field.name.startswith("__index_level_")
            )
        ]
        if not about.num_rows or not names:
            raise ValueError("The file has no rows of data.")
        check_limit(
            sum(
                about.row_group(i).total_byte_size for i in range(about.num_row_groups)
            ),
            "unpacked bytes",
        )
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        counters = [
            one
            for one in index
            if isinstance(one, dict) and one["name"] not in (None, *names)
        ]

        # Text stays a dictionary of its distinct values, however often each occurs.
        file = parquet.ParquetFile(stream, metadata=about, read_dictionary=names)
        head = next(file.iter_batches(SAMPLE_ROWS, columns=names, use_threads=False))
        sample = _as_frame(arrow.Table.from_batches([head]), counters)
        chosen = [names[i] for i in choose(sample) if i < len(names)]
        check_limit(about.num_rows * len(chosen), "cells in use")
        return _as_frame(file.read(chosen, use_threads=False), counters), sample
    except (arrow.ArrowException, KeyError, StopIteration, TypeError) as error:
        if isinstance(error, MemoryError):
            raise
        raise ValueError(f"The file cannot be read as Parquet: {error}") from None
