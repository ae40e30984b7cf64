"""From the lags' coefficients to the statistics that are reported."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcqte._models.lag.gls import Whitened, invert
from skcqte._models.statistics import TOTAL, Statistics
from skcqte._typing import Floats


def summarise(effects: Floats, names: Statistics) -> Floats:
    """Turn effects (..., n_lags, n_sources) into the named statistics.

    One that is no sum of these effects gets 0.
    """
    by_lag = effects.sum(axis=-1)
    direct = by_lag[..., 0]
    later = by_lag[..., 1:].sum(axis=-1)
    found = {"total": direct + later, "direct": direct, "indirect": later}
    by_source = effects.sum(axis=-2)
    found |= {"own": by_source[..., 0], "spillover": by_source[..., 1:].sum(axis=-1)}
    sums = np.moveaxis(by_lag.cumsum(axis=-1), -1, 0)
    for lag in names.lags:
        found[names.up_to(lag)] = sums[min(lag, len(sums) - 1)]
    return np.stack([found.get(name, 0 * direct) for name in names], axis=-1)


def contrasts(by_lag: Floats, names: Statistics) -> Floats:
    """Turn `Problem.contrasts` into (n_new_arms, n_statistics, n_columns)."""
    return summarise(by_lag, names).swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class FixedHorizon:
    """Least squares on the lags within the horizon. Any others only test it."""

    whitened: Whitened
    names: Statistics

    @cached_property
    def _contrasts(self) -> Floats:
        return contrasts(
            self.whitened.problem.contrasts(self.whitened.spans), self.names
        )

    @property
    def coef(self) -> Floats:
        """The coefficients of the lags within the horizon."""
        return self.whitened.coef[len(self.whitened.problem.covariates) :, 0]

    def weights(self, gram: Floats) -> Floats:
        """Return what turns a schedule's products with an outcome into the statistics.

        The shape is (..., n_new_arms, n_statistics, n_columns), for `gram` of shape
        (..., n_columns, n_columns).
        """
        inside = slice(self.whitened.n_fitted)
        weights = np.zeros((*gram.shape[:-2], *self._contrasts.shape))
        inverse = invert(gram[..., None, inside, inside])
        weights[..., inside] = self._contrasts[..., inside] @ inverse
        if self.whitened.n_fitted < gram.shape[-1]:
            longer = self._contrasts[:, TOTAL] @ invert(gram)
            weights[..., self.names.index("growth"), :] = (
                longer - weights[..., TOTAL, :]
            )
        return weights

    def statistics(self) -> Floats:
        """Return the estimates (n_new_arms, n_statistics)."""
        return self.weights(self.whitened.gram) @ self.whitened.score
