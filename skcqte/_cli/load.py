"""From the flags to a model and its data."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte import DistributedLagRegressor, Metric, SpatioTemporalVCDP, TemporalVCDP
from skcqte._cli.arguments import VCDP_DEFAULTS
from skcqte._cli.history import with_forecast
from skcqte._cli.output import say
from skcqte._cli.table import Table, read_table
from skcqte._estimators.base import EffectModel
from skcqte._panel.intervals import Intervals
from skcqte._text import show
from skcqte.preprocessing._clock import DAY, HOUR, MINUTE, read_duration


class Loaded(NamedTuple):
    """What the library needs, and the warnings on the way to it."""

    model: EffectModel
    X: pd.DataFrame
    outcomes: pd.DataFrame
    metrics: list[Metric]
    strata: str | None
    notes: list[str]


def interval_length(o: Namespace, table: Table) -> int | None:
    """Return an interval's length in microseconds, if the keys are dates and hours."""
    if o.timestamp is not None:
        return read_duration(o.freq or "1h", "--freq")
    hours = Intervals.learn(table.frame[table.settings["interval"]]).values
    dated = table.frame[table.settings["day"]].dtype.kind == "M"
    if hours is None or len(hours) < 2 or np.ptp(hours) >= 24:
        return None
    # Whole numbers that do not fill a day may as well count windows of any length.
    if not (
        table.roles.clocked or (dated and len(hours) * (hours[1] - hours[0]) == 24)
    ):
        return None
    return round((hours[1] - hours[0]) * HOUR / 1e6) * 1_000_000


def _count_intervals(text: str, flag: str, length: int | None) -> int:
    try:
        number = float(text)
    except ValueError:
        if length is None:
            raise ValueError(
                f"{flag} is {show(text)}, but the keys do not tell how long an "
                "interval is. Give a number of intervals, or use --timestamp."
            ) from None
        number = read_duration(text, flag) / length
    if not (number >= 0 and number.is_integer()):
        each = f" of {length / MINUTE:g} minutes" if length else ""
        raise ValueError(
            f"{flag} must be a whole number of intervals{each}, from 0 up, got "
            f"{show(text)}."
        )
    return int(number)


def lag_model(o: Namespace, table: Table) -> DistributedLagRegressor:
    """Return the model that --horizon asks for."""
    length, settings = interval_length(o, table), dict(table.settings)
    unused = [
        name for name, value in VCDP_DEFAULTS.items() if getattr(o, name) != value
    ]
    if unused := unused + ["coordinates"] * (
        settings.pop("coordinates", None) is not None
    ):
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in unused)
        table.notes.append(
            f"With --horizon nothing is smoothed, so {flags} had no effect."
        )
    across = table.frame[settings["interval"]].nunique() * (length or 0) == DAY
    across = across if o.across_days is None else o.across_days == "yes"
    settings["horizon"], settings["spillover"] = "auto", o.spillover
    if o.horizon.casefold() != "auto":
        settings["horizon"] = _count_intervals(o.horizon, "--horizon", length)
    if o.reach is not None:
        settings["reach"] = _count_intervals(o.reach, "--reach", length)
    if o.across_days is None:
        reach = "cross" if across else "do not cross"
        say(f"Effects {reach} into the next day. Set --across-days to choose.")
    return DistributedLagRegressor(across_days=across, **settings)


def _vcdp_model(o: Namespace, table: Table) -> EffectModel:
    given = {
        "--across-days": o.across_days,
        "--reach": o.reach,
        "--spillover": o.spillover != "unknown",
    }
    for flag in filter(given.get, given):
        raise ValueError(f"{flag} applies only with --horizon, such as --horizon auto.")
    kind: Any = SpatioTemporalVCDP if "region" in table.settings else TemporalVCDP
    names = VCDP_DEFAULTS.keys() & kind().get_params()
    return kind(**table.settings, **{name: getattr(o, name) for name in names})


def load(o: Namespace) -> Loaded:
    """Read the experiment that the flags describe."""
    table = read_table(o)
    if o.history is not None:
        table = with_forecast(o, table)
    model = _vcdp_model(o, table) if o.horizon is None else lag_model(o, table)
    roles = table.roles
    apart = [
        name for name in roles.outcomes if name not in roles.states + roles.covariates
    ]
    X, outcomes = table.frame.drop(columns=apart), table.frame[roles.outcomes]
    return Loaded(model, X, outcomes, roles.metrics, roles.strata, table.notes)
