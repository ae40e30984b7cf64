"""Other experiments' schedules, as their arms' shares of each of our rows."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding, labelled
from skcqte._messages import message, text_of
from skcqte._settings.declared import FilePath, Settings
from skcqte._settings.file import read_settings, settings_files
from skcqte._settings.times import DAY, HOUR, MINUTE
from skcqte._sources.values import label_key
from skcqte._table.clock import wall_clock
from skcqte._table.keys import start_times
from skcqte._table.markets import ROLES
from skcqte._table.schedule import check_zones
from skcqte._table.shares import arm_name, folders_in, is_column, is_listed
from skcqte._table.table import Table
from skcqte._text import show, show_all
from skcqte._typing import Floats, Ints
from skcqte._validation import naming
from skcqte._workflow.extension import Extension
from skcqte._workflow.flags import Windows
from skcqte._workflow.plan_result import Plan
from skcqte._workflow.windows import read_windows
from skcqte.exceptions import InputError


def _is_file(source: Any, others: list[Any]) -> bool:
    """Say whether a source is one of some files."""
    paths = [one for one in others if isinstance(one, str | os.PathLike)]
    if not isinstance(source, str | os.PathLike):
        return any(source is one for one in others)
    return os.path.realpath(source) in map(os.path.realpath, paths)


def _their_settings(source: Any, ours: Settings) -> Settings:
    """Return what reads an experiment's schedule. Its `alongside` is not followed."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
        theirs = Settings(**read_settings(source))
        if theirs.schedule is None:
            raise ValueError("It names no schedule. Give a saved plan's settings file.")
        return theirs
    same = "timestamp", "market", "region", "timezone", "horizon", "date_order"
    return Settings(schedule=source, **{name: getattr(ours, name) for name in same})


def sources_of(
    settings: Settings, path: FilePath | None, notes: list[str]
) -> dict[str, Any]:
    """Name each schedule or settings file, and leave out the experiment's own."""
    own = [path, settings.save, settings.schedule]
    named: dict[str, Any] = {}
    folders = folders_in(settings)
    listed = [path for folder in folders for path in settings_files(folder)]
    listed = [one for one in listed if not _is_file(one, own)]
    for i, source in enumerate([*(settings.alongside or ()), *listed], 1):
        if _is_file(source, folders):
            continue
        if is_column(source) or _is_file(source, list(named.values())):
            continue
        if isinstance(source, Plan | Extension):
            source = source.schedule
        name = f"schedule {i}"
        if isinstance(source, str | os.PathLike):
            name = Path(source).stem
        if _is_file(source, own):
            text = message(
                "{@alongside} names this experiment itself, which is skipped."
            )
            notes.append(Finding(text, "alongside", "note"))
            continue
        named[f"{name} {i}" if name in named else name] = source
    return named


def _covered(windows: pd.DataFrame, starts: Ints, length: int) -> Floats:
    """Return how much of each interval lies within some windows that do not overlap."""
    windows = windows.sort_values("start")
    if windows.empty:
        return np.zeros(len(starts))
    ends = windows[["start", "end"]].to_numpy()
    so_far = np.cumsum(np.diff(ends, prepend=ends[:, :1]).ravel())
    first, last = (np.interp(starts + x, ends.ravel(), so_far) for x in (0, length))
    return last - first


def _in_utc(starts: Ints, zone: Any) -> Ints:
    local = pd.Series(pd.to_datetime(starts, unit="us"))
    aware = local.dt.tz_localize(zone, np.ones(len(local), bool), "shift_forward")
    return wall_clock(aware.dt.tz_convert("UTC"))


def _by_place(
    ours: pd.DataFrame, theirs: pd.DataFrame
) -> Iterator[tuple[Ints, pd.DataFrame]]:
    """Yield the rows of each of our places, with their windows there."""
    own = [role for role in ROLES if role in ours]
    other = [role for role in ROLES if role in theirs]
    pairs = [(role, role) for role in own if role in other]
    if not pairs and own and other:  # one team's markets are another's regions
        pairs = [(own[0], other[0])]
    if "market" in other and not own and theirs["market"].nunique() > 1:
        raise InputError(
            "It has several markets, and this experiment names none. Give this "
            "market's part of the schedule, or name the data's column in {@market}."
        )
    keys = {b: theirs[b].map(label_key) for _, b in pairs}
    places = ours.groupby(own or np.zeros(len(ours)), observed=True).indices
    for rows in places.values():
        is_here = np.ones(len(theirs), dtype=bool)
        for a, b in pairs:
            is_here &= (keys[b] == label_key(ours[a].iloc[rows[0]])).to_numpy()
        yield rows, theirs[is_here]


def _shares(keys: pd.DataFrame, windows: Windows, length: int, zone: Any) -> Floats:
    """Return (n_new_arms, n_rows). Places finer than ours are averaged."""
    covered = np.zeros((len(windows.arms), len(keys)))
    for rows, theirs in _by_place(keys, windows.table):
        starts = keys["start"].to_numpy()[rows]
        if windows.in_utc:
            by_market = isinstance(zone, Mapping)
            starts = _in_utc(
                starts, zone[keys["market"].iloc[rows[0]]] if by_market else zone
            )
        finer = [role for role in ROLES if role in theirs] or np.zeros(len(theirs))
        for _, one in theirs.groupby(finer):
            for i, arm in enumerate(windows.arms):
                covered[i, rows] += _covered(
                    one[one["treatment"] == arm], starts, length
                )
    whole = covered.sum(axis=0)
    return covered[1:] / np.where(whole > 0, whole, np.nan)


