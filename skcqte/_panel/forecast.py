"""A forecast of each outcome from the weeks before, as a covariate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding, labelled
from skcqte._messages import message
from skcqte._panel.build import place_rows
from skcqte._panel.layout import Layout
from skcqte._panel.usual_week import fill_week, usual_week
from skcqte._settings.declared import Settings
from skcqte._table.calendar import day_numbers
from skcqte._table.history import WEEKS, History, keys_by_role, read_history
from skcqte._table.table import Table
from skcqte._table.variables import Variables
from skcqte._text import show, show_all
from skcqte._typing import Bools, Floats, Ints, Labels
from skcqte._validation import check_size, naming


def _numbers(days: Labels) -> Ints:
    numbers = day_numbers(days)
    if numbers is None:
        raise ValueError(
            f"The forecast needs each day's weekday, which {show(days[0])} does not "
            "tell. Give dates, text such as '2024-04-23' or day numbers."
        )
    return numbers


@dataclass(frozen=True, eq=False)
class WeeklyForecast:
    """Each cell's usual outcome on each weekday."""

    layout: Layout
    days: Ints | Sequence[int]  # the numbers of those that it was learnt from
    week: Floats  # (7, n_intervals, n_regions)
    gaps: Bools  # where the other weekdays stand in

    @classmethod
    def learn(
        cls, keys: pd.DataFrame, roles: Sequence[str], y: Floats, n_weeks: int
    ) -> "WeeklyForecast":
        """Learn from rows whose key columns have the `roles`, in that order."""
        names: dict[str, Any] = dict(zip(roles, keys.columns, strict=True))
        layout = Layout.learn(keys, Variables(**names, states=[]), has_breaks=True)
        places, days = place_rows(layout, keys, layout.read(keys))
        numbers = _numbers(days)
        if np.ptp(numbers) < 6:
            raise ValueError(
                f"The history spans {np.ptp(numbers) + 1} days, and the forecast needs "
                "at least a week. Give more days, at best four weeks."
            )
        check_size(len(days) * np.prod(layout.shape, dtype=float), "The history")
        outcome = np.full((len(days), *layout.shape), np.nan)
        outcome[places.day, places.interval, places.region] = y
        order = np.argsort(numbers)
        week = usual_week(outcome[order], numbers[order], n_weeks)
        return cls(layout, numbers, fill_week(week), np.isnan(week))

    def predict(self, keys: pd.DataFrame) -> tuple[Floats, list[str]]:
        """Return the forecast for rows with the same key columns, and any warnings."""
        layout = self.layout
        keys = keys.set_axis(list(layout.names), axis=1)
        rows = layout.read(keys)
        day, days = layout.read_days(keys)
        numbers = _numbers(days)
        notes: list[str] = []
        at = numbers[day] % 7, rows.interval, rows.region
        if np.isnan(forecast := self.week[at]).any():
            row = np.argmax(np.isnan(forecast))
            raise ValueError(
                "The history's last weeks have no row for "
                f"{layout.name_cell(at[1][row], at[2][row])}. Add some, raise n_weeks, "
                "or drop that cell from the experiment."
            )
        if (filled := self.gaps[at]).any():
            first = days[day[np.argmax(filled)]]
            note = (
                f"The history lacks the weekday of {filled.sum():,} rows, the first on "
                f"day {show(first)}. Their forecast is the other weekdays' median."
            )
            notes.append(Finding(note, "forecast"))
        if (seen := np.isin(numbers, self.days)).any():
            note = (
                f"The forecast was fitted on {seen.sum():,} of the days that it "
                f"predicts, the first being {show(days[np.argmax(seen)])}. As a "
                "covariate it then holds part of the policy's effect, and hides it. "
                "Fit it on days before the experiment alone."
            )
            notes.append(Finding(note, "forecast"))
        return forecast, notes


def _forecast(
    now: pd.DataFrame, history: History, name: str, notes: list[str]
) -> Floats:
    """Forecast the cells that the history has. The others' fixed effects absorb a 0."""
    y = history.outcomes[name]
    past = history.keys[y.notna()]
    cell = list(now.columns[1:])
    cells = pd.MultiIndex.from_frame(past[cell])
    known = pd.MultiIndex.from_frame(now[cell]).isin(cells)
    if not known.any():
        raise ValueError(
            "It shares no interval and region with the experiment. Give the same "
            "market's days, in the same form."
        )
    forecast = WeeklyForecast.learn(past, list(past), y.dropna().to_numpy(float), WEEKS)
    result = np.zeros(len(now))
    result[known], found = forecast.predict(now[known])
    notes += found
    if not known.all():
        text = (
            f"Its last weeks lack the cells of {(~known).sum():,} rows, in the "
            f"{cell[-1]}s {show_all(now[cell[-1]][~known].unique())}. Those get no "
            "forecast, which only makes them noisier."
        )
        notes.append(Finding(text, "forecast", "note"))
    return result


def with_forecast(settings: Settings, table: Table) -> Table:
    """Return the table with a forecast of each outcome, if it has any earlier days."""
    notes = list(table.notes)
    history = read_history(settings, table, notes)
    if history is None:
        return replace(table, notes=notes)
    now = keys_by_role(table, table.frame)
    columns = {}
    names = {}
    found: list[str] = []
    with naming(history.name):
        for outcome in history.outcomes:
            name = f"forecast of {outcome}"
            while name in table.frame:
                name += "_"
            names[outcome] = name
            columns[name] = _forecast(now, history, outcome, found)
    notes += [
        labelled(note, message("In {name}: ", name=history.name)) for note in found
    ]
    covariates = [*table.roles.covariates, *columns]
    return replace(
        table,
        frame=table.frame.assign(**columns),
        variables=replace(table.variables, covariates=covariates),
        notes=notes,
        forecasts=names,
    )
