"""The days before an experiment, read as its own are, for a forecast."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._findings import Finding, labelled
from skcqte._messages import message, setting
from skcqte._settings.declared import Settings, Source
from skcqte._settings.times import HOUR
from skcqte._sources.source import own_encoding
from skcqte._table.calendar import day_numbers
from skcqte._table.markets import ROLES
from skcqte._table.places import spelled_as
from skcqte._table.roles import NoOutcomeError, without_outcome
from skcqte._table.table import Table, read_table
from skcqte._text import show, show_all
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
    "holdout",
    "alongside",
    "guardrail_margin",
    "average",
    "lower_is_better",
)


class History(NamedTuple):
    """The last weeks before an experiment."""

    keys: pd.DataFrame  # `day`, `interval` and any `market` and `region`
    outcomes: pd.DataFrame
    name: str  # of where they came from, for messages


def keys_by_role(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the key columns of a table's frame, named by their roles."""
    keys = table.variables.keys
    return frame[list(keys.values())].set_axis(list(keys), axis=1)


def forecast_columns(table: Table, outcomes: list[str] | None = None) -> list[str]:
    """Return the outcomes that get a forecast: each column once, and no percentile."""
    sources = {one.name: one.column for one in table.roles.statistics or []}
    # The sum of a column that is also averaged takes that average's forecast.
    names = (
        sources[name] if sources.get(name) in sources else name
        for name in outcomes or table.roles.outcomes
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


def read_what_it_has(
    settings: Settings, source: Source, n_needed: int
) -> tuple[Table, list[NoOutcomeError]]:
    """Read a history, less any outcome that it lacks after the first `n_needed`."""
    lacking: list[NoOutcomeError] = []
    needed = settings.outcome[:n_needed]
    while True:
        try:
            return read_table(settings, source), lacking
        except NoOutcomeError as error:
            if error.outcome in needed:
                raise
            lacking.append(error)
            settings = without_outcome(settings, error.outcome)


def _read_in_own_dialect(
    settings: Settings, source: Source, n_needed: int
) -> tuple[Table, list[NoOutcomeError]]:
    """Read a history as the export is read, or else as a plan would have saved it."""
    settings = replace(settings, encoding=own_encoding(source, settings.encoding))
    try:
        return read_what_it_has(settings, source, n_needed)
    except ValueError as error:
        if not (settings.decimal or settings.sheet or settings.weight):
            raise
        with suppress(ValueError):
            plain = replace(settings, decimal=None, sheet=None, weight=None)
            return read_what_it_has(plain, source, n_needed)
        raise error from None


def _other_rows(
    settings: Settings, source: Source, table: Table, notes: list[str]
) -> pd.DataFrame:
    """Read the outcomes alone from another source, by the experiment's settings.

    An outcome that it lacks has no column.
    """
    names = forecast_columns(table)
    changes: dict[str, Any] = dict.fromkeys(_NOT_FOR_HISTORY)
    changes |= {"outcome": tuple(names), "states": (), "covariates": ()}
    changes["neighbor_states"] = False
    if table.roles.statistics is not None:
        changes["aggregate"] = tuple(f"{n}={table.roles.function(n)}" for n in names)
    changes["day_start"] = table.day_start
    if settings.timestamp is not None:
        first = table.frame["interval"].min() % ((table.length or HOUR) / HOUR)
        changes["freq"] = pd.Timedelta(table.length, "us")
        changes["timezone"] = table.zone
        changes["day_start"] = table.day_start or first
    primary = table.roles.metrics[0]
    n_needed = max(len(set(primary.columns).intersection(names)), 1)
    past, errors = _read_in_own_dialect(replace(settings, **changes), source, n_needed)
    notes += past.notes
    if lacking := [error.outcome for error in errors]:
        text = f"It lacks {show_all(lacking)}, which therefore has no forecast."
        notes.append(Finding(text, "forecast", "note"))
    keys = keys_by_role(past, past.frame)
    for role in keys.columns.intersection(ROLES):
        ours = table.frame[table.variables.keys[role]].unique()
        theirs = keys[role].astype(object)
        names_there = theirs.unique()
        spelled = spelled_as(names_there, np.asarray(ours, dtype=object))
        keys[role] = theirs.map(dict(zip(names_there, spelled, strict=True)))
    columns = [metric.column for metric in past.roles.metrics]
    numbers = [i for i, name in enumerate(names) if name not in lacking]
    outcomes = past.outcomes.columns[columns].set_axis(numbers, axis=1)
    return pd.concat([keys, outcomes], axis=1)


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
        past = _last_weeks(
            days, pd.concat(parts, join="inner", ignore_index=True), found
        )
    notes += [labelled(note, message("In {name}: ", name=name)) for note in found]
    keys = list(table.variables.keys)
    if len(parts) > 1:
        past = past.drop_duplicates(keys)
    outcomes = past.drop(columns=keys).rename(columns=dict(enumerate(names)))
    return History(past[keys], outcomes, name)
