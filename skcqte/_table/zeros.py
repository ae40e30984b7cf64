"""Intervals with no rows, in which the market was open and nothing happened."""

import numpy as np
import pandas as pd

from skcqte._table.log import Log
from skcqte._typing import Bools, Ints
from skcqte._validation import check_size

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

    def is_silent(*block: Ints) -> Bools:
        found = events.groupby(list(block)).transform("sum")
        due = usual.groupby(list(block)).transform("sum")
        return ((found == 0) & (due >= _EXPECTED)).to_numpy()

    n_weeks = pd.Series(day).groupby([day % 7, time]).transform("nunique").to_numpy()
    closed |= is_silent(day, region)
    closed |= is_silent(day % 7, time) & (n_weeks > 1)
    return empty[~closed[len(log.groups[1]) :]]
