"""The lag model's settings, checked against an experiment."""

from typing import Any

import numpy as np

from skcqte._lag.identification import MAX_HORIZON
from skcqte._lag.problem import Setup
from skcqte._panel.build import Experiment
from skcqte._panel.calendar import consecutive, day_numbers
from skcqte._panel.layout import Layout
from skcqte._text import show
from skcqte._typing import Bools, Floats, Labels
from skcqte._validation import check_count, check_option

SPILLOVERS = ("unknown", "local", "city")
_REACHES = 8  # in an experiment, at least: the lags go back four, or half of it


def follows(layout: Layout, days: Labels) -> Bools:
    """Mark the days that carry on the one before."""
    if layout.day is None:
        raise ValueError(
            "across_days=True needs the order of the days, and rows can come in any "
            "order. Set day to a column of dates, or to a counter of the rows."
        )
    return consecutive(days, is_series=layout.interval is None)


def check_horizon(horizon: Any) -> int | None:
    """Return a fixed horizon, or None for an open one."""
    if not isinstance(horizon, str):
        return check_count(horizon, "horizon, a count of intervals,", 0)
    if horizon != "auto":
        raise ValueError(
            'horizon must be "auto" or a whole number of intervals, '
            f"got {show(horizon)}."
        )
    return None


def read_reach(
    reach: Any, horizon: int | None, n_intervals: int, n_days: int, across_days: bool
) -> int:
    """Return the reach of an open horizon, or of the range beside a fixed one.

    It is 0 where a fixed horizon leaves nothing open, or the data no room.
    """
    m = n_intervals
    longest = min(n_days * m // _REACHES if across_days else m - 1, MAX_HORIZON)
    if reach is None:
        reach = max(m // 3, 2)
        if horizon is not None:
            reach = min(max(reach, 2 * horizon), longest)
            return reach if reach >= max(horizon, 2) and horizon < longest else 0
        if m == 1:
            raise ValueError(
                'With one row a day, or a plain series, horizon="auto" needs reach: a '
                "generous bound on how many later rows an arm can affect. Set it, and "
                "across_days=True."
            )
        reach = min(reach, max(longest, 2), MAX_HORIZON)
    reach = check_count(reach, "reach, a count of intervals,", 2)
    if reach > longest:
        remedy = "run for longer" if across_days else "set across_days=True"
        shorter = f"reach={longest} or less" if longest >= 2 else "a fixed horizon"
        within = f"{n_days} days" if across_days else "days that start afresh"
        raise ValueError(
            f"A reach of {reach} is too long for {within} of {m} intervals. Set "
            f"{shorter}, or {remedy}."
        )
    return reach


def _city(experiment: Experiment) -> Floats:
    """Return each region's usual size."""
    panel = experiment.panel
    if panel.present.shape[1] < 2:
        raise ValueError(
            'spillover="city" needs two regions or more. Name their column in region, '
            "or leave spillover out."
        )
    sums = (np.abs(panel.outcome) * panel.present).sum(axis=2)
    return (sums / np.maximum(panel.present.sum(axis=2), 1)).sum(axis=0)


def read_setup(
    experiment: Experiment, horizon: Any, reach: Any, across_days: bool, spillover: str
) -> Setup:
    """Check the settings, and join them to what the labels say."""
    fixed, layout, days = check_horizon(horizon), experiment.layout, experiment.days
    check_option(across_days, "across_days", [False, True])
    check_option(spillover, "spillover", SPILLOVERS)
    numbers = None if layout.day is None else day_numbers(days)
    follow = follows(layout, days) if across_days else None
    weekday = None if numbers is None else numbers % 7
    if (n_new_arms := len(layout.arms) - 1) < 1:
        return Setup(fixed or 0, 0, follow, weekday)
    reach = read_reach(reach, fixed, layout.shape[0], len(days), across_days)
    return Setup(
        reach if fixed is None else fixed,
        n_new_arms,
        follow,
        weekday,
        is_open=fixed is None,
        reach=0 if fixed is None else reach,
        spillover=spillover,
        city=_city(experiment) if spillover == "city" else None,
    )
