"""Neighbours and coordinates, in the forms that users have them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcqte._findings import Finding
from skcqte._messages import message, setting
from skcqte._sources.columns import as_frame
from skcqte._sources.values import label_key
from skcqte._text import show, show_all
from skcqte._typing import Floats, Labels
from skcqte.exceptions import InputError

_AXES = (("lon", "lat"), ("lng", "lat"), ("longitude", "latitude"), ("x", "y"))


def _check_regions(
    given: Iterable[Any], regions: Labels, name: str, complete: bool
) -> None:
    """Refuse labels that are written unlike the data's, and if `complete` any gap."""
    given = dict.fromkeys(given)
    known = dict.fromkeys(regions.tolist())
    unknown = [region for region in given if region not in known]
    keys = set(map(label_key, known))
    if len(unknown) < len(given):  # the others can be regions that the data lack
        unknown = [region for region in unknown if label_key(region) in keys]
    if unknown:
        raise InputError(
            "{name} has regions that are not in the data: {unknown}. The data has "
            "{known}. Write the labels alike (the number 1 is not the text '1').",
            name=setting(name),
            unknown=show_all(unknown),
            known=show_all(known),
        )
    if complete and (missing := [region for region in known if region not in given]):
        hint = ", with an empty list if they have none" if name == "neighbors" else ""
        raise InputError(
            "{name} lacks the regions {missing}. Add them{hint}.",
            name=setting(name),
            missing=show_all(missing),
            hint=hint,
        )


def _is_matrix(frame: pd.DataFrame, labels: list[Any]) -> bool:
    """Say whether a table's columns are regions, and not a pair with any remarks."""
    if frame.shape[1] == 2:
        return set(frame.index) == set(frame.columns) == set(labels)
    return frame.shape[1] < 2 or bool(frame.isin([0, 1]).all(axis=None))


def _matrix_pairs(matrix: Any, rows: list[Any], columns: list[Any]) -> list[Any]:
    matrix = np.asarray(matrix, dtype=float)
    if matrix.shape != (len(rows), len(columns)):
        raise ValueError(
            f"neighbors has shape {matrix.shape}, but the data has {len(rows)} "
            f"regions: {show_all(rows)}. Give one row and one column to each, in "
            "sorted order."
        )
    if len(others := np.argwhere((matrix != 0) & (matrix != 1))):
        i, j = others[0]
        raise ValueError(
            f"neighbors has {matrix[i, j]} for the regions {show(rows[i])} and "
            f"{show(columns[j])}. Neighbours count equally: use only 0 and 1."
        )
    return [(rows[i], columns[j]) for i, j in np.argwhere(matrix)]


def _pairs(neighbors: Any, regions: Labels) -> list[Any]:
    """Return every (region, neighbour) pair."""
    labels = regions.tolist()
    if isinstance(neighbors, Mapping | pd.Series):
        _check_regions(neighbors.keys(), regions, "neighbors", complete=True)
        return [
            (region, other)
            for region, others in neighbors.items()
            for other in ([others] if np.isscalar(others) else others)
        ]
    if sparse.issparse(neighbors):
        return _matrix_pairs(neighbors.toarray(), labels, labels)
    if hasattr(neighbors, "columns"):
        frame = as_frame(neighbors) if len(neighbors) else pd.DataFrame(columns=[0, 1])
        if _is_matrix(frame, labels):
            for axis in frame.axes:
                _check_regions(axis, regions, "neighbors", complete=True)
            return _matrix_pairs(frame, list(frame.index), list(frame.columns))
        edges = list(frame.iloc[:, :2].itertuples(index=False))
    else:
        edges = list(neighbors) if isinstance(neighbors, Iterable) else [neighbors]
    table = np.array(edges, dtype=object)
    if table.shape == (len(labels),) * 2 and all(v in (0, 1) for v in table.flat):
        return _matrix_pairs(table, labels, labels)
    if edges and table.shape[1:] != (2,):
        raise ValueError(
            "neighbors must be a mapping from each region to its neighbours, a list "
            f"of pairs, or a matrix of 0 and 1 with {len(labels)} rows and columns."
        )
    return [pair for a, b in edges for pair in ((a, b), (b, a))]


