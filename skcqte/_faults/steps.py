"""A step in an outcome's level, as when its unit or its definition changes."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from skcqte._typing import Bools, Floats, Ints

_CHANCE = 1e-4  # that noise makes any step as clear as one that is reported
# The least factor for a stretch of so many days or more. Holidays and storms are short.
_LEAST_FACTOR = {1: 20.0, 4: 1.7, 7: 1.3}
_NEAR = 14  # days to either side of a step, which must show it by themselves


class Step(NamedTuple):
    """Some days whose level differs from the others'."""

    days: Bools  # the fewer of the two
    factor: float


def _design(numbers: Ints, treated: Floats) -> Floats:
    """Return what is no step: the policy, and given two weeks, weekdays and a trend."""
    columns = [np.ones(len(numbers))]
    if np.ptp(treated) > 0.5:
        columns.append(treated)
    if len(numbers) >= 14:
        columns += [numbers - numbers.mean(), *np.eye(7)[numbers % 7].T]
    return np.column_stack(columns)


def _clearest(levels: Floats, design: Floats, n_series: int) -> Step | None:
    """Fit every stretch of days as one more column, and test the best."""
    n = len(levels)
    basis = linalg.orth(design)
    spare = n - basis.shape[1] - 1
    if spare < 2:
        return None
    first, stop = np.triu_indices(n + 1, 1)

    def over_stretches(values: Floats) -> Floats:
        sums = np.cumsum(np.insert(values, 0, 0, axis=0), axis=0)
        return sums[stop] - sums[first]

    rest = levels - basis @ (basis.T @ levels)
    information = stop - first - (over_stretches(basis) ** 2).sum(axis=1)
    size = over_stretches(rest) / np.where(information > 1e-6, information, np.inf)
    explained = size**2 * information
    best = explained.argmax()
    noise = max((rest @ rest - explained[best]) / spare, 1e-12)
    chance = stats.f.sf(explained[best] / noise, 1, spare) * len(first) * n_series
    days = (first[best] <= np.arange(n)) & (np.arange(n) < stop[best])
    step = Step(days, float(np.exp(size[best])))
    if days.mean() > 0.5:
        step = Step(~days, 1 / step.factor)
    n_days = step.days.sum()
    least = min(x for fewest, x in _LEAST_FACTOR.items() if fewest <= max(n_days, 1))
    return step if chance < _CHANCE and abs(size[best]) > np.log(least) else None


def _is_abrupt(step: Step, levels: Floats, design: Floats, n_series: int) -> bool:
    """Say whether the days around an edge show the step too, as a season's do not."""
    if len(levels) <= 2 * _NEAR:
        return True
    edges = 1 + np.flatnonzero(np.diff(step.days))
    windows = [slice(max(edge - _NEAR, 0), edge + _NEAR) for edge in edges]
    return any(_clearest(levels[near], design[near], n_series) for near in windows)


def find_step(
    values: Floats, treated: Floats, numbers: Ints, n_series: int
) -> Step | None:
    """Look for a step in the days' levels, which is one of `n_series` searches."""
    known = ~np.isnan(values)
    sizes = np.abs(np.nan_to_num(values))
    usual = sizes.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    expected = (known * usual).sum(axis=(1, 2))
    found = sizes.sum(axis=(1, 2))
    whole = (expected > usual.sum() / 2) & (found > 0)
    if whole.sum() < 4:
        return None
    shares = np.nansum(treated * known, axis=(1, 2))[whole] / known[whole].sum((1, 2))
    levels = np.log(found[whole] / expected[whole])
    design = _design(numbers[whole], shares)
    # Another unit dwarfs the weekdays, so no degrees of freedom need go on those.
    step = _clearest(levels, design[:, :1], n_series)
    if step is None or max(step.factor, 1 / step.factor) < _LEAST_FACTOR[1]:
        step = _clearest(levels, design, n_series)
        if step is None or not _is_abrupt(step, levels, design, n_series):
            return None
    days = np.zeros(len(values), dtype=bool)
    days[whole] = step.days
    return step._replace(days=days)
