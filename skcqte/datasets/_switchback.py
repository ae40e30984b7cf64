"""A simulated ridesharing experiment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit
from sklearn.utils import Bunch

from skcqte._estimators.sweep import DECILES
from skcqte._models.labels import effect_table
from skcqte._models.vcdp.dynamics import join_models, roll_forward
from skcqte._models.vcdp.effects import markov_effects
from skcqte._panel.arrays import Panel, Terms
from skcqte._panel.exposures import Exposure, NeighborShare
from skcqte._panel.regions import read_neighbors
from skcqte._typing import Floats, Seed
from skcqte._validation import (
    MAX_SIMULATED_ROWS,
    check_count,
    check_fraction,
    check_grid,
    check_number,
    check_size,
    resolve_seed,
)
from skcqte.design import make_neighbors, make_schedule

_TERMS = Terms(n_treatments=2, n_states=2, n_covariates=0, has_neighbor_states=True)
_TYPICAL_STATE = np.array([1000.0, 400.0])  # orders and driver hours in an interval
_EARNINGS = np.array([8.0, 10.0])  # per order and per driver hour
_PERSISTENCE = np.array([[0.5, 0.2], [0.05, 0.6]])


def _daily_cycle(n_intervals: int) -> Floats:
    """Return the market's size through the day: a quiet night and two rush hours."""
    angle = 2 * np.pi * (np.arange(n_intervals) + 0.5) / n_intervals
    return 1 - 0.35 * np.cos(angle - 0.8) - 0.2 * np.cos(2 * angle - 1.5)


