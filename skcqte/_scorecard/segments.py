"""A metric's total in parts of the experiment, and the test that those differ."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._estimators.base import EffectModel
from skcqte._findings import distrusting
from skcqte._panel.calendar import day_numbers
from skcqte._panel.columns import as_frame, find_column
from skcqte._panel.derived import check_segments, segment_name, segments_in
from skcqte._scorecard.board import Board
from skcqte._scorecard.fitting import fit_metric, parts_of, rerun
from skcqte._scorecard.reading import Reading
from skcqte._typing import Bools, Ints
from skcqte.exceptions import SolverError
from skcqte.preprocessing._binning import read_segments

CALENDAR = ("weekday", "hour", "week")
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


def _by_calendar(by: str, model: EffectModel) -> tuple[Ints, list[str]]:
    experiment = model.experiment_
    places, intervals = experiment.places, experiment.layout.intervals
    if by == "hour":
        hours = (
            np.arange(len(intervals.labels))
            if intervals.values is None
            else intervals.values
        )
        codes, labels = pd.factorize(np.floor(hours + 1e-9).astype(int), sort=True)
        return codes[places.interval], [str(one) for one in labels]
    if (numbers := day_numbers(experiment.days)) is None:
        raise ValueError(f"by={by!r} needs days that are dates or day numbers.")
    if by == "week":
        codes, weeks = pd.factorize((numbers - numbers.min()) // 7, sort=True)
        return codes[places.day], [f"week {one + 1}" for one in weeks]
    is_dated = numbers.min() > 600_000  # and day 1 of the calendar was a Monday
    codes, days = pd.factorize((numbers - is_dated) % 7, sort=True)
    return codes[places.day], [
        _WEEKDAYS[d] if is_dated else f"weekday {d}" for d in days
    ]


def _split(
    by: Any, reading: Reading, X: Any, outcomes: pd.DataFrame
) -> Iterator[tuple[str, pd.DataFrame, Bools]]:
    """Yield each segment's label, its outcomes and its rows."""
    parts = parts_of(reading.metric, outcomes).values()
    columns = list(dict.fromkeys(name for part in parts for name in part.columns))
    if labels := segments_in(outcomes.columns, columns[0], by):
        for label in labels:
            own = outcomes[[segment_name(name, by, label) for name in columns]]
            yield label, own.set_axis(columns, axis=1), np.ones(len(outcomes), bool)
        return
    frame = as_frame(X)
    if by in CALENDAR and by not in frame.columns:
        codes, labels = _by_calendar(by, reading.central.model_)
    else:
        codes, labels = read_segments(frame.iloc[:, find_column(frame, by, "by")])
    check_segments(len(labels), by)
    for code, label in enumerate(labels):
        yield label, outcomes, codes == code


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


def segment_table(
    by: Any, whole: Board, reading: Reading, X: Any, outcomes: pd.DataFrame, kept: Bools
) -> pd.DataFrame:
    """Return `Board.decisions` for one metric's segments. It was fitted on `kept`."""
    readings, labels, metric = [], [], reading.metric
    for label, own, rows in _split(by, reading, X, outcomes[kept]):
        labels.append(label)
        run = rerun(reading.central, rows)
        first = next(iter(parts_of(metric, own).values())).columns[-1]
        values = own.iloc[:, find_column(own, first, "a metric")].to_numpy(float)
        if (rows & (np.nan_to_num(values) != 0)).sum() < _FEWEST_ROWS:
            continue
        try:
            found = fit_metric(replace(metric, label=label), own, run, rows)
        except (ValueError, SolverError, np.linalg.LinAlgError):
            continue
        if not distrusting(found.review()):
            readings.append(found)
    index = pd.MultiIndex.from_product([labels, whole.arms[1:]])
    if readings:
        board = Board(readings, whole.progress)
        table = board.decisions()
        p_values = {arm: _p_difference(board, arm) for arm in whole.arms[1:]}
        table["p_difference"] = table.index.get_level_values("arm").map(p_values)
    else:
        table = whole.decisions().iloc[:0].assign(p_difference=np.nan)
    table = table.reindex(index).rename_axis(["segment", "arm"])
    table = table.assign(verdict=table["verdict"].astype(object).fillna(THIN))
    table = table.assign(gain=table["gain"].fillna(0).astype(int), outcome=metric.name)
    return table.reset_index().set_index(["outcome", "arm", "segment"])
