"""The interface of a model of effects.

Tests, sweeps, power analyses, checks, displays, the report and the command line ask a
model only for what `EffectModel` declares, and for its documented attributes.
"""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from skcqte._engine.fit import Fit
from skcqte._engine.inference import Inference
from skcqte._engine.statistics import DIRECT, EFFECTS, INDIRECT, TOTAL
from skcqte._estimators.assumptions import in_space
from skcqte._estimators.labels import effect_table
from skcqte._findings import Finding, FindingsMixin
from skcqte._panel import support
from skcqte._panel.arrays import Terms
from skcqte._panel.build import Experiment, build_panel, place_rows
from skcqte._panel.columns import as_frame, read_outcome
from skcqte._panel.layout import Layout
from skcqte._panel.regions import read_neighbors
from skcqte._storage import StoredEstimator
from skcqte._typing import Floats, Labels, Level
from skcqte._validation import check_level, emit
from skcqte.exceptions import NoEffectError

NO_EFFECT = (
    "The model has no treatment, so it is a baseline and has no effect to report. "
    "Set treatment to the column that says which policy ran."
)
_ROLES = ("day", "interval", "region", "treatment", "control", "states", "covariates")


class EffectModel(FindingsMixin, RegressorMixin, StoredEstimator, metaclass=ABCMeta):
    """A regression on a switchback's table that estimates the three effects.

    A model has the settings `quantile` and those that give columns their roles, and
    implements `solve` and `predict`.

    Attributes
    ----------
    experiment_ : Experiment
        The training table as arrays, with its labels.
    fit_ : Fit
        The fitted arrays, which know how to be resampled.
    many_arms : bool
        Whether the model takes more than one new arm.
    """

    quantile: float | str
    treatment: Any
    experiment_: Experiment
    fit_: Any
    many_arms = False
    _quiet = False

    def read(self, X: Any, y: ArrayLike | None = None) -> Experiment:
        """Read a table by the model's settings. With no `y`, the outcome is 0."""
        frame, settings = as_frame(X), self.get_params(deep=False)
        layout = Layout.learn(
            frame,
            **{role: settings.get(role) for role in _ROLES},
            many_arms=self.many_arms,
        )
        if layout.region is None and settings.get("neighbors") is not None:
            raise ValueError("With neighbors, also name the region column in region.")
        neighbors = read_neighbors(settings.get("neighbors"), layout.regions)
        terms = Terms(
            0 if layout.treatment is None else 1 + bool(neighbors.any()),
            len(layout.states),
            len(layout.covariates),
            bool(settings.get("neighbor_states") and neighbors.any()),
        )
        rows = layout.read(frame)
        outcome = np.zeros(len(frame)) if y is None else read_outcome(y, frame)
        places, days = place_rows(layout, frame, rows)
        panel = build_panel(layout, terms, neighbors, rows, places, outcome)
        return Experiment(layout, panel, places, days)

    @abstractmethod
    def solve(self, experiment: Experiment, level: Level) -> tuple[Fit, list[Finding]]:
        """Fit an experiment, store nothing, and return the fit and its warnings."""

    @abstractmethod
    def predict(self, X: Any) -> Floats:
        """Predict each row's conditional quantile of the outcome."""

    def problems(self, experiment: Experiment) -> list[str]:
        """Say what stops a test of an experiment, besides what `solve` raises."""
        return []

    def design_notes(self, fit: Any) -> list[Finding]:
        """Say what a schedule leaves open although the three effects are known."""
        return []

    def diagnose(self, result: Inference) -> list[Finding]:
        """Say why the total effect cannot be believed, given this fit's test."""
        return []

    def doubts(self, result: Inference) -> list[Finding]:
        """Do as `diagnose`, whose name this was in release 0.2.0."""
        return self.diagnose(result)

    def assumptions(self) -> list[str]:
        """Return the clauses that a verdict on the total must be given with."""
        return list(filter(None, [in_space(self.treated_fit().panel, None)]))

    def lighter_days(self) -> list[Any]:
        """Return the days that count less, as some do in a fit of release 0.2.0."""
        return []

    @property
    def running_sums(self) -> slice | None:
        """Where the fit's statistics have the effect up to each lag, if they do."""
        return self.fit_.names.running_sums

    @property
    def growth(self) -> int | None:
        """Where they have what the total gains past the horizon, if they do."""
        return self.fit_.names.find("growth")

    @property
    def open_total(self) -> str | None:
        """The name of the statistic that is a total with no horizon, if any is."""
        return None

    def _solve_whole(
        self, experiment: Experiment, level: Level
    ) -> tuple[Any, list[Finding]]:
        """Solve, and add what a fitted model needs and a simulation does not."""
        return self.solve(experiment, level)

    def hold_warnings(self, hold: bool) -> None:
        """Have this model and its clones keep warnings in `warnings_` alone."""
        if hold:
            self._quiet = True
        elif self._quiet:
            del self._quiet

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        copy.hold_warnings(self._quiet)
        return copy

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit the model.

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
        level, frame = check_level(self.quantile), as_frame(X)
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        try:
            experiment = self.read(frame, y)
            with experiment.layout.naming_failures():
                fit, notes = self._solve_whole(experiment, level)
        except ValueError as error:
            if hint := support.note_sampled_rows(frame, self.get_params(deep=False)):
                raise ValueError(f"{error} {hint}") from None
            raise
        notes += support.note_leaks(experiment.layout, experiment.panel)
        if not self._quiet:
            emit(notes)

        # Nothing is stored until here, so a failed fit leaves an earlier one whole.
        validate_data(self, frame, skip_check_array=True)
        self.experiment_, self.fit_ = experiment, fit
        self.days_, self.findings_ = experiment.days, notes
        self.outcome_name_ = str(getattr(y, "name", None) or "outcome")
        return self

    def _new_frame(self, X: Any) -> pd.DataFrame:
        """Return new data as a frame, which must have the columns seen in `fit`."""
        check_is_fitted(self)
        frame = as_frame(X)
        validate_data(self, frame, reset=False, skip_check_array=True)
        return frame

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
        frame = self._new_frame(X)
        predicted, level = self.predict(frame), self.fit_.level
        observed = read_outcome(y, frame)
        if level == "mean":
            return float(r2_score(observed, predicted, sample_weight=sample_weight))
        return float(
            d2_pinball_score(
                observed, predicted, sample_weight=sample_weight, alpha=level
            )
        )

    def treated_fit(self) -> Fit:
        """Return `fit_`, or say that a baseline has no effects."""
        check_is_fitted(self)
        if not self.fit_.panel.terms.n_treatments:
            raise NoEffectError(NO_EFFECT)
        return self.fit_

    def _by_arm(self, tabulate: Callable[[Any], Any]) -> Any:
        """Return a table of the fit, or with several new arms one of each."""
        fit: Any = self.treated_fit()
        arms = self.experiment_.layout.arms[1:]
        if len(arms) == 1:
            return tabulate(fit)
        tables = [tabulate(fit.of_arm(i)) for i in range(len(arms))]
        return pd.concat(tables, keys=arms, names=["arm"])

    def _effect(self, column: int) -> Any:
        values, arms = (
            self.treated_fit().effects()[:, column],
            self.experiment_.layout.arms,
        )
        if len(values) == 1:
            return float(values[0])
        return pd.Series(values, pd.Index(arms[1:], name="arm"), name=EFFECTS[column])

    @property
    def total_effect_(self) -> Any:
        """CQTE, the change in a day's outcome if the new policy ran all day."""
        return self._effect(TOTAL)

    @property
    def direct_effect_(self) -> Any:
        """CQDE, the part of the total that acts within the interval."""
        return self._effect(DIRECT)

    @property
    def indirect_effect_(self) -> Any:
        """CQIE, the part of the total that is carried into later intervals."""
        return self._effect(INDIRECT)

    @property
    def baseline_(self) -> float:
        """The sum over cells of the outcome's quantile in control rows."""
        return self.treated_fit().baseline()

    @property
    def intervals_(self) -> Labels:
        """The labels of the intervals, in the order of the day."""
        check_is_fitted(self)
        return self.experiment_.layout.intervals.labels.copy()

    @property
    def interval_effects_(self) -> pd.DataFrame:
        """The three effects on each interval's outcome."""
        index = pd.Index(self.intervals_, name="interval")
        return self._by_arm(
            lambda fit: effect_table(fit.cell_effects().sum(axis=1), index)
        )

    @property
    def residuals_(self) -> Floats:
        """Each training row's outcome minus its prediction."""
        check_is_fitted(self)
        return self.fit_.residuals()[self.experiment_.places]
