"""The primary metric's total under other assumptions, from the same rows and draws."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skcqte._findings import Kind
from skcqte._models.assumptions import duration
from skcqte._models.base import Fitted
from skcqte._models.lag.clustered import clustered_regression
from skcqte._models.lag.model import LagModel
from skcqte._models.statistics import DIRECT, TOTAL
from skcqte._resampling.procedure import Evidence
from skcqte._results.board import Board
from skcqte._results.effects import Resampling
from skcqte._results.fitting import MetricFitter, ModelTester
from skcqte._table.outcomes import Outcomes
from skcqte._typing import Quantile
from skcqte.exceptions import NotIdentifiedError

OPEN = "open horizon"
PLAIN = "plain regression"
_SHARES = (0, 1 / 8, 1 / 4, 1 / 2)  # of the reach, that are tried as fixed horizons
_PLAIN_DRAWS = 9999  # which cost next to nothing
# Doubts about the model that ran, and not about the data.
_OF_THE_MODEL: tuple[Kind, ...] = (
    "horizon",
    "reach",
    "state model",
    "state timing",
    "influential day",
)


@dataclass(frozen=True, eq=False)
class _PlainTester(ModelTester):
    """Repeats a test with the plain regression in the model's place."""

    def evidence(self, fitted: Fitted, resampling: Resampling) -> Evidence:
        totals = clustered_regression(fitted.fit, resampling.seed, _PLAIN_DRAWS)
        draws = np.zeros((len(totals), *fitted.fit.effects().shape))
        draws[..., [TOTAL, DIRECT]] = totals[..., None]
        sizes = np.abs(totals).max(axis=0)
        return resampling.procedure.infer(draws[0], sizes, draws[1:], None)


def sensitivity_table(board: Board, primary: Outcomes) -> pd.DataFrame:
    """Return `Board.decisions` by assumption, for those that the schedule allows."""
    reading = board.readings[0]
    metric = reading.metric
    doubts = [one for one in reading.central.findings if one.kind not in _OF_THE_MODEL]
    whole = replace(reading.central, findings=doubts)
    layout = whole.fitted.experiment.layout
    own = whole.fitted.model
    tables = {}

    def attempt(name: str, model: LagModel, is_plain: bool = False) -> None:
        with suppress(NotIdentifiedError):  # the schedule cannot identify that
            tester = (_PlainTester if is_plain else ModelTester)(whole, model)
            at: Quantile | None = "mean" if is_plain else None
            other = Board(
                [MetricFitter(tester, primary).fit(metric, at)], board.progress
            )
            if not other.is_fallback:
                tables[name] = other.decisions()

    ran = board.decisions().loc[[metric.name]]
    if not isinstance(own, LagModel):
        tables["state model"] = ran
    model = own if isinstance(own, LagModel) else LagModel("auto")
    reach = model.reach or max(layout.shape[0] // 3, 2)
    if whole.fit.is_bayesian:
        tables[OPEN] = ran
    else:  # with one row a day, the model has no default reach
        given = reach if layout.shape[0] == 1 else model.reach
        attempt(OPEN, replace(model, horizon="auto", reach=given))
    horizons = {int(np.ceil(share * reach)) for share in _SHARES}
    horizons |= {model.horizon} if isinstance(model.horizon, int) else set()
    for horizon in sorted(horizons, reverse=True):
        length = duration(horizon, layout, model.across_days)
        name = f"horizon of {length}" if horizon else "no carryover"
        attempt(name, replace(model, horizon=horizon))
    if not (metric.typical or metric.is_of_days):  # which no plain regression shows
        attempt(PLAIN, replace(model, horizon=0), is_plain=True)
    if PLAIN in tables:
        assumes = "if nothing carries over, and the runs are independent"
        tables[PLAIN] = tables[PLAIN].assign(assumes=assumes)
    return pd.concat(tables, names=["assumption"]).droplevel("outcome")
