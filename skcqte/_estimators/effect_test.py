"""Intervals and p-values for the effects at one quantile."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skcqte._estimators.base import EffectModel
from skcqte._estimators.fitting import fitter_for
from skcqte._estimators.wrappers import (
    Analysis,
    fitted_model,
    unfitted_model,
)
from skcqte._findings import Finding
from skcqte._models.fit import outcome_size
from skcqte._models.labels import effect_index, state_statistics
from skcqte._models.statistics import MAIN, SOURCES
from skcqte._resampling import inference
from skcqte._resampling.procedure import Evidence, Procedure
from skcqte._results.effects import EffectTest, Resampling
from skcqte._sources.columns import collected
from skcqte._storage import public
from skcqte._typing import Floats, Seed
from skcqte._validation import emit, resolve_seed

_COLUMNS = ("estimate", "std_error", "ci_low", "ci_high")


def as_identified(table: pd.DataFrame, model: EffectModel) -> pd.DataFrame:
    """Return a summary with NaN in the rows of an effect that is not identified."""
    hidden = model.treated_fit().hidden_effects
    table.loc[table.index.get_level_values("effect").isin(hidden)] = np.nan
    return table


def estimate_table(model: EffectModel) -> pd.DataFrame:
    """Return the summary's columns that need no resampling."""
    estimate = model.treated_fit().effects()[:, MAIN].ravel()
    baseline = model.baseline_
    table = pd.DataFrame(
        {"estimate": estimate, "relative": estimate / (abs(baseline) or np.nan)},
        index=effect_index(model.experiment_.layout),
    )
    return as_identified(table, model)


def _procedure_of(test: "QuantileEffectTest") -> Procedure:
    return Procedure.checked(
        test.method,
        test.strata,
        test.n_resamples,
        test.alternative,
        test.confidence_level,
    )


def resampling_of(test: "QuantileEffectTest", n_jobs: int | None = None) -> Resampling:
    """Check the settings of a test, and draw its seed. `n_jobs` overrides its own."""
    unfitted_model(test.estimator)
    return Resampling(
        _procedure_of(test),
        resolve_seed(test.random_state),
        test.strata,
        test.n_jobs if n_jobs is None else n_jobs,
        test.verbose,
    )


