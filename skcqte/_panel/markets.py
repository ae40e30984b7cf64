"""Markets: groups of regions between which no effect passes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcqte._panel.layout import Layout
from skcqte._panel.regions import read_neighbors
from skcqte._storage import record
from skcqte._table.places import find_holdouts
from skcqte._text import show, show_all
from skcqte._typing import Bools, Floats, Ints
from skcqte.exceptions import InputError


@record("markets")
@dataclass(frozen=True, eq=False)
class Markets:
    """What a panel knows of the market of each of its regions."""

    codes: Ints  # (n_regions,) among the layout's markets
    held: Bools  # (n_regions,) whether it keeps the old policy throughout
    closed: Bools  # (n_intervals, n_regions) the hours that its market never has

    @classmethod
    def learn(cls, layout: Layout, holdout: Any, seen: Bools) -> "Markets":
        """Find the holdouts, and the hours outside the cells that were `seen`."""
        assert layout.markets is not None
        codes = layout.market_codes
        held = np.isin(codes, find_holdouts(holdout, layout.markets))
        is_open = seen @ np.eye(len(layout.markets), dtype=bool)[codes]
        return cls(codes, held, ~is_open[:, codes])

    def tested(self) -> Iterator[Ints]:
        """Yield the regions of each market that is not held out."""
        for code in np.unique(self.codes[~self.held]):
            yield np.flatnonzero(self.codes == code)

    def sums(self, values: Floats) -> Floats:
        """Sum (..., n_regions) over each market."""
        return values @ (self.codes[:, None] == np.unique(self.codes))

    def only(self, regions: Any) -> "Markets":
        """Return the same for some of the regions."""
        parts = self.codes[regions], self.held[regions], self.closed[:, regions]
        return Markets(*parts)

    def holding_out(self, held: Bools) -> "Markets":
        """Return the same markets, with other regions held out."""
        return replace(self, held=held)


def check_holdouts(
    layout: Layout, markets: Markets, arms: Floats, places: Ints
) -> None:
    """Refuse a holdout that ran a new arm. `places` has the region of each row."""
    assert layout.markets is not None
    treated = (arms > 0) & markets.held[places]
    if treated.any():
        raise InputError(
            "The holdout {names} ran a new policy in {count:,} rows. A holdout keeps "
            "the old one throughout: take it out of {@holdout}, or correct its arms.",
            names=show_all(layout.markets[np.unique(markets.codes[places[treated]])]),
            count=treated.sum(),
        )


def read_market_neighbors(neighbors: Any, layout: Layout) -> Floats:
    """Do as `read_neighbors`, for neighbours that are named without their markets."""
    if layout.markets is None or neighbors is None:
        return read_neighbors(neighbors, layout.regions)
    assert layout.region_names is not None
    market = layout.markets[layout.market_codes]
    names, place, counts = np.unique(
        layout.region_names, return_inverse=True, return_counts=True
    )
    if counts.max() > 1:
        raise InputError(
            "The region {name} is in the markets {markets}, so {@neighbors} cannot "
            "tell which is meant. Give each region a name of its own.",
            name=show(names[counts.argmax()]),
            markets=show_all(market[place == counts.argmax()]),
        )
    weights = read_neighbors(neighbors, names)[np.ix_(place, place)]
    if len(across := np.argwhere((weights > 0) & (market[:, None] != market))):
        raise InputError(
            "{@neighbors} joins the markets {markets}, and nothing passes between "
            "markets. Remove those pairs, or make them regions of one market.",
            markets=" and ".join(map(show, market[across[0]])),
        )
    return weights
