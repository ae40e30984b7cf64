"""A panel made ready for the regressions, with all that no schedule changes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcqte._models.designs import Design
from skcqte._models.lag.belief import DEFAULT_PRIOR, Prior
from skcqte._models.lag.fixed_effects import FixedEffects
from skcqte._models.lag.holdouts import synthetic_controls
from skcqte._models.lag.noise import Noise
from skcqte._models.lag.others import other_columns
from skcqte._models.lag.outliers import outlier_terms, winsorise
from skcqte._models.lag.rank import independent
from skcqte._models.lag.timeline import Timeline, flat
from skcqte._models.lag.weights import balance_hours, cell_shares
from skcqte._panel.arrays import Panel
from skcqte._solver.cells import relative_weights
from skcqte._storage import record
from skcqte._typing import Bools, Floats, Ints


@record("lag setup")
@dataclass(frozen=True, eq=False)
class Setup:
    """The settings of a fit, and what the labels say of its days and arms."""

    horizon: int  # the reach, if the horizon is open
    n_new_arms: int
    follows: Bools | None  # the days that carry on the one before; None if none can
    weekday: Ints | None
    is_open: bool = False
    reach: int = 0  # of the open total beside a fixed horizon's, or 0 for none
    spillover: str | None = None  # None in release 0.2.0
    step: int = 1  # the intervals in which an open horizon counts its lags and noise
    is_fallback: bool = False  # "auto" was asked for, and the schedule ruled it out
    prior: Prior = DEFAULT_PRIOR
    design: Design | None = None  # of the schedule, if that was recorded

    @property
    def open_reach(self) -> int:
        """The reach in steps, whether the horizon is open or has one beside it."""
        return -(-(self.horizon if self.is_open else self.reach) // self.step)

    @property
    def time_scale(self) -> int:
        """About how many intervals a run lasts that suits the horizon."""
        return max(self.horizon + (not self.is_open), 2)

    def timeline(self, panel: Panel) -> Timeline:
        """Lay out a panel's schedule, once for all of its outcomes and segments."""
        follows = None if self.follows is None else self.follows.tobytes()
        key = "timeline", follows, self.n_new_arms
        if key not in panel.shared:
            panel.shared[key] = Timeline.read(panel, self.follows, self.n_new_arms)
        return panel.shared[key]


@record("lag covariates")
@dataclass(frozen=True, eq=False)
class Covariates:
    """How covariates enter. Those of whole days get a slope in each cell."""

    daily: Bools  # (n_covariates,)
    centre: Floats
    spread: Floats

    @classmethod
    def learn(cls, panel: Panel) -> "Covariates":
        """Find the covariates that are constant within each day of each region."""
        values = panel.covariates
        seen = panel.present[:, :, None]
        low = values.min(axis=0, where=seen, initial=np.inf)
        high = values.max(axis=0, where=seen, initial=-np.inf)
        daily = (high <= low).all(axis=(0, 2)) & (len(values) > 1)
        rows = flat(values)[:, flat(panel.present)]
        spread = rows.std(axis=1)
        return cls(
            daily, rows.mean(axis=1), np.where(np.ptp(rows, axis=1), spread, np.inf)
        )

    def columns(self, panel: Panel, size: Floats) -> tuple[Floats, Floats]:
        """Return the fixed effects' basis, and the pooled columns relative to `size`.

        A pooled covariate comes twice: with one slope in the outcome's units, as a
        forecast has, and with one in proportion to the cell, as the weather has.
        """
        values = flat(panel.covariates)
        values = (values - self.centre[:, None]) / self.spread[:, None]
        basis = np.vstack([np.ones(len(size)), values[self.daily]])
        pooled = values[~self.daily]
        return (
            basis.reshape(len(basis), panel.present.shape[2], -1),
            np.vstack([relative(pooled, size) * size.max(), pooled]),
        )


def relative(values: Floats, size: Floats) -> Floats:
    """Divide by the cells' sizes, with 0 where a cell has none."""
    return values / np.where(size > 0, size, np.inf)


