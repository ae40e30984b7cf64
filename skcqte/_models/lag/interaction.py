"""How a policy and another experiment bear on each other.

Their schedules may be too alike to separate. And the effect may depend on the other's
arm, which is then a modifier.
"""

import numpy as np

from skcqte._findings import Finding
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.modifiers import shapes_of
from skcqte._models.lag.others import centred_arms
from skcqte._models.lag.problem import Setup
from skcqte._models.lag.variation import Variation
from skcqte._models.statistics import CHECK_LEVEL, TOTAL
from skcqte._panel.build import Experiment
from skcqte._text import amount, show
from skcqte.exceptions import NotIdentifiedError

# A correlation at which the variance of an effect is ten times its own.
_TOO_ALIKE = 0.95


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
            raise NotIdentifiedError(
                "The schedule of {name} is this experiment's own, its mirror, or too "
                "like it to separate: they correlate at {likeness:.2f}. If it is this "
                "experiment, take it out of {@alongside}. Otherwise only the two "
                "policies together can be measured: plan one of them around the other.",
                name=show(name),
                likeness=likeness,
            )


def _describe(
    experiment: Experiment, fit: LagFit, arm: int, other: int, gap: float
) -> Finding:
    """Give the effect under each arm, where the other's new arm adds `gap` a day."""
    layout = experiment.layout
    panel = fit.panel
    assert panel.others is not None
    share = float(np.nanmean(panel.others[:, :, other][panel.tested]))
    total = fit.estimator().mean.statistics()[arm, TOTAL]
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
    if not fit.setup.n_new_arms or fit.panel.others is None:
        return []
    mean = fit.estimator().mean
    shapes = shapes_of(mean.whitened, mean.coef)
    n_tests = fit.setup.n_new_arms * fit.panel.others.shape[2]
    notes = []
    for other, (series, _) in enumerate(centred_arms(fit.panel)):
        variation = Variation.fit(mean.whitened, series[None], shapes)
        for arm in np.flatnonzero(
            variation.p_values() < CHECK_LEVEL / n_tests
        ).tolist():
            gap = variation.slopes()[arm, 0]
            notes.append(_describe(experiment, fit, arm, other, gap))
    return notes
