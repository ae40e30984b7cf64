"""Values that do not mean what they seem to, as an outcome's `Profile` shows them."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtr

from skcqte._faults.fault import Fault
from skcqte._faults.grid import Grid
from skcqte._faults.profile import Profile
from skcqte._messages import message
from skcqte._settings.choices import FaultKind
from skcqte._settings.times import MINUTE
from skcqte._table.arms import run_starts
from skcqte._table.table import Table
from skcqte._table.unnamed import names_a_count, names_a_currency, names_an_id
from skcqte._text import show, show_all
from skcqte._typing import Floats, Ints

_LEVEL = 0.001  # of the test that two arms' shares differ
_MATTERS = 0.005  # of the rows: it moves a 90th percentile by a twentieth of its tail
OTHER_UNIT = 8.0  # times the level: no market grows so overnight
_RISING = 0.99  # of a running total's steps. The rest are its corrections.
_FEWEST_STEPS = 8  # in a day. Over fewer, a morning's business rises by itself.
_RESET = 0.25  # of the evening's level, which a day that starts again lies below
_LINES = 0.2  # of the rows that share their event with others, and 20 rows at least


def _runs(table: Table, grid: Grid) -> tuple[Ints, Ints, pd.Index]:
    """Return each row's run and arm. Runs that start together in all places are one."""
    arms, labels = pd.factorize(table.frame[table.variables.treatment], sort=True)
    starts = run_starts(grid.spread(arms).reshape(-1, len(grid.regions)))
    first = starts[grid.day * len(grid.intervals) + grid.interval, grid.region]
    return first * len(labels) + arms, arms, labels


def _unlike_shares(table: Table, grid: Grid, part: Floats, rows: Floats) -> str:
    """Give the two arms' shares of some rows that differ most, if that is clear.

    It is Welch's test of two ratios, with each run as one observation.
    """
    if table.variables.treatment is None or not part.any():
        return ""
    runs, arms, labels = _runs(table, grid)
    sums = pd.DataFrame({"part": part, "rows": rows}).groupby([arms, runs]).sum()
    by_arm = sums.groupby(level=0)
    shares = by_arm["part"].sum() / by_arm["rows"].sum()
    residuals = sums["part"] - sums["rows"].mul(shares, level=0)
    variances = (residuals**2).groupby(level=0).sum() / by_arm["rows"].sum() ** 2
    pair = [shares.idxmax(), shares.idxmin()]
    gap = shares.max() - shares.min()
    z = gap / (np.sqrt(variances[pair].sum()) + 1e-300)
    p_value = len(labels) * stdtr(max(by_arm.size()[pair].min() - 1, 1), -z)
    if gap < _MATTERS or p_value >= _LEVEL:
        return ""
    return " and ".join(
        f"{shares[arm]:.1%} of the rows of the arm {show(labels[arm])}" for arm in pair
    )


def _check_missing(table: Table, grid: Grid, profile: Profile) -> Iterator[Fault]:
    name = show(profile.column)
    if shares := _unlike_shares(table, grid, profile.empty, profile.rows):
        yield Fault(
            "empty cells",
            f"column {name} is empty in {shares}, so the arms' values are of unlike "
            "events",
            "If the policy decides which rows get a value, give the others one that "
            "ranks them, such as the time until they were given up. Make the share "
            "with a value an outcome too.",
            is_gross=True,
        )
    if profile.placeholder is None or not profile.marked.any():
        return
    shares = _unlike_shares(table, grid, profile.marked, profile.rows)
    where = shares or f"{profile.marked.sum():,.0f} rows"
    yield Fault(
        "placeholder",
        f"column {name} is {profile.placeholder:.0f} in {where}, which looks like a "
        "placeholder and is counted as a value",
        "If it means that there is none, put in a value that ranks those rows, or "
        "leave their cells empty.",
        is_gross=bool(shares),
    )


def _check_running_total(grid: Grid, profile: Profile) -> Iterator[Fault]:
    values = grid.spread(profile.means)
    steps = np.diff(values, axis=1)
    steps = steps[np.abs(steps) > 0]
    if len(steps) < _FEWEST_STEPS * len(values) * len(grid.regions) / 2:
        return
    if values.shape[1] < _FEWEST_STEPS or (steps > 0).mean() < _RISING:
        return
    first, last = (
        np.fmin.reduce(values[1:], axis=1),
        np.fmax.reduce(values[:-1], axis=1),
    )
    falls_back = (_RESET * last < first) & (first < last)  # as after a busy evening
    if falls_back.sum() <= 0.1 * falls_back.size:
        yield Fault(
            "running total",
            f"column {show(profile.column)} never falls within a day, so it seems to "
            "be a running total, which holds the earlier intervals and their arms",
            "Give each interval's own amount: the difference from the one before.",
            is_gross=True,
        )


