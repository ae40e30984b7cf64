"""The two-step estimator: fit every cell, then smooth."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skcqte._models.draws import count_orders, uniforms
from skcqte._models.fit import Replicator, control_levels
from skcqte._models.statistics import DIRECT, INDIRECT, TOTAL, Statistics
from skcqte._models.vcdp.dynamics import cell_effects, evaluate, join_models, or_zero
from skcqte._models.vcdp.replicates import draw_chunks, full_schedule
from skcqte._models.vcdp.smoothing import Smoother, borrow, smooth
from skcqte._models.vcdp.spillover import (
    Confounding,
    find_confounding,
    separate,
    without_each_region,
)
from skcqte._panel.arrays import Panel
from skcqte._solver.cells import fit_cells, fit_location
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
    names = Statistics()
    open_total_name = None
    is_bayesian = False
    hides_indirect = False

    def cell_effects(self, own_only: bool = False) -> Floats:
        """Return total, direct and indirect effects: (n_intervals, n_regions, 3).

        With `own_only`, whatever reaches a region through its neighbours is cut.
        """
        keep = ~(self.panel.terms.from_neighbors & own_only)
        coef, state_coef = (
            part.coef[None] * keep for part in (self.outcome, self.state)
        )
        return cell_effects(coef, state_coef, self.panel)[0, :, :, 0]

    def effects(self) -> Floats:
        """Return the total, direct and indirect effect on the whole day: (1, 3)."""
        return sum_cells(self.cell_effects()[None, :, :, None])[0]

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

        return isinstance(other, VCDPFit) and all(
            map(np.array_equal, inputs(self), inputs(other))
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
            _confounding(part.raw[None], panel.design[None], rows, panel)
            for part, rows in (
                (self.outcome, panel.present),
                (self.state, panel.linked),
            )
        ]


def sum_cells(effects: Floats) -> Floats:
    """Add up `cell_effects`, keeping the total the exact sum of its parts."""
    result = effects.sum(axis=(1, 2))
    result[..., TOTAL] = result[..., DIRECT] + result[..., INDIRECT]
    return result


def _confounding(
    raw: Floats, design: Floats, rows: Bools, panel: Panel
) -> Confounding | None:
    if panel.terms.n_treatments < 2:
        return None
    return find_confounding(raw, design, rows, panel.neighbors.sum(axis=1) > 0)


def smooth_cells(
    raws: Sequence[Floats], panel: Panel, time: Floats, space: Floats
) -> Floats:
    """Turn batches from `separated` into the coefficients that the effects use."""
    coef = smooth(np.concatenate(raws), time, space)
    applicable = panel.applicable
    coef = borrow(coef, panel.terms.treatments)
    return coef if applicable.all() else np.where(applicable[:, None], coef, np.nan)


def separated(
    raw: Floats, design: Floats, rows: Bools, panel: Panel, sizes: Floats
) -> Floats:
    """Return raw coefficients with own and neighbour effects told apart."""
    confounding = _confounding(raw, design, rows, panel)
    return separate(raw, confounding, sizes) if confounding else raw


def target_sizes(panels: Sequence[Panel]) -> list[Floats]:
    """Return each cell's mean absolute outcome in some panels, and its next states."""
    panel = panels[0]
    counts = np.maximum(panel.present.sum(axis=2, keepdims=True), 1)
    outcomes = np.stack([one.outcome for one in panels], axis=2)
    own, states = (
        (np.abs(values) * panel.present[:, :, None]).sum(axis=3) / counts
        for values in (outcomes, panel.states)
    )
    return [own, states[1:]]


def _slope_errors(fit: VCDPFit) -> Floats | None:
    """Return what each region adds to the error of a spillover's slope: (n, 3).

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
    effects = sum_cells(cell_effects(coefs[0], coefs[1], panel))[:, 0]
    return (effects - effects.mean(axis=0)) * np.sqrt((n - 1) / n)


def _fit_and_smooth(
    panels: Sequence[Panel],
    smoother: Smoother,
    quantiles: Sequence[Quantile],
    uses: Sequence[Bools],
    chunks: Iterable[tuple[Floats, Floats]],
) -> tuple[list[Floats], list[Floats]]:
    """Return the last chunk's raw coefficients and all chunks' smoothed ones.

    Each is a list of the outcome model's and the state model's, and `uses` has the
    terms that each may use. The `panels`, one for each quantile, differ in their
    outcome alone.
    """
    panel = panels[0]
    sizes = target_sizes(panels)
    k = len(quantiles)
    rows = (panel.present, panel.linked)
    of_states: list[Quantile] = ["mean"] * panel.terms.n_states
    quantiles = [*quantiles, *of_states]
    same_cells = (
        np.array_equal(rows[0][:-1], rows[1]) and (uses[0][:-1] == uses[1]).all()
    )
    solve = partial(fit_cells, weights=panel.weights)
    batches: tuple[list[Floats], list[Floats]] = [], []
    for design, targets in chunks:
        if same_cells:  # so one factorisation serves both models
            both = solve(design, targets, rows[0], quantiles, uses[0])
            raws = [both[..., :k, :], both[:, :-1, :, k:]]
        else:
            raws = [
                solve(design, targets[..., :k, :], rows[0], quantiles[:k], uses[0]),
                solve(design, targets[:, :-1, :, k:], rows[1], quantiles[k:], uses[1]),
            ]
        for batch, raw, used, size in zip(batches, raws, rows, sizes, strict=True):
            batch.append(separated(raw, design, used, panel, size))
    times = smoother.time, smoother.state_time
    return raws, [
        smooth_cells(batch, panel, time, smoother.space)
        for batch, time in zip(batches, times, strict=True)
    ]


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


def estimate_effects(
    fits: Sequence[VCDPFit], chunks: Iterable[tuple[Floats, Floats]]
) -> Floats:
    """Repeat the estimation behind `fits` on other data.

    Parameters
    ----------
    fits : sequence of VCDPFit
        Fits that differ in their quantile and outcome alone.
    chunks : iterable of (design, targets)
        Of shape (n_replicates, n_intervals, n_regions, n_terms or n_targets, n_days).
        The targets are each fit's outcome, then the next interval's states.

    Returns
    -------
    ndarray of shape (n_replicates in all chunks, n_fits, 3)
    """
    fit = fits[0]
    panel = fits[0].panel
    # A term that the data left out must not come back as rounding noise.
    uses = [np.isnan(part.raw).sum(axis=2) == 0 for part in (fit.outcome, fit.state)]
    for use in uses:
        use[..., panel.terms.treatments] = True
    quantiles = [one.quantile for one in fits]
    panels = [one.panel for one in fits]
    coef, state_coef = _fit_and_smooth(panels, fit.smoother, quantiles, uses, chunks)[1]
    return sum_cells(cell_effects(coef, state_coef, panel))


def fit_panel(panel: Panel, smoother: Smoother, quantile: Quantile) -> VCDPFit:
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
    raws, coefs = _fit_and_smooth(
        [panel], smoother, [quantile], [use, use[:-1]], [data]
    )
    return VCDPFit(
        panel,
        smoother,
        quantile,
        finish(raws[0][0], coefs[0][0], outcome, panel.present, quantile),
        finish(raws[1][0], coefs[1][0], states, panel.linked, "mean"),
        is_baseline_conditional=True,
    )
