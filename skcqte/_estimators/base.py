"""What the three regressors share: a table in, and a `Fitted` kept under labels."""

import math
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from skcqte._estimators.stored import StoredEstimator
from skcqte._findings import Finding, FindingsMixin
from skcqte._messages import Message, text_of
from skcqte._models.base import Fitted, Model, SharedPanel
from skcqte._models.fit import Fit, known_cells
from skcqte._models.labels import effect_table
from skcqte._models.statistics import DIRECT, EFFECTS, INDIRECT, TOTAL
from skcqte._panel.build import Experiment
from skcqte._resampling.inference import Inference
from skcqte._results.effects import NO_EFFECT, diagnose
from skcqte._sources.columns import as_frame, check_aligned, find_column, read_outcome
from skcqte._table.variables import Variables
from skcqte._typing import Floats, Labels, Quantile
from skcqte._validation import check_quantile, emit
from skcqte.exceptions import InputError, NoEffectError


def read_target(y: Any, frame: pd.DataFrame) -> tuple[Floats, str]:
    """Return the outcome of a `fit`, and its name."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    return read_outcome(y, frame), str(getattr(y, "name", None) or "outcome")


def _read_weights(sample_weight: ArrayLike, frame: pd.DataFrame) -> Floats:
    """Return each row's weight. One number stands for all rows."""
    if isinstance(sample_weight, Real):
        sample_weight = np.full(len(frame), sample_weight)
    check_aligned(frame, sample_weight, "sample_weight")
    weights = check_array(
        sample_weight, dtype=float, ensure_2d=False, input_name="sample_weight"
    )
    if weights.shape != (len(frame),):
        raise ValueError(
            f"sample_weight has the shape {weights.shape}, and X has {len(frame)} "
            "rows. Give one weight to each row."
        )
    if weights.min() < 0:
        raise ValueError(
            f"sample_weight is negative in row {weights.argmin()}. Give 0 or more."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero. Give some rows a weight.")
    return weights


def _share_of_rows(frame: pd.DataFrame, variables: Variables) -> float:
    """Return how many of the combinations of its keys a table has."""
    try:
        columns = [find_column(frame, key, "") for key in variables.keys.values()]
        sizes = [frame.iloc[:, i].nunique() for i in columns]
    except (TypeError, ValueError):
        return 1.0
    return len(frame) / max(math.prod(sizes), 1) if len(sizes) > 1 else 1.0


@contextmanager
def noting_sampled_rows(panel: SharedPanel) -> Iterator[None]:
    """Say so if a table that cannot be fitted looks like rows drawn at random."""
    try:
        yield
    except ValueError as error:
        share = _share_of_rows(panel.frame, panel.variables)
        if share > 0.5:
            raise
        hint = (
            f" The table has only {share:.0%} of the rows of its days. A tool that "
            "samples rows, as HalvingGridSearchCV does, breaks up the days that the "
            "model needs whole: use GridSearchCV with DayKFold."
        )
        raise InputError(Message(text_of(error), hint)) from None


class EffectModel(FindingsMixin, RegressorMixin, StoredEstimator, metaclass=ABCMeta):
    """A regression on a switchback's table that estimates the three effects.

    A subclass has the arguments `quantile` and those of `Variables`, and implements
    `_model` and `predict`.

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

    @abstractmethod
    def _model(self) -> Model:
        """Return the arguments that are not about columns, as the core takes them."""

    @abstractmethod
    def predict(self, X: Any) -> Floats:
        """Predict each row's conditional quantile of the outcome."""

    def _quantile(self) -> Quantile:
        return check_quantile(self.quantile)

    def _variables(self) -> Variables:
        return Variables(*(getattr(self, one.name, None) for one in fields(Variables)))

    def _as_fitted(self) -> Fitted:
        check_is_fitted(self)
        parts = self.experiment_, self.fit_, self.findings_, self.outcome_name_
        return Fitted(self._model(), *parts)

    def _adopt(self, fitted: Fitted, frame: pd.DataFrame) -> Self:
        """Become the estimator of a fit to `frame`."""
        validate_data(self, frame, skip_check_array=True)
        self.experiment_ = fitted.experiment
        self.fit_ = fitted.fit.without_work()
        self.days_ = fitted.experiment.days
        self.findings_ = list(fitted.findings)
        self.outcome_name_ = fitted.name
        return self

    def read(self, X: Any, y: ArrayLike | None = None) -> Experiment:
        """Read a table by the model's settings. With no `y`, the outcome is 0."""
        frame = as_frame(X)
        experiment = self._model().read(frame, self._variables())
        return (
            experiment if y is None else experiment.with_outcome(read_outcome(y, frame))
        )

    def solve(
        self, experiment: Experiment, level: Quantile
    ) -> tuple[Fit, list[Finding]]:
        """Fit an experiment, store nothing, and return the fit and its warnings."""
        fitted = self._model().solve(experiment, level)
        return fitted.fit, fitted.findings

    def problems(self, experiment: Experiment) -> list[str]:
        """Say what stops a test of an experiment, besides what `solve` raises."""
        return self._model().problems(experiment)

    def design_notes(self, fit: Any) -> list[Finding]:
        """Say what a schedule leaves open although the three effects are known."""
        return self._model().design_notes(fit)

    def diagnose(self, result: Inference) -> list[Finding]:
        """Say why the total effect cannot be believed, given this fit's test."""
        return diagnose(self._as_fitted(), result)

    def doubts(self, result: Inference) -> list[Finding]:
        """Do as `diagnose`, whose name this was in release 0.2.0."""
        return self.diagnose(result)

    def assumptions(self) -> list[str]:
        """Return the clauses that a verdict on the total must be given with."""
        self.treated_fit()
        return self._as_fitted().assumptions()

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
        return self.fit_.open_total_name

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
        return self._fit(X, y, None)

    def _fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> Self:
        quantile = self._quantile()
        frame = as_frame(X)
        outcome, name = read_target(y, frame)
        weights = None if sample_weight is None else _read_weights(sample_weight, frame)
        panel = SharedPanel(self._model(), frame, self._variables(), weights=weights)
        with noting_sampled_rows(panel):
            (fitted,) = panel.fit(outcome, name, [quantile])
        if not self._quiet:
            emit(fitted.findings)
        # Nothing is stored until here, so a failed fit leaves an earlier one whole.
        return self._adopt(fitted, frame)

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
        predicted = self.predict(frame)
        quantile = self.fit_.quantile
        observed = read_outcome(y, frame)
        if quantile == "mean":
            return float(r2_score(observed, predicted, sample_weight=sample_weight))
        level = 0.5 if quantile == "typical" else quantile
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
        fit = self.treated_fit()
        values = fit.effects()[:, column]
        if EFFECTS[column] in fit.hidden_effects:
            values = values * np.nan
        arms = self.experiment_.layout.arms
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
        """A day's mean or conditional quantile under the old policy."""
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
            lambda fit: effect_table(known_cells(fit).sum(axis=1), index)
        )

    @property
    def residuals_(self) -> Floats:
        """Each training row's outcome minus its prediction."""
        check_is_fitted(self)
        return self.experiment_.by_row(self.fit_.residuals())
