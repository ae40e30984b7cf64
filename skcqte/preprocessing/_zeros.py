"""Intervals with no rows, in which the market was open and nothing happened."""

from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._typing import Bools, Ints
from skcqte._validation import check_size
from skcqte.preprocessing._log import Log
from skcqte.preprocessing._proof import proven_arms
from skcqte.preprocessing._schedule import Schedule

_EXPECTED = 10  # events: an open market then has none once in 20,000 times


def empty_keys(log: Log, in_part: Bools, span: tuple[int, int], left_out: Ints) -> Ints:
    """Return the keys with no row, where the log would show whatever happened."""
    per_day = log.clock.per_day
    days = np.unique(log.groups[1] // log.n_regions // per_day)
    slots = (days[:, None] * per_day + np.flatnonzero(in_part)).ravel()
    slots = np.setdiff1d(slots[(slots >= span[0]) & (slots <= span[1])], left_out)
    check_size(len(slots) * log.n_regions, "With its empty intervals, the panel")
    every = (slots[:, None] * log.n_regions + np.arange(log.n_regions)).ravel()
    return np.setdiff1d(every, log.groups[1], assume_unique=True)


def while_open(log: Log, empty: Ints) -> Ints:
    """Keep the empty keys at which the market was open.

    It is closed before its first hour and after its last. So is a region on a day, or
    an hour on every one of a weekday, that has none of many expected events.
    """
    keys = np.concatenate([log.groups[1], empty])
    slot, region = np.divmod(keys, log.n_regions)
    day, time = np.divmod(slot, log.clock.per_day)
    events = pd.Series(np.bincount(log.groups[0], log.count, len(keys)))
    seen = time[events > 0]
    closed = (time < seen.min()) | (time > seen.max())
    usual = events.groupby([time, region]).transform("mean")
    for block in ([day, region], [day % 7, time]):
        found, due = (one.groupby(block).transform("sum") for one in (events, usual))
        repeats = pd.Series(day).groupby(block).transform("nunique") > 1
        closed |= (
            (found == 0) & (due >= _EXPECTED) & (repeats | (block[0] is day))
        ).to_numpy()
    return empty[~closed[len(log.groups[1]) :]]


def with_zeros(
    log: Log,
    empty: Ints,
    data: pd.DataFrame,
    means: list[Any],
    plan: Schedule | None,
    notes: list[str],
) -> tuple[Ints, Ints, pd.DataFrame]:
    """Return the keys, arms and values with the `empty` keys added. Means are NaN."""
    arms = np.zeros(len(empty), dtype=np.intp)
    if plan is not None:
        arms = plan.find(*log.locate(empty), log.clock.step)
    elif log.arms is not None:
        arms = proven_arms(log, empty)
    if (known := arms >= 0).any():
        text = (
            f"{known.sum():,} empty intervals are filled with zeros, at "
            f"{log.name(empty[known])}. If the log was down then, exclude those days."
        )
        notes.append(Finding(text, "input"))
    if not known.all():
        text = (
            f"{(~known).sum():,} empty intervals stay absent, as nothing proves their "
            f"arm: {log.name(empty[~known])}. Give the schedule, or add rows of zeros "
            "for them."
        )
        notes.append(Finding(text, "input"))
    keys = np.concatenate([log.groups[1], empty[known]])
    arm = np.concatenate([log.last_arms(), np.maximum(arms[known], 0)])
    order = np.argsort(keys)
    filled = data.reindex(order, fill_value=0)
    filled[means] = data[means].reindex(order)
    return keys[order], arm[order], filled.reset_index(drop=True)