def make_switchback(
    n_days: int = 40,
    n_intervals: int = 24,
    n_regions: int | None = None,
    *,
    direct_effect: float = 0.02,
    state_effect: float = 0.02,
    spillover: float = 0.5,
    neighbor_coupling: float = 0.0,
    rank_correlation: float = 1.0,
    switch_length: int = 1,
    design: str = "fresh",
    quantiles: Sequence[float] = DECILES,
    random_state: Seed = None,
    return_X_y: bool = False,
) -> Any:
    """Simulate a ridesharing switchback whose true effects are known.

    Demand and supply follow a daily cycle, persist from one interval to the next
    and take heavy-tailed shocks. Drivers' income is linear in them, with
    coefficients that rise with a uniform rank U, and has Student's t tails with 3
    degrees of freedom. The policy helps more at higher ranks.

    Parameters
    ----------
    n_days, n_intervals : int, default=40, 24
        The length of the experiment and of a day.
    n_regions : int, default=None
        The number of regions, which lie on a grid and differ in size but not in
        their effects. None is one city, with no region column.
    direct_effect : float, default=0.02
        The policy's effect on an interval's median income, as a fraction of it.
    state_effect : float, default=0.02
        Its effect on the next interval's demand and supply, as a fraction of them.
    spillover : float, default=0.5
        The effects of treating all of a region's neighbours, relative to those of
        treating the region itself.
    neighbor_coupling : float, default=0.0
        The weight of the neighbours' mean state, relative to the region's own, in
        both models. Fit with ``neighbor_states=True`` unless it is 0.
    rank_correlation : float, default=1.0
        The correlation, on the normal scale, of the ranks within a day. 1 is the
        paper's single rank per day. Below 1 the truth is still the sum of the
        intervals' quantile effects, but no longer that of the day's total.
    switch_length, design : default=1, "fresh"
        As in :func:`skcqte.design.make_schedule`.
    quantiles : sequence of float, default=(0.1, 0.2, ..., 0.9)
        The quantiles at which to report the truth.
    random_state : int, Generator or RandomState, default=None
        Seeds the schedule and the noise.
    return_X_y : bool, default=False
        Return only ``(data, target)``.

    Returns
    -------
    Bunch
        data : DataFrame of shape (n_days * n_intervals * n_regions, 5 or 6)
            `day`, `interval`, `region` if there are regions, `treatment`, `demand`
            and `supply`.
        target : Series of shape (n_days * n_intervals * n_regions,)
            `income`.
        frame : DataFrame
            Both together.
        true_effects : DataFrame of shape (n_quantiles, 3)
            The total, direct and indirect effect at each quantile.
        neighbors, coordinates : dict or None
            For :class:`~skcqte.SpatioTemporalVCDP`.

    Examples
    --------
    >>> from skcqte.datasets import make_switchback
    >>> experiment = make_switchback(n_days=14, random_state=0)
    >>> experiment.data.shape
    (336, 5)
    >>> round(experiment.true_effects.loc[0.5, "direct"])
    5760
    """
    m = check_count(n_intervals, "n_intervals")
    n = check_count(n_days, "n_days", 2)
    r = 1 if n_regions is None else check_count(n_regions, "n_regions")
    check_size(m * n * r, "The experiment", MAX_SIMULATED_ROWS)
    quantiles = [
        check_fraction(q, "Each of the quantiles")
        for q in check_grid(quantiles, "quantiles")
    ]
    direct = check_number(direct_effect, "direct_effect")
    carried = check_number(state_effect, "state_effect")
    coupling = check_number(neighbor_coupling, "neighbor_coupling", 0)
    arms = np.array([1.0, check_number(spillover, "spillover", 0)])
    if check_number(rank_correlation, "rank_correlation", 0) > 1:
        raise ValueError(f"rank_correlation must be at most 1, got {rank_correlation}.")
    rng = np.random.default_rng(resolve_seed(random_state))

    side = int(np.ceil(np.sqrt(r)))
    coordinates = {i: (float(i % side), float(i // side)) for i in range(r)}
    neighbors = make_neighbors(coordinates, radius=1)
    table = make_schedule(
        n,
        m,
        n_regions,
        switch_length=switch_length,
        design=design,
        neighbors=neighbors,
        random_state=rng,
    )
    shape = (m, r, n)
    cycle = _daily_cycle(m)[:, None, None]
    typical = cycle * (1 + 0.3 * np.sin(np.arange(r)))[:, None] * _TYPICAL_STATE
    shocks = 0.04 * typical[..., None] * rng.standard_t(5, (m, r, 2, n))
    states = np.zeros(shocks.shape)
    states[0] = typical[0, ..., None] + shocks[0]
    weights = read_neighbors(neighbors, np.arange(r))
    panel = Panel(
        outcome=np.zeros(shape),
        present=np.ones(shape, dtype=bool),
        arms=np.moveaxis(table["treatment"].to_numpy(float).reshape(n, m, r), 0, 2),
        exposures={"own": Exposure(), "neighbors": NeighborShare(weights)},
        states=states,
        covariates=np.zeros((m, r, 0, n)),
        neighbors=weights,
        has_neighbor_states=True,
    )
    mix = np.array([1.0, coupling]) / (1 + coupling)
    state_terms = slice(_TERMS.states.start, _TERMS.size)

    # The intercepts keep an all-control day on the daily cycle.
    state_coef = np.zeros((m - 1, r, 2, _TERMS.size))
    state_coef[..., state_terms] = np.kron(mix, _PERSISTENCE)
    state_coef[..., _TERMS.treatments] = (
        carried * (cycle[1:] * _TYPICAL_STATE)[..., None] * arms
    )
    mixed = mix[0] * typical + mix[1] * panel.neighbors @ typical
    state_coef[..., 0] = typical[1:] - mixed[:-1] @ _PERSISTENCE.T
    state_coef *= panel.applicable[:, None]

    def outcome_coef(rank: Floats) -> Floats:
        """Return coefficients (m, r, k, n_terms) that increase with the rank."""
        rank = np.broadcast_to(rank, (m, r, rank.shape[-1]))
        income = cycle * (_TYPICAL_STATE @ _EARNINGS)
        coef = np.zeros((*rank.shape, _TERMS.size))
        coef[..., 0] = 0.02 * income * stdtrit(3, rank)
        lift = income * (direct + abs(direct) * (rank - 0.5))
        coef[..., _TERMS.treatments] = lift[..., None] * arms
        coef[..., state_terms] = (0.95 + 0.1 * rank[..., None]) * np.kron(
            mix, _EARNINGS
        )
        return coef * panel.applicable[:, None]

    terms = panel.design.copy()
    roll_forward(
        terms[None],
        np.empty((1, m, r, 2, n)),
        join_models(np.empty((1, m, r, 0, _TERMS.size)), state_coef[None]),
        panel,
        noise=np.roll(shocks, -1, axis=0),
        donors=np.broadcast_to(np.arange(n), (1, 1, 1, 2, n)),
    )
    score = np.sqrt(rank_correlation) * rng.normal(size=n)
    score = score + np.sqrt(1 - rank_correlation) * rng.normal(size=shape)
    income = np.einsum("trnp,trpn->ntr", outcome_coef(ndtr(score)), terms)

    demand, supply = terms[:, :, _TERMS.states].transpose(2, 3, 0, 1).reshape(2, -1)
    X = table.assign(demand=demand, supply=supply)
    y = pd.Series(income.ravel(), name="income")
    if return_X_y:
        return X, y
    truth = markov_effects(
        outcome_coef(np.array(quantiles))[None], state_coef[None], panel
    )
    return Bunch(
        data=X,
        target=y,
        frame=X.assign(income=y),
        true_effects=effect_table(truth, pd.Index(quantiles, name="quantile")),
        neighbors=None if n_regions is None else neighbors,
        coordinates=None if n_regions is None else coordinates,
    )