def read_neighbors(neighbors: Any, regions: Labels) -> Floats:
    """Return the weights of a mean over neighbours: (n_regions, n_regions)."""
    pairs = [] if neighbors is None else _pairs(neighbors, regions)
    _check_regions((r for pair in pairs for r in pair), regions, "neighbors", False)
    if selfish := dict.fromkeys(a for a, b in pairs if a == b):
        raise InputError(
            "A region cannot be its own neighbour, as {regions} is in {@neighbors}. "
            "Remove those entries, or set the diagonal to 0.",
            regions=show_all(selfish),
        )
    position = {region: i for i, region in enumerate(regions.tolist())}
    weights = np.zeros((len(regions), len(regions)))
    for region, other in pairs:
        if region in position and other in position:
            weights[position[region], position[other]] = 1.0
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)


def note_neighbors(neighbors: Any, regions: Labels) -> list[Finding]:
    """Say what `read_neighbors` leaves out: columns, and the data's absent regions."""
    if neighbors is None:
        return []
    notes = []
    known = set(regions.tolist())
    pairs = _pairs(neighbors, regions)
    if absent := dict.fromkeys(b for a, b in pairs if a in known and b not in known):
        text = message(
            "{@neighbors} has regions that the data lack: {absent}. They are left out, "
            "so a treated share is that of the neighbours in the data. Check their "
            "spelling if they should be there.",
            absent=show_all(absent),
        )
        notes.append(Finding(text, "input", "note"))
    if hasattr(neighbors, "columns") and len(neighbors):
        frame = as_frame(neighbors)
        if frame.shape[1] > 2 and not _is_matrix(frame, regions.tolist()):
            text = message(
                "Neighbours count equally, so these columns of {@neighbors} are not "
                "used: {others}.",
                others=show_all(frame.columns[2:]),
            )
            notes.append(Finding(text, "input", "note"))
    return notes


def neighbor_mapping(regions: Labels, weights: Floats) -> dict[Any, list[Any]]:
    """Return ``{region: [regions]}`` from the weights of `read_neighbors`."""
    around = (regions[row > 0].tolist() for row in weights)
    return dict(zip(regions.tolist(), around, strict=True))


def _coordinate_rows(frame: pd.DataFrame, regions: set[Any]) -> list[Any]:
    """Return a table's (region, place) pairs.

    The place is in two columns with the usual names, or else in the last two. The
    region is in the first other column, unless the index or another has all `regions`.
    """
    position = {str(name).casefold(): i for i, name in enumerate(frame.columns)}
    named = ([position[x] for x in xy] for xy in _AXES if position.keys() >= set(xy))
    axes = sorted(next(named, range(frame.shape[1])[-2:]))
    others = [frame.iloc[:, i] for i in range(frame.shape[1]) if i not in axes]
    candidates = [*others[:1], frame.index, *others[1:]]
    labels = next((x for x in candidates if regions <= set(x)), candidates[0])
    return list(zip(labels, frame.iloc[:, axes].to_numpy(), strict=True))


def coordinate_mapping(
    coordinates: Any, regions: Labels | None = None
) -> dict[Any, Floats]:
    """Return ``{region: (lon, lat)}`` from a mapping or a table, for any `regions`."""
    wanted = set() if regions is None else set(regions.tolist())
    if hasattr(coordinates, "columns"):
        items = _coordinate_rows(as_frame(coordinates), wanted)
    elif isinstance(coordinates, Mapping | pd.Series):
        items = list(coordinates.items())
    else:
        raise ValueError(
            "coordinates must be a mapping {region: (lon, lat)}, or a data frame "
            "with the regions as its index or its first column."
        )
    if regions is not None:
        _check_regions(dict(items), regions, "coordinates", complete=True)
        items = [item for item in items if item[0] in wanted]
    result: dict[Any, Floats] = {}
    for region, value in items:
        point = pd.to_numeric(np.ravel(value), errors="coerce").astype(float)
        if point.shape != (2,) or not np.isfinite(point).all():
            raise ValueError(
                f"coordinates has {value} for region {show(region)}. Give two finite "
                "numbers, such as longitude and latitude."
            )
        if (result.setdefault(region, point) != point).any():
            raise InputError(
                "{@coordinates} has two places for region {region}. Keep one.",
                region=show(region),
            )
    return result


def read_coordinates(coordinates: Any, regions: Labels) -> Floats | None:
    """Return the regions' places, of shape (n_regions, 2), if there are any."""
    if coordinates is None:
        return None
    places = coordinate_mapping(coordinates, regions)
    return np.array([places[region] for region in regions.tolist()])
