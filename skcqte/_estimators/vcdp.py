"""Fitting and prediction, shared by the temporal and the spatiotemporal model."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import r2_score

from skcqte._engine.inference import Inference
from skcqte._estimators import identification
from skcqte._estimators.assumptions import note_spillover
from skcqte._estimators.base import EffectModel
from skcqte._estimators.data_checks import check_calendar
from skcqte._estimators.results import CoefficientsMixin
from skcqte._estimators.vcdp_checks import check_total
from skcqte._findings import Finding
from skcqte._panel import support
from skcqte._panel.build import Experiment, place_rows, row_design
from skcqte._panel.layout import Layout, Rows
from skcqte._typing import Floats, Level
from skcqte._validation import check_number, check_option
from skcqte._vcdp.dynamics import evaluate
from skcqte._vcdp.model import VCDPFit, fit_panel
from skcqte._vcdp.smoothing import KERNELS, Kernel, Smoother, time_weights


class BaseVCDP(CoefficientsMixin, EffectModel):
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

    def _space_weights(self, layout: Layout) -> Floats:
        """Return the kernel's weights over the regions."""
        return np.ones((1, 1))

    def _smoother(self, layout: Layout) -> Smoother:
        bandwidth = check_number(self.bandwidth, "bandwidth", 0)
        state_bandwidth = check_number(self.state_bandwidth, "state_bandwidth", 0)
        if not callable(self.kernel):
            check_option(self.kernel, "kernel (if not a callable)", list(KERNELS))
        m = layout.shape[0]
        return Smoother(
            time_weights(self.kernel, bandwidth, m, m),
            time_weights(self.kernel, state_bandwidth, m, m - 1),
            self._space_weights(layout),
        )

    def solve(
        self, experiment: Experiment, level: Level
    ) -> tuple[VCDPFit, list[Finding]]:
        """Fit the outcome model and the state model, and return their warnings."""
        layout, panel = experiment.layout, experiment.panel
        smoother = self._smoother(layout)
        if problems := support.cell_problems(layout, panel):
            raise ValueError(problems[0])
        fit = fit_panel(panel, smoother, level)
        counts = support.count_arms(panel, panel.present)
        notes = support.note_few_days(layout, counts, level)
        notes += support.note_one_arm(layout, panel)
        return fit, notes + identification.review(layout, fit)

    def problems(self, experiment: Experiment) -> list[str]:
        """Name the cells that have too few days for a test."""
        data = experiment.layout, experiment.panel
        return support.cell_problems(*data) or support.residual_problems(*data)

    def diagnose(self, result: Inference) -> list[Finding]:
        """Check the assumptions that the total rests on."""
        notes = check_total(self.experiment_, self.fit_, result)
        notes += check_calendar(self.experiment_)
        return notes + note_spillover(self.fit_.panel, "")

    def design_notes(self, fit: VCDPFit) -> list[Finding]:
        """Say if own and spillover effects are identified only as their sum."""
        return identification.note_joint_switching(fit)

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
        super().fit(X, y)
        self._smoothing = (self.kernel, self.bandwidth, self.state_bandwidth)
        return self

    def _design(self, X: Any) -> tuple[Any, Rows, Floats]:
        """Return new data as a frame, as rows and as a design (n_rows, n_terms)."""
        frame = self._new_frame(X)
        layout, fitted = self.experiment_.layout, self.fit_.panel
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
