"""Whether an open horizon's reach is long enough, and its schedule shows that far."""

import numpy as np

from skcqte._findings import Finding, distrust
from skcqte._messages import message, setting
from skcqte._models.assumptions import duration
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.identification import open_columns, shows_reach
from skcqte._models.lag.open_horizon import OpenHorizon
from skcqte._models.lag.problem import Problem, Setup
from skcqte._models.statistics import CHECK_LEVEL, Statistics
from skcqte._panel.build import Experiment
from skcqte._text import show_all
from skcqte._typing import Floats


def _length(experiment: Experiment, setup: Setup) -> str:
    return duration(setup.horizon, experiment.layout, setup.follows is not None)


def note_hidden_lags(experiment: Experiment, problem: Problem) -> list[Finding]:
    """Say if the schedule shows little of an open horizon's later lags."""
    setup = problem.setup
    if not setup.is_open or shows_reach(problem):
        return []
    text = (
        f"The schedule shows little of the lags up to {_length(experiment, setup)}, so "
        "the credible interval is wide, and leans on the shapes that a response is "
        "taken to have. Runs about as long as the reach would show them: "
        f"make_schedule(design='jittered', switch_length={setup.horizon})."
    )
    return [Finding(text, "hidden lags")]


def note_outlasting(
    experiment: Experiment,
    setup: Setup,
    found: OpenHorizon,
    subject: str = "it",
    direct: str = "",
) -> list[Finding]:
    """Distrust a total if a response likely outlasts the reach. See `distrust`."""
    if max(one.chance_of("outlasts") for one in found.posteriors) <= 1 / 2:
        return []
    reason = f"{subject} seems to outlast the reach of {_length(experiment, setup)}"
    advice = message(
        "Set {longer} or more, which is twice that. Use longer runs if you can.",
        longer=setting("reach", 2 * setup.horizon),
    )
    return [distrust("reach", reason, advice, direct=direct)]


def note_reach(experiment: Experiment, problem: Problem, fit: LagFit) -> list[Finding]:
    """Say if the schedule hides the later lags, or the effect likely outlasts them."""
    mean = fit.estimator().mean
    if not isinstance(mean, OpenHorizon):
        return []
    outlasting = note_outlasting(experiment, fit.setup, mean)
    return note_hidden_lags(experiment, problem) + outlasting


def _is_slow(fit: LagFit, state: Floats) -> bool:
    """Say whether a state's response clearly still grows past half of the reach.

    The part after that has the total's sign, with a probability of 1 - `CHECK_LEVEL`.
    """
    panel = fit.panel.with_outcome(state)
    problem = Problem.prepare(panel, fit.setup, robust=False)
    if (columns := open_columns(problem)) is None:
        return False
    found = OpenHorizon.fit(problem, columns, Statistics())
    is_late = found.whitened.spans[:, 1] > fit.setup.open_reach / 2
    for posterior, (total, *_) in zip(found.posteriors, found.contrasts, strict=True):
        late = np.sign(total @ posterior.coef) * total * is_late
        if posterior.mixture(late[None]).cdf(0.0)[0] < CHECK_LEVEL:
            return True
    return False


def note_slow_states(experiment: Experiment, fit: LagFit) -> list[Finding]:
    """Name the states that are still moving when the runs end.

    A state is often far less noisy than the outcome, which can only follow it later.
    """
    if not fit.setup.is_open or not fit.panel.terms.n_states:
        return []
    shared = fit.panel.shared
    if (
        key := ("slow states", fit.setup.horizon, fit.setup.follows is None)
    ) not in shared:
        states = np.moveaxis(fit.panel.states, 2, 0)
        shared[key] = [_is_slow(fit, state) for state in states]
    layout = experiment.layout
    names = [
        layout.names[i]
        for i, slow in zip(layout.states, shared[key], strict=True)
        if slow
    ]
    if not names:
        return []
    text = message(
        "The effect on {names} is still building up late in the reach of {length}. An "
        "outcome that follows a state can be slower still, and its total then comes "
        "out too small. Plan the next experiment with {longer}, for longer runs.",
        names=show_all(names),
        length=_length(experiment, fit.setup),
        longer=setting("reach", 2 * fit.setup.horizon),
    )
    return [Finding(text, "reach")]
