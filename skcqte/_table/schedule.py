"""The one reader of schedules, and a schedule as runs on the local clock."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import labelled
from skcqte._messages import message, setting
from skcqte._output import from_cell
from skcqte._settings.declared import Settings
from skcqte._sources.columns import read_labels
from skcqte._sources.sheet import Sheet, name_key, without_footer
from skcqte._sources.source import read_side_table
from skcqte._sources.values import as_spelled, read_label_column
from skcqte._table.clock import clock_time, wall_clock
from skcqte._table.keys import read_days, read_intervals, read_timestamps, start_times
from skcqte._text import first_few, show, show_all
from skcqte._typing import Ints, Labels
from skcqte._validation import naming
from skcqte.exceptions import InputError

ABSENT = -1  # in place of an arm's code: the schedule does not cover the interval
SPLIT = -2  # and: it switches within it
_USUAL_NAMES = {
    "start": ["timestamp", "start"],
    "end": ["end"],
    "market": ["market"],
    "region": ["region"],
    "treatment": ["treatment", "arm", "policy"],
}


def name_intervals(starts: Ints, regions: Any) -> str:
    """Name the first few distinct intervals."""
    parts = [starts] if regions is None else [starts, regions]
    keys = pd.MultiIndex.from_arrays(parts).unique().sort_values()
    names = []
    for start, *region in keys[:5]:
        time = clock_time(start)
        names.append(f"{time} in {show(region[0])}" if region else time)
    return first_few(names, len(keys))


@dataclass(frozen=True, eq=False)
class Runs:
    """Stretches of one arm: `start`, `end`, `code` and any `region`, by their start."""

    table: pd.DataFrame
    arms: Labels

    def find(self, starts: Ints, regions: Any, step: int) -> Ints:
        """Return the code of each interval's arm, or `ABSENT` or `SPLIT`."""
        rows = pd.DataFrame({"start": starts})
        runs = self.table.assign(follows=self.table["start"])
        by = "region" if "region" in runs else None
        if by:
            if regions is None:
                raise InputError(
                    "The schedule has regions. Name the data's column in {@region} too."
                )
            known = pd.Index(runs[by].unique())
            rows[by] = known.get_indexer(regions)
            runs[by] = known.get_indexer(runs[by])
        rows = rows.sort_values("start", kind="stable")
        first = pd.merge_asof(rows, runs, on="start", by=by)
        ends = rows.assign(start=rows["start"] + step - 1)
        last = pd.merge_asof(ends, runs, on="start", by=by)
        covered = (first["start"] < first["end"]) & (last["start"] < last["end"])
        codes = first["code"].where(first["follows"] == last["follows"], SPLIT)
        return codes.where(covered, ABSENT).to_numpy(np.intp)[np.argsort(rows.index)]


@dataclass(frozen=True, eq=False)
class Schedule:
    """A schedule as it was written, with a row for each interval or each window."""

    windows: pd.DataFrame  # `start`, `treatment`, and any `end` and places
    spelling: Mapping[Any, Any]  # of the arms, by `label_key`
    column: str  # that held them
    by_slot: bool  # whether it has days and slots, and its times only stand for those

    @property
    def zone(self) -> Any:
        """The zone of its times, if they have one."""
        return self.windows["start"].dt.tz

    def with_regions(self, spelling: Mapping[Any, Any]) -> "Schedule":
        """Write any regions as the data does, whose `spelling` is by `label_key`."""
        if "region" not in self.windows:
            return self
        codes, cells = pd.factorize(self.windows["region"])
        labels = pd.Series([as_spelled(spelling, cell) for cell in cells])
        regions = labels.take(codes).to_numpy()
        return replace(self, windows=self.windows.assign(region=regions))

    def runs(self, timezone: Any) -> Runs:
        """Join the windows into runs, on the clock of `timezone` or else their own."""
        windows = self.windows
        zone = self.zone and (timezone or self.zone)
        rows = pd.DataFrame()
        for end in windows.columns.intersection(["start", "end"]):
            times = windows[end]
            rows[end] = wall_clock(times.dt.tz_convert(zone) if times.dt.tz else times)
        rows["code"], arms = read_labels(windows["treatment"])
        if "region" in windows:
            rows["region"] = windows["region"].to_numpy()
        if "end" not in rows:
            rows["end"] = _ends(rows["start"].to_numpy())
        elif (backwards := (windows["end"] <= windows["start"]).to_numpy()).any():
            where = name_intervals(rows["start"][backwards], None)
            raise ValueError(
                f"The schedule's window at {where} does not end after it starts. "
                "Correct it."
            )
        # A window in an hour that the clocks repeat can seem to end before it starts.
        rows = rows[rows["start"] < rows["end"]]
        return Runs(_joined(rows, zone), arms)


