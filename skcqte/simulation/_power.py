"""How often a test would find an effect of a given size."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcqte._models.statistics import EFFECTS
from skcqte._panel.strata import read_strata
from skcqte._resampling.procedure import Procedure
from skcqte._typing import Seed
from skcqte._validation import (
    check_count,
    check_fraction,
    check_grid,
    check_most,
    check_number,
    check_quantiles,
    emit,
    resolve_seed,
)
from skcqte.simulation._experiments import Scenario
from skcqte.simulation._response import Response
from skcqte.simulation._simulator import SwitchbackSimulator
from skcqte.simulation._trials import Measures, Trial, run_trials

_GRID = ["n_days", "switch_length", "effect_size", "quantile", "effect"]


def power_analysis(
    simulator: SwitchbackSimulator,
    *,
    n_days: Any = (14, 28),
    effect_sizes: Any = (0.0, 0.01, 0.02, 0.05),
    switch_lengths: Any = 1,
    quantiles: Any = None,
    response: Response | None = None,
    direct_weight: float = 1.0,
    state_weight: float = 1.0,
    spillover: float = 0.0,
    design: str = "fresh",
    share: float = 0.5,
    common_share: float = 0.0,
    method: str = "bootstrap",
    strata: Any = None,
    alternative: str = "greater",
    confidence_level: float = 0.95,
    n_resamples: int = 199,
    n_runs: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Simulate and test many experiments, over a grid of lengths and effects.

    At an effect size of 0 this is an A/A check of the test on your own data.

    Parameters
    ----------
    simulator : SwitchbackSimulator
        Fitted to the history. Its model also analyses the experiments.
    n_days : int or sequence of int, default=(14, 28)
        The lengths of the experiment.
    effect_sizes : float or sequence of float, default=(0, 0.01, 0.02, 0.05)
        The values of δ. For a policy that lowers the outcome, give negative ones
        and ``alternative="less"``.
    switch_lengths : int or sequence of int, default=1
        The numbers of intervals between switches.
    quantiles : float, "mean" or a sequence of them, default=None
        The quantiles at which to size and to test the effect. By default the model's.
    response : Response, default=None
        The shape of an effect that owes nothing to the model. Its `total` is δ.
    direct_weight, state_weight : float, default=1.0
        With no `response`, the simulator's `direct_effect` and `state_effect` are δ
        times these.
    spillover, design, share, common_share : default=0.0, "fresh", 0.5, 0.0
        As in :meth:`SwitchbackSimulator.sample`.
    method, strata, alternative, confidence_level, n_resamples
        As in :class:`~skcqte.QuantileEffectTest`, but with 199 resamples by default.
    n_runs : int, default=200
        The number of experiments at each point of the grid.
    n_jobs : int, default=None
        The number of joblib workers, processes unless a backend is set.
    random_state : int, Generator or RandomState, default=None
        Seeds the simulated experiments. A row of the result depends neither on `n_jobs`
        nor on the rest of the grid.
    verbose : int, default=0
        If positive, show a progress bar on standard error.

    Returns
    -------
    DataFrame of shape (3 * n_grid_points, 14)
        One row for each `n_days`, `switch_length`, `effect_size`, `quantile` and
        `effect`. `truth` is the true effect, and `relative_truth` its ratio to the
        history's baseline. `rejection_rate` has the Monte Carlo standard error
        `rejection_se`. `coverage` and `width` describe the intervals, `bias` and
        `std_dev` the estimates, and `n_runs` is repeated.

    See Also
    --------
    minimum_detectable_effect : Reads this table for a given power.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import load_flights
    >>> from skcqte.simulation import SwitchbackSimulator, power_analysis
    >>> model = TemporalVCDP(day="day", interval="hour", states=["backlog"])
    >>> simulator = SwitchbackSimulator(model).fit(*load_flights(return_X_y=True))
    >>> table = power_analysis(
    ...     simulator, n_days=28, effect_sizes=[0, 0.5], n_runs=20, random_state=0
    ... )
    >>> table.query("effect == 'direct'")["rejection_rate"].round().tolist()
    [0.0, 1.0]
    """
    if not isinstance(simulator, SwitchbackSimulator):
        raise ValueError("simulator must be a fitted SwitchbackSimulator.")
    check_is_fitted(simulator)
    model = simulator.estimator_
    past = simulator.estimator_.experiment_
    procedure = Procedure.checked(
        method, strata, n_resamples, alternative, confidence_level
    )
    quantiles = check_quantiles(model.fit_.quantile if quantiles is None else quantiles)
    points = _grid(n_days, switch_lengths, effect_sizes)
    weights = {"direct": direct_weight, "state": state_weight}
    weights = {
        f"{k}_effect": check_number(v, f"{k}_weight") for k, v in weights.items()
    }
    scenarios = [
        simulator.scenario(
            days,
            length,
            design,
            share,
            response,
            spillover=spillover,
            common_share=common_share,
        )
        for days, length, _ in points
    ]
    scenarios = [
        _sized(scenario, point[2], weights)
        for scenario, point in zip(scenarios, points, strict=True)
    ]
    trial = Trial(
        simulator.history(quantiles),
        resolve_seed(random_state),
        model._model(),
        read_strata(simulator.history_, strata, past.places.day, past.days),
        procedure,
    )
    n_runs = check_most(check_count(n_runs, "n_runs", 2), "runs")
    found, notes = run_trials(trial, scenarios, n_runs, n_jobs, verbose)
    emit(notes)
    return _tabulate(points, trial, Measures(*found))


