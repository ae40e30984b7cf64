"""Fitting and prediction, shared by the temporal and the spatiotemporal model."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.metrics import r2_score

from skcqte._estimators.base import EffectModel
from skcqte._estimators.coefficients import CoefficientsMixin
from skcqte._models.base import Fitted
from skcqte._models.labels import state_statistics
from skcqte._models.vcdp.dynamics import evaluate
from skcqte._models.vcdp.model import VCDPModel
from skcqte._models.vcdp.smoothing import Kernel
from skcqte._panel.build import place_rows, row_design
from skcqte._panel.layout import Rows
from skcqte._typing import Floats


class BaseVCDP(CoefficientsMixin, EffectModel):
    """A varying coefficient decision process over one or more regions."""

    # What a pickle means that has none of these, as before release 0.5.0.
    carryover = "markov"
    reach: int | None = None
    across_days = False

    def __init__(
        self,
        quantile: float | str = 0.5,
        *,
        day: Any = None,
        interval: Any = None,
        treatment: Any = None,
        control: Any = None,
        states: Any = None,
        covariates: Any = None,
        bandwidth: float = 0.1,
        state_bandwidth: float = 0.0,
        kernel: Kernel = "epanechnikov",
        carryover: str = "markov",
        reach: int | None = None,
        across_days: bool = False,
    ) -> None:
        self.quantile = quantile
        self.day = day
        self.interval = interval
        self.treatment = treatment
        self.control = control
        self.states = states
        self.covariates = covariates
        self.bandwidth = bandwidth
        self.state_bandwidth = state_bandwidth
        self.kernel = kernel
        self.carryover = carryover
        self.reach = reach
        self.across_days = across_days

    def _model(self) -> VCDPModel:
        return VCDPModel(
            self.bandwidth,
            self.state_bandwidth,
            self.kernel,
            carryover=self.carryover,
            reach=self.reach,
            across_days=self.across_days,
        )

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the outcome model and the state model: the paper's (7) to (10).

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per day, interval and region, in any order. Rows may be absent.
        y : array-like of shape (n_rows,)
            Each row's outcome.
        sample_weight : array-like of shape (n_rows,), default=None
            Each row's weight in the regressions of its interval and region, against
            the other days' there. A row with a weight of 0 is left out, and its
            residual is NaN. Weights add no days to a test, and must not depend on what
            the policy did.

        Returns
        -------
        self : object
            The fitted model.
        """
        return self._fit(X, y, sample_weight)

    @property
    def indirect_by_state_(self) -> pd.Series:
        """The part of the indirect effect that passes through each state."""
        fit = self.treated_fit()
        statistics = state_statistics(self.experiment_.layout, fit)
        parts = fit.effects()[0, list(map(fit.names.index, statistics.values()))]
        index = pd.Index(statistics, name="state")
        return pd.Series(
            np.nan if fit.hidden_effects else parts, index, name="indirect"
        )

    def _adopt(self, fitted: Fitted, frame: pd.DataFrame) -> Self:
        super()._adopt(fitted, frame)
        self._smoothing = (self.kernel, self.bandwidth, self.state_bandwidth)
        return self

    def _design(self, X: Any) -> tuple[Any, Rows, Floats]:
        """Return new data as a frame, as rows and as a design (n_rows, n_terms)."""
        frame = self._new_frame(X)
        layout = self.experiment_.layout
        fitted = self.fit_.panel
        rows = layout.read(frame)
        if not fitted.terms.from_neighbors.any():
            return frame, rows, row_design(fitted.terms, rows)
        new = self.experiment_.lay_out(frame, rows)
        interval, region, day = new.places
        return frame, rows, new.panel.design[interval, region, :, day]

    def predict(self, X: Any) -> Floats:
        """Predict each row's conditional quantile of the outcome.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Rows of any days, in the intervals and regions seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The predictions, in the order of the rows.
        """
        _, rows, design = self._design(X)
        coef = self.fit_.outcome.coef[rows.interval, rows.region]
        return evaluate(design[..., None], coef)[:, 0, 0]

    def predict_states(self, X: Any) -> Floats:
        """Predict the mean state in the interval after each row.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Rows of any days, in the intervals and regions seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_states)
            NaN for the day's last interval, which has no next one.
        """
        return self._next_states(*self._design(X)[1:])

    def _next_states(self, rows: Rows, design: Floats) -> Floats:
        coef = self.fit_.state.coef
        result = np.full(rows.states.shape, np.nan)
        early = rows.interval < len(coef)
        coef = coef[rows.interval[early], rows.region[early]]
        result[early] = evaluate(design[early, :, None], coef)[..., 0]
        return result

    def score_states(self, X: Any) -> float:
        """Return R² of the one-step state predictions, averaged over the states.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Rows that include consecutive intervals of the same days.

        Returns
        -------
        float
            The score that :func:`skcqte.metrics.state_scorer` gives a search.
        """
        frame, rows, design = self._design(X)
        places, days = place_rows(self.experiment_.layout, frame, rows, is_new=True)
        m, r = self.experiment_.layout.shape
        row_at = np.full((m + 1, r, len(days)), -1)
        row_at[places] = np.arange(len(frame))
        following = row_at[places.interval + 1, places.region, places.day]
        paired = following >= 0
        if paired.sum() < 2 or not rows.states.size:
            raise ValueError(
                "Scoring the state model needs a state, and rows of consecutive "
                "intervals of the same day. Split by whole days, with DayKFold."
            )
        predicted = self._next_states(rows, design)[paired]
        return float(r2_score(rows.states[following[paired]], predicted))
