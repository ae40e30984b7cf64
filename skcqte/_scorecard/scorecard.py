"""The estimator that fits a test or a sweep to each of several metrics."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skcqte._estimators.base import EffectModel
from skcqte._estimators.effect_test import QuantileEffectTest
from skcqte._estimators.sweep import QuantileSweep
from skcqte._estimators.wrappers import Analysis, unfitted_model
from skcqte._findings import Finding, labelled
from skcqte._panel.columns import as_frame, check_aligned, collected
from skcqte._scorecard.board import DECISION_COLUMNS, Board
from skcqte._scorecard.decision import Decision, decide
from skcqte._scorecard.fitting import fit_metric, parts_of, rerun
from skcqte._scorecard.looks import EARLY_DAYS, FEWEST_DAYS, Progress, days_ended
from skcqte._scorecard.metric import Metric, read_metrics
from skcqte._scorecard.percentile import Percentile
from skcqte._scorecard.reading import Reading
from skcqte._scorecard.segments import segment_table
from skcqte._storage import public
from skcqte._text import show, show_all
from skcqte._typing import Floats
from skcqte._validation import check_count, emit, resolve_seed
from skcqte.exceptions import NoEffectError

_LOOK_RESAMPLES = 199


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
    - For a percentile, the change in that percentile of single events.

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
        "a:p90" is a percentile. By default, the sum of every column of the outcomes.
        The first is the primary metric, and the others are guardrails.
    by : str, default=None
        What :meth:`segments` splits by: a column of X, "weekday", "hour", "week", or
        the `by` of :func:`~skcqte.preprocessing.make_panel`. It needs a lag model.
    planned_days : int, default=None
        The experiment's full length. Until X has that many days, all ranges are wider,
        so that they hold even if someone looks every day.

    Attributes
    ----------
    metrics_ : list of Metric
        The metrics, in the order given.
    estimators_ : dict
        The fitted clone of `estimator` for each metric's name. Its effects are sums
        per day: for a ratio, of the numerator beyond the usual rate.
    decision_ : Decision
        What to do, and why.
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

    # What a fit of release 0.2.0 lacks.
    _curves: Mapping[str, Any] = MappingProxyType({})
    _segments: Any = None
    _primary: Any = None
    _day: Any = None

    def __init__(
        self,
        estimator: Any,
        metrics: Any = None,
        *,
        by: Any = None,
        planned_days: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.metrics = metrics
        self.by = by
        self.planned_days = planned_days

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
        for metric in metrics:
            for part in parts_of(metric, outcomes).values():
                part.read(outcomes)
        X, notes = _without_outcomes(test.estimator, X, outcomes)
        planned, n_days = self.planned_days, np.inf
        if planned is not None:
            planned, day = (
                check_count(planned, "planned_days"),
                unfitted_model(test.estimator).get_params()["day"],
            )
            if day in (frame := as_frame(X)):
                n_days = frame[day].nunique()

        run = partial(_run, template, X, params, notes)
        try:
            if n_days < min(FEWEST_DAYS, planned or 0):
                raise ValueError(f"There are under {FEWEST_DAYS} days.")
            readings = [fit_metric(metric, outcomes, run) for metric in metrics]
        except ValueError as error:
            if n_days >= min(EARLY_DAYS, planned or 0):
                raise
            text = f"It is too early for a range. {error}"
            self.metrics_, self.estimators_, self.seed_ = metrics, {}, seed
            self.findings_, self._day = (
                [Finding(text, "too early", "note")],
                (n_days, planned),
            )
            return self

        progress = None
        if planned is not None:
            progress = Progress(max(days_ended(one.panel) for one in readings), planned)
        board, tables = Board(readings, progress), []
        fitted = {one.metric.name: one.analysis for one in readings}
        notes += _label_notes(metrics, fitted)
        if readings[0].central.evidence_ is not None:
            notes += board.note_impossible()
            for one in readings:
                notes += [
                    labelled(n, f"For {show(one.metric.name)}: ") for n in one.review()
                ]
                if self.by is not None:
                    kept = _known(one.metric, outcomes)
                    tables.append(
                        segment_table(
                            self.by, board, one, as_frame(X)[kept], outcomes, kept
                        )
                    )
        self._keep(readings)
        self.metrics_, self.estimators_, self.seed_ = metrics, fitted, seed
        self._segments = pd.concat(tables) if tables else None
        self._day, self.findings_ = (
            progress and tuple(progress),
            list(dict.fromkeys(notes)),
        )
        self._primary = progress and outcomes[_known(metrics[0], outcomes)].copy()
        self._note_columns(fitted[metrics[0].name])
        return self

    def _keep(self, readings: list[Reading]) -> None:
        """Store what the readings have besides their tests, in public classes alone."""
        self._denominators = {one.metric.name: one.denominator for one in readings}
        self._rates = {one.metric.name: one.rate for one in readings}
        self._curves = {
            one.metric.name: (
                one.thresholds,
                [(share.metric, share.analysis, share.rate) for share in one.shares],
            )
            for one in readings
            if isinstance(one, Percentile)
        }

    def _reading(self, metric: Metric) -> Reading:
        name = metric.name
        per, rate = self._denominators.get(name), self._rates.get(name, 0.0)
        if name not in self._curves:
            return Reading(metric, self.estimators_[name], per, rate)
        limits, parts = self._curves[name]
        shares = [Reading(part, test, per, share) for part, test, share in parts]
        return Percentile(metric, self.estimators_[name], per, rate, limits, shares)

    def board(self) -> Board:
        """Return the results as the report reads them."""
        check_is_fitted(self)
        if not self.estimators_:
            raise NoEffectError(f"{self.findings_[0]} Only decisions() is known.")
        return Board(list(map(self._reading, self.metrics_)), self.progress)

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
        check_is_fitted(self)
        if self.estimators_:
            return self.board().decisions()
        index = pd.MultiIndex.from_product(
            [[one.name for one in self.metrics_], [None]], names=["outcome", "arm"]
        )
        blank = pd.DataFrame(np.nan, index, DECISION_COLUMNS)
        return blank.assign(verdict="open", gain=0, assumes="")

    @property
    def progress(self) -> Progress | None:
        """How far the experiment has come, if a length was planned."""
        return None if self._day is None else Progress(*self._day)

    @property
    def decision_(self) -> Decision:
        """What to do, and why."""
        return decide(self.decisions(), self.progress, self.metrics_[0].lower_is_better)

    def segments(self) -> pd.DataFrame:
        """Say what the total effect shows in each segment of `by`.

        Returns
        -------
        DataFrame of shape (n_metrics * n_new_arms * n_segments, 16)
            Indexed by `outcome`, `arm` and `segment`, with the columns of
            :meth:`decisions`. The ranges hold for all of a metric's segments at once.
            A segment that cannot be estimated has the verdict "too thin".
            `p_difference` tests that all change by the same relative amount.
        """
        self.board()
        if self._segments is None:
            raise ValueError("There are no segments. Set by, such as by='weekday'.")
        return self._segments.copy()

    def looks(self) -> pd.DataFrame:
        """Return the primary metric's range as it stood on earlier days.

        Returns
        -------
        DataFrame of shape (n_looks * n_new_arms, 6)
            Indexed by `day` and `arm`, for at most ten days, with the estimates and
            ranges of :meth:`decisions`. The last day's are the present ones.
        """
        whole = self.board()
        if self._primary is None or (now := whole.progress) is None:
            raise ValueError("Earlier looks need planned_days. Set it.")
        reading, columns = whole.readings[0], DECISION_COLUMNS[2:8]
        day = reading.central.model_.experiment_.places.day
        tables = {}
        for n in np.unique(np.linspace(FEWEST_DAYS, now.day, 10).astype(int))[:-1]:
            run = rerun(reading.central, day < n, _LOOK_RESAMPLES)
            with suppress(ValueError):  # those days identified nothing yet
                then = fit_metric(reading.metric, self._primary, run, day < n)
                tables[int(n)] = Board([then], now._replace(day=n)).decisions()
        tables[now.day] = whole.decisions().loc[[reading.metric.name]]
        return pd.concat(tables, names=["day"]).droplevel("outcome")[columns]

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


def _known(metric: Metric, outcomes: pd.DataFrame) -> Any:
    """Mark the rows in which a metric has a value."""
    if not metric.average:
        return np.ones(len(outcomes), bool)
    return ~np.isnan(metric.read(outcomes)[0])


def _run(
    template: Any,
    X: Any,
    params: dict[str, Any],
    notes: list[Finding],
    outcome: Floats,
    name: str,
    at_mean: bool,
) -> Any:
    """Fit the estimator, or its test at the mean, to the rows that have a value."""
    if (empty := np.isnan(outcome)).any():
        X, outcome = as_frame(X)[~empty], outcome[~empty]
        text = (
            f"{show(name)} has no value in {empty.sum():,} intervals, which its "
            "average leaves out. For an average over single events, give a ratio."
        )
        notes.append(Finding(text, "absent rows"))
    y = pd.Series(outcome, X.index if isinstance(X, pd.DataFrame) else None, name=name)
    if at_mean:
        test = clone(_test_in(template))
        if isinstance(test.estimator, EffectModel):  # which spares a sweep's own work
            return test.set_params(estimator__quantile="mean").analyse(X, y, **params)
        return QuantileSweep(test, ["mean"]).analyse(X, y, **params).estimators_[0]
    return clone(template).analyse(X, y, **params)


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
        unit = f", counted in {show(metric.column)} a day" * (
            metric.kind in ("average", "ratio")
        )
        label = f"For {show(metric.name)}{unit}: " * (len(metrics) > 1 or bool(unit))
        own = fitted[metric.name].findings_
        notes += [
            labelled(note, label)
            for note in own
            if not counts[note] == len(metrics) > 1
        ]
    return notes
