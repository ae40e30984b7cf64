"""Fitting and prediction, shared by the temporal and the spatiotemporal model."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from skcqte._engine.dynamics import evaluate
from skcqte._engine.model import fit_panel
from skcqte._engine.smoothing import KERNELS, Kernel, Smoother, time_weights
from skcqte._estimators import identification
from skcqte._estimators.results import ResultsMixin
from skcqte._panel import support
from skcqte._panel.arrays import Terms
from skcqte._panel.build import build_panel, place_rows, row_design
from skcqte._panel.columns import as_frame, read_outcome
from skcqte._panel.layout import Layout, Rows
from skcqte._typing import Floats, Labels
from skcqte._validation import check_level, check_number, check_option, emit


class BaseVCDP(ResultsMixin, RegressorMixin, BaseEstimator):
    """A varying coefficient decision process over one or more regions."""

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

    def _geography(self, regions: Labels) -> tuple[Floats, Floats, bool]:
        """Return neighbour weights, kernel weights, and whether states spill over."""
        return np.zeros((1, 1)), np.ones((1, 1)), False

    def _read(self, X: Any) -> tuple[Any, Layout, Rows, Terms, Floats, Smoother]:
        """Check the settings, and read the table by them."""
        bandwidth = check_number(self.bandwidth, "bandwidth", 0)
        state_bandwidth = check_number(self.state_bandwidth, "state_bandwidth", 0)
        if not callable(self.kernel):
            check_option(self.kernel, "kernel (if not a callable)", list(KERNELS))
        frame = as_frame(X)
        layout = Layout.learn(
            frame,
            day=self.day,
            interval=self.interval,
            region=getattr(self, "region", None),
            treatment=self.treatment,
            control=self.control,
            states=self.states,
            covariates=self.covariates,
        )
        neighbors, space, neighbor_states = self._geography(layout.regions)
        terms = Terms(
            0 if layout.treatment is None else 1 + bool(neighbors.any()),
            len(layout.states),
            len(layout.covariates),
            neighbor_states and bool(neighbors.any()),
        )
        m = layout.shape[0]
        smoother = Smoother(
            time_weights(self.kernel, bandwidth, m, m),
            time_weights(self.kernel, state_bandwidth, m, m - 1),
            space,
        )
        return frame, layout, layout.read(frame), terms, neighbors, smoother

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit the outcome model and the state model.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per day, interval and region, in any order. Rows may be absent.
        y : array-like of shape (n_rows,)
            Each row's outcome.

        Returns
        -------
        self : object
            The fitted model.
        """
        level = check_level(self.quantile)
        frame, layout, rows, terms, neighbors, smoother = self._read(X)
        outcome = read_outcome(y, len(frame))
        places, days = place_rows(layout, frame, rows)
        counts, n_terms = (
            support.count_days(layout, rows),
            terms.applicable(neighbors).sum(axis=1),
        )
        support.check_cells(layout, counts, n_terms, transitions=False)
        panel = build_panel(layout, terms, neighbors, rows, places, outcome)
        if terms.n_states:
            support.check_cells(
                layout,
                support.count_arms(panel, panel.linked),
                n_terms,
                transitions=True,
            )

        fit = fit_panel(panel, smoother, level)
        notes = [
            *support.note_few_days(layout, counts, level),
            *support.note_outcome_as_regressor(layout, rows, outcome),
            *identification.review(layout, fit),
        ]
        emit(notes)

        # Nothing is stored until here, so a failed fit leaves an earlier one whole.
        validate_data(self, X, skip_check_array=True)
        self._layout, self._fit, self._places = layout, fit, places
        self._smoothing = (self.kernel, self.bandwidth, self.state_bandwidth)
        self.days_, self.warnings_ = days, notes
        self.outcome_name_ = str(getattr(y, "name", None) or "outcome")
        return self

    def _design(self, X: Any) -> tuple[Any, Rows, Floats]:
        """Return new data as a frame, as rows and as a design (n_rows, n_terms)."""
        check_is_fitted(self)
        frame = as_frame(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        layout, fitted = self._layout, self._fit.panel
        rows = layout.read(frame)
        if not fitted.terms.from_neighbors.any():
            return frame, rows, row_design(fitted.terms, rows)
        places, _ = place_rows(layout, frame, rows)
        unknown = np.zeros(len(frame))
        panel = build_panel(
            layout, fitted.terms, fitted.neighbors, rows, places, unknown, fitted
        )
        return frame, rows, panel.design[places.interval, places.region, :, places.day]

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
        coef = self._fit.outcome.coef[rows.interval, rows.region]
        return evaluate(design[..., None], coef)[:, 0, 0]

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return D², the share of the pinball loss that the model explains.

        With ``quantile="mean"`` it is R².

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            The rows to predict.
        y : array-like of shape (n_rows,)
            Their outcomes.
        sample_weight : array-like of shape (n_rows,), default=None
            The rows' weights in the loss.

        Returns
        -------
        float
            1 for a perfect fit, and 0 for one no better than a constant.
        """
        predicted, level = self.predict(X), self._fit.level
        observed = read_outcome(y, len(predicted))
        if level == "mean":
            return float(r2_score(observed, predicted, sample_weight=sample_weight))
        return float(
            d2_pinball_score(
                observed, predicted, sample_weight=sample_weight, alpha=level
            )
        )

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
        coef = self._fit.state.coef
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
        places, days = place_rows(self._layout, frame, rows)
        m, r = self._layout.shape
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
