"""The schedule with the least error on a history's own noise."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._findings import as_findings
from skcqte._messages import setting, text_of
from skcqte._models.assumptions import promise
from skcqte._models.lag.model import check_horizon, choose_step, read_reach
from skcqte._settings.choices import SPILLOVERS
from skcqte._sources.columns import as_frame
from skcqte._storage import public
from skcqte._table.calendar import business_days, day_numbers
from skcqte._typing import Seed
from skcqte._validation import (
    check_count,
    check_fraction,
    check_grid,
    check_most,
    check_number,
    check_option,
    emit,
    resolve_seed,
)
from skcqte.design._compare import PlanTrial, choose, compare
from skcqte.design._schedule import make_schedule
from skcqte.exceptions import InputError
from skcqte.simulation._experiments import Scenario
from skcqte.simulation._simulator import SwitchbackSimulator
from skcqte.simulation._trials import run_trials

_WEEKS = 4
_COMMON_SHARES = {"unknown": 1.0, "local": 0.0, "city": 0.7}
_CITY_SHARES = (0.3, 0.5, 0.7, 0.85)  # to choose among, if that is what is planned for
_SHORTEST_HALVED = 4  # of the reach, in steps
_REACH_COLUMNS = ["reach", "switch_length", "detectable", "detectable_fast", "power"]
_PARTS = ["own_error", "spillover_error"]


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
    alternatives : DataFrame of shape (n_lengths * n_designs, 10 or 13)
        For each `n_days`, `design` and `switch_length`: the total's `error` and the
        minimum `detectable` effect, both as fractions of a day's mean outcome; the
        `power` to find `effect`; the `cost`, or how many times as many days as the
        recommended design it needs; the history's `aa_rate`; and whether it is
        `recommended`. With a fixed horizon, `if_twice_as_long` is the share of the
        total that would be reported if the effect were spread over twice as many
        intervals. With "auto", the first three are the worst over the responses, and
        `detectable_fast`, `detectable_slow` and `detectable_late` follow.
        `borrowed_rate` is how often the credible interval misses the truth when
        `effect` is only borrowed from later.
    forecast_weeks : int
        The weeks of forecast that these figures count on.
    warnings : list of str
        The text of each :class:`~skcqte.exceptions.DesignWarning`.
    common_share : float
        The share of the days on which all regions follow one schedule.
    choices : DataFrame of shape (n_choices, 8) or None
        With regions, for each `spillover` and its `common_share`, under the recommended
        design: `error` and `detectable`, the standard errors `own_error` and
        `spillover_error`, what it `assumes`, and whether it is `recommended`.
    reaches : DataFrame of shape (2, 5) or None
        With "auto", the `reach` that was planned for and then half of it, each with
        its own `switch_length`, `detectable`, `detectable_fast` and `power`.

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
    common_share: float = 0.0
    choices: pd.DataFrame | None = None
    reaches: pd.DataFrame | None = None


def _longer_run(reach: int, per_day: int) -> int:
    """Return twice the reach if a third of a day holds that, and at least 5 / 4."""
    return max(min(2 * reach, per_day // 3), -(-5 * reach // 4))


def _candidates(horizon: int, is_open: bool, per_day: int) -> list[tuple[str, int]]:
    """List designs and their runs in steps, with the likely best last.

    Runs of a fixed horizon plus 1 suit noise that drifts. An open one needs longer.
    """
    if is_open:
        half = max(horizon // 2, 2)
        longer = _longer_run(horizon, per_day)
        listed = [("coin_flip", half), ("jittered", horizon)]
        listed += [("drifting", longer), ("drifting", horizon)]
        return list(dict.fromkeys(listed))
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
    horizon: int | str = "auto",
    *,
    reach: int | None = None,
    across_days: bool = False,
    day: Any = "day",
    interval: Any = "interval",
    region: Any = None,
    covariates: Any = None,
    neighbors: Any = None,
    spillover: str = "unknown",
    effect: float = 0.02,
    power: float = 0.8,
    n_runs: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> Recommendation:
    """Choose the schedule that measures a day's total best, on a history's own noise.

    Each design is laid over stretches of consecutive days, and the mean's total is
    tested with :class:`~skcqte.DistributedLagRegressor` and a forecast from the weeks
    before. A total counts as found if its two-sided 95% interval lies above 0. Only
    designs that switch at all times of day are recommended, and for "auto" only runs of
    at least the reach.

    With a fixed horizon the figures hold for an effect that ends within it. With "auto"
    they hold for one that comes at once, with a half-life of 3/8 of the reach, or half
    the reach late.

    Parameters
    ----------
    X : data frame or array of shape (n_rows, n_columns)
        The history: one row per day, interval and region. It needs the longest
        experiment plus one week, and at best four or more.
    y : array-like of shape (n_rows,)
        Each row's outcome.
    n_days : int or sequence of int
        The length of the experiment, then any others to compare.
    horizon : int or "auto", default="auto"
        As in :class:`~skcqte.DistributedLagRegressor`.
    reach, across_days, day, interval, region, covariates, neighbors
        Likewise.
    spillover : {"unknown", "local", "city"}, default="unknown"
        Likewise. Regions then switch together, apart, or together on the share of the
        days that best tells own effect from spillover.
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
    model = DistributedLagRegressor(
        horizon=horizon,
        reach=reach,
        across_days=across_days,
        spillover=spillover,
        day=day,
        interval=interval,
        region=region,
        covariates=covariates,
        neighbors=neighbors,
    )
    found = recommend(
        X, y, n_days, model, effect, power, n_runs, n_jobs, random_state, verbose
    )
    emit(found.warnings)
    return found


