"""The arms that were logged, beside those that were scheduled."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from skcqte._faults.fault import Fault
from skcqte._faults.grid import Grid
from skcqte._findings import Finding
from skcqte._messages import message
from skcqte._sources.sheet import name_key
from skcqte._sources.values import label_key
from skcqte._table.origin import Origin
from skcqte._table.unnamed import ARM_NAMES
from skcqte._text import show, show_all
from skcqte._typing import Bools, Ints

_OLD = (0, -1, "control", "old", "off", "baseline", "default", "legacy", "a", "c")
_NEW = (1, "treatment", "treated", "test", "new", "on", "variant", "b", "t")
_GROSS = 0.1  # of the rows: the total then falls short by a fifth, or changes sign
_SPOILT = 0.25  # of an interval's rows: a flag that is slow to switch leaves fewer
_AKIN = 0.8  # of the rows, which a column of a doubtful name must follow or oppose


def _by_name(labels: list[Any], arms: list[Any], control: Any) -> Ints | None:
    """Return the arm that each label means, or -1. The old policy is `arms[0]`."""
    is_nested = set(labels) <= set(arms) or set(labels) >= set(arms)
    if is_nested and (control not in labels or control == arms[0]):
        return np.array([arms.index(one) if one in arms else -1 for one in labels])
    if len(arms) != 2:
        return None
    is_old = [one == control if control in labels else one in _OLD for one in labels]
    is_known = [one in _OLD + _NEW for one in labels]
    if all(is_known) or (len(labels) == 2 and sum(is_old) == 1):
        return np.where(is_old, 0, 1)
    return None


def wrong_arms(
    name: str, differs: Bools, events: Ints, place: Ints, grid: Grid
) -> Fault:
    """Describe the source's rows whose arm `differs`, at their `place` in the table."""
    n_rows = len(grid.day)
    wrong = np.bincount(place, events * differs, n_rows)
    spoilt = wrong > _SPOILT * np.bincount(place, events, n_rows)
    share = wrong.sum() / events.sum()
    cause = "Check the flag, and leave out the days on which it was wrong."
    if share > _AKIN:
        cause = message(
            "The flag may be wired the wrong way round: check that, and {@control}."
        )
    elif share > _GROSS:
        cause = message(
            "Check the flag and {@timezone}. Then give the schedule that really ran, "
            "or name the wrong days in {@exclude_days}."
        )
    return Fault(
        "logged arm",
        f"the logged arm differs from the schedule in {wrong.sum():,.0f} of "
        f"{events.sum():,} rows of column {show(name)}, on "
        f"{grid.name(spoilt if spoilt.any() else wrong > 0)}",
        "The schedule's arm is used. " + cause,
        is_gross=bool(share > _GROSS),
        rows=spoilt if spoilt.any() else None,
    )


class _Log(NamedTuple):
    """The source's rows that are in the table and have a label in some column."""

    name: str
    labels: list[Any]  # by `label_key`
    label: Ints
    place: Ints
    events: Ints

    @classmethod
    def read(cls, origin: Origin, name: str) -> "_Log":
        cell, written = pd.factorize(origin.logs[name])
        known = (cell >= 0) & (origin.place >= 0)
        label, seen = pd.factorize(cell[known])
        keys = pd.Index([label_key(one) for one in written[seen]], dtype=object)
        spelling, labels = pd.factorize(keys)
        place = origin.place[known]
        return cls(name, list(labels), spelling[label], place, origin.sizes[known])

    def by_agreement(self, arm: Ints) -> Ints | None:
        """Return the matching of labels to arms under which most rows agree."""
        n = len(self.labels)
        if n != arm.max() + 1:
            return None
        counts = np.bincount(self.label * n + arm[self.place], self.events, n * n)
        return linear_sum_assignment(counts.reshape(n, n), maximize=True)[1]

    def note_unmatched(self) -> Finding:
        text = (
            f"Column {show(self.name)} has {show_all(self.labels)}, which are not the "
            "schedule's arms, so it is not compared with them."
        )
        return Finding(text, "logged arm", "note")

    def note_guess(self, meant: Ints) -> Finding:
        text = message(
            "In column {name}, {old} is taken for the old policy, as that fits the "
            "schedule best. To check the flag's wiring, name it in {@control}.",
            name=show(self.name),
            old=show(self.labels[meant.argmin()]),
        )
        return Finding(text, "logged arm", "note")


def compare_arms(
    origin: Origin,
    scheduled: pd.Series,
    control: Any,
    grid: Grid,
    notes: list[str],
    has_rule: bool = False,
) -> list[Fault]:
    """Compare each column that may hold the arm with the table's, which is scheduled.

    `control` is the old policy's label, in the log or the schedule, if it was given. If
    the new arm `has_rule`, the old policy is no fault in it, unless that is all it has.
    """
    control = None if control is None else label_key(control)
    planned = sorted(scheduled.unique())
    if set(planned) != {0, 1}:  # beside those, it names a label of the log
        planned.sort(key=lambda one: label_key(one) != control)
    arm = pd.Index(planned).get_indexer(scheduled)
    faults = []
    for name in origin.logs:
        log = _Log.read(origin, name)
        if not log.labels:
            continue
        is_sure = origin.is_named or name_key(name) in ARM_NAMES
        named = _by_name(log.labels, list(map(label_key, planned)), control)
        meant = log.by_agreement(arm) if named is None else named
        if meant is None:
            notes += [log.note_unmatched()] if is_sure else []
            continue
        differs = meant[log.label] != arm[log.place]
        if has_rule and meant[log.label].any():
            differs &= meant[log.label] != 0
        share = np.average(differs, weights=log.events)
        if not is_sure and 1 - _AKIN < share < _AKIN:
            continue
        if named is None:
            notes.append(log.note_guess(meant))
        if differs.any():
            faults.append(wrong_arms(name, differs, log.events, log.place, grid))
    return faults
