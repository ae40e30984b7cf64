"""A policy's effect that owes nothing to any model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import lfilter

from skcqte._storage import public
from skcqte._table.intervals import Intervals
from skcqte._text import show
from skcqte._typing import Floats, Quantile
from skcqte._validation import check_number


@public("skcqte.simulation")
@dataclass(frozen=True)
class Response:
    """How the outcome responds to a policy, for a simulator to add to real days.

    Parameters
    ----------
    total : float, default=0.02
        The total effect, as a fraction of the size of a day's mean outcome. Each
        interval responds in proportion to its own.
    immediate : float, default=1.0
        The share of the response that comes in the arm's own interval. The rest
        starts in the next, and moves the states by the same fraction of their size.
    half_life : float, default=0.0
        The intervals in which that rest halves. With 0 it all comes in the next.
    hours : sequence, default=None
        The labels of the intervals whose outcome responds. By default, all.
    spread : float, default=0.0
        From -1 to 1. At quantile τ the effect is ``1 + spread * (2 * τ - 1)`` times
        the mean's. A row's τ is its rank in its cell, given what the model's
        quantiles are conditional on. The truth at a quantile is as exact as that rank.
    by_lag : sequence of float, default=None
        Any response, in place of `immediate` and `half_life`: the effect at lag 0, 1
        and so on, as multiples of `total`. They can be negative, and are not rescaled,
        so ``[1, -0.5, -0.5]`` only borrows from later and has a true total of 0.

    Examples
    --------
    >>> from skcqte.simulation import Response
    >>> Response(0.02, immediate=0.5, half_life=1).weights(4).tolist()
    [0.5, 0.25, 0.125, 0.0625]
    >>> Response(0.02, by_lag=[1, -0.5, -0.5]).weights(4).tolist()
    [1.0, -0.5, -0.5, 0.0]
    """

    total: float = 0.02
    immediate: float = 1.0
    half_life: float = 0.0
    hours: Sequence[Any] | None = None
    spread: float = 0.0
    by_lag: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_number(self.total, "total")
        check_number(self.half_life, "half_life", 0)
        for name, low in (("immediate", 0), ("spread", -1)):
            if check_number(value := getattr(self, name), name, low) > 1:
                raise ValueError(f"{name} must be from {low} to 1, got {show(value)}.")
        if self.by_lag is None:
            return
        if (self.immediate, self.half_life) != (1, 0):
            raise ValueError("Give by_lag, or immediate and half_life, but not both.")
        if np.ndim(self.by_lag) != 1 or not len(self.by_lag):
            raise ValueError(f"by_lag must list numbers, got {show(self.by_lag)}.")
        lags = tuple(check_number(one, "Each of by_lag") for one in self.by_lag)
        object.__setattr__(self, "by_lag", lags)

    def follow(self, arms: Floats) -> Floats:
        """Return the delayed part of the response to arms along the last axis."""
        if self.by_lag is not None:
            return lfilter([0, *self.by_lag[1:]], [1], arms)
        decay = 0.5 ** (1 / self.half_life) if self.half_life else 0.0
        return lfilter([0, (1 - self.immediate) * (1 - decay)], [1, -decay], arms)

    def weights(self, n_lags: int) -> Floats:
        """Return the share of the response at each of the first lags."""
        pulse = np.eye(1, n_lags)[0]
        first = self.immediate if self.by_lag is None else self.by_lag[0]
        return first * pulse + self.follow(pulse)

    def arrived(self, n_intervals: int, across_days: bool) -> Floats:
        """Return how much of the response each interval has if an arm always runs."""
        if not across_days:
            return self.weights(n_intervals).cumsum()
        return np.full(n_intervals, 1.0 if self.by_lag is None else sum(self.by_lag))

    def at(self, level: Quantile) -> float:
        """Return the effect at a quantile, relative to the mean's."""
        return 1.0 if isinstance(level, str) else 1 + self.spread * (2 * level - 1)

    def active(self, intervals: Intervals) -> Floats:
        """Mark the intervals whose outcome responds."""
        if self.hours is None:
            return np.ones(len(intervals.labels))
        places = intervals.locate(list(self.hours))
        if not len(places) or (np.abs(places - places.round()) > 1e-6).any():
            raise ValueError(
                f"hours must list some of the intervals, got {self.hours}."
            )
        return np.isin(np.arange(len(intervals.labels)), places.round()).astype(float)
