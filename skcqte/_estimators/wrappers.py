"""Estimators around a model of effects, and the way down to that model."""

from typing import Any, Self

import pandas as pd
from sklearn import get_config
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    process_routing,
)
from sklearn.utils.validation import check_is_fitted

from skcqte._estimators.base import EffectModel
from skcqte._estimators.stored import StoredEstimator
from skcqte._findings import Finding, FindingsMixin, trust_by_effect
from skcqte._sources.columns import check_aligned


class Wrapper(MetaEstimatorMixin, StoredEstimator):
    """One of this package's estimators that fits clones of its `estimator`."""

    estimator: Any

    def central_model(self) -> EffectModel:
        """Return the fitted model that stands for the result in checks and figures."""
        raise NotImplementedError

    def get_metadata_routing(self) -> MetadataRouter:
        """Route the metadata of `fit` to the estimator.

        Returns
        -------
        MetadataRouter
            The routing, as scikit-learn's tools ask for it.
        """
        mapping = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(estimator=self.estimator, method_mapping=mapping)

    def _routed(self, params: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments for the estimator's `fit`."""
        if not get_config()["enable_metadata_routing"]:
            return params
        return dict(process_routing(self, "fit", **params)["estimator"]["fit"])

    def _note_columns(self, inner: Any) -> None:
        """Take over a fitted estimator's record of the columns."""
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(inner, name):
                setattr(self, name, getattr(inner, name))
            elif hasattr(self, name):
                delattr(self, name)


class Analysis(FindingsMixin, Wrapper):
    """A wrapper that reports effects, and warns of what they cannot bear."""

    def analyse(self, X: Any, y: Any, **params: Any) -> Self:
        """Do all that `fit` does, but keep the warnings in `warnings_` alone."""
        raise NotImplementedError

    @property
    def trusted_(self) -> bool:
        """Whether no finding says that the total effect cannot be believed."""
        return bool(self.trusted_effects_["total"])

    @property
    def trusted_effects_(self) -> pd.Series:
        """The same for the total, the direct and the indirect effect."""
        check_is_fitted(self)
        trusted = trust_by_effect(self._deciding_findings())
        return pd.Series(trusted, name="trusted").rename_axis("effect")

    def _deciding_findings(self) -> list[Finding]:
        return self.findings_


def _is_search(estimator: Any) -> bool:
    """Say whether an estimator has the settings of scikit-learn's searches."""
    settings = estimator.get_params(deep=False) if hasattr(estimator, "fit") else {}
    return {"estimator", "refit", "cv"} <= settings.keys()


def unfitted_model(estimator: Any) -> EffectModel:
    """Return the model in which an estimator ends, or say why there is none."""
    if isinstance(estimator, EffectModel):
        return estimator
    if isinstance(estimator, Pipeline):
        return unfitted_model(estimator[-1])
    if not isinstance(estimator, type) and _is_search(estimator):
        if estimator.refit is False:
            raise ValueError("The search must keep its best model: set refit=True.")
        return unfitted_model(estimator.estimator)
    if isinstance(estimator, TransformedTargetRegressor):
        raise ValueError(
            "A TransformedTargetRegressor cannot give effects: they are sums over a "
            "day on the transformed scale, and no inverse turns those into the "
            "outcome's units. Transform y yourself and read them on that scale, or "
            "leave y as it is, since quantiles need no transform for heavy tails."
        )
    raise ValueError(
        "estimator must be a DistributedLagRegressor, TemporalVCDP or "
        "SpatioTemporalVCDP, or a Pipeline or search that ends in one, got "
        f"{type(estimator).__name__}. It is fitted anew, so it cannot be frozen."
    )


def fitted_model(estimator: Any, X: Any = None) -> tuple[EffectModel, Any]:
    """Return the final model of a fitted estimator, and `X` as that model sees it."""
    if isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        return fitted_model(estimator[-1], X)
    for inner in ("best_estimator_", "estimator_"):
        if hasattr(estimator, inner):
            return fitted_model(getattr(estimator, inner), X)
    return unfitted_model(estimator), X


def unwrap(estimator: Any) -> EffectModel:
    """Return the unfitted final model, looking also into tests and sweeps."""
    while isinstance(estimator, Wrapper):
        estimator = estimator.estimator
    return unfitted_model(estimator)


def central_model(estimator: Any) -> EffectModel:
    """Return the fitted final model, or a sweep's that is closest to the median."""
    check_is_fitted(estimator)
    if isinstance(estimator, Wrapper):
        return estimator.central_model()
    return fitted_model(estimator)[0]


def fit_quietly(
    estimator: Any, X: Any, y: Any, params: dict[str, Any], **settings: Any
) -> Any:
    """Fit a clone, with new settings for its model, which keeps its warnings."""
    check_aligned(X, y)  # a pipeline or a fold can hide the labels from the model
    estimator = clone(estimator)
    unfitted_model(estimator).set_params(**settings).hold_warnings(True)
    estimator.fit(X, y, **params)
    for model in (unfitted_model(estimator), fitted_model(estimator)[0]):
        model.hold_warnings(False)
    return estimator
