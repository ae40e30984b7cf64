"""From the lags' coefficients to the statistics that are reported."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.least_squares import invert
from skcqte._models.lag.mixture import Mixture
from skcqte._models.lag.problem import Problem, covered
from skcqte._models.statistics import TOTAL, Statistics
from skcqte._typing import Floats, Ints


def summarise(effects: Floats, names: Statistics, lags: range) -> Floats:
    """Turn effects (..., n_lags, n_sources) at `lags` into the named statistics.

    One that is no sum of these effects gets 0.
    """
    by_lag = effects.sum(axis=-1)
    direct = by_lag[..., lags.index(0)]
    later = np.delete(by_lag, lags.index(0), axis=-1).sum(axis=-1)
    found = {"total": direct + later, "direct": direct, "indirect": later}
    by_source = effects.sum(axis=-2)
    found |= {"own": by_source[..., 0], "spillover": by_source[..., 1:].sum(axis=-1)}
    sums = np.moveaxis(by_lag.cumsum(axis=-1), -1, 0)
    for lag in names.lags:
        found[names.up_to(lag)] = sums[
            min(lag // names.step - lags.start, len(sums) - 1)
        ]
    return np.stack([found.get(name, 0 * direct) for name in names], axis=-1)


def contrasts(
    problem: Problem,
    spans: Ints,
    names: Statistics,
    lags: range,
    cell_size: Floats | None = None,
) -> Floats:
    """Return what turns coefficients into statistics: (n_new_arms, n_statistics, n)."""
    by_lag = problem.contrasts(spans, lags, cell_size)
    return summarise(by_lag, names, lags).swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class FixedHorizon:
    """Least squares on the lags within the horizon. Any others only test it."""

    whitened: Whitened
    names: Statistics

    @cached_property
    def contrasts(self) -> Floats:
        """What turns coefficients into statistics: (n_new_arms, n_statistics, n)."""
        spans = self.whitened.spans
        return contrasts(self.whitened.problem, spans, self.names, covered(spans))

    @property
    def lags(self) -> range:
        """The lags within the horizon."""
        return covered(self.whitened.spans[: self.whitened.n_fitted])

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
        weights = np.zeros((*gram.shape[:-2], *self.contrasts.shape))
        inverse = invert(gram[..., None, inside, inside])
        weights[..., inside] = self.contrasts[..., inside] @ inverse
        if self.whitened.n_fitted < gram.shape[-1]:
            longer = self.contrasts[:, TOTAL] @ invert(gram)
            weights[..., self.names.index("growth"), :] = (
                longer - weights[..., TOTAL, :]
            )
        return weights

    def statistics(self) -> Floats:
        """Return the estimates (n_new_arms, n_statistics)."""
        lags = self.whitened.lags
        return self.weights(lags @ lags.T) @ (lags @ self.whitened.regression.target)

    def gains(self) -> Floats:
        """Return what turns the coefficients within the horizon into `statistics`."""
        return self.contrasts[..., : self.whitened.n_fitted]

    spreaders = gains  # as no prior shrinks the noise

    def mixtures(self) -> list[Mixture]:
        """Return the normal approximation to each new arm's statistics."""
        gains = self.gains()
        variances = ((gains @ self.whitened.regression.covariance()) * gains).sum(
            axis=2
        )
        sds = np.sqrt(np.abs(variances))
        return list(map(Mixture.normal, self.statistics(), sds))
