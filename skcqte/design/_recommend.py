"""The schedule with the least error on a history's own noise."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._findings import as_findings
from skcqte._messages import setting, text_of
from skcqte._models.assumptions import promise
from skcqte._models.designs import Design
from skcqte._models.lag.model import check_horizon, choose_step, read_reach
from skcqte._settings.choices import SPILLOVERS
from skcqte._text import show
from skcqte._typing import Floats, Seed
from skcqte._validation import (
    MAX_SIMULATED_ROWS,
    check_count,
    check_fraction,
    check_grid,
    check_most,
    check_number,
    check_option,
    check_size,
    emit,
    resolve_seed,
)
from skcqte.design._alongside import SLOWEST, around
from skcqte.design._compare import choose
from skcqte.design._decision import decision_table, size_guardrail
from skcqte.design._draw import draw_plan
from skcqte.design._markets import compare_markets
from skcqte.design._planner import Planner, Target, fit_history
from skcqte.design._recommendation import Recommendation
from skcqte.exceptions import InputError, NotIdentifiedError
from skcqte.simulation._experiments import Scenario
from skcqte.simulation._sides import PATTERNS

_COMMON_SHARES = {"unknown": 1.0, "local": 0.0, "city": 0.7}
_CITY_SHARES = (0.3, 0.5, 0.7, 0.85)  # to choose among, if that is what is planned for
_SHORTEST_HALVED = 4  # of the reach, in steps
_REACH_COLUMNS = ["reach", "switch_length", "detectable", "detectable_fast", "power"]
_PARTS = ["own_error", "spillover_error"]


def _longer_run(reach: int, per_day: int) -> int:
    """Return twice the reach if a third of a day holds that, and at least 5 / 4."""
    return max(min(2 * reach, per_day // 3), -(-5 * reach // 4))


def _candidates(horizon: int, is_open: bool, per_day: int) -> list[tuple[str, int]]:
    """List designs and their runs in steps, with the likely best last.

    Runs of a fixed horizon plus 1 suit noise that drifts. An open one needs longer.
    """
    if is_open and horizon >= per_day > 1:
        longer = _longer_run(horizon, per_day)
        return [("jittered", horizon), ("balanced", longer), ("balanced", horizon)]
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
    market: Any = None,
    holdout: Any = None,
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
    reach, across_days, day, interval, region, covariates, neighbors, market, holdout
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
        market=market,
        holdout=holdout,
    )
    how = effect, power, n_runs, n_jobs, random_state, verbose
    found = recommend(X, [Target("", y)], n_days, model, *how)
    emit(found.warnings)
    return found


def recommend(
    X: Any,
    targets: Sequence[Target],
    n_days: Any,
    model: DistributedLagRegressor,
    effect: float,
    power: float,
    n_runs: int,
    n_jobs: int | None,
    random_state: Seed,
    verbose: int,
    others: Floats | None = None,
    n_guardrails: int = 0,
) -> Recommendation:
    """Do the same for a lag model, and raise no warning.

    The first target is primary, and the rest are those of `n_guardrails` with a margin.
    `others` are other experiments' arms on the days to come, laid out as in a panel.
    """
    lengths = read_lengths(n_days)
    effect = abs(check_number(effect, setting("effect")))
    n_runs = check_most(check_count(n_runs, setting("runs"), 2), "runs")
    if check_fraction(power, setting("power")) <= 0.1:
        raise InputError(
            "{@power} must be above 0.1, such as 0.8, got {power}.", power=power
        )
    model = clone(model).set_params(quantile="mean", states=[])
    check_option(model.spillover, setting("spillover"), SPILLOVERS)
    history, scale, notes = fit_history(model, X, targets[0], max(lengths))
    how = resolve_seed(random_state), effect, power, n_runs, n_jobs, verbose
    planner = _checked(Planner(history, model._model(), targets[0], scale, *how))

    layout = history.past.layout
    fixed = check_horizon(model.horizon)
    reach = read_reach(model.reach, fixed, layout, min(lengths), model.across_days)
    scenarios = _scenarios(planner, lengths, fixed, reach, others, notes)
    choices: list[pd.DataFrame] = []
    if model.spillover == "city":
        scenarios, choices = _with_best_share(planner, scenarios)
    table = planner.score(scenarios)
    # Short runs leave an open horizon to its prior, however well they score.
    shortest = reach if fixed is None else 0
    best = choose(table, layout.shape[0], shortest).name
    markets = None
    if layout.markets is not None and len(layout.markets) > 1:
        markets = compare_markets(planner, scenarios[best], table.loc[[best]])
        pattern = markets["design"][markets["recommended"]].item()
        if pattern in PATTERNS[1:]:
            scenarios = [replace(one, pattern=pattern) for one in scenarios]
            table = planner.score(scenarios)
            best = choose(table, layout.shape[0], shortest).name
    scenario = scenarios[best]
    own = table.loc[[best]]
    schedule, sides, is_mirror = draw_plan(planner, scenario)

    chosen = table[table["recommended"]]
    guardrails = []
    for target in targets[1:]:
        history, scale, _ = fit_history(model, X, target, max(lengths))
        history = replace(history, is_mirror=is_mirror)
        other = _checked(replace(planner, history=history, target=target, scale=scale))
        designs = [scenarios[i] for i in chosen.index]
        guardrails.append(size_guardrail(other, designs, n_guardrails))
    return Recommendation(
        schedule,
        scenario.design,
        scenario.switch_length,
        table.drop(columns=["spillover", "common_share", "std_error", *_PARTS]),
        planner.history.forecast_weeks,
        notes,
        scenario.common_share,
        _choices(planner, scenario, [own, *choices]),
        _reaches(planner, scenario, own, reach) if fixed is None else None,
        markets,
        sides,
        _cost_of_others(planner, scenario, own),
        decision_table(chosen, targets[0].name, planner, guardrails),
        str(Design(scenario.design, scenario.switch_length, scenario.slowest)),
        -(-n_runs // planner.trial().per_draw),
    )


def read_lengths(n_days: Any) -> list[int]:
    """Check the lengths to compare."""
    return [
        check_most(check_count(n, "Each length in days", 2), "days")
        for n in check_grid(n_days, setting("days"))
    ]


def _checked(planner: Planner) -> Planner:
    if not planner.size:
        what = show(planner.target.name) if planner.target.name else "outcome"
        raise ValueError(
            f"A day's {what} is 0 on average in the history. Choose another."
        )
    return planner


def _has_regions(planner: Planner) -> bool:
    return max(map(len, planner.history.past.panel.tested_markets())) > 1


def _scenarios(
    planner: Planner,
    lengths: list[int],
    fixed: int | None,
    reach: int,
    others: Floats | None,
    notes: list[str],
) -> list[Scenario]:
    """Return the scenarios of the designs that identify the horizon at every length."""
    layout = planner.history.past.layout
    model = planner.model
    check_size(
        max(lengths) * math.prod(layout.shape), "The experiment", MAX_SIMULATED_ROWS
    )
    step = choose_step(layout, model.across_days, reach / 2) if fixed is None else 1
    n_steps = -(-reach // step) if fixed is None else fixed
    plain = Scenario("consecutive", 0, 0, "", 0.5, None, 0.0, 0.0, 0.0, step=step)
    plain = replace(
        plain,
        common_share=_COMMON_SHARES[model.spillover] if _has_regions(planner) else 0.0,
        pattern="independent" if layout.markets is None else "mirrored",
    )
    rng = np.random.default_rng([planner.seed, 2])
    scenarios = []
    failures = {}
    for design, count in _candidates(n_steps, fixed is None, layout.shape[0] // step):
        run = count * step
        is_stretched = fixed is None and model.across_days and count == n_steps
        one = replace(plain, design=design, switch_length=run)
        one = replace(one, slowest=SLOWEST if is_stretched else 1.0)
        own = [replace(one, n_days=n) for n in lengths]
        if others is not None:
            own = [around(one, others, max(reach, run), rng) for one in own]
        try:
            planner.trial()(min(own, key=lambda scenario: scenario.n_days), range(2))
        except NotIdentifiedError as error:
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


def _with_best_share(
    planner: Planner, scenarios: list[Scenario]
) -> tuple[list[Scenario], list[pd.DataFrame]]:
    """Choose the share of days together. Also return the other shares' scores."""
    likely = [one for one in scenarios if one.n_days == scenarios[0].n_days][-1]
    scores = planner.score([replace(likely, common_share=x) for x in _CITY_SHARES])
    share = _CITY_SHARES[np.argmin(np.square(scores[_PARTS].to_numpy()).sum(axis=1))]
    scenarios = [replace(one, common_share=share) for one in scenarios]
    return scenarios, [scores[scores["common_share"] != share]]


