"""A metric's total in parts of the experiment, and the test that those differ.

At the mean, segments of time and place are split off the whole, and add up to it. A
segment of the events has an outcome of its own, and so is fitted by itself. So is any
segment at a quantile, of a percentile that differs widely between them, and each of so
many that their columns would not fit in memory.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import distrusting
from skcqte._messages import setting
from skcqte._panel.build import MAX_VALUES, Experiment
from skcqte._results.board import Board
from skcqte._results.fitting import MetricFitter, PartTester, need_lag_model
from skcqte._results.percentile import Percentile
from skcqte._results.reading import Reading
from skcqte._results.splitting import Partition, split_reading
from skcqte._settings.choices import CALENDAR
from skcqte._sources.columns import find_column
from skcqte._table.calendar import day_numbers
from skcqte._table.outcomes import Outcomes, check_segments, read_segments
from skcqte._text import as_text
from skcqte._typing import Bools, Floats
from skcqte.exceptions import InputError, NotIdentifiedError

THIN = "too thin"  # the verdict on a segment that cannot be estimated
_WEEKDAYS = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
]
_FEWEST_ROWS = 12  # that are not 0: fewer cannot show their own noise


def _by_calendar(by: str, experiment: Experiment) -> Partition:
    places = experiment.places
    intervals = experiment.layout.intervals
    if by == "hour":
        hours = (
            np.arange(len(intervals.labels))
            if intervals.values is None
            else intervals.values
        )
        codes, labels = pd.factorize(np.floor(hours + 1e-9).astype(int), sort=True)
        return Partition(codes[places.interval], list(map(str, labels)), True)
    if (numbers := day_numbers(experiment.days)) is None:
        raise InputError(
            "{by} needs days that are dates or day numbers.", by=setting("by", by)
        )
    if by == "week":
        codes, weeks = pd.factorize((numbers - numbers.min()) // 7, sort=True)
        return Partition(codes[places.day], [f"week {k + 1}" for k in weeks], True)
    is_dated = numbers.min() > 600_000  # and day 1 of the calendar was a Monday
    codes, days = pd.factorize((numbers - is_dated) % 7, sort=True)
    names = [_WEEKDAYS[d] if is_dated else f"weekday {d}" for d in days]
    return Partition(codes[places.day], names)


def _partition(by: Any, experiment: Experiment, frame: pd.DataFrame) -> Partition:
    if by in CALENDAR and by not in frame.columns:
        found = _by_calendar(by, experiment)
    else:
        column = frame.iloc[:, find_column(frame, by, setting("by"))]
        found = Partition(*read_segments(column))
    check_segments(len(found.labels), by)
    return found


def _without_holdouts(partition: Partition, experiment: Experiment) -> Partition:
    """Drop the segments that have only holdouts' rows, which count in none."""
    is_held = experiment.panel.held[experiment.places.region]
    kept = np.unique(partition.codes[~is_held])
    codes = np.where(is_held, 0, np.searchsorted(kept, partition.codes))
    return partition._replace(codes=codes, labels=[partition.labels[i] for i in kept])


def _is_thin(whole: Reading, outcomes: Outcomes, rows: Bools) -> bool:
    """Say whether a segment has too few rows that are not 0, or lacks an arm."""
    series = outcomes.read(whole.metric)
    size = series.numerators[0] if series.denominator is None else series.denominator
    experiment = whole.central.fitted.experiment
    rows = rows & experiment.panel.rows[experiment.places]
    arms = np.unique(experiment.panel.arms[experiment.places][rows])
    n_rows = int(np.count_nonzero(np.nan_to_num(size[rows])))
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
    partition = _without_holdouts(partition, reading.central.fitted.experiment)
    masks = (partition.codes == code for code in range(len(partition.labels)))
    fit = reading.central.fit
    n_values = len(partition.labels) * len(fit.effects()) * fit.panel.present.size
    can_split = len(partition.labels) > 1 and 4 * n_values <= MAX_VALUES
    if not (can_split and _is_shared(reading, outcomes, partition)):
        alone = (_fit_alone(reading, outcomes, rows) for rows in masks)
        return _tabulate(whole, reading, partition.labels, alone)
    need_lag_model(reading.central)
    parts, p_values = split_reading(reading, partition, outcomes)
    pairs = zip(parts, masks, strict=True)
    found = (None if _is_thin(reading, outcomes, rows) else one for one, rows in pairs)
    return _tabulate(whole, reading, partition.labels, found, p_values)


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
    if by == experiment.layout.roles().get("market"):
        return market_table(whole, reading, outcomes)
    if of_events := {
        k: v for k, v in outcomes.segments.items() if v.has(reading.metric)
    }:
        rows = np.ones(len(outcomes), dtype=bool)
        alone = (_fit_alone(reading, own, rows) for own in of_events.values())
        return _tabulate(whole, reading, list(of_events), alone)
    return _by_rows(whole, reading, _partition(by, experiment, frame[known]), outcomes)


def _tabulate(
    whole: Board,
    reading: Reading,
    labels: list[str],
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
    return table.reset_index().set_index(["outcome", "arm", "segment"])
