"""Reaching the VCDP model at the end of pipelines and searches."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skcqte._estimators.base import BaseVCDP
from skcqte.exceptions import DesignWarning


def _is_search(estimator: Any) -> bool:
    return {"estimator", "refit", "cv"} <= vars(estimator).keys()


def unfitted_model(estimator: Any) -> BaseVCDP:
    """Return the model in which an estimator ends, or say why there is none."""
    if isinstance(estimator, BaseVCDP):
        return estimator
    if isinstance(estimator, Pipeline):
        return unfitted_model(estimator[-1])
    if hasattr(estimator, "get_params") and _is_search(estimator):
        if estimator.refit is False:
            raise ValueError("The search must keep its best model: set refit=True.")
        return unfitted_model(estimator.estimator)
    raise ValueError(
        "estimator must be a TemporalVCDP or a SpatioTemporalVCDP, or a Pipeline or "
        f"search that ends in one, got {type(estimator).__name__}. It is fitted "
        "anew, so it cannot be frozen."
    )


def fitted_model(estimator: Any, X: Any = None) -> tuple[BaseVCDP, Any]:
    """Return the final model of a fitted estimator, and `X` as that model sees it."""
    if isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        return fitted_model(estimator[-1], X)
    for inner in ("best_estimator_", "estimator_"):
        if hasattr(estimator, inner):
            return fitted_model(getattr(estimator, inner), X)
    return unfitted_model(estimator), X


def unwrap(estimator: Any) -> BaseVCDP:
    """Return the unfitted final model, looking also into tests and sweeps."""
    while hasattr(estimator, "summary"):
        estimator = estimator.estimator
    return unfitted_model(estimator)


def central_model(estimator: Any) -> BaseVCDP:
    """Return the fitted final model, or a sweep's that is closest to the median."""
    check_is_fitted(estimator)
    if hasattr(estimator, "models_"):
        return estimator.models_[np.argmin(np.abs(estimator.quantiles_ - 0.5))]
    return fitted_model(estimator)[0]


@contextmanager
def held_warnings() -> Iterator[None]:
    """Silence inner fits, whose final models keep their warnings in `warnings_`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        yield


def copy_input_attributes(outer: Any, inner: Any) -> None:
    """Give a wrapper the record of the columns that its inner estimator has."""
    for name in ("n_features_in_", "feature_names_in_"):
        if hasattr(inner, name):
            setattr(outer, name, getattr(inner, name))
        elif hasattr(outer, name):
            delattr(outer, name)
