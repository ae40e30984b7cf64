"""Whether a fitted model bears out the assumptions behind its effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skcqte._estimators.base import EffectModel
from skcqte._estimators.vcdp import BaseVCDP
from skcqte._estimators.wrappers import central_model
from skcqte._models.labels import term_names
from skcqte._models.vcdp.dynamics import or_zero
from skcqte._models.vcdp.fit import VCDPFit
from skcqte._table.calendar import day_numbers
from skcqte._text import bullets, show
from skcqte._typing import Bools, Floats

_LEVEL = 0.01
_NEGLIGIBLE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class FitReport:
    """What :func:`check_fit` found. Print it for a summary.

    Attributes
    ----------
    table : DataFrame of shape (n_checks, 3)
        Indexed by the check, with its `value`, its `p_value` if it has one, and
        whether it is `flagged`. NaN marks what the data is too short to check.
    warnings : list of str
        For each flagged check, and for a model with no states, what it means for
        the results and what to do.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.diagnostics import check_fit
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> check_fit(model.fit(*make_switchback(random_state=0, return_X_y=True))).warnings
    []
    """

    table: pd.DataFrame
    warnings: list[str]

    def __repr__(self) -> str:
        text = self.table.to_string(
            float_format="{:.3f}".format, na_rep="", index_names=False
        )
        return "\n".join([text, *bullets("Warnings", self.warnings)])


def _standardised(residuals: Floats, rows: Bools) -> Floats:
    """Centre and scale each cell's residuals (m, r, n), with 0 where absent."""
    centred = (residuals - residuals.mean(axis=2, where=rows, keepdims=True)) * rows
    length = np.hypot.reduce(centred, axis=2, keepdims=True)  # cannot overflow
    scale = length / np.sqrt(rows.sum(axis=2, keepdims=True))
    return centred / np.where(scale > 1e-9 * scale.max(initial=0), scale, np.inf)


def _serial_correlation(residuals: Floats, rows: Bools) -> tuple[float, float]:
    """Correlate consecutive intervals, and test with each day as one observation."""
    z = _standardised(residuals, rows)
    by_day = (z[1:] * z[:-1]).sum(axis=(0, 1))
    n_pairs = (rows[1:] & rows[:-1]).sum()
    if not by_day.std():
        return np.nan, np.nan
    return by_day.sum() / n_pairs, stats.ttest_1samp(by_day, 0).pvalue


def _growth(fit: VCDPFit) -> float:
    """Return the spectral radius of the day's product of transitions, per step."""
    terms = fit.panel.terms
    coef = or_zero(fit.state.coef)
    steps = coef[..., terms.states]
    if terms.has_neighbor_states:  # for a shift that all regions share
        steps = steps + coef[..., terms.neighbor_states]
    product = np.eye(terms.n_states)
    log_size = 0.0
    for step in steps:
        product = step @ product
        if not (size := np.abs(product).max()):
            return 0.0
        product = product / size
        log_size = log_size + np.log(size)
    radius = np.abs(np.linalg.eigvals(product)).max()
    return float(radius ** (1 / len(steps)) * np.exp(log_size / len(steps)))


def _day_correlation(model: EffectModel) -> tuple[float, float]:
    """Rank-correlate each day's mean outcome residual with the next day's."""
    fit = model.fit_
    numbers = day_numbers(model.days_)
    z = _standardised(fit.outcome.residuals[:, :, 0], fit.panel.present)
    by_day = z.mean(axis=(0, 1), where=fit.panel.present)
    pairs = (
        np.arange(len(by_day) - 1)
        if numbers is None
        else np.flatnonzero(np.diff(numbers) == 1)
    )
    if len(pairs) < 5 or not (by_day[pairs].std() and by_day[pairs + 1].std()):
        return np.nan, np.nan
    result = stats.spearmanr(by_day[pairs], by_day[pairs + 1])
    return result.statistic, result.pvalue


def check_fit(estimator: Any) -> FitReport:
    """Check a fitted model against the assumptions that its effects rest on.

    - State residuals should be uncorrelated from one interval to the next.
    - A shift of the states should die out: its growth per interval, averaged over
      the day, should be below 1 in every region.
    - Consecutive days' outcome residuals should be uncorrelated.

    A correlation is flagged if it is over 0.1 in size with a p-value under 0.01.
    With few days much can go unflagged. A test or a sweep makes further checks by
    itself, and warns. A :class:`~skcqte.DistributedLagRegressor` makes none of these
    assumptions, so its table is empty.

    Parameters
    ----------
    estimator : estimator
        A fitted VCDP model, or a pipeline, search, test or sweep around one. Of a
        sweep, the quantile closest to the median is checked.

    Returns
    -------
    FitReport
        The findings.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.diagnostics import check_fit
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> model = model.fit(*make_switchback(random_state=0, return_X_y=True))
    >>> list(check_fit(model).table.index)
    ['serial correlation of demand', 'serial correlation of supply',
     'growth per interval', 'correlation between days']
    """
    model = central_model(estimator)
    if not isinstance(model, BaseVCDP):
        return FitReport(pd.DataFrame(columns=["value", "p_value", "flagged"]), [])
    fit = model.fit_
    terms = model.fit_.panel.terms
    checks = {}
    notes = []

    def correlated(name: str, value: float, p_value: float) -> bool:
        checks[name] = (
            value,
            p_value,
            bool(p_value < _LEVEL and abs(value) > _NEGLIGIBLE),
        )
        return checks[name][2]

    for i, name in enumerate(term_names(model.experiment_.layout, terms)[terms.states]):
        value, p_value = _serial_correlation(
            fit.state.residuals[:, :, i], fit.panel.linked
        )
        if correlated(f"serial correlation of {name}", value, p_value):
            notes.append(
                f"The residuals of {show(name)} are correlated ({value:.2f}) from one "
                "interval to the next. Something that persists is not in the model, so "
                "the total effect can be several times the truth. Check it against "
                "DistributedLagRegressor, which does not rest on the states."
            )
    if not terms.n_states and len(fit.state.coef):
        notes.append(
            "The model has no states, so its indirect effect is 0 by assumption and "
            "its total leaves out any carryover. Add what the policy can change as "
            "states."
        )
    if terms.n_states and len(fit.state.coef):
        growth = _growth(fit)
        checks["growth per interval"] = growth, np.nan, growth > 1
        if growth > 1:
            notes.append(
                "The fitted dynamics are unstable: a shift of the states grows by a "
                f"factor of {growth:.2f} per interval, and the indirect effect's "
                "errors grow with it, without limit. Use DistributedLagRegressor, or "
                "add covariates for what differs between days."
            )
    value, p_value = _day_correlation(model)
    if correlated("correlation between days", value, p_value):
        notes.append(
            f"Consecutive days' residuals are correlated ({value:.2f}), and the "
            "bootstrap takes days to be independent. Add covariates for trend and "
            "weekday, or use the permutation test on a schedule drawn afresh each day."
        )
    table = pd.DataFrame(
        checks.values(), pd.Index(checks, name="check"), ["value", "p_value", "flagged"]
    )
    return FitReport(table, notes)