def _ends(starts: Ints) -> Ints:
    """Let each row last as long as most do."""
    times = np.unique(starts)
    gaps, counts = np.unique(np.diff(times), return_counts=True)
    usual = gaps[counts.argmax()] if len(gaps) else 1
    following = np.r_[times[1:], times[-1] + usual][np.searchsorted(times, starts)]
    return np.minimum(starts + usual, following)


def _joined(rows: pd.DataFrame, zone: Any) -> pd.DataFrame:
    """Join the rows that continue one another, and refuse two arms at once."""
    place = pd.factorize(rows["region"])[0] if "region" in rows else np.zeros(len(rows))
    rows = rows.assign(place=place).sort_values(["place", "start"], kind="stable")
    before = rows.assign(end=rows.groupby("place")["end"].cummax())
    before = before.groupby("place")[["end", "code"]].shift()
    clash = (rows["start"] < before["end"]) & (rows["code"] != before["code"])
    if zone is not None:  # an hour that the clocks repeat is left out of any panel
        local = pd.to_datetime(rows["start"], unit="us").dt
        clash &= local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").notna()
    if clash.any():
        where = name_intervals(rows["start"][clash], rows[clash].get("region"))
        raise ValueError(f"The schedule has two arms at {where}. Keep one.")
    continues = (rows["start"] <= before["end"]) & (rows["code"] == before["code"])
    rules = dict.fromkeys(rows.columns.drop("place"), "first") | {"end": "max"}
    runs = rows.groupby((~continues).cumsum()).agg(rules)
    return runs.sort_values("start", kind="stable", ignore_index=True)


def _column_names(settings: Settings, with_markets: bool) -> dict[str, list[str]]:
    """Return the names that each column can have: the usual ones, then the data's."""
    own = {
        "start": settings.timestamp,
        "market": settings.market,
        "region": settings.region,
        "treatment": settings.treatment,
    }
    names = {role: list(usual) for role, usual in _USUAL_NAMES.items()}
    for role, name in own.items():
        if name is not None:
            names[role].append(name)
    if not with_markets or "market" in map(name_key, names["region"]):
        del names["market"]
    return names


def _find_columns(columns: list[str], names: dict[str, list[str]]) -> dict[str, str]:
    left = {name_key(name): name for name in columns}
    found = {}
    for role, candidates in names.items():
        key = next((key for key in map(name_key, candidates) if key in left), None)
        if key is not None:
            found[role] = left.pop(key)
    if "treatment" not in found and len(left) == 1:
        found["treatment"] = left.popitem()[1]
    if "start" not in found or "treatment" not in found:
        raise ValueError(
            "A schedule needs the columns timestamp and treatment, or start, end and "
            f"treatment. It has {show_all(columns)}. Rename them."
        )
    return found