@public("skcqte")
class QuantileEffectTest(RegressorMixin, Analysis):
    """Test the total, direct and indirect effect of a policy at one quantile.

    For a :class:`DistributedLagRegressor`, each replicate takes the fitted response
    out, re-randomises the schedule and refits, so days need not be independent. With
    ``horizon="auto"`` the intervals are credible intervals in closed form, which no
    seed changes. For a VCDP model, the bootstrap resamples whole days of residuals,
    with one draw for the outcome, every state and every region, and rolls the states
    forward: steps 1 to 6 in Section 3.3 of the paper. With ``carryover="schedule"`` it
    resamples the outcome's residuals alone, and adds an error from the posterior of
    each state's response.

    Parameters
    ----------
    estimator : estimator
        A :class:`DistributedLagRegressor`, :class:`TemporalVCDP` or
        :class:`SpatioTemporalVCDP`, or a pipeline or search that ends in one. A
        clone is fitted once and its final model is
        resampled, so preprocessing and chosen bandwidths count as fixed.
    method : {"bootstrap", "normal", "permutation"}, default="bootstrap"
        How p-values are made. "bootstrap" and "normal", which uses the bootstrap's
        standard error, test that the effect in question is zero. "permutation"
        re-randomises the days' schedules and refits. Its null is that
        the policy changes nothing at all, neither outcomes nor states, and it is
        exact for a VCDP model if the days are exchangeable, and nearly so for a lag
        model. A small p-value for one effect can therefore come from another.
    strata : str or int, default=None
        For "permutation": shuffle schedules only among days with the same value of
        this column of X, or with "weekday", the same day of the week.
    n_resamples : int, default=999
        The number of bootstrap replicates, and of permutations. An open horizon's
        replicates are its posterior's quantiles, and it takes at least 999.
    alternative : {"greater", "less", "two-sided"}, default="greater"
        The direction in which the new policy is suspected to move the outcome.
        The two-sided p-value is twice the smaller one-sided one.
    confidence_level : float, default=0.95
        The level of the intervals. The test's level is one minus this.
    n_jobs : int, default=None
        The number of joblib workers, threads unless a backend is set. The results
        do not depend on it.
    random_state : int, Generator or RandomState, default=None
        Seeds the draws. NumPy's global state is never used.
    verbose : int, default=0
        If positive, show a progress bar on standard error.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone of `estimator`.
    model_ : estimator
        The model in which it ends.
    reject_ : Series of shape (3,)
        For each effect, whether its p-value is at most ``1 - confidence_level``.
    bootstrap_distribution_ : DataFrame of shape (n_resamples, 3)
        The effects in each bootstrap replicate. With an open horizon each column has
        its own distribution, and a row need not add up.
    permutation_distribution_ : DataFrame of shape (n_resamples, 3) or None
        The effects under each permutation, if that is the method.
    growth_p_value_ : float
        For a lag model, the two-sided p-value of the null that a longer horizon gives
        the same total, adjusted for the number of new arms. Below 0.01 it comes with a
        warning. NaN if the schedule shows no later lag.
    assumptions_ : list of str
        Clauses to give with any verdict, such as "if the effect ends within 2 hours".
    trusted_ : bool
        False if a warning says not to rely on the total effect.
    trusted_effects_ : Series of shape (3,)
        The same for each effect. The direct one can stand where the total does not.
    seed_ : int
        The `random_state` that repeats this result.
    findings_ : list of Finding
        Each :class:`~skcqte.exceptions.DesignWarning`, with its kind and severity.
    warnings_ : list of str
        Their texts.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if they are all text.

    See Also
    --------
    QuantileSweep : The same over a grid of quantiles.

    Examples
    --------
    >>> from skcqte import QuantileEffectTest, TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> X, y = make_switchback(n_days=40, random_state=0, return_X_y=True)
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> test = QuantileEffectTest(model, random_state=0).fit(X, y)
    >>> list(test.summary().columns)
    ['estimate', 'relative', 'std_error', 'ci_low', 'ci_high', 'p_value']
    >>> bool(test.reject_["direct"])
    True
    """

    def __init__(
        self,
        estimator: Any,
        *,
        method: str = "bootstrap",
        strata: Any = None,
        n_resamples: int = 999,
        alternative: str = "greater",
        confidence_level: float = 0.95,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.strata = strata
        self.n_resamples = n_resamples
        self.alternative = alternative
        self.confidence_level = confidence_level
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: ArrayLike, **params: Any) -> Self:
        """Fit the estimator, and resample its final model.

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
            The fitted test.
        """
        emit(self.analyse(X, y, **params).findings_)
        return self

    def analyse(self, X: Any, y: Any, **params: Any) -> Self:
        """Do all that `fit` does, but keep the warnings in `warnings_` alone."""
        resampling = resampling_of(self)
        X = collected(X)
        fitter = fitter_for(self.estimator, X, self._routed(params))
        (test,) = resampling.sweep(fitter.fit_target(y, None), X, is_grid=False).tests
        return self._adopt(fitter.estimator_of(test.fitted), test)

    def _adopt(self, estimator: Any, test: EffectTest) -> Self:
        """Become the test of a fitted estimator."""
        self.estimator_ = estimator
        self.model_ = fitted_model(estimator)[0]
        self.procedure_ = test.resampling.procedure
        self.seed_ = test.resampling.seed
        self.evidence_ = test.evidence
        self.findings_ = test.findings
        self._note_columns(estimator)
        return self

    def _as_test(self) -> EffectTest:
        check_is_fitted(self)
        resampling = Resampling(self.procedure_, self.seed_, self.strata, self.n_jobs)
        return EffectTest(
            self.model_._as_fitted(), resampling, self.evidence_, self.findings_
        )

    def adopt(
        self, estimator: Any, seed: int, evidence: Evidence | None, notes: list[Finding]
    ) -> Self:
        """Become the test of an estimator that was fitted and resampled elsewhere."""
        resampling = Resampling(_procedure_of(self), seed)
        fitted = fitted_model(estimator)[0]._as_fitted()
        return self._adopt(estimator, resampling.as_test(fitted, evidence, notes))

    def central_model(self) -> EffectModel:
        """Return `model_`."""
        return self.model_

    def result(self) -> Evidence:
        """Return the estimates and replicates as arrays, for a scorecard."""
        return self._as_test().result()

    def summary(self) -> pd.DataFrame:
        """Return the three effects with their intervals and p-values.

        Returns
        -------
        DataFrame of shape (3, 6)
            The rows are "total", "direct" and "indirect", for each `arm` if there
            are several new ones. `estimate` is in the
            outcome's units per day, and `relative` is its ratio to the size of the
            model's `baseline_` (NaN if that is 0).
            `std_error`, `ci_low` and `ci_high`
            come from the bootstrap, and the interval is two-sided, whatever
            `method` and `alternative` are. `p_value` follows both.
        """
        result = self.result().inference
        columns = ("std_error", "ci_low", "ci_high", "p_value")
        table = estimate_table(self.model_).assign(
            **{name: getattr(result, name)[:, MAIN].ravel() for name in columns}
        )
        return as_identified(table, self.model_)

    def carryover(self) -> pd.DataFrame:
        """Return the effect up to each lag, for a :class:`DistributedLagRegressor`.

        Returns
        -------
        DataFrame of shape (n_lags, 6)
            Indexed by the lag, from the direct effect to the total. An open horizon
            starts before the switch, at negative lags. It takes the later lags in
            groups, and lists the last of each. `estimate`, `std_error`, `ci_low` and
            `ci_high` are as in :meth:`summary`, and `band_low` and `band_high` hold at
            all the lags at once.
        """
        evidence = self.result()
        model = self.model_
        if (sums := model.running_sums) is None:
            raise ValueError("Effects by lag need a DistributedLagRegressor.")
        estimate = evidence.inference.estimate[:, sums].T
        sizes = np.full(len(estimate), outcome_size(self.model_.fit_))
        draws = evidence.bootstrap[..., sums].swapaxes(1, 2)
        result = self.procedure_.infer(estimate, sizes, draws, None).inference
        columns = (
            "estimate",
            "std_error",
            "ci_low",
            "ci_high",
            "band_low",
            "band_high",
        )
        return pd.DataFrame(
            {name: getattr(result, name).T.ravel() for name in columns},
            effect_index(model.experiment_.layout, model.fit_.names.lags, "lag"),
        )

    def _table(self, statistics: dict[str, str], name: str) -> pd.DataFrame:
        """Tabulate statistics, given by their labels."""
        result = self.result().inference
        model = self.model_
        places = [model.fit_.names.index(one) for one in statistics.values()]
        table = pd.DataFrame(
            {key: getattr(result, key)[:, places].ravel() for key in _COLUMNS},
            effect_index(model.experiment_.layout, list(statistics), name),
        )
        size = abs(model.baseline_) or np.nan
        table.insert(1, "relative", table["estimate"] / size)
        return table

    def open_total(self) -> pd.DataFrame:
        """Return the total that needs no horizon, for a lag model with a fixed one too.

        Returns
        -------
        DataFrame of shape (1, 5)
            The row "total" of :meth:`summary`, as ``horizon="auto"`` finds it, for each
            `arm` if there are several.
        """
        self.result()
        if (name := self.model_.open_total) is None:
            raise ValueError(
                "This fit has no total with an open horizon. Use a "
                'DistributedLagRegressor with horizon="auto".'
            )
        return self._table({"total": name}, "effect")

    def sources(self) -> pd.DataFrame:
        """Return the total's two parts, for a model with a term for spillover.

        Returns
        -------
        DataFrame of shape (2, 5)
            The rows "own", for what regions gain from their own arms, and "spillover",
            for what they gain from the others'. The columns are those of
            :meth:`summary`, and NaN if all regions switched together.
        """
        self.result()
        if SOURCES[0] not in self.model_.fit_.names:
            raise ValueError(
                "Own and spillover effects with intervals need a model with neighbors, "
                'or a DistributedLagRegressor with spillover="city". Fit a VCDP model '
                "again if it is from a release before 0.5.0."
            )
        table = self._table(dict(zip(SOURCES, SOURCES, strict=True)), "source")
        return table if self.model_.fit_.sources_apart else table * np.nan

    def indirect_by_state(self) -> pd.DataFrame:
        """Return the indirect effect's parts, for a VCDP model.

        Returns
        -------
        DataFrame of shape (n_states, 5)
            What passes through each state, Σ β_j(t) x_j(t), with the columns of
            :meth:`sources`. The estimates add up to the indirect effect. States that
            move together share it out with far more error than it has itself.
        """
        self.result()
        model = self.model_
        statistics = state_statistics(model.experiment_.layout, model.fit_)
        table = self._table(statistics, "state")
        return table * np.nan if model.fit_.hidden_effects else table

    @property
    def assumptions_(self) -> list[str]:
        """What the total assumes of how long and how far the effect reaches."""
        self.result()
        return self.model_.assumptions()

    @property
    def growth_p_value_(self) -> float:
        """The p-value of the null that a longer horizon gives the same total."""
        result = self.result().inference
        column = self.model_.growth
        if column is None or not result.std_error[:, column].any():
            return np.nan
        adjusted = self.result().baseline_errors is not None  # not so in release 0.2.0
        return inference.least_p_value(result, column, adjusted)[0]

    @property
    def reject_(self) -> pd.Series:
        """For each effect, whether the null is rejected."""
        p_values = self.summary()["p_value"]
        decision = inference.rejects(p_values, self.procedure_.confidence_level)
        return pd.Series(decision, name="reject")

    def _draws(self, draws: Floats | None) -> pd.DataFrame | None:
        if draws is None:
            return None
        table = pd.DataFrame(
            draws[..., MAIN].reshape(len(draws), -1).T,
            effect_index(self.model_.experiment_.layout),
            pd.RangeIndex(len(draws), name="resample"),
            copy=True,
        )
        return as_identified(table, self.model_).T

    @property
    def bootstrap_distribution_(self) -> pd.DataFrame:
        """The effects in each bootstrap replicate."""
        return self._draws(self.result().bootstrap[: self.procedure_.n_resamples])

    @property
    def permutation_distribution_(self) -> pd.DataFrame | None:
        """The effects under each permutation, if that is the method."""
        return self._draws(self.result().permutations)

    def predict(self, X: Any) -> Floats:
        """Predict with the fitted estimator.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            The rows to predict.

        Returns
        -------
        ndarray of shape (n_rows,)
            Each row's conditional quantile.
        """
        check_is_fitted(self)
        return self.estimator_.predict(X)

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the final model's D² of the pinball loss.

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
            The score.
        """
        check_is_fitted(self)
        model, X = fitted_model(self.estimator_, X)
        return model.score(X, y, sample_weight)