@dataclass(frozen=True, eq=False)
class Problem:
    """Columns of n_rows, relative to each cell's size and less its fixed effect."""

    panel: Panel
    setup: Setup
    timeline: Timeline
    size: Floats  # (n_rows,) the mean size of the outcome in the row's cell
    open_shares: Floats  # (n_cells,) of the days
    fixed_effects: FixedEffects
    outlier_days: Ints  # whose own levels are among the covariates
    noise: Noise
    targets: Floats  # (1 + n_states, n_rows) the outcome, then the states
    excess: Floats  # the same shape: what winsorising took off, to be given back
    covariates: Floats  # (n_columns, n_rows)
    is_robust: bool  # whether the regression is of the typical hour, or of the mean

    @classmethod
    def prepare(
        cls, panel: Panel, setup: Setup, robust: bool, size: Floats | None = None
    ) -> "Problem":
        """Prepare a fit. A `robust` one starts from winsorised targets.

        Effects are in proportion to each cell's `size` (n_cells,), which by default is
        its mean absolute outcome.
        """
        m, r, n = panel.present.shape
        timeline = setup.timeline(panel)
        present = flat(panel.rows).reshape(n, -1)
        raw = flat(panel.outcome)[None]
        if robust:  # the mean has no use for the states
            raw = np.vstack([raw, flat(panel.states)])
        values = np.array([winsorise(one, present) for one in raw]) if robust else raw
        if size is None:
            sums = (np.abs(values[0]).reshape(n, -1) * present).sum(axis=0)
            size = sums / np.maximum(present.sum(axis=0), 1)
        size = np.tile(size if size.any() else 1.0 * present.any(axis=0), n)

        used = timeline.usable(setup.horizon) & (size.reshape(-1, r) > 0)
        used &= present.reshape(-1, r)
        basis, pooled = Covariates.learn(panel).columns(panel, size)
        fixed_effects = FixedEffects.learn(used.reshape(n, -1), basis)
        others = pooled[:0]
        if panel.others is not None:
            steps = timeline.in_steps(setup.step)
            others = other_columns(panel, steps, max(setup.open_reach, 2))
            pooled = np.vstack([pooled, others])
        if panel.held.any() and setup.n_new_arms:
            controls = synthetic_controls(panel, others, setup.time_scale)
            pooled = np.vstack([pooled, relative(controls, size)])
        pooled = fixed_effects.remove(pooled)
        outlier_days = np.empty(0, np.intp)
        # An outlier day's level can be told from an effect only if its arms vary.
        if timeline.has_short_runs:
            outlier_days, terms = outlier_terms(
                relative(values[0], size),
                fixed_effects,
                pooled,
                size[: m * r],
                timeline.arms,
            )
            pooled = np.vstack([pooled, terms])

        shares = cell_shares(panel, setup.weekday)
        shares = shares * present.any(axis=0)
        per_row = shares * size[: m * r] / size.max()
        per_row *= n / np.maximum(fixed_effects.used.sum(axis=0), 1)
        if setup.n_new_arms:
            per_row *= balance_hours(timeline)
        weights = (fixed_effects.used * per_row).ravel()
        if panel.weights is not None:
            weights *= flat(relative_weights(panel.weights, panel.rows))
        # With one arm a day, the step at a switch would speak for midnight alone.
        stride = 1 if timeline.switch_times.any() else m
        noise = Noise(
            (n, m, r),
            stride * r,
            timeline.depth(used, stride),
            weights,
            setup.weekday,
        )
        return cls(
            panel,
            setup,
            timeline,
            size,
            shares,
            fixed_effects,
            outlier_days,
            noise,
            fixed_effects.remove(relative(values, size)),
            relative(raw - values, size) * used.ravel(),
            pooled[independent(pooled @ pooled.T / len(size))],
            robust,
        )

    def in_steps(self) -> "Problem":
        """Return the same problem, with the lags and the noise of an open horizon."""
        setup = self.setup
        step = setup.step
        if not setup.is_open:
            setup = replace(setup, is_open=True, horizon=setup.reach, reach=0)
        if step == self.timeline.step:
            return self if setup is self.setup else replace(self, setup=setup)
        noise = self.noise
        if self.timeline.switch_times.any():
            r = noise.shape[2]
            depth = self.timeline.depth(self.fixed_effects.used.reshape(-1, r), step)
            noise = replace(noise, shift=step * r, depth=depth, step=step)
        timeline = self.timeline.in_steps(step)
        return replace(self, setup=setup, timeline=timeline, noise=noise)

    @property
    def last_lag(self) -> int:
        """The horizon, or an open one's reach, in the steps that the lags count."""
        return -(-self.setup.horizon // self.timeline.step)

    @property
    def cell_size(self) -> Floats:
        """The mean size of the outcome in each cell."""
        return self.size[: self.fixed_effects.used.shape[1]]

    def weights_in(self, codes: Ints | int) -> Floats:
        """Return weights (n_rows,) that sum shares of the cells' sizes over a day.

        They do so for each segment by itself, given each row's in `codes`.
        """
        rows = flat(self.panel.rows)
        n_cells = len(self.cell_size)
        cells = np.arange(len(rows)) % n_cells
        groups = cells + n_cells * codes
        counts = np.bincount(groups, rows)[groups]
        return rows * self.size * self.open_shares[cells] / np.maximum(counts, 1)

    @cached_property
    def day_weights(self) -> Floats:
        """The same for all the rows as one segment."""
        return self.weights_in(0)

    def lag_columns(self, spans: Ints) -> Floats:
        """Return the observed schedule's columns, with the fixed effects removed."""
        return self.fixed_effects.remove(self.timeline.columns(spans)[0])

    def contrasts(
        self, spans: Ints, lags: range, cell_size: Floats | None = None
    ) -> Floats:
        """Return the weights that turn coefficients into effects on a day.

        The shape is (n_new_arms, n_spans, n_lags, n_sources).
        """
        size = self.open_shares * (self.cell_size if cell_size is None else cell_size)
        per_day = np.einsum("ksc,c->ks", self.timeline.reached(lags), size)
        return membership(spans, lags, self.timeline) * per_day

    def response(
        self, spans: Ints, coef: Floats, lags: range, cell_size: Floats | None = None
    ) -> Floats:
        """Return the effects on each cell: (n_new_arms, n_lags, n_sources, n_cells)."""
        members = membership(spans, lags, self.timeline)
        shares = np.einsum("apks,p->aks", members, coef)[..., None]
        size = self.cell_size if cell_size is None else cell_size
        return shares * self.timeline.reached(lags) * size


def covered(spans: Ints) -> range:
    """Return the lags that some spans cover."""
    return range(spans[:, 1].min(), spans[:, 2].max())


def membership(spans: Ints, lags: range, timeline: Timeline) -> Floats:
    """Mark each column's arm, lags and source: (n_arms, n_spans, n_lags, n_sources)."""
    n_arms = len(timeline.treated)
    result = np.zeros((n_arms, len(spans), len(lags), len(timeline.sources)))
    for j, (exposure, first, stop) in enumerate(spans.tolist()):
        own = slice(first - lags.start, stop - lags.start)
        result[exposure % n_arms, j, own, exposure // n_arms] = 1.0
    return result
