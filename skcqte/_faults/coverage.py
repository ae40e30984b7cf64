"""The places and days of the schedule that the export lacks."""

import numpy as np
import pandas as pd

from skcqte._faults.fault import Fault
from skcqte._faults.grid import name_days
from skcqte._messages import message
from skcqte._settings.times import DAY
from skcqte._table.calendar import open_weekdays
from skcqte._table.clock import wall_clock
from skcqte._table.table import Table
from skcqte._text import show_all

_FEW_PLACES = 0.05  # of the schedule's: among so many, one is unlikely to weigh much
_FEW_DAYS = 0.25  # of those so far: fewer cost only precision, unless by design


def _places(planned: pd.DataFrame, seen: pd.DataFrame) -> list[Fault]:
    every = planned["region"].drop_duplicates()
    lacking = every[~every.isin(seen["region"])]
    if lacking.empty:
        return []
    fault = Fault(
        "missing place",
        f"the export lacks {len(lacking):,} of the schedule's {len(every):,} places: "
        f"{show_all(lacking)}",
        "The total leaves them out, with any harm there. Export them too, or take them "
        "out of the schedule if they never took part.",
        is_gross=len(lacking) > _FEW_PLACES * len(every),
    )
    return [fault]


def _days(planned: pd.DataFrame, seen: pd.DataFrame, has_markets: bool) -> list[Fault]:
    due = planned[planned["day"] < seen["day"].max()]
    due = due[due["region"].isin(seen["region"])]
    # A weekday that a region never has is one on which it is closed.
    for region, days in seen.groupby("region")["day"]:
        is_open = open_weekdays(days.to_numpy())
        if not is_open.all():
            due = due[(due["region"] != region) | is_open[due["day"] % 7]]
    is_seen = pd.MultiIndex.from_frame(due).isin(pd.MultiIndex.from_frame(seen))
    lacking = due[~is_seen]
    if lacking.empty:
        return []
    numbers = np.unique(lacking["day"])
    where = name_days(numbers.astype("datetime64[D]"), numbers)
    regions = lacking["region"].unique()
    if len(regions) < seen["region"].nunique():
        where += f" in {show_all(regions)}"
    if has_markets:  # one that joins late hides nothing that the policy did
        first = seen.groupby("region")["day"].min()
        lacking = lacking[lacking["day"] > lacking["region"].map(first)]
    fault = Fault(
        "missing day",
        f"the export has no rows on {where}, which the schedule covers",
        message(
            "Export those days too, or name them in {@exclude_days} if the market was "
            "closed."
        ),
        is_gross=len(lacking) > _FEW_DAYS * len(due),
    )
    return [fault]


def check_coverage(table: Table) -> list[Fault]:
    """Name what a schedule has, up to the export's last day, and the export has not."""
    if table.planned is None:
        return []
    frame = table.frame
    labels = table.variables.places(frame)
    places = "" if labels is None else labels.to_numpy(object)
    days = wall_clock(frame[table.variables.day]) // DAY
    seen = pd.DataFrame({"day": days, "region": places}).drop_duplicates()
    planned = table.planned
    if "region" not in planned:  # then it holds for all
        planned = planned.merge(seen["region"].drop_duplicates(), how="cross")
    planned = planned[["day", "region"]].astype({"region": object})
    has_markets = table.variables.market is not None
    return _places(planned, seen) + _days(planned, seen, has_markets)
