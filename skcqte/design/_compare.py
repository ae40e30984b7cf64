"""Designs side by side, from their runs with no effect."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from skcqte._typing import Floats
from skcqte.simulation._experiments import Scenario
from skcqte.simulation._trials import Measures

_KEYS = ["n_days", "design", "switch_length"]


def _power(
    total: float, std_error: Floats, threshold: Floats, wanted: float = 0.0
) -> float:
    return float(ndtr((total - threshold) / std_error).mean()) - wanted


def compare(
    scenarios: list[Scenario], runs: Measures, size: float, effect: float, power: float
) -> pd.DataFrame:
    """Turn A/A runs into power: an effect within the horizon only shifts an estimate.

    A run's standard error is an average over many schedules, so it ranks designs far
    more surely than its one error does. The errors of all designs set its scale.
    """
    table = pd.DataFrame(
        [(s.n_days, s.design, s.switch_length) for s in scenarios], columns=_KEYS
    )
    std_error = np.maximum(runs.std_error / size, 1e-12)
    ratio = pd.Series(np.mean((runs.error / size / std_error) ** 2, axis=0))
    std_error *= np.sqrt(
        np.maximum(ratio.groupby(table["n_days"]).transform("mean").to_numpy(), 1e-6)
    )
    pairs = list(zip(std_error.T, np.maximum(runs.threshold.T / size, 0), strict=True))
    return table.assign(
        error=np.sqrt(np.mean(std_error**2, axis=0)),
        detectable=[
            brentq(_power, -10 * se.max(), (cut + 10 * se).max(), (se, cut, power))
            for se, cut in pairs
        ],
        power=[_power(effect, *pair) for pair in pairs],
        cost=np.nan,
        aa_rate=runs.rejected.mean(axis=0),
    )


def choose(table: pd.DataFrame, n_intervals: int) -> pd.Series:
    """Mark each length's best design, and return the first length's."""
    fixed = (table["design"] == "coin_flip") & (
        np.gcd(table["switch_length"], n_intervals) > 1
    )
    best = (
        (table["detectable"] + 1e9 * fixed)
        .groupby(table["n_days"], sort=False)
        .idxmin()
    )
    least = table["n_days"].map(table["detectable"][best].set_axis(best.index))
    table["cost"] = (table["detectable"] / least) ** 2
    table["recommended"] = table.index.isin(best)
    return table.loc[best.iloc[0]]
