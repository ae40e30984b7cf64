"""The two-step estimator: fit every cell, then smooth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcqte._engine.cells import fit_cells, fit_location
from skcqte._engine.dynamics import cell_effects, evaluate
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
        control = self.panel.present & (self.panel.design[:, :, OWN] == 0)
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
    return find_confounding(raw, design, rows, panel.neighbors.any(axis=1))


def smooth_cells(
    raw: Floats, design: Floats, rows: Bools, panel: Panel, time: Floats, space: Floats
) -> Floats:
    """Turn a batch of raw coefficients into the ones that the effects use."""
    if confounding := _confounding(raw, design, rows, panel):
        raw = separate(raw, confounding)
    return np.where(panel.applicable[:, None], smooth(raw, time, space), np.nan)


def estimate_effects(fits: Sequence[Fit], design: Floats, outcomes: Floats) -> Floats:
    """Repeat the estimation behind `fits` on a batch of other data.

    Parameters
    ----------
    fits : sequence of Fit
        Fits that differ in their level alone.
    design : ndarray of shape (n_replicates, n_intervals, n_regions, n_terms, n_days)
        The regressors.
    outcomes : ndarray of shape (n_replicates, n_intervals, n_regions, n_fits, n_days)
        The outcome for each fit.

    Returns
    -------
    ndarray of shape (n_replicates, n_fits, 3)
    """
    fit = fits[0]
    panel, smoother = fit.panel, fit.smoother
    states = design[:, 1:, :, panel.terms.states]
    coefs = []
    for part, targets, rows, levels, time in (
        (fit.outcome, outcomes, panel.present, [f.level for f in fits], smoother.time),
        (
            fit.state,
            states,
            panel.linked,
            ["mean"] * states.shape[3],
            smoother.state_time,
        ),
    ):
        # A term that the data left out must not come back as rounding noise.
        use = ~np.isnan(part.raw).any(axis=2)
        use[..., panel.terms.treatments] = True
        raw = fit_cells(design, targets, rows, levels, use)
        coefs.append(smooth_cells(raw, design, rows, panel, time, smoother.space))
    return sum_cells(cell_effects(coefs[0], coefs[1], panel))


def fit_panel(panel: Panel, smoother: Smoother, level: Level) -> Fit:
    """Fit the outcome model and the state model."""

    def regress(targets: Floats, rows: Bools, level: Level, time: Floats) -> Regression:
        batch, design = panel.design[None], panel.design[: len(rows)]
        raw = fit_cells(batch, targets[None], rows, [level] * targets.shape[2])
        coef = smooth_cells(raw, batch, rows, panel, time, smoother.space)[0]
        # A smoothed intercept would flatten the rush hour, so each cell refits its own.
        slopes, raw_slopes = (
            np.nan_to_num(coef[..., 1:]),
            np.nan_to_num(raw[0, ..., 1:]),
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
