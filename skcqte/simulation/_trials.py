"""Many simulated experiments, each fitted and tested, spread over workers."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skcqte._engine import inference
from skcqte._engine.parallel import run_tasks
from skcqte._engine.procedure import Procedure
from skcqte._engine.simulation import Scenario, simulate
from skcqte._estimators.base import EffectModel
from skcqte._panel.build import Experiment
from skcqte._typing import Bools, Floats, Ints
from skcqte._validation import resolve_seed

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
    past: Experiment
    history: list[Any]  # its fit at each level
    strata: Ints
    procedure: Procedure
    seed: int

    def __call__(self, scenario: Scenario, runs: range) -> tuple[Floats, list[str]]:
        """Return (n_runs, n_measures, n_levels, 3), and the first run's warnings."""
        results, notes = zip(*(self._run(scenario, run) for run in runs), strict=True)
        return np.array(results), notes[0]

    def _run(self, scenario: Scenario, run: int) -> tuple[Measures, list[str]]:
        # Scenarios share their days and draws, so that their differences are smooth.
        rng = np.random.default_rng([self.seed, run])
        seed = resolve_seed(rng)
        panels, truth, sources = simulate(self.history, scenario, rng)
        layout, fits, notes = self.past.layout.with_arm(), [], []
        for panel, past in zip(panels, self.history, strict=True):
            experiment = replace(
                self.past, layout=layout, panel=panel, days=np.arange(len(sources))
            )
            if problems := self.model.problems(experiment):
                raise ValueError(problems[0])
            fit, found = self.model.solve(experiment, past.level)
            fits.append(fit)
            notes += found
        evidence, found = self.procedure.run(fits, seed, self.strata[sources], n_jobs=1)
        result = inference.Inference(*(part[:, :3] for part in evidence.inference))
        measures = Measures(
            truth,
            inference.rejects(result.p_value, self.procedure.confidence_level),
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
) -> tuple[Measures, list[str]]:
    """Run each scenario, and return the warnings of its first run too."""
    rows = np.prod(trial.past.layout.shape) * max(s.n_days for s in scenarios)
    work = rows * len(trial.history) * trial.procedure.n_resamples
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
    n_measures = len(Measures._fields)
    by_run = np.concatenate(measures).reshape(len(scenarios), n_runs, n_measures, -1)
    return (
        Measures(*by_run.transpose(2, 1, 0, 3).reshape(n_measures, n_runs, -1)),
        list(dict.fromkeys(itertools.chain(*notes[:: len(stretches)]))),
    )
