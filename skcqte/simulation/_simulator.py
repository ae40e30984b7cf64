"""Experiments with known effects, made from a user's own history."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from skcqte._estimators.base import EffectModel
from skcqte._estimators.vcdp import BaseVCDP
from skcqte._estimators.wrappers import Wrapper, fit_quietly
from skcqte._models.designs import check_common_share, check_share
from skcqte._models.statistics import EFFECTS
from skcqte._models.vcdp.smoothing import Smoother
from skcqte._sources.columns import as_frame
from skcqte._storage import public
from skcqte._text import show
from skcqte._typing import Quantile, Seed
from skcqte._validation import (
    MAX_SIMULATED_ROWS,
    check_count,
    check_number,
    check_option,
    check_size,
    emit,
    resolve_seed,
)
from skcqte.simulation._experiments import MODES, Scenario, simulate
from skcqte.simulation._history import History
from skcqte.simulation._response import Response


@public("skcqte.simulation")
class SwitchbackSimulator(Wrapper):
    """Simulate switchback experiments from days on which no experiment ran.

    Give a :class:`Response` for an effect that owes nothing to the model under test.

    `direct_effect` and `state_effect` instead follow the paper, and cannot show its
    model to be wrong. They add ``direct_effect * |Q(Y_t)|`` to the outcome, where Q is
    the history's quantile at the model's quantile, and ``state_effect * |E S_{t+1}|``
    to the next state. A fitted VCDP model carries the latter through the day. Every day
    moves by the same amount, so the true effects are exact, and are the same at all
    quantiles of the simulated outcome.

    Parameters
    ----------
    estimator : DistributedLagRegressor, TemporalVCDP or SpatioTemporalVCDP
        The model that will analyse the experiment. Its `treatment`, if set, names
        the column that the simulator adds.
    mode : {"replay", "consecutive", "model"}, default="replay"
        Where the days come from. "replay" takes real days at random, and repeats
        none until all are used. "consecutive" takes a stretch of real days, and so
        also keeps trends and dependence between days. Both keep whatever the model
        misses. "model" is the paper's: it draws a day's first state and covariates
        from one real day and all its residuals from another, with replacement, and
        runs a fitted VCDP model. Only "consecutive" keeps the noise across midnight.
    forecast_weeks : int, default=0
        With "consecutive", give each experiment a covariate `forecast`: that of
        :class:`~skcqte.preprocessing.SeasonalForecast` from so many weeks before it.

    Attributes
    ----------
    estimator_ : estimator
        The model fitted to the history, with no treatment.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if they are all text.

    See Also
    --------
    power_analysis : Tests many such experiments.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import load_flights
    >>> from skcqte.simulation import SwitchbackSimulator
    >>> model = TemporalVCDP(day="day", interval="hour", states=["backlog"])
    >>> simulator = SwitchbackSimulator(model).fit(*load_flights(return_X_y=True))
    >>> experiment = simulator.sample(28, direct_effect=0.05, random_state=0)
    >>> experiment.true_effects.round().to_dict()
    {'total': 431.0, 'direct': 431.0, 'indirect': 0.0}
    >>> experiment.model.fit(experiment.data, experiment.target).days_.shape
    (28,)
    """

    def __init__(
        self, estimator: EffectModel, *, mode: str = "replay", forecast_weeks: int = 0
    ) -> None:
        self.estimator = estimator
        self.mode = mode
        self.forecast_weeks = forecast_weeks

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit the model to the history.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per day, interval and region, with no treatment column.
        y : array-like of shape (n_rows,)
            Each row's outcome.

        Returns
        -------
        self : object
            The fitted simulator.
        """
        check_option(self.mode, "mode", MODES)
        if not isinstance(self.estimator, EffectModel):
            raise ValueError(
                "estimator must be a DistributedLagRegressor or a VCDP model, got "
                f"{type(self.estimator).__name__}. Transform the history first, and "
                "pass the final model of a pipeline or search."
            )
        frame = as_frame(X)
        arm = self.estimator.treatment
        if not isinstance(arm, str):
            named = frame.columns.inferred_type == "string"
            arm = "treatment" if named else frame.shape[1]
        added = [arm]
        if check_count(self.forecast_weeks, "forecast_weeks", 0):
            added.append("forecast")
        if clash := [name for name in added if name in frame.columns]:
            raise ValueError(
                f"The history already has a column {show(clash[0])}, which the "
                "simulator adds. Keep only days with no experiment, and drop that "
                "column."
            )
        baseline = fit_quietly(self.estimator, X, y, {}, treatment=None, control=None)
        emit(baseline.findings_)
        self.estimator_ = baseline
        self.history_ = frame.copy()
        self._arm = arm
        self._note_columns(baseline)
        return self

    def history(self, levels: Sequence[Quantile]) -> History:
        """Return the fitted days, for `sample` or a power analysis."""
        model = self.estimator_
        m, r = self.estimator_.experiment_.layout.shape
        unsmoothed = Smoother(np.eye(m), np.eye(m - 1), np.eye(r))
        return History(
            model.experiment_,
            levels,
            model.fit_.smoother if isinstance(model, BaseVCDP) else unsmoothed,
            bool(model.get_params().get("across_days")),
            not isinstance(model, BaseVCDP),
            self.forecast_weeks,
        )

    def scenario(
        self,
        n_days: int,
        switch_length: int,
        design: str,
        share: float = 0.5,
        response: Response | None = None,
        *,
        direct_effect: float = 0.0,
        state_effect: float = 0.0,
        spillover: float = 0.0,
        common_share: float = 0.0,
    ) -> Scenario:
        """Check the settings of one experiment, for `sample` or a power analysis."""
        check_is_fitted(self)
        check_option(self.mode, "mode", MODES)
        if self.forecast_weeks and self.mode != "consecutive":
            raise ValueError("forecast_weeks needs mode='consecutive'.")
        if not (response is None or isinstance(response, Response)):
            raise ValueError(f"response must be a Response, got {show(response)}.")
        n_days = check_count(n_days, "n_days", 2)
        m, r = self.estimator_.experiment_.layout.shape
        check_size(n_days * m * r, "The experiment", MAX_SIMULATED_ROWS)
        return Scenario(
            self.mode,
            n_days,
            check_count(switch_length, "switch_length"),
            design,
            check_share(design, share),
            response,
            check_number(direct_effect, "direct_effect"),
            check_number(state_effect, "state_effect"),
            check_number(spillover, "spillover"),
            check_common_share(common_share),
        )

    def sample(
        self,
        n_days: int,
        *,
        direct_effect: float = 0.0,
        state_effect: float = 0.0,
        response: Response | None = None,
        spillover: float = 0.0,
        switch_length: int = 1,
        design: str = "fresh",
        share: float = 0.5,
        common_share: float = 0.0,
        random_state: Seed = None,
    ) -> Bunch:
        """Simulate one experiment.

        Parameters
        ----------
        n_days : int
            Its length.
        direct_effect, state_effect : float, default=0.0
            δ for the outcome and for the states, as fractions of their usual size.
        response : Response, default=None
            An effect that owes nothing to the model. Its total includes any spillover.
        spillover : float, default=0.0
            The effects of treating all of a region's neighbours, relative to those
            of treating the region itself.
        switch_length, design, share, common_share : default=1, "fresh", 0.5, 0.0
            As in :func:`skcqte.design.make_schedule`.
        random_state : int, Generator or RandomState, default=None
            Seeds the days and the schedule, which do not depend on the effects.

        Returns
        -------
        Bunch
            data : DataFrame of shape (n_rows, n_columns + 1)
                The history's columns, then the arm as 0 or 1. Real days keep their
                labels unless they repeat. Other days are numbered from 0. A row
                that is absent from the history is absent here.
            target : Series of shape (n_rows,)
                The outcome.
            true_effects : Series of shape (3,)
                The total, direct and indirect effect at the model's quantile.
            model : estimator
                An unfitted copy of `estimator` that reads this table.
        """
        scenario = self.scenario(
            n_days,
            switch_length,
            design,
            share,
            response,
            direct_effect=direct_effect,
            state_effect=state_effect,
            spillover=spillover,
            common_share=common_share,
        )
        baseline = self.estimator_
        layout = self.estimator_.experiment_.layout
        rng = np.random.default_rng(resolve_seed(random_state))
        (panel,), truth, sources, days = simulate(
            self.history([baseline.fit_.quantile]), scenario, rng
        )

        row_at = np.zeros(baseline.fit_.panel.present.shape, dtype=np.intp)
        row_at[baseline.experiment_.places] = np.arange(len(self.history_))
        day, t, r = np.nonzero(np.moveaxis(panel.present, 2, 0))
        X = self.history_.iloc[row_at[t, r, sources[day]]].reset_index(drop=True)
        for column, values in zip(
            layout.states, panel.states[t, r, :, day].T, strict=True
        ):
            X.isetitem(column, values)
        roles = layout.roles()
        if layout.day is not None and days.dtype.kind == "i":
            X.isetitem(layout.day, days[day])
        if self.forecast_weeks:
            X["forecast"] = panel.covariates[t, r, -1, day]
            roles["covariates"].append("forecast")
        X[self._arm] = panel.arms[t, r, day].astype(np.int64)
        return Bunch(
            data=X,
            target=pd.Series(panel.outcome[t, r, day], name=baseline.outcome_name_),
            true_effects=pd.Series(truth[0], pd.Index(EFFECTS, name="effect")),
            model=clone(baseline).set_params(treatment=self._arm, **roles),
        )
