"""The forecast that --history adds as a covariate."""

from argparse import Namespace

import numpy as np

from skcqte._cli.table import Table, read_table
from skcqte._cli.values import label_key
from skcqte._panel.calendar import day_numbers
from skcqte._text import show
from skcqte.preprocessing import SeasonalForecast

_NOT_FOR_HISTORY = (
    "treatment",
    "burn_in",
    "strata",
    "neighbors",
    "coordinates",
    "neighbor_states",
)


def _read_history(o: Namespace, table: Table) -> Table:
    """Read the outcome alone, by the flags of the experiment."""
    outcome = table.roles.outcome
    flags = Namespace(**{**vars(o), **dict.fromkeys(_NOT_FOR_HISTORY)})
    flags.file, flags.states, flags.covariates = o.history, [], []
    flags.aggregate = o.aggregate and [f"{outcome}={table.roles.statistics[outcome]}"]
    past = read_table(flags)
    if "region" in table.settings:
        names = table.frame[table.settings["region"]].unique()
        spelling, column = {label_key(n): n for n in names}, past.settings["region"]
        past.frame[column] = past.frame[column].map(
            lambda n: spelling.get(label_key(n), n)
        )
    return past


def _days_before(table: Table, past: Table) -> np.ndarray:
    """Mark the history's rows that precede the experiment."""
    now, then = (
        day_numbers(one.frame[one.settings["day"]].to_numpy()) for one in (table, past)
    )
    if now is None or then is None:
        raise ValueError("The forecast needs days that are dates or day numbers.")
    if not (before := then < now.min()).any():
        first = table.frame[table.settings["day"]].min()
        raise ValueError(
            f"No day lies before the experiment's first, {show(first)}. Give days that "
            "the policy cannot have touched."
        )
    return before


def with_forecast(o: Namespace, table: Table) -> Table:
    """Return the experiment's table with the forecast among its covariates."""
    roles = [role for role in ("day", "interval", "region") if role in table.settings]
    keys = table.frame[[table.settings[role] for role in roles]].set_axis(roles, axis=1)
    try:
        past = _read_history(o, table)
        before = _days_before(table, past)
        rows = past.frame[before]
        forecast = SeasonalForecast(region="region" if "region" in roles else None).fit(
            rows[[past.settings[role] for role in roles]].set_axis(roles, axis=1),
            rows[past.roles.outcome],
        )
        values, notes = forecast.predict_with_notes(keys)
    except ValueError as error:
        raise ValueError(f"In --history: {error}") from None
    if not before.all():
        notes.append(
            f"{(~before).sum():,} rows are not before the experiment, and are left out."
        )
    name = f"forecast of {table.roles.outcome}"
    while name in table.frame:
        name += "_"
    return Table(
        table.frame.assign(**{name: values}),
        table.roles,
        {**table.settings, "covariates": [*table.settings["covariates"], name]},
        [*table.notes, *(f"In --history: {note}" for note in past.notes + notes)],
    )
