"""Times that are instants, in sources that keep no zone for them.

DuckDB and Spark show an instant on the clock of their session, which is usually that of
the machine. It says nothing of the market, so such times are read in UTC, as they would
be from a Parquet file.
"""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from skcqte._messages import message
from skcqte._sources.sheet import name_key
from skcqte._text import show


def shows_session_zone(frame: Any) -> bool:
    """Say whether a lazy frame's zones are those of a session, and not of its data."""
    engine = frame.implementation
    return bool(engine.is_duckdb() or engine.is_spark_like())


def on_utc(table: pd.DataFrame, origin: Any) -> pd.DataFrame:
    """Put the instants that were collected from a lazy frame on the clock of UTC."""
    if not shows_session_zone(origin):
        return table
    instants = table.select_dtypes("datetimetz").items()
    return table.assign(**{name: one.dt.tz_convert("UTC") for name, one in instants})


def note_session_zone(source: Any, stamp: str) -> list[str]:
    """Say if the user sees a column of times on another clock than that of UTC."""
    frame = nw.from_native(source, pass_through=True)
    if not (isinstance(frame, nw.LazyFrame) and shows_session_zone(frame)):
        return []
    zones = {
        getattr(dtype, "time_zone", None)
        for name, dtype in frame.collect_schema().items()
        if name_key(name) == name_key(stamp)
    }
    return [
        message(
            "The source keeps no zone with its times. They are read in UTC, and not in "
            "its session's zone, {zone}. Set {@timezone} to the market's.",
            zone=show(zone),
        )
        for zone in zones - {None, "UTC", "Etc/UTC", "GMT"}
    ]
