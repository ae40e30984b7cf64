"""When the total of a lag model cannot be believed, as only its replicates can show."""

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._messages import message, setting
from skcqte._models.assumptions import duration
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.randomisation import choose_shuffle
from skcqte._models.lag.timeline import Timeline
from skcqte._models.statistics import CHECK_LEVEL, TOTAL
from skcqte._panel.layout import Layout
from skcqte._resampling.inference import Inference, least_p_value
from skcqte._text import amount

# Fewer switches or schedules than these cannot give a two-sided p-value near 0.05.
_FEW_SWITCHES = 6
_FEW_SCHEDULES = 20


def check_switches(timeline: Timeline) -> list[Finding]:
    """Distrust a total that rests on a schedule with very few switches."""
    n_switches = timeline.switches.any(axis=1).sum()
    n_schedules = choose_shuffle(timeline).n_schedules
    if n_switches >= _FEW_SWITCHES and n_schedules >= _FEW_SCHEDULES:
        return []
    reason = (
        f"with {n_switches} switches in {timeline.present.shape[2]} days, the policy "
        "cannot be told from whatever else changed, and the error can be far larger "
        "than stated"
    )
    return [distrust("few switches", reason, "Run for longer, with more switches.")]


def check_total(layout: Layout, fit: LagFit, result: Inference) -> list[Finding]:
    """Return the warnings that only the replicates can give."""
    notes = check_switches(fit.setup.timeline(fit.panel))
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
        "It is {total} there, and from {low} to {high} with no horizon. {remedy}",
        remedy="Run a schedule from skcqte.plan."
        if fit.setup.is_fallback
        else message("Set {@horizon=auto}."),
        total=amount(total[arm]),
        low=amount(found.ci_low[arm]),
        high=amount(found.ci_high[arm]),
    )
    return [distrust("horizon", reason, advice)]
