"""All the checks, in the order in which each clears the way for the next."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from skcqte._faults.arms import compare_arms
from skcqte._faults.coverage import check_coverage
from skcqte._faults.duplicates import check_duplicates
from skcqte._faults.fault import Fault
from skcqte._faults.grid import Grid
from skcqte._faults.meaning import OTHER_UNIT, check_meaning
from skcqte._faults.profile import Profile
from skcqte._faults.spikes import find_spikes
from skcqte._faults.steps import find_step
from skcqte._faults.totals import check_totals
from skcqte._faults.zeros import find_outages
from skcqte._messages import message
from skcqte._settings.declared import Settings
from skcqte._table.table import Table
from skcqte._text import amount, counted, first_few, show, show_all
from skcqte._typing import Bools, Floats


def _zeros(grid: Grid, marks: dict[str, Bools]) -> list[Fault]:
    if not marks:
        return []
    rows = grid.rows(np.logical_or.reduce(list(marks.values())))
    is_to_come = bool(rows[grid.day == len(grid.days) - 1].mean() > 0.5)
    remedy = message(
        "If the log was down, drop those rows or name the days in {@exclude_days}. If "
        "the policy stopped the business, they belong in the result."
    )
    if is_to_come:
        remedy = message(
            "If those days are still to come, drop their rows. If the log was down, "
            "name them in {@exclude_days}."
        )
    fault = Fault(
        "zeros",
        f"the outcome {show_all(marks)} is 0 in {counted(rows.sum(), 'row')} on "
        f"{grid.name(rows)}, at times when other days have business",
        remedy,
        is_gross=is_to_come,
        rows=rows,
        columns=tuple(marks),
    )
    return [fault]


def _idle_markets(table: Table) -> list[Fault]:
    """Find the markets in which an outcome is 0 throughout, and is not so elsewhere.

    For a guardrail that can be ordinary, as for a fee that one city does not charge.
    """
    if table.variables.market is None:
        return []
    markets = table.frame[table.variables.market].to_numpy()
    faults = []
    for name in table.roles.outcomes:
        has_business = (table.outcomes.columns[name].abs() > 0).groupby(markets).any()
        idle = has_business.index[~has_business]
        if 0 < len(idle) < len(has_business):
            fault = Fault(
                "zeros",
                f"the outcome {show(name)} is empty or 0 in every row of "
                f"{show_all(idle)}",
                "If the log lacks it there, export it again. If such a market took no "
                "part, take it out of the export and the schedule.",
                is_gross=name in table.roles.metrics[0].columns,
                columns=(name,),
            )
            faults.append(fault)
    return faults


def _spikes(grid: Grid, name: Hashable, values: Floats, marks: Bools) -> list[Fault]:
    if not marks.any():
        return []
    where = first_few(
        f"{amount(values[tuple(at)]).removeprefix('+')} on {grid.name_cell(*at)}"
        for at in np.argwhere(marks)
    )
    fault = Fault(
        "single value",
        f"the outcome {show(name)} is {where}, which outweighs the noise of all its "
        "other rows",
        "It stays in the mean. Correct it if it is a mistake. If it is real, the mean "
        "needs more days, and a quantile does not depend on it.",
        rows=grid.rows(marks),
        columns=(name,),
    )
    return [fault]


def _step(grid: Grid, name: Hashable, values: Floats, treated: Floats) -> list[Fault]:
    """Look for a step in each region, or else for one that only their sum shows."""
    n_regions = len(grid.regions)
    numbers = grid.numbers
    marks = np.zeros(values.shape, dtype=bool)
    factors = []
    whole = find_step(values, treated, numbers, 1)
    for region in range(n_regions if n_regions > 1 else 0):
        own = np.s_[..., [region]]
        if step := find_step(values[own], treated[own], numbers, n_regions):
            marks[step.days, :, region] = True
            factors.append(step.factor)
    if whole and not 0 < len(factors) <= n_regions / 2:
        marks[:] = whole.days[:, None, None]
        factors = [whole.factor]
    if not factors:
        return []
    factor = max(factors, key=lambda one: abs(np.log(one)))
    rows = grid.rows(marks)
    fault = Fault(
        "step",
        f"the level of {show(name)} takes a step: on {grid.name(rows)} it is "
        f"{factor:.3g} times that of the other days",
        message(
            "If its unit or its definition changed, convert those days, or name them "
            "in {@exclude_days}."
        ),
        is_gross=max(factor, 1 / factor) > OTHER_UNIT,
        rows=rows,
        columns=(name,),
    )
    return [fault]


def _check_outcomes(table: Table, grid: Grid, known: list[Fault]) -> list[Fault]:
    """Look at each outcome, which a `known` fault may already give a step."""
    arms = np.zeros(len(grid.day))
    if table.variables.treatment is not None:
        arms = pd.factorize(table.frame[table.variables.treatment], sort=True)[0]
    arms = grid.spread(arms)
    outages = {}
    faults = []
    for name in table.roles.outcomes:
        values = grid.spread(table.outcomes.columns[name])
        if (marks := find_outages(values, arms, grid.numbers)).any():
            outages[name] = marks
            values[marks] = np.nan
        marks = find_spikes(values)
        faults += _spikes(grid, name, values, marks)
        values[marks] = np.nan
        if not any(fault.is_gross for fault in known):
            faults += _step(grid, name, values, np.minimum(arms, 1))
    return _zeros(grid, outages) + _idle_markets(table) + faults


def find_faults(
    settings: Settings, table: Table, profiles: list[Profile], notes: list[str]
) -> list[Fault]:
    """Check an experiment or a history. What had to be guessed goes to `notes`."""
    grid = Grid.of(table.frame, table.variables)
    faults = []
    if table.origin.logs:
        scheduled = table.frame[table.variables.treatment]
        # A column that the settings name is already written as the schedule is.
        control = table.variables.control if table.origin.is_named else settings.control
        faults += compare_arms(
            table.origin, scheduled, control, grid, notes, bool(settings.only)
        )
    twice = check_duplicates(table, grid) + check_totals(table, grid)
    twice += check_meaning(table, grid, profiles, {one.kind for one in twice})
    return faults + twice + check_coverage(table) + _check_outcomes(table, grid, twice)
