"""Each unit's total in a day, such as a driver's, which needs one arm a day."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._messages import message, setting
from skcqte._settings.declared import Settings
from skcqte._settings.times import DAY, read_duration
from skcqte._sources.files import is_blank
from skcqte._sources.grouping import Tally
from skcqte._table.arms import MixedArmsError
from skcqte._table.log import Log
from skcqte._table.metrics import Metric
from skcqte._text import show
from skcqte._typing import Floats, Ints
from skcqte.exceptions import InputError

_UNIT_DAY = ["day", "market", "unit"]


def by_whole_days(settings: Settings, metric: Metric, notes: list[str]) -> Settings:
    """Make each day one interval, for a percentile of units' days."""
    for name in ("between", "burn_in"):
        if getattr(settings, name) is not None:
            raise InputError(
                "{metric} sums whole days, so {name} cannot cut them. Leave it out, "
                "and export only the events that count.",
                metric=show(metric.name),
                name=setting(name),
            )
    if (
        settings.freq is not None
        and read_duration(settings.freq, setting("freq")) != DAY
    ):
        text = message(
            "{metric} sums whole days, so each day is one interval, whatever "
            "{@freq} is.",
            metric=show(metric.name),
        )
        notes.append(Finding(text, "overridden", "note"))
    return replace(settings, freq="24h")


@contextmanager
def one_arm_a_day(metric: Metric | None) -> Iterator[None]:
    """Say why a metric of units' days cannot bear a switch within a day."""
    try:
        yield
    except MixedArmsError as error:
        if metric is None:
            raise
        raise InputError(
            "{name} needs one arm a day, since a unit's total must come from one "
            "policy, and the arm switches within the days at {times}. Plan the "
            "experiment with this {@outcome}, which gives it such a schedule. If it "
            "has one, set {@day_start} and {@timezone} to when it switches.",
            name=show(metric.name),
            times=error.times,
        ) from None


def _codes(ids: pd.Series) -> Ints:
    """Return a number for each unit, and -1 for an id that is empty."""
    codes, labels = pd.factorize(ids)
    if labels.dtype.kind in "iuf":
        return codes
    # Files of several formats can give one id as a number and as text.
    names = pd.Series([None if is_blank(one) else str(one).strip() for one in labels])
    return np.r_[pd.factorize(names)[0], -1][codes]


def unit_sums(log: Log, tally: Tally, unit: Any, notes: list[str]) -> pd.DataFrame:
    """Return sums of a unit's events within a day, each with its `entry` in the log."""
    rows = tally.sums.index[log.row]
    days = log.slot // log.clock.per_day
    assert tally.by_unit is not None
    sums = tally.by_unit(pd.Series(days, rows), unit)
    entries = rows.get_indexer(sums["row"])
    sums = sums.assign(entry=entries)[entries >= 0]
    sums = sums.assign(unit=_codes(sums["unit"]), total=sums["total"].astype(float))
    if (unnamed := sums["unit"] < 0).any():
        share = sums["total"][unnamed].abs().sum() / (sums["total"].abs().sum() or 1.0)
        notes.append(
            f"Column {show(unit)} is empty in events that hold {share:.2%} of "
            f"{show(tally.sums.name)}. The units' totals leave those out."
        )
    sums = sums[~unnamed]
    entries = sums["entry"].to_numpy()
    keys = log.key[entries]
    sums = sums.assign(
        day=days[entries], market=log.market_of(keys), arm=log.arm[entries]
    )
    if log.regions is not None:
        arms = sums.groupby(_UNIT_DAY)["arm"]
        if (mixed := (sums["arm"] != arms.transform("first")).to_numpy()).any():
            raise InputError(
                "Some units of {unit} work under two arms on one day, as in {times}, "
                "so their totals show neither policy. Switch all regions together, as "
                "a plan with {@spillover=unknown} does.",
                unit=show(unit),
                times=log.name(np.unique(keys[mixed])),
            )
    return sums


def unit_days(sums: pd.DataFrame, places: Ints, n_keys: int) -> tuple[Ints, Floats]:
    """Return the place and the total of each unit's day, given each entry's place.

    A day counts in the first of its regions, and in each segment with its part there.
    """
    own = places[sums["entry"]]
    days = sums.assign(place=own, segment=own // n_keys).groupby(
        [*_UNIT_DAY, "segment"]
    )
    found = days.agg({"place": "min", "total": "sum"})
    return found["place"].to_numpy(np.intp), found["total"].to_numpy(float)
