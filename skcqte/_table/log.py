"""The rows of a log on the grid, and the rules that leave some of them out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skcqte._settings.times import MINUTE
from skcqte._table.clock import Clock
from skcqte._text import first_few, show
from skcqte._typing import Bools, Ints, Labels
from skcqte.exceptions import InputError


@dataclass(frozen=True, eq=False)
class Log:
    """Rows of a table. A key is a slot of a region, and sorts by slot first."""

    clock: Clock
    regions: Labels | None
    arms: Labels | None
    row: Ints  # the position in the table
    key: Ints
    offset: Ints  # from the start of the slot
    arm: Ints
    # If the source has grouped its events, each row stands for `count` of them.
    count: Ints | None = None
    last: Ints | None = None  # the offset of the last, as `offset` is the first's
    markets: Labels | None = None  # of each region

    def size(self, rows: Any = slice(None)) -> int:
        """Count the source's rows behind some of these."""
        return len(self.row[rows]) if self.count is None else self.count[rows].sum()

    @property
    def n_regions(self) -> int:
        """The number of keys in a slot."""
        return 1 if self.regions is None else len(self.regions)

    @cached_property
    def market_codes(self) -> Ints:
        """Each region's market, counted from 0."""
        if self.markets is None:
            return np.zeros(self.n_regions, np.intp)
        return pd.factorize(self.markets)[0]

    def market_of(self, keys: Ints) -> Ints:
        """Return the code of each key's market."""
        return self.market_codes[keys % self.n_regions]

    def keys_at(self, slots: Ints, markets: Any) -> Ints:
        """Return the keys of some slots in all regions of some markets."""
        regions = np.flatnonzero(np.isin(self.market_codes, markets))
        return (slots[:, None] * self.n_regions + regions).ravel()

    def spans(self) -> pd.DataFrame:
        """Return each market's first slot as `min`, and its last as `max`."""
        keys = self.groups[1]
        slots = pd.Series(keys // self.n_regions)
        return slots.groupby(self.market_of(keys)).agg(["min", "max"])

    @cached_property
    def slot(self) -> Ints:
        """Each row's slot."""
        return self.key if self.regions is None else self.key // self.n_regions

    @cached_property
    def groups(self) -> tuple[Ints, Ints]:
        """Each row's group, and the groups' keys in order."""
        return pd.factorize(self.key, sort=True)

    def only(self, kept: Bools) -> "Log":
        """Return some of the rows."""
        if kept.all():
            return self
        if not kept.any():
            raise InputError(
                "No rows are left in whole intervals. Check {@freq}, {@between} and "
                "{@burn_in}, or set {@empty=zero} if windows in which nothing happened "
                "are missing."
            )
        fields = ["row", "key", "offset", "arm"]
        if self.count is not None:
            fields += ["count", "last"]
        return replace(self, **{name: getattr(self, name)[kept] for name in fields})

    def name(self, keys: Ints) -> str:
        """Name the first few of some keys."""
        names = [self.clock.name(key // self.n_regions) for key in keys[:5]]
        if self.regions is not None:
            kind = "region" if self.markets is None else "the place"
            places = self.regions[keys[:5] % self.n_regions]
            names = [
                f"{a} in {kind} {show(b)}" for a, b in zip(names, places, strict=True)
            ]
        return first_few(names, len(keys))

    def locate(self, keys: Ints) -> tuple[Ints, Labels | None]:
        """Return the local time at which each key's slot starts, and its region."""
        slots, places = np.divmod(keys, self.n_regions)
        starts = slots * self.clock.step + self.clock.start
        return starts, None if self.regions is None else self.regions[places]

    def last_arms(self) -> Ints:
        """Return the arm of each group's latest row."""
        group, keys = self.groups
        latest = np.zeros(len(keys), dtype=np.int64)
        n_arms = self.arm.max() + 1
        np.maximum.at(latest, group, self.offset * n_arms + self.arm)
        return latest % n_arms


def window_length(log: Log) -> int | None:
    """Return the length of the rows if they are evenly spaced windows, not events."""
    if log.count is not None and log.count.max() > 1:
        return None
    some = np.unique(log.slot[:10_000] * log.clock.step + log.offset[:10_000])
    if (np.diff(some) < MINUTE).any():  # which spares a long log of events the rest
        return None
    times = pd.unique(log.slot * log.clock.step + log.offset)
    if len(times) < 12 or len(log.row) > len(times) * log.n_regions:
        return None
    gaps = np.diff(np.sort(times))
    length = int(gaps.min())
    regular = (
        length >= MINUTE
        and (gaps == length).mean() > 0.75
        and not (gaps % length).any()
    )
    return length if regular else None


def short_of_windows(log: Log, length: int) -> Ints:
    """Return the keys that have some of their windows, but not all."""
    group, keys = log.groups
    return keys[np.bincount(group) < log.clock.step // length]


def cut_by_the_ends(log: Log) -> Ints:
    """Return the keys of a market's first and last slot, if events cover only a part.

    That is so if events spread evenly would leave such a gap less than once in
    10,000 times, and the gap is over twice that of a typical slot.
    """
    last, count = (log.offset, 1) if log.last is None else (log.last, log.count)
    rows = {"min": log.offset / log.clock.step, "max": last / log.clock.step}
    keys = log.slot if log.markets is None else [log.market_of(log.key), log.slot]
    by_slot = (
        pd.DataFrame(rows | {"size": count}, copy=False)
        .groupby(keys)
        .agg({"min": "min", "max": "max", "size": "sum"})
    )
    found = [np.empty(0, np.int64)]
    for market in log.spans().index:
        own = by_slot if log.markets is None else by_slot.loc[market]
        for end, gaps in ((0, own["min"]), (-1, 1 - own["max"])):
            is_unlikely = (1 - gaps.iloc[end]) ** own["size"].iloc[end] < 1e-4
            if is_unlikely and gaps.iloc[end] > 2 * gaps.median():
                found.append(log.keys_at(own.index.to_numpy()[[end]], market))
    return np.concatenate(found)


def after_switch(log: Log) -> tuple[Bools, Ints]:
    """Mark the groups whose arm differs from the interval before.

    Where that interval has no rows, the group does as most do at its time of day.
    Also returns one key for each time of day that switches on only some days.
    """
    keys = log.groups[1]
    arms = log.last_arms()
    before = pd.Index(keys).get_indexer(keys - log.n_regions)
    switched = pd.Series(arms != arms[before], dtype=float).where(before >= 0)
    cell = keys % (log.clock.per_day * log.n_regions)
    share = switched.groupby(cell).transform("mean")
    irregular = pd.Series(keys)[(share > 0) & (share < 1) & (switched == 1)]
    return (switched.fillna(share) >= 0.5).to_numpy(), irregular.groupby(
        cell[irregular.index]
    ).first().to_numpy()
