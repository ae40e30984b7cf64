"""The two-step estimator: fit every cell, then smooth."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from skcqte._engine.cells import fit_cells, fit_location
from skcqte._engine.dynamics import cell_effects, evaluate, or_zero
from skcqte._engine.smoothing import Smoother, smooth
from skcqte._engine.spillover import Confounding, find_confounding, separate
from skcqte._panel.arrays import OWN, Panel
from skcqte._typing import Bools, Floats, Level


@dataclass(frozen=True, eq=False)
class Regression:
    """The fitted outcome model, with one target, or state model, with one per state."""

    raw: Floats  # (n_intervals, n_regions, n_targets, n_terms), NaN if left out
    coef: Floats  # the same after smoothing
    residuals: Floats  # (n_intervals, n_regions, n_targets, n_days), 0 if absent


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, with all that resampling needs."""

    panel: Panel
    smoother: Smoother
    level: Level
    outcome: Regression
    state: Regression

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
        """Return the total, direct and indirect effect on the whole day."""
        return sum_cells(self.cell_effects()[None, :, :, None])[0, 0]

    def baseline(self) -> float:
        """Return the sum over cells of the outcome's quantile in control rows."""
        control = self.panel.present
        if self.panel.terms.n_treatments:
            control = control & (self.panel.design[:, :, OWN] == 0)
        return float(
            fit_location(self.panel.outcome[:, :, None], control, self.level).sum()
        )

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
    result[..., 0] = result[..., 1] + result[..., 2]
    return result


def _confounding(
    raw: Floats, design: Floats, rows: Bools, panel: Panel
) -> Confounding | None:
    if panel.terms.n_treatments < 2:
        return None
    return find_confounding(raw, design, rows, panel.neighbors.sum(axis=1) > 0)


def _separated(raw: Floats, design: Floats, rows: Bools, panel: Panel) -> Floats:
    confounding = _confounding(raw, design, rows, panel)
    return separate(raw, confounding) if confounding else raw


def _smoothed(raw: Floats, panel: Panel, time: Floats, space: Floats) -> Floats:
    coef, applicable = smooth(raw, time, space), panel.applicable
    return coef if applicable.all() else np.where(applicable[:, None], coef, np.nan)


def smooth_cells(
    raw: Floats, design: Floats, rows: Bools, panel: Panel, time: Floats, space: Floats
) -> Floats:
    """Turn a batch of raw coefficients into the ones that the effects use."""
    return _smoothed(_separated(raw, design, rows, panel), panel, time, space)


def estimate_effects(
    fits: Sequence[Fit], chunks: Iterable[tuple[Floats, Floats]]
) -> Floats:
    """Repeat the estimation behind `fits` on other data.

    Parameters
    ----------
    fits : sequence of Fit
        Fits that differ in their level and outcome alone.
    chunks : iterable of (design, targets)
        Of shape (n_replicates, n_intervals, n_regions, n_terms or n_targets, n_days).
        The targets are each fit's outcome, then the next interval's states.

    Returns
    -------
    ndarray of shape (n_replicates in all chunks, n_fits, 3)
    """
    fit, k = fits[0], len(fits)
    panel, smoother = fit.panel, fit.smoother
    present, linked = panel.present, panel.linked
    levels = [one.level for one in fits] + ["mean"] * panel.terms.n_states
    # A term that the data left out must not come back as rounding noise.
    use, state_use = (
        np.isnan(p.raw).sum(axis=2) == 0 for p in (fit.outcome, fit.state)
    )
    use[..., panel.terms.treatments] = state_use[..., panel.terms.treatments] = True
    same_cells = np.array_equal(present[:-1], linked) and (use[:-1] == state_use).all()

    raws, state_raws = [], []
    for design, targets in chunks:
        if same_cells:  # so one factorisation serves both models
            both = fit_cells(design, targets, present, levels, use)
            raw, state_raw = both[..., :k, :], both[:, :-1, :, k:]
        else:
            raw = fit_cells(design, targets[..., :k, :], present, levels[:k], use)
            states = targets[:, :-1, :, k:]
            state_raw = fit_cells(design, states, linked, levels[k:], state_use)
        raws.append(_separated(raw, design, present, panel))
        state_raws.append(_separated(state_raw, design, linked, panel))
    coef, state_coef = (
        _smoothed(np.concatenate(parts), panel, time, smoother.space)
        for parts, time in ((raws, smoother.time), (state_raws, smoother.state_time))
    )
    return sum_cells(cell_effects(coef, state_coef, panel))


def fit_panel(panel: Panel, smoother: Smoother, level: Level) -> Fit:
    """Fit the outcome model and the state model."""

    def regress(targets: Floats, rows: Bools, level: Level, time: Floats) -> Regression:
        batch, design = panel.design[None], panel.design[: len(rows)]
        raw = fit_cells(batch, targets[None], rows, [level] * targets.shape[2])
        coef = smooth_cells(raw, batch, rows, panel, time, smoother.space)[0]
        # A smoothed intercept would flatten the rush hour, so each cell refits its own.
        slopes, raw_slopes = (
            or_zero(coef[..., 1:]),
            or_zero(raw[0, ..., 1:]),
        )
        rest = targets - evaluate(design[:, :, 1:], slopes)
        unchanged = (slopes == raw_slopes).all(axis=-1)
        coef[..., 0] = np.where(
            unchanged, raw[0, ..., 0], fit_location(rest, rows, level)
        )
        return Regression(raw[0], coef, (rest - coef[..., :1]) * rows[:, :, None])

    states = panel.design[1:, :, panel.terms.states]
    return Fit(
        panel,
        smoother,
        level,
        regress(panel.outcome[:, :, None], panel.present, level, smoother.time),
        regress(states, panel.linked, "mean", smoother.state_time),
    )
