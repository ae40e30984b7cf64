"""Which columns of a table a model reads, and the limits on their labels."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from skcqte._sources.columns import read_labels
from skcqte._table.places import place_labels
from skcqte._text import show
from skcqte._typing import Ints, Labels

MAX_REGIONS = 2000
MAX_ARMS = 10
KEYS = ("day", "interval", "market", "region")


@dataclass(frozen=True, eq=False)
class Variables:
    """Columns by name or position, as the estimators' arguments give them."""

    day: Hashable | None = None
    interval: Hashable | None = None
    region: Hashable | None = None
    treatment: Hashable | None = None
    control: Hashable | None = None  # the old policy's label, unless the codes tell it
    states: Sequence[Hashable] | None = None  # None for all that have no other role
    covariates: Sequence[Hashable] | None = None
    neighbors: Any = None  # in any form that `_panel.regions` reads
    market: Hashable | None = None
    holdout: Sequence[Hashable] | None = None  # labels of markets
    alongside: Sequence[Hashable] | None = None  # the arms of other experiments
    hours: float | None = None  # in an interval, if timestamps have told that

    @property
    def keys(self) -> dict[str, Hashable]:
        """The columns that tell the rows apart, by role."""
        keys = {role: getattr(self, role) for role in KEYS}
        return {role: name for role, name in keys.items() if name is not None}

    def places(self, frame: pd.DataFrame) -> pd.Series | None:
        """Return each row's market, its region, or both as one label."""
        return place_labels(frame.get(self.market), frame.get(self.region))


def needs_no_control(labels: Collection[Any]) -> bool:
    """Say whether arms are coded -1/1 or 0, 1, 2, ..., with the old policy lowest."""
    return set(labels) in ({-1, 1}, set(range(len(labels))))


def learn_regions(column: pd.Series) -> tuple[Ints, Labels]:
    """Return each row's region and the regions' labels."""
    codes, labels = read_labels(column)
    if len(labels) > MAX_REGIONS:
        raise ValueError(
            f"Column {show(column.name)} has {len(labels):,} distinct values, and the "
            f"limit is {MAX_REGIONS:,} regions. If these identify users or trips, "
            "aggregate them to regions first."
        )
    return codes, labels
