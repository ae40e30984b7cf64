"""Replicates that re-randomise the schedule over the same days, and estimate again.

The fixed effects, the weights, the model of the noise and what a quantile is
conditional on stay as they were fitted. All that involves the arms is computed anew.
`pivots` puts what is found on the scale of the schedule that ran.
"""

from abc import ABCMeta, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from skcqte._models.draws import uniforms
from skcqte._models.lag.averaging import Mixture
from skcqte._models.lag.estimate import Estimator
from skcqte._models.lag.kernels import cross_products
from skcqte._models.lag.quantiles import Shape
from skcqte._models.lag.randomisation import choose_shuffle
from skcqte._solver.jit import plain
from skcqte._solver.products import aligned
from skcqte._typing import Bools, Floats, Ints, Quantile

_CHUNK_VALUES = 2**20  # of columns at a time: few calls from Python, for threads to pay
_MAX_TRIES = 50  # where half of all draws fail, that leaves a chance of 1e-15


class Fitted(NamedTuple):
    """What the replicates need of one quantile's fit."""

    quantile: Quantile
    statistics: Floats
    state_slopes: Floats
    open_total: Mixture | None


class Replicates(metaclass=ABCMeta):
    """What a worker needs to compute any stretch of the replicates.

    A bootstrap replicate is the estimate plus the effect found in the residuals. A
    permutation, which has `strata`, leaves the response in.
    """

    n_normals = 0  # that a replicate draws from a posterior

    def __init__(
        self,
        estimator: Estimator,
        fits: Sequence[Fitted],
        seed: int,
        strata: Ints | None,
    ) -> None:
        self.estimator = estimator
        self.fits = fits
        self.seed = seed
        self.permutes = strata is not None
        self.estimates = np.array([fit.statistics for fit in fits])
        problem = estimator.problem
        whitened = estimator.mean.whitened
        self.shuffle = choose_shuffle(problem.timeline, strata)
        self.arms = problem.timeline.completed
        self.series = problem.timeline.series(self.arms[None])

        total, real = self._prepare()
        self.inflation = 1 / (1 - whitened.feedback(total))
        targets = whitened.residuals
        k = len(problem.covariates)
        if self.permutes:
            targets = problem.targets - whitened.coef[:k].T @ problem.covariates
        parts = whitened.covariates, whitened.partialled(targets), real
        self.cuts = np.cumsum([len(part) for part in parts])
        self.others = aligned(self.cuts[-1], len(problem.size))
        self.others[:, : len(problem.size)] = np.vstack(parts)

        if quantiles := [fit.quantile for fit in fits if fit.quantile != "mean"]:
            self.shape = (
                Shape.prepare(whitened, targets[0])
                if self.permutes
                else estimator.shape
            )
            self.solvers = [self.shape.screened(quantile) for quantile in quantiles]

    @abstractmethod
    def _prepare(self) -> tuple[Floats, Floats]:
        """Return the total's weights, and whitened columns to multiply the lags by."""

    @abstractmethod
    def _refit(
        self, series: Floats, uniform: Floats, normal: Floats
    ) -> tuple[Floats, Bools]:
        """Return the replicates, and which schedules were of no use."""

    @property
    def step(self) -> int:
        """The number of schedules to refit at a time."""
        per_row = len(self.series)
        if self.fits[0].quantile != "mean":
            per_row = 2 * len(self.estimator.shape_spans)
        return max(1, _CHUNK_VALUES // (per_row * self.arms.size))

    def __call__(self, start: int, count: int) -> Floats:
        """Return (count, n_quantiles, n_new_arms, n_statistics)."""
        step = self.step
        result = np.empty((count, len(self.fits), *self.estimates.shape[1:]))
        waiting = np.arange(count)
        extra = uniforms(self.seed, 2 * _MAX_TRIES, start, count, 1 + self.n_normals)
        uniform = extra[:, 0]
        normal = ndtri(np.maximum(extra[:, 1:], 1e-16))
        for attempt in range(_MAX_TRIES):
            stream = 2 * attempt + self.permutes
            draws = uniforms(self.seed, stream, start, count, self.shuffle.n_draws)
            failed = []
            for first in range(0, len(waiting), step):
                some = waiting[first : first + step]
                result[some], useless = self._refit(
                    self._rerandomised(draws[some]), uniform[some], normal[some]
                )
                failed.append(some[useless])
            if not len(waiting := np.concatenate(failed)):
                return result
        raise ValueError(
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

    def _shapes(self, series: Floats, states: Floats) -> Floats:
        """Return what each quantile adds, given the effects found in the states."""
        estimator = self.estimator
        lags = estimator.problem.timeline.columns(estimator.shape_spans, series)
        columns = self.shape.columns(lags)
        mean = self.shape.mean(columns)
        found = [
            np.einsum(
                "asp,bp->bas", estimator.shape_contrasts, solver.solve(columns) - mean
            )
            + states @ fit.state_slopes
            for fit, solver in zip(self.fits, self.solvers, strict=True)
        ]
        return np.stack(found, axis=1)
