"""Single hours that stand far out, and whether a policy brings them about.

They pull the mean away from the typical hour. Counted by themselves they are far
easier to see than in the difference between the two totals.
"""

import numpy as np
from scipy.special import ndtr

from skcqte._findings import Finding
from skcqte._models.lag.gls import Whitened
from skcqte._models.statistics import CHECK_LEVEL
from skcqte._panel.build import Experiment
from skcqte._text import counted, show
from skcqte._typing import Floats

_FAR = 4.5  # times the median distance from the neighbours: 3 standard deviations


def _spikes(fit: Whitened) -> Floats:
    """Return how far each row lies beyond both of its neighbours, where that is far.

    The shape is (n_times, n_regions). Each is a share of its cell, times the size of
    its region. A cell's usual distance is the mean of its median and its region's.
    """
    problem = fit.problem
    n, m, r = fit.noise.shape
    used = problem.fixed_effects.used.reshape(-1, r)
    residuals = (fit.residuals[0] + problem.excess[0]).reshape(-1, r)
    values = np.ma.masked_array(residuals, ~used)
    around = np.ma.stack([np.roll(values, 1, axis=0), np.roll(values, -1, axis=0)])
    distances = np.abs(values - around.mean(axis=0))
    own = np.ma.median(distances.reshape(n, m, r), axis=0)
    usual = np.tile((own + np.ma.median(distances, axis=0)).filled(0) / 2, (n, 1))
    beyond = (values - values.clip(around.min(axis=0), around.max(axis=0))).filled(0)
    is_far = np.abs(beyond) > np.maximum(_FAR * usual, 1e-9)
    return beyond * is_far * problem.cell_size.reshape(m, r).sum(axis=0)


def note_spikes(experiment: Experiment, fit: Whitened) -> list[Finding]:
    """Test for each new arm that its spikes add up to what the old policy's do.

    For spikes d and the arm A, less its share of both, z = Σ A d / √(Σ (A d)²). What
    the regions have at one time counts as one term.
    """
    spikes = _spikes(fit)
    arms = fit.problem.timeline.arms
    labels = experiment.layout.arms
    notes = []
    for arm in range(1, len(labels)):
        both = (arms == 0) | (arms == arm)
        terms = (spikes * both * ((arms == arm) - (arms[both] == arm).mean())).sum(
            axis=1
        )
        z = terms.sum() / (np.linalg.norm(terms) or np.inf)
        if 2 * ndtr(-abs(z)) * (len(labels) - 1) >= CHECK_LEVEL:
            continue
        # They may be the new policy's, or the old one's that it has ended.
        sums = [spikes[arms == one].mean() for one in (0, arm)]
        side = np.sign(max(sums, key=abs))
        old, new = (int((side * spikes[arms == one] > 0).sum()) for one in (0, arm))
        name = show(labels[arm]) if len(labels) > 2 else "the new policy"
        text = (
            "A few hours pull the mean and the typical hour apart. The outcome "
            f"{'jumps' if side > 0 else 'crashes'} in {counted(new, 'interval')} under "
            f"{name}, and in {old} under the old one. The typical hour leaves those "
            "out, so look at the mean before you decide."
        )
        notes.append(Finding(text, "few hours"))
    return notes
