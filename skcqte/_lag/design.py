"""The design: the schedule as one series, and the columns of its lags."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skcqte._lag.kernels import lag_columns
from skcqte._panel.arrays import OWN, Panel
from skcqte._solver.jit import plain
from skcqte._typing import Bools, Floats, Ints


def flat(values: Any) -> Any:
    """Turn the panel's (n_intervals, n_regions, ..., n_days) into (..., n_rows)."""
    moved = np.moveaxis(values, (0, 1), (-2, -1))
    return moved.reshape(*moved.shape[:-3], int(np.prod(moved.shape[-3:])))


def unflat(values: Any, panel: Panel) -> Any:
    """Turn one flat column back into (n_intervals, n_regions, n_days)."""
    return np.moveaxis(values.reshape(-1, *panel.present.shape[:2]), 0, 2)


def earlier(values: Any, steps: int, start: Any) -> Any:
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
    city: Floats | None  # (n_regions,) their sizes, if all others' share is a source

    @classmethod
    def read(
        cls, panel: Panel, follows: Bools | None, n_new_arms: int, city: Floats | None
    ) -> "Timeline":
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
        exposure = _expose(arms, age, n_new_arms)
        return cls(panel, follows is not None, arms, age, exposure, city)

    @cached_property
    def sources(self) -> Floats:
        """Which regions have an arm, neighbours and a city: (n_sources, n_regions)."""
        has_neighbors = self.panel.neighbors.any(axis=1)
        found = [np.ones(self.arms.shape[1]), has_neighbors]
        found = found[: self.panel.terms.n_treatments]
        if self.city is not None:
            found.append(self.city.sum() > self.city)
        return np.array(found, dtype=float)

    @property
    def n_exposures(self) -> int:
        """The number of columns for each lag: each new arm from each source."""
        return len(self.exposure) * len(self.sources)

    @cached_property
    def switches(self) -> Bools:
        """Where the arm differs from the time before: (n_times, n_regions)."""
        before = earlier(self.arms, 1, -1)
        return (self.arms != before) & (self.arms >= 0) & (before >= 0)

    @cached_property
    def switch_times(self) -> Ints:
        """The intervals of the day at whose start some switch falls."""
        m = self.panel.present.shape[0]
        return np.unique(np.flatnonzero(self.switches.any(axis=1)) % m)

    @cached_property
    def has_short_runs(self) -> bool:
        """Whether the arm switches twice or more on an average day."""
        m = self.panel.present.shape[0]
        pairs = (self.arms >= 0) & (earlier(self.arms, 1, -1) >= 0)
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
        one = used & earlier(used, stride, False) & (self.age >= stride)[:, None]
        return (one.astype(np.intp) + (one & earlier(one, stride, False))).ravel()

    def shares(self) -> Floats:
        """Return the share of the rows that ran each new arm."""
        seen = self.arms[self.arms >= 0]
        return np.bincount(seen, minlength=len(self.exposure) + 1)[1:] / len(seen)

    @cached_property
    def counts(self) -> Ints:
        """Each arm's rows in each cell: (1 + n_new_arms, n_intervals, n_regions)."""
        arms = self.arms.reshape(-1, *self.panel.present.shape[:2])
        return np.array(
            [(arms == a).sum(axis=0) for a in range(len(self.exposure) + 1)]
        )

    @cached_property
    def _neighbors(self) -> Any:
        return sparse.csr_array(self.panel.neighbors)

    def _from_sources(self, own: Floats) -> Floats:
        """Add other regions' shares to (n_new_arms, count, n_times, n_regions)."""
        parts = [own]
        if self.panel.terms.n_treatments == 2:
            around = self._neighbors @ own.reshape(-1, own.shape[-1]).T
            parts.append(around.T.reshape(own.shape))
        if self.city is not None:
            rest = self.city.sum() - self.city
            others = (
                np.einsum("...r,r->...", own, self.city)[..., None] - own * self.city
            )
            parts.append(others / np.where(rest > 0, rest, np.inf))
        return np.concatenate(parts).reshape(self.n_exposures, own.shape[1], -1)

    def series(self, arms: Ints | None = None) -> Floats:
        """Return the exposures (n_exposures, count, n_rows), less their usual shares.

        `arms` (count, n_times, n_regions) replace the observed ones. What is not
        known is 0 here, and so counts with its region's share.
        """
        counts = self.counts.sum(axis=1)
        shares = (counts[1:] / np.maximum(counts.sum(axis=0), 1))[:, None, None]
        if arms is None:
            return self._from_sources(np.nan_to_num(self.exposure[:, None] - shares))
        codes = np.arange(1, len(shares) + 1)[:, None, None, None]
        return self._from_sources((arms == codes) - shares)

    @cached_property
    def layout(self) -> tuple[Ints, int]:
        """The rows that no lag reaches back from, then the last; and a lag in rows."""
        r = self.arms.shape[1]
        return r * np.r_[np.flatnonzero(self.age == 0), len(self.age)], r

    def spans(self, edges: Ints) -> Ints:
        """Return each column's exposure, first lag and stop. `edges` cut the lags."""
        span, exposure = np.divmod(
            np.arange((len(edges) - 1) * self.n_exposures), self.n_exposures
        )
        return np.column_stack([exposure, edges[span], edges[span + 1]])

    def columns(self, spans: Ints, series: Floats | None = None) -> Floats:
        """Return the columns (count, n_spans, n_rows) of `series`, or the real ones."""
        series = self.series() if series is None else plain(series)
        result = np.empty((series.shape[1], len(spans), series.shape[2]))
        lag_columns(series, plain(spans), self.layout, result)
        return result

    def lags(self, lags: range, shares: Floats) -> Floats:
        """Return uncentred columns (n_lags * n_exposures, n_rows), lag by lag.

        An arm that is not known counts with `shares`.
        """
        own = np.nan_to_num(self.exposure - shares[:, None, None])[:, None]
        spans = self.spans(np.arange(lags.start, lags.stop + 1))
        columns = self.columns(spans, self._from_sources(own))[0]
        usual = np.einsum("ksc,a->ksac", self.reached(lags), shares)
        grid = columns.reshape(len(spans), -1, usual.shape[-1])
        grid += usual.reshape(len(spans), 1, -1)
        return columns

    def reached(self, lags: range) -> Floats:
        """Return what `lags` would be if an arm ran everywhere and always.

        The shape is (n_lags, n_sources, n_intervals * n_regions).
        """
        m = self.panel.present.shape[0]
        within = (np.arange(m) >= np.array(lags)[:, None]) | self.across_days
        both = within[:, None, :, None] * self.sources[:, None]
        return both.reshape(len(lags), len(self.sources), -1)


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
