"""The schedule as one series, and the columns of its lags."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skcqte._panel.arrays import OWN, Panel
from skcqte._typing import Bools, Floats, Ints


def flat(values: Any) -> Any:
    """Turn the panel's (n_intervals, n_regions, ..., n_days) into (..., n_rows)."""
    moved = np.moveaxis(values, (0, 1), (-2, -1))
    return moved.reshape(*moved.shape[:-3], int(np.prod(moved.shape[-3:])))


def unflat(values: Any, panel: Panel) -> Any:
    """Turn one flat column back into (n_intervals, n_regions, n_days)."""
    return np.moveaxis(values.reshape(-1, *panel.present.shape[:2]), 0, 2)


def _earlier(values: Any, steps: int, start: Any) -> Any:
    """Shift a series (n_times, ...) so that each time has the value `steps` before."""
    result = np.full_like(values, start)
    result[steps:] = values[: max(len(values) - steps, 0)]
    return result


@dataclass(frozen=True, eq=False)
class Timeline:
    """The arms at each time, which is an interval of a day, and in each region."""

    panel: Panel
    across_days: bool
    arms: Ints  # (n_times, n_regions), -1 where the row is absent
    age: Ints  # (n_times,) how many times lead up to each without a break
    exposure: Floats  # (n_new_arms, n_times, n_regions), NaN where it is not known

    @classmethod
    def read(cls, panel: Panel, follows: Bools | None, n_new_arms: int) -> "Timeline":
        """Lay out a panel. `follows` marks the days that carry on the day before."""
        m, r, n = panel.present.shape
        arms = np.zeros(panel.present.shape, dtype=np.intp)
        if n_new_arms:
            arms = np.where(panel.present, panel.design[:, :, OWN], -1).astype(np.intp)
        arms, time = flat(arms).reshape(-1, r), np.arange(n * m)
        starts = time % m == 0
        if follows is not None:
            starts &= ~np.repeat(follows, m)
        age = time - np.maximum.accumulate(time * starts)
        return cls(
            panel, follows is not None, arms, age, _expose(arms, age, n_new_arms)
        )

    @property
    def n_exposures(self) -> int:
        """The number of columns for each lag: own arms, then neighbours' shares."""
        return len(self.exposure) * self.panel.terms.n_treatments

    @property
    def switches(self) -> Bools:
        """Where the arm differs from the time before: (n_times, n_regions)."""
        before = _earlier(self.arms, 1, -1)
        return (self.arms != before) & (self.arms >= 0) & (before >= 0)

    @property
    def switch_times(self) -> Ints:
        """The intervals of the day at whose start some switch falls."""
        m = self.panel.present.shape[0]
        return np.unique(np.flatnonzero(self.switches.any(axis=1)) % m)

    @property
    def has_short_runs(self) -> bool:
        """Whether the arm switches twice or more on an average day."""
        m = self.panel.present.shape[0]
        pairs = (self.arms >= 0) & (_earlier(self.arms, 1, -1) >= 0)
        return m >= 4 and bool(self.switches.sum() * m >= 2 * pairs.sum())

    def usable(self, horizon: int) -> Bools:
        """Mark the rows whose region's last arms are known: (n_times, n_regions)."""
        unknown = np.isnan(self.exposure).any(axis=0)
        time = np.arange(len(self.age))[:, None]
        last = np.maximum.accumulate(np.where(unknown, time, -1))
        usable = last < time - np.minimum(self.age, horizon)[:, None]
        if self.across_days and len(self.exposure):
            usable &= (self.age >= horizon)[:, None]
        return usable & flat(self.panel.present).reshape(usable.shape)

    def depth(self, used: Bools, stride: int) -> Ints:
        """Count how many of the rows one and two strides earlier are in use."""
        one = used & _earlier(used, stride, False) & (self.age >= stride)[:, None]
        return (one.astype(np.intp) + (one & _earlier(one, stride, False))).ravel()

    def lags(self, n_lags: int, arms: Ints | None = None, shares: Any = None) -> Floats:
        """Return the columns (n_schedules, n_lags * n_exposures, n_rows), lag by lag.

        `arms` (n_schedules, n_times, n_regions) replace the observed ones. What is
        not known counts with each arm's usual share, or with `shares`.
        """
        m, r, _ = self.panel.present.shape
        if shares is None:
            shares = self.shares()
        shares = shares[:, None, None]
        if arms is None:
            series = np.where(np.isnan(self.exposure), shares, self.exposure)[None]
        else:
            codes = np.arange(1, len(shares) + 1)[:, None, None]
            series = (arms[:, None] == codes).astype(np.float64)
        before = np.broadcast_to(shares, (len(shares), 1, r))
        if self.panel.terms.n_treatments == 2:
            neighbors = sparse.csr_array(self.panel.neighbors)
            around = (neighbors @ series.reshape(-1, r).T).T.reshape(series.shape)
            series = np.concatenate([series, around], axis=1)
            before = np.concatenate([before, before * self.panel.neighbors.any(axis=1)])

        count, n_exposures, n_times, _ = series.shape
        columns = np.empty((count, n_lags, n_exposures, n_times, r))
        for lag in range(n_lags):
            columns[:, lag, :, lag:] = series[:, :, : max(n_times - lag, 0)]
            if self.across_days:
                columns[:, lag][:, :, self.age < lag] = before
            else:
                columns.reshape(count, n_lags, -1, m, r)[:, lag, :, :lag] = 0.0
        return columns.reshape(count, n_lags * n_exposures, n_times * r)

    def shares(self) -> Floats:
        """Return the share of the rows that ran each new arm."""
        seen = self.arms[self.arms >= 0]
        return np.bincount(seen, minlength=len(self.exposure) + 1)[1:] / len(seen)

    def reach(self, n_lags: int) -> Floats:
        """Return what `lags` would be if an arm ran everywhere and always.

        The shape is (n_lags, n_treatments, n_intervals * n_regions).
        """
        m, r, _ = self.panel.present.shape
        reached = (np.arange(m) >= np.arange(n_lags)[:, None]) | self.across_days
        sources = np.stack([np.ones(r), self.panel.neighbors.any(axis=1)])
        sources = sources[: self.panel.terms.n_treatments]
        return np.einsum("kt,sr->kstr", reached, sources.astype(float)).reshape(
            n_lags, -1, m * r
        )


def _expose(arms: Ints, age: Ints, n_new_arms: int) -> Floats:
    """Return 1 where each new arm ran.

    A lone absent row gets each arm's share among the rows that lie between the same
    two arms. Its error is then unrelated to what is known, and biases nothing.
    """
    exposure = (arms == np.arange(1, n_new_arms + 1)[:, None, None]).astype(np.float64)
    exposure[:, arms < 0] = np.nan
    if (arms >= 0).all():
        return exposure
    inside = (age[1:-1] > 0) & (age[2:] > 0)
    between = (arms[:-2] >= 0) & (arms[2:] >= 0) & inside[:, None]
    setting, size = arms[:-2] * (n_new_arms + 1) + arms[2:], (n_new_arms + 1) ** 2
    seen, lone = between & (arms[1:-1] >= 0), between & (arms[1:-1] < 0)
    counts = np.bincount(setting[seen], minlength=size)
    for one in exposure[:, 1:-1]:
        sums = np.bincount(setting[seen], one[seen], minlength=size)
        one[lone] = (sums / np.where(counts, counts, np.nan))[setting[lone]]
    return exposure