def _choices(
    planner: Planner, scenario: Scenario, scores: list[pd.DataFrame]
) -> pd.DataFrame | None:
    """Put the ways to treat regions side by side. The first is the one planned for."""
    if not _has_regions(planner):
        return None
    for name, share in _COMMON_SHARES.items():
        if name != planner.model.spillover:
            with suppress(NotIdentifiedError):  # such a choice identifies nothing
                other = replace(scenario, common_share=share)
                scores = [*scores, planner.with_model(spillover=name).score([other])]
    table = pd.concat(scores, ignore_index=True)
    table.loc[table["common_share"] == 1, _PARTS] = np.nan
    has_neighbors = planner.history.past.panel.neighbors.any()
    table["assumes"] = [promise(one, has_neighbors) for one in table["spillover"]]
    keys = ["spillover", "common_share"]
    columns = [*keys, "error", "detectable", *_PARTS, "assumes", "recommended"]
    return table[columns].sort_values(keys[::-1], ascending=False, ignore_index=True)


def _reaches(
    planner: Planner, scenario: Scenario, own: pd.DataFrame, reach: int
) -> pd.DataFrame | None:
    """Put what half the reach would find beside the plan's `own` score."""
    step = scenario.step
    n_steps = -(-reach // step)
    if n_steps < _SHORTEST_HALVED:
        return None
    half = n_steps // 2 * step
    per_day = planner.history.past.layout.shape[0] // step
    design = "balanced" if n_steps // 2 >= per_day > 1 else "drifting"
    run = _longer_run(n_steps // 2, per_day)
    shorter = replace(scenario, design=design, switch_length=run * step)
    shorter = replace(shorter, slowest=1.0, pool=None)
    try:
        both = [own, planner.with_model(reach=half).score([shorter])]
    except NotIdentifiedError:  # too few days for even that
        return None
    return pd.concat(both, ignore_index=True).assign(reach=[reach, half])[
        _REACH_COLUMNS
    ]


def _cost_of_others(
    planner: Planner, scenario: Scenario, own: pd.DataFrame
) -> pd.DataFrame | None:
    """Put what the same schedules would find alone beside the plan's `own` score."""
    if scenario.others is None:
        return None
    both = pd.concat([own, planner.score([replace(scenario, others=None)])])
    columns = ["std_error", "error", "detectable", "power"]
    return both[columns].set_axis(["alongside", "alone"])
