"""Products of a schedule's whitened lags with many fixed columns, from its switches.

Taking the fixed effects out and whitening are linear, so they can be moved from the
lags onto the fixed columns, once. An exposure is a sum of steps, one at each switch. A
step's product with a column is that column's sum from the step on, and over a span of
lags it is a difference of two sums of such sums. So the work grows with the number of
switches, and not with the number of rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.timeline import Timeline
from skcqte._solver.jit import jit, plain
from skcqte._solver.products import aligned
from skcqte._solver.simd import LANES, load, row_of, store
from skcqte._typing import Floats, Ints


@jit
def _sum_onwards(values: Floats, layout: Any) -> None:
    """Replace each row of (n_rows, n_columns) by its sum up to the next break."""
    breaks, step = layout
    for k in range(len(breaks) - 1):
        for row in range(breaks[k + 1] - step - 1, breaks[k] - 1, -1):
            for i in range(values.shape[1]):
                values[row, i] += values[row + step, i]


@jit
def _sum_over_switches(
    series: Floats, edges: Ints, layout: Any, sums: Floats, out: Floats
) -> None:
    """Add to `out` (n_series * n_edges, width) each step's size times `sums`."""
    breaks, step = layout
    for b in range(len(series)):
        for k in range(len(breaks) - 1):
            for row in range(breaks[k], breaks[k + 1]):
                before = series[b, row - step] if row - step >= breaks[k] else 0.0
                size = series[b, row] - before
                if size == 0.0:
                    continue
                for j in range(len(edges)):
                    later = row + edges[j] * step
                    if later >= breaks[k + 1]:
                        break
                    total = row_of(out, b * len(edges) + j)
                    more = row_of(sums, later)
                    for i in range(0, sums.shape[1], LANES):
                        store(total, i, load(total, i) + size * load(more, i))


@dataclass(frozen=True, eq=False)
class Overlap:
    """Some whitened columns, ready to be multiplied by any schedule's lags."""

    spans: Ints
    timeline: Timeline
    n_columns: int
    sums: Floats  # (n_rows, width) summed onwards twice, and padded to whole blocks

    @classmethod
    def prepare(cls, fit: Whitened, columns: Floats) -> "Overlap":
        """Prepare `columns` (n_columns, n_rows) for the lags of a fit."""
        layout = fit.problem.timeline.layout
        moved = fit.problem.fixed_effects.transposed(fit.filter.transposed(columns))
        sums = aligned(*moved.T.shape)
        sums[:, : len(moved)] = moved.T
        _sum_onwards(sums, layout)
        _sum_onwards(sums, layout)
        return cls(fit.spans, fit.problem.timeline, len(moved), sums)

    def _from_edges(self, series: Floats, edges: Ints) -> Floats:
        """Return the products of all lags from each edge on: (..., n_edges, n)."""
        each = plain(series.reshape(-1, series.shape[-1]))
        found = aligned(len(each) * len(edges), self.n_columns)
        _sum_over_switches(each, edges, self.timeline.layout, self.sums, found)
        found = found.reshape(*series.shape[:-1], len(edges), self.sums.shape[1])
        return found[..., : self.n_columns]

    def products(self, series: Floats) -> Floats:
        """Return (count, n_spans, n_columns), for (n_exposures, count, n_rows)."""
        n_leads = int((self.spans[:, 1] < 0).sum())
        exposure, first, stop = self.spans[n_leads:].T
        edges = np.union1d(first, stop)
        found = self._from_edges(series, edges)
        from_first = found[exposure, :, np.searchsorted(edges, first)]
        from_stop = found[exposure, :, np.searchsorted(edges, stop)]
        lags = (from_first - from_stop).swapaxes(0, 1)
        if not n_leads:
            return lags
        # A lead is lag 0 of a series of its own, which ends early.
        ahead = self.timeline.columns(self.spans[:n_leads], series)
        found = self._from_edges(ahead, np.arange(2))
        return np.concatenate([found[:, :, 0] - found[:, :, 1], lags], axis=1)
