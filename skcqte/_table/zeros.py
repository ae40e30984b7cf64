"""Intervals with no rows, in which the market was open and nothing happened."""

import numpy as np
import pandas as pd

from skcqte._table.log import Log
from skcqte._typing import Bools, Ints
from skcqte._validation import check_size

_EXPECTED = 10  # events: an open market then has none once in 20,000 times


def empty_keys(log: Log, in_part: Bools, spans: pd.DataFrame, left_out: Ints) -> Ints:
    """Return the keys with no row, where the log would show whatever happened.

    That is within each market's `spans`, but for the keys that were `left_out`.
    """
    per_day = log.clock.per_day
    days = np.unique(log.groups[1] // log.n_regions // per_day)
    slots = (days[:, None] * per_day + np.flatnonzero(in_part)).ravel()
    check_size(len(slots) * log.n_regions, "With its empty intervals, the panel")
    every = log.keys_at(slots, log.market_codes)
    first, last = spans.reindex(log.market_of(every)).to_numpy().T
    slot = every // log.n_regions
    every = np.setdiff1d(every[(first <= slot) & (slot <= last)], left_out)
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
    market = log.market_codes[region]
    seen = pd.Series(time).where(events > 0).groupby(market)
    closed = ~pd.Series(time).between(seen.transform("min"), seen.transform("max"))
    closed = closed.to_numpy(copy=True)
    usual = events.groupby([time, region]).transform("mean")

    def is_silent(*block: Ints) -> Bools:
        found = events.groupby(list(block)).transform("sum")
        due = usual.groupby(list(block)).transform("sum")
        return ((found == 0) & (due >= _EXPECTED)).to_numpy()

    n_weeks = pd.Series(day).groupby([day % 7, time]).transform("nunique").to_numpy()
    closed |= is_silent(day, region)
    closed |= is_silent(day % 7, time, market) & (n_weeks > 1)
    return empty[~closed[len(log.groups[1]) :]]
