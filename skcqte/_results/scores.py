"""All the metrics of one experiment, from their outcomes to their verdicts."""

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._faults.fault import Fault
from skcqte._findings import Finding, labelled
from skcqte._messages import message, setting, text_of
from skcqte._results.board import DECISION_COLUMNS, Board
from skcqte._results.faults import unweighed, with_faults
from skcqte._results.fitting import MetricFitter, PartTester, TableTester
from skcqte._results.looks import EARLY_DAYS, FEWEST_DAYS, Progress, days_ended
from skcqte._results.reading import Reading
from skcqte._results.rollout import Choice, choose_rule
from skcqte._results.segments import segment_table
from skcqte._sources.columns import as_frame
from skcqte._table.metrics import Metric
from skcqte._table.outcomes import Outcomes
from skcqte._text import show
from skcqte._validation import check_count, check_most
from skcqte.exceptions import NotIdentifiedError

_LOOK_RESAMPLES = 199


@dataclass(frozen=True, eq=False)
class Scores:
    """What is known of an experiment's metrics. The first is primary."""

    metrics: list[Metric]
    board: Board | None  # None if it is too early
    progress: Progress | None
    findings: list[Finding]
    segments: pd.DataFrame | None = None
    primary: Outcomes | None = None  # the first metric's rows, for any later refit
    events: Outcomes | None = None  # all rows' histograms, for the percentiles' curves
    rollout: Choice | str | None = None  # or the reason why `by` allows none


def _note_gaps(metric: Metric, outcomes: Outcomes) -> list[Finding]:
    n_empty = (~outcomes.known(metric)).sum()
    if not n_empty:
        return []
    text = (
        f"{show(metric.name)} has no value in {n_empty:,} intervals, which its average "
        "leaves out. For an average over single events, give a ratio."
    )
    return [Finding(text, "absent rows")]


def _label(metric: Metric, is_alone: bool) -> str:
    if metric.kind == "percentile":
        what = "events" if metric.unit is None else "units"
        return f"For {show(metric.name)}, counted in {what} a day below it: "
    if metric.kind in ("average", "ratio"):
        return f"For {show(metric.name)}, counted in {show(metric.column)} a day: "
    return "" if is_alone else f"For {show(metric.name)}: "


def _test_findings(readings: Sequence[Reading]) -> list[Finding]:
    """Give a warning that all metrics share once, and name the metric in the others."""
    lists = [reading.sweep.findings for reading in readings]
    is_alone = len(readings) == 1
    counts = Counter(note for findings in lists for note in findings)
    shared = [] if is_alone else [k for k, n in counts.items() if n == len(readings)]
    notes = list(shared)
    for reading, findings in zip(readings, lists, strict=True):
        label = _label(reading.metric, is_alone)
        notes += [labelled(note, label) for note in findings if note not in shared]
    return notes


def _too_early(
    metrics: list[Metric], progress: Progress, why: str, others: list[Finding]
) -> Scores:
    text = message("It is too early for an estimate. {why}", why=why)
    return Scores(
        metrics, None, progress, [Finding(text, "too early", "note"), *others]
    )


def score(
    metrics: list[Metric],
    outcomes: Outcomes,
    tester: TableTester,
    by: Any = None,
    planned_days: int | None = None,
    n_days: int | None = None,
    faults: Sequence[Fault] = (),
    accepted: Collection[str] = (),
    n_extensions: int = 0,
) -> Scores:
    """Test every metric, and weigh any `faults` but those of an `accepted` kind.

    `n_days` are those of the table, if they can be counted.
    """
    notes = [note for metric in metrics for note in _note_gaps(metric, outcomes)]
    so_far = None
    if planned_days is not None:
        planned_days = check_count(planned_days, setting("planned_days"))
        check_most(planned_days, "planned_days")
        so_far = None if n_days is None else Progress(n_days, planned_days)
    if so_far and so_far.is_interim and so_far.day < FEWEST_DAYS:
        why = f"There are under {FEWEST_DAYS} days."
        return _too_early(metrics, so_far, why, unweighed(faults, accepted))
    try:
        readings = MetricFitter(tester, outcomes).fit_all(metrics)
    except NotIdentifiedError as error:
        if so_far and so_far.is_interim and so_far.day < EARLY_DAYS:
            return _too_early(
                metrics, so_far, text_of(error), unweighed(faults, accepted)
            )
        raise

    progress = None
    if planned_days is not None or n_extensions:
        day = max(days_ended(one.panel) for one in readings)
        progress = Progress(day, planned_days or day, n_extensions)
    primary = replace(outcomes, segments={}).only(outcomes.known(metrics[0]))
    events = Outcomes(outcomes.columns[[]], outcomes.counts)
    notes += _test_findings(readings)
    segments = None
    rollout: Choice | str | None = None
    board = Board(readings, progress, is_primary_alone=True)
    if board.fitted.has_effects:
        if faults:
            readings, found = with_faults(board, outcomes, faults, accepted)
            board = replace(board, readings=readings)
            notes = found + notes
        notes += board.note_impossible() + board.note_apart() + board.note_rare()
        for reading in readings:
            label = f"For {show(reading.metric.name)}: "
            notes += [labelled(note, label) for note in reading.review()]
        if by is not None:
            frame = as_frame(tester.table)
            segments = pd.concat(
                segment_table(by, board, one, frame, outcomes) for one in readings
            )
            try:
                rollout = choose_rule(by, board, frame, outcomes)
            except NotIdentifiedError as error:
                rollout = text_of(error)
    notes = list(dict.fromkeys(notes))
    return Scores(metrics, board, progress, notes, segments, primary, events, rollout)


def earlier_looks(board: Board, now: Progress, primary: Outcomes) -> pd.DataFrame:
    """Return the primary metric's estimate and interval on up to ten days, by day."""
    reading = board.readings[0]
    day = reading.central.fitted.experiment.places.day
    tables = {}
    for n in np.unique(np.linspace(FEWEST_DAYS, now.day, 10).astype(int))[:-1]:
        tester = PartTester(reading.central, day < n, _LOOK_RESAMPLES)
        with suppress(NotIdentifiedError):  # those days identified nothing yet
            then = MetricFitter(tester, primary, day < n).fit(reading.metric)
            tables[int(n)] = Board([then], now._replace(day=n)).decisions()
    tables[now.day] = board.decisions().loc[[reading.metric.name]]
    looks = pd.concat(tables, names=["day"]).droplevel("outcome")
    return looks[DECISION_COLUMNS[2:8]]
