"""A fitted VCDP model's arrays, with the user's labels put back on.

The tables are built on request, so a pickled model holds plain arrays.
"""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcqte._models.labels import cell_index, term_names
from skcqte._models.vcdp.fit import VCDPFit
from skcqte._models.vcdp.interpolation import coef_between
from skcqte._models.vcdp.smoothing import Kernel, time_weights
from skcqte._panel.build import Experiment
from skcqte._typing import Floats


class CoefficientsMixin:
    """The coefficients and state residuals of a VCDP model."""

    experiment_: Experiment
    fit_: VCDPFit
    _smoothing: tuple[Kernel, float, float]

    def _fitted(self) -> VCDPFit:
        check_is_fitted(self)
        return self.fit_

    def _coef_table(
        self, coef: Floats, per_state: bool, at: Any = None
    ) -> pd.DataFrame:
        names = term_names(self.experiment_.layout, self.fit_.panel.terms)
        index = cell_index(
            self.experiment_.layout,
            self.experiment_.layout.intervals.labels[: len(coef)] if at is None else at,
            per_state,
        )
        return pd.DataFrame(coef.reshape(-1, len(names)), index, names, copy=True)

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
    def state_residuals_(self) -> Floats:
        """The state after each training row minus its prediction."""
        fit = self._fitted()
        m, r, n = fit.panel.present.shape
        padded = np.full((m, r, n, fit.panel.terms.n_states), np.nan)
        linked = fit.panel.linked
        padded[:-1][linked] = np.moveaxis(fit.state.residuals, 2, 3)[linked]
        return self.experiment_.by_row(padded)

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
        kernel = self._smoothing[0]
        bandwidths = self._smoothing[1:]
        times = list(times) if np.ndim(times) else [times]
        at = self.experiment_.layout.intervals.locate(times)
        m = self.experiment_.layout.shape[0]
        if per_state and (at > m - 2).any():
            raise ValueError("The state model ends at the last interval but one.")
        weights = time_weights(kernel, bandwidths[per_state], m, m - per_state, at)
        return self._coef_table(
            coef_between(fit, at, weights, per_state), per_state, times
        )
