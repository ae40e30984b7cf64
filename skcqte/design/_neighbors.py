"""Neighbours from coordinates."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from skcqte._panel.regions import coordinate_mapping
from skcqte._validation import (
    check_count,
    check_number,
    check_option,
)

_EARTH_RADIUS_KM = 6371.0


def make_neighbors(
    coordinates: Any,
    *,
    n_neighbors: int | None = None,
    radius: float | None = None,
    metric: str = "euclidean",
) -> dict[Any, list[Any]]:
    """Find each region's neighbours from the regions' centres.

    By default two regions are neighbours when no third lies in the circle that has
    them as its diameter (the Gabriel graph), which comes close to sharing a border.

    Parameters
    ----------
    coordinates : mapping or data frame
        ``{region: (lon, lat)}``, or a frame with the regions as its index or first
        column.
    n_neighbors : int, default=None
        Take this many nearest regions instead, and any that tie with the last.
    radius : float, default=None
        Take the regions within this distance instead, or as a further limit.
    metric : {"euclidean", "haversine"}, default="euclidean"
        Distance in the coordinates' own units, or in kilometres for degrees of
        longitude and latitude.

    Returns
    -------
    dict
        ``{region: [regions]}``, for the `neighbors` of a model or a schedule.

    Examples
    --------
    >>> from skcqte.design import make_neighbors
    >>> make_neighbors({"west": (0, 0), "centre": (1, 0), "east": (2, 0)})
    {'west': ['centre'], 'centre': ['west', 'east'], 'east': ['centre']}
    """
    check_option(metric, "metric", ["euclidean", "haversine"])
    places = coordinate_mapping(coordinates)
    labels = list(places)
    points = np.reshape(list(places.values()), (-1, 2))
    if metric == "haversine":
        distance = _EARTH_RADIUS_KM * haversine_distances(np.radians(points[:, ::-1]))
    else:
        distance = cdist(points, points)
    near = ~np.eye(len(labels), dtype=bool)
    slack = 1 + 1e-6
    if radius is not None:
        near &= distance <= slack * check_number(radius, "radius", 0)
    if n_neighbors is not None:
        last = min(check_count(n_neighbors, "n_neighbors"), len(labels) - 1)
        near &= distance <= slack * np.sort(distance, axis=1)[:, [last]]
    if radius is None and n_neighbors is None:
        # A region at the same place as either end does not come between them.
        square = np.where(distance > 0, distance**2, np.inf)
        for i, row in enumerate(square):
            near[i] &= (row + square).min(axis=1) > slack * distance[i] ** 2
    return {
        label: [labels[j] for j in np.flatnonzero(row)]
        for label, row in zip(labels, near, strict=True)
    }
