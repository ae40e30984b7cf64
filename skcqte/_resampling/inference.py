"""Intervals and p-values from replicates, for one quantile or a whole grid.

Replicates have shape (n_resamples, n_rows, n_statistics), and the results lack the
first axis. A row is one new arm in one fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from skcqte._storage import record
from skcqte._typing import Bools, Floats


@record("inference")
class Inference(NamedTuple):
    """Pointwise results, then those that hold over all fits at once."""

    estimate: Floats
    std_error: Floats
    ci_low: Floats
    ci_high: Floats
    p_value: Floats
    band_low: Floats
    band_high: Floats
    p_adjusted: Floats


def significance_level(confidence_level: float) -> float:
    """Return one minus the confidence level, such that 0.9 gives exactly 0.1."""
    return round(1 - confidence_level, 12)


def rejects(p_value: Floats, confidence_level: float) -> Bools:
    """Return the decision of a test."""
    return p_value <= significance_level(confidence_level)


def least_p_value(
    result: Inference, statistic: int, adjusted: bool = True
) -> tuple[float, int]:
    """Test that a statistic is 0 in all rows, and return the least likely row too.

    The p-value is two-sided, from the standard errors whatever the method, and has
    Šidák's adjustment for the number of rows.
    """
    rounding = 1e-6 * np.abs(result.estimate).max(axis=1, keepdims=True) + 1e-300
    z = np.abs(result.estimate) / np.maximum(result.std_error, rounding)
    row = int(np.argmax(z[:, statistic]))
    with np.errstate(divide="ignore"):
        spared = np.log1p(-2 * ndtr(-z[row, statistic]))
    return float(-np.expm1(spared * (len(z) if adjusted else 1))), row


def _p_value(upper_tail: Callable[[float], Floats], alternative: str) -> Floats:
    """Combine tails, given the upper one as a function of the statistic's sign."""
    if alternative == "two-sided":
        return np.minimum(2 * np.minimum(upper_tail(1.0), upper_tail(-1.0)), 1.0)
    return upper_tail(1.0 if alternative == "greater" else -1.0)


def _share_at_least(null: Floats, observed: Floats) -> Floats:
    return (1 + (null >= observed).sum(axis=0)) / (1 + len(null))


def _upper(values: Floats, confidence_level: float) -> Floats:
    # Plotting positions k / (B + 1) make the intervals agree with the p-values.
    return np.quantile(values, (1 + confidence_level) / 2, axis=0, method="weibull")


def error_limits(errors: Floats, confidence_level: float) -> tuple[Floats, Floats]:
    """Return the errors' lower and upper quantile, which an interval mirrors."""
    return -_upper(-errors, confidence_level), _upper(errors, confidence_level)


def _spread(draws: Floats) -> Floats:
    """Return the standard deviation, in units in which no square overflows."""
    exponent = np.frexp(np.abs(draws).max(axis=0))[1]
    return np.ldexp(np.ldexp(draws, -exponent).std(axis=0, ddof=1), exponent)


def infer(
    estimate: Floats,
    sizes: Floats,
    bootstrap: Floats,
    permutations: Floats | None,
    *,
    method: str,
    alternative: str,
    confidence_level: float,
) -> Inference:
    """Summarise the replicates. Bands and adjusted p-values are max-t over the rows.

    `sizes` has the size of each row's outcome.
    """
    errors = bootstrap - estimate
    std_error = _spread(bootstrap)
    null = errors if permutations is None else permutations

    # Differences at the size of the outcome's rounding error are ties.
    tie = 1e-13 * (sizes[:, None] + np.abs(estimate)) + 1e-300
    scale = np.maximum(std_error, tie)
    null_scale = np.maximum(_spread(null), tie)

    def pointwise(sign: float) -> Floats:
        if method == "normal":
            spread = (std_error > tie) | (np.abs(estimate) > tie)
            return np.where(spread, ndtr(-sign * estimate / scale), 1.0)
        return _share_at_least(sign * null, sign * estimate - tie)

    def adjusted(sign: float) -> Floats:
        largest = (sign * null / null_scale).max(axis=1, keepdims=True)
        share = _share_at_least(largest, (sign * estimate - tie) / null_scale)
        return np.maximum(share, pointwise(sign))

    def reach(sign: float) -> Floats:
        return scale * _upper((sign * errors / scale).max(axis=1), confidence_level)

    low, high = error_limits(errors, confidence_level)
    return Inference(
        estimate,
        std_error,
        estimate - high,
        estimate - low,
        _p_value(pointwise, alternative),
        estimate - reach(1.0) * (std_error > 0),
        estimate + reach(-1.0) * (std_error > 0),
        _p_value(adjusted, alternative),
    )


def relative_limit(
    draws: Floats, limit: Floats, baseline: Floats, baseline_errors: Floats
) -> Floats:
    """Turn one end of an effect's interval into one of its ratio to the baseline.

    `draws` has the estimate and then its replicates. If the effect lies at `limit`,
    the estimate is off by a known amount, and the baseline by what the replicates
    show to go with that. This is Fieller's interval where the two errors are in
    proportion, as they are with one new arm. It is infinite where the baseline could
    be 0, and NaN where it is.
    """
    estimate = draws[0]
    errors = draws[1:] - draws[0]
    unit = np.abs(errors).max(axis=0) + 1e-300  # in which no square overflows
    errors = errors / unit
    moved = baseline_errors / unit
    slope = (errors * moved).sum(axis=0) / np.maximum((errors**2).sum(axis=0), 1e-300)
    size = np.sign(baseline) * (baseline - slope * (estimate - limit))
    result = np.divide(limit, size, np.copysign(np.inf, limit), where=size > 0)
    return np.where(baseline, result, np.nan)
