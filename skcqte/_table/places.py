"""Places: a market, a region, or a region of a market, under one label."""

from typing import Any

import numpy as np
import pandas as pd

from skcqte._sources.columns import read_labels
from skcqte._sources.values import as_spelled, label_key
from skcqte._text import show, suggest
from skcqte._typing import Ints, Labels
from skcqte.exceptions import InputError


def place_labels(market: Any, region: Any) -> pd.Series | None:
    """Return each row's place, from whichever of the two columns there are."""
    if market is None or region is None:
        return region if market is None else market
    first, markets = read_labels(market)
    second, regions = read_labels(region)
    codes, pairs = pd.factorize(first * len(regions) + second)
    names = [
        f"{markets[i]} / {regions[j]}"
        for i, j in zip(*np.divmod(pairs, len(regions)), strict=True)
    ]
    labels = pd.Series(names, dtype="category").take(codes)
    return labels.set_axis(region.index).rename(region.name)


def spelled_as(names: Any, labels: Labels) -> list[Any]:
    """Write names as the data spells its `labels`. An unknown one stays as it is."""
    known = labels.tolist()
    spelling = {label_key(one): one for one in known} | {str(one): one for one in known}
    return [name if name in known else as_spelled(spelling, name) for name in names]


def find_holdouts(holdout: Any, markets: Labels) -> Ints:
    """Return the holdouts' positions among the markets."""
    names = [] if holdout is None else [holdout] if np.isscalar(holdout) else holdout
    known = markets.tolist()
    found = spelled_as(names, markets)
    for name in found:
        if name not in known:
            raise InputError(
                "{@holdout} names {name}, which is not a market of the data. {hint}",
                name=show(name),
                hint=suggest(name, known),
            )
    if len(set(found)) == len(known):
        raise InputError(
            "{@holdout} names every market, so none is left to test the policy in. "
            "Take one out, such as {name}.",
            name=show(known[0]),
        )
    return np.array([known.index(name) for name in found], np.intp)
