"""The one place that decides which arm a row of the table had.

A schedule decides if there is one, and `_faults` compares any log with it. Otherwise
the log decides. An interval with no rows takes the schedule's arm, or else the one that
the log's own regularities prove.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._settings.declared import Settings
from skcqte._settings.times import as_hours
from skcqte._sources.sheet import Sheet
from skcqte._sources.values import label_key, read_label_column
from skcqte._table.log import Log
from skcqte._table.proof import proven_arms
from skcqte._table.schedule import ABSENT, SPLIT, Runs, Schedule, name_intervals
from skcqte._table.variables import MAX_ARMS, needs_no_control
from skcqte._text import show, show_all
from skcqte._typing import Bools, Ints, Labels
from skcqte.exceptions import InputError


class MixedArmsError(InputError):
    """More than one arm ran in the intervals at some `times`."""

    def __init__(self, template: str, /, times: str = "") -> None:
        super().__init__(template, times=times)
        self.times = times


class ArmLabels(NamedTuple):
    """The log's arms, written as any schedule writes them."""

    logged: pd.Series | None
    control: Any  # the old policy's label, or None if the codes tell it
    names: dict[Any, Any]  # in the log, if a schedule has only their codes


def find_control(settings: Settings, arms: Mapping[Any, Any], column: str) -> Any:
    """Return the old policy's label, or None if the arms' codes tell it."""
    control = settings.control
    if control is not None:
        number = as_hours(control.replace(",", "."))  # so that .5 finds 0.50
        equal = (
            one
            for one in arms.values()
            if as_hours(str(one).replace(",", ".")) == number
        )
        return arms.get(label_key(control), next(equal, control))
    most = 2 if settings.horizon is None else MAX_ARMS  # of others the model says more
    if 2 <= len(arms) <= most and not needs_no_control(arms):
        raise InputError(
            "Column {column} has the arms {arms}. Set {@control} to the label of the "
            "old policy.",
            column=show(column),
            arms=show_all(sorted(arms.values())),
        )
    return None


def _as_scheduled(
    settings: Settings,
    arm: pd.Series,
    logged: Mapping[Any, Any],
    planned: Mapping[Any, Any],
) -> tuple[pd.Series, dict[Any, Any]]:
    """Write logged arms as the schedule does. Also return the log's names for those."""
    if len(logged) > len(planned):
        raise ValueError(
            f"Column {show(arm.name)} has the {len(logged)} arms "
            f"{show_all(logged.values())}, and the schedule only "
            f"{show_all(planned.values())}. Give the schedule that ran, or drop the "
            "rows of the other arm."
        )
    if logged.keys() <= planned.keys():
        return arm.map({v: planned[k] for k, v in logged.items()}).astype(object), {}
    if planned.keys() != {0, 1}:
        raise InputError(
            "Column {column} has the arms {logged}, and the schedule {planned}. Name "
            "them alike, or leave {@treatment} out.",
            column=show(arm.name),
            logged=show_all(logged.values()),
            planned=show_all(planned.values()),
        )
    control = find_control(settings, logged, str(arm.name))
    if control is None:
        control = min(logged.values())
    if control not in logged.values():
        raise InputError(
            "{@control} is {control}, but the arms are {arms}.",
            control=show(control),
            arms=show_all(logged.values()),
        )
    names = {int(label != control): label for label in logged.values()}
    return (arm != control).astype(np.int64), names


def read_arm_labels(
    settings: Settings, sheet: Sheet, cells: pd.Series | None, schedule: Schedule | None
) -> ArmLabels:
    """Read the `cells` of any column of arms, and find the old policy."""
    logged = None
    names: dict[Any, Any] = {}
    if cells is not None:
        logged, spelling = read_label_column(sheet, cells)
        if schedule is None:
            control = find_control(settings, spelling, str(cells.name))
            return ArmLabels(logged, control, names)
        logged, names = _as_scheduled(settings, logged, spelling, schedule.spelling)
    if schedule is None or names:
        return ArmLabels(logged, None, names)
    if schedule.spelling.keys() == {0, 1} and label_key(settings.control) != 1:
        return ArmLabels(logged, None, names)
    control = find_control(settings, schedule.spelling, schedule.column)
    return ArmLabels(logged, control, names)


def scheduled_arms(runs: Runs, starts: Ints, regions: Labels | None, step: int) -> Ints:
    """Return the arms' codes for intervals that the schedule must cover whole."""
    codes = runs.find(starts, regions, step)

    def name(rows: Bools) -> str:
        return name_intervals(starts[rows], None if regions is None else regions[rows])

    if (codes == ABSENT).any():
        raise ValueError(
            "The schedule does not cover the data's intervals at "
            f"{name(codes == ABSENT)}. Drop the rows outside the experiment, or check "
            "that the interval length, the time zone, the markets and the regions are "
            "those of the plan."
        )
    if (codes == SPLIT).any():
        raise MixedArmsError(
            "The schedule is finer than the data: it switches within the intervals at "
            "{times}. Export shorter rows or single events, and use the interval "
            "length of the plan.",
            times=name(codes == SPLIT),
        )
    return codes


def with_scheduled_arms(log: Log, runs: Runs, in_part: Bools) -> Log:
    """Give each row of a log the schedule's arm, in the kept part of the day."""
    group, keys = log.groups
    needed = in_part[keys // log.n_regions % log.clock.per_day]
    codes: Any = np.zeros(len(keys), np.int32)
    codes[needed] = scheduled_arms(runs, *log.locate(keys[needed]), log.clock.step)
    return replace(log, arms=runs.arms, arm=codes[group])


def _of_filled(log: Log) -> Ints:
    group, _ = log.groups
    arms = log.last_arms()
    if (mixed := np.unique(log.key[log.arm != arms[group]])).size:
        raise MixedArmsError(
            "Both arms ran in the intervals at {times}. Set {@freq}, {@day_start} and "
            "{@timezone} so that the switches fall between intervals, set {@market} or "
            "{@region} if places switch apart, or drop late rows with {@burn_in}.",
            times=log.name(mixed),
        )
    return arms


def _of_empty(log: Log, empty: Ints, runs: Runs | None) -> Ints:
    """Return a code under 0 where nothing tells the arm."""
    if runs is not None:
        return runs.find(*log.locate(empty), log.clock.step)
    if log.arms is not None:
        return proven_arms(log, empty)
    return np.zeros(len(empty), dtype=np.intp)


def interval_arms(
    log: Log, empty: Ints, runs: Runs | None, notes: list[str]
) -> tuple[Ints, Ints]:
    """Return the keys that the table will have, in order, and the code of each's arm.

    Those are the log's own keys, and the `empty` ones whose arm is known.
    """
    _, keys = log.groups
    arms = _of_filled(log)
    if not len(empty):
        return keys, arms
    guessed = _of_empty(log, empty, runs)
    known = guessed >= 0
    if known.any():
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
    keys = np.concatenate([keys, empty[known]])
    order = np.argsort(keys)
    return keys[order], np.concatenate([arms, guessed[known]])[order]


def run_starts(arms: Any) -> Ints:
    """Return when the run of each of some arms (n_times, n_regions) began."""
    is_new = np.diff(arms, axis=0, prepend=np.nan) != 0
    return np.maximum.accumulate(np.arange(len(arms))[:, None] * is_new)
