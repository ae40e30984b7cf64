"""A table's typed columns, with a row for each event, window or group of events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skcqte._sources.grouping import Tally
from skcqte._table.tallies import Statistic
from skcqte._typing import Bools, Ints


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's typed columns, all in one order."""

    keys: dict[str, pd.Series]  # by role: the times, and any region, treatment and by
    values: pd.DataFrame  # kept as they are, if there are no `statistics`
    statistics: Sequence[Statistic] | None = None
    tallies: Mapping[Any, Tally] = field(default_factory=dict)  # of their columns
    # If the source has grouped its events: their number, and the last one's delay.
    events: Ints | None = None
    spread: Ints | None = None
    markets: pd.Series | None = None  # by region, which is then a place

    @property
    def is_additive(self) -> bool:
        """Whether any statistic is a sum or a count."""
        return any(one.function != "mean" for one in self.statistics or [])

    @property
    def sizes(self) -> Ints:
        """How many of the source's rows each stands for."""
        return (
            np.ones(len(self.values), np.intp) if self.events is None else self.events
        )

    def only(self, kept: Bools) -> "Rows":
        """Return some of the rows."""
        if kept.all():
            return self
        tallies = {}
        for name, tally in self.tallies.items():
            tallies[name] = tally._replace(
                sums=tally.sums[kept], counts=tally.counts[kept]
            )
        return Rows(
            {role: column[kept] for role, column in self.keys.items()},
            self.values[kept],
            self.statistics,
            tallies,
            None if self.events is None else self.events[kept],
            None if self.spread is None else self.spread[kept],
            self.markets,
        )
