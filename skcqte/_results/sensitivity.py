"""The primary metric's total under other assumptions, from the same rows and draws."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skcqte._findings import Kind
from skcqte._models.assumptions import duration
from skcqte._models.lag.clustered import clustered_regression
from skcqte._models.lag.model import LagModel
from skcqte._models.statistics import DIRECT, TOTAL
from skcqte._resampling.procedure import Evidence
from skcqte._results.board import Board
from skcqte._results.effects import EffectTest, Sweep
from skcqte._results.fitting import MetricFitter
from skcqte._table.outcomes import Outcomes
from skcqte._typing import Floats, Quantile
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
class _ModelTester:
    """Repeats a test with another model, or with the plain regression in its place."""

    whole: EffectTest
    model: LagModel
    is_plain: bool = False

    def test(self, outcome: Floats, name: str, at_mean: bool) -> Sweep:
        whole = self.whole
        quantile: Quantile = "mean" if at_mean or self.is_plain else whole.fit.quantile
        experiment = whole.fitted.experiment.with_outcome(outcome)
        fitted = self.model.solve(experiment, quantile)
        procedure = replace(whole.resampling.procedure, method="bootstrap")
        if self.is_plain:
            procedure = replace(procedure, n_resamples=_PLAIN_DRAWS)
        resampling = replace(whole.resampling, procedure=procedure, strata=None)
        if self.is_plain:
            totals = clustered_regression(fitted.fit, resampling.seed, _PLAIN_DRAWS)
            draws = np.zeros((len(totals), *fitted.fit.effects().shape))
            draws[..., [TOTAL, DIRECT]] = totals[..., None]
            sizes = np.abs(totals).max(axis=0)
            evidence: Evidence = procedure.infer(draws[0], sizes, draws[1:], None)
        else:
            evidence, _ = resampling.evidence([fitted], None)
        findings = [one for one in whole.findings if one.kind not in _OF_THE_MODEL]
        return Sweep(
            [EffectTest(fitted.without_work(), resampling, evidence, findings)]
        )


def sensitivity_table(board: Board, primary: Outcomes) -> pd.DataFrame:
    """Return `Board.decisions` by assumption, for those that the schedule allows."""
    reading = board.readings[0]
    whole = reading.central
    layout = whole.fitted.experiment.layout
    own = whole.fitted.model
    tables = {}

    def attempt(name: str, model: LagModel, is_plain: bool = False) -> None:
        with suppress(NotIdentifiedError):  # the schedule cannot identify that
            tester = _ModelTester(whole, model, is_plain)
            other = Board(
                [MetricFitter(tester, primary).fit(reading.metric)], board.progress
            )
            if not other.is_fallback:
                tables[name] = other.decisions()

    ran = board.decisions().loc[[reading.metric.name]]
    if not isinstance(own, LagModel):
        tables["state model"] = ran
    model = own if isinstance(own, LagModel) else LagModel("auto")
    if whole.fit.is_bayesian:
        tables[OPEN] = ran
    else:
        attempt(OPEN, replace(model, horizon="auto"))
    reach = model.reach or max(layout.shape[0] // 3, 2)
    horizons = {int(np.ceil(share * reach)) for share in _SHARES}
    horizons |= {model.horizon} if isinstance(model.horizon, int) else set()
    for horizon in sorted(horizons, reverse=True):
        length = duration(horizon, layout, model.across_days)
        name = f"horizon of {length}" if horizon else "no carryover"
        attempt(name, replace(model, horizon=horizon))
    attempt(PLAIN, replace(model, horizon=0), is_plain=True)
    if PLAIN in tables:
        assumes = "if nothing carries over, and the runs are independent"
        tables[PLAIN] = tables[PLAIN].assign(assumes=assumes)
    return pd.concat(tables, names=["assumption"]).droplevel("outcome")
