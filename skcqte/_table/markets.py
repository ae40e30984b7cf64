"""A source's markets: their places, their clocks, and their part of a schedule."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._settings.declared import Settings
from skcqte._sources.columns import read_labels
from skcqte._sources.values import as_spelled
from skcqte._table.arms import find_control
from skcqte._table.places import find_holdouts, place_labels, spelled_as
from skcqte._table.schedule import Schedule
from skcqte._text import show, show_all
from skcqte.exceptions import InputError

ROLES = ["market", "region"]


def zones_by_market(timezone: Mapping[Any, Any], markets: Any) -> dict[Any, Any]:
    """Return the zones under the names that `markets` have. Each needs one."""
    labels = pd.unique(np.asarray(markets, dtype=object))
    zones = dict(zip(spelled_as(timezone, labels), timezone.values(), strict=True))
    if lacking := [one for one in labels if one not in zones]:
        raise InputError(
            "{@timezone} has no zone for the market {names}. Add one, such as "
            "'Europe/Berlin'.",
            names=show_all(lacking),
        )
    return zones


def on_local_clocks(times: pd.Series, markets: pd.Series, timezone: Any) -> pd.Series:
    """Return what each market's own clock showed, if each has a zone of its own."""
    if not isinstance(timezone, Mapping):
        return times
    codes, labels = read_labels(markets)
    known = zones_by_market(timezone, labels)
    zones = {market: known[market] for market in labels}
    if times.dt.tz is None:
        return times
    local = times.dt.tz_localize(None).to_numpy(copy=True)
    for zone in {str(one): one for one in zones.values()}.values():
        rows = np.array([one == zone for one in zones.values()])[codes]
        local[rows] = times[rows].dt.tz_convert(zone).dt.tz_localize(None)
    return pd.Series(local, times.index, name=times.name)


@dataclass(frozen=True, eq=False)
class Atlas:
    """The places of a table that has markets."""

    places: pd.DataFrame  # `market` and any `region`, indexed by the place's label
    held: list[Any]  # the labels of the holdouts

    @classmethod
    def of(cls, market: pd.Series, region: Any, holdout: Any) -> "Atlas":
        """List the places that some rows have."""
        keys = {"market": market, "region": region}
        places = pd.DataFrame({k: v for k, v in keys.items() if v is not None})
        places = places.drop_duplicates().astype(object)
        markets = read_labels(places["market"])[1]
        labels = place_labels(places["market"], places.get("region"))
        held = markets[find_holdouts(holdout, markets)].tolist()
        return cls(places.set_axis(pd.Index(np.asarray(labels, object))), held)

    def split(self, frame: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
        """Turn a column of places back into markets and regions, with their `names`."""
        if "region" not in self.places:
            return frame
        found = self.places.loc[np.asarray(frame[names["region"]], object)]
        found = found.infer_objects().set_axis(frame.index)
        frame = frame.copy()
        frame[names["region"]] = found["region"]
        where = frame.columns.get_loc(names["region"])
        frame.insert(where, names["market"], found["market"])
        return frame

    def _in_each_place(self, windows: pd.DataFrame) -> pd.DataFrame:
        """Give a schedule that lacks the market or the region a row for each."""
        known = [role for role in ROLES if role in windows]
        if known == list(self.places):
            return windows
        if "region" not in self.places and known:
            raise InputError(
                "The schedule has regions. Name the data's column in {@region} too."
            )
        if known == ["region"] and self.places["region"].duplicated().any():
            twice = self.places[self.places["region"].duplicated(keep=False)]
            name = twice["region"].iloc[0]
            raise InputError(
                "The region {name} is in the markets {markets}, and the schedule does "
                "not say which it means. Give the schedule a column market.",
                name=show(name),
                markets=show_all(twice["market"][twice["region"] == name]),
            )
        if known:
            windows = windows.merge(self.places, "left", known)
        else:
            windows = windows.merge(self.places, "cross")
        if "market" not in known:  # then it is the tested markets' schedule
            windows = windows[~windows["market"].isin(self.held)]
        return windows.fillna(dict.fromkeys(self.places, "?"))

    def _with_holdouts(self, windows: pd.DataFrame, control: Any) -> pd.DataFrame:
        """Give the holdouts that a schedule leaves out the old policy throughout."""
        markets = self.places["market"]
        lacking = self.places[
            markets.isin(self.held) & ~markets.isin(windows["market"])
        ]
        if lacking.empty:
            return windows
        times = windows.filter(["start", "end"]).drop_duplicates()
        added = times.merge(lacking, "cross").assign(treatment=control)
        return pd.concat([windows, added], ignore_index=True)

    def lay_out(
        self, schedule: Schedule, settings: Settings, spellings: Mapping[str, Any]
    ) -> Schedule:
        """Return a schedule whose regions are these places, on their own clocks."""
        windows = schedule.windows.copy()
        if "market" not in windows and "region" not in self.places:
            windows = windows.rename(columns={"region": "market"})
        for role in windows.columns.intersection(ROLES):
            codes, cells = pd.factorize(windows[role])
            spelled = [as_spelled(spellings.get(role, {}), cell) for cell in cells]
            windows[role] = pd.Series(spelled, dtype=object).take(codes).to_numpy()
        windows = self._in_each_place(windows)
        for end in windows.columns.intersection(["start", "end"]):
            zones = settings.timezone
            windows[end] = on_local_clocks(windows[end], windows["market"], zones)
        if self.held:
            arms = schedule.spelling
            control = find_control(settings, arms, schedule.column)
            old = control if control in arms.values() else min(arms.values())
            windows = self._with_holdouts(windows, old)
        places = place_labels(windows.pop("market"), windows.get("region"))
        return replace(
            schedule, windows=windows.assign(region=np.asarray(places, object))
        )
