"""Replicates that move the schedule over the same days, and refit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcqte._engine.resampling import uniforms
from skcqte._lag.identify import Columns
from skcqte._lag.moves import Move, choose_move
from skcqte._lag.problem import Problem
from skcqte._lag.regression import Location, locate
from skcqte._lag.shape import shape, shape_statistics
from skcqte._typing import Bools, Floats, Ints, Level

_CHUNK_VALUES = 2**18
_MAX_OVERLAP = 0.95
_MAX_TRIES = 50


@dataclass(frozen=True, eq=False)
class Refitter:
    """What a worker needs to compute any stretch of the replicates.

    The fit is equivariant: a response that is put back under a moved schedule comes
    out again exactly. So a bootstrap replicate is the estimate plus the effect found
    in data without the response.
    """

    problem: Problem
    columns: Columns
    levels: Sequence[Level]
    move: Move
    seed: int
    targets: Floats
    original: Location
    reference: Floats | None  # the original lags, for the bootstrap
    estimates: Floats  # (n_levels, n_new_arms, n_statistics)

    @classmethod
    def make(
        cls,
        problem: Problem,
        columns: Columns,
        levels: Sequence[Level],
        estimates: Floats,
        seed: int,
        strata: Ints | None,
    ) -> "Refitter":
        """Prepare permutations if there are strata, and otherwise the bootstrap."""
        lags = problem.timeline.lags(columns.n_lags)[:, columns.kept]
        original = locate(problem, columns, lags, problem.targets)
        move, targets = choose_move(problem.timeline, strata), problem.targets
        reference = None
        if strata is None:
            reference = problem.levels.remove(lags[0])
            coef = original.coef[0, len(problem.covariates) :]
            targets = targets - np.einsum("pj,pn->jn", coef, reference[: len(coef)])
        return cls(
            problem,
            columns,
            levels,
            move,
            seed,
            targets,
            original,
            reference,
            estimates,
        )

    def __call__(self, start: int, count: int) -> Floats:
        """Return (count, n_levels, n_new_arms, n_statistics)."""
        per_row = 2 * len(self.columns.kept) + len(self.targets) + len(self.levels)
        step = max(1, _CHUNK_VALUES // (per_row * len(self.problem.size)))
        result = np.empty((count, *self.estimates.shape))
        waiting = np.arange(count)
        for attempt in range(_MAX_TRIES):
            stream = 2 * attempt + (self.reference is None)
            draws = uniforms(self.seed, stream, start, count, self.move.n_draws)
            failed = []
            for first in range(0, len(waiting), step):
                some = waiting[first : first + step]
                result[some], useless = self._refit(self.move.apply(draws[some]))
                failed.append(some[useless])
            if not len(waiting := np.concatenate(failed)):
                return result
        raise ValueError(
            "The schedule cannot be moved in enough ways to measure the noise. Run "
            "the experiment for longer, with more switches."
        )

    def _refit(self, arms: Ints) -> tuple[Floats, Bools]:
        """Return the replicates, and which schedules were of no use."""
        problem, columns, original = self.problem, self.columns, self.original
        lags = problem.timeline.lags(columns.n_lags, arms)
        if len(columns.kept) < lags.shape[1]:
            lags = lags[:, columns.kept]
        found = locate(problem, columns, lags, self.targets, self.reference)
        effects = found.statistics[:, None]
        if self.levels[0] != "mean":
            coef, spread = shape(
                problem, lags[:, : columns.n_inside], found, self.levels
            )
            effects = effects + shape_statistics(problem, columns, coef, spread)

        # A moved schedule can hold more or less information than the one that ran.
        scale = np.where(found.scale > 0, found.scale, np.inf)
        factor = original.scale / scale
        useless: Any = (factor[..., :2] < 1e-3).any(axis=(1, 2))
        if self.reference is None:
            return effects * factor[:, None], useless
        # So far as it overlaps that one, its noise went out with the response. The
        # value at which a randomisation test would just reject puts it back.
        overlap = ((found.weights @ found.shared[:, None]) * original.weights).sum(
            axis=-1
        )
        overlap /= scale * np.where(original.scale > 0, original.scale, np.inf)
        useless |= (overlap[..., 0] > _MAX_OVERLAP).any(axis=1)
        factor /= 1 - np.minimum(overlap, _MAX_OVERLAP)
        return self.estimates + effects * factor[:, None], useless
