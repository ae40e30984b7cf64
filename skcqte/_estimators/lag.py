"""The model whose total effect the schedule alone identifies."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcqte._estimators.base import EffectModel
from skcqte._models.labels import effect_table
from skcqte._models.lag.belief import Prior
from skcqte._models.lag.effects import summarise
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.lag_estimates import LagEstimates
from skcqte._models.lag.model import LagModel, follows
from skcqte._models.lag.problem import Problem
from skcqte._models.statistics import Statistics
from skcqte._panel.build import Experiment
from skcqte._storage import public
from skcqte._typing import Bools, Floats, Labels, Quantile
from skcqte._validation import check_centre, must_be
from skcqte.exceptions import NoEffectError


@public("skcqte")
class DistributedLagRegressor(EffectModel):
    r"""Effects of a switchback, from the outcome's response to its last few arms.

    Relative to each cell's usual size :math:`s_t`, the outcome is a level plus the
    present and the last `horizon` arms, pooled over intervals and regions:

    .. math::

        Y_t / s_t = \alpha_t + \sum_{k=0}^{H} \theta_k A_{t-k} + e_t.

    The schedule alone identifies the total, so no state can bias it. What comes
    after a fixed horizon is lost, so prefer ``horizon="auto"``. With no `day`,
    `interval` and `treatment`, this is an ordinary quantile regression.

    Parameters
    ----------
    quantile : float, "mean" or "typical", default=0.5
        The conditional quantile τ, strictly between 0 and 1, the mean, or a robust
        centre that storms and spikes hardly move. That one predicts the median.
    horizon : int or "auto", default=2
        How many later intervals an interval's arm can reach. Runs of exactly k
        intervals identify k - 1, and runs of varying length more. "auto" averages
        over the shapes that the response could have, and a test's interval includes
        that uncertainty. It is best with runs of about `reach`. Under strict
        alternation of short runs it falls back on half a run, with a warning.
    reach : int, default=None
        For "auto", a generous bound in intervals: the total allows for effects that
        end within it, or that fade with a half-life of up to half of it. By default a
        third of a day, and at least 2. A plain series must give it. With a fixed
        horizon it serves :meth:`QuantileEffectTest.open_total`, and is by default at
        least twice the horizon.
    across_days : bool, default=False
        True for a market that runs round the clock: lags and noise then cross
        midnight, and the first `horizon` intervals of the experiment only supply
        lags. Days must be dates or day numbers. A plain series is `day` set to its
        counter, no `interval`, and True here.
    day, interval, region, treatment, control : default=None
        The roles of the columns, as in :class:`SpatioTemporalVCDP`. With more than two
        arms, each is compared with `control`, and every effect is indexed by `arm`.
    states : list of str or int, default=None
        What the quantile is conditional on, and the policy may change. By default,
        every column with no other role. With none, it is the previous outcome. The
        mean's effects do not use them.
    covariates : list of str or int, default=None
        What the policy cannot change. A forecast, as from
        :class:`~skcqte.preprocessing.SeasonalForecast`, cuts the noise most. One
        that is constant within a day gets a slope in each cell.
    neighbors : mapping, edge list or adjacency matrix, default=None
        As in :class:`SpatioTemporalVCDP`. Adds the lags of the share of a region's
        neighbours that are treated.
    spillover : {"unknown", "local", "city"}, default="unknown"
        How far an effect reaches, which matters if regions switch apart. "unknown"
        then warns that the total leaves out what passes `neighbors`, or the region if
        there are none. With "local" you vouch that nothing does. "city" adds the lags
        of the treated share of all other regions, weighted by their size.
    market : str or int, default=None
        The column of places between which no effect passes, each with or without
        regions. The total is the sum of the markets' own. See :doc:`/markets`.
    holdout : list, default=None
        Markets that kept the old policy throughout. They explain the others' noise,
        and are no part of the total.
    alongside : list of str or int, default=None
        Columns with the arms of other experiments, or with the share of each row that
        their new arm had. NaN means that one was not running. The total is averaged
        over their arms as they ran. See :doc:`/alongside`.
    design : str, default=None
        How the schedule was drawn, as a design of :func:`~skcqte.design.make_schedule`
        and its `switch_length`, such as "drifting 3". A test then re-randomises by that
        design. By default it shuffles the runs or the days that ran.
    prior : Prior, default=None
        For an open total, a prior from :func:`learn_prior` in place of the default.

    Attributes
    ----------
    total_effect_, direct_effect_, indirect_effect_ : float
        In the outcome's units per day. The direct effect is lag 0.
    lag_effects_ : Series of shape (n_lags,)
        The total, split by lag. With "auto" the lags start at -2, for what comes before
        a switch, and run to four times the reach or to the end of a day that starts
        afresh. If intervals are shorter than an hour, they then count in hours' worth.
    lag_estimates_ : DataFrame of shape (n_groups, 3)
        The regression behind an open total, before any prior, by `arm`, `source` and
        the first `lag` of each group. The columns are its `last_lag`, and the
        `estimate` and `std_error` of its effect on the mean, as shares of the outcome.
    lag_covariance_ : ndarray of shape (n_groups, n_groups)
        Their covariance. It is singular if the schedule hides some lags.
    source_effects_ : DataFrame of shape (2, 3)
        The effects split into "own" and "spillover". NaN if all regions switch
        together, since only the sum is then identified.
    region_effects_ : DataFrame of shape (n_regions, 3)
        The "total", "own" and "spillover" effect that lands in each region. The model
        pools the regions, so these follow their sizes.
    baseline_ : float
        A day's outcome under the old policy: the sum over cells of the mean, the
        typical value or the conditional quantile, less the fitted response.
    residuals_ : ndarray of shape (n_rows,)
        The outcome minus its prediction, in the order of the training rows.
    days_, intervals_ : ndarray of shape (n_days,) and (n_intervals,)
        The labels, in order.
    outlier_days_ : ndarray of shape (n_outlier_days,)
        The days so unlike the usual that they got a level and a daily profile of their
        own. Their switches count as any others do. `odd_days_` is the same.
    day_weights_ : Series of shape (n_days,)
        All 1: no day counts less for its outcome. A fit of release 0.2.0 keeps its own.
    outcome_name_ : str
        The name of y, or "outcome".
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
    QuantileEffectTest : Intervals, the carryover curve, and a test of the horizon.
    TemporalVCDP : The paper's model, which carries effects through the states.

    Examples
    --------
    >>> from skcqte import DistributedLagRegressor
    >>> from skcqte.datasets import load_flights
    >>> from skcqte.design import make_schedule
    >>> X = make_schedule(364, 14, design="jittered", switch_length=2, random_state=0)
    >>> y = load_flights().data["scheduled"] + 3 * X["treatment"].shift(1, fill_value=0)
    >>> model = DistributedLagRegressor(
    ...     "mean", day="day", interval="interval", treatment="treatment"
    ... ).fit(X, y)
    >>> model.lag_effects_.round(-1).abs().tolist()  # 3 in each of 13 hours, at lag 1
    [0.0, 40.0, 0.0]
    """

    fit_: LagFit
    many_arms = True

    def __init__(
        self,
        quantile: float | str = 0.5,
        *,
        horizon: int | str = 2,
        reach: int | None = None,
        across_days: bool = False,
        day: Any = None,
        interval: Any = None,
        region: Any = None,
        treatment: Any = None,
        control: Any = None,
        states: Any = None,
        covariates: Any = None,
        neighbors: Any = None,
        spillover: str = "unknown",
        market: Any = None,
        holdout: Any = None,
        alongside: Any = None,
        design: str | None = None,
        prior: Prior | None = None,
    ) -> None:
        self.quantile = quantile
        self.horizon = horizon
        self.reach = reach
        self.across_days = across_days
        self.day = day
        self.interval = interval
        self.region = region
        self.treatment = treatment
        self.control = control
        self.states = states
        self.covariates = covariates
        self.neighbors = neighbors
        self.spillover = spillover
        self.market = market
        self.holdout = holdout
        self.alongside = alongside
        self.design = design
        self.prior = prior

    def _model(self) -> LagModel:
        if not isinstance(self.prior, Prior | None):
            what = "what learn_prior or Prior.load returns"
            raise must_be("prior", what, self.prior)
        how = self.spillover, self.design, self.prior
        return LagModel(self.horizon, self.reach, self.across_days, *how)

    def _quantile(self) -> Quantile:
        return check_centre(self.quantile)

    def prepare(self, experiment: Experiment, level: Quantile) -> Problem:
        """Check the settings, and make an experiment ready for the regressions."""
        return self._model().prepare(experiment, robust=level != "mean")

    def refitted(self, outcome: Floats, rows: Bools, level: Quantile) -> Self:
        """Return the effects on another outcome, in some of the training rows.

        The other rows still lend their arms to the lags. The result cannot predict.
        """
        fitted = self._model().refit(self._as_fitted(), outcome, rows, level)
        model = copy(self)
        model.experiment_ = fitted.experiment
        model.fit_ = fitted.fit.without_work()
        return model

    def lighter_days(self) -> list[Any]:
        """Return the days that count less, as some do in a fit of release 0.2.0."""
        return list(self.day_weights_.index[self.day_weights_ < 1])

    def predict(self, X: Any) -> Floats:
        """Predict each row's conditional quantile of the outcome.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Rows of any days, in the intervals and regions seen in `fit`. An earlier
            arm that X does not show counts with its share of the training rows.

        Returns
        -------
        ndarray of shape (n_rows,)
            The predictions, in the order of the rows.
        """
        frame = self._new_frame(X)
        layout = self.experiment_.layout
        setup = self.fit_.setup
        new = self.experiment_.lay_out(frame, layout.read(frame))
        unseen = new.panel.present.any(axis=2) & ~self.fit_.panel.present.any(axis=2)
        if unseen.any():
            raise ValueError(
                f"fit saw no row for {layout.name_cells(unseen)}. Drop those rows, or "
                "fit on data that includes them."
            )
        if setup.follows is not None:
            setup = replace(setup, follows=follows(layout, new.days))
        predicted = self.fit_.predictor.predict(new.panel, setup.timeline(new.panel))
        return predicted[new.places]

    @property
    def lag_effects_(self) -> pd.Series:
        """The total effect, split by lag."""
        return self._by_arm(_by_lag)

    def _lag_estimates(self) -> LagEstimates:
        self.treated_fit()
        if self.fit_.lag_estimates is None:
            raise NoEffectError(
                "This fit has no open total, or an earlier release made it. Fit it "
                'with horizon="auto".'
            )
        return self.fit_.lag_estimates

    @property
    def lag_estimates_(self) -> pd.DataFrame:
        """Each group of lags' effect on the mean, before any prior."""
        found = self._lag_estimates()
        exposure, first, stop = found.spans.T
        step = self.fit_.setup.step
        keys = {
            "arm": self.experiment_.layout.arms[1:][found.arms],
            "source": np.array(list(self.fit_.panel.exposures))[
                exposure // found.n_new_arms
            ],
            "lag": step * first,
        }
        columns = {
            "last_lag": step * (stop - 1),
            "estimate": found.estimate * (stop - first),
            "std_error": np.sqrt(self.lag_covariance_.diagonal()),
        }
        return pd.DataFrame(keys | columns).set_index(list(keys))

    @property
    def lag_covariance_(self) -> Floats:
        """The covariance of `lag_estimates_`."""
        found = self._lag_estimates()
        widths = np.diff(found.spans[:, 1:])
        return widths * found.covariance * widths.T

    @property
    def source_effects_(self) -> pd.DataFrame:
        """The three effects, split into own and spillover."""
        return self._by_arm(_by_source)

    @property
    def region_effects_(self) -> pd.DataFrame:
        """The total, shared out among the regions where it lands."""
        layout = self.experiment_.layout
        regions = pd.Index(layout.regions, name=layout.place_name or "region")
        return self._by_arm(lambda fit: _by_region(fit).set_axis(regions))

    @property
    def odd_days_(self) -> Labels:
        """The same as `outlier_days_`, under its earlier name."""
        return self.outlier_days_

    @property
    def outlier_days_(self) -> Labels:
        """The days that got a level of their own."""
        check_is_fitted(self)
        return self.days_[self.fit_.outlier_days]

    @property
    def day_weights_(self) -> pd.Series:
        """How much each day counts."""
        check_is_fitted(self)
        stored = self.fit_.day_weights
        weights = pd.Series(
            1.0 if stored is None else stored, self.days_, name="weight"
        )
        return weights.rename_axis("day")


def _by_lag(fit: LagFit) -> pd.Series:
    lags = pd.Index(fit.lags, name="lag") * fit.names.step
    return pd.Series(fit.daily_response().sum(axis=(1, 2)), lags, name="effect")


def _by_region(fit: LagFit) -> pd.DataFrame:
    by_cell = fit.daily_response().sum(axis=0)
    by_source = by_cell.reshape(len(by_cell), *fit.panel.present.shape[:2]).sum(axis=1)
    known = 1.0 if fit.sources_apart else np.nan
    own = known * by_source[0]
    others = known * by_source[1:].sum(axis=0)
    return pd.DataFrame({"total": by_source.sum(0), "own": own, "spillover": others})


def _by_source(fit: LagFit) -> pd.DataFrame:
    by_lag = fit.daily_response().sum(axis=2)
    parts = by_lag[:, :1], by_lag[:, 1:]
    effects = np.array([summarise(part, Statistics(), fit.lags) for part in parts])
    effects *= 1.0 if fit.sources_apart else np.nan
    return effect_table(effects, pd.Index(["own", "spillover"], name="source"))
