"""Carryover that is learnt from the schedule, in place of the state model.

The paper carries a policy's effect forward by Φ(t), which is how the market's own
shocks persist. Here each state is regressed on the lags of the arms, with the open
horizon of the lag model. That gives its shift x(t) under a launch, and the effects are
Σ γ(t) and Σ β(t)' x(t) as before. What an arm does to the states in its own interval
counts as direct.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from skcqte._models.fit import Replicator
from skcqte._models.lag.closed_form import mean_errors
from skcqte._models.lag.estimate import Estimator, few_groups
from skcqte._models.lag.identification import open_columns
from skcqte._models.lag.open_horizon import OpenHorizon
from skcqte._models.lag.pivots import OpenPermutations
from skcqte._models.lag.problem import Problem, Setup
from skcqte._models.statistics import SOURCES, Statistics
from skcqte._models.vcdp.dynamics import or_zero
from skcqte._models.vcdp.effects import Shift, arms_shift
from skcqte._models.vcdp.estimation import target_sizes
from skcqte._models.vcdp.fit import VCDPFit
from skcqte._panel.arrays import Panel, neighbor_mean
from skcqte._storage import NOT_STORED, record
from skcqte._typing import Floats, Ints


def schedule_problem(panel: Panel, setup: Setup) -> Problem | None:
    """Return the outcome's regression on the lags, if the schedule shows any response.

    It does not where the arms alternate at every interval, as the paper's do.
    """
    if panel.alternates():
        return None
    problem = Problem.prepare(panel, setup, robust=False)
    return None if open_columns(problem) is None else problem


def fit_response(
    panel: Panel, setup: Setup, series: Floats, slopes: Floats
) -> OpenHorizon | None:
    """Return the posterior of Σ_t slope(t) x(t), where x is the response of a series.

    `series` is shaped as the outcome, and `slopes` as its cells. A cell's response is
    in proportion to the outcome there, whatever the origin and the units of the series.
    It counts in the regression by what it adds to that sum. The result is None if the
    series adds nothing.
    """
    present = panel.present
    counts = np.maximum(present.sum(axis=2, keepdims=True), 1)
    means = (series * present).sum(axis=2, keepdims=True) / counts
    added = (series - means) * present * np.abs(slopes)[..., None]
    size = target_sizes([panel])[0][..., 0] * np.abs(slopes / _largest(slopes))
    if not added[size > 0].any():
        return None
    size *= _largest(added) / _largest(size)
    problem = Problem.prepare(panel.with_outcome(added), setup, False, size.ravel())
    # The paper's total has every cell in full, also one that some days lack.
    problem = replace(problem, open_shares=np.ones(size.size))
    if (columns := open_columns(problem)) is None:
        return None
    names = Statistics(others=SOURCES * bool(panel.terms.from_neighbors.any()))
    found = OpenHorizon.fit(problem, columns, names)
    return replace(found, unit=problem.cell_size * np.sign(slopes).ravel())


def _largest(values: Floats) -> float:
    return float(np.abs(values).max()) or 1.0


def _state_slopes(fit: VCDPFit) -> Floats:
    """Return what a cell's states add to the day: (n_intervals, n_regions, n_states).

    With the neighbours' states in the model, a region's count in theirs too.
    """
    terms = fit.panel.terms
    coef = or_zero(fit.outcome.coef[:, :, 0])
    slopes = coef[..., terms.states]
    if terms.has_neighbor_states:
        return slopes + fit.panel.neighbors.T @ coef[..., terms.neighbor_states]
    return slopes


def _fit_states(fit: VCDPFit, setup: Setup) -> dict[int, OpenHorizon]:
    """Return the response of each state that the outcome depends on."""
    panel = fit.panel
    found = {
        j: fit_response(panel, setup, panel.states[:, :, j], slopes)
        for j, slopes in enumerate(np.moveaxis(_state_slopes(fit), 2, 0))
    }
    return {j: one for j, one in found.items() if one is not None}


def _state_shifts(fit: VCDPFit, responses: dict[int, OpenHorizon]) -> Floats:
    """Return x(t), as `ScheduleFit.state_shifts` has it."""
    slopes = np.abs(_state_slopes(fit))
    shifts = np.zeros((2, 2, *slopes.shape))
    for j, found in responses.items():
        whitened = found.whitened
        (by_lag,) = whitened.problem.response(whitened.spans, found.coef, found.lags)
        at_once = by_lag[found.lags.index(0)]
        by_time = np.stack([at_once, by_lag.sum(axis=0) - at_once])
        added = np.stack([by_time.sum(axis=1), by_time[:, 0]])
        own = slopes[..., j]
        shifts[..., j] = added.reshape(2, 2, *own.shape) / np.where(own, own, np.inf)
    return shifts


@record("vcdp schedule")
@dataclass(frozen=True, eq=False, kw_only=True)
class ScheduleFit(VCDPFit):
    """A VCDP whose states' shift is from the schedule. Its state model only predicts.

    A replicate refits the outcome model on resampled days, with the states as they
    were. To that it adds an error from each state's posterior, which holds both the
    noise in the states and the doubt about how long their response lasts.
    """

    setup: Setup
    # By all arms or a region's own, then at once or later, then as the panel's states
    # of one day. None if the schedule does not show it.
    state_shifts: Floats | None
    work: dict[int, OpenHorizon] | None = field(default=None, metadata=NOT_STORED)
    uses_state_model: ClassVar[bool] = False

    @classmethod
    def of(cls, fit: VCDPFit, setup: Setup, is_shown: bool) -> "ScheduleFit":
        """Take over a fit's two models, and learn the states' response."""
        responses = _fit_states(fit, setup) if is_shown else {}
        is_known = is_shown or not fit.panel.terms.n_states
        return cls(
            **vars(replace(fit, carryover="schedule")),
            setup=setup,
            state_shifts=_state_shifts(fit, responses) if is_known else None,
            work=responses,
        )

    @property
    def is_bayesian(self) -> bool:
        """Whether a posterior enters the intervals."""
        return self.state_shifts is not None and bool(self.state_shifts.size)

    @property
    def hidden_effects(self) -> tuple[str, ...]:
        """All but the direct effect, if the schedule hides the states' response."""
        return ("total", "indirect") if self.state_shifts is None else ()

    @property
    def sources_apart(self) -> bool:
        """Whether the total is known, and the schedule tells its sources apart."""
        return self.state_shifts is not None and super().sources_apart

    def responses(self) -> dict[int, OpenHorizon]:
        """Return the states' posteriors, which are fitted again if they were let go."""
        if self.work is not None:
            return self.work
        return {} if self.state_shifts is None else _fit_states(self, self.setup)

    def without_work(self) -> "ScheduleFit":
        """Return the same fit without the arrays that only the replicates need."""
        return replace(self, work=None)

    def shift(self, coefs: Sequence[Floats], own_only: bool = False) -> Shift:
        """Return how far a launch moves the terms, whatever the coefficients are."""
        panel = self.panel
        terms = panel.terms
        arms = arms_shift(panel, own_only)
        shift = np.stack([arms, np.zeros(arms.shape)])
        if self.state_shifts is not None:
            states = self.state_shifts[int(own_only), :, None]
            shift[..., terms.states] = states
            if terms.has_neighbor_states and not own_only:
                around = neighbor_mean(states[..., None], panel.neighbors)
                shift[..., terms.neighbor_states] = around[..., 0]
        return Shift(*shift)

    def _placed(self, state: int, values: Floats, names: Statistics) -> Floats:
        """Put one state's statistics (count, n) among those of the whole fit."""
        placed = np.zeros((len(values), len(list(self.names))))
        placed[:, list(map(self.names.index, names))] = values
        through = self.names.index(Statistics.through(state))
        placed[:, through] = values[:, names.index("indirect")]
        return placed

    def _state_errors(self, seed: int, strata: Ints | None, count: int) -> Floats:
        """Return how far the states' parts lie from their estimates in each replicate.

        A permutation moves the days' schedules as the outcome model's does.
        """
        errors = np.zeros((count, len(list(self.names))))
        for state, found in self.responses().items():
            if strata is None:
                own = mean_errors(found, count)
            else:
                estimator = Estimator(found, few_groups(found))
                permuted = OpenPermutations(estimator, ["mean"], seed, strata)(0, count)
                own = permuted[:, 0] - found.statistics()
            errors += self._placed(state, own[:, 0], found.names)
        return errors

    def replicator(
        self, fits: Sequence[VCDPFit], seed: int, strata: Ints | None, count: int
    ) -> Replicator:
        """Return the function that gives a stretch of `count` replicates of `fits`."""
        errors = []
        for fit in fits:
            assert isinstance(fit, ScheduleFit)
            errors.append(fit._state_errors(seed, strata, count))
        lean = [fit.without_work() for fit in fits]
        refit = super().replicator(lean, seed, strata, count)
        return partial(_replicate, refit, np.stack(errors, axis=1)[:, :, None])


def _replicate(refit: Replicator, errors: Floats, start: int, count: int) -> Floats:
    return refit(start, count) + errors[start : start + count]
