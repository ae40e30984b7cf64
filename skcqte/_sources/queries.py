"""The queries that tally events where they are, written for any engine.

They group by short stretches of time that lie within an interval on any zone's clock,
and know nothing of means, percentiles or intervals. A frame's time is t, its labels
are k0, k1, ..., its values x0, x1, ..., and the events that a row stands for are w.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw

from skcqte._sources.histogram import with_bins

MINUTES_A_DAY = 24 * 60


def without_nan(x: Any, has_test: bool) -> Any:
    """Return a column with NULL for NaN, also for an engine that has no test for it.

    NaN is unordered in some engines and above all numbers in the others, so in each it
    is the one value that is at most 0 with neither sign.
    """
    if has_test:  # which is faster
        return nw.when(~x.is_nan()).then(x)
    return nw.when((x <= 0) | (-1 * x <= 0)).then(x)


def _date() -> Any:
    """Return a number for the date on the engine's own clock, whichever that is."""
    t = nw.col("t").dt
    return t.year().cast(nw.Int64) * 366 + t.ordinal_day().cast(nw.Int64)


def _minute() -> Any:
    """Return the minute of the day on that clock."""
    t = nw.col("t").dt
    return t.hour().cast(nw.Int64) * 60 + t.minute().cast(nw.Int64)


@dataclass(frozen=True)
class Queries:
    """What the queries of one source share. Each result has the time of its `first`."""

    labels: Sequence[str]
    minutes: int  # in a stretch, which divide an hour. With 0, each time is one.
    is_weighted: bool

    def _sum(self, x: str) -> Any:
        return nw.col(x) * nw.col("w") if self.is_weighted else nw.col(x)

    def _grouped(self, frame: Any, keys: dict[str, Any], **totals: Any) -> Any:
        grouped = frame.with_columns(**keys).group_by(*keys, *self.labels)
        return grouped.agg(first=nw.col("t").min(), **totals)

    def _stretch(self, frame: Any) -> dict[str, Any]:
        t = nw.col("t")
        if not self.minutes:
            return {"hour": t}
        hour = t.dt.truncate("1h")
        # SQLite cannot truncate so. With no zone, no hour of a date comes twice.
        if frame.implementation.is_ibis() and not frame.collect_schema()["t"].time_zone:
            hour = _date() * 24 + t.dt.hour().cast(nw.Int64)
        return {"hour": hour, "part": t.dt.minute() // self.minutes}

    def totals(
        self, frame: Any, values: Collection[str], summed: Collection[str], clock: bool
    ) -> Any:
        """Count each of `values`, and sum some. `clock` adds the engine's own time."""
        totals = {"last": nw.col("t").max(), "events": nw.len()}
        terms = {f"{x}_sum": self._sum(x) for x in summed}
        for x in summed:
            totals |= {f"{x}_min": nw.col(x).min(), f"{x}_max": nw.col(x).max()}
        if self.is_weighted:
            terms["weight"] = nw.col("w")
            for x in values:
                terms[f"{x}_count"] = nw.when(~nw.col(x).is_null()).then(nw.col("w"))
        else:
            totals |= {f"{x}_count": nw.col(x).count() for x in values}
        totals |= {name: nw.col(name).sum() for name in terms}
        if self.is_weighted:
            frame = frame.with_columns(known=nw.col("w").fill_null(-1))
            totals["least_weight"] = nw.col("known").min()
        if clock:
            terms["clock"] = _date() * MINUTES_A_DAY + _minute()
            totals["clock"] = nw.col("clock").min()
        frame = frame.with_columns(**terms) if terms else frame
        return self._grouped(frame, self._stretch(frame), **totals)

    def bins(self, frame: Any, x: str, density: int) -> Any:
        """Count one value's events in each bin of a grid."""
        value = nw.col(x)
        return self._grouped(
            with_bins(frame.filter(~value.is_null()), x, density),
            self._stretch(frame) | {"bin": nw.col("bin")},
            count=nw.col("w").sum() if self.is_weighted else nw.len(),
            bottom=value.min(),
            top=value.max(),
        )

    def between(self, frame: Any, x: str, low: float, high: float) -> Any:
        """Count the events whose value lies from `low` to `high`."""
        count = nw.col("w").sum() if self.is_weighted else nw.len()
        inside = frame.filter(nw.col(x).is_between(low, high))
        return self._grouped(inside, self._stretch(frame), count=count)

    def by_unit(self, frame: Any, x: str, cuts: Sequence[int]) -> Any:
        """Sum one value for each `id` and date, split at some minutes of the day."""
        keys = {"date": _date(), "unit": nw.col("id")}
        keys |= {f"past_{cut}": (_minute() >= cut).cast(nw.Int32) for cut in cuts}
        frame = frame.filter(~nw.col(x).is_null()).with_columns(value=self._sum(x))
        if self.is_weighted:
            frame = frame.filter(nw.col("w") > 0)
        return self._grouped(frame, keys, total=nw.col("value").sum())
