"""A prior from past experiments' lag estimates, by empirical Bayes.

The families' weights w and the scale s maximise Σ_i log Σ_f w_f p(b_i | f, s), with the
default weights counted as further experiments. For each s on a grid, EM finds w.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from skcqte._findings import Finding
from skcqte._models.lag.belief import DEFAULT_PRIOR, Prior
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.lag_estimates import LagEstimates
from skcqte._models.lag.mixture import Mixture
from skcqte._models.lag.posterior import Posterior, posteriors
from skcqte._text import counted
from skcqte._typing import Floats

_FAMILIES = list(DEFAULT_PRIOR.weights)
_SCALES = 2.0 ** np.arange(-3, 7, 2 / 3)  # in per cent
# The default counts as five experiments, and never for less than a fifth of the whole.
# That keeps a floor under payback, and under every other shape.
_FEWEST = 5
_LEAST_SHARE = 0.2
_ROUNDS = 50
# A Bayes factor for the default shapes. The floor keeps it under 5, and an experiment
# like the past ones has about 0.4.
_UNUSUAL = 1.5


class Past(NamedTuple):
    """One experiment's primary metric."""

    lags: LagEstimates
    is_relative: bool  # whether its lags are shares of the metric, as a sum's are


def _log_likelihoods(past: Sequence[Past], scale: float) -> Floats:
    """Return log p(b | f, s) + constant, by policy and family."""
    even = Prior(dict.fromkeys(_FAMILIES, 1.0), scale, "per cent")
    rows = []
    for lags, _ in past:
        for one in posteriors(lags, even):
            logs = one.log_evidence()
            rows.append([logsumexp(logs[one.families == name]) for name in _FAMILIES])
    return np.array(rows)


def _fit_weights(logs: Floats, usual: Floats) -> tuple[float, Floats]:
    """Return the penalised log likelihood at the best weights, and those."""
    counts = usual * max(_FEWEST, len(logs) * _LEAST_SHARE / (1 - _LEAST_SHARE))
    weights = usual
    for _ in range(_ROUNDS):
        joint = logs + np.log(weights)
        totals = logsumexp(joint, axis=1, keepdims=True)
        weights = np.exp(joint - totals).sum(axis=0) + counts
        weights /= weights.sum()
    return float(totals.sum() + counts @ np.log(weights)), weights


def _total(posterior: Posterior) -> Mixture:
    """Return the sum over all lags, as a share of the outcome."""
    return posterior.mixture(np.diff(posterior.lags.spans[:, 1:]).T.astype(float))


def learn(past: Sequence[Past]) -> Prior:
    """Return the prior under which some experiments were likeliest."""
    usual = np.array(list(DEFAULT_PRIOR.weights.values()), float)
    fits = [
        _fit_weights(_log_likelihoods(past, s), usual / usual.sum()) for s in _SCALES
    ]
    # Scales under the errors of all the experiments fit alike. The largest is kept.
    best = max(range(len(fits)), key=lambda i: (round(fits[i][0], 6), i))
    weights = dict(zip(_FAMILIES, fits[best][1].round(4).tolist(), strict=True))
    scale = float(f"{_SCALES[best]:.2g}")
    prior = Prior(weights, scale, "per cent")
    totals = [
        100 * abs(_total(one).mean().item())
        for lags, is_relative in past
        if is_relative
        for one in posteriors(lags, prior)
    ]
    largest = round(max(totals, default=0.0), 1)
    return replace(prior, n_experiments=len(past), largest=largest)


def note_unusual(fit: LagFit) -> list[Finding]:
    """Say if a response is of a shape or a size that a learnt prior has not met."""
    prior = fit.setup.prior
    if not prior.n_experiments or (lags := fit.lag_estimates) is None:
        return []
    is_relative = fit.panel.outcome.min() >= 0
    reason = ""
    usual = replace(prior, weights=DEFAULT_PRIOR.weights)
    for learnt, default in zip(
        posteriors(lags, prior), posteriors(lags, usual), strict=True
    ):
        odds = logsumexp(default.log_evidence()) - logsumexp(learnt.log_evidence())
        total = _total(learnt)
        least = 100 * (abs(total.mean()) - 2 * total.std()).item()
        if is_relative and 0 < prior.largest < least:
            reason = f"its effect is past their largest, of {prior.largest:g}%"
        elif odds > np.log(_UNUSUAL):
            reason = f"the default shapes fit it {np.exp(odds):.1f} times as well"
    if not reason:
        return []
    text = (
        f"This experiment is unlike the {counted(prior.n_experiments, 'past one')} "
        f"that the prior was learnt from: {reason}. See the default prior's result in "
        "the table of sensitivity."
    )
    return [Finding(text, "unusual")]
