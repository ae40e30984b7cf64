"""Each row's conditional quantile, given its lags, states and covariates."""

from dataclasses import dataclass, replace

import numpy as np

from skcqte._lag.design import Timeline, flat, unflat
from skcqte._lag.levels import Levels
from skcqte._lag.outliers import winsorise
from skcqte._lag.problem import Covariates, Problem, relative
from skcqte._lag.quantiles import cell_spread
from skcqte._solver.pooled import fit_pooled
from skcqte._storage import record
from skcqte._typing import Floats, Level


@record("lag predictor")
@dataclass(frozen=True, eq=False)
class Predictor:
    """One regression over all rows, on columns less their cells' levels.

    It is apart from the effects, which need no states and must not lean on them.
    """

    horizon: int
    shares: Floats  # (n_new_arms,) stand in for arms that a table does not show
    covariates: Covariates
    size: Floats  # (n_cells,)
    coef: Floats  # (n_columns,)
    levels: Floats  # (n_terms, n_cells) on the basis of `Covariates.columns`

    def _columns(self, timeline: Timeline) -> tuple[Floats, Floats]:
        """Return the basis of the levels, and the columns in the outcome's units."""
        panel = timeline.panel
        size = np.tile(self.size, panel.present.shape[2])
        basis, pooled = self.covariates.columns(panel, size)
        parts = [flat(panel.design[:, :, panel.terms.states]), pooled * size]
        if len(self.shares):
            parts.append(timeline.lags(range(self.horizon + 1), self.shares) * size)
        return basis, np.vstack(parts)

    @classmethod
    def learn(cls, problem: Problem, level: Level) -> "Predictor":
        """Fit the regression on every row that is present."""
        timeline, panel, none = problem.timeline, problem.timeline.panel, np.empty(0)
        covariates, size = Covariates.learn(panel), problem.cell_size
        blank = cls(
            problem.setup.horizon, timeline.shares(), covariates, size, none, none
        )
        basis, columns = blank._columns(timeline)
        present = flat(panel.present).reshape(basis.shape[1:])
        levels = Levels.learn(present & (size > 0), basis)
        problem, rows = replace(problem, levels=levels), levels.used.ravel()

        data = np.vstack([flat(panel.outcome), columns])
        winsorised = data.copy()
        for row in winsorised[: 0 if level == "mean" else 1 + panel.terms.n_states]:
            row[:] = winsorise(row, present)
        centres, centred = levels.coef(winsorised), levels.remove(winsorised)
        # What rounding leaves of a column that the levels explain is not a column.
        centred[
            np.abs(centred).max(axis=1) <= 1e-12 * np.abs(winsorised).max(axis=1)
        ] = 0.0
        first = fit_pooled(centred[None, 1:, rows], centred[0, rows], "mean")[0]
        rest = relative(centred[0] - first[1:] @ centred[1:], problem.size)
        spread = cell_spread(problem, rest)
        centred += data - winsorised
        design = np.vstack([np.tile(spread, len(present)), centred[1:]])
        coef = fit_pooled(design[None, :, rows], centred[0, rows], level)[0]
        by_cell = centres[0] - np.einsum("p,pkc->kc", coef[2:], centres[1:])
        by_cell[0] += (coef[0] + coef[1] * spread) * (size > 0)
        return replace(blank, coef=coef[2:], levels=by_cell)

    def predict(self, timeline: Timeline) -> Floats:
        """Return predictions of shape (n_intervals, n_regions, n_days)."""
        basis, columns = self._columns(timeline)
        slopes = np.einsum("p,pn->n", self.coef, columns).reshape(basis.shape[1:])
        levels = np.einsum("kc,kdc->dc", self.levels, basis)
        return unflat(levels + slopes * (self.size > 0), timeline.panel)
