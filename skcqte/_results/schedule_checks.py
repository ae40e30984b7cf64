"""When a VCDP whose carryover comes from the schedule cannot be believed."""

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._messages import message
from skcqte._models.statistics import CHECK_LEVEL, DIRECT, INDIRECT
from skcqte._models.vcdp.schedule import ScheduleFit, fit_response
from skcqte._resampling.inference import Inference
from skcqte._results.lag_checks import check_switches
from skcqte._text import amount


def check_total(fit: ScheduleFit, result: Inference) -> list[Finding]:
    """Return the warnings on the schedule, and on what passes through no state."""
    if fit.panel.alternates():
        return []
    timeline = fit.setup.timeline(fit.panel)
    return check_switches(timeline) + _check_missing_state(fit, result)


def _check_missing_state(fit: ScheduleFit, result: Inference) -> list[Finding]:
    """Test whether earlier arms still move the outcome, given its states and its arm.

    The residuals are regressed on the schedule as a state is. Their response at the
    other lags is what the total lacks, and the direct effect takes in a part of it. It
    counts if it is larger than the error of that effect, and clear either as a whole or
    in the first step after the arm, where it is best measured.
    """
    ones = np.ones(fit.panel.present.shape[:2])
    found = fit_response(fit.panel, fit.setup, fit.residuals(), ones)
    if found is None:
        return []
    later = found.contrasts[0, INDIRECT]
    next_step = later * (found.estimates.spans[:, 1] == 1)
    posterior = found.posteriors[0].mixture(np.stack([later, next_step]))
    size = posterior.mean()[0]
    below = posterior.cdf(0.0)
    is_clear = 2 * len(below) * np.minimum(below, 1 - below).min() < CHECK_LEVEL
    if not is_clear or abs(size) <= result.std_error[0, DIRECT]:
        return []
    advice = message(
        "That comes to about {size} a day. Add what carries it to {@states}, or use "
        "DistributedLagRegressor ({@horizon=auto}), which needs no states.",
        size=amount(size),
    )
    reason = "a part of the carryover passes through none of the states"
    return [distrust("missing state", reason, advice)]
