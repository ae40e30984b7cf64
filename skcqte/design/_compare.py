"""Designs side by side, from experiments simulated on a history."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from skcqte._findings import Finding
from skcqte._models.lag.identification import choose_columns
from skcqte._models.lag.model import LagModel
from skcqte._models.lag.problem import Setup
from skcqte._models.lag.review import unidentified
from skcqte._typing import Floats
from skcqte.design._performance import FIXED_RESAMPLES, Performance, performance_of
from skcqte.simulation._experiments import Scenario
from skcqte.simulation._response import Response
from skcqte.simulation._trials import Simulator

_KEYS = ["n_days", "design", "switch_length"]
SPEEDS = ("fast", "slow", "late")
# The places of the responses in a trial. A fixed horizon has only one after the first.
_NONE = 0
_TWICE = 1
_GAINS = slice(1, 4)
_BORROWED = 4


def _responses(setup: Setup) -> Floats:
    """Return shares (n_responses, n_lags) of a total, by lag."""
    if not setup.is_open:
        n_lags = 2 * (setup.horizon + 1)
        return np.outer([0, 1 / n_lags], np.ones(n_lags))
    reach = setup.open_reach
    lags = np.eye(6 * reach)
    slow, repaid = (
        Response(immediate=0, half_life=share * reach).weights(len(lags))
        for share in (3 / 8, 1 / 4)
    )
    return np.array([0 * slow, lags[0], slow, lags[reach // 2], lags[0] - repaid])


@dataclass(frozen=True, eq=False)
class PlanTrial(Simulator):
    """Simulated A/A tests, each of which also shows what some responses would give."""

    model: LagModel
    effect: float
    tail: float
    sizes: Floats | None  # (n_cells,) of which `effect` is a share, if not the outcome
    is_typical: bool
    day_quantile: float | None

    @property
    def n_resamples(self) -> int:
        """The most replicates that one such test takes."""
        return FIXED_RESAMPLES

    @property
    def per_draw(self) -> int:
        """The experiments that one draw of days and a schedule gives."""
        return 2 if self.model.horizon == "auto" else 1

    def measure(self, scenario: Scenario, number: int) -> tuple[Any, list[Finding]]:
        """Return a `Performance` for each experiment that one draw gives."""
        (experiment,), _, seed = self.experiments(scenario, number)
        problem = self.model.prepare(experiment, robust=self.is_typical)
        if (columns := choose_columns(problem)) is None:
            raise unidentified(experiment, problem.setup)
        responses = max(self.effect, 1e-9) * _responses(problem.setup)
        how = seed, self.tail, self.sizes, self.day_quantile
        return performance_of(problem, columns, responses, *how), []

    def __call__(
        self, scenario: Scenario, numbers: range
    ) -> tuple[Floats, list[Finding]]:
        """Return the experiments' results, stacked. An open horizon's come in pairs."""
        count = self.per_draw
        draws = {i: self.measure(scenario, i)[0] for i in {k // count for k in numbers}}
        return np.array([draws[k // count][-(k % count)] for k in numbers]), []


def _power(
    total: float, std_error: Floats, threshold: Floats, wanted: float = 0.0
) -> float:
    return float(ndtr((total - threshold) / std_error).mean()) - wanted


def _fixed(
    trials: Performance, n_days: pd.Series, size: float, effect: float, power: float
) -> dict[str, Any]:
    """Turn A/A tests into power: an effect within the horizon only shifts an estimate.

    One test's standard error is an average over many schedules, so it ranks designs far
    more surely than its one error does. The errors of all designs set its scale.
    """
    error, std_error, threshold = (
        part[..., _NONE] / size
        for part in (trials.error, trials.std_error, trials.threshold)
    )
    std_error = np.maximum(std_error, 1e-12)
    ratio = pd.Series(np.mean((error / std_error) ** 2, axis=0)).groupby(n_days)
    std_error *= np.sqrt(np.maximum(ratio.transform("mean").to_numpy(), 1e-6))
    pairs = list(zip(std_error.T, np.maximum(threshold.T, 0), strict=True))
    return {
        "error": np.sqrt(np.mean(std_error**2, axis=0)),
        "detectable": [
            brentq(_power, -10 * se.max(), (cut + 10 * se).max(), (se, cut, power))
            for se, cut in pairs
        ],
        "power": [_power(effect, *pair) for pair in pairs],
        "if_twice_as_long": trials.reported[..., _TWICE].mean(axis=0),
    }


def detectable_size(least: Floats, power: float) -> Floats:
    """Return the size that passes with `power`, from each run's `least` on axis 0.

    The level is raised by its Monte Carlo standard error. Otherwise a plan would be too
    short more often than not, since the design that looks best has also been lucky.
    """
    level = min(power + np.sqrt(power * (1 - power) / len(least)), 1.0)
    return np.quantile(least, level, axis=0, method="weibull")


def power_at(least: Floats, size: float) -> Floats:
    """Invert `detectable_size`: this is Wilson's lower bound at one standard error."""
    n = len(least)
    rate = (least <= size).mean(axis=0)
    bound = (n * rate + 0.5 - np.sqrt(n * rate * (1 - rate) + 0.25)) / (n + 1)
    return np.where(rate < 1, bound, 1.0)


