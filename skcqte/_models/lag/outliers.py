"""Outlying days and rows. Neither loses weight in the mean."""

from typing import NamedTuple, Self

import numpy as np

from skcqte._models.lag.fixed_effects import FixedEffects
from skcqte._models.lag.timeline import Timeline
from skcqte._typing import Bools, Floats, Ints

# A day is an outlier if it is this many times as far from usual as the median day, as
# holidays and storms are, and by a tenth of its size, below which it adds little noise.
_OUTLYING = 3.0
_LEAST_SHIFT = 0.1
_THROUGHOUT = 3.0  # the F ratio that it needs too: a few wild rows give about 1
_SPREAD = 0.1  # the prior size of a day's level: as small as an outlier day's can be
_RHO = 0.7  # hourly markets' usual autocorrelation; one day cannot show its own
# Types of day, and groups of lags, in a day's own regression. More of either cost the
# total more precision, on taxi and flights days, than they gained.
_TYPES = 2
_SPANS = 2
_ROWS_PER_SLOPE = 4  # with fewer, a day's own slopes would make its level noisy


def _ranked(values: Floats, used: Bools, *ranks: Ints) -> list[Floats]:
    """Return order statistics of each column's values in use."""
    ordered = np.sort(np.where(used, values, np.inf), axis=0)
    picked = (ordered[np.maximum(rank, 0), np.arange(used.shape[1])] for rank in ranks)
    return [np.where(used.any(axis=0), one, 0.0) for one in picked]


