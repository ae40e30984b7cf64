"""What a test of the mean would find under several responses, from one A/A test.

Given the model of the noise, a response only adds to the lags' products with the
outcome. So a single fit serves every response and every size.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

from skcqte._models.lag.estimate import Estimator
from skcqte._models.lag.fit import statistic_names
from skcqte._models.lag.identification import Columns
from skcqte._models.lag.pivots import FixedReplicates, OpenReplicates
from skcqte._models.lag.problem import Problem, relative
from skcqte._models.lag.replicates import Fitted
from skcqte._models.statistics import SOURCES, TOTAL
from skcqte._typing import Floats

TAIL = 0.025  # on each side of the interval that a verdict comes from
# Enough for a tail of a fixed horizon's errors, and for an open one's covariance.
FIXED_RESAMPLES = 99
_OPEN_RESAMPLES = 39
_TOTALS = np.r_[0, np.geomspace(0.5, 32, 10)]  # to try, in standard errors


class Performance(NamedTuple):
    """One experiment's results (n_responses,), in the outcome's units per day."""

    error: Floats  # of the estimate, under the response
    missed: Floats  # 1 if the confidence or credible interval misses its truth
    least: Floats  # the least total that gives the verdict "rose", with an open horizon
    reported: Floats  # the share of a total that a fixed horizon finds
    threshold: Floats  # which a fixed horizon's estimate must pass for that verdict
    std_error: Floats
    own_error: Floats  # standard errors too, or NaN if there is no such term
    spillover_error: Floats
    loss: Floats  # the largest that the A/A test's interval allows


def signals_of(
    estimator: Estimator, responses: Floats, sizes: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return what each response adds to the score, and its true total.

    Responses are shares of the cells' `sizes`, which by default are the outcome's.
    """
    problem = estimator.problem
    whitened = estimator.mean.whitened
    n, _, r = problem.noise.shape
    timeline = problem.timeline
    arms = timeline.series()[0, 0].reshape(1 if timeline.across_days else n, -1, r)
    by_row = np.kron(responses, np.eye(timeline.step)[0])
    added = np.array([lfilter(one, [1], arms, axis=1).ravel() for one in by_row])
    reached = timeline.reached(range(responses.shape[1]))[:, 0]
    if sizes is None:
        sizes = problem.cell_size
    else:
        added *= relative(np.tile(sizes, n), problem.size)
    truth = responses @ reached @ (sizes * problem.open_shares)
    return whitened.partialled(
        problem.fixed_effects.remove(added)
    ) @ whitened.lags.T, truth


def _least(totals: Floats, chance: Floats, tail: float = TAIL) -> float:
    """Return the total from which on the chance of a gain is enough for a verdict."""
    z = ndtri(np.clip(chance, 1e-12, 1 - 1e-12))
    rising = np.minimum.accumulate(z[::-1])[::-1] + 1e-9 * np.arange(len(z))
    return float(np.interp(ndtri(1 - tail), rising, totals))


def performance_of(
    problem: Problem,
    columns: Columns,
    responses: Floats,
    seed: int,
    tail: float,
    sizes: Floats | None,
) -> Performance:
    """Test an A/A experiment with each of `responses` (n_responses, n_lags) added.

    They are as in `signals_of`, by the model's own lags. The first is 0, and so is the
    A/A test. The interval for `loss` has a lower `tail` of its own.
    """
    names = statistic_names(problem.setup, columns, len(problem.timeline.sources))
    estimator = Estimator.fit(problem, columns, names)
    whitened = estimator.mean.whitened
    estimates = estimator.mean.statistics()
    fits = [Fitted("mean", estimates, np.empty(0), None)]
    signals, truth = signals_of(estimator, responses, sizes)
    per_unit = signals / np.where(truth, truth, np.inf)[:, None]
    least = reported = threshold = np.full(len(truth), np.nan)
    if problem.setup.is_open:
        replicates = OpenReplicates(estimator, fits, seed, None)
        mean = replicates.mean
        noise = replicates.noise(_OPEN_RESAMPLES)
        rng = np.random.default_rng(seed)
        shape = (len(noise), replicates.n_normals)
        drawn = mean.draw(noise, rng.random(len(noise)), rng.normal(size=shape))
        errors = (mean.coef - drawn) @ mean.contrasts[0].T
        scores = whitened.score + signals
        error = mean.average(scores) @ mean.contrasts[0, TOTAL] - truth
        missed = np.abs(mean.chance_above(scores, truth, noise) - 0.5) > 0.5 - TAIL
        totals = _TOTALS * np.quantile(np.abs(errors[:, TOTAL]), 0.68)
        scores = whitened.score + totals[:, None] * per_unit[truth > 0, None]
        chances = mean.chance_above(scores, np.zeros(1), noise)
        least = least.copy()
        least[truth > 0] = [_least(totals, one) for one in chances]
        losses = np.r_[-totals[:0:-1], totals]
        loss = _least(losses, mean.chance_above(whitened.score, -losses, noise), tail)
    else:
        fixed = FixedReplicates(estimator, fits, seed, None)
        errors = (fixed(0, FIXED_RESAMPLES) - estimates)[:, 0, 0]
        weights = fixed.mean.weights(whitened.gram)[0, TOTAL]
        error = estimates[0, TOTAL] + signals @ weights - truth
        low, high = np.quantile(errors[:, TOTAL], [TAIL, 1 - TAIL], method="weibull")
        missed = (error < low) | (error > high)
        reported = per_unit @ weights
        threshold = np.full(len(truth), high)
        loss = errors[:, TOTAL].std(ddof=1) * -ndtri(tail) - estimates[0, TOTAL]
    spread = dict(zip(names, errors.std(axis=0, ddof=1), strict=True))
    spreads = (np.full(len(truth), spread.get(k, np.nan)) for k in ("total", *SOURCES))
    found = error, missed.astype(float), least, reported, threshold, *spreads
    return Performance._make((*found, np.full(len(truth), loss)))
