"""One metric's history, on which any scenario can be scored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._models.lag.model import LagModel
from skcqte._panel.arrays import Panel
from skcqte._sources.columns import as_frame
from skcqte._table.calendar import business_days, day_numbers
from skcqte._table.variables import KEYS
from skcqte._typing import Floats
from skcqte.design._compare import PlanTrial, compare
from skcqte.design._performance import TAIL, Performance
from skcqte.simulation._experiments import Scenario
from skcqte.simulation._history import History
from skcqte.simulation._simulator import SwitchbackSimulator
from skcqte.simulation._trials import run_trials

_WEEKS = 4


class Target(NamedTuple):
    """A metric as a series whose total the plan can size, and a gain is a rise in."""

    name: str
    series: ArrayLike  # (n_rows,) NaN where the metric has no value
    # What a row adds to that total if the metric changes by 100%. None for a sum.
    scale: Floats | None = None
    margin: float | None = None  # that a guardrail must be shown to lie within
    # The columns that the analysis will have forecasts of, if not the series itself.
    forecast_of: Sequence[Floats] | None = None
    is_typical: bool = False  # whether the total is the typical hour's
    day_quantile: float | None = None  # or that of the days at a quantile


@dataclass(frozen=True, eq=False)
class Planner:
    """What all the simulated experiments of one metric share."""

    history: History
    model: LagModel
    target: Target
    scale: Floats | None  # `Target.scale`, laid out as the history's outcome
    seed: int
    effect: float
    power: float
    n_runs: int
    n_jobs: int | None
    verbose: int

    @property
    def size(self) -> float:
        """The change in a day's total that is one of 100% in the metric."""
        if self.scale is None:
            return self.history.day_size
        return float(abs(self._usual(self.scale).sum()))

    def _usual(self, values: Floats) -> Floats:
        """Return each cell's mean, and 0 for a holdout's: (n_cells,)."""
        rows = self.history.past.panel.tested
        return ((values * rows).sum(axis=2) / np.maximum(rows.sum(axis=2), 1)).ravel()

    def trial(self, tail: float = TAIL) -> PlanTrial:
        """Return what simulates one experiment."""
        outcome = self.history.past.panel.outcome
        sizes = self._usual(np.abs(outcome if self.scale is None else self.scale))
        share = self.effect * self.size / (sizes.sum() or 1.0)  # of each cell
        own = None if self.scale is None else sizes
        question = self.target.is_typical, self.target.day_quantile
        return PlanTrial(
            self.history, self.seed, self.model, share, tail, own, *question
        )

    def trials(self, scenarios: list[Scenario], tail: float = TAIL) -> Performance:
        """Return results of shape (n_runs, n_scenarios, n_responses)."""
        how = self.n_runs, self.n_jobs, self.verbose
        found = run_trials(self.trial(tail), scenarios, *how)[0]
        return Performance(*found.reshape(*found.shape[:2], len(scenarios), -1))

    def score(self, scenarios: list[Scenario]) -> pd.DataFrame:
        """Tabulate what each scenario can detect."""
        trials = self.trials(scenarios)
        table = compare(scenarios, trials, self.size, self.effect, self.power)
        shares = [one.common_share for one in scenarios]
        return table.assign(spillover=self.model.spillover, common_share=shares)

    def with_model(self, **changes: Any) -> "Planner":
        """Return the same with other settings of the model."""
        return replace(self, model=replace(self.model, **changes))

    def with_panel(self, panel: Panel, regions: Any = slice(None)) -> "Planner":
        """Return the same for other holdouts, or a panel of some `regions`."""
        history = replace(self.history, past=replace(self.history.past, panel=panel))
        if (columns := history.forecast_of) is not None:
            history = replace(history, forecast_of=[one[:, regions] for one in columns])
        scale = None if self.scale is None else self.scale[:, regions]
        return replace(self, history=history, scale=scale)


def fit_history(
    model: DistributedLagRegressor, X: Any, target: Target, longest: int
) -> tuple[History, Floats | None, list[str]]:
    """Fit on the columns in use, with as long a forecast as there is room for.

    Also return the target's scale as a panel, and what limits the history.
    """
    frame = as_frame(X)
    y = target.series
    scale = target.scale
    if isinstance(y, pd.Series) and y.hasnans and target.name:
        known = y.notna().to_numpy()
        frame, y = frame[known], y[known]
    past = model.read(frame, y)
    if (numbers := day_numbers(past.days)) is None:
        raise ValueError(
            "A plan needs days that are dates or day numbers, for the forecast."
        )
    numbers, week = business_days(numbers)
    roles = past.layout.roles()
    weeks = int(np.clip((np.ptp(numbers) + 1 - longest) // week, 1, _WEEKS))
    keys = {role: roles[role] for role in KEYS if role in roles}
    covariates = [f"covariate {i}" for i in range(len(roles["covariates"]))]
    frame = frame[[*keys.values(), *roles["covariates"]]].set_axis(
        [*keys, *covariates], axis=1
    )
    model = clone(model).set_params(
        **{role: role for role in keys}, covariates=covariates
    )
    simulator = SwitchbackSimulator(model, mode="consecutive", forecast_weeks=weeks)
    history = simulator.fit(frame, y).history(["mean"])

    def laid_out(values: Floats) -> Floats:
        return past.with_outcome(values).panel.outcome

    if target.forecast_of is not None:
        history = replace(history, forecast_of=list(map(laid_out, target.forecast_of)))

    notes = []
    n_starts = len(history.starts(longest))
    if n_starts < longest:
        notes.append(
            f"The history has room for {weeks} of {_WEEKS} weeks of forecast and "
            f"{n_starts} starts of a {longest}-day experiment. The simulated "
            "experiments share most of their days, so the figures speak for those "
            "days. Give more history if you can."
        )
    panel = past.panel
    share = history.completeness.sum() / (np.ptp(numbers) + 1)
    if n_absent := round(panel.present.sum() / share - panel.present.sum()):
        notes.append(
            f"The history lacks {n_absent:,} rows, and so do the experiments made from "
            "it."
        )
    return history, None if scale is None else laid_out(scale), notes
