"""Each row's conditional quantile, given its lags, states and covariates."""

from dataclasses import dataclass, replace

import numpy as np

from skcqte._models.lag.fixed_effects import FixedEffects
from skcqte._models.lag.outliers import winsorise
from skcqte._models.lag.problem import Covariates, Problem, relative
from skcqte._models.lag.quantiles import cell_spread
from skcqte._models.lag.timeline import Timeline, flat, unflat
from skcqte._panel.arrays import Panel
from skcqte._solver.pooled import fit_pooled
from skcqte._storage import record
from skcqte._typing import Floats, Quantile


@record("lag predictor")
@dataclass(frozen=True, eq=False)
class Predictor:
    """One regression over all rows, on columns less their cells' fixed effects.

    It is apart from the effects, which need no states and must not lean on them.
    """

    horizon: int
    shares: Floats  # (n_new_arms,) stand in for arms that a table does not show
    covariates: Covariates
    size: Floats  # (n_cells,)
    coef: Floats  # (n_columns,)
    fixed_effects: Floats  # (n_terms, n_cells) on the basis of `Covariates.columns`

    def _columns(self, panel: Panel, timeline: Timeline) -> tuple[Floats, Floats]:
        """Return the fixed effects' basis, and the columns in the outcome's units."""
        size = np.tile(self.size, panel.present.shape[2])
        basis, pooled = self.covariates.columns(panel, size)
        parts = [flat(panel.states), pooled * size]
        if panel.others is not None:
            parts.append(np.nan_to_num(flat(panel.others)) * size)
        if len(self.shares):
            parts.append(timeline.lags(range(self.horizon + 1), self.shares) * size)
        return basis, np.vstack(parts)

    @classmethod
    def learn(cls, problem: Problem, quantile: Quantile) -> "Predictor":
        """Fit the regression on every row that is present."""
        timeline = problem.timeline
        panel = problem.panel
        none = np.empty(0)
        covariates = Covariates.learn(panel)
        n = panel.present.shape[2]
        usual = np.abs(panel.outcome).sum(axis=2) / np.maximum(panel.present.sum(2), 1)
        size = problem.cell_size + (usual * panel.held).ravel()  # holdouts have none
        problem = replace(problem, size=np.tile(size, n))
        blank = cls(
            problem.setup.horizon, timeline.shares(), covariates, size, none, none
        )
        basis, columns = blank._columns(panel, timeline)
        present = flat(panel.present).reshape(basis.shape[1:])
        fixed_effects = FixedEffects.learn(present & (size > 0), basis)
        problem = replace(problem, fixed_effects=fixed_effects)
        rows = fixed_effects.used.ravel()

        data = np.vstack([flat(panel.outcome), columns])
        winsorised = data.copy()
        for row in winsorised[: 0 if quantile == "mean" else 1 + panel.terms.n_states]:
            row[:] = winsorise(row, present)
        centres = fixed_effects.coef(winsorised)
        centred = fixed_effects.remove(winsorised)
        # What rounding leaves of a column that the fixed effects explain is not a
        # column.
        centred[
            np.abs(centred).max(axis=1) <= 1e-12 * np.abs(winsorised).max(axis=1)
        ] = 0.0
        first = fit_pooled(centred[None, 1:, rows], centred[0, rows], "mean")[0]
        rest = relative(centred[0] - first[1:] @ centred[1:], problem.size)
        spread = cell_spread(problem, rest)
        centred += data - winsorised
        level = 0.5 if quantile == "typical" else quantile
        design = np.vstack([np.tile(spread, len(present)), centred[1:]])
        coef = fit_pooled(design[None, :, rows], centred[0, rows], level)[0]
        by_cell = centres[0] - np.einsum("p,pkc->kc", coef[2:], centres[1:])
        by_cell[0] += (coef[0] + coef[1] * spread) * (size > 0)
        return replace(blank, coef=coef[2:], fixed_effects=by_cell)

    def predict(self, panel: Panel, timeline: Timeline) -> Floats:
        """Return predictions of shape (n_intervals, n_regions, n_days)."""
        basis, columns = self._columns(panel, timeline)
        slopes = np.einsum("p,pn->n", self.coef, columns).reshape(basis.shape[1:])
        fixed_effects = np.einsum("kc,kdc->dc", self.fixed_effects, basis)
        return unflat(fixed_effects + slopes * (self.size > 0), panel)
