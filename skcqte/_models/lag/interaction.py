"""How a policy and another experiment bear on each other.

Their schedules may be too alike to separate. And the effect may depend on the other's
arm, which shows in the product of the two centred series.
"""

from itertools import product

import numpy as np
from scipy.special import stdtrit

from skcqte._findings import Finding
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.gls import Whitened, orthonormal
from skcqte._models.lag.others import centred_arms
from skcqte._models.lag.problem import Setup
from skcqte._panel.build import Experiment
from skcqte._text import amount, show
from skcqte._typing import Floats
from skcqte.exceptions import InputError

_TOO_ALIKE = (
    0.95  # a correlation at which the variance of an effect is ten times its own
)
_LEVEL = 0.03  # over all arms, shapes and both directions


def switching(experiment: Experiment) -> dict[str, bool]:
    """Say of each other experiment whether its arm ever changes within these days."""
    found: dict[str, bool] = {}
    if experiment.panel.others is not None:
        arms = centred_arms(experiment.panel)
        for name, (series, runs) in zip(
            experiment.layout.other_names, arms, strict=True
        ):
            name = name.partition("=")[0]
            changes = bool(np.abs(series).max() > 1e-9 or np.ptp(runs))
            found[name] = found.get(name, False) or changes
    return found


def note_idle(experiment: Experiment) -> list[Finding]:
    """Name the other experiments that there is nothing to allow for."""
    return [
        Finding(
            f"The experiment {show(name)} did not run, or never switched, on these "
            "days. It is left out.",
            "alongside",
        )
        for name, changes in switching(experiment).items()
        if not changes
    ]


def check_separable(experiment: Experiment, setup: Setup) -> None:
    """Refuse an experiment whose arms follow ours, or their mirror, at some lag."""
    panel = experiment.panel
    r = panel.present.shape[1]
    ours = setup.timeline(panel).series()[: setup.n_new_arms, 0]
    is_tested = np.tile(~panel.held, len(ours[0]) // r)
    reach = min(max(setup.horizon, setup.reach), len(ours[0]) // r // 2)
    for name, (theirs, _) in zip(
        experiment.layout.other_names, centred_arms(panel), strict=True
    ):
        theirs = theirs * is_tested
        norms = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs) + 1e-300
        lags = range(-reach, reach + 1)
        likeness = max(
            np.abs(ours @ np.roll(theirs, r * k) / norms).max() for k in lags
        )
        if likeness > _TOO_ALIKE:
            raise InputError(
                "The schedule of {name} is this experiment's own, its mirror, or too "
                "like it to separate: they correlate at {likeness:.2f}. If it is this "
                "experiment, take it out of {@alongside}. Otherwise only the two "
                "policies together can be measured: plan one of them around the other.",
                name=show(name),
                likeness=likeness,
            )


def _test(fit: Whitened, series: Floats, reach: int) -> tuple[float, float]:
    """Return the largest z score of a series' effects, and that effect's relative size.

    Three shapes are tried: at once, over the next few steps, and over half the reach.
    """
    problem = fit.problem
    spans = np.array([[0, 0, 1], [0, 1, 2 + reach // 4], [0, 0, 2 + reach // 2]])
    columns = problem.timeline.columns(spans, series[None, None])[0]
    columns /= np.diff(spans[:, 1:])
    white = fit.partialled(problem.fixed_effects.remove(columns))
    lags = orthonormal(fit.lags[: fit.n_fitted])
    information = (white**2).sum(axis=1)
    white -= (white @ lags.T) @ lags
    left = (white**2).sum(axis=1)
    scores = white @ fit.innovations * (left > 1e-6 * information)
    z = np.abs(scores) / np.sqrt(fit.covariance_of(white).diagonal() + 1e-300)
    best = z.argmax()
    return float(z[best]), float(scores[best] / (left[best] + 1e-300))


def _describe(
    experiment: Experiment, fit: LagFit, arm: int, other: int, gap: float
) -> Finding:
    """Give the effect under each arm, where the other's new arm adds `gap` a day."""
    layout = experiment.layout
    panel = fit.panel
    assert panel.others is not None
    share = float(np.nanmean(panel.others[:, :, other][panel.tested]))
    total = np.atleast_1d(fit.mean_totals)[arm]
    under = total + gap * np.array([1 - share, -share])
    figures = [f"{amount(one)} a day" for one in under]
    if panel.outcome[panel.rows].min() >= 0:
        figures = [f"{one:+z.1%}" for one in under / fit.baseline()]
    name, _, label = layout.other_names[other].partition("=")
    whose = f" of {show(layout.arms[arm + 1])}" if len(layout.arms) > 2 else ""
    arms = (show(label), "otherwise") if label else ("its new arm", "under its old one")
    text = (
        f"The effect{whose} depends on the experiment {show(name)}. At the mean it is "
        f"about {figures[0]} under {arms[0]}, and {figures[1]} {arms[1]}. The total "
        "is their average, so decide on the two experiments together."
    )
    return Finding(text, "interaction")


def note_interactions(experiment: Experiment, fit: LagFit) -> list[Finding]:
    """Name each other experiment on whose arm an effect clearly depends."""
    if fit.work is None or fit.panel.others is None:
        return []
    whitened = fit.work.mean.whitened
    problem = whitened.problem
    ours = problem.timeline.series()[: fit.setup.n_new_arms, 0]
    theirs = [series for series, _ in centred_arms(fit.panel)]
    reach = -(-fit.setup.time_scale // problem.timeline.step)
    n_tests = 3 * len(ours) * len(theirs)
    n_days = len(experiment.days)  # on which the noise is measured
    least = -stdtrit(max(n_days - 1, 1), _LEVEL / 2 / n_tests)
    day = float(problem.cell_size @ problem.open_shares)
    notes = []
    for arm, other in product(range(len(ours)), range(len(theirs))):
        z, size = _test(whitened, ours[arm] * theirs[other], reach)
        if z > least:
            notes.append(_describe(experiment, fit, arm, other, size * day))
    return notes
