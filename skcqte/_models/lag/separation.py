"""Whether a holdout is as separate from the tested markets as it is said to be.

Its outcome is regressed on their fitted response. If the two go together, business or
the policy itself has crossed over, and the holdout would pass that on to the total.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.problem import Problem
from skcqte._models.statistics import CHECK_LEVEL
from skcqte._typing import Floats, Ints

_MOST_SCHEDULES = 5  # of the largest tested regions, as each one more costs power
_SAME = 0.95  # a correlation from which two regions' responses count as one


def _responses(fit: Whitened, coef: Floats) -> list[Floats]:
    """Return the largest regions' fitted responses (n_times,), each pattern once."""
    problem = fit.problem
    r = fit.noise.shape[2]
    lags = fit.terms[len(problem.covariates) :][: fit.n_fitted]
    by_region = (coef @ lags).reshape(-1, r).T
    sizes = problem.cell_size.reshape(-1, r).sum(axis=0)
    found: list[Floats] = []
    for response in by_region[np.argsort(-sizes)]:
        if len(found) < _MOST_SCHEDULES and response.any():
            unit = response / np.linalg.norm(response)
            if all(abs(unit @ other) < _SAME for other in found):
                found.append(unit)
    return found


def _whitened_holdouts(problem: Problem) -> Whitened:
    """Return the holdouts' own regression, which has no lags."""
    panel = problem.panel.only(np.flatnonzero(problem.panel.held))
    assert panel.markets is not None
    markets = panel.markets.holding_out(~panel.held)
    panel = replace(panel, markets=markets, exposures={}, focus=None)
    own = Problem.prepare(panel, replace(problem.setup, n_new_arms=0), robust=False)
    none = np.empty((0, 3), np.intp)
    white = own.noise.white()
    return Whitened(own, none, 0, own.covariates, own.targets, own.noise, white).refit()


def _z_scores(holdouts: Whitened, response: Floats) -> Floats:
    """Return each held-out market's z score on a response, then that of their sum."""
    n, m, r = holdouts.noise.shape
    markets = holdouts.problem.panel.markets
    assert markets is not None
    white = holdouts.transform(response.repeat(r)[None]).reshape(n, m, r)
    noise = holdouts.regression.target.reshape(n, m, r)
    # Each day's response meets every day's noise, as in `Sandwich`.
    pairs = markets.sums(np.einsum("dtr,etr->der", white, noise, optimize=True))
    pairs = np.dstack([pairs, pairs.sum(axis=2)])
    variance = (pairs**2).sum(axis=(0, 1)) / max(n - 1, 1)
    return np.trace(pairs) / np.sqrt(variance + 1e-300)


def holdouts_that_follow(fit: Whitened, coef: Floats) -> Ints:
    """Return the codes of the holdouts that follow the schedule, alone or together."""
    panel = fit.problem.panel
    responses = _responses(fit, coef) if panel.held.any() else []
    if panel.markets is None or not responses:
        return np.empty(0, np.intp)
    holdouts = _whitened_holdouts(fit.problem)
    z = np.abs([_z_scores(holdouts, one) for one in responses])
    *alone, together = z.max(axis=0) > -ndtri(CHECK_LEVEL / 2 / z.size)
    codes = np.unique(panel.markets.codes[panel.held])
    return codes if together and not any(alone) else codes[alone]
