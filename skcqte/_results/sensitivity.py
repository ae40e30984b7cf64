"""The primary metric's total under other assumptions, from the same rows and draws."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skcqte._findings import Kind
from skcqte._models.assumptions import duration
from skcqte._models.base import Fitted, Model
from skcqte._models.fit import Fit
from skcqte._models.lag.clustered import clustered_regression
from skcqte._models.lag.model import LagModel
from skcqte._models.statistics import DIRECT, TOTAL
from skcqte._models.vcdp.model import VCDPModel
from skcqte._models.vcdp.schedule import ScheduleFit
from skcqte._resampling.procedure import Evidence
from skcqte._results.board import Board
from skcqte._results.effects import Resampling
from skcqte._results.fitting import MetricFitter, ModelTester
from skcqte._table.outcomes import Outcomes
from skcqte._typing import Quantile
from skcqte.exceptions import NotIdentifiedError

OPEN = "open horizon"
PLAIN = "plain regression"
STATE_MODEL = "state model"
_PERSISTENCES = (0.0, 0.25, 0.5, 0.75)  # the shares of a shift that stay each interval
_SHARES = (0, 1 / 8, 1 / 4, 1 / 2)  # of the reach, that are tried as fixed horizons
_PLAIN_DRAWS = 9999  # which cost next to nothing
# Doubts about the model that ran, and not about the data.
_OF_THE_MODEL: tuple[Kind, ...] = (
    "horizon",
    "reach",
    "state model",
    "state timing",
    "missing state",
    "hidden lags",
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


def _shows_only_a_swing(fit: Fit) -> bool:
    """Say whether the arms alternate at every interval, in a table that a VCDP takes.

    The states then swing by some D. If a share ρ of a shift stays each interval, a
    launch shifts them by D (1 + ρ) / (1 - ρ), and nothing in the data says what ρ is.
    """
    panel = fit.panel
    is_plain = panel.markets is None and panel.others is None and panel.arms.max() == 1
    has_equation = fit.quantile != "typical" and panel.terms.n_states > 0
    return is_plain and has_equation and panel.alternates()


def sensitivity_table(board: Board, primary: Outcomes) -> pd.DataFrame:
    """Return `Board.decisions` by assumption, for those that the schedule allows."""
    reading = board.readings[0]
    metric = reading.metric
    doubts = [one for one in reading.central.findings if one.kind not in _OF_THE_MODEL]
    whole = replace(reading.central, findings=doubts)
    layout = whole.fitted.experiment.layout
    own = whole.fitted.model
    assert isinstance(own, LagModel | VCDPModel)
    tables = {}

    def attempt(name: str, model: Model, is_plain: bool = False) -> None:
        with suppress(NotIdentifiedError):  # the schedule cannot identify that
            tester = (_PlainTester if is_plain else ModelTester)(whole, model)
            at: Quantile | None = "mean" if is_plain else None
            other = Board(
                [MetricFitter(tester, primary).fit(metric, at)], board.progress
            )
            if not other.is_fallback:
                tables[name] = other.decisions()

    ran = board.decisions().loc[[metric.name]]
    by_schedule = isinstance(whole.fit, ScheduleFit)
    if isinstance(own, VCDPModel):
        tables["states' response" if by_schedule else STATE_MODEL] = ran
    if _shows_only_a_swing(whole.fit) and not metric.is_of_days:
        markov = VCDPModel(0.1, 0.0, "epanechnikov")
        if isinstance(own, VCDPModel):
            markov = replace(own, carryover="markov", reach=None, across_days=False)
        for share in _PERSISTENCES:
            attempt(f"persistence of {share:g}", replace(markov, persistence=share))
        if STATE_MODEL not in tables:
            attempt(STATE_MODEL, markov)
    model = (
        own
        if isinstance(own, LagModel)
        else LagModel("auto", own.reach, own.across_days)
    )
    reach = model.reach or max(layout.shape[0] // 3, 2)
    if isinstance(own, LagModel) and whole.fit.is_bayesian:
        tables[OPEN] = ran
    else:  # with one row a day, the model has no default reach
        given = reach if layout.shape[0] == 1 else model.reach
        attempt(OPEN, replace(model, horizon="auto", reach=given))
    if model.prior is not None:
        attempt("default prior", replace(model, horizon="auto", prior=None))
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
