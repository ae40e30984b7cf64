"""Arms from a schedule, by the local time at which each interval starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcqte._panel.columns import as_frame, find_column, read_labels, refuse_missing
from skcqte._text import first_few, show
from skcqte._typing import Ints, Labels
from skcqte.preprocessing._clock import wall_clock
from skcqte.preprocessing._dates import read_times


def _name(keys: pd.MultiIndex) -> str:
    """Name the first few distinct intervals."""
    keys, names = keys.unique().sort_values(), []
    for start, *region in keys[:5]:
        time = f"{pd.Timestamp(start, unit='us'):%Y-%m-%d %H:%M}"
        names.append(f"{time} in region {show(region[0])}" if region else time)
    return first_few(names, len(keys))


@dataclass(frozen=True, eq=False)
class Schedule:
    """The arm of each interval, and of each region if regions switch apart."""

    keys: pd.MultiIndex
    codes: Ints
    arms: Labels

    @classmethod
    def read(
        cls, table: Any, timezone: Any, has_regions: bool, notes: list[str]
    ) -> "Schedule":
        """Read the columns `timestamp`, `treatment` and any `region`."""
        frame = as_frame(table)
        stamps, arm = (
            frame.iloc[:, find_column(frame, name, "the schedule")]
            for name in ("timestamp", "treatment")
        )
        refuse_missing(stamps.isna().to_numpy(), "The schedule", "no timestamp")
        levels = [wall_clock(read_times(stamps, notes, timezone))]
        if "region" in frame:
            if not has_regions:
                raise ValueError(
                    "The schedule has regions. Name the data's region column too."
                )
            levels.append(frame["region"].to_numpy())
        keys, (codes, arms) = pd.MultiIndex.from_arrays(levels), read_labels(arm)
        first = ~keys.duplicated()
        result = cls(keys[first], codes[first], arms)
        if (clash := result.codes[result.keys.get_indexer(keys)] != codes).any():
            raise ValueError(
                f"The schedule has two arms at {_name(keys[clash])}. Keep one."
            )
        return result

    def _keys(self, starts: Ints, regions: Any) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([starts, regions][: self.keys.nlevels])

    def find(self, starts: Ints, regions: Any) -> Ints:
        """Return the code of each interval's arm, or -1 where there is none."""
        at = self.keys.get_indexer(self._keys(starts, regions))
        return np.where(at < 0, -1, self.codes[at])

    def require(self, starts: Ints, regions: Any, step: int | None) -> Ints:
        """Return the same, for intervals that the schedule must cover whole."""
        codes = self.find(starts, regions)
        if (codes < 0).any():
            raise ValueError(
                "The schedule does not cover the data's intervals at "
                f"{_name(self._keys(starts, regions)[codes < 0])}. Drop the rows "
                "outside the experiment, or check that the interval length, the time "
                "zone and the regions are those of the plan."
            )
        times = self.keys.get_level_values(0).to_numpy()
        if step and (inside := (times - starts[0]) % step != 0).any():
            raise ValueError(
                f"The schedule has rows at {_name(self.keys[inside])}, within the "
                "data's intervals. Use the interval length of the plan."
            )
        return codes

    def note_conflicts(
        self, starts: Ints, regions: Any, differs: Any, n_rows: int, total: int
    ) -> list[str]:
        """Say where a logged arm is not the scheduled one."""
        if not n_rows:
            return []
        return [
            f"The logged arm differs from the schedule in {n_rows:,} of {total:,} "
            f"rows, in the intervals at {_name(self._keys(starts, regions)[differs])}. "
            "The schedule's arm is used, so the effects are those of scheduling the "
            "policy. If most rows differ, check the control label and the time zone."
        ]
