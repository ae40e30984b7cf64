"""An effect that fades or grows over the weeks: the later half beside the whole."""

from collections.abc import Callable

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._messages import message
from skcqte._models.base import Fitted
from skcqte._models.lag.model import LagModel
from skcqte._models.statistics import TOTAL
from skcqte._resampling.inference import Inference
from skcqte._text import amount, show
from skcqte.exceptions import SolverError

_VISIBLE = 2.5  # standard errors, which some statistic must reach to have a trend
_GONE = 0.5  # of the whole's total: a straight line then reaches 0 by the last day


def _later_half(fitted: Fitted) -> Fitted:
    model = fitted.model
    assert isinstance(model, LagModel)
    panel = fitted.fit.panel
    places = fitted.experiment.places
    rows = panel.rows[places] & (places.day >= len(fitted.experiment.days) // 2)
    return model.refit(fitted, panel.outcome[places], rows, fitted.fit.quantile)


def _figures(fitted: Fitted, result: Inference, arm: int) -> str:
    """Write a total with its interval: in per cent, if those make sense."""
    values = [
        one[arm, TOTAL] for one in (result.estimate, result.ci_low, result.ci_high)
    ]
    panel = fitted.fit.panel
    baseline = fitted.fit.baseline()
    if panel.outcome[panel.rows].min() >= 0 and np.abs(values).max() < baseline:
        return "{:+z.1%} ({:+z.1%} to {:+z.1%})".format(*np.divide(values, baseline))
    return "{} a day ({} to {})".format(*map(amount, values))


def _sign(result: Inference, arm: int) -> int:
    """Return the side of 0 on which an interval lies, or 0."""
    return int(result.ci_low[arm, TOTAL] > 0) - int(result.ci_high[arm, TOTAL] < 0)


def check_fading(
    fitted: Fitted, whole: Inference, test: Callable[[Fitted], Inference]
) -> list[Finding]:
    """Report each arm whose effect has a trend, and distrust one that has gone."""
    trends = getattr(fitted.fit, "trends", None)
    if trends is None:
        return []
    is_visible = np.abs(whole.estimate) > _VISIBLE * whole.std_error
    if not (trends := trends * is_visible.any(axis=1)).any():
        return []
    try:
        half = _later_half(fitted)
        later = test(half)
    except (ValueError, SolverError, np.linalg.LinAlgError):  # too few days to tell
        return []
    days = fitted.experiment.days
    arms = fitted.experiment.layout.arms
    findings = []
    for arm in np.flatnonzero(trends).tolist():
        subject = "the effect" + (f" of {show(arms[arm + 1])}" if len(arms) > 2 else "")
        does = "fades" if trends[arm] < 0 else "grows"
        reason = f"{subject} {does} over the weeks"
        beside = (
            f"It is {_figures(fitted, whole, arm)} over all days, and "
            f"{_figures(half, later, arm)} in the later half, from "
            f"{show(days[len(days) // 2])}. "
        )
        sign = _sign(whole, arm)
        is_left = _sign(later, arm) == sign and trends[arm] > -_GONE
        if sign and trends[arm] < 0 and not is_left:
            advice = message(
                "A novelty may have worn off. Run for longer, and leave the first "
                "weeks out with {@exclude_days}."
            )
            findings.append(distrust("fading", reason, beside + advice))
        else:
            text = (
                f"T{reason[1:]}. {beside}The later half says more of what a launch "
                "would do in the long run."
            )
            findings.append(Finding(text, "fading"))
    return findings
