"""The days before an experiment, read as its own are, for a forecast."""

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from skcqte._findings import Finding, labelled
from skcqte._messages import message, setting
from skcqte._settings.declared import Settings, Source
from skcqte._settings.times import HOUR
from skcqte._sources.values import label_key
from skcqte._table.calendar import day_numbers
from skcqte._table.table import Table, read_table
from skcqte._text import show
from skcqte._validation import naming

WEEKS = 4  # that a forecast looks back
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


class History(NamedTuple):
    """The last weeks before an experiment."""

    keys: pd.DataFrame  # `day`, `interval` and any `region`
    outcomes: pd.DataFrame
    name: str  # of where they came from, for messages


def keys_by_role(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the key columns of a table's frame, named by their roles."""
    keys = table.variables.keys
    return frame[list(keys.values())].set_axis(list(keys), axis=1)


def forecast_columns(table: Table) -> list[str]:
    """Return the outcomes that get a forecast: each column once, and no percentile."""
    sources = {one.name: one.column for one in table.roles.statistics or []}
    # The sum of a column that is also averaged takes that average's forecast.
    names = (
        sources[name] if sources.get(name) in sources else name
        for name in table.roles.outcomes
    )
    return list(dict.fromkeys(map(str, names)))


def _side_by_side(keys: pd.DataFrame, outcomes: pd.DataFrame) -> pd.DataFrame:
    """Join keys and outcomes. These are numbered, as one could be called day."""
    return pd.concat(
        [keys, outcomes.set_axis(range(outcomes.shape[1]), axis=1)], axis=1
    )


def _own_rows(table: Table, has_more: bool, notes: list[str]) -> list[pd.DataFrame]:
    """Return the export's rows from before the schedule, if they can serve."""
    if table.past is None:
        return []
    names = forecast_columns(table)
    own = _side_by_side(keys_by_role(table, table.past), table.past[names])
    own = own[own["day"] < table.frame[table.variables.day].min()]
    is_used = bool(names and len(own)) and (
        has_more or (own["day"].max() - own["day"].min()).days >= 6
    )
    use = (
        "feed the forecast"
        if is_used
        else "are left out: a forecast needs a week of totals"
    )
    text = f"{len(table.past):,} intervals come before the schedule, and {use}."
    notes.append(Finding(text, "input", "note"))
    return [own] if is_used else []


def _other_rows(
    settings: Settings, source: Source, table: Table, notes: list[str]
) -> pd.DataFrame:
    """Read the outcomes alone from another source, by the experiment's settings."""
    names = forecast_columns(table)
    changes: dict[str, Any] = dict.fromkeys(_NOT_FOR_HISTORY)
    changes |= {"outcome": tuple(names), "states": (), "covariates": ()}
    changes["neighbor_states"] = False
    if table.roles.statistics is not None:
        changes["aggregate"] = tuple(f"{n}={table.roles.function(n)}" for n in names)
    if settings.timestamp is not None:
        first = table.frame["interval"].min() % ((table.length or HOUR) / HOUR)
        changes["freq"] = pd.Timedelta(table.length, "us")
        changes["timezone"] = table.zone
        changes["day_start"] = settings.day_start or first
    past = read_table(replace(settings, **changes), source)
    notes += past.notes
    keys = keys_by_role(past, past.frame)
    if "region" in keys:
        ours = table.frame[table.variables.region].unique()
        spelling = {label_key(name): name for name in ours}
        keys["region"] = keys["region"].map(lambda n: spelling.get(label_key(n), n))
    columns = [metric.column for metric in past.roles.metrics]
    return _side_by_side(keys, past.outcomes.columns[columns])


def _last_weeks(days: pd.Series, past: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the rows of the last weeks before the experiment's `days`."""
    ours = day_numbers(days.to_numpy())
    theirs = day_numbers(past["day"].to_numpy())
    if ours is None or theirs is None:
        raise ValueError("The forecast needs days that are dates or day numbers.")
    before = theirs < ours.min()
    if not before.any():
        raise ValueError(
            f"No day lies before the experiment's first, {show(days.min())}. Give days "
            "that the policy cannot have touched."
        )
    if not before.all():
        notes.append(
            f"{(~before).sum():,} rows are not before the experiment, and are left out."
        )
    return past[before & (theirs > theirs[before].max() - 7 * WEEKS)]


def read_history(settings: Settings, table: Table, notes: list[str]) -> History | None:
    """Join the export's rows before its schedule to any history of the settings."""
    source = settings.history
    name = "the days before the schedule" if source is None else setting("history")
    names = forecast_columns(table)
    parts = _own_rows(table, source is not None, notes)
    found: list[str] = []
    with naming(name):
        if source is not None and names:
            parts.append(_other_rows(settings, source, table, found))
        if not parts:
            return None
        days = table.frame[table.variables.day]
        past = _last_weeks(days, pd.concat(parts, ignore_index=True), found)
    notes += [labelled(note, message("In {name}: ", name=name)) for note in found]
    keys = list(table.variables.keys)
    if len(parts) > 1:
        past = past.drop_duplicates(keys)
    return History(past[keys], past.drop(columns=keys).set_axis(names, axis=1), name)