def _with_gaps_as_old(windows: pd.DataFrame) -> pd.DataFrame:
    """Give the old policy the time between a list's windows of the new one."""
    places = windows.columns.intersection(["market", "region"]).tolist()
    rows = windows.sort_values("start", kind="stable")
    by_place = rows.groupby(places or np.zeros(len(rows)), observed=True)
    so_far = by_place["end"].cummax().groupby(by_place.ngroup()).shift()
    gaps = rows.assign(start=so_far, end=rows["start"], treatment=0)
    return pd.concat([windows, gaps[gaps["start"] < gaps["end"]]], ignore_index=True)


def _has_markets(sheet: Sheet, names: dict[str, list[str]]) -> bool:
    if "market" in map(name_key, names["region"]) or not sheet.has("market"):
        return False
    return bool(sheet.cells[sheet.find("market", "a schedule")].nunique() > 1)


def _slots_as_times(sheet: Sheet, settings: Settings) -> Sheet:
    """Put a timestamp in place of the columns day and interval."""
    if settings.timestamp is not None:
        raise InputError(
            "It has days and slots, and the data has timestamps. Give it a column "
            "timestamp, or analyse the data by {@day} and {@interval}."
        )
    day = read_days(sheet, sheet.find("day", "a schedule"), settings)
    interval = read_intervals(sheet, sheet.find("interval", "a schedule"), settings)
    if day.dtype.kind != "M":
        raise ValueError("Its days must be dates.")
    cells = sheet.cells.drop(columns=[sheet.find(n, "") for n in ("day", "interval")])
    return replace(
        sheet, cells=cells.assign(timestamp=start_times(day, interval, True))
    )


def read_schedule(
    settings: Settings,
    notes: list[str],
    as_is: bool = False,
    with_markets: bool = False,
) -> Schedule:
    """Read the schedule of the settings. With `as_is`, its labels are not tidied.

    It can have markets if the settings do, or `with_markets`.
    """
    with_markets |= settings.market is not None
    names = _column_names(settings, with_markets)
    with naming(setting("schedule")):
        wanted = [name for known in names.values() for name in known]
        sheet = read_side_table(settings.schedule, wanted, settings.encoding)
        sheet = without_footer(sheet, list(sheet.cells.columns[:2]))
        has_times = any(map(sheet.has, names["start"]))
        by_slot = not has_times and sheet.has("day") and sheet.has("interval")
        if sheet.has("region"):  # then "market" is not the data's name for that column
            names = _column_names(replace(settings, region=None), with_markets)
        if by_slot:
            sheet = _slots_as_times(sheet, settings)
        if not with_markets and _has_markets(sheet, names):
            raise InputError("It has markets. Name the data's column in {@market} too.")
        columns = _find_columns(list(sheet.cells.columns), names)
        windows = {}
        spelling: dict[Any, Any] = {}
        for role, name in columns.items():
            cells = sheet.cells[name]
            if role in ("start", "end"):
                windows[role] = read_timestamps(sheet, name, settings)
            elif role == "treatment" and not as_is:
                windows[role], spelling = read_label_column(sheet, cells.map(from_cell))
            else:
                sheet.refuse_empty(cells)
                windows[role] = cells
    table = pd.DataFrame(windows)
    if "end" in table and list(spelling) == [1]:
        table = _with_gaps_as_old(table)
        spelling = {0: 0, 1: 1}
        sheet.notes.append(
            "All its windows have the new policy, so the old one is taken to run "
            "between them."
        )
    notes += [labelled(note, message("In {@schedule}: ")) for note in sheet.notes]
    return Schedule(table, spelling, columns["treatment"], by_slot)


def check_zones(data: Any, schedule: Any) -> None:
    """Refuse times with a zone beside times with none, if no timezone settles them."""
    if (data is None) != (schedule is None):
        raise InputError(
            "The times of the {has} have a zone, {zone}, and those of the {lacks} have "
            "none, so they could lie hours apart. Set {@timezone} to the zone whose "
            "clock the {lacks} shows, such as 'Europe/Berlin'.",
            has="schedule" if data is None else "data",
            lacks="data" if data is None else "schedule",
            zone=data or schedule,
        )
