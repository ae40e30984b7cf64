"""Replicates that re-randomise the schedule over the same days, and estimate again.

The fixed effects, the weights, the model of the noise and what a quantile is
conditional on stay as they were fitted. All that involves the arms is computed anew.
`pivots` puts what is found on the scale of the schedule that ran.
"""

from abc import ABCMeta, abstractmethod
from collections.abc import Sequence

import numpy as np

from skcqte._models.draws import uniforms
from skcqte._models.lag.estimate import Estimator
from skcqte._models.lag.kernels import cross_products
from skcqte._models.lag.problem import Problem
from skcqte._models.lag.quantiles import QuantileProblem
from skcqte._models.lag.randomisation import Shuffle, choose_shuffle, redraw
from skcqte._solver.jit import plain
from skcqte._solver.products import aligned
from skcqte._typing import Bools, Floats, Ints, Quantile, is_level
from skcqte.exceptions import NotIdentifiedError

_CHUNK_VALUES = 2**20  # of columns at a time: few calls from Python, for threads to pay
_MAX_TRIES = 50  # where half of all draws fail, that leaves a chance of 1e-15


def _choose(problem: Problem, seed: int, strata: Ints | None) -> Shuffle:
    """Draw by any recorded design, once for all outcomes. Strata need whole days."""
    design = problem.setup.design
    if design is None or (strata is not None and strata.any()):
        return choose_shuffle(problem.timeline, strata)
    shared = problem.panel.shared
    if (key := (design, seed)) not in shared:
        shared[key] = redraw(problem.timeline, design, seed)
    return shared[key] or choose_shuffle(problem.timeline, strata)


class Rerandomisation(metaclass=ABCMeta):
    """What a worker needs to find the effects under any stretch of other schedules.

    They are found in the residuals, and so are errors. A permutation, which has
    `strata`, leaves the response in.
    """

    def __init__(
        self,
        estimator: Estimator,
        quantiles: Sequence[Quantile],
        seed: int,
        strata: Ints | None,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.seed = seed
        self.permutes = strata is not None
        problem = estimator.problem
        whitened = estimator.mean.whitened
        self.shuffle = _choose(problem, seed, strata)
        self.arms = problem.timeline.completed
        self.series = problem.timeline.series(self.arms[None])

        targets = whitened.residuals
        k = len(problem.covariates)
        if self.permutes:
            targets = problem.targets - whitened.coef[:k].T @ problem.covariates
        parts = (
            whitened.covariates,
            whitened.partialled_targets(targets),
            self._prepare(),
        )
        self.cuts = np.cumsum([len(part) for part in parts])
        self.others = aligned(self.cuts[-1], len(problem.size))
        self.others[:, : len(problem.size)] = np.vstack(parts)

        self.levels = [one for one in quantiles if is_level(one)]
        if self.levels:
            self.quantile_problem = (
                QuantileProblem.prepare(whitened, estimator.gap_spans, targets[0])
                if self.permutes
                else estimator.quantile_problem
            )
            self.solvers = list(map(self.quantile_problem.screened, self.levels))

    @abstractmethod
    def _prepare(self) -> Floats:
        """Return any further whitened columns to multiply the lags by."""

    @abstractmethod
    def _refit(self, series: Floats) -> tuple[Floats, Bools]:
        """Return the effects, and which schedules were of no use."""

    @property
    def step(self) -> int:
        """The number of schedules to refit at a time."""
        per_row = len(self.series)
        if is_level(self.quantiles[0]):
            per_row = 2 * len(self.estimator.gap_spans)
        return max(1, _CHUNK_VALUES // (per_row * self.arms.size))

    def __call__(self, start: int, count: int) -> Floats:
        """Return (count, n_quantiles, n_new_arms, n_statistics)."""
        step = self.step
        shape = self.estimator.mean.contrasts.shape[:2]
        result = np.empty((count, len(self.quantiles), *shape))
        waiting = np.arange(count)
        for attempt in range(_MAX_TRIES):
            stream = 2 * attempt + self.permutes
            draws = uniforms(self.seed, stream, start, count, self.shuffle.n_draws)
            failed = []
            for first in range(0, len(waiting), step):
                some = waiting[first : first + step]
                result[some], useless = self._refit(self._rerandomised(draws[some]))
                failed.append(some[useless])
            if not len(waiting := np.concatenate(failed)):
                return result
        raise NotIdentifiedError(
            "The schedule cannot be re-randomised in enough ways to measure the "
            "noise. Run the experiment for longer, with more switches."
        )

    def _rerandomised(self, draws: Floats) -> Floats:
        """Return the series (n_exposures, count, n_rows) of other schedules."""
        times = self.shuffle.apply(draws)
        timeline = self.estimator.problem.timeline
        if times.shape[2] > 1:
            arms = self.arms[times, np.arange(self.arms.shape[1])]
            return timeline.while_open(timeline.series(arms))
        # All regions move as one, so every series is only put in another order.
        by_time = self.series.reshape(-1, *self.arms.shape)
        moved = by_time.take(times[..., 0], axis=1)
        return timeline.while_open(moved.reshape(len(by_time), len(times), -1))

    def _products(self, series: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the lags' products with themselves, the targets and those columns."""
        problem = self.estimator.problem
        whitened = self.estimator.mean.whitened
        _, count, n = series.shape
        p = len(whitened.spans)
        gram = np.empty((count, p, p))
        cross = np.empty((count, p, len(self.others)))
        fixed_effects = problem.fixed_effects
        noise = whitened.filter
        cross_products(
            plain(series),
            plain(whitened.spans),
            problem.timeline.layout,
            fixed_effects.arrays,
            noise.arrays,
            plain(self.others),
            (np.empty(n), fixed_effects.scratch(), noise.scratch(), aligned(p, n)),
            gram,
            cross,
        )
        covariates, targets, real = np.split(cross, self.cuts[:-1], axis=2)
        return gram - covariates @ covariates.swapaxes(1, 2), targets, real

    def _gaps(self, series: Floats, states: Floats) -> Floats:
        """Return what each quantile adds, given the effects found in the states."""
        estimator = self.estimator
        lags = estimator.problem.timeline.columns(estimator.gap_spans, series)
        columns = self.quantile_problem.columns(lags)
        mean = self.quantile_problem.mean(columns)
        found = []
        for level, solver in zip(self.levels, self.solvers, strict=True):
            coef = estimator.pooled_gaps(level, solver.solve(columns) - mean)
            own = np.einsum("asp,bp->bas", estimator.gap_contrasts, coef)
            found.append(own + states @ estimator.gap(level).state_slopes)
        return np.stack(found, axis=1)
