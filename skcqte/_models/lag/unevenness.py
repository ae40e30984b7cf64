"""An effect that is a larger share of the outcome at some hours than at others.

Where days start afresh, late lags lie in late hours alone. Left out of the model, such
a difference between the hours would pass for late lags, and bias an open total.
"""

import numpy as np
from scipy.special import chdtrc

from skcqte._models.lag.gls import Whitened, orthonormal
from skcqte._models.lag.problem import relative
from skcqte._typing import Floats

_DEGREE = 4  # of the curve over the day: enough for two rush hours
_LEVEL = 0.01  # the terms cost precision, so they come in only where they show


def uneven_terms(fit: Whitened, coef: Floats) -> Floats:
    """Return each arm's fitted response times curves over the day: (count, n_rows).

    The curves are in shares of the outcome, and again in its units. Each adds nothing
    to a day's total, unless the response changes sign within the day.
    """
    problem = fit.problem
    n, m, r = fit.noise.shape
    size = problem.cell_size
    n_arms = problem.setup.n_new_arms
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, m).repeat(r), _DEGREE)
    curves = np.vstack([powers.T[1:], relative(powers.T * size.mean(), size)])
    reached = problem.timeline.reached
    always = np.array(
        [reached(range(a, b))[:, j // n_arms].sum(axis=0) for j, a, b in fit.spans]
    )
    terms = []
    for arm in range(n_arms):
        own = coef * (fit.spans[:, 0] % n_arms == arm)
        weights = np.abs(own @ always) * size * problem.open_shares
        centred = curves - (curves @ weights / (weights.sum() or 1.0))[:, None]
        centred[np.abs(centred).max(axis=1) < 1e-9] = 0  # a flat curve's rounding
        terms.append(np.tile(centred, n) * (own @ fit.terms[len(problem.covariates) :]))
    return orthonormal(np.vstack(terms))


def is_needed(fit: Whitened, terms: Floats) -> bool:
    """Say whether the terms explain more of the residuals than chance would."""
    white = fit.partialled(terms)
    lags = orthonormal(fit.lags)
    basis = orthonormal(white - (white @ lags.T) @ lags)
    if not len(basis) or not fit.variance > 0:
        return False
    return (
        chdtrc(len(basis), ((basis @ fit.innovations) ** 2).sum() / fit.variance)
        < _LEVEL
    )
