"""Rows of totals among the data, which a pivot table or a ROLLUP puts there."""

import re

import numpy as np

from skcqte._faults.fault import Fault
from skcqte._faults.grid import Grid
from skcqte._sources.sheet import TOTAL
from skcqte._sources.values import likeliest_numbers
from skcqte._table.table import Table
from skcqte._text import show
from skcqte._typing import Bools, Floats

_REMEDY = "Everything is then counted twice. Drop those rows."
_ROUNDING = 1e-3


def _sum_their_neighbours(is_total: Bools, values: Floats) -> bool:
    """Say whether most marked rows are the sum of the rows before, or after."""
    marked = values[is_total]
    between = np.bincount(np.cumsum(is_total), values * ~is_total, len(marked) + 1)
    return any(
        (np.isclose(marked, sums, _ROUNDING) & (marked != 0)).mean() > 0.5
        for sums in (between[:-1], between[1:])
    )


def _by_label(table: Table) -> list[Fault]:
    """Look in the first rows, whose other columns are known too."""
    sample = table.origin.sample
    sample = sample.loc[:, ~sample.columns.duplicated()]
    summed = [name for name in table.roles.outcomes if name in sample]
    if not summed:
        return []
    for name, cells in sample.select_dtypes(exclude=["number", "bool"]).items():
        is_total = np.array([bool(re.match(TOTAL, str(cell))) for cell in cells])
        if not is_total.any():
            continue
        values = likeliest_numbers(sample[summed[0]]).fillna(0).to_numpy()
        if _sum_their_neighbours(is_total, values):
            what = (
                f"the rows with {show(cells[is_total].iloc[0])} in column {show(name)} "
                "are sums of the others"
            )
            return [Fault("totals", what, _REMEDY, is_gross=True)]
    return []


def _by_region(table: Table, grid: Grid) -> list[Fault]:
    if len(grid.regions) < 3 or table.outcomes.columns.empty:
        return []
    values = np.nan_to_num(grid.spread(table.outcomes.columns.iloc[:, 0]))
    whole = values.sum(axis=2, keepdims=True)
    is_half = np.isclose(2 * values, whole, _ROUNDING) & (whole != 0)
    counts = is_half.sum(axis=(0, 1))
    if counts.max() <= 0.9 * np.count_nonzero(whole) or np.ptp(whole) == 0:
        return []
    what = f"the region {show(grid.regions[counts.argmax()])} is the sum of the others"
    return [Fault("totals", what, _REMEDY, is_gross=True)]


def check_totals(table: Table, grid: Grid) -> list[Fault]:
    """Look for rows that are sums of others, if those would be added together."""
    if table.roles.statistics is None and len(grid.regions) == 1:
        return []
    return _by_region(table, grid) or _by_label(table)
