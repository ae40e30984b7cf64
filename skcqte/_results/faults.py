"""Whether what went wrong with an experiment could change the decision on it."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from skcqte._faults.fault import Fault
from skcqte._findings import Finding
from skcqte._models.lag.model import LagModel
from skcqte._results.board import Board
from skcqte._results.fitting import MetricFitter, PartTester
from skcqte._results.reading import Reading
from skcqte._table.metrics import Metric
from skcqte._table.outcomes import Outcomes
from skcqte._text import show
from skcqte._typing import Bools
from skcqte.exceptions import NotIdentifiedError

_FEW_ROWS = 0.01  # of a table: a VCDP is not fitted again, and is trusted with fewer


def _without(board: Board, outcomes: Outcomes, rows: Bools) -> pd.DataFrame:
    """Return the decisions that the other rows would give, with the same draws."""
    readings = []
    for reading in board.readings:
        known = outcomes.known(reading.metric)
        kept = ~rows[known]
        tester = PartTester(reading.central, kept)
        fitter = MetricFitter(tester, outcomes.only(known), kept)
        readings.append(fitter.fit(reading.metric))
    return replace(board, readings=readings).decisions()


def _touches(fault: Fault, metric: Metric) -> bool:
    return fault.columns is None or not set(fault.columns).isdisjoint(metric.columns)


def _weigh(fault: Fault, board: Board, outcomes: Outcomes) -> tuple[set[str], str]:
    """Return the metrics whose verdict a fault could change, and words on the rest."""
    touched = [one.metric.name for one in board.readings if _touches(fault, one.metric)]
    if fault.is_gross:
        return set(touched), ""
    table = board.decisions().loc[touched]
    nearest = table[["relative_low", "relative_high"]].abs().min(axis=1)
    changes = nearest < fault.bias
    aside = ""
    if fault.rows is not None and not isinstance(board.fitted.model, LagModel):
        changes |= fault.rows.mean() > _FEW_ROWS
    elif fault.rows is not None:
        try:
            rest = _without(board, outcomes, fault.rows).loc[touched]
        except NotIdentifiedError:  # too little is left
            return set(touched), ""
        changes |= table["gain"] != rest["gain"]
        changes |= ~table["estimate"].between(rest["low"], rest["high"])
        if np.isfinite(change := rest["relative"].iloc[0]) and not changes.iloc[0]:
            aside = (
                f"Without those rows {show(touched[0])} changes by {change:+.1%}, and "
                "its verdict is the same."
            )
    return set(table.index.get_level_values("outcome")[changes]), aside


def with_faults(
    board: Board,
    outcomes: Outcomes,
    faults: Sequence[Fault],
    accepted: Collection[str],
) -> tuple[list[Reading], list[Finding]]:
    """Have each metric distrusted for the faults that could change its verdict.

    Also return a finding for each fault. One of an `accepted` kind is only a caution.
    """
    readings = list(board.readings)
    findings = []
    for fault in faults:
        if fault.kind in accepted:
            findings.append(fault.as_caution())
            continue
        doubted, aside = _weigh(fault, board, outcomes)
        findings.append(fault.as_distrust() if doubted else fault.as_caution(aside))
        readings = [
            one.with_finding(findings[-1]) if one.metric.name in doubted else one
            for one in readings
        ]
    return readings, findings


def unweighed(faults: Sequence[Fault], accepted: Collection[str]) -> list[Finding]:
    """Report faults for which there is no estimate yet to weigh them against."""
    return [
        one.as_distrust()
        if one.is_gross and one.kind not in accepted
        else one.as_caution()
        for one in faults
    ]