def _check_units(table: Table, profile: Profile) -> Iterator[Fault]:
    """Look for rows that are added although a column gives them unlike units."""
    origin = table.origin
    tally = origin.tallies[profile.column]
    kept = (origin.place >= 0) & (tally.counts > 0).to_numpy()
    for name, cells in origin.units.items():
        both = pd.DataFrame({"sum": tally.sums, "count": tally.counts})[kept]
        sums = both.groupby(cells[kept], observed=True).sum()
        if len(sums) < 2:
            continue
        what = (
            f"the values of {show(profile.column)} are taken together, although column "
            f"{show(name)} has {show_all(sums.index)}"
        )
        if not names_a_currency(name):
            remedy = "Give each measure a column of its own, or keep the rows of one."
            yield Fault("units", what, remedy, is_gross=True)
        else:
            means = (sums["sum"] / sums["count"]).abs()
            remedy = "If they are amounts in those currencies, convert them to one."
            is_far = bool(means.max() > OTHER_UNIT * means.min())
            yield Fault("units", what, remedy, is_gross=is_far)


def _check_history(table: Table, profile: Profile) -> Iterator[Fault]:
    """Look for markets whose level is far from that of their own history."""
    frame = table.frame
    name = table.forecasts.get(str(profile.column))
    if name is None or table.variables.market is None:
        return
    both = pd.DataFrame(
        {"now": table.outcomes.columns[profile.column], "then": frame[name]}
    )
    both = both[both["then"] != 0].dropna().abs()
    sums = both.groupby(frame[table.variables.market], observed=True).sum()
    ratios = (sums["now"] / sums["then"]).where(sums["now"] > 0)
    far = ratios[~ratios.between(1 / OTHER_UNIT, OTHER_UNIT) & ratios.notna()]
    if len(far):
        yield Fault(
            "units",
            f"in {show_all(far.index)}, {show(profile.column)} is {far.iloc[0]:.3g} "
            "times what the history has",
            "Check that both are in the same unit or currency as the other markets. A "
            "market counts in the total by its level.",
            is_gross=True,
        )


def _check_lines(table: Table, profile: Profile) -> Iterator[Fault]:
    """Look in the first rows for an event's value that each of its lines repeats."""
    sample = table.origin.sample
    sample = sample.loc[:, ~sample.columns.duplicated()]
    if table.origin.times is None or profile.column not in sample:
        return
    stamp = table.roles.keys["timestamp"]
    values = sample[profile.column].dropna().map(str)
    for name in filter(names_an_id, sample.columns):
        events = values.groupby(
            [sample[stamp].map(str), sample[name].dropna().map(str)]
        )
        lines = events.agg(["size", "nunique", "first"]).query("size > 1")
        n_rows = lines["size"].sum()
        repeats = (lines["nunique"] == 1).all() and lines["first"].nunique() > 4
        if n_rows >= max(_LINES * len(values), 20) and repeats:
            yield Fault(
                "repeated values",
                f"rows with the same {show(name)} and time repeat one value of "
                f"{show(profile.column)}, as {n_rows:,} of the first {len(values):,} "
                "do, so it is counted once for each line",
                f"Keep one row for each {show(name)}, or use each line's own amount.",
                is_gross=True,
            )
            return


def _check_counts(table: Table, profile: Profile) -> Iterator[Fault]:
    """Look for a histogram's rows, which are taken for single events."""
    roles = table.roles
    times = table.origin.times
    ranks = any(
        one.column == profile.column and one.function != "sum"
        for one in roles.statistics or []
    )
    if not ranks or roles.weight or times is None or (times % MINUTE).any():
        return
    for name, cells in table.origin.sample.items():
        counts = pd.to_numeric(cells, errors="coerce") if names_a_count(name) else None
        if counts is not None and name not in roles.values and (counts > 1).any():
            yield Fault(
                "repeated values",
                f"each row counts as one event in {show(profile.column)}, although "
                f"column {show(name)} seems to say how many it stands for",
                message("If it does, name it in {@weight}."),
                is_gross=True,
            )


def check_meaning(
    table: Table, grid: Grid, profiles: list[Profile], known: set[FaultKind]
) -> list[Fault]:
    """Check each outcome's column. Copies that are `known` are not called lines too."""
    roles = table.roles
    faults = []
    for profile in profiles:
        found = [
            *_check_missing(table, grid, profile),
            *_check_running_total(grid, profile),
            *_check_units(table, profile),
            *_check_history(table, profile),
            *_check_counts(table, profile),
            *([] if "duplicates" in known else _check_lines(table, profile)),
        ]
        columns: tuple[Hashable, ...] = tuple(
            name
            for metric in roles.metrics
            if profile.column in roles.sources([metric])
            for name in metric.columns
            if name == profile.column or name not in table.origin.tallies
        )
        faults += [replace(fault, columns=columns) for fault in found]
    return faults
