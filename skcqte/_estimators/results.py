"""A fitted model's arrays, with the user's labels put back on.

The tables are built on request, so a pickled model holds plain arrays.
"""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcqte._engine.inference import EFFECTS
from skcqte._engine.interpolation import coef_between
from skcqte._engine.model import Fit
from skcqte._engine.smoothing import Kernel, time_weights
from skcqte._panel.arrays import Terms
from skcqte._panel.build import Places
from skcqte._panel.layout import Layout
from skcqte._typing import Floats, Labels
from skcqte.exceptions import NoEffectError

NO_EFFECT = (
    "The model has no treatment, so it is a baseline and has no effect to report. "
    "Set treatment to the column that says which policy ran."
)


def _names(layout: Layout, positions: Any) -> list[str]:
    names = [layout.names[i] for i in positions if i is not None]
    return [name if isinstance(name, str) else f"x{name}" for name in names]


def term_names(layout: Layout, terms: Terms) -> list[str]:
    """Return a name for each term."""
    treatment, states = (
        _names(layout, [layout.treatment]),
        _names(layout, layout.states),
    )
    return [
        "intercept",
        *treatment,
        *(f"neighbors_{name}" for name in treatment if terms.n_treatments == 2),
        *states,
        *(f"neighbors_{name}" for name in states if terms.has_neighbor_states),
        *_names(layout, layout.covariates),
    ]


def cell_index(
    layout: Layout, intervals: Any = None, per_state: bool = False
) -> pd.Index:
    """Label the cells by interval, by region if there are any, and maybe by state."""
    levels = {"interval": layout.intervals.labels if intervals is None else intervals}
    if layout.region is not None:
        levels["region"] = layout.regions
    if per_state:
        levels["state"] = _names(layout, layout.states)
    if len(levels) == 1:
        return pd.Index(levels["interval"], name="interval")
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels))


def effect_table(values: Floats, index: pd.Index) -> pd.DataFrame:
    """Label an array whose last axis holds the three effects."""
    columns = pd.Index(EFFECTS, name="effect")
    return pd.DataFrame(values.reshape(-1, 3), index, columns, copy=True)


class ResultsMixin:
    """The fitted attributes of a VCDP model."""

    _layout: Layout
    _fit: Fit
    _places: Places
    _smoothing: tuple[Kernel, float, float]

    def _fitted(self) -> Fit:
        check_is_fitted(self)
        return self._fit

    def _experiment(self) -> Fit:
        if not self._fitted().panel.terms.n_treatments:
            raise NoEffectError(NO_EFFECT)
        return self._fit

    def _coef_table(
        self, coef: Floats, per_state: bool, at: Any = None
    ) -> pd.DataFrame:
        names = term_names(self._layout, self._fit.panel.terms)
        index = cell_index(
            self._layout, self.intervals_[: len(coef)] if at is None else at, per_state
        )
        return pd.DataFrame(coef.reshape(-1, len(names)), index, names, copy=True)

    @property
    def intervals_(self) -> Labels:
        """The labels of the intervals, in the order of the day."""
        self._fitted()
        return self._layout.intervals.labels.copy()

    @property
    def total_effect_(self) -> float:
        """CQTE, the change in a day's outcome if the new policy ran all day."""
        return float(self._experiment().effects()[0])

    @property
    def direct_effect_(self) -> float:
        """CQDE, the part of the total that acts within the interval."""
        return float(self._experiment().effects()[1])

    @property
    def indirect_effect_(self) -> float:
        """CQIE, the part of the total that the states carry forward."""
        return float(self._experiment().effects()[2])

    @property
    def baseline_(self) -> float:
        """The sum over cells of the outcome's quantile in control rows."""
        return self._experiment().baseline()

    @property
    def interval_effects_(self) -> pd.DataFrame:
        """The three effects on each interval's outcome."""
        effects = self._experiment().cell_effects().sum(axis=1)
        return effect_table(effects, pd.Index(self.intervals_, name="interval"))

    @property
    def coef_(self) -> pd.DataFrame:
        """The outcome model's smoothed coefficients."""
        return self._coef_table(self._fitted().outcome.coef, False)

    @property
    def raw_coef_(self) -> pd.DataFrame:
        """The outcome model's coefficients before smoothing."""
        return self._coef_table(self._fitted().outcome.raw, False)

    @property
    def state_coef_(self) -> pd.DataFrame:
        """The state model's smoothed coefficients."""
        return self._coef_table(self._fitted().state.coef, True)

    @property
    def raw_state_coef_(self) -> pd.DataFrame:
        """The state model's coefficients before smoothing."""
        return self._coef_table(self._fitted().state.raw, True)

    @property
    def residuals_(self) -> Floats:
        """Each training row's outcome minus its prediction."""
        return self._fitted().outcome.residuals[:, :, 0][self._places]

    @property
    def state_residuals_(self) -> Floats:
        """The state after each training row minus its prediction."""
        fit = self._fitted()
        m, r, n = fit.panel.present.shape
        padded = np.full((m, r, n, fit.panel.terms.n_states), np.nan)
        linked = fit.panel.linked
        padded[:-1][linked] = np.moveaxis(fit.state.residuals, 2, 3)[linked]
        return padded[self._places]

    def coef_at(self, times: Any) -> pd.DataFrame:
        """Return the outcome model's coefficients at any times of day.

        Slopes are kernel averages of the raw ones. Where the kernel reaches no
        interval they are interpolated, as the level of the fit always is.

        Parameters
        ----------
        times : scalar or array-like of shape (n_times,)
            Times from the first interval to the last, in the units of the
            interval column: ``7.5`` or ``"7:30"``.

        Returns
        -------
        DataFrame
            Laid out as `coef_`, with the times in place of the intervals.
        """
        return self._coef_at(times, per_state=False)

    def state_coef_at(self, times: Any) -> pd.DataFrame:
        """Return the state model's coefficients at any times of day.

        Parameters
        ----------
        times : scalar or array-like of shape (n_times,)
            As in :meth:`coef_at`, up to the last interval but one.

        Returns
        -------
        DataFrame
            Laid out as `state_coef_`, with the times in place of the intervals.
        """
        return self._coef_at(times, per_state=True)

    def _coef_at(self, times: Any, per_state: bool) -> pd.DataFrame:
        fit = self._fitted()
        kernel, bandwidths = self._smoothing[0], self._smoothing[1:]
        times = list(times) if np.ndim(times) else [times]
        at, m = self._layout.intervals.locate(times), self._layout.shape[0]
        if per_state and (at > m - 2).any():
            raise ValueError("The state model ends at the last interval but one.")
        weights = time_weights(kernel, bandwidths[per_state], m, m - per_state, at)
        return self._coef_table(
            coef_between(fit, at, weights, per_state), per_state, times
        )
