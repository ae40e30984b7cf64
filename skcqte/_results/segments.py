"""A metric's total in parts of the experiment, and the test that those differ.

At the mean, segments of time and place are split off the whole, and add up to it. A
segment of the events has an outcome of its own, and so is fitted by itself. So is any
segment at a quantile, of a percentile that differs widely between them, and each of so
many that their columns would not fit in memory.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import distrusting
from skcqte._panel.build import MAX_VALUES
from skcqte._results.board import Board
from skcqte._results.fitting import MetricFitter, PartTester, need_lag_model
from skcqte._results.partition import Partition, crossed, read_partition
from skcqte._results.percentile import Percentile
from skcqte._results.reading import Reading
from skcqte._results.splitting import split_reading
from skcqte._settings.choices import CALENDAR
from skcqte._table.metrics import Metric
from skcqte._table.outcomes import Outcomes, check_segments
from skcqte._table.segments import names_in
from skcqte._text import as_text
from skcqte._typing import Bools, Floats
from skcqte.exceptions import NotIdentifiedError

THIN = "too thin"  # the verdict on a segment that cannot be estimated
_FEWEST_ROWS = 12  # that are not 0: fewer cannot show their own noise
MOST_CROSSED = 200  # segments. Past that, each column of `by` is split by itself.


def _business(whole: Reading, outcomes: Outcomes) -> Floats:
    """Return each row's amount of business: its denominator, or its outcome's size."""
    series = outcomes.read(whole.metric)
    size = series.numerators[0] if series.denominator is None else series.denominator
    return np.abs(np.nan_to_num(size))


def _size(whole: Reading, outcomes: Outcomes, rows: Bools) -> tuple[float, float]:
    """Return a segment's business, and the share of their days that its cells have."""
    experiment = whole.central.fitted.experiment
    places = experiment.places
    tested = experiment.panel.rows[places]
    business = _business(whole, outcomes) * tested
    if whole.metric.kind == "average":
        business = tested.astype(float)
    cells = places.interval * experiment.layout.shape[1] + places.region
    usual = np.bincount(cells, business)
    present = np.bincount(cells, rows & tested) / np.maximum(
        np.bincount(cells, tested), 1
    )
    return business[rows].sum(), float(usual @ present / (usual @ (present > 0) or 1))


def _is_thin(whole: Reading, outcomes: Outcomes, rows: Bools) -> bool:
    """Say whether a segment has too few rows that are not 0, or lacks an arm."""
    size = _business(whole, outcomes)
    experiment = whole.central.fitted.experiment
    rows = rows & experiment.panel.rows[experiment.places]
    arms = np.unique(experiment.panel.arms[experiment.places][rows])
    n_rows = int(np.count_nonzero(size[rows]))
    return n_rows < _FEWEST_ROWS or len(arms) < len(experiment.layout.arms)


def _fit_alone(whole: Reading, outcomes: Outcomes, rows: Bools) -> Reading | None:
    """Return a metric's reading in one segment, or None if that is too thin."""
    tester = PartTester(whole.central, rows)
    try:
        if _is_thin(whole, outcomes, rows):
            return None
        return MetricFitter(tester, outcomes, rows).fit(whole.metric)
    except NotIdentifiedError:
        return None


def _p_difference(board: Board, arm: Any) -> float:
    """Test that the relative effects are equal, by Cochran's Q and its replicates."""
    draws = board.relative_draws(arm)
    draws = draws[:, np.isfinite(draws).all(axis=0)]
    if draws.shape[1] < 2:
        return np.nan
    draws[1:] -= draws[0]
    weights = 1 / np.maximum(draws[1:].var(axis=0), 1e-24)
    q = (draws - (draws @ weights)[:, None] / weights.sum()) ** 2 @ weights
    return float((q >= q[0]).mean())


def _is_shared(whole: Reading, outcomes: Outcomes, partition: Partition) -> bool:
    """Say whether one fit at the mean serves all segments.

    For a percentile, each segment's own must lie well within the whole's thresholds.
    """
    metric = whole.metric
    if not isinstance(whole, Percentile):
        return whole.central.fit.quantile == "mean" and not metric.is_of_days
    inner = whole.thresholds[1:-1] or whole.thresholds
    test = whole.central
    tested = test.fit.panel.rows[test.fitted.experiment.places]
    events = outcomes.events(metric)
    total, low, high = (
        np.bincount(partition.codes, events.below(limit) * tested)
        for limit in (np.inf, inner[0], inner[-1])
    )
    wanted = metric.quantile * total
    return bool(((low <= wanted) & (wanted <= high)).all())


def _by_rows(
    whole: Board, reading: Reading, partition: Partition, outcomes: Outcomes
) -> pd.DataFrame:
    partition = partition.without_holdouts(reading.central.fitted.experiment)
    masks = [partition.codes == code for code in range(len(partition.labels))]
    sizes = np.array([_size(reading, outcomes, rows) for rows in masks])
    fit = reading.central.fit
    n_values = len(partition.labels) * len(fit.effects()) * fit.panel.present.size
    can_split = len(partition.labels) > 1 and 4 * n_values <= MAX_VALUES
    if not (can_split and _is_shared(reading, outcomes, partition)):
        alone = (_fit_alone(reading, outcomes, rows) for rows in masks)
        return _tabulate(whole, reading, partition.labels, sizes, alone)
    need_lag_model(reading.central)
    parts, p_values = split_reading(reading, partition, outcomes)
    pairs = zip(parts, masks, strict=True)
    found = (None if _is_thin(reading, outcomes, rows) else one for one, rows in pairs)
    return _tabulate(whole, reading, partition.labels, sizes, found, p_values)


