"""Schedules to run, and neighbours to go with them."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from skcqte._engine.schedules import check_share, draw_schedule
from skcqte._panel.regions import coordinate_mapping, read_neighbors
from skcqte._typing import Seed
from skcqte._validation import (
    check_count,
    check_grid,
    check_number,
    check_option,
    resolve_seed,
)

__all__ = ["make_neighbors", "make_schedule"]

_EARTH_RADIUS_KM = 6371.0


def _labels(value: Any, name: str, minimum: int = 1) -> pd.Index:
    if isinstance(value, Integral) or np.isscalar(value):
        return pd.RangeIndex(check_count(value, name, minimum), name=name[:-1])
    labels = check_grid(value, name)
    check_count(len(labels), f"The number of {name}", minimum)
    return pd.Index(labels, name=name[:-1])


def make_schedule(
    days: Any,
    intervals: Any = 24,
    regions: Any = None,
    *,
    switch_length: int = 1,
    design: str = "fresh",
    share: float = 0.5,
    neighbors: Any = None,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Say which policy to run in every interval of a switchback experiment.

    Use "jittered" for :class:`~skcqte.DistributedLagRegressor`, and "fresh" for the
    VCDP models.

    Parameters
    ----------
    days, intervals : int or sequence
        A count, or the labels in order.
    regions : int or sequence, default=None
        The same for regions. None is one city.
    switch_length : int, default=1
        The number of intervals between switches.
    design : {"fresh", "jittered", "coin_flip", "alternating", "one_draw"}, \
            default="fresh"
        "jittered" alternates in runs of `switch_length`, give or take 1 or a quarter,
        so that switches drift through the day. "coin_flip" draws the arm of each
        window of `switch_length`. Both run on from one day into the next, and draw
        each region apart. The others alternate in fixed runs within each day.
        "fresh" draws the first arm for each region and day, with each arm first on
        half of the days, and rejects draws that confound own and neighbour effects.
        "alternating" is the paper's temporal design: the first arm changes daily,
        and regions switch together, so own and spillover effects are identified
        only as a sum. "one_draw" is the paper's spatial design: each region draws
        its first arm once and then changes it daily, which identifies the effects
        only if they are alike in all regions.
    share : float, default=0.5
        The expected share of treated intervals, for "coin_flip" and "jittered". The
        latter lengthens the runs of the more common arm.
    neighbors : mapping, edge list or adjacency matrix, default=None
        As in :class:`~skcqte.SpatioTemporalVCDP`. Without it, a "fresh" schedule
        is sure to suit any neighbours only if there are more days than regions.
    random_state : int, Generator or RandomState, default=None
        Seeds the draw.

    Returns
    -------
    DataFrame of shape (n_days * n_intervals * n_regions, 3 or 4)
        The columns `day`, `interval`, `region` if there are regions, and
        `treatment`, which is 1 for the new policy and 0 for the old.

    Examples
    --------
    >>> from skcqte.design import make_schedule
    >>> schedule = make_schedule(2, 6, switch_length=2, design="alternating")
    >>> schedule.pivot(index="day", columns="interval", values="treatment").to_numpy()
    array([[0, 0, 1, 1, 0, 0],
           [1, 1, 0, 0, 1, 1]])
    """
    share = check_share(design, share)
    levels = [_labels(days, "days", 2), _labels(intervals, "intervals")]
    labels = _labels(1 if regions is None else regions, "regions")
    weights = None
    if neighbors is not None:
        rank, ordered = pd.factorize(labels, sort=True)
        weights = read_neighbors(neighbors, ordered.to_numpy())[np.ix_(rank, rank)]
    arms = draw_schedule(
        (len(levels[1]), len(labels), len(levels[0])),
        check_count(switch_length, "switch_length"),
        design,
        weights,
        np.random.default_rng(resolve_seed(random_state)),
        share,
    )
    levels += [] if regions is None else [labels]
    table = pd.MultiIndex.from_product(levels).to_frame(index=False)
    return table.assign(treatment=np.moveaxis(arms, 2, 0).ravel().astype(np.int64))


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
    labels, points = list(places), np.reshape(list(places.values()), (-1, 2))
    if metric == "haversine":
        distance = _EARTH_RADIUS_KM * haversine_distances(np.radians(points[:, ::-1]))
    else:
        distance = cdist(points, points)
    near, slack = ~np.eye(len(labels), dtype=bool), 1 + 1e-6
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
