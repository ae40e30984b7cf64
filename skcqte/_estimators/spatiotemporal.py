"""The model for regions that switch apart and affect their neighbours."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from skcqte._estimators.vcdp import BaseVCDP
from skcqte._models.fit import known_cells
from skcqte._models.labels import cell_index, effect_table
from skcqte._models.vcdp.fit import VCDPFit
from skcqte._models.vcdp.model import VCDPModel
from skcqte._models.vcdp.smoothing import Kernel
from skcqte._panel.regions import neighbor_mapping
from skcqte._storage import public
from skcqte._typing import Labels


@public("skcqte")
class SpatioTemporalVCDP(BaseVCDP):
    r"""Quantile treatment effects over regions, with spillover between neighbours.

    This is the model of Section 4 of Li et al. (2024), whom :class:`TemporalVCDP`
    cites. Each interval of each region has that class's two models, and both gain a
    term for the share of the region's neighbours that are treated: equations (14) and
    (15). The coefficients are smoothed over the day and then over space. The effects
    are those of treating all regions all day, summed over the regions: Proposition 3.

    Parameters
    ----------
    quantile : float or "mean", default=0.5
        The quantile τ.
    day, interval, treatment, control, states, covariates : default=None
        The roles of the columns, as in :class:`TemporalVCDP`.
    bandwidth, state_bandwidth, kernel : default=0.1, 0.0, "epanechnikov"
        Smoothing over the day, as in :class:`TemporalVCDP`.
    region : str or int, default=None
        The column of region labels, which may be numbers or text.
    neighbors : mapping, edge list or adjacency matrix, default=None
        ``{region: [regions]}`` with every region as a key; or pairs that are each
        other's neighbours, as a list or a table's first two columns; or a matrix of 0
        and 1 whose row marks a region's neighbours. A data frame's labels are
        used, and an array or sparse matrix follows the sorted region labels. None
        leaves the spillover term out, as does a region with no neighbours. Regions that
        the data lack are left out, with a warning.
    coordinates : mapping or data frame, default=None
        ``{region: (lon, lat)}``, or a frame with the regions as its index or first
        column, and the place in "lon" and "lat" or else its last two columns. It may
        have further regions and columns. None turns spatial smoothing off.
    spatial_bandwidth : float, default=0.2
        The bandwidth of both models in space, as a fraction of each coordinate's
        range. 0 turns spatial smoothing off.
    neighbor_states : bool, default=False
        Add the neighbours' mean state to both models.
    carryover, reach, across_days : default="markov", None, False
        What carries the effect into later intervals, as in :class:`TemporalVCDP`. With
        "schedule", the states respond to the lags of the neighbours' share too.

    Attributes
    ----------
    total_effect_, direct_effect_, indirect_effect_ : float
        CQTE = CQDE + CQIE, in the outcome's units per day, over all regions.
    region_effects_ : DataFrame of shape (n_regions, 3)
        The effects by the region whose outcome they change.
    cell_effects_ : DataFrame of shape (n_intervals * n_regions, 3)
        The effects by interval and region.
    source_effects_ : DataFrame of shape (2, 3)
        The effects split into "own" and "spillover", which is all that reaches a
        region through its neighbours. NaN if all regions switch together, since
        only the sum is then identified. :meth:`QuantileEffectTest.sources` has the
        totals' intervals.
    regions_ : ndarray of shape (n_regions,)
        The labels, sorted.
    neighbors_ : dict
        Each region's neighbours, as they were understood.

    See Also
    --------
    TemporalVCDP : Has the other attributes. Here their tables are also indexed by
        region.
    skcqte.design.make_schedule : A schedule that identifies every effect.
    skcqte.design.make_neighbors : Neighbours from coordinates.

    Notes
    -----
    If each region draws its first arm only once, its neighbours' share follows its
    own arm. The spillover is then taken from the slope across regions, with a
    warning, since that assumes the effects to be the same share of each region's size.

    Examples
    --------
    >>> from skcqte import SpatioTemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> city = make_switchback(n_days=30, n_regions=6, random_state=0)
    >>> model = SpatioTemporalVCDP(
    ...     day="day", interval="interval", region="region", treatment="treatment",
    ...     neighbors=city.neighbors, coordinates=city.coordinates,
    ... ).fit(city.data, city.target)
    >>> model.region_effects_.shape
    (6, 3)
    >>> list(model.source_effects_.index)
    ['own', 'spillover']
    """

    def __init__(
        self,
        quantile: float | str = 0.5,
        *,
        day: Any = None,
        interval: Any = None,
        treatment: Any = None,
        control: Any = None,
        states: Any = None,
        covariates: Any = None,
        bandwidth: float = 0.1,
        state_bandwidth: float = 0.0,
        kernel: Kernel = "epanechnikov",
        region: Any = None,
        neighbors: Any = None,
        coordinates: Any = None,
        spatial_bandwidth: float = 0.2,
        neighbor_states: bool = False,
        carryover: str = "markov",
        reach: int | None = None,
        across_days: bool = False,
    ) -> None:
        super().__init__(
            quantile,
            day=day,
            interval=interval,
            treatment=treatment,
            control=control,
            states=states,
            covariates=covariates,
            bandwidth=bandwidth,
            state_bandwidth=state_bandwidth,
            kernel=kernel,
            carryover=carryover,
            reach=reach,
            across_days=across_days,
        )
        self.region = region
        self.neighbors = neighbors
        self.coordinates = coordinates
        self.spatial_bandwidth = spatial_bandwidth
        self.neighbor_states = neighbor_states

    def _model(self) -> VCDPModel:
        return replace(
            super()._model(),
            spatial_bandwidth=self.spatial_bandwidth,
            neighbor_states=self.neighbor_states,
            coordinates=self.coordinates,
        )

    @property
    def regions_(self) -> Labels:
        """The labels of the regions, sorted."""
        self._fitted()
        return self.experiment_.layout.regions.copy()

    @property
    def neighbors_(self) -> dict[Any, list[Any]]:
        """Each region's neighbours, as they were understood."""
        return neighbor_mapping(self.regions_, self.fit_.panel.neighbors)

    @property
    def region_effects_(self) -> pd.DataFrame:
        """The three effects on each region's outcome."""
        effects = known_cells(self.treated_fit()).sum(axis=0)
        return effect_table(effects, pd.Index(self.regions_, name="region"))

    @property
    def cell_effects_(self) -> pd.DataFrame:
        """The three effects on each interval's outcome in each region."""
        return effect_table(
            known_cells(self.treated_fit()), cell_index(self.experiment_.layout)
        )

    @property
    def source_effects_(self) -> pd.DataFrame:
        """The three effects, split into own and spillover."""
        fit = cast(VCDPFit, self.treated_fit())
        own = fit.cell_effects(own_only=True).sum(axis=(0, 1))
        spillover = known_cells(fit).sum(axis=(0, 1)) - own
        effects = np.stack([np.where(np.isnan(spillover), np.nan, own), spillover])
        for column, found in enumerate(fit.confounding(), start=1):
            if found and not found.pooled.any():
                effects[:, [0, column]] = np.nan
        return effect_table(effects, pd.Index(["own", "spillover"], name="source"))
