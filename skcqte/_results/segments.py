"""A metric's total in parts of the experiment, and the test that those differ."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import distrusting
from skcqte._messages import setting
from skcqte._panel.build import Experiment
from skcqte._results.board import Board
from skcqte._results.fitting import MetricFitter, PartTester
from skcqte._results.reading import Reading
from skcqte._settings.choices import CALENDAR
from skcqte._sources.columns import find_column
from skcqte._table.calendar import day_numbers
from skcqte._table.outcomes import Outcomes, check_segments, read_segments
from skcqte._text import as_text
from skcqte._typing import Bools, Ints
from skcqte.exceptions import InputError, SolverError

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
Part = tuple[str, Outcomes, Bools]  # a segment's label, its outcomes and its rows


def _by_calendar(by: str, experiment: Experiment) -> tuple[Ints, list[str]]:
    places = experiment.places
    intervals = experiment.layout.intervals
    if by == "hour":
        hours = (
            np.arange(len(intervals.labels))
            if intervals.values is None
            else intervals.values
        )
        codes, labels = pd.factorize(np.floor(hours + 1e-9).astype(int), sort=True)
        return codes[places.interval], [str(one) for one in labels]
    if (numbers := day_numbers(experiment.days)) is None:
        raise InputError(
            "{by} needs days that are dates or day numbers.", by=setting("by", by)
        )
    if by == "week":
        codes, weeks = pd.factorize((numbers - numbers.min()) // 7, sort=True)
        return codes[places.day], [f"week {one + 1}" for one in weeks]
    is_dated = numbers.min() > 600_000  # and day 1 of the calendar was a Monday
    codes, days = pd.factorize((numbers - is_dated) % 7, sort=True)
    return codes[places.day], [
        _WEEKDAYS[d] if is_dated else f"weekday {d}" for d in days
    ]


def _split(
    by: Any, reading: Reading, frame: pd.DataFrame, outcomes: Outcomes
) -> Iterator[Part]:
    of_events = {k: v for k, v in outcomes.segments.items() if v.has(reading.metric)}
    if of_events:
        for label, own in of_events.items():
            yield label, own, np.ones(len(outcomes), bool)
        return
    experiment = reading.central.fitted.experiment
    if by in CALENDAR and by not in frame.columns:
        codes, labels = _by_calendar(by, experiment)
    else:
        codes, labels = read_segments(
            frame.iloc[:, find_column(frame, by, setting("by"))]
        )
    check_segments(len(labels), by)
    is_held = experiment.panel.held[experiment.places.region]
    for code, label in enumerate(labels):
        if not is_held[codes == code].all():
            yield label, outcomes, codes == code


def _by_market(reading: Reading, outcomes: Outcomes) -> Iterator[Part]:
    experiment = reading.central.fitted.experiment
    layout = experiment.layout
    assert layout.markets is not None
    codes = layout.market_codes[experiment.places.region]
    for regions in experiment.panel.tested_markets():
        code = layout.market_codes[regions[0]]
        yield as_text(layout.markets[code]), outcomes, codes == code


def _fit_segment(
    whole: Reading, label: str, outcomes: Outcomes, rows: Bools
) -> Reading | None:
    """Return a metric's reading in one segment, or None if that is too thin."""
    tester = PartTester(whole.central, rows)
    try:
        series = outcomes.read(whole.metric)
        size = (
            series.numerators[0] if series.denominator is None else series.denominator
        )
        if (rows & (np.nan_to_num(size) != 0)).sum() < _FEWEST_ROWS:
            return None
        found = MetricFitter(tester, outcomes, rows).fit(
            replace(whole.metric, label=label)
        )
    except (ValueError, SolverError, np.linalg.LinAlgError):
        return None
    return None if distrusting(found.review()) else found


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


def market_table(whole: Board, reading: Reading, outcomes: Outcomes) -> pd.DataFrame:
    """Return `segment_table` for the tested markets, from the rows that were fitted.

    Each market is estimated by itself, and so shrunk by itself. The total knows more,
    so the estimates of a sum are then moved to add up to it, each by its variance.
    """
    table = _tabulate(whole, reading, _by_market(reading, outcomes))
    if reading.metric.kind != "sum" or table["estimate"].isna().any():
        return table
    totals = whole.decisions()["estimate"].reindex(table.index.droplevel("segment"))
    variance = (table["high"] - table["low"]) ** 2 + 1e-300
    share = variance / variance.groupby("arm").transform("sum")
    gap = totals.to_numpy() - table["estimate"].groupby("arm").transform("sum")
    estimate = (table["estimate"] + share * gap).clip(table["low"], table["high"])
    baseline = table["baseline"].abs().replace(0, np.nan)
    return table.assign(estimate=estimate, relative=estimate / baseline)


def segment_table(
    by: Any, whole: Board, reading: Reading, frame: pd.DataFrame, outcomes: Outcomes
) -> pd.DataFrame:
    """Return `Board.decisions` for one metric's segments."""
    known = outcomes.known(reading.metric)
    outcomes = outcomes.only(known)
    if by == reading.central.fitted.experiment.layout.roles().get("market"):
        return market_table(whole, reading, outcomes)
    return _tabulate(whole, reading, _split(by, reading, frame[known], outcomes))


def _tabulate(whole: Board, reading: Reading, parts: Iterator[Part]) -> pd.DataFrame:
    metric = reading.metric
    labels = []
    readings = []
    for label, own, rows in parts:
        labels.append(label)
        if found := _fit_segment(reading, label, own, rows):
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
    table["role"] = "primary" if reading is whole.readings[0] else "guardrail"
    return table.reset_index().set_index(["outcome", "arm", "segment"])
