"""The rows that a panel leaves out, each with its warning."""

from typing import Any

import numpy as np

from skcqte._messages import message, setting
from skcqte._settings.times import MINUTE, read_duration
from skcqte._table.log import (
    Log,
    after_switch,
    cut_by_the_ends,
    short_of_windows,
)
from skcqte._text import first_few, show
from skcqte._typing import Ints
from skcqte.exceptions import InputError


def without_clock_changes(log: Log, zone: Any, notes: list[str]) -> tuple[Log, Ints]:
    """Leave out the keys that a clock change touches, and return those too."""
    clock = log.clock
    zones = [zone] * log.n_regions
    if isinstance(zone, dict) and log.markets is not None:
        zones = [zone[market] for market in log.markets]
    changed = [np.empty(0, np.int64)]
    for one in {id(one): one for one in zones}.values():  # some zones have no hash
        slots = clock.changed_slots(log.slot, one)
        markets = log.market_codes[[other is one for other in zones]]
        changed.append(log.keys_at(slots, markets))
    keys = np.concatenate(changed)
    touched = np.isin(log.key, keys)
    if len(slots := np.unique(keys // log.n_regions)):
        notes.append(
            f"A clock change skips or repeats time in the intervals at "
            f"{first_few(map(clock.name, slots))}, so they are left out, with "
            f"{log.size(touched):,} rows."
        )
    return log.only(~touched), keys


def whole_intervals(
    log: Log, length: int | None, in_part: Any, empty: str | None, notes: list[str]
) -> tuple[Log, Ints]:
    """Leave out what the log covers only in part. Also return the keys so cut."""
    clock = log.clock
    cut = np.empty(0, dtype=np.int64)
    if length is None:
        keys = cut = cut_by_the_ends(log)
        reason = "The log starts or stops within"
    elif length < clock.step and (clock.step % length or log.offset[0] % length):
        notes.append(
            message(
                "The rows look like windows of {minutes:g} minutes that straddle the "
                "edges of the intervals. Each counts for the interval in which it "
                "starts. Set {@freq} and {@day_start} to match the windows.",
                minutes=length / MINUTE,
            )
        )
        return log, cut
    else:
        keys = short_of_windows(log, length)
        if empty == "zero":  # then only the ends of the log are unknown
            ends = np.array([log.slot.min(), log.slot.max()])
            first, last = (log.offset[log.slot == end] for end in ends)
            ends = ends[[first.min() >= length, last.max() + length < clock.step]]
            cut = log.keys_at(ends, log.market_codes)
            keys = keys[np.isin(keys, cut)]
        reason = f"Some windows of {length / MINUTE:g} minutes are missing from"
    partial = np.isin(log.key, keys) & in_part[log.slot % clock.per_day]
    if partial.any():
        notes.append(
            f"{reason} the intervals at {log.name(np.unique(log.key[partial]))}, so "
            f"they are left out, with {log.size(partial):,} rows."
        )
    return log.only(~partial), cut


def within(log: Log, in_part: Any, notes: list[str]) -> Log:
    """Keep the part of the day that was asked for."""
    kept = in_part[log.slot % log.clock.per_day]
    if not kept.all():
        notes.append(
            message(
                "The hours outside {@between} are left out, with {count:,} rows.",
                count=log.size(~kept),
            )
        )
    return log.only(kept)


def without_burn_in(
    log: Log,
    burn_in: Any,
    length: int | None,
    additive: bool,
    notes: list[str],
) -> Log:
    """Leave out the rows that come too soon after a switch."""
    wait = read_duration(burn_in, setting("burn_in"))
    if log.arms is None:
        raise InputError("With {@burn_in}, also name the arm's column in {@treatment}.")
    if not 0 <= wait < log.clock.step:
        raise InputError(
            "{@burn_in} must be from 0 to under {@freq}, got {value}.",
            value=show(burn_in),
        )
    if length is not None and wait % length:
        raise InputError(
            "{@burn_in} is {value}, but the rows are windows of {minutes:g} minutes, "
            "which cannot be split. Give a multiple of that, or the single events.",
            value=show(burn_in),
            minutes=length / MINUTE,
        )
    switched, irregular = after_switch(log)
    if additive and wait and len(irregular):
        notes.append(
            message(
                "The burn-in shortens some intervals on only some days, such as those "
                "at {times}. Their sums and counts then differ for that reason alone. "
                "Use means, or leave those times of day out with {@between}.",
                times=log.name(irregular),
            )
        )
    early = switched[log.groups[0]] & (log.offset < wait)
    if early.any():
        notes.append(
            f"The burn-in after each switch is left out, with {log.size(early):,} rows."
        )
    return log.only(~early)