def _sized(scenario: Scenario, size: float, weights: dict[str, Any]) -> Scenario:
    if scenario.response is not None:
        return replace(scenario, response=replace(scenario.response, total=size))
    return replace(scenario, **{name: size * w for name, w in weights.items()})


def _grid(n_days: Any, switch_lengths: Any, effect_sizes: Any) -> list[tuple[Any, ...]]:
    sizes = [
        check_number(size, "Each of the effect_sizes")
        for size in check_grid(effect_sizes, "effect_sizes")
    ]
    days = check_grid(n_days, "n_days")
    lengths = check_grid(switch_lengths, "switch_lengths")
    return list(itertools.product(days, lengths, sizes))


def _tabulate(
    points: list[tuple[Any, ...]], trial: Trial, trials: Measures
) -> pd.DataFrame:
    keys = [
        (*point, quantile, effect)
        for point in points
        for quantile in trial.history.quantiles
        for effect in EFFECTS
    ]
    n_runs = len(trials.truth)
    rate = trials.rejected.mean(axis=0)
    baselines = [abs(s) or np.nan for s in trial.history.usual_outcome.sum(axis=(0, 1))]
    return pd.DataFrame(keys, columns=_GRID).assign(
        truth=trials.truth[0],
        relative_truth=trials.truth[0] / np.tile(np.repeat(baselines, 3), len(points)),
        rejection_rate=rate,
        rejection_se=np.sqrt(rate * (1 - rate) / n_runs),
        coverage=trials.covered.mean(axis=0),
        width=trials.width.mean(axis=0),
        bias=trials.error.mean(axis=0),
        std_dev=trials.error.std(axis=0, ddof=1),
        n_runs=n_runs,
    )


def minimum_detectable_effect(table: pd.DataFrame, power: float = 0.8) -> pd.DataFrame:
    """Return the smallest effects that a test finds with a given power.

    Each is interpolated between two neighbouring effect sizes of the table, where
    the rejection rate last rises through `power`.

    Parameters
    ----------
    table : DataFrame
        From :func:`power_analysis`, with effect sizes of one sign.
    power : float, default=0.8
        The rejection rate to reach.

    Returns
    -------
    DataFrame of shape (n_groups, 3)
        Indexed by `n_days`, `switch_length`, `quantile` and `effect`. The columns
        are δ as `effect_size`, and the `truth` and `relative_truth` that it gives.
        They are NaN unless the table has sizes on both sides of the answer.

    Examples
    --------
    >>> from skcqte import TemporalVCDP, simulation
    >>> from skcqte.datasets import load_flights
    >>> model = TemporalVCDP(day="day", interval="hour", states=["backlog"])
    >>> simulator = simulation.SwitchbackSimulator(model)
    >>> table = simulation.power_analysis(
    ...     simulator.fit(*load_flights(return_X_y=True)),
    ...     n_days=28, effect_sizes=[0, 0.1, 0.2, 0.4], n_runs=20, random_state=0,
    ... )
    >>> smallest = simulation.minimum_detectable_effect(table)
    >>> bool(0 < smallest.loc[(28, 1, 0.5, "direct"), "effect_size"] < 0.2)
    True
    """
    check_fraction(power, "power")
    if table["effect_size"].min() < 0 < table["effect_size"].max():
        raise ValueError("The table has effect sizes of both signs. Keep one sign.")
    columns = ["effect_size", "truth", "relative_truth"]

    def crossing(curve: pd.DataFrame) -> pd.Series:
        curve = curve.sort_values("effect_size", key=np.abs)
        rate = curve["rejection_rate"].to_numpy()
        values = curve[columns].to_numpy()
        below = np.flatnonzero(rate < power)
        if not len(below) or below[-1] == len(rate) - 1:
            return pd.Series(np.nan, columns)
        i = below[-1]
        share = (power - rate[i]) / (rate[i + 1] - rate[i])
        return pd.Series(values[i] + share * (values[i + 1] - values[i]), columns)

    groups = table.groupby([key for key in _GRID if key != "effect_size"], sort=False)
    return groups[[*columns, "rejection_rate"]].apply(crossing)
