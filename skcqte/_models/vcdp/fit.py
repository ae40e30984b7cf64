"""A fitted VCDP whose state model carries the effect, and its replicates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from skcqte._models.draws import count_orders, uniforms
from skcqte._models.fit import Replicator, control_levels
from skcqte._models.statistics import DIRECT, TOTAL, Statistics
from skcqte._models.vcdp.dynamics import evaluate, join_models, or_zero
from skcqte._models.vcdp.effects import (
    Shift,
    cell_effects,
    day_effects,
    markov_shift,
    statistic_names,
)
from skcqte._models.vcdp.estimation import (
    Chunks,
    confounding_of,
    fit_and_smooth,
    smooth_cells,
    target_sizes,
)
from skcqte._models.vcdp.replicates import draw_chunks, full_schedule
from skcqte._models.vcdp.smoothing import Smoother
from skcqte._models.vcdp.spillover import Confounding, without_each_region
from skcqte._panel.arrays import Panel
from skcqte._solver.cells import fit_location
from skcqte._storage import record
from skcqte._typing import Bools, Floats, Ints, Quantile


@record("regression")
@dataclass(frozen=True, eq=False)
class Regression:
    """The fitted outcome model, with one target, or state model, with one per state."""

    raw: Floats  # (n_intervals, n_regions, n_targets, n_terms), NaN if left out
    coef: Floats  # the same after smoothing
    residuals: Floats  # (n_intervals, n_regions, n_targets, n_days), 0 if absent


@record("vcdp")
@dataclass(frozen=True, eq=False)
class VCDPFit:
    """A fitted model, with all that resampling needs."""

    panel: Panel
    smoother: Smoother
    quantile: Quantile
    outcome: Regression
    state: Regression
    is_baseline_conditional: bool = False  # as it is since release 0.5.0
    carryover: str | None = None  # Before that release, a fit had three effects alone.
    persistence: float | None = None  # if the share of a state that stays is assumed
    uses_state_model: ClassVar[bool] = True
    open_total_name = None

    @property
    def names(self) -> Statistics:
        """The names of the statistics in `effects`."""
        return statistic_names(self.panel.terms) if self.carryover else Statistics()

    @property
    def is_bayesian(self) -> bool:
        """False, since no prior enters."""
        return False

    @property
    def hidden_effects(self) -> tuple[str, ...]:
        """None of the effects, since the state model gives them under any schedule."""
        return ()

    @property
    def sources_apart(self) -> bool:
        """Whether the schedule tells own effects from the neighbours'."""
        return all(one is None or one.pooled.any() for one in self.confounding())

    def _coefs(self) -> list[Floats]:
        """Return both models' coefficients, as one replicate."""
        return [self.outcome.coef[None], self.state.coef[None]]

    def shift(self, coefs: Sequence[Floats], own_only: bool = False) -> Shift:
        """Return how far a launch moves the terms, given both models' coefficients."""
        return markov_shift(coefs[1], self.panel, own_only)

    def effects_of(self, coefs: Sequence[Floats]) -> Floats:
        """Return the statistics (n_replicates, n_targets, n) for any coefficients."""
        terms = self.panel.terms
        own = self.shift(coefs, own_only=True) if "own" in self.names else None
        found = day_effects(coefs[0], self.shift(coefs), terms, own)
        return found[..., : len(list(self.names))]

    def cell_effects(self, own_only: bool = False) -> Floats:
        """Return total, direct and indirect effects: (n_intervals, n_regions, 3).

        With `own_only`, whatever reaches a region through its neighbours is cut.
        """
        coefs = self._coefs()
        return cell_effects(coefs[0], self.shift(coefs, own_only))[0, :, :, 0]

    def region_sources(self) -> Floats:
        """Return each region's total, own effect and spillover: (n_regions, 3)."""
        total, own = (
            self.cell_effects(own_only)[..., TOTAL].sum(axis=0)
            for own_only in (False, True)
        )
        return np.column_stack([total, own, total - own])

    def effects(self) -> Floats:
        """Return the effects on the whole day: (1, n_statistics)."""
        return self.effects_of(self._coefs())[0]

    def residuals(self) -> Floats:
        """Return the outcome's residuals, with 0 where a row is absent."""
        return self.outcome.residuals[:, :, 0]

    def baseline(self) -> float:
        """Return the mean of the fitted quantile in control rows, summed over cells.

        Other rows are left out, since the carryover may be far off.
        """
        outcome = self.panel.outcome
        if self.quantile == "mean" or not self.is_baseline_conditional:
            return float(control_levels(self.panel, outcome, self.quantile).sum())
        fitted = outcome - self.residuals()
        return float(control_levels(self.panel, fitted, "mean").sum())

    def baseline_errors(self, errors: Floats) -> Floats:
        """Return the control rows' part of each error in the arms' contrast."""
        treated = self.panel.arms[self.panel.present].mean()
        return -treated * errors[:, 0, DIRECT]

    def open_shares(self) -> Floats:
        """Return ones, since the paper's total sums over all cells."""
        return np.ones(self.panel.present.shape[:2])

    def shares_work_with(self, other: Any) -> bool:
        """Say whether the fits differ in their quantile and outcome alone."""

        def inputs(fit: VCDPFit) -> list[Any]:
            panel = fit.panel
            smoother = fit.smoother
            weights = [smoother.time, smoother.state_time, smoother.space]
            return [panel.design, panel.present, panel.neighbors, panel.terms, *weights]

        return (
            type(other) is type(self)
            and other.persistence == self.persistence
            and np.array_equal(other.panel.weights, self.panel.weights)  # type: ignore[arg-type]
            and all(map(np.array_equal, inputs(self), inputs(other)))
        )

    def n_replicates(self, n_resamples: int) -> int:
        """Return `n_resamples`."""
        return n_resamples

    def replicator(
        self, fits: Sequence["VCDPFit"], seed: int, strata: Ints | None, count: int
    ) -> Replicator:
        """Return the function that refits `fits` on a stretch of the replicates."""
        if strata is not None:
            return partial(
                _replicate, fits, seed, (full_schedule(self.panel), strata), []
            )
        return partial(_replicate, fits, seed, None, list(map(_slope_errors, fits)))

    def without_work(self) -> "VCDPFit":
        """Return the fit itself, which keeps nothing for its replicates alone."""
        return self

    def count_schedules(self, strata: Ints) -> int:
        """Return the number of distinct ways to move days' schedules within strata."""
        by_day = full_schedule(self.panel)[:, :, 0].reshape(-1, len(strata))
        return count_orders(by_day, strata)

    def confounding(self) -> list[Confounding | None]:
        """Describe the tied cells of the outcome model and of the state model."""
        panel = self.panel
        return [
            confounding_of(part.raw[None], panel.design[None], rows, panel)
            for part, rows in (
                (self.outcome, panel.present),
                (self.state, panel.linked),
            )
        ]


