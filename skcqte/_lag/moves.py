"""Other schedules with the pattern of the one that ran."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skcqte._engine.resampling import count_orders, shuffle_days
from skcqte._lag.timeline import Timeline
from skcqte._typing import Floats, Ints

_PLENTY = 200


class Move(NamedTuple):
    """A way to draw schedules (count, n_times, n_regions) from uniform numbers."""

    apply: Callable[[Floats], Ints]
    n_draws: int
    n_schedules: int


def choose_move(timeline: Timeline, strata: Ints | None = None) -> Move:
    """Shuffle whole days if runs are short, and otherwise the lengths of the runs.

    A schedule too regular for that has its windows shuffled, or in the end its days.
    """
    m, _, n = timeline.panel.present.shape
    arms, stratified = _completed(timeline), strata is not None and strata.any()
    days = _blocks(arms, m, 0, np.zeros(n, np.intp) if strata is None else strata)
    if timeline.has_short_runs:
        return days
    times = 1 + np.flatnonzero((arms[1:] != arms[:-1]).any(axis=1))
    length = math.gcd(*np.diff(times).tolist()) or m
    if stratified:
        if m % length:
            raise ValueError(
                "strata moves whole days, which would break up this schedule's long "
                "runs. Leave strata out."
            )
        return days
    offset = times[0] % length if len(times) else 0
    windows = np.zeros((len(arms) - offset) // length, np.intp)
    moves = [_runs(arms), _blocks(arms, length, offset, windows), days]
    return max(moves, key=lambda move: min(move.n_schedules, _PLENTY))


def _completed(timeline: Timeline) -> Ints:
    """Fill absent rows with arms that keep the pattern, to lend to other days."""
    m, r, n = timeline.panel.present.shape
    arms = timeline.arms
    if (arms >= 0).all():
        return arms
    shares = timeline.exposure
    likely = np.argmax(np.concatenate([1 - shares.sum(axis=0)[None], shares]), axis=0)
    arms = np.where(np.isnan(shares[0]), -1, likely).reshape(n, m * r)
    for order in (slice(None), slice(None, None, -1)):  # from the nearest day
        days = arms[order]
        last = np.maximum.accumulate(np.arange(n)[:, None] * (days >= 0))
        arms = np.take_along_axis(days, last, axis=0)[order]
    return np.maximum(arms, 0).reshape(-1, r)


def _blocks(arms: Ints, length: int, offset: int, strata: Ints) -> Move:
    blocks = arms[offset : offset + length * len(strata)].reshape(len(strata), -1)
    apply = partial(_shuffle_blocks, arms, blocks, offset, strata)
    return Move(apply, len(strata), count_orders(blocks.T, strata))


def _shuffle_blocks(
    arms: Ints, blocks: Ints, offset: int, strata: Ints, draws: Floats
) -> Ints:
    moved = blocks[shuffle_days(strata, draws)].reshape(len(draws), -1, arms.shape[1])
    result = np.repeat(arms[None], len(draws), axis=0)
    result[:, offset : offset + moved.shape[1]] = moved
    return result


class _Runs(NamedTuple):
    """The runs of the regions that switch at the same times."""

    regions: Ints
    starts: Ints
    lengths: Ints
    kinds: Ints  # runs of one kind can trade lengths


def _runs(arms: Ints) -> Move:
    patterns, members = np.unique(arms[1:] != arms[:-1], axis=1, return_inverse=True)
    groups = []
    for i, pattern in enumerate(patterns.T):
        regions = np.flatnonzero(members.ravel() == i)
        starts = np.r_[0, 1 + np.flatnonzero(pattern)]
        kinds = 2 + arms[starts, regions[0]]
        kinds[[0, -1]] = 0, 1  # the experiment's ends cut these two short
        groups.append(_Runs(regions, starts, np.diff(starts, append=len(arms)), kinds))
    return Move(
        partial(_shuffle_runs, arms, groups),
        sum(len(group.starts) for group in groups),
        math.prod(count_orders(group.lengths[None], group.kinds) for group in groups),
    )


def _shuffle_runs(arms: Ints, groups: list[_Runs], draws: Floats) -> Ints:
    result = np.empty((len(draws), *arms.shape), dtype=np.intp)
    ends = np.cumsum([len(group.starts) for group in groups])
    for group, part in zip(groups, np.split(draws, ends[:-1], axis=1), strict=True):
        lengths = group.lengths[shuffle_days(group.kinds, part)]
        times = np.repeat(np.tile(group.starts, len(draws)), lengths.ravel())
        moved = arms[:, group.regions][times]
        result[:, :, group.regions] = moved.reshape(len(draws), len(arms), -1)
    return result
