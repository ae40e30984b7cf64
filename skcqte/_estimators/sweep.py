"""A model or a test, repeated over a grid of quantiles."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skcqte._estimators.base import EffectModel
from skcqte._estimators.effect_test import (
    QuantileEffectTest,
    as_identified,
    estimate_table,
    resampling_of,
)
from skcqte._estimators.fitting import Fitter, fitter_for
from skcqte._estimators.wrappers import Analysis, fitted_model, unfitted_model
from skcqte._findings import Finding
from skcqte._models.base import Fitted
from skcqte._models.statistics import MAIN
from skcqte._resampling.inference import Inference
from skcqte._resampling.procedure import Procedure
from skcqte._results.effects import (
    EffectTest,
    Resampling,
    Sweep,
    merge_findings,
    most_central,
)
from skcqte._settings.choices import DECILES
from skcqte._sources.columns import collected
from skcqte._storage import public
from skcqte._typing import Floats
from skcqte._validation import check_quantiles, emit


def _check_estimates(fitted: Fitted) -> list[Finding]:
    """Make a test's checks, with a few replicates for the scale of the noise."""
    if not fitted.has_effects or fitted.model.problems(fitted.experiment):
        return []
    quick = Resampling(Procedure("bootstrap", 49, "greater", 0.95), seed=0)
    return quick.checked([fitted], None)[1]


def fitted_test(
    template: QuantileEffectTest, test: EffectTest, fitter: Fitter
) -> QuantileEffectTest:
    """Return one of the core's tests as the fitted estimator that users get."""
    estimator = fitter.estimator_of(test.fitted)
    return (
        clone(template).set_params(estimator=clone(estimator))._adopt(estimator, test)
    )


