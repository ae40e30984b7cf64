"""Experiments with known effects, made from a user's own history."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from skcqte._engine.inference import EFFECTS
from skcqte._engine.schedules import DESIGNS
from skcqte._engine.simulation import MODES, Scenario, simulate
from skcqte._estimators.vcdp import BaseVCDP
from skcqte._estimators.wrappers import Wrapper, fit_quietly
from skcqte._panel.arrays import OWN
from skcqte._panel.columns import as_frame
from skcqte._storage import public
from skcqte._text import show
from skcqte._typing import Seed
from skcqte._validation import (
    check_count,
    check_number,
    check_option,
    emit,
    resolve_seed,
)


@public("skcqte.simulation")
class SwitchbackSimulator(Wrapper):
    """Simulate switchback experiments from days on which no experiment ran.

    The policy adds ``gamma(t) = direct_effect * |Q(Y_t)|`` to the outcome, where Q is
    the history's quantile at the model's level, and ``Gamma(t) = state_effect *
    |E S_{t+1}|`` to the next state. The fitted model carries the latter through the
    day. Every day moves by the same amount, so the true effects are exact, and are
    the same at all quantiles of the simulated outcome.

    Parameters
    ----------
    estimator : TemporalVCDP or SpatioTemporalVCDP
        The model that will analyse the experiment. Its `treatment`, if set, names
        the column that the simulator adds.
    mode : {"replay", "consecutive", "model"}, default="replay"
        Where the days come from. "replay" takes real days at random, and repeats
        none until all are used. "consecutive" takes a run of real days, and so
        also keeps trends and dependence between days. Both keep whatever the model
        misses. "model" is the paper's: it draws a day's first state and covariates
        from one real day and all its residuals from another, with replacement, and
        runs the fitted model.

    Attributes
    ----------
    estimator_ : TemporalVCDP or SpatioTemporalVCDP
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

    def __init__(self, estimator: BaseVCDP, *, mode: str = "replay") -> None:
        self.estimator = estimator
        self.mode = mode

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
        if not isinstance(self.estimator, BaseVCDP):
            raise ValueError(
                "estimator must be a TemporalVCDP or a SpatioTemporalVCDP, got "
                f"{type(self.estimator).__name__}. Transform the history first, and "
                "pass the final model of a pipeline or search."
            )
        frame, arm = as_frame(X), self.estimator.treatment
        if not isinstance(arm, str):
            named = frame.columns.inferred_type == "string"
            arm = "treatment" if named else frame.shape[1]
        if arm in frame.columns:
            raise ValueError(
                f"The history already has a column {show(arm)}, which the simulator "
                "adds. Keep only days with no experiment, and drop that column."
            )
        baseline = fit_quietly(self.estimator, X, y, {}, treatment=None, control=None)
        emit(baseline.warnings_)
        self.estimator_, self.history_, self._arm = baseline, frame.copy(), arm
        self._note_columns(baseline)
        return self

    def scenario(
        self, n_days: int, switch_length: int, design: str, **sizes: float
    ) -> Scenario:
        """Check the settings of one experiment, for `sample` or a power analysis."""
        check_is_fitted(self)
        check_option(self.mode, "mode", MODES)
        check_option(design, "design", DESIGNS)
        n_days, n_history = check_count(n_days, "n_days", 2), len(self.estimator_.days_)
        if self.mode == "consecutive" and n_days > n_history:
            raise ValueError(
                f"The history has {n_history} days, too few for a run of {n_days}. "
                "Use a longer history, or mode='replay', which repeats days."
            )
        return Scenario(
            self.mode,
            n_days,
            check_count(switch_length, "switch_length"),
            design,
            **{name: check_number(size, name) for name, size in sizes.items()},
        )

    def sample(
        self,
        n_days: int,
        *,
        direct_effect: float = 0.0,
        state_effect: float = 0.0,
        spillover: float = 0.0,
        switch_length: int = 1,
        design: str = "fresh",
        random_state: Seed = None,
    ) -> Bunch:
        """Simulate one experiment.

        Parameters
        ----------
        n_days : int
            Its length.
        direct_effect, state_effect : float, default=0.0
            δ for the outcome and for the states, as fractions of their usual size.
        spillover : float, default=0.0
            The effects of treating all of a region's neighbours, relative to those
            of treating the region itself.
        switch_length, design : default=1, "fresh"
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
                The total, direct and indirect effect.
            model : TemporalVCDP or SpatioTemporalVCDP
                An unfitted copy of `estimator` that reads this table.
        """
        scenario = self.scenario(
            n_days,
            switch_length,
            design,
            direct_effect=direct_effect,
            state_effect=state_effect,
            spillover=spillover,
        )
        baseline, layout = self.estimator_, self.estimator_.experiment_.layout
        rng = np.random.default_rng(resolve_seed(random_state))
        (panel,), truth, sources = simulate([baseline.fit_], scenario, rng)

        row_at = np.zeros(baseline.fit_.panel.present.shape, dtype=np.intp)
        row_at[baseline.experiment_.places] = np.arange(len(self.history_))
        day, t, r = np.nonzero(np.moveaxis(panel.present, 2, 0))
        X = self.history_.iloc[row_at[t, r, sources[day]]].reset_index(drop=True)
        terms = panel.design[t, r, :, day]
        for column, values in zip(
            layout.states, terms[:, panel.terms.states].T, strict=True
        ):
            X.isetitem(column, values)
        if layout.day is not None and (
            self.mode == "model" or n_days > len(baseline.days_)
        ):
            X.isetitem(layout.day, day)
        X[self._arm] = terms[:, OWN].astype(np.int64)
        return Bunch(
            data=X,
            target=pd.Series(panel.outcome[t, r, day], name=baseline.outcome_name_),
            true_effects=pd.Series(truth[0], pd.Index(EFFECTS, name="effect")),
            model=clone(baseline).set_params(treatment=self._arm, **layout.roles()),
        )
