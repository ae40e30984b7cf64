"""The model for one city that switches as a whole."""

from skcqte._estimators.vcdp import BaseVCDP
from skcqte._storage import public


@public("skcqte")
class TemporalVCDP(BaseVCDP):
    r"""Quantile treatment effects in an experiment that switches over the day.

    This is the varying coefficient decision process of Section 3 in [1]_. For each
    interval t, a quantile regression gives the outcome and least squares gives the
    next state, which are its equations (3) and (4):

    .. math::

        Q_\tau(Y_t) = \beta_0(t) + \beta(t)^\top S_t + \gamma(t) A_t, \qquad
        E\,S_{t+1} = \phi_0(t) + \Phi(t) S_t + \Gamma(t) A_t.

    The coefficients are smoothed over the day, as in (9) and (10). They then give the
    effect of running the new policy all day, by Proposition 2 and equation (11). With
    no `day`, `interval` and `treatment`, this is an ordinary quantile regression.

    Parameters
    ----------
    quantile : float or "mean", default=0.5
        The quantile τ, strictly between 0 and 1. With "mean" the outcome model is
        least squares, and all else stays the same.
    day, interval : str or int, default=None
        The key columns of X, by name or position. Intervals are evenly spaced
        numbers, clock times (also as text such as "7:30") or an ordered
        categorical. Without both, each row is a day of one interval.
    treatment : str or int, default=None
        The column that says which policy ran. Without it the model is a baseline
        and has no effects.
    control : scalar, default=None
        The label of the old policy. Not needed for 0/1, -1/1 or False/True.
    states : list of str or int, default=None
        What the policy may change for later intervals, such as demand and supply,
        as measured before it acts in the row's interval. By default, every column
        with no other role. With no states, the model assumes no carryover.
    covariates : list of str or int, default=None
        What the policy cannot change, such as the weather. Both models adjust for
        these, and no effect passes through them.
    bandwidth : float, default=0.1
        The outcome model's bandwidth h, as a fraction of the day. 0 turns
        smoothing off.
    state_bandwidth : float, default=0.0
        The same for the state model. The paper sets it equal to `bandwidth`.
    kernel : str or callable, default="epanechnikov"
        Also "triangular" or "gaussian".
        Interval j weighs ``K((j - t) / (n_intervals * h))`` at time t.
    carryover : {"markov", "schedule"}, default="markov"
        What says how far the policy shifts the later states. "markov" is the paper's
        state model, under which a shift lasts as long as the market's own shocks. On
        real days that is often far too long. "schedule" takes the states' response to
        earlier arms, and needs runs of several intervals. If the arms alternate at
        every interval, its total and indirect effect are NaN.
    reach : int, default=None
        For "schedule", a generous bound on the later intervals whose states an arm
        can move. By default a third of a day.
    across_days : bool, default=False
        For "schedule", whether that response carries on into the next day. The paper's
        effects are those of a day that starts afresh.

    Attributes
    ----------
    total_effect_, direct_effect_, indirect_effect_ : float
        CQTE = CQDE + CQIE, in the outcome's units per day, as in Section 5.
    indirect_by_state_ : Series of shape (n_states,)
        The part of CQIE that passes through each state.
    interval_effects_ : DataFrame of shape (n_intervals, 3)
        The same effects, by the interval whose outcome they change.
    baseline_ : float
        The sum over intervals of the fitted conditional quantile's mean in control
        rows.
    coef_, raw_coef_ : DataFrame of shape (n_intervals, n_terms)
        The outcome model after and before smoothing. The terms are the intercept,
        treatment, states and covariates. NaN marks a term that was left out.
    state_coef_, raw_state_coef_ : DataFrame of shape (n_steps * n_states, n_terms)
        The state model, indexed by the interval, of all but the last, and by the
        state that it predicts.
    residuals_ : ndarray of shape (n_rows,)
        The outcome minus its prediction, in the order of the training rows.
    state_residuals_ : ndarray of shape (n_rows, n_states)
        The next state minus its prediction. NaN where there is no next row.
    days_, intervals_ : ndarray of shape (n_days,) and (n_intervals,)
        The labels, in order.
    outcome_name_ : str
        The name of y, or "outcome". Figures and reports show it.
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
    QuantileEffectTest : Intervals and p-values for the effects.
    SpatioTemporalVCDP : The model for regions that switch apart.

    References
    ----------
    .. [1] Li, T., Shi, C., Lu, Z., Li, Y. and Zhu, H. (2024). Evaluating dynamic
       conditional quantile treatment effects with applications in ridesharing. Journal
       of the American Statistical Association 119(547), 1736-1750. arXiv:2305.10187.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> X, y = make_switchback(n_days=40, random_state=0, return_X_y=True)
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> model.fit(X, y).interval_effects_.shape
    (24, 3)
    >>> list(model.coef_.columns)
    ['intercept', 'treatment', 'demand', 'supply']
    >>> model.total_effect_ == model.direct_effect_ + model.indirect_effect_
    True
    """
