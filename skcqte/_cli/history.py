"""The forecast that --history adds as a covariate."""

from argparse import Namespace

import numpy as np
import pandas as pd

from skcqte._cli.reading.values import label_key
from skcqte._cli.table import Table, read_table
from skcqte._panel.calendar import day_numbers
from skcqte._text import show
from skcqte.preprocessing import SeasonalForecast

_NOT_FOR_HISTORY = (
    "treatment",
    "schedule",
    "exclude_days",
    "burn_in",
    "strata",
    "neighbors",
    "coordinates",
    "neighbor_states",
)


def _read_history(o: Namespace, table: Table) -> Table:
    """Read the outcomes alone, by the flags of the experiment."""
    flags = Namespace(**{**vars(o), **dict.fromkeys(_NOT_FOR_HISTORY)})
    flags.file, flags.states, flags.covariates = o.history, [], []
    flags.aggregate = o.aggregate and [
        f"{name}={table.roles.statistics[name]}" for name in table.roles.outcomes
    ]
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


def _keys(table: Table) -> pd.DataFrame:
    roles = [role for role in ("day", "interval", "region") if role in table.settings]
    return table.frame[[table.settings[role] for role in roles]].set_axis(roles, axis=1)


def with_forecast(o: Namespace, table: Table) -> Table:
    """Return the experiment's table with a forecast of each outcome as a covariate."""
    forecast = SeasonalForecast(region="region" if "region" in table.settings else None)
    columns = {}
    try:
        past = _read_history(o, table)
        before = _days_before(table, past)
        for outcome in past.roles.outcomes:
            forecast.fit(_keys(past)[before], past.frame[outcome][before])
            name = f"forecast of {outcome}"
            while name in table.frame:
                name += "_"
            columns[name], notes = forecast.predict_with_notes(_keys(table))
    except ValueError as error:
        raise ValueError(f"In --history: {error}") from None
    if not before.all():
        notes.append(
            f"{(~before).sum():,} rows are not before the experiment, and are left out."
        )
    return Table(
        table.frame.assign(**columns),
        table.roles,
        {**table.settings, "covariates": [*table.settings["covariates"], *columns]},
        [*table.notes, *(f"In --history: {note}" for note in past.notes + notes)],
    )
