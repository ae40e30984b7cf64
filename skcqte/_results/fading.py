"""An effect that fades or grows over the weeks: the later half beside the whole.

The trend is tested as a modifier of the fitted response, and the figures are those of
two segments. It is reported only if they agree with the test.
"""

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._messages import message
from skcqte._models.base import Fitted
from skcqte._models.lag.closed_form import CLOSED_FORM_REPLICATES
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.modifiers import Shape
from skcqte._models.lag.segments import split
from skcqte._models.lag.variation import Variation
from skcqte._models.statistics import CHECK_LEVEL, DIRECT, TOTAL
from skcqte._resampling.inference import Inference, error_limits
from skcqte._text import amount, show
from skcqte._typing import Bools, Floats

_LEAST_CHANGE = 0.25  # from the whole experiment to its later half
_GONE = 0.5  # of the whole's total: a straight line then reaches 0 by the last day


def _has_trend(fit: LagFit) -> Bools:
    """Test each arm's response times the day's place among those of its weekday.

    So an effect that is larger at weekends makes no trend.
    """
    m, r, n = fit.panel.present.shape
    weekday = np.arange(n) % 7 if fit.setup.weekday is None else fit.setup.weekday
    means = np.bincount(weekday, np.arange(n)) / np.maximum(np.bincount(weekday), 1)
    time = np.arange(n) - means[weekday]
    if not time.any():
        return np.zeros(fit.setup.n_new_arms, dtype=bool)
    mean = fit.estimator().mean
    response = Shape.fitted(mean.whitened, mean.coef)
    variation = Variation.fit(mean.whitened, time.repeat(m * r)[None], [response])
    return variation.p_values() < CHECK_LEVEL / fit.setup.n_new_arms


def _market_growth(fit: LagFit, is_later: Bools) -> float:
    """Return the outcome's size in the later half, as a multiple of the whole's."""
    sizes = np.abs(fit.panel.outcome)
    rows = fit.panel.rows
    return float(sizes[rows & is_later].mean() / (sizes[rows].mean() or 1.0))


def _figures(fit: LagFit, values: Floats) -> str:
    """Write a total with its interval: in per cent, if those make sense."""
    panel = fit.panel
    baseline = fit.baseline()
    if panel.outcome[panel.rows].min() >= 0 and np.abs(values).max() < baseline:
        return "{:+z.1%} ({:+z.1%} to {:+z.1%})".format(*values / baseline)
    return "{} a day ({} to {})".format(*map(amount, values))


def _sign(values: Floats) -> int:
    """Return the side of 0 on which an estimate's interval lies, or 0."""
    return int(values[1] > 0) - int(values[2] < 0)


def _describe(
    fitted: Fitted, arm: int, whole: Floats, later: Floats, change: float
) -> Finding:
    """Report a trend, given the estimate and interval of the whole and of its half."""
    days = fitted.experiment.days
    arms = fitted.experiment.layout.arms
    subject = "the effect" + (f" of {show(arms[arm + 1])}" if len(arms) > 2 else "")
    reason = f"{subject} {'fades' if change < 0 else 'grows'} over the weeks"
    beside = (
        f"It is {_figures(fitted.fit, whole)} over all days, and "
        f"{_figures(fitted.fit, later)} in the later half, from "
        f"{show(days[len(days) // 2])}. "
    )
    is_left = _sign(later) == _sign(whole) and change > -_GONE
    if _sign(whole) and change < 0 and not is_left:
        advice = message(
            "A novelty may have worn off. Run for longer, and leave the first "
            "weeks out with {@exclude_days}."
        )
        return distrust("fading", reason, beside + advice)
    text = (
        f"T{reason[1:]}. {beside}The later half says more of what a launch "
        "would do in the long run."
    )
    return Finding(text, "fading")


def check_fading(fitted: Fitted, result: Inference, level: float) -> list[Finding]:
    """Report each arm whose effect has a trend, and distrust one that has gone."""
    fit = fitted.fit
    is_clear = (result.ci_low > 0) | (result.ci_high < 0)
    is_visible = is_clear[:, TOTAL] | is_clear[:, DIRECT]
    if not isinstance(fit, LagFit) or not is_visible.any():
        return []
    if not (trends := is_visible & _has_trend(fit)).any():
        return []
    panel = fit.panel
    n = panel.present.shape[2]
    is_later = np.broadcast_to(np.arange(n) >= n // 2, panel.present.shape)
    halves = split(fit, 1 * is_later, panel.outcome, np.eye(2), CLOSED_FORM_REPLICATES)
    totals = halves.statistics[1, :, TOTAL]
    low, high = error_limits(halves.errors[1, ..., TOTAL], level)
    later = np.column_stack([totals, totals - high, totals - low])
    whole = np.dstack([result.estimate, result.ci_low, result.ci_high])[:, TOTAL]
    # An effect that only keeps pace with the market has no trend, nor has a fixed one.
    paces = sorted([1.0, _market_growth(fit, is_later)])
    ratios = totals / np.where(whole[:, 0], whole[:, 0], np.nan)
    changes = ratios - np.clip(ratios, paces[0], paces[1])
    return [
        _describe(fitted, arm, whole[arm], later[arm], changes[arm])
        for arm in np.flatnonzero(trends & (np.abs(changes) > _LEAST_CHANGE)).tolist()
    ]