def winsorise(column: Floats, used: Bools) -> Floats:
    """Pull values in to a cell's outer deciles, plus the distance between those."""
    values = column.reshape(used.shape)
    n = used.sum(axis=0)
    rank = np.where(n > 4, np.maximum(n // 10, 1), 0)
    low, high = _ranked(values, used, rank, n - 1 - rank)
    width = np.where(high > low, high - low, np.inf)
    return np.clip(values, low - width, high + width).ravel()


def _expected(
    fixed_effects: FixedEffects, rows: Bools, columns: Floats, pooled: Floats
) -> Floats:
    """Fit columns on some rows, and predict all: (n_columns, n_days, n_cells)."""
    if rows is not fixed_effects.used:
        fixed_effects = FixedEffects.learn(
            fixed_effects.used, fixed_effects.basis, rows
        )
    rest = fixed_effects.remove(columns)
    terms = fixed_effects.remove(pooled)
    if len(terms):
        design, targets = (x[:, rows.ravel()].T for x in (terms, rest))
        rest -= np.linalg.lstsq(design, targets, rcond=1e-9)[0].T @ terms
    return (columns - rest).reshape(len(columns), *rows.shape)


def _day_types(expected: Floats, root: Floats, count: int) -> Floats:
    """Return the main ways (count or fewer, n_cells) in which days should differ.

    A holiday looks like a weekend, so a forecast's principal components describe it.
    """
    centred = (expected - expected.mean(axis=0)) * root
    _, sizes, shapes = np.linalg.svd(centred, full_matrices=False)
    kept = sizes[:count] > _LEAST_SHIFT * np.linalg.norm(expected * root) / 10
    return shapes[:count][kept]


def _whitened(values: Floats, timeline: Timeline) -> Floats:
    """Sum a day's cells, on the last axis, over each step. Then apply a fixed AR(1)."""
    m, r, _ = timeline.present.shape
    if timeline.step > 1:
        cells = values.reshape(*values.shape[:-1], m, r)
        sums = np.add.reduceat(cells, np.arange(0, m, timeline.step), axis=-2)
        values = sums.reshape(*values.shape[:-1], -1) / np.sqrt(timeline.step)
    first = values[..., :r] * np.sqrt(1 - _RHO**2)
    return np.concatenate([first, values[..., r:] - _RHO * values[..., :-r]], axis=-1)


class _OwnLevels(NamedTuple):
    """Each day's regression on a level, the types of day, and the centred lags."""

    shift: Floats  # (n_days, n_cells) what the level and the types add to each row
    size: Floats  # (n_days,) its root mean square, as a share of the usual
    ratio: Floats  # the F ratio of those terms, if the day's rows were independent

    @classmethod
    def fit(
        cls,
        target: Floats,
        expected: Floats,
        lags: Floats,
        root: Floats,
        timeline: Timeline,
    ) -> Self:
        """Regress a target's departure from `expected`, with rows weighed by `root`."""
        one_sign = target.min() >= 0 or target.max() <= 0
        usual = (expected if one_sign else 1.0) * root
        used = root > 0
        n_cells = (~timeline.closed).sum()
        count = min(_TYPES, n_cells // timeline.step // _ROWS_PER_SLOPE // 2)
        types = _day_types(expected, root.max(axis=0), count)[:, None] * used
        rest = (target.reshape(used.shape) - expected) * root
        k = 1 + len(types)
        plain = np.concatenate([usual[None], types, lags * root]).swapaxes(0, 1)
        design, rest = (_whitened(x, timeline) for x in (plain, rest))
        ridge = np.diag(
            np.r_[1e-30, np.full(len(types), 1e-9), np.full(len(lags), 1e-6)]
        )
        inverse = np.linalg.inv(design @ design.swapaxes(1, 2) + ridge)
        coef = inverse @ (design @ rest[..., None])
        squares = ((rest - (coef * design).sum(axis=1)) ** 2).sum(axis=1)
        variance = squares / np.maximum(
            used.sum(axis=1) / timeline.step - len(ridge), 1
        )
        own = coef[:, :k]
        wald = (own * (np.linalg.pinv(inverse[:, :k, :k]) @ own)).sum(axis=(1, 2))
        # Where a day's arms vary too little to tell its level from an effect, the level
        # is shrunk away: left in, it is only noise, and taken out it could hide harm.
        whole = (usual**2).sum(axis=1) + 1e-300
        prior = _SPREAD**2 * np.where(np.arange(k), whole[:, None], 1.0)[..., None]
        errors = variance[:, None, None] * inverse[:, :k, :k]
        own = prior * np.linalg.solve(prior * np.eye(k) + errors, own)
        shift = (own * plain[:, :k]).sum(axis=1)
        size = np.sqrt((shift**2).sum(axis=1) / whole)
        return cls(
            shift / np.where(used, root, np.inf), size, wald / (k * variance + 1e-30)
        )


def outlier_shifts(
    fixed_effects: FixedEffects,
    targets: Floats,
    winsorised: Floats,
    pooled: Floats,
    timeline: Timeline,
    horizon: int,
    size: Floats,
) -> tuple[Ints, Floats]:
    """Find the days that are far from usual throughout, and what that adds to targets.

    Both come from the day's own regression, which has the centred lags too. So neither
    depends on its treated share, and all of its effect is left, however unlike the
    other days' it is. The `horizon` is in the timeline's steps.
    """
    used = fixed_effects.used
    shifts = np.zeros(targets.shape)
    n_cells = int((~timeline.closed).sum())
    days = np.flatnonzero(used.sum(axis=1) >= max(4, n_cells / 2))
    if len(days) < 5:
        return days[:0], shifts
    horizon = min(horizon, len(timeline.arms))  # one past the data is refused later
    room = n_cells // (_ROWS_PER_SLOPE * timeline.step * max(timeline.n_exposures, 1))
    edges = np.r_[
        0, np.linspace(1, horizon + 1, np.clip(room, 1, min(_SPANS, horizon + 1)))
    ]
    lags = timeline.columns(timeline.spans(edges.astype(np.intp)))[0]
    lags = lags.reshape(-1, *used.shape)
    root = used * np.sqrt(size / size.max())
    expected = _expected(fixed_effects, used, winsorised[None], pooled)[0]
    own = _OwnLevels.fit(targets[0], expected, lags, root, timeline)
    least = max(_OUTLYING * np.median(own.size[days]), _LEAST_SHIFT)
    days = days[(own.size[days] > least) & (own.ratio[days] > _THROUGHOUT)]
    if len(days):
        is_outlier = np.isin(np.arange(len(used)), days)[:, None]
        ordinary = used & (~is_outlier | ~(used & ~is_outlier).any(axis=0))
        for j, one in enumerate(_expected(fixed_effects, ordinary, targets, pooled)):
            own = _OwnLevels.fit(targets[j], one, lags, root, timeline)
            shifts[j] = (own.shift * is_outlier).ravel()
    return days, shifts
