"""The estimates at each quantile: the mean's, plus what a quantile differs by."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcqte._models.lag.averaging import OpenHorizon
from skcqte._models.lag.effects import FixedHorizon, contrasts
from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.identification import Columns
from skcqte._models.lag.problem import Problem, membership
from skcqte._models.lag.quantiles import Shape
from skcqte._models.statistics import Statistics
from skcqte._typing import Floats, Ints, Quantile


class Estimate(NamedTuple):
    """What `LagFit` keeps of one quantile."""

    statistics: Floats
    response: Floats
    state_slopes: Floats  # how far the quantile's exceed the mean's


@dataclass(frozen=True, eq=False)
class Estimator:
    """A problem with its mean fitted, for every quantile and the replicates."""

    mean: FixedHorizon | OpenHorizon
    shape_spans: Ints  # the lags in which a quantile can differ from the mean

    @classmethod
    def fit(cls, problem: Problem, columns: Columns, names: Statistics) -> "Estimator":
        """Fit the mean."""
        if columns.groups is None:
            spans = problem.timeline.spans(columns.edges)[columns.kept]
            whitened = Whitened.fit(problem, spans, columns.n_inside)
            return cls(FixedHorizon(whitened, names), spans[: columns.n_inside])
        mean = OpenHorizon.fit(problem, columns, names)
        # Few groups within the reach: a quantile regression has no prior to steady it.
        last = min(problem.setup.open_reach + 1, columns.n_lags)
        edges = np.unique(np.minimum([0, 1, 2, 2 + last // 4, last], last))
        spans = problem.timeline.spans(edges)
        return cls(mean, spans[np.isin(spans[:, 0], mean.whitened.spans[:, 0])])

    @property
    def problem(self) -> Problem:
        """The data."""
        return self.mean.whitened.problem

    @cached_property
    def shape(self) -> Shape:
        """The regressions of the mean's residuals."""
        return Shape.prepare(self.mean.whitened)

    @cached_property
    def shape_contrasts(self) -> Floats:
        """What turns their coefficients into the statistics."""
        mean = self.mean
        spread = self.shape.spread
        return contrasts(self.problem, self.shape_spans, mean.names, mean.lags, spread)

    def _response(self, spans: Ints, coef: Floats, unit: Floats) -> Floats:
        timeline = self.problem.timeline
        reached = timeline.reached(self.mean.lags)
        members = membership(spans, self.mean.lags, timeline)
        return np.einsum("apks,p->aks", members, coef)[..., None] * reached * unit

    def estimate(self, quantile: Quantile) -> Estimate:
        """Estimate the effects at a quantile."""
        problem = self.problem
        whitened = self.mean.whitened
        statistics = self.mean.statistics()
        spans = whitened.spans[: whitened.n_fitted]
        response = self._response(spans, self.mean.coef, problem.cell_size)
        if quantile == "mean":
            return Estimate(statistics, response, np.empty(0))
        columns = self.shape.columns(problem.timeline.columns(self.shape_spans))
        coef, slopes = self.shape.fit(columns[0], quantile)
        return Estimate(
            statistics + self.shape_contrasts @ coef,
            response + self._response(self.shape_spans, coef, self.shape.spread),
            slopes,
        )
