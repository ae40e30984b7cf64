"""The covariance of a regression's scores: a Newey-West sandwich, pooled over days.

A few weeks have too few days to cluster by. But the schedule is independent of the
noise, so any day's residuals could have met any day's lags, and pairing them all gives
far more terms (Pan, 2001). That allows for whatever whitening leaves within a day:
noisier hours, a day's level, and shocks that regions share.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcqte._typing import Bools, Floats, Ints

_MOST_PAIRS = 2**13  # of days. Past 90 days, each meets an even sample of the others.


@dataclass(frozen=True, eq=False)
class Sandwich:
    """How a regression's rows lie, and what was fitted to them already."""

    used: Bools  # (n_days, n_cells)
    spare: Ints  # (n_cells,) the days that each cell's fixed effects leave
    n_regions: int
    run: float  # the days that a run lasts on average
    step: int = 1  # the rows of a region that were averaged into one
    n_covariates: int = 0

    def _scaled(self, residuals: Floats, n_others: float) -> Floats:
        """Return residuals (n_days, n_cells) whose squares sum to a cell's variance."""
        count = self.spare.sum() / self.step
        left = max(count - self.n_covariates - n_others, 1) / max(count, 1)
        return residuals.reshape(self.used.shape) / np.sqrt(
            np.maximum(self.spare, 1) * left
        )

    @cached_property
    def _partners(self) -> Ints:
        """The days d + k that each day d meets, round the end: (n_days, n_shifts)."""
        n = len(self.used)
        count = min(n, -(-_MOST_PAIRS // n))
        return (np.arange(n)[:, None] + np.arange(count) * n // count) % n

    @cached_property
    def _width(self) -> int:
        return int(max(self.used.any(axis=1).sum() ** 0.25, 2 * self.run, 1))

    def terms(
        self, columns: Floats, residuals: Floats, n_others: float = 0.0
    ) -> Floats:
        """Return u[d, k] = X_d' e_(d+k) / √(n - 1): (n_columns, n_days, n_shifts).

        Other outcomes of the experiment have the same pairs of days, so these terms
        also give the covariance between outcomes.
        """
        n, count = self._partners.shape
        noise = self._scaled(residuals, n_others) * np.sqrt(n / count)
        by_day = columns.reshape(len(columns), *noise.shape).swapaxes(0, 1)
        return (by_day @ noise[self._partners].swapaxes(1, 2)).swapaxes(0, 1)

    def moved_terms(
        self, columns_for: Callable[[int], Floats], residuals: Floats
    ) -> Floats:
        """Return `terms` for columns that also hold something of the days' noise.

        That must stay with its day, so only the schedule moves. `columns_for` gives the
        columns (n_columns, n_rows) of the schedule that runs so many days later.
        """
        n, count = self._partners.shape
        noise = self._scaled(residuals, 0.0) * np.sqrt(n / count)
        terms = []
        for shift in self._partners[0]:
            by_day = columns_for(shift).reshape(-1, *noise.shape)
            terms.append(np.roll((by_day * noise).sum(axis=2), -shift, axis=1))
        return np.stack(terms, axis=2)

    def newey_west(self, terms: Floats) -> Floats:
        """Return the sum over d, d' and k of (1 - |d - d'| / b)₊ u[d, k] u[d', k]'.

        Both runs and noise carry on from one day to the next, so neighbouring terms go
        together. The width b is the fourth root of the number of days, or the length
        of two runs if that is more, rounded down.
        """
        p, n, count = terms.shape
        sums = np.zeros((p, n + self._width - 1, count))
        for first in range(self._width):
            sums[:, first : first + n] += terms
        sums = sums.reshape(p, -1)
        return sums @ sums.T / self._width

    def _if_white(self, columns: Floats, residuals: Floats, n_others: float) -> Floats:
        """Return Σ_t X_t' Ω X_t, where Ω is the regions' covariance at one time."""
        r = self.n_regions
        n_steps = np.maximum((self.spare > 0).reshape(-1, r).sum(axis=0), 1) / self.step
        by_time = self._scaled(residuals, n_others).reshape(-1, r) / np.sqrt(n_steps)
        turned = columns.reshape(-1, r) @ (by_time.T @ by_time)
        return columns @ turned.reshape(columns.shape).T

    def covariance(
        self, columns: Floats, residuals: Floats, n_others: float = 0.0
    ) -> Floats:
        """Return M, the covariance of p columns' products with the noise.

        M = (N M_pairs + p M_white) / (N + p). M_pairs is from `newey_west`, and has
        N = (n - 1)² / b terms' worth of data. M_white holds if the noise is independent
        over time (Beck and Katz, 1995), and keeps M invertible when days are few.
        """
        pairs = self.newey_west(self.terms(columns, residuals, n_others))
        white = self._if_white(columns, residuals, n_others)
        n = self.spare.max() ** 2 / self._width
        return (n * pairs + len(columns) * white) / (n + len(columns))
