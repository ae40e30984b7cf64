"""How good or bad each day was, against what is usual for its weekday."""

import numpy as np

from skcqte._models.lag.problem import Problem
from skcqte._models.lag.timeline import flat
from skcqte._typing import Floats, Ints


def _by_day(problem: Problem, columns: Floats) -> Floats:
    """Return each day's mean departure from its cells' means: (n_columns, n_days).

    Cells count by their size. A day that lacks some rows is so judged by the others.
    """
    used = problem.fixed_effects.used
    values = columns.reshape(len(columns), *used.shape) * used
    usual = values.sum(axis=1, keepdims=True) / np.maximum(used.sum(axis=0), 1)
    sizes = np.maximum(used @ problem.cell_size, 1e-300)
    return (values - usual) * used @ problem.cell_size / sizes


def _usual(totals: Floats, covariates: Floats, weekday: Ints) -> Floats:
    """Predict each day's total from its weekday, as a random effect.

    A few weeks give a noisy mean m for each weekday. It is shrunk to its regression f
    on the covariates' weekday means, such as a forecast's, as f + (1 - W / B) (m - f).
    W and B are the mean squares within the weekdays, and of m - f.
    """
    members = np.equal.outer(weekday, np.unique(weekday))
    average = members / members.sum(axis=0) @ members.T
    means = average @ totals
    sizes = np.abs(covariates).max(axis=1, keepdims=True) + 1e-300
    design = np.column_stack([np.ones(len(totals)), average @ (covariates / sizes).T])
    coef, _, rank, _ = np.linalg.lstsq(design, totals, rcond=1e-6)
    fitted = design @ coef
    n_days, n_weekdays = members.shape
    if not n_days > n_weekdays > rank:
        return means if n_days > n_weekdays else np.full(n_days, totals.mean())
    within = ((totals - means) ** 2).sum() / (n_days - n_weekdays)
    between = ((means - fitted) ** 2).sum() / (n_weekdays - rank)
    kept = 1 - within / between if between > within else 0.0
    return fitted + kept * (means - fitted)


def day_levels(problem: Problem, outcome: Floats) -> Floats:
    """Return each day's total less its weekday's usual one, as a share of a day.

    The `outcome` (n_rows,) is relative to the cells. A day with no row in use gets NaN.
    """
    seen = problem.fixed_effects.used.any(axis=1)
    totals = _by_day(problem, outcome[None])[0, seen]
    covariates = _by_day(problem, flat(problem.panel.covariates))[:, seen]
    weekday = problem.setup.weekday
    weekday = np.zeros(len(totals), np.intp) if weekday is None else weekday[seen]
    levels = np.full(problem.noise.shape[0], np.nan)
    levels[seen] = totals - _usual(totals, covariates, weekday)
    return levels
