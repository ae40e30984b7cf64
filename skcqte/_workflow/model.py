"""The model that the settings ask for, and what a table gets wrong for it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skcqte._estimators.base import EffectModel
from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._estimators.spatiotemporal import SpatioTemporalVCDP
from skcqte._estimators.temporal import TemporalVCDP
from skcqte._findings import Finding
from skcqte._text import show
from skcqte._workflow.settings import VCDP_DEFAULTS, Settings, flag
from skcqte._workflow.table import Table
from skcqte.preprocessing._clock import DAY, MINUTE, read_duration

_RATE = re.compile(
    r"(?:^|[\W_])(?:rate|ratio|share|pct|percent|avg|average|mean|per)(?:$|[\W_])|%",
    re.IGNORECASE,
)


def _count_intervals(value: Any, name: str, length: int | None) -> int:
    if re.fullmatch(r"\s*[-+]?[\d.]+\s*", str(value)):
        number = float(value)
    elif length is None:
        raise ValueError(
            f"{name} is {show(value)}, but the keys do not tell how long an interval "
            "is. Give a number of intervals, or use --timestamp."
        )
    else:
        number = read_duration(value, name) / length
    if not (number >= 0 and number.is_integer()):
        each = f" of {length / MINUTE:g} minutes" if length else ""
        raise ValueError(
            f"{name} must be a whole number of intervals{each}, from 0 up, got "
            f"{show(value)}."
        )
    return int(number)


def lag_model(o: Settings, table: Table, remarks: list[str]) -> DistributedLagRegressor:
    """Return the model that --horizon asks for. `remarks` gets what was inferred."""
    settings = dict(table.settings)
    unused = [
        name for name, value in VCDP_DEFAULTS.items() if getattr(o, name) != value
    ]
    if unused := unused + ["coordinates"] * (
        settings.pop("coordinates", None) is not None
    ):
        flags = ", ".join(map(flag, unused))
        table.notes.append(
            f"With --horizon nothing is smoothed, so {flags} had no effect."
        )
    across = o.across_days
    if across is None:
        across = (
            table.frame[settings["interval"]].nunique() * (table.length or 0) == DAY
        )
        reach = "cross" if across else "do not cross"
        remarks.append(
            f"Effects {reach} into the next day. Set --across-days to choose."
        )
    settings["horizon"], settings["spillover"] = "auto", o.spillover
    if str(o.horizon).casefold() != "auto":
        settings["horizon"] = _count_intervals(o.horizon, "--horizon", table.length)
    if o.reach is not None:
        settings["reach"] = _count_intervals(o.reach, "--reach", table.length)
    return DistributedLagRegressor(across_days=across, **settings)


def choose_model(o: Settings, table: Table, remarks: list[str]) -> EffectModel:
    """Return the lag model, or with no horizon the paper's."""
    if o.horizon is not None:
        return lag_model(o, table, remarks)
    given = {
        "--across-days": o.across_days is not None,
        "--reach": o.reach is not None,
        "--spillover": o.spillover != "unknown",
        "--by": o.by is not None,
    }
    for name in filter(given.get, given):
        raise ValueError(f"{name} applies only with a horizon, such as --horizon auto.")
    kind: Any = SpatioTemporalVCDP if "region" in table.settings else TemporalVCDP
    names = VCDP_DEFAULTS.keys() & kind().get_params()
    return kind(**table.settings, **{name: getattr(o, name) for name in names})


def note_rates(table: Table) -> list[Finding]:
    """Say if a column that looks like a rate or an average is summed over the day."""
    notes = []
    for metric in table.roles.metrics:
        if metric.kind != "sum" or table.roles.rules[metric.column][1] == "count":
            continue
        values = table.frame[metric.column]
        is_share = values.between(0, 1).all() and (values % 1).any()
        if is_share or _RATE.search(metric.column):
            text = (
                f"{show(metric.column)} looks like a rate or an average, and is summed "
                "over the day. Name it in --average, or give the ratio of two totals."
            )
            notes.append(Finding(text, "summed rate"))
    return notes


def without_gaps(table: Table) -> pd.DataFrame:
    """Give a state or covariate its usual value where it is a mean of nothing."""
    frame, roles = table.frame, table.roles
    cell = [
        table.settings[role]
        for role in ("interval", "region")
        if role in table.settings
    ]
    for name in [*roles.states, *roles.covariates]:
        if n_empty := np.isnan(column := frame[name]).sum():
            usual = frame.groupby(cell, observed=True)[name].transform("mean")
            frame = frame.assign(**{name: column.fillna(usual).fillna(column.mean())})
            table.notes.append(
                f"Column {show(name)} has no value in {n_empty:,} intervals, which get "
                "its mean for their time of day."
            )
    return frame