def _slope_errors(fit: VCDPFit) -> Floats | None:
    """Return what each region adds to the error of a spillover's slope: (n, n_stats).

    The bootstrap resamples days, and so cannot see that regions scatter about the
    slope. These are the jackknife's terms, whose squares sum to its variance.
    """
    panel = fit.panel
    parts = fit.outcome, fit.state
    raws = [part.raw[None] for part in parts]
    tied = fit.confounding()
    if not any(one and one.hides_sum.any() for one in tied):
        return None
    n = panel.present.shape[1]
    times = fit.smoother.time, fit.smoother.state_time
    coefs = []
    for raw, one, sizes, time in zip(
        raws, tied, target_sizes([panel]), times, strict=True
    ):
        batch = without_each_region(raw, one, sizes) if one else raw.repeat(n, axis=0)
        coefs.append(smooth_cells([batch], panel, time, fit.smoother.space))
    effects = fit.effects_of(coefs)[:, 0]
    return (effects - effects.mean(axis=0)) * np.sqrt((n - 1) / n)


def _replicate(
    fits: Sequence[VCDPFit],
    seed: int,
    to_permute: Any,
    slope_errors: list[Floats | None],
    start: int,
    count: int,
) -> Floats:
    chunks = draw_chunks(fits, seed, to_permute, start, count)
    effects = estimate_effects(fits, chunks)
    for i, terms in enumerate(slope_errors):
        if terms is not None:  # a wild bootstrap over the regions
            signs = np.sign(uniforms(seed, 2, start, count, len(terms)) - 0.5)
            effects[:, i] += signs @ terms
    return effects[:, :, None]


def estimate_effects(fits: Sequence[VCDPFit], chunks: Chunks) -> Floats:
    """Repeat the estimation on other data: (n_replicates, n_fits, n_statistics).

    The `fits` differ in their quantile and outcome alone.
    """
    fit = fits[0]
    parts = [fit.outcome, fit.state] if fit.uses_state_model else [fit.outcome]
    # A term that the data left out must not come back as rounding noise.
    uses = [np.isnan(part.raw).sum(axis=2) == 0 for part in parts]
    for use in uses:
        use[..., fit.panel.terms.treatments] = True
    quantiles = [one.quantile for one in fits]
    panels = [one.panel for one in fits]
    _, coefs = fit_and_smooth(
        panels, fit.smoother, quantiles, uses, chunks, fit.persistence
    )
    if fit.uses_state_model:  # whose shift all the fits share
        return fit.effects_of(coefs)
    each = [one.effects_of([coefs[0][:, :, :, [i]]]) for i, one in enumerate(fits)]
    return np.concatenate(each, axis=1)


def fit_panel(
    panel: Panel,
    smoother: Smoother,
    quantile: Quantile,
    persistence: float | None = None,
) -> VCDPFit:
    """Fit the outcome model and the state model."""

    def finish(
        raw: Floats, coef: Floats, targets: Floats, rows: Bools, quantile: Quantile
    ) -> Regression:
        # A smoothed intercept would flatten the rush hour, so each cell refits its own.
        slopes = or_zero(coef[..., 1:])
        rest = targets - evaluate(panel.design[: len(rows), :, 1:], slopes)
        unchanged = (slopes == or_zero(raw[..., 1:])).all(axis=-1)
        coef[..., 0] = np.where(
            unchanged, raw[..., 0], fit_location(rest, rows, quantile, panel.weights)
        )
        residuals = (rest - coef[..., :1]) * rows[:, :, None]
        return Regression(raw.copy(), coef, residuals)

    outcome = panel.outcome[:, :, None]
    states = panel.design[1:, :, panel.terms.states]
    use = np.ones(panel.design.shape[:3], dtype=bool)
    data = panel.design[None], join_models(outcome, states)[None]
    raws, coefs = fit_and_smooth(
        [panel], smoother, [quantile], [use, use[:-1]], [data], persistence
    )
    return VCDPFit(
        panel,
        smoother,
        quantile,
        finish(raws[0][0], coefs[0][0], outcome, panel.present, quantile),
        finish(raws[1][0], coefs[1][0], states, panel.linked, "mean"),
        is_baseline_conditional=True,
        carryover="markov",
        persistence=persistence,
    )
