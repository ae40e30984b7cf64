"""The schedule with the least error on a history's own noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from skcqte._engine.procedure import Procedure
from skcqte._engine.statistics import EFFECTS, TOTAL
from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._panel.calendar import day_numbers
from skcqte._panel.columns import as_frame
from skcqte._storage import public
from skcqte._typing import Seed
from skcqte._validation import (
    check_count,
    check_fraction,
    check_grid,
    check_number,
    emit,
    resolve_seed,
)
from skcqte.design._compare import choose, compare
from skcqte.design._schedule import make_schedule
from skcqte.simulation._experiments import Scenario
from skcqte.simulation._simulator import SwitchbackSimulator
from skcqte.simulation._trials import Measures, Trial, run_trials

_WEEKS, _RESAMPLES = 4, 99


@public("skcqte.design")
@dataclass(frozen=True, eq=False)
class Recommendation:
    """What :func:`recommend_schedule` found.

    Attributes
    ----------
    schedule : DataFrame of shape (n_days * n_intervals * n_regions, 3 or 4)
        A draw for the first length, as from :func:`make_schedule`.
    design : str
        The design that it was drawn from.
    switch_length : int
        The length of its runs.
    alternatives : DataFrame of shape (n_lengths * n_designs, 9)
        For each `n_days`, `design` and `switch_length`: the total's `error` and the
        smallest `detectable` total, both as fractions of a day's mean outcome; the
        `power` to find `effect`; the `cost`, or how many times as many days as the
        recommended design it needs; the history's `aa_rate`; and whether it is
        `recommended`.
    forecast_weeks : int
        The weeks of forecast that these figures count on.
    warnings : list of str
        The text of each :class:`~skcqte.exceptions.DesignWarning`.

    Examples
    --------
    >>> from skcqte.datasets import load_flights
    >>> from skcqte.design import recommend_schedule
    >>> X, y = load_flights(return_X_y=True)
    >>> plan = recommend_schedule(X, y, 14, 1, interval="hour", n_runs=5)
    >>> plan.schedule.shape
    (196, 3)
    """

    schedule: pd.DataFrame
    design: str
    switch_length: int
    alternatives: pd.DataFrame
    forecast_weeks: int
    warnings: list[str]


def _candidates(horizon: int) -> list[tuple[str, int]]:
    """List designs. Runs of the horizon plus 1 suit noise that drifts."""
    runs = horizon + 1
    listed = [
        ("coin_flip", 1),
        ("coin_flip", runs),
        ("jittered", max(horizon, 1)),
        ("jittered", runs),
        ("drifting", max(runs, 2)),
    ]
    return list(dict.fromkeys(listed))


def recommend_schedule(
    X: Any,
    y: ArrayLike,
    n_days: Any,
    horizon: int,
    *,
    across_days: bool = False,
    day: Any = "day",
    interval: Any = "interval",
    region: Any = None,
    covariates: Any = None,
    neighbors: Any = None,
    effect: float = 0.02,
    power: float = 0.8,
    n_runs: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> Recommendation:
    """Choose the schedule that measures a day's total best, on a history's own noise.

    Each design is laid over runs of consecutive days, and the mean's total is tested
    with :class:`~skcqte.DistributedLagRegressor` and a forecast from the weeks before,
    one-sided at 5%. Only designs that switch at all times of day are recommended, and
    regions switch apart. The figures hold for an effect that ends within the horizon.

    Parameters
    ----------
    X : data frame or array of shape (n_rows, n_columns)
        The history: one row per day, interval and region. It needs the longest
        experiment plus one week, and at best four or more.
    y : array-like of shape (n_rows,)
        Each row's outcome.
    n_days : int or sequence of int
        The length of the experiment, then any others to compare.
    horizon, across_days, day, interval, region, covariates, neighbors
        As in :class:`~skcqte.DistributedLagRegressor`.
    effect : float, default=0.02
        A total to find, as a fraction of a day's mean outcome. Its sign is ignored.
    power : float, default=0.8
        The power at which a total counts as detectable.
    n_runs : int, default=200
        The number of simulated experiments for each design and length.
    n_jobs, random_state, verbose
        As in :func:`skcqte.simulation.power_analysis`. The seed also draws the
        schedule, so keep it from anyone who could act on that.

    Returns
    -------
    Recommendation
        The schedule, and what the alternatives would cost.

    Examples
    --------
    >>> from skcqte.datasets import load_flights
    >>> from skcqte.design import recommend_schedule
    >>> X, y = load_flights(return_X_y=True)
    >>> plan = recommend_schedule(
    ...     X, y, 28, 2, interval="hour", n_runs=10, random_state=0
    ... )
    >>> plan.switch_length
    3
    """
    lengths = [
        check_count(n, "Each length in days", 2) for n in check_grid(n_days, "n_days")
    ]
    effect, n_runs = (
        abs(check_number(effect, "effect")),
        check_count(n_runs, "n_runs", 2),
    )
    if check_fraction(power, "power") <= 0.1:
        raise ValueError(f"power must be above 0.1, such as 0.8, got {power}.")
    model = DistributedLagRegressor(
        "mean",
        horizon=horizon,
        across_days=across_days,
        day=day,
        interval=interval,
        region=region,
        states=[],
        covariates=covariates,
        neighbors=neighbors,
    )
    simulator, notes = _fit_simulator(model, X, y, max(lengths))
    seed, past = resolve_seed(random_state), simulator.estimator_.experiment_
    trial = Trial(
        clone(simulator.estimator_),
        simulator.history(["mean"]),
        np.zeros(len(past.days), dtype=np.intp),
        Procedure("bootstrap", _RESAMPLES, "greater", 0.95),
        seed,
    )
    size = trial.history.sizes[..., 0].sum()
    if not size:
        raise ValueError("The outcome is 0 throughout the history. Choose another.")
    scenarios = _workable(trial, simulator, lengths, horizon, notes)
    runs = run_trials(trial, scenarios, n_runs, n_jobs, verbose)[0]
    table = compare(
        scenarios,
        Measures._make(part[:, TOTAL :: len(EFFECTS)] for part in runs),
        size,
        effect,
        power,
    )
    best = choose(table, past.layout.shape[0])

    layout = past.layout
    schedule = make_schedule(
        lengths[0],
        layout.intervals.labels,
        None if layout.region is None else layout.regions,
        design=best["design"],
        switch_length=int(best["switch_length"]),
        random_state=np.random.default_rng([seed, n_runs, 1]),
    )
    emit(notes)
    return Recommendation(
        schedule,
        best["design"],
        int(best["switch_length"]),
        table,
        simulator.forecast_weeks,
        notes,
    )


def _fit_simulator(
    model: DistributedLagRegressor, X: Any, y: ArrayLike, longest: int
) -> tuple[SwitchbackSimulator, list[str]]:
    """Fit on the columns in use, with as long a forecast as there is room for."""
    frame = as_frame(X)
    past = model.read(frame, y)
    if (numbers := day_numbers(past.days)) is None:
        raise ValueError(
            "A plan needs days that are dates or day numbers, for the forecast."
        )
    roles, weeks = (
        past.layout.roles(),
        int(np.clip((np.ptp(numbers) + 1 - longest) // 7, 1, _WEEKS)),
    )
    keys = {
        role: roles[role] for role in ("day", "interval", "region") if role in roles
    }
    covariates = [f"covariate {i}" for i in range(len(roles["covariates"]))]
    frame = frame[[*keys.values(), *roles["covariates"]]].set_axis(
        [*keys, *covariates], axis=1
    )
    model = clone(model).set_params(
        **{role: role for role in keys}, covariates=covariates
    )
    simulator = SwitchbackSimulator(
        model, mode="consecutive", forecast_weeks=weeks
    ).fit(frame, y)

    n_starts, notes = len(simulator.history(["mean"]).starts(longest)), []
    if n_starts < longest:
        notes.append(
            f"The history has room for {weeks} of {_WEEKS} weeks of forecast and "
            f"{n_starts} starts of a {longest}-day experiment. The runs share most of "
            "their days, so the figures speak for those days. Give more history if you "
            "can."
        )
    if n_absent := (np.ptp(numbers) + 1) * past.panel.present[..., 0].size - len(frame):
        notes.append(
            f"The history lacks {n_absent:,} rows, and so do the experiments made from "
            "it."
        )
    return simulator, notes


def _workable(
    trial: Trial,
    simulator: SwitchbackSimulator,
    lengths: list[int],
    horizon: int,
    notes: list[str],
) -> list[Scenario]:
    """Return the scenarios of the designs that identify the horizon at every length."""
    scenarios, failures = [], {}
    for design, run in _candidates(horizon):
        own = [simulator.scenario(n, run, design) for n in lengths]
        try:
            trial(min(own, key=lambda scenario: scenario.n_days), range(2))
        except ValueError as error:
            failures[f"{design} {run}"] = error
        else:
            scenarios += own
    if not scenarios:
        raise ValueError(
            f"No design works at {min(lengths)} days. {failures.popitem()[1]}"
        )
    notes += [f"The design {name} is left out. {why}" for name, why in failures.items()]
    return sorted(scenarios, key=lambda scenario: lengths.index(scenario.n_days))