def _open(
    trials: Performance, size: float, effect: float, power: float
) -> dict[str, Any]:
    """Score each design by the response that it does worst on."""
    least = trials.least[..., _GAINS] / size
    detectable = np.maximum(detectable_size(least, power), 1e-12)
    return {
        "error": np.sqrt(np.mean((trials.error / size) ** 2, axis=0)).max(axis=1),
        "detectable": detectable.max(axis=1),
        "power": power_at(least, effect).min(axis=1),
        **{f"detectable_{k}": v for k, v in zip(SPEEDS, detectable.T, strict=True)},
        "borrowed_rate": trials.missed[..., _BORROWED].mean(axis=0),
    }


def least_margins(trials: Performance) -> Floats:
    """Return the least margin that each A/A test shows a guardrail to lie within."""
    return trials.loss[..., _NONE]


def compare(
    scenarios: list[Scenario],
    trials: Performance,
    size: float,
    effect: float,
    power: float,
) -> pd.DataFrame:
    """Tabulate the scenarios' trials, with sizes as shares of a day's outcome."""
    table = pd.DataFrame(
        [(s.n_days, s.design, s.switch_length) for s in scenarios], columns=_KEYS
    )
    if np.isnan(trials.threshold).all():
        figures = _open(trials, size, effect, power)
    else:
        figures = _fixed(trials, table["n_days"], size, effect, power)
    first = {name: figures.pop(name) for name in ("error", "detectable", "power")}
    parts = {
        k: getattr(trials, k) for k in ("std_error", "own_error", "spillover_error")
    }
    return table.assign(
        **first,
        cost=np.nan,
        aa_rate=trials.missed[..., _NONE].mean(axis=0),
        recommended=False,
        **figures,
        **{k: np.sqrt(np.mean((v[..., 0] / size) ** 2, 0)) for k, v in parts.items()},
    )


def choose(table: pd.DataFrame, n_intervals: int, shortest: int) -> pd.Series:
    """Mark each length's best design, and return the first length's.

    Switches at fixed times, and runs under `shortest`, serve only if nothing else does.
    """
    fixed = (table["design"] == "coin_flip") & (
        np.gcd(table["switch_length"], n_intervals) > 1
    )
    best = (
        (table["detectable"] + 1e9 * (fixed | (table["switch_length"] < shortest)))
        .groupby(table["n_days"], sort=False)
        .idxmin()
    )
    least = table["n_days"].map(table["detectable"][best].set_axis(best.index))
    table["cost"] = (table["detectable"] / least) ** 2
    table["recommended"] = table.index.isin(best)
    return table.loc[best.iloc[0]]
