"""What a total assumes of how long and how far an effect reaches, in words."""

from numbers import Real

import numpy as np

from skcqte._findings import Finding
from skcqte._messages import message
from skcqte._panel.arrays import Panel
from skcqte._panel.layout import Layout

_APART = 0.02  # of `apartness`: stray rows this rare hide 2% of the spillover at most
EVERYWHERE = "for a launch everywhere"


def interval_hours(layout: Layout, across_days: bool) -> float:
    """Return the length of an interval, or 0 if it is not known."""
    intervals = layout.intervals
    if layout.hours:
        return layout.hours
    if across_days and layout.interval is not None:
        return 24 / len(intervals.labels)
    if intervals.values is None or len(intervals.labels) < 2:
        return 0.0
    spacing = float(np.diff(intervals.values)[0])
    if isinstance(intervals.labels[0], Real):  # parts of a unit are those of an hour
        span = np.ptp(intervals.values)
        is_named = "hour" in str(layout.names[layout.interval or 0]).casefold()
        are_hours = (spacing < 1 and span > 2) or is_named or span + spacing == 24
        return spacing if are_hours and span < 24 else 0.0
    return spacing if ":" in str(intervals.labels[0]) else 0.0


def per_hour(layout: Layout, across_days: bool) -> int:
    """Count the whole intervals in an hour, and at least 1.

    Intervals of no known length are taken to fill the day.
    """
    hours = interval_hours(layout, across_days) or 24 / layout.shape[0]
    return max(int(1.01 / hours), 1)


def duration(count: int, layout: Layout, across_days: bool) -> str:
    """Write a number of intervals as a time, or else as a part of a day."""
    return as_time(count, layout.shape[0], interval_hours(layout, across_days))


def as_time(count: float, per_day: int, hours: float) -> str:
    """Write a number of intervals, of which a day has `per_day` of so many `hours`."""
    if count >= per_day and (count % per_day == 0 or not hours):
        size, unit = count / per_day, "day"
    elif not hours:
        return f"{count / per_day:.0%} of a day"
    elif 0 < count * hours < 1:
        size, unit = 60 * count * hours, "minute"
    else:
        size, unit = count * hours, "hour"
    return f"{size:.3g} {unit}" if round(size, 2) == 1 else f"{size:.3g} {unit}s"


def in_time(horizon: int, is_open: bool, layout: Layout, across_days: bool) -> str:
    """Say how long the effect may last. An open horizon gives its reach."""
    length = duration(horizon, layout, across_days)
    if is_open:
        return f"if the effect is mostly over within {length}"
    return (
        f"if the effect ends within {length}" if horizon else "if nothing carries over"
    )


def _bounds(has_neighbors: bool | np.bool_) -> str:
    return "a region's listed neighbours" if has_neighbors else "a region's own borders"


def promise(spillover: str, has_neighbors: bool | np.bool_) -> str:
    """Say what a total assumes of space, under the schedule that suits `spillover`."""
    return {
        "unknown": "nothing",
        "local": f"no effect reaches past {_bounds(has_neighbors)}",
        "city": "spillover grows evenly with the treated share of the other regions",
    }[spillover]


def in_space(panel: Panel, spillover: str | None) -> str:
    """Say whether the total speaks for a launch everywhere. One region gives ""."""
    if panel.present.shape[1] == 1:
        return ""
    launch = "for a launch in the treated markets" if panel.held.any() else EVERYWHERE
    if spillover == "city" or panel.apartness() < _APART:
        if panel.markets is None or np.ptp(panel.markets.codes) == 0:
            return launch
        return f"{launch}, if nothing passes between markets"
    if spillover == "local":
        return f"{launch}, if {promise(spillover, panel.neighbors.any())}"
    beyond = " past its neighbours" if panel.neighbors.any() else ""
    return f"only for a region whose surroundings{beyond} do not change"


def note_spillover(panel: Panel, remedy: str) -> list[Finding]:
    """Say what the total assumes if regions switch apart."""
    if panel.apartness() < _APART:
        return []
    text = message(
        "Regions switch apart, so the total assumes no spillover past {bounds}. "
        "Business that is only moved between regions would pass for a gain. For a "
        "launch everywhere, switch the regions together{remedy}.",
        bounds=_bounds(panel.neighbors.any()),
        remedy=remedy,
    )
    return [Finding(text, "spillover")]
