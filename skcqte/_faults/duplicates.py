"""Rows that are there twice, and are summed twice.

Ids show that directly. Without them, a load that came twice still shows in the counts:
it makes the number of rows even in every quarter of an hour that it covers.
"""

import numpy as np
import pandas as pd

from skcqte._faults.fault import Fault
from skcqte._faults.grid import Grid, stretches
from skcqte._settings.times import MINUTE
from skcqte._table.clock import wall_clock
from skcqte._table.keys import start_times
from skcqte._table.table import Table
from skcqte._text import show
from skcqte._typing import Bools, Ints

_QUARTER = 15 * MINUTE
_CHANCE = 1e-4  # that a sound export has any stretch as long as one that is reported
_GROSS = 0.1  # of the rows: the totals of a day are then plainly too large
_REMEDY = "Remove the copies, or the older of two exports that overlap."


def _in_long_stretch(marks: Bools, counted: Bools, chance: float) -> Bools:
    """Keep the stretches of marks that are too long, if each counted has a `chance`."""
    stretch = stretches(marks)
    length = np.bincount(stretch, marks & counted)
    return marks & (len(marks) * chance ** length[stretch] < _CHANCE)


def _copies_by_row(table: Table) -> Ints:
    """Count the copies in each row's interval, over all regions."""
    assert table.origin.copies is not None
    starts = wall_clock(start_times(table.frame["day"], table.frame["interval"]))
    distinct, slot = np.unique(starts, return_inverse=True)
    times = np.sort(wall_clock(table.origin.copies.times))
    ends = distinct + (table.length or 0)
    return (np.searchsorted(times, ends) - np.searchsorted(times, distinct))[slot]


def _slots(grid: Grid) -> Ints:
    """Return each row's rank among the intervals of all days."""
    return pd.factorize(grid.day * len(grid.intervals) + grid.interval, sort=True)[0]


def _by_ids(table: Table, grid: Grid, events: Ints) -> list[Fault]:
    assert table.origin.copies is not None
    slots = _slots(grid)
    copies = _copies_by_row(table) / np.bincount(slots)[slots]
    if not copies.any():
        return []
    compared = min(table.origin.copies.n_compared / events.sum(), 1)
    share = copies.sum() / events.sum() / compared
    fault = Fault(
        "duplicates",
        f"{copies.sum():,.0f} rows are duplicates, with the {show(table.roles.id)}, "
        f"time and values of another, on {grid.name(copies > 0)}",
        _REMEDY,
        is_gross=bool(share > _GROSS),
        bias=2 * share,  # if all are in one of two equal arms
    )
    return [fault]


def _repeated_windows(table: Table, grid: Grid, events: Ints) -> Bools:
    """Mark the intervals whose copies are more than chance ties among their rows."""
    slots = _slots(grid)
    n_rows = np.bincount(slots, events)
    n_copies = np.zeros(len(n_rows))
    n_copies[slots] = _copies_by_row(table)
    n_distinct = n_rows - n_copies
    # Equal values prove nothing if they are zeros, or the same at every time.
    sums = np.bincount(slots, table.outcomes.columns.fillna(0).sum(axis=1))
    varies = np.diff(sums, prepend=0) != 0
    found = np.zeros(len(n_rows), dtype=bool)
    for times in (2, 3):
        found |= _in_long_stretch(n_rows == times * n_distinct, varies, 0.5)
    others = pd.Series(n_rows[n_copies == 0])
    if len(others) and (others == (usual := others.mode()[0])).mean() > 0.95:
        found |= (n_copies > 0) & (n_distinct == usual)
    return found[slots]


def _even_counts(table: Table, grid: Grid) -> Bools:
    """Mark the rows in stretches whose counts of events are all multiples of 2 or 3."""
    origin = table.origin
    assert origin.times is not None
    kept = origin.place >= 0
    place = origin.place[kept]
    quarter = origin.times[kept] // _QUARTER
    quarter -= quarter.min()
    key = grid.region[place] * (quarter.max() + 1) + quarter
    unit, _ = pd.factorize(key, sort=True)
    counts = np.bincount(unit, origin.sizes[kept])
    varies = np.diff(counts, prepend=0) != 0
    found = np.zeros(len(counts), dtype=bool)
    for times in (2, 3):
        found |= _in_long_stretch(counts % times == 0, varies, 1 / times)
    return np.bincount(place, found[unit], len(grid.day)) > 0


def check_duplicates(table: Table, grid: Grid) -> list[Fault]:
    """Look for copies among rows that were combined. Among others they are an error."""
    origin = table.origin
    if origin.times is None:
        return []
    kept = origin.place >= 0
    events = np.bincount(origin.place[kept], origin.sizes[kept], len(grid.day))
    by_ids = []
    rows = _even_counts(table, grid)
    clue = "each quarter of an hour has a multiple of 2 or 3 rows"
    if origin.copies is not None and table.roles.id is not None:
        by_ids = _by_ids(table, grid, events)
        is_whole = origin.copies.n_compared >= events.sum()
        if is_whole and by_ids:
            return by_ids
    elif origin.copies is not None and not rows.any():
        rows = _repeated_windows(table, grid, events)
        clue = "their times and values repeat"
    if not rows.any():
        return by_ids
    fault = Fault(
        "duplicates",
        f"the rows on {grid.name(rows)} seem to be there twice or more, since {clue}",
        _REMEDY,
        is_gross=bool(events[rows].sum() > 2 * _GROSS * events.sum()),
        rows=rows,
    )
    return [fault]
