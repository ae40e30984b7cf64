"""The estimator that fits a test or a sweep to each of several metrics."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skcqte._estimators.base import EffectModel
from skcqte._estimators.effect_test import QuantileEffectTest, resampling_of
from skcqte._estimators.fitting import Fitter, fitter_for
from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._estimators.sweep import QuantileSweep, fitted_test
from skcqte._estimators.wrappers import Analysis, unfitted_model
from skcqte._findings import Finding, distrusting
from skcqte._results.bad_days import DayPercentile
from skcqte._results.board import DECISION_COLUMNS, Board
from skcqte._results.decision import INCONCLUSIVE, Decision, decide
from skcqte._results.distribution import curve_of, with_curves
from skcqte._results.effects import Sweep, deciding
from skcqte._results.fitting import TableTester, check_model
from skcqte._results.looks import Progress
from skcqte._results.percentile import Percentile
from skcqte._results.reading import Reading
from skcqte._results.rollout import Choice
from skcqte._results.scores import Scores, earlier_looks, score
from skcqte._results.segments import market_table
from skcqte._results.sensitivity import sensitivity_table
from skcqte._sources.columns import as_frame, check_aligned, collected
from skcqte._storage import public
from skcqte._table.metrics import Metric, read_metrics
from skcqte._table.outcomes import Outcomes
from skcqte._table.wide_format import from_frame
from skcqte._text import show_all
from skcqte._validation import check_count, check_option, check_quantiles, emit
from skcqte.exceptions import InputError, NoEffectError, NotIdentifiedError


def _test_in(estimator: Any) -> QuantileEffectTest:
    test = estimator.estimator if isinstance(estimator, QuantileSweep) else estimator
    if not isinstance(test, QuantileEffectTest):
        raise ValueError(
            "estimator must be a QuantileEffectTest, or a QuantileSweep around one, "
            f"got {type(test).__name__}."
        )
    return test


def tests_of(analysis: Any) -> list[QuantileEffectTest]:
    """Return a fitted test in a list, or a sweep's tests."""
    return analysis.estimators_ if isinstance(analysis, QuantileSweep) else [analysis]


def deciding_test(analysis: Any) -> QuantileEffectTest:
    """Return the one of those that a verdict comes from."""
    tests = tests_of(analysis)
    return tests[deciding([test.model_.fit_.quantile for test in tests])]


def _as_sweep(analysis: Any) -> Sweep:
    tests = [test._as_test() for test in tests_of(analysis)]
    return Sweep(tests, is_grid=isinstance(analysis, QuantileSweep))


def by_metric(estimator: Any) -> dict[str, Any]:
    """Return a fitted scorecard's tests or sweeps, or one such as its only metric's."""
    if isinstance(estimator, Scorecard):
        return estimator.estimators_
    _test_in(estimator)
    check_is_fitted(estimator)
    return {estimator.central_model().outcome_name_: estimator}


def board_of(estimator: Any) -> Board:
    """Return a fitted scorecard's results, or a test's or a sweep's as one metric."""
    if isinstance(estimator, Scorecard):
        return estimator.board()
    (name,) = by_metric(estimator)
    return Board([Reading(Metric(name), _as_sweep(estimator))])


