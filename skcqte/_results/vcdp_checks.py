"""When the state model's total cannot be believed, and what to do instead."""

from typing import NamedTuple

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._messages import message
from skcqte._models.lag.fit import fit_lags
from skcqte._models.lag.problem import Problem, Setup
from skcqte._models.statistics import DIRECT, INDIRECT, TOTAL
from skcqte._models.vcdp import checks, support
from skcqte._models.vcdp.fit import VCDPFit, fit_panel
from skcqte._models.vcdp.review import sound_direct
from skcqte._panel.build import Experiment
from skcqte._resampling.inference import Inference
from skcqte._resampling.replicates import resample
from skcqte._table.calendar import day_numbers
from skcqte._text import JITTERED, amount, show_all

_LEVEL = 0.01  # of each check, so that the few together seldom warn by chance
_PERSISTENT = 0.76  # a shift then lasts over four intervals
_NEGLIGIBLE = 0.1  # a correlation that a long experiment detects, and that does no harm
_HORIZON = 4  # of the lag model that checks the total: longer ones are too noisy to
_RESAMPLES = 39  # give its standard error to about a tenth


class LagEstimate(NamedTuple):
    """The distributed lag model's total, on the same table."""

    total: float
    std_error: float
    horizon: int


def _lag_estimate(experiment: Experiment, fit: VCDPFit) -> LagEstimate | None:
    numbers = day_numbers(experiment.days)
    weekday = None if numbers is None else numbers % 7
    for horizon in range(_HORIZON, 0, -1):
        setup = Setup(horizon, 1, None, weekday)
        problem = Problem.prepare(fit.panel, setup, fit.quantile != "mean")
        if fits := fit_lags(problem, [fit.quantile]):
            break
    if fits is None:
        return None
    (other,) = fits
    if other.count_schedules() < _RESAMPLES:
        return None
    draws = resample([other], _RESAMPLES, 0)[:, 0, TOTAL]
    return LagEstimate(other.effects()[0, TOTAL], draws.std(ddof=1), horizon)


def check_total(
    experiment: Experiment, fit: VCDPFit, result: Inference
) -> list[Finding]:
    """Return a warning for each assumption that fails, or that nothing can check."""
    if len(fit.panel.outcome) < 2 or not result.std_error.any():
        return []
    total, indirect = result.estimate[0, [TOTAL, INDIRECT]]
    found = checks.measure(fit)
    alternates = fit.panel.alternates()
    lagged = None if alternates else _lag_estimate(experiment, fit)
    if lagged:
        compared = message(
            "DistributedLagRegressor ({@horizon}), which needs no such assumption, "
            "gives {total} ± {error} at a horizon of {horizon}. Use that model, or set "
            "{@carryover=schedule}.",
            total=amount(lagged.total),
            error=amount(2 * lagged.std_error)[1:],
            horizon=lagged.horizon,
        )
    else:
        compared = message(
            "This schedule allows no check of how long an effect lasts. Run one whose "
            "runs vary in length, as from {jittered}, and set {@carryover=schedule} "
            "or use DistributedLagRegressor ({@horizon}).",
            jittered=JITTERED,
        )
    which = f"of {amount(total)}"
    notes = _check_influential_days(experiment, fit, result, which)
    timing = _own_window(found, result, alternates)
    if reasons := _carryover(found, lagged, result):
        advice = (
            "The model takes all carryover to pass through the states and to last as "
            "long as their own shocks. Where that fails, its indirect part of "
            f"{amount(indirect)} can be ten times the truth, miss it, or have the "
            "wrong sign. "
        ) + compared
        # What moves the outcome or the states beside the model spoils γ(t) too.
        beside = found.own_window, found.past_states
        is_spoilt = timing or any(one.p_value < _level(found) for one in beside)
        direct = "" if is_spoilt else sound_direct(fit)
        reason = "; ".join(reasons)
        notes.append(distrust("state model", reason, advice, which, direct=direct))
    if timing:
        advice = (
            "The model mistakes that for carryover, which can give the total the wrong "
            "sign and several times its size. Measure the states before the arm acts, "
            "at the start of the interval. "
        ) + compared
        notes.append(distrust("state timing", timing, advice, which))
    return notes


def _own_window(
    found: checks.Checks, result: Inference, alternates: bool
) -> str | None:
    if found.own_window.p_value < _LEVEL:
        return "the states move with the arm of their own interval"
    indirect = result.estimate[0, INDIRECT]
    error = result.std_error[0, INDIRECT]
    against = indirect * found.contrast.value < 0 and abs(indirect) > 0.5 * error
    if alternates and against and found.contrast.p_value < 2 * _LEVEL:
        return (
            f"treated intervals differ from control by {amount(found.contrast.value)} "
            "a day and the indirect effect goes the other way, as it does when states "
            "move with the arm of their own interval"
        )
    return None


def _level(found: checks.Checks) -> float:
    """Return the level of the tests of carryover. Lasting shocks multiply any error."""
    return 10 * _LEVEL if found.persistence > _PERSISTENT else _LEVEL


def _carryover(
    found: checks.Checks, lagged: LagEstimate | None, result: Inference
) -> list[str]:
    persistent = found.persistence > _PERSISTENT
    reasons = []
    alpha = _level(found)
    if found.memory.p_value < alpha and abs(found.memory.value) > _NEGLIGIBLE:
        reasons.append(
            "shocks persist beyond the states, as earlier ones still predict what "
            "follows"
        )
    if found.earlier_arm.p_value < alpha:
        reasons.append("an earlier arm still predicts the states or the outcome")
    if lagged:
        total, direct = result.estimate[0, [TOTAL, DIRECT]]
        error = result.std_error[0, TOTAL]
        # The lag model may lack the tail, and so lie as low as the direct part.
        nearest = (
            total if persistent else np.clip(lagged.total, *sorted([total, direct]))
        )
        limit = 1.5 * error if persistent else 3 * np.hypot(error, lagged.std_error)
        if abs(lagged.total - nearest) > limit:
            reasons.append("the schedule alone shows another total")
    if persistent and (reasons or not lagged):
        reasons.insert(
            0,
            "a busy day stays busy (the states correlate at "
            f"{found.persistence:.2f} from one interval to the next)",
        )
    return reasons


def _check_influential_days(
    experiment: Experiment, fit: VCDPFit, result: Inference, which: str
) -> list[Finding]:
    if not fit.panel.terms.n_states or not len(days := checks.far_days(fit.panel)):
        return []
    panel = checks.without_days(fit.panel, days)
    if support.cell_problems(experiment.layout, panel):
        return []
    total = fit_panel(panel, fit.smoother, fit.quantile).effects()[0, TOTAL]
    if abs(total - result.estimate[0, TOTAL]) < 0.5 * result.std_error[0, TOTAL]:
        return []
    named, them = ("day", "it") if len(days) == 1 else ("days", "them")
    return [
        distrust(
            "influential day",
            f"it hangs on {named} {show_all(experiment.days[days])}, whose states are "
            "far from the other days'",
            message(
                "Without {them} the total is {total}. Look for an outage or a holiday "
                "there, and drop those rows ({@exclude_days}).",
                them=them,
                total=amount(total),
            ),
            which,
        )
    ]
