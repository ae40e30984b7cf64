"""The schedule as one series, and the columns of its lags."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcqte._models.lag.kernels import convolve_columns, lag_columns
from skcqte._panel.absent import arms_by_side, likely_arms, treated_series
from skcqte._panel.arrays import Panel
from skcqte._panel.exposures import Exposure
from skcqte._panel.markets import Markets
from skcqte._solver.jit import plain
from skcqte._typing import Bools, Floats, Ints

# An arm is out if it is absent for over a fifth of the time, and five runs of each arm.
_PAUSE = 5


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

    present: Bools  # (n_intervals, n_regions, n_days)
    exposures: Mapping[str, Exposure]  # the sources of an effect
    across_days: bool
    arms: Ints  # (n_times, n_regions), -1 where the row is absent
    age: Ints  # (n_times,) how many times lead up to each without a break
    treated: Floats  # (n_new_arms, n_times, n_regions), NaN where it is not known
    closed: Bools  # (n_intervals, n_regions) the cells in which no arm can act
    step: int = 1  # the intervals in one lag. A negative lag is a lead.
    markets: Markets | None = None

    @classmethod
    def read(cls, panel: Panel, follows: Bools | None, n_new_arms: int) -> "Timeline":
        """Lay out a panel. `follows` marks the days that carry on the day before."""
        m, r, n = panel.present.shape
        arms = np.zeros(panel.present.shape, dtype=np.intp)
        if n_new_arms:
            arms = np.where(panel.tested, panel.arms, -1).astype(np.intp)
        arms = flat(arms).reshape(-1, r)
        time = np.arange(n * m)
        starts = time % m == 0
        if follows is not None:
            starts &= ~np.repeat(follows, m)
        age = time - np.maximum.accumulate(time * starts)
        treated = treated_series(arms, age, n_new_arms)
        parts = panel.tested, panel.exposures, follows is not None, arms, age, treated
        return cls(*parts, panel.closed, markets=panel.markets)

    def while_open(self, series: Floats) -> Floats:
        """Return series (..., n_rows) with 0 in the closed cells."""
        if not self.closed.any():
            return series
        return series * np.tile(~self.closed.ravel(), self.present.shape[2])

    def in_steps(self, step: int) -> "Timeline":
        """Return the same schedule, with lags that count steps of so many intervals."""
        return self if step == self.step else replace(self, step=step)

    @cached_property
    def sources(self) -> Floats:
        """What each exposure gains in a launch everywhere: (n_sources, n_regions)."""
        r = self.arms.shape[1]
        return np.array([one.at_launch(r) for one in self.exposures.values()])

    @property
    def n_exposures(self) -> int:
        """The number of columns for each lag: each new arm from each source."""
        return len(self.treated) * len(self.sources)

    @cached_property
    def completed(self) -> Ints:
        """The arms, with ones that keep the pattern in the absent rows."""
        if (self.arms >= 0).all():
            return self.arms
        likely = likely_arms(self.treated, self.present.shape[0])
        return likely if self.markets is None else arms_by_side(self.arms, likely)

    @cached_property
    def switches(self) -> Bools:
        """Where the arm differs from the time before: (n_times, n_regions)."""
        before = earlier(self.arms, 1, -1)
        return (self.arms != before) & (self.arms >= 0) & (before >= 0)

    @cached_property
    def mean_run(self) -> float:
        """The number of intervals that a run lasts on average."""
        seen = self.arms >= 0
        return float(seen.sum() / max(self.switches.sum() + seen.any(axis=0).sum(), 1))

    @cached_property
    def switch_times(self) -> Ints:
        """The intervals of the day at whose start some switch falls."""
        m = self.present.shape[0]
        return np.unique(np.flatnonzero(self.switches.any(axis=1)) % m)

    @cached_property
    def has_short_runs(self) -> bool:
        """Whether the arm switches twice or more on an average day."""
        m = self.present.shape[0]
        pairs = (self.arms >= 0) & (earlier(self.arms, 1, -1) >= 0)
        return m >= 4 and bool(self.switches.sum() * m >= 2 * pairs.sum())

    @cached_property
    def run_lengths(self) -> Ints:
        """The intervals from each switch to a region's next one on the same day."""
        m = self.present.shape[0]
        switches = np.diff(self.completed, axis=0, prepend=self.completed[:1]) != 0
        place, interval = np.nonzero(switches.T.reshape(-1, m))
        return np.diff(interval)[np.diff(place) == 0]

    def usable(self, horizon: int) -> Bools:
        """Mark the rows whose region's last arms are known: (n_times, n_regions)."""
        unknown = np.isnan(self.treated).any(axis=0)
        unknown &= ~np.tile(self.closed, (self.present.shape[2], 1))
        time = np.arange(len(self.age))[:, None]
        last = np.maximum.accumulate(np.where(unknown, time, -1))
        usable = last < time - np.minimum(self.age, horizon)[:, None]
        if self.across_days and len(self.treated):
            usable &= (self.age >= horizon)[:, None]
        return usable & flat(self.present).reshape(usable.shape)

    def depth(self, used: Bools, stride: int) -> Ints:
        """Count how many of the rows one and two strides earlier are in use."""
        one = used & earlier(used, stride, False) & (self.age >= stride)[:, None]
        return (one.astype(np.intp) + (one & earlier(one, stride, False))).ravel()

    def shares(self) -> Floats:
        """Return the share of the rows that ran each new arm."""
        seen = self.arms[self.arms >= 0]
        return np.bincount(seen, minlength=len(self.treated) + 1)[1:] / len(seen)

    @cached_property
    def counts(self) -> Ints:
        """Each arm's rows in each cell: (1 + n_new_arms, n_intervals, n_regions)."""
        arms = self.arms.reshape(-1, *self.present.shape[:2])
        return np.array([(arms == a).sum(axis=0) for a in range(len(self.treated) + 1)])

    @cached_property
    def paused(self) -> Bools:
        """Mark when each arm was out of the experiment: (1 + n_new_arms, n_times).

        That is any absence which is both a large part of it and many runs long.
        """
        n_arms = len(self.treated) + 1
        times = np.flatnonzero((self.arms >= 0).any(axis=1))
        longest = max(len(times) / _PAUSE, _PAUSE * n_arms * self.mean_run)
        result = np.zeros((n_arms, len(self.arms)), dtype=bool)
        for arm, own in enumerate(result):
            ran = np.r_[
                -1, np.flatnonzero((self.arms[times] == arm).any(axis=1)), len(times)
            ]
            for gap in np.flatnonzero(np.diff(ran) > longest):
                own[times[ran[gap] + 1] : times[ran[gap + 1] - 1] + 1] = True
        return result

    @cached_property
    def _propensities(self) -> Floats:
        """Each new arm's share of a region's rows while the same arms were running.

        An arm that was dropped or added is so compared with the others in its own time,
        and not with the market of other weeks. The shape is that of `treated`.
        """
        phases = 2 ** np.arange(len(self.paused)) @ self.paused
        result = np.empty(self.treated.shape)
        for phase in np.unique(phases):
            arms = self.arms[phases == phase]
            counts = np.array(
                [(arms == a).sum(axis=0) for a in range(len(self.paused))]
            )
            shares = counts[1:] / np.maximum(counts.sum(axis=0), 1)
            result[:, phases == phase] = shares[:, None]
        return result

    def _from_sources(self, own: Floats) -> Floats:
        """Turn (n_new_arms, count, n_times, n_regions) into every exposure's series."""
        parts = [exposure.series(own) for exposure in self.exposures.values()]
        return np.concatenate(parts).reshape(self.n_exposures, own.shape[1], -1)

    @cached_property
    def _observed(self) -> Floats:
        own = np.nan_to_num(self.treated - self._propensities)[:, None]
        return self.while_open(self._from_sources(own))

    @cached_property
    def at_launch(self) -> Floats:
        """Each exposure (n_exposures, n_rows), if its arm ran everywhere and always."""
        by_source = np.tile(self.sources, len(self.arms))
        return self.while_open(by_source.repeat(len(self.treated), axis=0))

    def series(self, arms: Ints | None = None) -> Floats:
        """Return the exposures (n_exposures, count, n_rows), less their usual shares.

        `arms` (count, n_times, n_regions) replace the observed ones. What is not
        known is 0 here, and so counts with its region's share. Other arms are given
        for the closed cells too.
        """
        if arms is None:
            return self._observed
        counts = self.counts.sum(axis=1)
        shares = (counts[1:] / np.maximum(counts.sum(axis=0), 1))[:, None, None]
        codes = np.arange(1, len(shares) + 1)[:, None, None, None]
        return self._from_sources((arms == codes) - shares)

    @cached_property
    def layout(self) -> tuple[Ints, int]:
        """The rows that no lag reaches back from, then the last; and a lag in rows."""
        r = self.arms.shape[1]
        return r * np.r_[np.flatnonzero(self.age == 0), len(self.age)], r * self.step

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

    def convolve(self, series: Floats, weights: Floats, lags: range) -> Floats:
        """Return Σ_k v_k x_(t-k), for series x (count, n_rows) and v at `lags`."""
        result = np.zeros(series.shape)
        convolve_columns(plain(series), plain(weights), lags.start, self.layout, result)
        return result

    def lags(self, lags: range, shares: Floats) -> Floats:
        """Return uncentred columns (n_lags * n_exposures, n_rows), lag by lag.

        An arm that is not known counts with `shares`.
        """
        own = np.nan_to_num(self.treated - shares[:, None, None])[:, None]
        spans = self.spans(np.arange(lags.start, lags.stop + 1))
        columns = self.columns(spans, self.while_open(self._from_sources(own)))[0]
        usual = np.einsum("ksc,a->ksac", self.reached(lags), shares)
        grid = columns.reshape(len(spans), -1, usual.shape[-1])
        grid += usual.reshape(len(spans), 1, -1)
        return columns

    def reached(self, lags: range) -> Floats:
        """Return what `lags` would be if an arm ran everywhere and always.

        The shape is (n_lags, n_sources, n_intervals * n_regions).
        """
        m = self.present.shape[0]
        source = np.arange(m) - self.step * np.array(lags)[:, None]
        within = ((source >= 0) & (source < m)) | self.across_days
        acts = within[..., None] & ~self.closed[source % m]
        both = acts[:, None] * self.sources[:, None]
        return both.reshape(len(lags), len(self.sources), -1)
