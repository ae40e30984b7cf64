"""Many simulated experiments, each fitted and tested, spread over workers."""

import itertools
from abc import ABCMeta, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skcqte._findings import Finding
from skcqte._messages import Message
from skcqte._models.base import Model
from skcqte._models.statistics import MAIN
from skcqte._panel.build import Experiment
from skcqte._resampling import inference
from skcqte._resampling.parallel import run_tasks
from skcqte._resampling.procedure import Procedure
from skcqte._typing import Bools, Floats, Ints
from skcqte._validation import resolve_seed
from skcqte.exceptions import NotIdentifiedError
from skcqte.simulation._experiments import Scenario, Simulated, simulate
from skcqte.simulation._history import History

_MOST_PER_TASK = 10
_TASK_ROWS = 2**22


class Measures(NamedTuple):
    """Each of shape (n_runs, n_scenarios * n_quantiles * 3)."""

    truth: Floats
    rejected: Bools
    covered: Bools
    width: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class Simulator(metaclass=ABCMeta):
    """What a worker needs to simulate experiments, each known by its number."""

    history: History
    seed: int

    @property
    @abstractmethod
    def n_resamples(self) -> int:
        """About how many times one simulated experiment is refitted."""

    @abstractmethod
    def measure(self, scenario: Scenario, number: int) -> tuple[Any, list[Finding]]:
        """Return one experiment's measures, and its warnings."""

    def __call__(
        self, scenario: Scenario, numbers: range
    ) -> tuple[Floats, list[Finding]]:
        """Return the experiments' measures, stacked, and the first one's warnings."""
        results, notes = zip(*(self.measure(scenario, i) for i in numbers), strict=True)
        return np.array(results), notes[0]

    def experiments(
        self, scenario: Scenario, number: int
    ) -> tuple[list[Experiment], Simulated, int]:
        """Return one experiment at each quantile, and the seed of its test."""
        # Scenarios share their days and draws, so that their differences are smooth.
        rng = np.random.default_rng([self.seed, number])
        seed = resolve_seed(rng)
        past = self.history.past
        made = simulate(self.history, scenario, rng)
        layout = past.layout.with_arm(
            ["forecast"] if self.history.forecast_weeks else []
        )
        found = [
            replace(past, layout=layout, panel=panel, days=made.days)
            for panel in made.panels
        ]
        return found, made, seed


@dataclass(frozen=True, eq=False)
class Trial(Simulator):
    """Simulated experiments, each with a whole test."""

    model: Model
    strata: Ints
    procedure: Procedure

    @property
    def n_resamples(self) -> int:
        """The test's number of replicates."""
        return self.procedure.n_resamples

    def measure(self, scenario: Scenario, number: int) -> tuple[Any, list[Finding]]:
        """Return one experiment's `Measures` (n_quantiles, 3), and its warnings."""
        experiments, (_, truth, sources, _), seed = self.experiments(scenario, number)
        fits = []
        notes = []
        for experiment, quantile in zip(
            experiments, self.history.quantiles, strict=True
        ):
            if problems := self.model.problems(experiment):
                raise NotIdentifiedError(Message(problems[0]))
            fitted = self.model.solve(experiment, quantile)
            fits.append(fitted.fit)
            notes += fitted.findings
        evidence, found = self.procedure.test(
            fits, seed, self.strata[sources], n_jobs=1
        )
        result = inference.Inference(*(part[:, MAIN] for part in evidence.inference))
        confidence = self.procedure.confidence_level
        measures = Measures(
            truth,
            inference.rejects(result.p_value, confidence),
            ((result.ci_low <= truth) & (truth <= result.ci_high)),
            result.ci_high - result.ci_low,
            result.estimate - truth,
        )
        return measures, notes + found


def run_trials(
    trial: Simulator,
    scenarios: Sequence[Scenario],
    n_runs: int,
    n_jobs: int | None,
    verbose: int,
) -> tuple[Floats, list[Finding]]:
    """Return (n_measures, n_runs, n_columns), and each scenario's first warnings."""
    rows = np.prod(trial.history.past.layout.shape) * max(s.n_days for s in scenarios)
    work = rows * len(trial.history.quantiles) * trial.n_resamples
    step = int(
        np.clip(_TASK_ROWS // work // 2 * 2, 2, _MOST_PER_TASK)
    )  # keeps pairs whole
    stretches = [range(n_runs)[i : i + step] for i in range(0, n_runs, step)]
    tasks = list(itertools.product(scenarios, stretches))
    sizes = [len(numbers) for _, numbers in tasks]
    done = run_tasks(
        trial,
        tasks,
        sizes,
        n_jobs=n_jobs,
        verbose=verbose,
        unit="simulations",
        prefer="processes",
    )
    measures, notes = zip(*done, strict=True)
    n_measures = measures[0].shape[1]
    by_trial = np.concatenate(measures).reshape(len(scenarios), n_runs, n_measures, -1)
    return (
        by_trial.transpose(2, 1, 0, 3).reshape(n_measures, n_runs, -1),
        list(dict.fromkeys(itertools.chain(*notes[:: len(stretches)]))),
    )
