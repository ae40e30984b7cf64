"""The mean's regression, with an effect that may vary smoothly over the day.

Left out of the model, a gain in some hours and a loss in others would pass for leads
and lags, and so bias the total.
"""

from dataclasses import replace

import numpy as np

from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.modifiers import random_walk, shapes_of
from skcqte._models.lag.problem import Problem
from skcqte._models.lag.variation import Variation
from skcqte._typing import Floats, Ints

_N_CURVES = 12  # over the day: the shortest of them rises and falls in four hours
_MOST_ROUNDS = 5
LEFT = 0.9  # of the residuals' squares. An even effect leaves nearly all of them.


def _curves(problem: Problem) -> Floats:
    """Return the modifiers (n_curves, n_rows), which are constant within a step."""
    n, m, r = problem.noise.shape
    steps = np.arange(m) // problem.setup.step
    curves = random_walk(steps[-1] + 1, _N_CURVES)[:, steps]
    return np.tile(curves.repeat(r, axis=1), n)


def fit_mean(
    problem: Problem, spans: Ints, n_fitted: int
) -> tuple[Whitened, Variation | None]:
    """Return the regression of the outcome less its variation by hour, and that.

    Where the variation made up a tenth of the residuals' squares, it has spoilt the
    model of the noise and the fitted shape. It is then fitted again with better ones.
    """
    whole = Whitened.start(problem, spans, n_fitted)
    if not len(curves := _curves(problem)):
        return whole.refit(is_last=True), None
    # Past the reach, what was fitted is most likely the unevenness itself.
    within = spans[:n_fitted, 1] <= problem.last_lag
    before = whole.regression
    for _ in range(_MOST_ROUNDS):
        hours = Variation.fit(whole, curves, shapes_of(whole, before.coef * within))
        rest = whole.less(hours.fitted())
        if (rest.regression.residuals**2).sum() >= LEFT * (before.residuals**2).sum():
            break
        better = rest.refit()
        before = better.regression
        whole = replace(whole, filter=better.filter, set_aside=better.set_aside)
    return rest.refit(is_last=True), hours
