"""Schedules to run."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skcqte._models.designs import check_common_share, check_share, draw_schedule
from skcqte._panel.regions import read_neighbors
from skcqte._typing import Seed
from skcqte._validation import (
    check_count,
    check_grid,
    check_size,
    resolve_seed,
)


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
    common_share: float = 0.0,
    step: int = 1,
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
    design : {"fresh", "jittered", "drifting", "balanced", "coin_flip", \
            "alternating", "one_draw"}, default="fresh"
        "jittered" alternates in runs of `switch_length`, give or take 1 or a quarter,
        so that switches drift through the day. "drifting" does so with only 3 runs in
        10, and spreads its switches evenly: with runs of the horizon plus 1 it is more
        precise, but shows less of what follows the horizon. "balanced" is "jittered"
        with each weekday treated evenly, for runs of days. "coin_flip" draws the arm
        of each window of `switch_length`. These four run on from one day into the
        next, and draw each region apart but for `common_share`.
        The others alternate in fixed runs within each day.
        "fresh" draws the first arm for each region and day, with each arm first on
        half of the days, and rejects draws that confound own and neighbour effects.
        "alternating" is the paper's temporal design: the first arm changes daily,
        and regions switch together, so own and spillover effects are identified
        only as a sum. "one_draw" is the paper's spatial design: each region draws
        its first arm once and then changes it daily, which identifies the effects
        only if they are alike in all regions.
    share : float, default=0.5
        The expected share of treated intervals, for those four designs. Those that
        alternate lengthen the runs of the more common arm.
    common_share : float, default=0.0
        The share of the days, drawn at random, on which all regions follow one common
        schedule. Only such days show what a launch everywhere would do: use 1, or
        about 0.7 with ``spillover="city"``. See :doc:`/regions`.
    step : int, default=1
        Switch only at every so many intervals, which must divide `switch_length`. With
        quarters of an hour, 4 gives the schedule that hours would get.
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
    switch_length = check_count(switch_length, "switch_length")
    if switch_length % check_count(step, "step"):
        raise ValueError(
            f"switch_length must be a multiple of step={step}, got {switch_length}."
        )
    levels = [_labels(days, "days", 2), _labels(intervals, "intervals")]
    labels = _labels(1 if regions is None else regions, "regions")
    check_size(len(labels) * len(levels[0]) * len(levels[1]), "The schedule")
    weights = None
    if neighbors is not None:
        rank, ordered = pd.factorize(labels, sort=True)
        weights = read_neighbors(neighbors, ordered.to_numpy())[np.ix_(rank, rank)]
    arms = draw_schedule(
        (len(levels[1]), len(labels), len(levels[0])),
        switch_length,
        design,
        weights,
        np.random.default_rng(resolve_seed(random_state)),
        share,
        check_common_share(common_share),
        step,
    )
    levels += [] if regions is None else [labels]
    table = pd.MultiIndex.from_product(levels).to_frame(index=False)
    return table.assign(treatment=np.moveaxis(arms, 2, 0).ravel().astype(np.int64))
