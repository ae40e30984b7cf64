"""The columns of `by`: numbers cut into bands, and the labels of whole intervals."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skcqte._settings.rule import band_words
from skcqte._sources.values import likeliest_numbers
from skcqte._table.outcomes import MAX_SEGMENTS, check_segments, read_segments
from skcqte._table.unnamed import names_an_id
from skcqte._typing import Floats, Ints

_FEW = 10  # distinct fractions, which are still labels, as a few price levels are


def names_in(by: Any) -> list[Hashable]:
    """Return the names in `by`, which has one, several or none."""
    if by is None:
        return []
    return list(by) if isinstance(by, list | tuple) else [by]


def as_measure(column: pd.Series) -> pd.Series | None:
    """Return a column as numbers, if it measures something and does not label it."""
    distinct = pd.Series(column.dropna().unique())
    if len(distinct) <= _FEW or names_an_id(column.name) or column.dtype.kind in "Mm":
        return None
    if distinct.map(
        lambda x: isinstance(x, str) and x[:1] == "0" and x[1:2].isdigit()
    ).any():
        return None
    numbers = column if column.dtype.kind in "iuf" else likeliest_numbers(column)
    is_measure = len(distinct) > MAX_SEGMENTS or (numbers.dropna() % 1).any()
    return numbers if is_measure and numbers.count() == column.count() else None


def quartile_edges(numbers: pd.Series, weights: Ints | None = None) -> Floats:
    """Return -inf, the distinct quartiles at round numbers, and inf."""
    known = numbers.notna().to_numpy()
    values = numbers.to_numpy(float, na_value=np.nan)[known]
    order = values.argsort()
    ranks = (np.ones(len(known)) if weights is None else weights)[known][order].cumsum()
    cuts = values[
        order[np.searchsorted(ranks, ranks[-1] * np.array([0.25, 0.5, 0.75]))]
    ]
    spread = np.ptp(cuts) or np.ptp(values)
    cuts = np.unique(cuts.round(1 - int(np.floor(np.log10(spread)))))
    return np.r_[-np.inf, cuts[(values.min() <= cuts) & (cuts < values.max())], np.inf]


def in_bands(numbers: pd.Series, edges: Floats) -> pd.Series:
    """Label each number by its band, which holds its upper edge."""
    labels = [band_words(*ends) or "all" for ends in pairwise(edges)]
    return pd.cut(numbers.astype(float), edges, labels=labels)


def crossed_labels(
    codes: Sequence[Ints], labels: Sequence[Sequence[str]]
) -> tuple[Ints, list[str], Ints]:
    """Return each row's combination, their labels, and their codes in each column."""
    shape = [len(one) for one in labels]
    seen, crossed = np.unique(np.ravel_multi_index(codes, shape), return_inverse=True)
    levels = np.array(np.unravel_index(seen, shape))
    names = [
        ", ".join(own[i] for own, i in zip(labels, combination, strict=True))
        for combination in levels.T
    ]
    return crossed, names, levels


def event_segments(columns: Sequence[pd.Series], sizes: Ints) -> pd.Series:
    """Label rows, each of which stands for some events, by one column or several."""
    banded = []
    for column in columns:
        if (numbers := as_measure(column)) is not None:
            column = in_bands(numbers, quartile_edges(numbers, sizes))
        banded.append(column)
    if len(banded) == 1:
        return banded[0]
    codes, labels, _ = crossed_labels(*zip(*map(read_segments, banded), strict=True))
    name = ", ".join(str(one.name) for one in columns)
    check_segments(len(labels), name)
    ordered = pd.Categorical.from_codes(codes, labels, ordered=True)
    return pd.Series(ordered, columns[0].index, name=name)


def of_whole_rows(cells: pd.Series, place: Ints, n_rows: int) -> pd.Series | None:
    """Return each table row's label, if all the events at that `place` share one."""
    codes, labels = pd.factorize(cells[place >= 0], use_na_sentinel=False)
    place = place[place >= 0]
    found = np.full(n_rows, -1)
    found[place] = codes
    if found.min() < 0 or (found[place] != codes).any():
        return None
    return pd.Series(labels[found], name=cells.name)