def recommend(
    X: Any,
    y: ArrayLike,
    n_days: Any,
    model: DistributedLagRegressor,
    effect: float,
    power: float,
    n_runs: int,
    n_jobs: int | None,
    random_state: Seed,
    verbose: int,
) -> Recommendation:
    """Do the same for a lag model, and raise no warning."""
    lengths = [
        check_most(check_count(n, "Each length in days", 2), "days")
        for n in check_grid(n_days, setting("days"))
    ]
    effect = abs(check_number(effect, setting("effect")))
    n_runs = check_most(check_count(n_runs, setting("runs"), 2), "runs")
    if check_fraction(power, setting("power")) <= 0.1:
        raise InputError(
            "{@power} must be above 0.1, such as 0.8, got {power}.", power=power
        )
    model = clone(model).set_params(quantile="mean", states=[])
    spillover = model.spillover
    across_days = model.across_days
    check_option(spillover, setting("spillover"), SPILLOVERS)
    simulator, notes = _fit_simulator(model, X, y, max(lengths))
    seed = resolve_seed(random_state)
    past = simulator.estimator_.experiment_
    layout = past.layout
    fixed = check_horizon(model.horizon)
    span = read_reach(model.reach, fixed, layout, min(lengths), across_days)
    trial = PlanTrial(simulator.history(["mean"]), seed, model._model(), effect)
    size = trial.history.day_size
    if not size:
        raise ValueError(
            "A day's outcome is 0 on average in the history. Choose another."
        )
    trial = replace(trial, effect=effect * size / trial.history.sizes[..., 0].sum())

    def score(scenarios: list[Scenario], spillover: str, **others: Any) -> pd.DataFrame:
        own = replace(trial, model=replace(trial.model, spillover=spillover, **others))
        found = run_trials(own, scenarios, n_runs, n_jobs, verbose)[0]
        table = compare(scenarios, found, size, effect, power)
        shares = [one.common_share for one in scenarios]
        return table.assign(spillover=spillover, common_share=shares)

    step = choose_step(layout, across_days, span / 2) if fixed is None else 1
    n_steps = -(-span // step) if fixed is None else fixed
    per_day = layout.shape[0] // step
    candidates = _candidates(n_steps, fixed is None, per_day)
    share = _COMMON_SHARES[spillover] if layout.shape[1] > 1 else 0.0
    scenarios = _workable(trial, simulator, lengths, candidates, share, step, notes)
    others = []
    if spillover == "city":
        likely = [one for one in scenarios if one.n_days == lengths[0]][-1]
        shares = score([replace(likely, common_share=x) for x in _CITY_SHARES], "city")
        share = _CITY_SHARES[np.argmin(np.square(shares[_PARTS].to_numpy()).sum(1))]
        scenarios = [replace(one, common_share=share) for one in scenarios]
        others.append(shares[shares["common_share"] != share])
    table = score(scenarios, spillover)
    # Short runs leave an open horizon to its prior, however well they score.
    best = choose(table, layout.shape[0], span if fixed is None else 0)
    choices = None
    if layout.shape[1] > 1:
        for name, common in _COMMON_SHARES.items():
            if name != spillover:
                with suppress(ValueError):  # such a choice identifies nothing
                    other = replace(scenarios[best.name], common_share=common)
                    others.append(score([other], name))
        choices = _choices(
            [table.loc[[best.name]], *others], past.panel.neighbors.any()
        )

    reaches = None
    if fixed is None and n_steps >= _SHORTEST_HALVED:
        half = n_steps // 2 * step
        run = _longer_run(n_steps // 2, per_day) * step
        shorter = replace(scenarios[best.name], design="drifting", switch_length=run)
        with suppress(ValueError):  # too few days for even that
            both = [table.loc[[best.name]], score([shorter], spillover, reach=half)]
            reaches = pd.concat(both, ignore_index=True).assign(reach=[span, half])
            reaches = reaches[_REACH_COLUMNS]

    schedule = make_schedule(
        lengths[0],
        layout.intervals.labels,
        None if layout.region is None else layout.regions,
        design=best["design"],
        switch_length=int(best["switch_length"]),
        common_share=share,
        step=step,
        random_state=np.random.default_rng([seed, n_runs, 1]),
    )
    return Recommendation(
        schedule,
        best["design"],
        int(best["switch_length"]),
        table.drop(columns=["spillover", "common_share", *_PARTS]),
        simulator.forecast_weeks,
        notes,
        share,
        choices,
        reaches,
    )


def _choices(tables: list[pd.DataFrame], has_neighbors: Any) -> pd.DataFrame:
    """Put the ways to treat regions side by side. The first is the one planned for."""
    table = pd.concat(tables, ignore_index=True)
    table.loc[table["common_share"] == 1, _PARTS] = np.nan
    table["assumes"] = [promise(one, has_neighbors) for one in table["spillover"]]
    keys = ["spillover", "common_share"]
    columns = [*keys, "error", "detectable", *_PARTS, "assumes", "recommended"]
    return table[columns].sort_values(keys[::-1], ascending=False, ignore_index=True)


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
    numbers, week = business_days(numbers)
    roles = past.layout.roles()
    weeks = int(np.clip((np.ptp(numbers) + 1 - longest) // week, 1, _WEEKS))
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

    history = simulator.history(["mean"])
    notes = []
    n_starts = len(history.starts(longest))
    if n_starts < longest:
        notes.append(
            f"The history has room for {weeks} of {_WEEKS} weeks of forecast and "
            f"{n_starts} starts of a {longest}-day experiment. The simulated "
            "experiments share most of their days, so the figures speak for those "
            "days. Give more history if you can."
        )
    share = history.completeness.sum() / (np.ptp(numbers) + 1)
    if n_absent := round(len(frame) / share - len(frame)):
        notes.append(
            f"The history lacks {n_absent:,} rows, and so do the experiments made from "
            "it."
        )
    return simulator, notes


def _workable(
    trial: PlanTrial,
    simulator: SwitchbackSimulator,
    lengths: list[int],
    candidates: list[tuple[str, int]],
    common_share: float,
    step: int,
    notes: list[str],
) -> list[Scenario]:
    """Return the scenarios of the designs that identify the horizon at every length."""
    scenarios = []
    failures = {}
    for design, n_steps in candidates:
        run = n_steps * step
        own = [simulator.scenario(n, run, design) for n in lengths]
        own = [replace(one, common_share=common_share, step=step) for one in own]
        try:
            trial(min(own, key=lambda scenario: scenario.n_days), range(2))
        except ValueError as error:
            failures[f"{design} {run}"] = text_of(error)
        else:
            scenarios += own
    if not scenarios:
        raise InputError(
            "No design works at {n_days} days. {why}",
            n_days=min(lengths),
            why=failures.popitem()[1],
        )
    for name, why in failures.items():
        notes += as_findings([f"The design {name} is left out. " + why])
    return sorted(scenarios, key=lambda scenario: lengths.index(scenario.n_days))
