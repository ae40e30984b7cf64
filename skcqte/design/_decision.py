"""How often the whole decision would be to ship, and which metric sets the length."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from skcqte._typing import Floats
from skcqte.design._compare import detectable_size, least_margins, power_at
from skcqte.design._performance import TAIL
from skcqte.design._planner import Planner
from skcqte.simulation._experiments import Scenario

_COLUMNS = ["n_days", "metric", "role", "target", "detectable", "power"]


def size_guardrail(
    planner: Planner, scenarios: list[Scenario], n_guardrails: int
) -> pd.DataFrame:
    """Say how often an untouched guardrail would be shown to lie within its margin.

    Its interval holds for all guardrails at once, here by Bonferroni's bound.
    """
    target = planner.target
    assert target.margin is not None
    trials = planner.trials(scenarios, TAIL / n_guardrails)
    least = least_margins(trials) / planner.size
    figures = {
        "n_days": [one.n_days for one in scenarios],
        "metric": target.name,
        "role": "guardrail",
        "target": target.margin,
        "detectable": detectable_size(least, planner.power),
        "power": power_at(least, target.margin),
    }
    return pd.DataFrame(figures)


def _powers(ratios: Floats, power: float) -> Floats:
    """Return the normal theory's power at multiples of the detectable size."""
    return ndtr(ratios * (ndtri(power) - ndtri(TAIL)) + ndtri(TAIL))


def days_needed(rows: pd.DataFrame, power: float) -> float:
    """Return the length at which all of some metrics pass together with that power.

    Errors are taken to fall with the root of the length, and metrics to be independent.
    """
    ratios = (rows["target"] / rows["detectable"].clip(lower=1e-12)).to_numpy()
    if not (ratios > 0).all():
        return np.inf

    def shortfall(log_factor: float) -> float:
        return float(_powers(ratios * np.exp(log_factor / 2), power).prod() - power)

    return float(
        np.ceil(rows["n_days"].iloc[0] * np.exp(brentq(shortfall, -99, 99)) - 1e-6)
    )


def decision_table(
    best: pd.DataFrame, name: str, planner: Planner, guardrails: Sequence[pd.DataFrame]
) -> pd.DataFrame:
    """Return `Recommendation.metrics`, from each length's `best` design."""
    primary = best.assign(metric=name, role="primary", target=planner.effect)
    table = pd.concat([primary[_COLUMNS], *guardrails], ignore_index=True)
    table["days_needed"] = [
        days_needed(table.loc[[i]], planner.power) for i in table.index
    ]
    return table
