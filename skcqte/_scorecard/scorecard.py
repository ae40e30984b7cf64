"""The estimator that fits a test or a sweep to each of several metrics."""

from collections import Counter
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skcqte._estimators.base import EffectModel
from skcqte._estimators.effect_test import QuantileEffectTest
from skcqte._estimators.sweep import QuantileSweep
from skcqte._estimators.wrappers import Analysis
from skcqte._findings import Finding, labelled
from skcqte._panel.columns import as_frame, check_aligned, collected
from skcqte._scorecard.board import Board
from skcqte._scorecard.metric import Metric, read_metrics
from skcqte._scorecard.reading import Reading, tests_of
from skcqte._storage import public
from skcqte._text import show, show_all
from skcqte._validation import emit, resolve_seed


def _test_in(estimator: Any) -> QuantileEffectTest:
    test = estimator.estimator if isinstance(estimator, QuantileSweep) else estimator
    if not isinstance(test, QuantileEffectTest):
        raise ValueError(
            "estimator must be a QuantileEffectTest, or a QuantileSweep around one, "
            f"got {type(test).__name__}."
        )
    return test


def board_of(estimator: Any) -> Board:
    """Return a fitted scorecard's results, or a test's or a sweep's as one metric."""
    if isinstance(estimator, Scorecard):
        return estimator.board()
    _test_in(estimator)
    check_is_fitted(estimator)
    return Board([Reading(Metric(estimator.central_model().outcome_name_), estimator)])


@public("skcqte")
class Scorecard(Analysis):
    """Test several metrics of one experiment, with the same draws for all.

    Bands and adjusted p-values hold over all metrics, arms and quantiles at once.
    Each effect is in its metric's own unit:

    - For a sum, the change in a day's total.
    - For an average, the change in the average over a day's cells.
    - For a ratio, the change in the ratio of the two totals. The interval allows for
      the policy's effect on both.

    At a quantile, the first two add up or average the cells' quantile effects. For a
    ratio it is the quantile of what the numerator has beyond the usual rate, so 0.1
    means intervals with a low rate for their conditions.

    Parameters
    ----------
    estimator : QuantileEffectTest or QuantileSweep
        A test of either model, or a sweep around one. A one-sided test looks for the
        opposite change in a metric that is better when lower.
    metrics : list of str or Metric, default=None
        A column's name is its sum, and "a/b" a ratio unless a column has that name.
        By default, the sum of every column of the outcomes.

    Attributes
    ----------
    metrics_ : list of Metric
        The metrics, in the order given.
    estimators_ : dict
        The fitted clone of `estimator` for each metric's name. Its effects are sums
        per day: for a ratio, of the numerator beyond the usual rate.
    trusted_ : bool
        False if the verdict on any metric is "distrusted".
    seed_ : int
        The `random_state` that repeats this result.
    findings_ : list of Finding
        Each :class:`~skcqte.exceptions.DesignWarning`, with its kind and severity.
    warnings_ : list of str
        Their texts.

    Examples
    --------
    >>> from skcqte import Metric, QuantileEffectTest, Scorecard, TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> X, y = make_switchback(random_state=0, return_X_y=True)
    >>> outcomes = y.to_frame().assign(orders=X["demand"])
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> card = Scorecard(
    ...     QuantileEffectTest(model, random_state=0),
    ...     ["income", Metric("income", per="orders", margin=0.05)],
    ... ).fit(X, outcomes)
    >>> card.decisions()["verdict"].tolist()
    ['rose', 'within margin']
    """

    def __init__(self, estimator: Any, metrics: Any = None) -> None:
        self.estimator = estimator
        self.metrics = metrics

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        """Fit the estimator to each metric.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per day, interval and region.
        y : data frame of shape (n_rows, n_outcomes)
            The columns that the metrics name.
        **params : dict
            Passed to the estimator's `fit`.

        Returns
        -------
        self : object
            The fitted scorecard.
        """
        emit(self.analyse(X, y, **params).warnings_)
        return self

    def analyse(self, X: Any, y: Any, **params: Any) -> Self:
        """Do all that `fit` does, but keep the warnings in `warnings_` alone."""
        X, params, template = collected(X), self._routed(params), clone(self.estimator)
        seed = resolve_seed(_test_in(self.estimator).random_state)
        test = _test_in(template).set_params(random_state=seed)
        check_aligned(X, y)
        outcomes = _as_outcomes(y)
        metrics = read_metrics(self.metrics, outcomes)
        values = [metric.read(outcomes) for metric in metrics]
        X, notes = _without_outcomes(test.estimator, X, outcomes)

        fitted, denominators, rates = {}, {}, {}
        for metric, (target, *per) in zip(metrics, values, strict=True):
            if per:
                rates[metric.name] = rate = float(target.sum() / per[0].sum())
                target = target - rate * per[0]
                mean = QuantileSweep(test, ["mean"]).analyse(X, per[0], **params)
                denominators[metric.name] = mean.estimators_[0]
            named = pd.Series(
                target,
                X.index if isinstance(X, pd.DataFrame) else None,
                name=metric.name,
            )
            fitted[metric.name] = clone(template).analyse(X, named, **params)

        self.metrics_, self.estimators_, self.seed_ = metrics, fitted, seed
        self._denominators, self._rates = denominators, rates
        self.findings_ = notes + _label_notes(metrics, fitted)
        if tests_of(fitted[metrics[0].name])[0].evidence_ is not None:
            self.findings_ += self.board().note_impossible()
        self._note_columns(fitted[metrics[0].name])
        return self

    def board(self) -> Board:
        """Return the results as the report reads them."""
        check_is_fitted(self)
        return Board(
            [
                Reading(
                    m,
                    self.estimators_[m.name],
                    self._denominators.get(m.name),
                    self._rates.get(m.name, 0.0),
                )
                for m in self.metrics_
            ]
        )

    def central_model(self) -> EffectModel:
        """Return the first metric's model at the quantile closest to the median."""
        return self.estimators_[self.metrics_[0].name].central_model()

    def summary(self) -> pd.DataFrame:
        """Return the three effects on every metric.

        Returns
        -------
        DataFrame of shape (n_rows, 9)
            Indexed by `outcome`, by `quantile` around a sweep, by `arm` if there are
            several new ones, and by `effect`. The columns are those of
            :meth:`QuantileSweep.summary`.
        """
        return self.board().summary()

    def decisions(self) -> pd.DataFrame:
        """Say what the total effect on each metric shows.

        Returns
        -------
        DataFrame of shape (n_metrics * n_new_arms, 15)
            Indexed by `outcome` and `arm`. `quantile` is the mean if that was fitted,
            or else the one closest to the median. `estimate`, `low` and `high` are
            the total and a two-sided interval that holds for all the rows at once;
            `relative`, `relative_low` and `relative_high` are the same relative to the
            size of `baseline`, and allow for its being estimated too. `verdict` is
            "rose", "fell", "within margin", "open" or "distrusted", and `gain` is 1
            for better, -1 for worse and otherwise 0. `assumes` is what the verdict
            assumes of the horizon and the regions. `open_low`, `open_high`,
            `open_relative_low` and `open_relative_high` are a lag model's range with
            an open horizon, or NaN.
        """
        return self.board().decisions()

    def sources(self) -> pd.DataFrame:
        """Split each metric's total into own effect and spillover.

        Returns
        -------
        DataFrame of shape (2 * n_metrics * n_new_arms, 8)
            Indexed by `outcome`, `arm` and `source`, with the first columns of
            :meth:`decisions`.
        """
        if (table := self.board().sources()) is None:
            raise ValueError(
                "Own and spillover effects need a DistributedLagRegressor with "
                'neighbors or spillover="city", and regions that at times switch apart.'
            )
        return table

    @property
    def trusted_(self) -> bool:
        """Whether no metric's total is distrusted."""
        return bool((self.decisions()["verdict"] != "distrusted").all())


