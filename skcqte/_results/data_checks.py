"""Data on which no model's test can be believed, put into words."""

import numpy as np
from scipy.special import fdtrc

from skcqte._findings import Finding, distrust
from skcqte._messages import message
from skcqte._models.leaks import regressors
from skcqte._panel.arrays import Panel
from skcqte._panel.build import Experiment
from skcqte._table.calendar import day_numbers
from skcqte._text import amount
from skcqte._typing import Floats, Ints, Quantile

_LUMP = 0.4  # of a cell's days with one value: chance ties among counts stay below it
_GAP = 1000  # a Cauchy sample's largest value is this far out once in a thousand


def _outlying_rows(values: Floats) -> Ints:
    """Return the rows, at most a twentieth, that a wide gap parts from all others."""
    centre = np.median(values)
    distance = np.abs(values - centre)
    ordered = np.sort(distance[distance > 1e-9 * abs(centre)])[::-1]
    top = ordered[: len(ordered) // 20 + 1]
    gaps = np.flatnonzero(top[:-1] / _GAP > top[1:])
    return np.flatnonzero(distance >= top[gaps[-1]]) if len(gaps) else gaps


def check_placeholders(experiment: Experiment) -> list[Finding]:
    """Say if a column has values so far out that they are hardly measurements."""
    panel = experiment.panel
    columns = {"the outcome": panel.outcome[panel.present]}
    columns |= {f"column {name}": one for name, one in regressors(experiment).items()}
    notes = []
    for name, values in columns.items():
        if len(rows := _outlying_rows(values)):
            notes.append(
                distrust(
                    "placeholder",
                    f"in {len(rows)} of {len(values)} rows, {name} lies over {_GAP:,} "
                    f"times as far out as in any other, such as {values[rows[0]]:.3g} "
                    f"on {experiment.name_row(rows[0])}",
                    "One such value can move the total by any amount. If it is a "
                    "placeholder or in another unit, correct or drop those rows.",
                )
            )
    return notes


def check_ties(panel: Panel, quantile: Quantile) -> list[Finding]:
    """Say if the quantile lies in or beside a lump of equal outcomes, such as zeros."""
    if quantile == "mean":
        return []
    level = 0.5 if quantile == "typical" else quantile  # which a lump holds fast too
    present = panel.present[:, ~panel.held]
    ordered = np.sort(np.where(present, panel.outcome[:, ~panel.held], np.nan), axis=2)
    n = np.maximum(present.sum(axis=2, keepdims=True), 1)
    share = np.zeros(n.shape)
    for place in (0.3, 0.7):  # a lump of 40% covers one of these
        value = np.take_along_axis(ordered, (place * n).astype(np.intp), axis=2)
        start, size = (
            (test).sum(axis=2, keepdims=True) / n
            for test in (ordered < value, ordered == value)
        )
        # An arm's sample quantile strays by about two of these standard errors.
        slack = 2 * np.sqrt(level * (1 - level) * 2 / n)
        near = (start - slack < level) & (level < start + size + slack)
        share = np.maximum(share, size * (near & (size >= _LUMP) & (size * n > 3)))
    if (share > 0).mean() < 1 / 3 or (share[share > 0] == 1).all():
        return []
    where = f"at quantile={quantile}"
    advice: str = message(
        "A quantile jumps there, so the estimate can be 0 for a real effect and the "
        "bootstrap can find three times too many false ones. Use {@quantiles=mean}, "
        "longer intervals, or for the p-value {@method=permutation}."
    )
    if quantile == "typical":
        where = "in a typical hour"
        advice = (
            "Any other hour then passes for a spike. Use the mean, or longer intervals."
        )
    return [
        distrust(
            "ties",
            f"in {(share > 0).mean():.0%} of the cells that lies in or beside a lump "
            f"of equal outcomes, such as zeros, with {share[share > 0].mean():.0%} of "
            "the days",
            advice,
            where,
            quantile,
        )
    ]


def _explained(values: Floats, base: Floats, more: Floats) -> tuple[float, Floats]:
    """Return the p-value that `more` adds nothing to `base`, and what it adds."""
    fits = []
    ranks = []
    for design in (base, np.hstack([base, more])):
        coef, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-9)
        fits.append(design @ coef)
        ranks.append(rank)
    gain = fits[1] - fits[0]
    spare = len(values) - ranks[1]
    if spare < 2 or gain @ gain <= 1e-18 * (values @ values):
        return 1.0, 0 * gain
    noise = max(((values - fits[1]) ** 2).sum() / spare, 1e-18 * (gain @ gain))
    added = ranks[1] - ranks[0]
    return float(fdtrc(added, spare, gain @ gain / added / noise)), gain


def check_calendar(experiment: Experiment) -> list[Finding]:
    """Say if the treated share follows the calendar, and the outcome does too."""
    panel = experiment.panel
    numbers = day_numbers(experiment.days)
    rows = panel.tested

    def by_day(values: Floats) -> Floats:
        """Return each day's mean distance from the cells' means."""
        means = (values * rows).sum(axis=2) / np.maximum(rows.sum(axis=2), 1)
        return (values - means[..., None]).mean(axis=(0, 1), where=rows)

    share = by_day(np.minimum(panel.arms, 1))
    if np.ptp(share) < 0.1:
        return []
    covariates = np.moveaxis(panel.covariates, 2, 0)
    base = np.column_stack(
        [np.ones(len(share)), *(x / (np.ptp(x) or 1) for x in map(by_day, covariates))]
    )
    time = np.arange(len(share)) if numbers is None else numbers
    patterns = {"over the experiment": ((time - time.mean()) / np.ptp(time))[:, None]}
    if numbers is not None:
        patterns["with the weekday"] = np.eye(7)[numbers % 7]
    outcome = by_day(panel.outcome) * rows.any(axis=2).sum()
    for words, pattern in patterns.items():
        p_share, shift = _explained(share, base, pattern)
        p_outcome, drift = _explained(outcome, base, pattern)
        if p_share < 0.002 and p_outcome < 0.1:
            return [
                distrust(
                    "calendar",
                    f"the treated share changes {words} by {np.ptp(shift):.0%} of the "
                    f"intervals, and the outcome by {amount(np.ptp(drift))[1:]} a day",
                    "A change in the market of up to that size can pass for the "
                    "policy's effect. Add a covariate for the trend or the weekday, or "
                    "keep only days with one share.",
                )
            ]
    return []
