"""Other experiments that ran in the same market at the same time.

Each of their new arms gets leads and lags as an open horizon's does, but with no prior.
So they are covariates, and no shape or size of their responses can bias the total.
"""

from collections.abc import Iterator

import numpy as np

from skcqte._models.lag.prior import lag_edges
from skcqte._models.lag.timeline import Timeline, flat
from skcqte._panel.arrays import Panel
from skcqte._typing import Floats


def centred_arms(panel: Panel) -> Iterator[tuple[Floats, Floats]]:
    """Yield each other arm's series (n_rows,) less its share, and where it was running.

    The share is each region's own, and the series is 0 where the arm was not running.
    """
    assert panel.others is not None
    for shares in flat(panel.others):
        shares = shares.reshape(-1, panel.present.shape[1])
        is_running = ~np.isnan(shares)
        usual = np.nansum(shares, axis=0) / np.maximum(is_running.sum(axis=0), 1)
        yield np.nan_to_num(shares - usual).ravel(), 1.0 * is_running.ravel()


def other_columns(panel: Panel, timeline: Timeline, reach: int) -> Floats:
    """Return the others' columns (n_columns, n_rows), for a `reach` in steps."""
    edges = lag_edges(reach, 4 * reach + 1)
    spans = np.column_stack([0 * edges[1:], edges[:-1], edges[1:]])
    parts = [np.empty((0, panel.present.size))]
    for series, is_running in centred_arms(panel):
        parts.append(timeline.columns(spans, series[None, None])[0])
        if np.ptp(is_running[flat(panel.present)]):  # its start or end moves the level
            parts.append(is_running[None])
    return np.vstack(parts)