def _as_outcomes(y: Any) -> pd.DataFrame:
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    y = collected(y)
    if hasattr(y, "columns") or np.asarray(y).ndim != 1:
        return as_frame(y)
    return pd.DataFrame({getattr(y, "name", None) or "outcome": np.asarray(y)})


def _without_outcomes(
    estimator: Any, X: Any, outcomes: pd.DataFrame
) -> tuple[Any, list[Finding]]:
    """Keep the outcomes out of states that are only a default."""
    if not isinstance(estimator, EffectModel) or not hasattr(X, "columns"):
        return X, []
    settings, frame = estimator.get_params(), as_frame(X)
    roles = ("day", "interval", "region", "treatment", "covariates")
    taken = [
        name
        for role in roles
        for name in np.ravel(np.array(settings.get(role), object))
    ]
    shared = [
        n
        for n in frame.columns
        if isinstance(n, str) and n in outcomes and n not in taken
    ]
    if settings["states"] is not None or not shared:
        return X, []
    if any(isinstance(name, int) for name in taken):
        raise ValueError(
            f"X has the outcomes {show_all(shared)}. Drop them, or set states."
        )
    note = (
        f"The outcomes {show_all(shared)} are also in X, and are not taken as states."
    )
    return frame.drop(columns=shared), [Finding(note, "leak", "note")]


def _label_notes(metrics: list[Metric], fitted: dict[str, Any]) -> list[Finding]:
    """Give a warning that all metrics share once, and name the metric in the others."""
    counts = Counter(note for one in fitted.values() for note in one.findings_)
    notes = [note for note, count in counts.items() if count == len(metrics) > 1]
    for metric in metrics:
        unit = f", counted in {show(metric.column)} a day" * (metric.kind != "sum")
        label = f"For {show(metric.name)}{unit}: " * (len(metrics) > 1 or bool(unit))
        own = fitted[metric.name].findings_
        notes += [
            labelled(note, label)
            for note in own
            if not counts[note] == len(metrics) > 1
        ]
    return notes
