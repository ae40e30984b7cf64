"""When the total of a lag model cannot be believed, as only its replicates can show."""

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._messages import message, setting
from skcqte._models.assumptions import duration
from skcqte._models.lag.fit import LagFit
from skcqte._models.statistics import CHECK_LEVEL, TOTAL
from skcqte._panel.layout import Layout
from skcqte._resampling.inference import Inference, least_p_value
from skcqte._text import amount

# Fewer switches or schedules than these cannot give a two-sided p-value near 0.05.
_FEW_SWITCHES = 6
_FEW_SCHEDULES = 20


def check_total(layout: Layout, fit: LagFit, result: Inference) -> list[Finding]:
    """Return the warnings that only the replicates can give."""
    notes: list[Finding] = []
    n_switches = fit.setup.timeline(fit.panel).switches.any(axis=1).sum()
    if n_switches < _FEW_SWITCHES or fit.count_schedules() < _FEW_SCHEDULES:
        reason = (
            f"with {n_switches} switches in {fit.panel.present.shape[2]} days, the "
            "policy cannot be told from whatever else changed, and the error can be "
            "far larger than stated"
        )
        notes.append(
            distrust("few switches", reason, "Run for longer, with more switches.")
        )
    if (growth := fit.names.find("growth")) is None:
        return notes
    across_days = fit.setup.follows is not None
    horizon = duration(fit.setup.horizon, layout, across_days)
    p_value, arm = least_p_value(result, growth)
    if fit.tests_horizon and p_value < CHECK_LEVEL:
        total, gain = result.estimate[arm, [TOTAL, growth]]
        longer = fit.columns.n_lags - 1
        reason = f"it still grows or fades past the horizon of {horizon}"
        advice = message(
            "It is {total} there, and about {later} at a horizon of {length}. Set "
            "{longer} or more, or set {@horizon=auto}.",
            total=amount(total),
            later=amount(total + gain),
            length=duration(longer, layout, across_days),
            longer=setting("horizon", longer),
        )
        return [*notes, distrust("horizon", reason, advice)]
    return notes + _check_open_total(fit, result, horizon)


def _check_open_total(fit: LagFit, result: Inference, horizon: str) -> list[Finding]:
    """Distrust a fixed horizon's total outside an open one's credible interval."""
    if (column := fit.names.find("open total")) is None:
        return []
    total = result.estimate[:, TOTAL]
    found = Inference(*(x[:, column] for x in result))
    outside = (total < found.ci_low) | (total > found.ci_high)
    least = np.maximum(2 * found.std_error, np.abs(total) / 100)  # at any confidence
    if not (outside := outside & (np.abs(total - found.estimate) > least)).any():
        return []
    arm = outside.argmax()
    reason = f"the data contradict the horizon of {horizon}"
    advice = message(
        "It is {total} there, and from {low} to {high} with no horizon. Set "
        "{@horizon=auto}.",
        total=amount(total[arm]),
        low=amount(found.ci_low[arm]),
        high=amount(found.ci_high[arm]),
    )
    return [distrust("horizon", reason, advice)]
