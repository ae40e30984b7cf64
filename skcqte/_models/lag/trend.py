"""Whether an effect shrinks or grows over the weeks of an experiment.

The fitted response is multiplied by time, and tested as one more column.
"""

import numpy as np
from scipy.special import ndtri

from skcqte._models.lag.gls import Whitened, orthonormal
from skcqte._models.lag.problem import Problem
from skcqte._typing import Floats

_LEVEL = 0.025  # over both directions and all arms
_LEAST_CHANGE = 0.25  # from the whole experiment to its later half


def _time(fit: Whitened) -> Floats:
    """Return each day's place, from -1 to 1, beside the other days of its weekday.

    So an effect that is larger at weekends makes no trend.
    """
    n = fit.noise.shape[0]
    time = np.linspace(-1, 1, n)
    weekday = fit.noise.weekday
    weekday = np.arange(n) % 7 if weekday is None else weekday
    means = np.bincount(weekday, time) / np.maximum(np.bincount(weekday), 1)
    return time - means[weekday]


def _growth(problem: Problem) -> float:
    """Return the outcome's size in the later half, as a multiple of the whole's."""
    panel = problem.panel
    sizes = np.abs(panel.outcome) * panel.rows
    later = np.s_[..., sizes.shape[2] // 2 :]
    whole = sizes.sum() / panel.rows.sum()
    return float(sizes[later].sum() / max(panel.rows[later].sum(), 1) / (whole or 1))


def find_trends(fit: Whitened, coef: Floats) -> Floats:
    """Return by what share each new arm's later half differs from the whole, or 0.

    It is 0 unless that is both clear and large. `coef` are those of the fitted lags.
    """
    problem = fit.problem
    n_arms = problem.setup.n_new_arms
    time = _time(fit)
    if np.abs(time).max() < 1e-9:
        return np.zeros(n_arms)
    inside = slice(fit.n_fitted)
    of_arm = coef * (fit.spans[inside, 0] % n_arms == np.arange(n_arms)[:, None])
    responses = of_arm @ fit.terms[len(problem.covariates) :][inside]
    terms = responses * time.repeat(len(problem.cell_size))
    white = fit.partialled(problem.fixed_effects.remove(terms))
    lags = orthonormal(fit.lags[inside])
    white -= (white @ lags.T) @ lags
    scores = white @ fit.innovations
    # The middle of the later half lies at a time of one half.
    change = scores / ((white**2).sum(axis=1) + 1e-300) / 2
    errors = np.sqrt(fit.covariance_of(white).diagonal())
    found = np.abs(scores) > -ndtri(_LEVEL / 2 / n_arms) * errors
    # An effect that only keeps pace with the market has no trend, nor has a fixed one.
    paces = 1.0, _growth(problem)
    beyond = 1 + change - np.clip(1 + change, min(paces), max(paces))
    return beyond * (found & (np.abs(beyond) > _LEAST_CHANGE))