@public("skcqte")
class QuantileSweep(Analysis):
    """Fit a model or a test at each of a grid of quantiles.

    A test uses the same draws at every quantile, which gives bands and adjusted
    p-values (max-t) that hold for the whole grid at once, for each effect.

    Parameters
    ----------
    estimator : estimator
        A :class:`QuantileEffectTest`, or anything that one accepts. The `quantile`
        of its final model is replaced, and a search is run at each quantile.
    quantiles : sequence of float or "mean", default=(0.1, 0.2, ..., 0.9)
        Distinct quantiles strictly between 0 and 1. Results keep their order.
    n_jobs : int, default=None
        The number of joblib workers. If None, a test's own `n_jobs` is used for
        resampling. The results do not depend on it.

    Attributes
    ----------
    estimators_ : list of length n_quantiles
        The fitted clones of `estimator`.
    models_ : list of length n_quantiles
        The models in which they end.
    quantiles_ : ndarray of shape (n_quantiles,)
        The grid.
    crossing_share_ : float
        The share of training rows in which some fitted quantile is above a higher
        one. The effect on a day's total equals the sum over its intervals only if
        the true quantiles do not cross. Fitted ones also cross by chance, more
        often with few days and a fine grid.
    trusted_ : bool
        False if a warning says not to rely on the total effect at the quantile closest
        to the median, which is where the model's assumptions are checked.
    findings_ : list of Finding
        Each :class:`~skcqte.exceptions.DesignWarning`, with its kind and severity.
    warnings_ : list of str
        Their texts.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if they are all text.

    Examples
    --------
    >>> from skcqte import QuantileEffectTest, QuantileSweep, TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> X, y = make_switchback(n_days=40, random_state=0, return_X_y=True)
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> test = QuantileEffectTest(model, random_state=0)
    >>> sweep = QuantileSweep(test, quantiles=(0.25, 0.5, 0.75)).fit(X, y)
    >>> sweep.summary().shape
    (9, 9)
    >>> sweep.predict(X, noncrossing=True).shape
    (960, 3)
    """

    def __init__(
        self,
        estimator: Any,
        quantiles: Sequence[float | str] = DECILES,
        *,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(self, X: Any, y: ArrayLike, **params: Any) -> Self:
        """Fit the estimator at every quantile.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per day, interval and region.
        y : array-like of shape (n_rows,)
            Each row's outcome.
        **params : dict
            Passed to the estimator's `fit`, such as `groups` for a search.

        Returns
        -------
        self : object
            The fitted sweep.
        """
        emit(self.analyse(X, y, **params).findings_)
        return self

    def analyse(self, X: Any, y: Any, **params: Any) -> Self:
        """Do all that `fit` does, but keep the warnings in `warnings_` alone."""
        quantiles = check_quantiles(self.quantiles)
        X = collected(X)
        params = self._routed(params)
        if isinstance(self.estimator, QuantileEffectTest):
            resampling = resampling_of(self.estimator, self.n_jobs)
            fitter = fitter_for(self.estimator.estimator, X, params, self.n_jobs)
            sweep = resampling.sweep(fitter.fit_target(y, quantiles), X, is_grid=True)
            return self._adopt(sweep, fitter)
        unfitted_model(self.estimator)
        fitter = fitter_for(self.estimator, X, params, self.n_jobs)
        fits = fitter.fit_target(y, quantiles)
        findings = merge_findings([one.findings for one in fits])
        findings += _check_estimates(fits[most_central(quantiles)])
        return self._keep(list(map(fitter.estimator_of, fits)), None, findings)

    def _adopt(self, sweep: Sweep, fitter: Fitter) -> Self:
        """Become the sweep of the core's tests."""
        tests = [fitted_test(self.estimator, test, fitter) for test in sweep.tests]
        return self._keep(tests, sweep.joint, sweep.findings)

    def _keep(
        self, estimators: list[Any], joint: Inference | None, findings: list[Finding]
    ) -> Self:
        self.estimators_ = estimators
        self.models_ = [fitted_model(one)[0] for one in estimators]
        self._inference = joint
        quantiles = [model.fit_.quantile for model in self.models_]
        self.quantiles_ = np.array(quantiles, object if "mean" in quantiles else float)
        self.findings_ = findings
        self._note_columns(estimators[0])
        return self

    def central(self) -> Any:
        """Return the one of `estimators_` whose quantile is closest to the median."""
        check_is_fitted(self)
        return self.estimators_[most_central(list(self.quantiles_))]

    def central_model(self) -> EffectModel:
        """Return the model in which that one ends."""
        return fitted_model(self.central())[0]

    def summary(self) -> pd.DataFrame:
        """Return the three effects at every quantile.

        Returns
        -------
        DataFrame of shape (3 * n_quantiles, n_columns)
            Indexed by quantile and effect. Around a model, the columns are
            `estimate` and `relative`. Around a test, they are those of
            :meth:`QuantileEffectTest.summary`, and then `band_low`, `band_high`
            and `p_adjusted`, which allow for looking at all the quantiles.
        """
        check_is_fitted(self)
        if self._inference is None:
            tables = [estimate_table(model) for model in self.models_]
            return pd.concat(tables, keys=self.quantiles_, names=["quantile"])
        tables = [test.summary() for test in self.estimators_]
        table = pd.concat(tables, keys=self.quantiles_, names=["quantile"])
        columns = ("band_low", "band_high", "p_adjusted")
        table = table.assign(
            **{
                name: getattr(self._inference, name)[:, MAIN].ravel()
                for name in columns
            }
        )
        return as_identified(table, self.central_model())

    def _rising(self) -> list[int]:
        """Return the positions of the quantiles from the lowest up, and no mean."""
        quantiles = self.quantiles_
        return sorted(
            np.flatnonzero([q != "mean" for q in quantiles]), key=quantiles.__getitem__
        )

    def _deciding_findings(self) -> list[Finding]:
        """Return those of the central quantile, which `trusted_` speaks for."""
        central = self.central()
        return central.findings_ if isinstance(central, Analysis) else self.findings_

    @property
    def crossing_share_(self) -> float:
        """The share of training rows in which the fitted quantiles cross."""
        check_is_fitted(self)
        if len(self._rising()) < 2:
            return 0.0
        residuals = np.array([self.models_[i].residuals_ for i in self._rising()])
        first = self.models_[0]
        rounding = 1e-12 * np.abs(first.fit_.panel.outcome).mean()
        return float((np.diff(residuals, axis=0) > rounding).any(axis=0).mean())

    def predict(self, X: Any, *, noncrossing: bool = False) -> Floats:
        """Predict every quantile of each row's outcome.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            The rows to predict.
        noncrossing : bool, default=False
            Sort each row's predictions, so that they rise with the quantile.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
            One column for each of `quantiles_`.
        """
        check_is_fitted(self)
        predicted = np.column_stack([one.predict(X) for one in self.estimators_])
        if noncrossing:
            predicted[:, self._rising()] = np.sort(predicted[:, self._rising()], axis=1)
        return predicted

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return D² of the pinball loss, averaged over the quantiles.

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
            The mean of the final models' scores.
        """
        check_is_fitted(self)
        pairs = (fitted_model(estimator, X) for estimator in self.estimators_)
        return float(
            np.mean([model.score(seen, y, sample_weight) for model, seen in pairs])
        )
