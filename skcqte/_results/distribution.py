"""The whole quantile curve of each percentile, with a band that holds for all of it."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.stats import norm

from skcqte._models.lag.fit import LagFit
from skcqte._results.bad_days import DayPercentile
from skcqte._results.board import Board
from skcqte._results.fitting import MetricFitter, ModelTester
from skcqte._results.percentile import Percentile
from skcqte._results.reading import Reading
from skcqte._table.metrics import DAY
from skcqte._table.outcomes import Outcomes
from skcqte._table.thresholds import CURVE, throughout
from skcqte._typing import Bools
from skcqte.exceptions import InputError, NotIdentifiedError


@dataclass(frozen=True, eq=False)
class _DayBoard(Board):
    """A curve of the days, whose band allows for not knowing which days lie where.

    A few slopes cannot follow a step, nor a few weeks place one: the rank of a day
    has the standard error √(τ (1 - τ) / n). So the band at τ is the hull of the plain
    one over the confidence interval of that rank.
    """

    n_days: int = field(kw_only=True)

    def _family(self, statistic: str, chosen: Bools) -> pd.DataFrame:
        table = super()._family(statistic, chosen)
        z = norm.ppf((1 + self.procedure.confidence_level) / 2)
        for _, rows in table.groupby("arm", sort=False):
            tau = rows["quantile"].to_numpy(float)
            margin = z * np.sqrt(tau * (1 - tau) / self.n_days)
            near = np.clip(tau, (tau - margin)[:, None], (tau + margin)[:, None])
            for end, widest in {"low": np.min, "high": np.max}.items():
                for name in (end, f"relative_{end}"):
                    hull = widest(np.interp(near, tau, rows[name]), axis=1)
                    table.loc[rows.index, name] = hull
        return table


def _of_counts(whole: Percentile, outcomes: Outcomes) -> list[Percentile]:
    """Fit the shares below the percentile's own thresholds, and below further ones."""
    metric = whole.metric
    test = whole.central
    tested = test.fit.panel.rows[test.fitted.experiment.places]
    grid = throughout(outcomes.events(metric).only(tested))
    thresholds = np.union1d(whole.thresholds, grid).tolist()
    fitter = MetricFitter(ModelTester(test, test.fitted.model), outcomes)
    shares = dict(zip(thresholds, fitter.shares(metric, thresholds), strict=True))
    readings = []
    for one in metric.along(CURVE):
        limits = whole.thresholds if one.percentile == metric.percentile else thresholds
        readings.append(Percentile.of(one, limits, [shares[x] for x in limits]))
    return readings


def days_beside(board: Board) -> pd.DataFrame | None:
    """Return the curve of the primary metric's days, if its fit can show it."""
    reading = board.readings[0]
    metric = reading.metric
    if not metric.is_of_days:
        mean = (reading.mean or reading).central
        if metric.kind == "ratio" or not isinstance(mean.fit, LagFit):
            return None
        if mean.fit.quantile != "mean":
            outcome = mean.fit.panel.outcome[mean.fitted.experiment.places]
            tester = ModelTester(mean, mean.fitted.model)
            (mean,) = tester.test(outcome, metric.name, "mean").tests
        metric = replace(metric.at_mean(), percentile=50, unit=DAY, label=None)
        try:
            (reading,) = DayPercentile.fit([metric], mean)
        except NotIdentifiedError:  # most days have one arm
            return None
    table = curve_of(board, reading, None)
    return table if len(table.index.unique("quantile")) > 1 else None


def curve_of(whole: Board, reading: Reading, outcomes: Outcomes | None) -> pd.DataFrame:
    """Return `Board.decisions` along one metric's curve."""
    board: Board
    if isinstance(reading, DayPercentile):
        board = _DayBoard(reading.curve(), whole.progress, n_days=reading.days.n_days)
    elif outcomes is None:
        raise ValueError("An earlier release made this result. Analyse it again.")
    else:
        assert isinstance(reading, Percentile)
        board = Board(_of_counts(reading, outcomes), whole.progress)
    quantiles = {one.metric.name: one.metric.quantile for one in board.readings}
    table = board.decisions().reset_index()
    name = reading.metric.name
    role = "guardrail" if reading in whole.readings[1:] else "primary"
    table = table.assign(
        quantile=table["outcome"].map(quantiles), outcome=name, role=role
    )
    order = table["arm"].map({arm: i for i, arm in enumerate(whole.arms)})
    return table.iloc[order.argsort(kind="stable")].set_index(
        ["outcome", "arm", "quantile"]
    )


def with_curves(board: Board) -> list[Reading]:
    """Return the readings that have a curve."""
    found = [one for one in board.readings if one.metric.percentile is not None]
    if not found:
        raise InputError(
            "No {@outcome} is a percentile, so there is no curve. Add one, such as "
            "{name}.",
            name=repr(f"{board.readings[0].metric.column}:day:p10"),
        )
    return found
