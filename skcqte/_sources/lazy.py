"""Lazy frames and warehouse tables, of which no column is fetched without a use."""

from collections.abc import Callable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from skcqte._sources.columns import as_frame
from skcqte._sources.sheet import SAMPLE_ROWS, name_key

# Whether a column that no setting names may serve, by its name and its narwhals type.
MayServe = Callable[[str, Any], bool]


def readable(frame: Any, name: str) -> Any:
    """Return a column, as text if its type is the warehouse's own, such as UUID."""
    is_foreign = frame.collect_schema()[name] == nw.Unknown
    is_warehouse = frame.implementation.is_ibis()
    return nw.col(name).cast(nw.String) if is_foreign and is_warehouse else nw.col(name)


def only(frame: Any, names: Sequence[str]) -> Any:
    """Return a query for some columns."""
    if frame.implementation.is_duckdb():  # whose older versions parse a name
        known = frame.collect_schema().names()
        positions = ", ".join(f"#{known.index(name) + 1}" for name in names)
        return nw.from_native(frame.to_native().project(positions))
    if not frame.implementation.is_ibis():  # PySpark would parse a name too
        return frame.drop([one for one in frame.collect_schema() if one not in names])
    return frame.select(*(readable(frame, name).alias(name) for name in names))


def first_rows(frame: Any, wanted: Sequence[str], may_serve: MayServe) -> pd.DataFrame:
    """Return a frame's first rows, in which the columns with no use are left empty."""
    schema = frame.collect_schema()
    keys = set(map(name_key, wanted))
    used = [k for k, v in schema.items() if name_key(k) in keys or may_serve(k, v)]
    if not used:  # then the caller says which column it lacks
        return pd.DataFrame(index=[0], columns=schema.names())
    rows = only(frame, used).head(SAMPLE_ROWS).collect().to_native()
    return as_frame(rows).reindex(columns=schema.names())