@public("skcqte")
class Scorecard(Analysis):
    """Test several metrics of one experiment, with the same draws for all.

    In :meth:`summary`, bands and adjusted p-values hold over all metrics, arms and
    quantiles at once.
    Each effect is in its metric's own unit:

    - For a sum, the change in a day's total.
    - For an average, the change in the average over a day's cells.
    - For a ratio, the change in the ratio of the two totals. The interval allows for
      the policy's effect on both.
    - For a percentile, the change in that percentile of single events, of the days'
      totals, or of each unit's total in a day.
    - For a typical hour, the same as for its sum, average or ratio, at a robust centre.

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
        "a:p90" is a percentile of events, "a:day:p10" one of days, "a:driver:p10" one
        of drivers' days, and "a:typical" the typical hour. The last three need a lag
        model. By default, the sum of every column of the outcomes.
        The first is the primary metric, and the others are guardrails.
    by : str or list of str, default=None
        What :meth:`segments` splits by: columns of X, "weekday", "hour", "week", or
        the `by` of :func:`~skcqte.preprocessing.make_panel`. It needs a lag model. A
        column of numbers is cut at its quartiles.
    planned_days : int, default=None
        The experiment's full length. Until X has that many days, all bounds are wider,
        so that they hold even if someone looks every day.
    n_extensions : int, default=0
        How often the experiment was made longer after a look at its result. Each time
        widens the bounds, as it was one more chance to be wrong.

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

    _primary: Outcomes | None
    _events: Outcomes | None
    _markets: pd.DataFrame | None  # once it has been asked for
    _distributions: dict[str, pd.DataFrame]  # likewise, by metric
    # A pickle holds `estimators_`, from which this is made again on its first use.
    _board: Board | None = None
    _rollout: Choice | str | None = None  # or why there is none

    def __init__(
        self,
        estimator: Any,
        metrics: Any = None,
        *,
        by: Any = None,
        planned_days: int | None = None,
        n_extensions: int = 0,
    ) -> None:
        self.estimator = estimator
        self.metrics = metrics
        self.by = by
        self.planned_days = planned_days
        self.n_extensions = n_extensions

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
        emit(self.analyse(X, y, **params).findings_)
        return self

    def analyse(self, X: Any, y: Any, **params: Any) -> Self:
        """Do all that `fit` does, but keep the warnings in `warnings_` alone."""
        test = _test_in(self.estimator)
        is_sweep = isinstance(self.estimator, QuantileSweep)
        quantiles = check_quantiles(self.estimator.quantiles) if is_sweep else None
        n_jobs = self.estimator.n_jobs if is_sweep else None
        resampling = resampling_of(test, n_jobs)
        X = collected(X)
        check_aligned(X, y)
        frame = _as_outcomes(y)
        metrics = read_metrics(self.metrics, frame)
        has_lags = isinstance(unfitted_model(test.estimator), DistributedLagRegressor)
        check_model(metrics, has_lags)
        outcomes = from_frame(frame, metrics, self.by)
        X, notes = _without_outcomes(test.estimator, X, frame)
        if hasattr(X, "shape") and X.shape[0] != len(frame):
            raise ValueError(
                f"X has {X.shape[0]} rows and y has {len(frame)}. Give one outcome "
                "per row."
            )
        fitter = fitter_for(test.estimator, X, self._routed(params), n_jobs)
        tester = TableTester(X, fitter.fit, quantiles, resampling)
        n_days = None if self.planned_days is None else _count_days(test.estimator, X)
        n_extensions = check_count(self.n_extensions, "n_extensions", 0)
        how = self.by, self.planned_days, n_days
        scores = score(metrics, outcomes, tester, *how, n_extensions=n_extensions)
        self._adopt(scores, resampling.seed, fitter)
        self.findings_ = notes + self.findings_
        return self

    def _adopt(self, scores: Scores, seed: int, fitter: Fitter) -> Self:
        """Keep the core's results, as the fitted estimators that users get."""
        template = clone(self.estimator)
        test = _test_in(template).set_params(random_state=seed)

        def wrapped(sweep: Sweep) -> Any:
            if sweep.is_grid:
                return clone(template)._adopt(sweep, fitter)
            return fitted_test(test, sweep.tests[0], fitter)

        self.metrics_ = scores.metrics
        self.seed_ = seed
        self._is_primary_alone = True
        self._is_old = False
        self.findings_ = scores.findings
        self.estimators_ = {}
        self._denominators = {}
        self._rates = {}
        self._means = {}
        self._days = {}
        curves = {}
        for reading in scores.board.readings if scores.board else []:
            name = reading.metric.name
            self.estimators_[name] = wrapped(reading.sweep)
            per = reading.denominator
            self._denominators[name] = per and fitted_test(test, per, fitter)
            self._rates[name] = reading.rate
            if reading.mean is not None:
                self._means[name] = fitted_test(test, reading.mean.central, fitter)
            if isinstance(reading, DayPercentile):
                self._days[name] = reading.days
            if isinstance(reading, Percentile):
                shares = [(s.metric, wrapped(s.sweep), s.rate) for s in reading.shares]
                curves[name] = reading.thresholds, shares
        self._curves = curves
        self._board = scores.board
        self._markets = None
        self._segments = scores.segments
        self._rollout = scores.rollout
        self._primary = scores.primary
        self._events = scores.events
        self._distributions = {}
        self._day = scores.progress and tuple(scores.progress)
        if self.estimators_:
            self._note_columns(self.estimators_[self.metrics_[0].name])
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k != "_board"}

    def _reading(self, metric: Metric) -> Reading:
        name = metric.name
        per = self._denominators.get(name)
        per = per and per._as_test()
        if name not in self._curves:
            sweep = _as_sweep(self.estimators_[name])
            if name in self._days:
                return DayPercentile(metric, sweep, days=self._days[name])
            rate = self._rates.get(name, 0.0)
            mean = None
            if name in self._means:
                mean = Reading(
                    metric.at_mean(), _as_sweep(self._means[name]), per, rate
                )
            return Reading(metric, sweep, per, rate, mean=mean)
        thresholds, parts = self._curves[name]
        shares = [Reading(m, _as_sweep(test), per, rate) for m, test, rate in parts]
        return Percentile.of(metric, thresholds, shares)

    def board(self) -> Board:
        """Return the results as the report reads them."""
        check_is_fitted(self)
        if not self.estimators_:
            raise NoEffectError(f"{self.findings_[0]} Only decisions() is known.")
        if self._board is None:
            readings = list(map(self._reading, self.metrics_))
            self._board = Board(
                readings, self.progress, self._is_primary_alone, self._is_old
            )
        return self._board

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
        DataFrame of shape (n_metrics * n_new_arms, 18)
            Indexed by `outcome` and `arm`. `quantile` is the mean if that was fitted,
            or else the one closest to the median. A typical hour and a percentile of
            days or units have their own. `estimate`, `low` and `high` are
            the total and a two-sided confidence or credible interval. The primary
            metric's holds for it alone, and the guardrails' for all of them at
            once; `relative`, `relative_low` and `relative_high` are the
            same relative to the size of `baseline`, and allow for its being estimated
            too. `verdict` is "rose", "fell", "within margin", "open" for inconclusive,
            or "distrusted", and `gain` is 1 for better, -1 for worse and otherwise 0.
            `assumes` is what the verdict assumes of the horizon and the regions.
            `open_low`, `open_high`, `open_relative_low` and `open_relative_high` are a
            lag model's credible interval with an open horizon, or NaN.
            `chance_better` is the probability that the total is a gain: under an open
            horizon's prior, and otherwise under a flat one. `role` is "primary" or
            "guardrail", and `guardrail_margin` is NaN for a metric with none.
        """
        check_is_fitted(self)
        if self.estimators_:
            return self.board().decisions()
        index = pd.MultiIndex.from_product(
            [[one.name for one in self.metrics_], [None]], names=["outcome", "arm"]
        )
        roles = ["primary"] + ["guardrail"] * (len(index) - 1)
        blank = pd.DataFrame(np.nan, index, DECISION_COLUMNS)
        return blank.assign(verdict=INCONCLUSIVE, gain=0, assumes="", role=roles)

    @property
    def progress(self) -> Progress | None:
        """How far the experiment has come, if a length was planned."""
        return None if self._day is None else Progress(*self._day)

    @property
    def decision_(self) -> Decision:
        """What to do, and why."""
        check_is_fitted(self)
        if not self.estimators_:
            early = decide(self.decisions(), self.progress, self.metrics_, False, 0)
            is_broken = bool(distrusting(self.findings_))
            return replace(early, status="distrusted") if is_broken else early
        found = self.board().decision
        if (rule := self.recommended_rule()) is None:
            return found
        reason = f"{found.reason} A rollout is recommended: {rule.sentence()}"
        return replace(found, reason=reason, outlook="")

    def best_rule(self) -> Choice:
        """Return what :meth:`Result.rollout` is made from, or say why there is none."""
        self.board()
        if self._rollout is None:
            raise InputError("A rule needs segments. Set {@by}, such as {@by=hour}.")
        if isinstance(self._rollout, str):
            raise NotIdentifiedError("{reason}", reason=self._rollout)
        return self._rollout

    def recommended_rule(self) -> Choice | None:
        """Return the same if it is recommended, and otherwise None."""
        rule = self._rollout
        return rule if isinstance(rule, Choice) and rule.recommended else None

    def segments(self) -> pd.DataFrame:
        """Say what the total effect shows in each segment of `by`.

        Returns
        -------
        DataFrame of shape (n_metrics * n_new_arms * n_segments, 21)
            Indexed by `outcome`, `arm` and `segment`, with the columns of
            :meth:`decisions`. The bounds hold for all of a metric's segments at once.
            A segment that cannot be estimated has the verdict "too thin".
            `p_difference` tests that all change by the same relative amount.
            `estimate` is for a day spent in the segment, in the hours and places that
            it has: for rain, a day of constant rain. `share` is its share of the
            business, and `contribution` its part of the total, to which these add up.
        """
        self.board()
        if self._segments is None:
            raise InputError("There are no segments. Set {@by}, such as {@by=weekday}.")
        return self._segments.copy()

    def markets(self) -> pd.DataFrame:
        """Say what the total effect on the primary metric shows in each market.

        Returns
        -------
        DataFrame of shape (n_new_arms * n_markets, 21)
            As from :meth:`segments`, without the holdouts. At the mean, the estimates
            of a sum add up to its total.
        """
        board = self.board()
        reading = board.readings[0]
        if self._primary is None or reading.panel.markets is None:
            raise InputError("There are no markets. Name their column in {@market}.")
        if self.by == board.fitted.experiment.layout.roles()["market"]:
            return self.segments().loc[[reading.metric.name]]
        if self._markets is None:
            self._markets = market_table(board, reading, self._primary)
        return self._markets.copy()

    def distribution(self, outcome: str | None = None) -> pd.DataFrame:
        """Return the whole quantile curve of each metric that is a percentile.

        Parameters
        ----------
        outcome : str, default=None
            One such metric's name. By default, all of them.

        Returns
        -------
        DataFrame of shape (n_percentiles * n_new_arms * n_quantiles, 17)
            Indexed by `outcome`, `arm` and `quantile`, with the other columns of
            :meth:`decisions`. The bounds are a band that holds for all of a metric's
            curve at once. The quantiles are its own and the deciles, with 0.05 and 0.95
            for events and units. Those with under two days past them are left out.
        """
        board = self.board()
        readings = {one.metric.name: one for one in with_curves(board)}
        if outcome is not None:
            check_option(outcome, "outcome", list(readings))
        names = list(readings) if outcome is None else [outcome]
        for name in names:
            if name not in self._distributions:
                self._distributions[name] = curve_of(
                    board, readings[name], self._events
                )
        return pd.concat([self._distributions[name] for name in names])

    def sensitivity(self) -> pd.DataFrame:
        """Return the primary metric's total under other assumptions.

        It shows what must be assumed to call the result a gain, and decides nothing.

        Returns
        -------
        DataFrame of shape (n_assumptions * n_new_arms, 18)
            Indexed by `assumption` and `arm`, with the columns of :meth:`decisions`.
            The assumptions are the open horizon, the fixed ones that the schedule
            identifies, and the "plain regression" on the present arm, the time of day,
            the weekday and the covariates, with errors clustered by run. A VCDP's own
            result comes first. If the arms alternate at every interval and there are
            states, it also has the total for several values of their persistence.
        """
        board = self.board()
        if self._primary is None:
            raise ValueError("An earlier release made this result. Analyse it again.")
        return sensitivity_table(board, self._primary)

    def looks(self) -> pd.DataFrame:
        """Return the primary metric's estimate and bounds on earlier days.

        Returns
        -------
        DataFrame of shape (n_looks * n_new_arms, 6)
            Indexed by `day` and `arm`, for at most ten days, with the estimates and
            bounds of :meth:`decisions`. The last day's are the present ones.
        """
        board = self.board()
        if self._primary is None or board.progress is None:
            raise InputError("Earlier looks need {@planned_days}. Set it.")
        return earlier_looks(board, board.progress, self._primary)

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
                "Own and spillover effects need a model with neighbors or "
                'spillover="city", and regions that at times switch apart.'
            )
        return table

    def indirect_by_state(self) -> pd.DataFrame:
        """Split each metric's indirect effect by the state that it passes through.

        Returns
        -------
        DataFrame of shape (n_states * n_metrics, 8)
            Indexed by `outcome`, `arm` and `state`, and otherwise as :meth:`sources`.
        """
        if (table := self.board().indirect_by_state()) is None:
            raise ValueError(
                "The indirect effect by state needs a VCDP model with states, and a "
                "schedule under which it has that effect."
            )
        return table

    @property
    def trusted_effects_(self) -> pd.Series:
        """For each of the three effects, whether it is distrusted in no metric."""
        return self.board().trust().groupby("effect", sort=False).all()

    @property
    def trusted_(self) -> bool:
        """Whether no metric's total is distrusted."""
        return bool((self.decisions()["verdict"] != "distrusted").all())


def _count_days(estimator: Any, X: Any) -> int | None:
    day = unfitted_model(estimator).get_params()["day"]
    frame = as_frame(X)
    return frame[day].nunique() if day in frame else None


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
    settings = estimator.get_params()
    frame = as_frame(X)
    roles = (
        "day",
        "interval",
        "market",
        "region",
        "treatment",
        "covariates",
        "alongside",
    )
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
