"""Re-randomisation: other schedules with the pattern of the one that ran."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skcqte._models.designs import Design, draw_schedule
from skcqte._models.draws import count_orders, shuffle_days
from skcqte._models.lag.timeline import Timeline
from skcqte._panel.arrays import apartness
from skcqte._typing import Bools, Floats, Ints
from skcqte.exceptions import InputError

_INDEPENDENT = 0.8  # of `apartness`, which independent regions seldom fall below
_RELATED = 0.6  # a correlation of two markets' switches that chance seldom gives
_UNEVEN = 4.0  # times a binomial variance; runs that keep their phase often reach 2
_PLENTY = 200  # schedules: enough for a 95% interval, so more are no better


class Shuffle(NamedTuple):
    """A way to draw schedules from `n_draws` uniform numbers each.

    `apply` returns the time from which each time takes its arm, as (count, n_times,
    n_regions), or with a last axis of 1 if all regions move as one.
    """

    apply: Callable[[Floats], Ints]
    n_draws: int
    n_schedules: int


def choose_shuffle(timeline: Timeline, strata: Ints | None = None) -> Shuffle:
    """Shuffle the lengths of the runs, or whole days if short runs follow the clock.

    Shuffled days would lose how runs keep their phase from one day to the next, as
    noise does too. Long runs that are too regular have their windows shuffled.
    """
    m, _, n = timeline.present.shape
    arms = timeline.completed
    stratified = strata is not None and strata.any()
    days = _blocks(arms, m, 0, np.zeros(n, np.intp) if strata is None else strata)
    if timeline.has_short_runs:
        if strata is not None or not _ignores_clock(arms, m):
            return days
        as_one = _switch_together(timeline)
        if as_one or _are_independent(timeline):
            runs = _runs(arms, as_one)
            return runs if runs.n_schedules >= _PLENTY else days
        # Regions that switch apart average the phases out, and days move faster.
        return days
    # Regions that often agree must move as one, or their common shocks would cancel.
    partly = 0 < apartness(timeline.arms, timeline.arms >= 0) < _INDEPENDENT
    if timeline.markets is not None:
        partly = not (_switch_together(timeline) or _are_independent(timeline))
    if partly and timeline.switches.mean() * m >= 1:
        return days
    times = 1 + np.flatnonzero((arms[1:] != arms[:-1]).any(axis=1))
    length = math.gcd(*np.diff(times).tolist()) or m
    if stratified:
        if m % length:
            raise InputError(
                "{@strata} moves whole days, which would break up this schedule's long "
                "runs. Leave {@strata} out."
            )
        return days
    offset = times[0] % length if len(times) else 0
    windows = np.zeros((len(arms) - offset) // length, np.intp)
    shuffles = [_runs(arms, partly), _blocks(arms, length, offset, windows), days]
    return max(shuffles, key=lambda one: min(one.n_schedules, _PLENTY))


def redraw(timeline: Timeline, design: Design, seed: int) -> Shuffle | None:
    """Draw schedules by the recorded design, if it says all about how regions switch.

    Each is one of a pool of draws, started at any of its days.
    """
    arms = timeline.completed
    as_one = _switch_together(timeline)
    is_apart = _are_independent(timeline) or (
        timeline.markets is None
        and apartness(timeline.arms, timeline.arms >= 0) >= _INDEPENDENT
    )
    if len(timeline.treated) > 1 or not (as_one or is_apart):
        return None
    m, _, n = timeline.present.shape
    step = math.gcd(design.switch_length, *timeline.switch_times.tolist())
    pool = draw_schedule(
        (m, _PLENTY, n),
        design.switch_length,
        design.name,
        None,
        np.random.default_rng([seed, 1]),
        step=step,
        slowest=design.slowest,
    )
    regions, members = _patterns(arms[1:] != arms[:-1])
    times = np.array([arms.argmin(axis=0), arms.argmax(axis=0)])[:, regions]
    apply = partial(_from_pool, pool.transpose(1, 2, 0).astype(np.intp), times, members)
    return Shuffle(apply, 2 * len(regions), _PLENTY * n)


def _from_pool(pool: Ints, times: Ints, members: Ints, draws: Floats) -> Ints:
    """Give each time a real one with its arm. `times` has those by arm and pattern."""
    count, n, _ = pool.shape
    picks, starts = (
        (draws.reshape(len(draws), 2, -1, 1) * [[[count]], [[n]]])
        .astype(np.intp)
        .swapaxes(0, 1)
    )
    arms = pool[picks, (starts + np.arange(n)) % n].reshape(*picks.shape[:2], -1)
    by_group = times[arms.swapaxes(1, 2), np.arange(times.shape[1])]
    return by_group if times.shape[1] == 1 else by_group[..., members]


def _patterns(switches: Bools) -> tuple[Ints, Ints]:
    """Return one region for each pattern of switches, and each region's pattern."""
    patterns = np.array([one.tobytes() for one in switches.T], dtype=object)
    return np.unique(patterns, return_index=True, return_inverse=True)[1:]


