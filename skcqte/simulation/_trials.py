"""Many simulated experiments, each fitted and tested, spread over workers."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skcqte._engine import inference
from skcqte._engine.parallel import run_tasks
from skcqte._engine.procedure import Procedure
from skcqte._engine.statistics import MAIN
from skcqte._estimators.base import EffectModel
from skcqte._findings import Finding
from skcqte._panel.build import Experiment
from skcqte._typing import Bools, Floats, Ints
from skcqte._validation import resolve_seed
from skcqte.simulation._experiments import Scenario, Simulated, simulate
from skcqte.simulation._history import History

_RUNS_PER_TASK = 10
_TASK_ROWS = 2**22


class Measures(NamedTuple):
    """Each of shape (n_runs, n_scenarios * n_levels * 3)."""

    truth: Floats
    rejected: Bools
    covered: Bools
    width: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class Trial:
    """What a worker needs to simulate and test experiments."""

    model: EffectModel
    history: History
    strata: Ints
    procedure: Procedure
    seed: int

    def __call__(self, scenario: Scenario, runs: range) -> tuple[Floats, list[Finding]]:
        """Return (n_runs, n_measures, n_levels, 3), and the first run's warnings."""
        results, notes = zip(*(self._run(scenario, run) for run in runs), strict=True)
        return np.array(results), notes[0]

    def experiments(
        self, scenario: Scenario, run: int
    ) -> tuple[list[Experiment], Simulated, int]:
        """Return a run's experiment at each level, and the seed of its test."""
        # Scenarios share their days and draws, so that their differences are smooth.
        rng = np.random.default_rng([self.seed, run])
        seed, past = resolve_seed(rng), self.history.past
        made = simulate(self.history, scenario, rng)
        layout = past.layout.with_arm(["forecast"] * bool(self.history.forecast_weeks))
        found = [
            replace(past, layout=layout, panel=panel, days=made.days)
            for panel in made.panels
        ]
        return found, made, seed

    def _run(self, scenario: Scenario, run: int) -> tuple[Any, list[Finding]]:
        experiments, (_, truth, sources, _), seed = self.experiments(scenario, run)
        fits, notes = [], []
        for experiment, level in zip(experiments, self.history.levels, strict=True):
            if problems := self.model.problems(experiment):
                raise ValueError(problems[0])
            fit, found = self.model.solve(experiment, level)
            fits.append(fit)
            notes += found
        evidence, found = self.procedure.run(fits, seed, self.strata[sources], n_jobs=1)
        result = inference.Inference(*(part[:, MAIN] for part in evidence.inference))
        level = self.procedure.confidence_level
        measures = Measures(
            truth,
            inference.rejects(result.p_value, level),
            ((result.ci_low <= truth) & (truth <= result.ci_high)),
            result.ci_high - result.ci_low,
            result.estimate - truth,
        )
        return measures, notes + found


def run_trials(
    trial: Trial,
    scenarios: Sequence[Scenario],
    n_runs: int,
    n_jobs: int | None,
    verbose: int,
) -> tuple[Floats, list[Finding]]:
    """Return (n_measures, n_runs, n_columns), and each scenario's first warnings."""
    rows = np.prod(trial.history.past.layout.shape) * max(s.n_days for s in scenarios)
    work = rows * len(trial.history.levels) * trial.procedure.n_resamples
    step = int(np.clip(_TASK_ROWS // work, 1, _RUNS_PER_TASK))
    stretches = [range(n_runs)[i : i + step] for i in range(0, n_runs, step)]
    tasks = list(itertools.product(scenarios, stretches))
    sizes = [len(runs) for _, runs in tasks]
    done = run_tasks(
        trial,
        tasks,
        sizes,
        n_jobs=n_jobs,
        verbose=verbose,
        unit="runs",
        prefer="processes",
    )
    measures, notes = zip(*done, strict=True)
    n_measures = measures[0].shape[1]
    by_run = np.concatenate(measures).reshape(len(scenarios), n_runs, n_measures, -1)
    return (
        by_run.transpose(2, 1, 0, 3).reshape(n_measures, n_runs, -1),
        list(dict.fromkeys(itertools.chain(*notes[:: len(stretches)]))),
    )