def _by_events(
    whole: Board, reading: Reading, events: dict[str, Outcomes], parts: list[Partition]
) -> pd.DataFrame:
    """Fit each segment of the events by itself, within any segments of the rows."""
    masks = {"": np.ones(len(next(iter(events.values()))), dtype=bool)}
    if parts:
        rows = crossed(parts).without_holdouts(reading.central.fitted.experiment)
        masks = {f"{label}, ": rows.codes == i for i, label in enumerate(rows.labels)}
    check_segments(len(masks) * len(events), "by")
    pairs = {a + b: (own, masks[a]) for a in masks for b, own in events.items()}
    sizes = np.array([_size(reading, *pair) for pair in pairs.values()])
    alone = (_fit_alone(reading, *pair) for pair in pairs.values())
    return _tabulate(whole, reading, list(pairs), sizes, alone)


def market_table(whole: Board, reading: Reading, outcomes: Outcomes) -> pd.DataFrame:
    """Return `segment_table` for the tested markets, from the rows that were fitted."""
    experiment = reading.central.fitted.experiment
    layout = experiment.layout
    assert layout.markets is not None
    codes = layout.market_codes[experiment.places.region]
    partition = Partition(codes, list(map(as_text, layout.markets)))
    return _by_rows(whole, reading, partition, outcomes)


def segment_table(
    by: Any, whole: Board, reading: Reading, frame: pd.DataFrame, outcomes: Outcomes
) -> pd.DataFrame:
    """Return `Board.decisions` for one metric's segments."""
    known = outcomes.known(reading.metric)
    outcomes = outcomes.only(known)
    experiment = reading.central.fitted.experiment
    names = names_in(by)
    if names == [experiment.layout.roles().get("market")]:
        return market_table(whole, reading, outcomes)
    if of_events := {
        k: v for k, v in outcomes.segments.items() if v.has(reading.metric)
    }:
        of_rows = [x for x in names if len(names) > 1 and (x in frame or x in CALENDAR)]
        parts = [read_partition(name, experiment, frame[known]) for name in of_rows]
        return _by_events(whole, reading, of_events, parts)
    parts = [read_partition(name, experiment, frame[known]) for name in names]
    if math.prod(len(one.labels) for one in parts) <= MOST_CROSSED:
        return _by_rows(whole, reading, crossed(parts), outcomes)
    named = (
        one._replace(labels=[f"{name}: {label}" for label in one.labels])
        for name, one in zip(names, parts, strict=True)
    )
    return pd.concat(_by_rows(whole, reading, one, outcomes) for one in named)


def _with_contributions(
    table: pd.DataFrame, totals: pd.DataFrame, metric: Metric, sizes: Floats
) -> pd.DataFrame:
    """Add each segment's share of the business, and its part of the total.

    For a sum that is its estimate times the share of the days that are spent in it, and
    for an average or a ratio its estimate times its share. What these leave of the
    total, by chance or as the mix of the segments changes, goes to all by their shares.
    """
    business, presence = sizes.T[..., None]
    shares = business / (business.sum() or 1.0)
    total = totals["estimate"].to_numpy(float)
    estimates = table["estimate"].to_numpy(float).reshape(len(sizes), -1)
    parts = estimates * (presence if metric.kind == "sum" else shares)
    parts = np.where(np.isnan(parts), shares * total, parts)
    parts += shares * (total - parts.sum(axis=0))
    return table.assign(
        share=shares.repeat(len(total)),
        contribution=parts.ravel() if metric.percentile is None else np.nan,
    )


def _tabulate(
    whole: Board,
    reading: Reading,
    labels: list[str],
    sizes: Floats,
    parts: Iterable[Reading | None],
    p_values: Floats | None = None,
) -> pd.DataFrame:
    """Tabulate the parts that are not too thin. Those fitted alone have no p-value."""
    metric = reading.metric
    readings = [
        replace(one, metric=replace(metric, label=label))
        for label, one in zip(labels, parts, strict=True)
        if one is not None and not distrusting(one.review())
    ]
    index = pd.MultiIndex.from_product([labels, whole.arms[1:]])
    if readings:
        board = Board(readings, whole.progress)
        table = board.decisions()
        if p_values is None or len(readings) < 2:
            p_values = np.array([_p_difference(board, arm) for arm in whole.arms[1:]])
        table["p_difference"] = np.tile(p_values, len(readings))
    else:
        table = whole.decisions().iloc[:0].assign(p_difference=np.nan)
    table = table.reindex(index).rename_axis(["segment", "arm"])
    table = table.assign(verdict=table["verdict"].astype(object).fillna(THIN))
    table = table.assign(gain=table["gain"].fillna(0).astype(int), outcome=metric.name)
    table["role"] = "primary" if reading is whole.readings[0] else "guardrail"
    table = _with_contributions(
        table, whole.decisions().loc[metric.name], metric, sizes
    )
    return table.reset_index().set_index(["outcome", "arm", "segment"])
