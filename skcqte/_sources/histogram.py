"""Events counted on a logarithmic grid, which no percentile, market or segment sets.

A bin spans a fixed ratio, so it is as fine for waits of two minutes as for fares of two
hundred. Only the bins that hold an event are kept.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from skcqte._storage import record
from skcqte._typing import Bools, Floats, Ints

# Bins to each factor of e. The first spans 1.6%, and the others serve values that are
# all far closer to one another than to 0.
_DENSITIES = (64, 2**9, 2**13, 2**19, 2**27)
_LEAST = 1e-300  # so that 0 has a logarithm
_COARSE = 0.3  # of p (1 - p): a bin at the quantile p then spans 0.3 in log odds
_FEW_EVENTS = 50  # in a bin, which finer ones could not split to any purpose


def with_bins(frame: Any, name: str, density: int) -> Any:
    """Add to a narwhals frame the `bin` of a column's values, which rises with them."""
    x = nw.col(name)
    frame = frame.with_columns(size=x.abs() + _LEAST)
    if frame.implementation.is_ibis():  # narwhals would write a NaN, which MySQL lacks
        table = frame.to_native()
        frame = nw.from_native(table.mutate(size=table["size"].ln()))
    else:
        frame = frame.with_columns(size=nw.col("size").log())
    offset = round(-2 * np.log(_LEAST) * density)
    steps = (nw.col("size") * density).round(0).cast(nw.Int64) + offset
    return frame.with_columns(bin=nw.when(x < 0).then(-1 * steps).otherwise(steps))


@record("histogram")
@dataclass(frozen=True, eq=False)
class Histogram:
    """How many events each row of a table has in each bin, as a sparse matrix."""

    n_rows: int
    row: Ints  # (n_entries,)
    bin: Ints  # (n_entries,)
    count: Floats  # (n_entries,)
    tops: Floats  # (n_bins,) the largest value in each, rising

    @classmethod
    def from_shares(cls, total: Floats, tops: Floats, below: Floats) -> "Histogram":
        """Read the counts (n_thresholds, n_rows) at or below some thresholds."""
        counts = np.diff(below, axis=0, prepend=0, append=total[None])
        bins, rows = np.nonzero(counts)
        return cls(len(total), rows, bins, counts[bins, rows], np.r_[tops, np.inf])

    def moved(self, place: Ints, n_rows: int) -> "Histogram":
        """Add each row to the one of `n_rows` at its `place`."""
        entries = self.count, (place[self.row], self.bin)
        sums = coo_array(entries, (n_rows, len(self.tops))).tocsr().tocoo()
        return Histogram(n_rows, sums.row, sums.col, sums.data, self.tops)

    def only(self, rows: Bools) -> "Histogram":
        """Return some of the rows."""
        kept = rows[self.row]
        row = (rows.cumsum() - 1)[self.row[kept]]
        entries = {"row": row, "bin": self.bin[kept], "count": self.count[kept]}
        return replace(self, n_rows=int(rows.sum()), **entries)

    def below(self, threshold: float = np.inf) -> Floats:
        """Return each row's events at or below one of `tops`, or by default all."""
        counted = self.count * (self.tops <= threshold)[self.bin]
        return np.bincount(self.row, counted, self.n_rows).astype(float)

    def by_bin(self) -> Floats:
        """Return the events of all rows in each bin."""
        return np.bincount(self.bin, self.count, len(self.tops)).astype(float)


def _is_fine(found: Histogram, is_tied: Bools, quantiles: Floats) -> bool:
    """Say whether the bins at some quantiles are narrow, or hold a single value."""
    counts = found.by_bin()
    if not counts.any():
        return True
    at = np.searchsorted(counts.cumsum(), quantiles * counts.sum())
    limit = _COARSE * quantiles * (1 - quantiles) * counts.sum()
    return bool((is_tied[at] | (counts[at] <= np.maximum(limit, _FEW_EVENTS))).all())


def count_events(
    entries: Callable[[int], pd.DataFrame], quantiles: Collection[float]
) -> Histogram:
    """Count on the first grid that is fine enough for some quantiles.

    `entries` takes a grid's density, and returns the `row`, `bin`, `count` and the
    `bottom` and `top` value of single events or of groups of them. Those whose row is
    -1 are left out.
    """
    for density in _DENSITIES:
        table = entries(density)
        table = table[(table["count"] > 0) & (table["row"] >= 0)]
        bins, _ = pd.factorize(table["bin"], sort=True)
        ends = table.groupby(bins).agg({"bottom": "min", "top": "max"})
        rows, counts = table["row"].to_numpy(np.intp), table["count"].to_numpy(float)
        tops = ends["top"].to_numpy(float)
        found = Histogram(rows.max(initial=-1) + 1, rows, bins, counts, tops)
        is_tied = (ends["bottom"] == ends["top"]).to_numpy()
        if _is_fine(found, is_tied, np.array(list(quantiles))):
            break
    return found


def count_values(
    values: Floats, rows: Ints, counts: Floats | float, quantiles: Collection[float]
) -> Histogram:
    """Do so for `counts` of values that are in memory. NaN is no event."""
    columns = {"row": rows, "count": counts, "bottom": values, "top": values}
    table = pd.DataFrame(columns, copy=False)[~np.isnan(values)]

    def entries(density: int) -> pd.DataFrame:
        return with_bins(nw.from_native(table), "top", density).to_native()

    return count_events(entries, quantiles)