@lru_cache(256)
def _saved_windows(path: Path, to_utc: bool, *_: Any) -> tuple[Windows, list[str]]:
    """Read a saved plan's schedule, once for as long as its files stay as they are."""
    notes: list[str] = []
    return read_windows(Settings(**read_settings(path)), notes, to_utc), notes


def _their_windows(
    source: Any, theirs: Settings, to_utc: bool
) -> tuple[Windows, list[str]]:
    if theirs.schedule is source or not os.path.isfile(str(theirs.schedule)):
        notes: list[str] = []
        return read_windows(theirs, notes, to_utc), notes
    files = Path(source).resolve(), Path(str(theirs.schedule))
    return _saved_windows(files[0], to_utc, *(hash(one.read_bytes()) for one in files))


def _shares_of(
    name: str,
    source: Any,
    settings: Settings,
    keys: pd.DataFrame,
    table: Table,
    notes: list[str],
) -> dict[str, Floats] | None:
    """Return one experiment's columns, or None if it does not overlap ours."""
    theirs = _their_settings(source, settings)
    if _is_file(theirs.schedule, [settings.schedule]):
        return {}
    windows, found = _their_windows(source, theirs, table.zone is not None)
    if keys["day"].dtype.kind != "M":
        raise ValueError("A schedule needs data whose days are dates.")
    starts = wall_clock(start_times(keys["day"], keys["interval"], windows.by_slot))
    first, last = windows.table["start"].min(), windows.table["end"].max()
    if first > starts.max() + 2 * DAY or last < starts.min() - 2 * DAY:
        return None
    if settings.timestamp and not (settings.timezone or theirs.timezone):
        check_zones(table.zone, windows.zone)
    gaps = np.diff(np.unique(starts))
    length = MINUTE if windows.by_slot else table.length or min(gaps, default=HOUR)
    shares = _shares(keys.assign(start=starts), windows, length, table.zone)
    if len(windows.arms) > 1 and np.isnan(shares).all():
        return None
    notes += [labelled(one, f"For the experiment {show(name)}: ") for one in found]
    if len(windows.arms) < 2:
        text = (
            f"The experiment {show(name)} has only the arm {show(windows.arms[0])}, "
            "and is left out. List the windows of both arms."
        )
        notes.append(Finding(text, "alongside"))
    is_coded = windows.arms == [0, 1]
    return {
        arm_name(name, None if is_coded else arm): np.clip(share, 0, 1)
        for arm, share in zip(windows.arms[1:], shares, strict=True)
    }


def other_shares(
    settings: Settings,
    sources: Mapping[str, Any],
    keys: pd.DataFrame,
    table: Table,
    notes: list[str],
) -> pd.DataFrame:
    """Return a column for each new arm of the others, for rows with some `keys`.

    Those are `day`, `interval` and the places, by role. The `table` has their clock. An
    experiment that was only found in a folder need not overlap, nor be readable.
    """
    columns: dict[str, Floats] = {}
    folders = folders_in(settings)
    for name, source in sources.items():
        is_asked = not is_listed(source, folders)
        try:
            with naming(message("{@alongside} {name}", name=show(name))):
                found = _shares_of(name, source, settings, keys, table, notes)
        except ValueError as error:
            if is_asked:
                raise
            text = text_of(error) + " That experiment is left out."
            notes.append(Finding(text, "alongside", "note"))
            continue
        if found is None and is_asked:
            text = (
                f"The experiment {show(name)} does not overlap this one in time and "
                "place, and is left out."
            )
            notes.append(Finding(text, "alongside"))
        columns |= found or {}
    return pd.DataFrame(columns, keys.index)


def _note_arms(names: list[Any]) -> Iterator[Finding]:
    """List the arms of experiments that have several, so that a stray label shows."""
    arms = defaultdict(list)
    for name in names:
        experiment, _, arm = str(name).partition("=")
        arms[experiment].append(arm)
    for experiment, labels in arms.items():
        if len(labels) > 1:
            text = (
                f"The experiment {show(experiment)} is read as having "
                f"{len(labels) + 1} arms, among them {show_all(labels)}."
            )
            yield Finding(text, "alongside", "note")


def with_others(settings: Settings, path: FilePath | None, table: Table) -> Table:
    """Return a table with a column for each new arm of any other schedules."""
    notes = list(table.notes)
    sources = sources_of(settings, path, notes)
    roles = table.variables.keys
    keys = table.frame[list(roles.values())].set_axis(list(roles), axis=1)
    shares = other_shares(settings, sources, keys, table, notes)
    taken = {*table.frame, *table.outcomes.columns}
    shares = shares.rename(columns=lambda n: f"{n} (experiment)" if n in taken else n)
    names = [*(table.variables.alongside or ()), *shares]
    notes += _note_arms(names)
    return replace(
        table,
        frame=pd.concat([table.frame, shares], axis=1),
        variables=replace(table.variables, alongside=names or None),
        notes=notes,
    )
