"""A schedule as windows on the local clock, and its join to the rows of a table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._panel.columns import as_frame, read_labels, refuse_missing
from skcqte._text import first_few, show, show_all
from skcqte._typing import Ints, Labels
from skcqte.preprocessing._clock import wall_clock
from skcqte.preprocessing._dates import read_times

_ABSENT, _SPLIT = -1, -2  # in place of an arm's code
ROLES = {
    "start": ["timestamp", "start"],
    "end": ["end"],
    "region": ["region"],
    "treatment": ["treatment", "arm", "policy"],
}


def _name(starts: Ints, regions: Any) -> str:
    """Name the first few distinct intervals."""
    levels = [starts] if regions is None else [starts, regions]
    keys, names = pd.MultiIndex.from_arrays(levels).unique().sort_values(), []
    for start, *region in keys[:5]:
        time = f"{pd.Timestamp(start, unit='us'):%Y-%m-%d %H:%M}"
        names.append(f"{time} in region {show(region[0])}" if region else time)
    return first_few(names, len(keys))


def find_roles(
    columns: list[Any], key: Callable[[Any], Any] = str, **names: list[Any]
) -> dict[str, Any]:
    """Return a schedule's columns by role. `names` are others that they can have."""
    known, found = {key(name): name for name in columns}, {}
    for role, usual in ROLES.items():
        for name in map(key, [*usual, *names.get(role, [])]):
            if name in known:
                found[role] = known.pop(name)
                break
    if "treatment" not in found and len(known) == 1:
        found["treatment"] = known.popitem()[1]
    if "start" not in found or "treatment" not in found:
        raise ValueError(
            "A schedule needs the columns timestamp and treatment, or start, end and "
            f"treatment. It has {show_all(columns)}. Rename them."
        )
    return found


def _ends(starts: Ints) -> Ints:
    """Let each row last as long as most do."""
    times = np.unique(starts)
    gaps, counts = np.unique(np.diff(times), return_counts=True)
    usual = gaps[counts.argmax()] if len(gaps) else 1
    following = np.r_[times[1:], times[-1] + usual][np.searchsorted(times, starts)]
    return np.minimum(starts + usual, following)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Runs of one arm: `start`, `end`, `code` and any `region`, in order of `start`."""

    runs: pd.DataFrame
    arms: Labels
    zone: Any  # of its own times, if they had one

    @classmethod
    def read(cls, table: Any, timezone: Any, notes: list[str]) -> "Schedule":
        """Read a row for each interval or each window, onto the clock of `timezone`."""
        frame = as_frame(table)
        roles, times = find_roles(list(frame.columns)), {}
        for role in roles.keys() & {"start", "end"}:
            column = frame[roles[role]]
            refuse_missing(column.isna().to_numpy(), "The schedule", f"no {role}")
            times[role] = read_times(column, notes, timezone)
        zone, (codes, arms) = (
            times["start"].dt.tz,
            read_labels(frame[roles["treatment"]]),
        )
        rows = pd.DataFrame({role: wall_clock(one) for role, one in times.items()})
        rows["code"] = codes
        if "region" in roles:
            rows["region"] = frame[roles["region"]].to_numpy()
        if "end" not in rows:
            rows["end"] = _ends(rows["start"].to_numpy())
        elif (backwards := (times["end"] <= times["start"]).to_numpy()).any():
            raise ValueError(
                f"The schedule's window at {_name(rows['start'][backwards], None)} "
                "does not end after it starts. Correct it."
            )
        return cls(_as_runs(rows, zone), arms, zone)

    def find(self, starts: Ints, regions: Any, step: int) -> Ints:
        """Return the code of each interval's arm, or under 0 if it has no one arm."""
        rows, by = pd.DataFrame({"start": starts}), None
        runs = self.runs.assign(follows=self.runs["start"])
        if "region" in runs:
            if regions is None:
                raise ValueError(
                    "The schedule has regions. Name the data's region column too."
                )
            known = pd.Index(runs["region"].unique())
            rows[by := "region"] = known.get_indexer(regions)
            runs[by] = known.get_indexer(runs[by])
        rows = rows.sort_values("start", kind="stable")
        here, then = (
            pd.merge_asof(rows + [shift, 0][: rows.shape[1]], runs, on="start", by=by)
            for shift in (0, step - 1)
        )
        covered = (here["start"] < here["end"]) & (then["start"] < then["end"])
        codes = here["code"].where(here["follows"] == then["follows"], _SPLIT)
        return codes.where(covered, _ABSENT).to_numpy(np.intp)[np.argsort(rows.index)]

    def assign(
        self,
        starts: Ints,
        regions: Any,
        step: int,
        logged: Any,
        weights: Any,
        notes: list[str],
    ) -> Ints:
        """Return the arms' codes for rows that the schedule must cover whole.

        `logged` has any arms that the rows state, and `weights` their counts of events.
        """
        codes = self.find(starts, regions, step)

        def name(rows: Any) -> str:
            return _name(starts[rows], None if regions is None else regions[rows])

        if (codes == _ABSENT).any():
            raise ValueError(
                "The schedule does not cover the data's intervals at "
                f"{name(codes == _ABSENT)}. Drop the rows outside the experiment, or "
                "check that the interval length, the time zone and the regions are "
                "those of the plan."
            )
        if (codes == _SPLIT).any():
            raise ValueError(
                "The schedule is finer than the data: it switches within the intervals "
                f"at {name(codes == _SPLIT)}. Export shorter rows or single events, "
                "and use the interval length of the plan."
            )
        if logged is not None and (differs := logged != self.arms[codes]).any():
            text = (
                "The logged arm differs from the schedule in "
                f"{weights[differs].sum():,} of {weights.sum():,} rows, in the "
                f"intervals at {name(differs)}. The schedule's arm is used, so the "
                "effects are those of scheduling the policy. If most rows differ, "
                "check the control label and the time zone."
            )
            notes.append(Finding(text, "input"))
        return codes


def _as_runs(rows: pd.DataFrame, zone: Any) -> pd.DataFrame:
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
        where = (
            rows["start"][clash],
            rows["region"][clash] if "region" in rows else None,
        )
        raise ValueError(f"The schedule has two arms at {_name(*where)}. Keep one.")
    continues = (rows["start"] <= before["end"]) & (rows["code"] == before["code"])
    rules = dict.fromkeys(rows.columns.drop("place"), "first") | {"end": "max"}
    runs = rows.groupby((~continues).cumsum()).agg(rules)
    return runs.sort_values("start", kind="stable", ignore_index=True)


def check_zones(data: Any, schedule: Any) -> None:
    """Refuse times with a zone beside times with none, if no timezone settles them."""
    if (data is None) != (schedule is None):
        has, lacks = ("schedule", "data") if data is None else ("data", "schedule")
        raise ValueError(
            f"The times of the {has} have a zone, {data or schedule}, and those of the "
            f"{lacks} have none, so they could lie hours apart. Set timezone to the "
            f"zone whose clock the {lacks} shows, such as 'Europe/Berlin'."
        )
