"""Neighbours and coordinates, in the forms that users have them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcqte._messages import setting
from skcqte._sources.columns import as_frame
from skcqte._text import show, show_all
from skcqte._typing import Floats, Labels
from skcqte.exceptions import InputError


def _check_regions(
    given: Iterable[Any], regions: Labels, name: str, complete: bool
) -> None:
    given = dict.fromkeys(given)
    known = dict.fromkeys(regions.tolist())
    if unknown := [region for region in given if region not in known]:
        raise InputError(
            "{name} has regions that are not in the data: {unknown}. The data has "
            "{known}. Remove them, or write the labels alike (the number 1 is not the "
            "text '1').",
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
        if frame.shape[1] != 2 or set(frame.index) == set(frame.columns) == set(labels):
            for axis in frame.axes:
                _check_regions(axis, regions, "neighbors", complete=True)
            return _matrix_pairs(frame, list(frame.index), list(frame.columns))
        edges = list(frame.itertuples(index=False))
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
        weights[position[region], position[other]] = 1.0
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)


def neighbor_mapping(regions: Labels, weights: Floats) -> dict[Any, list[Any]]:
    """Return ``{region: [regions]}`` from the weights of `read_neighbors`."""
    around = (regions[row > 0].tolist() for row in weights)
    return dict(zip(regions.tolist(), around, strict=True))


def coordinate_mapping(coordinates: Any) -> dict[Any, Floats]:
    """Return ``{region: (lon, lat)}`` from a mapping or a table."""
    if hasattr(coordinates, "columns"):
        frame = as_frame(coordinates)
        if frame.shape[1] == 3:
            frame = frame.set_index(frame.columns[0])
        items = list(zip(frame.index, frame.to_numpy(), strict=True))
    elif isinstance(coordinates, Mapping | pd.Series):
        items = list(coordinates.items())
    else:
        raise ValueError(
            "coordinates must be a mapping {region: (lon, lat)}, or a data frame "
            "with the regions as its index or as the first of three columns."
        )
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
    places = coordinate_mapping(coordinates)
    _check_regions(places, regions, "coordinates", complete=True)
    return np.array([places[region] for region in regions.tolist()])
