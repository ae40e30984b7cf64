"""The forecast that earlier days add as a covariate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skcqte._findings import Finding, labelled
from skcqte._panel.calendar import day_numbers
from skcqte._sources.source import naming
from skcqte._sources.values import label_key
from skcqte._text import show, show_all
from skcqte._workflow.settings import Settings
from skcqte._workflow.table import Table, read_table
from skcqte.preprocessing import SeasonalForecast
from skcqte.preprocessing._clock import HOUR

_NOT_FOR_HISTORY = (
    "treatment",
    "control",
    "schedule",
    "exclude_days",
    "burn_in",
    "strata",
    "neighbors",
    "coordinates",
    "by",
    "average",
    "lower_is_better",
)
_WEEKS = SeasonalForecast().n_weeks


def _keys(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    roles = [role for role in ("day", "interval", "region") if role in table.settings]
    return frame[[table.settings[role] for role in roles]].set_axis(roles, axis=1)


def forecast_columns(table: Table) -> list[str]:
    """Return the outcomes that get a forecast: each column once, and no percentile."""
    rules = table.roles.rules
    names = (
        rules[name][0] if rules[name][0] in rules else name
        for name in table.roles.outcomes
    )
    return list(dict.fromkeys(map(str, names)))


def _read_history(
    o: Settings, table: Table, names: list[str], notes: list[str]
) -> pd.DataFrame:
    """Read the outcomes alone, by the settings of the experiment."""
    changes = dict.fromkeys(_NOT_FOR_HISTORY) | {
        "outcome": names,
        "states": [],
        "covariates": [],
        "neighbor_states": False,
    }
    if table.roles.is_aggregated:
        changes["aggregate"] = [
            f"{name}={table.roles.rules[name][1]}" for name in names
        ]
    if o.timestamp is not None:
        first = table.frame["interval"].min() % ((table.length or HOUR) / HOUR)
        changes |= {
            "freq": pd.Timedelta(table.length, "us"),
            "timezone": table.zone,
            "day_start": o.day_start or first,
        }
    past = read_table(replace(o, **changes), o.history)
    notes += past.notes
    frame = _keys(past, past.frame).assign(
        **{f"y{i}": past.frame[one.column] for i, one in enumerate(past.roles.metrics)}
    )
    if "region" in frame:
        spelling = {
            label_key(n): n for n in table.frame[table.settings["region"]].unique()
        }
        frame["region"] = frame["region"].map(lambda n: spelling.get(label_key(n), n))
    return frame


def _days_before(
    now: pd.DataFrame, past: pd.DataFrame, notes: list[str]
) -> pd.DataFrame:
    """Return the history's last weeks before the experiment."""
    ours, theirs = (day_numbers(one["day"].to_numpy()) for one in (now, past))
    if ours is None or theirs is None:
        raise ValueError("The forecast needs days that are dates or day numbers.")
    if not (before := theirs < ours.min()).any():
        raise ValueError(
            f"No day lies before the experiment's first, {show(now['day'].min())}. "
            "Give days that the policy cannot have touched."
        )
    if not before.all():
        notes.append(
            f"{(~before).sum():,} rows are not before the experiment, and are left out."
        )
    return past[before & (theirs > theirs[before].max() - 7 * _WEEKS)]


def _forecast(
    now: pd.DataFrame, past: pd.DataFrame, y: pd.Series, notes: list[str]
) -> np.ndarray:
    """Forecast the cells that the history has. The others' levels absorb a 0."""
    past, y, cell = past[list(now)][y.notna()], y.dropna(), list(now.columns[1:])
    known = pd.MultiIndex.from_frame(now[cell]).isin(
        pd.MultiIndex.from_frame(past[cell])
    )
    if not known.any():
        raise ValueError(
            "It shares no interval and region with the experiment. Give the same "
            "market's days, in the same form."
        )
    forecast = SeasonalForecast(region="region" if "region" in now else None).fit(
        past, y
    )
    result = np.zeros(len(now))
    result[known], found = forecast.predict_with_notes(now[known])
    notes += found
    if not known.all():
        text = (
            f"Its last weeks lack the cells of {(~known).sum():,} rows, in the "
            f"{cell[-1]}s {show_all(now[cell[-1]][~known].unique())}. Those get no "
            "forecast, which only makes them noisier."
        )
        notes.append(Finding(text, "forecast", "note"))
    return result


def with_forecast(o: Settings, table: Table) -> Table:
    """Return the table with a forecast of each outcome, if it has any earlier days."""
    names, now = forecast_columns(table), _keys(table, table.frame)
    parts, notes, columns = [], list[str](), {}
    if table.past is not None:
        own = _keys(table, table.past).assign(
            **{f"y{i}": table.past[name] for i, name in enumerate(names)}
        )
        own = own[own["day"] < now["day"].min()]
        is_enough = len(own) and (own["day"].max() - own["day"].min()).days >= 6
        used = bool(names) and (is_enough or (o.history is not None and len(own)))
        text = f"{len(table.past):,} intervals come before the schedule, and "
        text += (
            "feed the forecast."
            if used
            else "are left out: a forecast needs a week of totals."
        )
        table.notes.append(Finding(text, "input", "note"))
        parts += [own] * bool(used)
    with naming(
        name := "the days before the schedule" if o.history is None else "--history"
    ):
        if o.history is not None and names:
            parts.append(_read_history(o, table, names, notes))
        if not parts:
            return table
        past = _days_before(now, pd.concat(parts, ignore_index=True), notes)
        past = past.drop_duplicates(list(now)) if len(parts) > 1 else past
        for i, outcome in enumerate(names):
            column = f"forecast of {outcome}"
            while column in table.frame:
                column += "_"
            columns[column] = _forecast(now, past, past[f"y{i}"], notes)
    covariates = [*table.settings["covariates"], *columns]
    return table._replace(
        frame=table.frame.assign(**columns),
        settings={**table.settings, "covariates": covariates},
        notes=[*table.notes, *(labelled(note, f"In {name}: ") for note in notes)],
    )