def _switch_together(timeline: Timeline) -> bool:
    """Say whether all regions follow one schedule. A market may follow its mirror."""
    arms = timeline.completed
    if timeline.markets is not None:
        arms = arms[1:] != arms[:-1]
    return bool((arms == arms[:, :1]).all())


def _are_independent(timeline: Timeline) -> bool:
    """Say whether markets that do not switch at the same times have unrelated arms.

    One schedule on two clocks is related at some lag, and so is one with stray rows.
    """
    if timeline.markets is None:
        return False
    steps = np.diff(timeline.completed, axis=0)
    steps = steps[:, np.unique(steps != 0, axis=1, return_index=True)[1]]
    steps = steps / np.maximum(np.linalg.norm(steps, axis=0), 1)
    for lag in range(min(timeline.present.shape[0], len(steps))):
        correlations = steps[lag:].T @ steps[: len(steps) - lag]
        np.fill_diagonal(correlations, 0)
        if np.abs(correlations).max() > _RELATED:
            return False
    return True


def _ignores_clock(arms: Ints, m: int) -> bool:
    """Say whether each arm's switches and rows are spread evenly over the day."""
    series = arms[:, 0]
    for events in (np.diff(series, prepend=series[0]) != 0, series == 0):
        counts = events.reshape(-1, m).sum(axis=0)
        rate = events.mean()
        spread = counts.var() / (len(series) / m * rate * (1 - rate) + 1e-300)
        if spread > _UNEVEN:
            return False
    return True


def _blocks(arms: Ints, length: int, offset: int, strata: Ints) -> Shuffle:
    blocks = arms[offset : offset + length * len(strata)].reshape(len(strata), -1)
    apply = partial(_shuffle_blocks, len(arms), length, offset, strata)
    return Shuffle(apply, len(strata), count_orders(blocks.T, strata))


def _shuffle_blocks(
    n_times: int, length: int, offset: int, strata: Ints, draws: Floats
) -> Ints:
    moved = shuffle_days(strata, draws)[..., None] * length + np.arange(length)
    times = np.tile(np.arange(n_times), (len(draws), 1))
    times[:, offset : offset + moved[0].size] = offset + moved.reshape(len(draws), -1)
    return times[..., None]


class _Runs(NamedTuple):
    """The runs of the regions that switch at the same times."""

    starts: Ints
    lengths: Ints
    kinds: Ints  # runs of one kind can trade lengths


def _runs(arms: Ints, as_one: bool) -> Shuffle:
    switches = arms[1:] != arms[:-1]
    switches |= switches.any(axis=1, keepdims=True) & as_one
    regions, members = _patterns(switches)
    groups = []
    for region in regions:
        starts = np.r_[0, 1 + np.flatnonzero(switches[:, region])]
        kinds = 2 + arms[starts, region]
        if as_one:  # times at which regions agree stay as common as they were
            kinds += kinds.max() * np.ptp(arms[starts], axis=1).astype(bool)
        kinds[[0, -1]] = 0, 1  # the experiment's ends cut these two short
        groups.append(_Runs(starts, np.diff(starts, append=len(arms)), kinds))
    return Shuffle(
        partial(_shuffle_runs, members, groups),
        sum(len(group.starts) for group in groups),
        math.prod(count_orders(group.lengths[None], group.kinds) for group in groups),
    )


def _shuffle_runs(members: Ints, groups: list[_Runs], draws: Floats) -> Ints:
    ends = np.cumsum([len(group.starts) for group in groups])
    times = []
    for group, part in zip(groups, np.split(draws, ends[:-1], axis=1), strict=True):
        lengths = group.lengths[shuffle_days(group.kinds, part)]
        times.append(np.repeat(np.tile(group.starts, len(draws)), lengths.ravel()))
    by_group = np.stack(times, axis=1).reshape(len(draws), -1, len(groups))
    return by_group if len(groups) == 1 else by_group[..., members]
