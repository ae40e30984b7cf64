"""The way from a wrapper's `estimator` to the core's fits, and back again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from skcqte._estimators.base import EffectModel, noting_sampled_rows, read_target
from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._estimators.probe import probe
from skcqte._estimators.spatiotemporal import SpatioTemporalVCDP
from skcqte._estimators.temporal import TemporalVCDP
from skcqte._estimators.wrappers import fit_quietly, fitted_model
from skcqte._models.base import Fitted, SharedPanel
from skcqte._results.effects import most_central
from skcqte._sources.columns import as_frame
from skcqte._typing import Floats, Quantile

Grid = Sequence[Quantile] | None  # None for the estimator's own quantile


class ModelFitter:
    """Fits one of this package's own models, with one panel for all outcomes."""

    def __init__(self, estimator: EffectModel, X: Any) -> None:
        self._estimator = estimator
        self._panel = SharedPanel(
            estimator._model(), as_frame(X), estimator._variables()
        )

    def fit(self, outcome: Floats, name: str, quantiles: Grid) -> list[Fitted]:
        """Fit an outcome, which is NaN in the rows to leave out."""
        quantiles = quantiles or [self._estimator._quantile()]
        with noting_sampled_rows(self._panel):
            return self._panel.fit(outcome, name, quantiles)

    def fit_target(self, y: Any, quantiles: Grid) -> list[Fitted]:
        """Fit the user's own `y`."""
        return self.fit(*read_target(y, self._panel.frame), quantiles)

    def estimator_of(self, fitted: Fitted) -> Any:
        """Return a fit as the fitted estimator that users get."""
        estimator = clone(self._estimator).set_params(quantile=fitted.fit.quantile)
        return estimator._adopt(fitted, self._panel.frame)


class PipelineFitter:
    """Fits a pipeline, a search or a subclass through its own `fit`, each time anew."""

    def __init__(
        self, estimator: Any, X: Any, params: dict[str, Any], n_jobs: int | None
    ) -> None:
        self._estimator = estimator
        self._X = X
        self._params = params
        self._n_jobs = n_jobs
        self._by_experiment: dict[Any, Any] = {}

    def _fit_at(self, X: Any, y: Any, quantile: Quantile) -> Any:
        estimator = fit_quietly(self._estimator, X, y, self._params, quantile=quantile)
        if fitted_model(estimator)[0].quantile != quantile:
            raise ValueError(
                "The search replaced the quantile that the sweep had set. Take "
                "quantile, and the choice of the final model, out of its grid."
            )
        return estimator

    def _fit(self, X: Any, y: Any, quantiles: Grid) -> list[Fitted]:
        if quantiles is None:
            estimators = [fit_quietly(self._estimator, X, y, self._params)]
        else:
            estimators = Parallel(self._n_jobs, prefer="threads")(
                delayed(self._fit_at)(X, y, quantile) for quantile in quantiles
            )
        models = [fitted_model(one)[0] for one in estimators]
        fits = [replace(one._as_fitted(), own_checks=one.diagnose) for one in models]
        for fitted, estimator in zip(fits, estimators, strict=True):
            self._by_experiment[fitted.experiment] = estimator
        found = probe(estimators[most_central([one.fit.quantile for one in fits])], X)
        return [replace(one, findings=one.findings + found) for one in fits]

    def fit(self, outcome: Floats, name: str, quantiles: Grid) -> list[Fitted]:
        """Fit an outcome, which is NaN in the rows to leave out."""
        known = ~np.isnan(outcome)
        X = self._X if known.all() else as_frame(self._X)[known]
        index = X.index if isinstance(X, pd.DataFrame) else None
        return self._fit(X, pd.Series(outcome[known], index, name=name), quantiles)

    def fit_target(self, y: Any, quantiles: Grid) -> list[Fitted]:
        """Fit the user's own `y`."""
        return self._fit(self._X, y, quantiles)

    def estimator_of(self, fitted: Fitted) -> Any:
        """Return the fitted estimator that a fit came from."""
        return self._by_experiment[fitted.experiment]


Fitter = ModelFitter | PipelineFitter


def fitter_for(
    estimator: Any, X: Any, params: dict[str, Any], n_jobs: int | None = None
) -> Fitter:
    """Return the quickest way to fit an estimator that does all its `fit` would."""
    own = DistributedLagRegressor, TemporalVCDP, SpatioTemporalVCDP
    if type(estimator) in own and not params:
        return ModelFitter(estimator, X)
    return PipelineFitter(estimator, X, params, n_jobs)
