"""What a table keeps of the source's own rows, for the checks of the experiment."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from skcqte._sources.grouping import Tally
from skcqte._table.routes import Copies
from skcqte._typing import Ints


class Origin(NamedTuple):
    """The source's rows during the experiment. One may stand for a group of events."""

    place: Ints  # each one's row in the table, or -1 if it is left out
    sizes: Ints  # the number of events behind each
    times: Ints | None  # on the wall clock, if the rows were combined
    logs: dict[str, pd.Series]  # the columns that hold the arm, or may
    is_named: bool  # whether the settings say so
    copies: Copies | None  # with their times on the market's clock
    sample: pd.DataFrame  # the first rows of all the source's columns
    tallies: Mapping[Any, Tally]  # of the outcomes' columns, and under None any weights
    units: dict[str, pd.Series]  # the columns of `Roles.units`
