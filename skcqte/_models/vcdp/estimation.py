"""The paper's two-step estimator: fit every cell, (7) and (8), then smooth, (9), (10).

The same steps serve the data and their replicates, which come in chunks of
(design, targets). Those have the shape (n_replicates, n_intervals, n_regions, n_terms
or n_targets, n_days). The targets are some outcomes, then the next interval's states.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from skcqte._models.vcdp.smoothing import Smoother, borrow, smooth
from skcqte._models.vcdp.spillover import Confounding, find_confounding, separate
from skcqte._panel.arrays import Panel
from skcqte._solver.cells import fit_cells
from skcqte._typing import Bools, Floats, Quantile

Chunks = Iterable[tuple[Floats, Floats]]


def confounding_of(
    raw: Floats, design: Floats, rows: Bools, panel: Panel
) -> Confounding | None:
    """Describe the cells that tie own and neighbour effects, if there are any."""
    if panel.terms.n_treatments < 2:
        return None
    return find_confounding(raw, design, rows, panel.neighbors.sum(axis=1) > 0)


def separated(
    raw: Floats, design: Floats, rows: Bools, panel: Panel, sizes: Floats
) -> Floats:
    """Return raw coefficients with own and neighbour effects told apart."""
    confounding = confounding_of(raw, design, rows, panel)
    return separate(raw, confounding, sizes) if confounding else raw


def smooth_cells(
    raws: Sequence[Floats], panel: Panel, time: Floats, space: Floats
) -> Floats:
    """Turn batches from `separated` into the coefficients that the effects use."""
    coef = smooth(np.concatenate(raws), time, space)
    applicable = panel.applicable
    coef = borrow(coef, panel.terms.treatments)
    return coef if applicable.all() else np.where(applicable[:, None], coef, np.nan)


def target_sizes(panels: Sequence[Panel]) -> list[Floats]:
    """Return each cell's mean absolute outcome in some panels, and its next states."""
    panel = panels[0]
    counts = np.maximum(panel.present.sum(axis=2, keepdims=True), 1)
    outcomes = np.stack([one.outcome for one in panels], axis=2)
    own, states = (
        (np.abs(values) * panel.present[:, :, None]).sum(axis=3) / counts
        for values in (outcomes, panel.states)
    )
    return [own, states[1:]]


def fit_and_smooth(
    panels: Sequence[Panel],
    smoother: Smoother,
    quantiles: Sequence[Quantile],
    uses: Sequence[Bools],
    chunks: Chunks,
    persistence: float | None = None,
) -> tuple[list[Floats], list[Floats]]:
    """Return the last chunk's raw coefficients and all chunks' smoothed ones.

    Each is a list of the outcome model's and, if `uses` has a second item, the state
    model's. Those are the terms that each may use. The `panels`, one for each quantile,
    differ in their outcome alone. With a `persistence` ρ, Φ(t) is fixed at ρ I.
    """
    panel = panels[0]
    states = panel.terms.states
    sizes = target_sizes(panels)
    k = len(quantiles)
    rows = panel.present, panel.linked
    of_states: list[Quantile] = ["mean"] * panel.terms.n_states
    solve = partial(fit_cells, weights=panel.weights)
    if persistence is not None:
        uses = [uses[0], uses[1].copy()]
        uses[1][..., states.start : panel.terms.neighbor_states.stop] = False
    same_cells = (
        len(uses) == 2
        and persistence is None
        and np.array_equal(rows[0][:-1], rows[1])
        and (uses[0][:-1] == uses[1]).all()
    )

    def fit_chunk(design: Floats, targets: Floats) -> list[Floats]:
        if same_cells:  # so one factorisation serves both models
            both = solve(design, targets, rows[0], [*quantiles, *of_states], uses[0])
            return [both[..., :k, :], both[:, :-1, :, k:]]
        outcome = solve(design, targets[..., :k, :], rows[0], quantiles, uses[0])
        if len(uses) == 1:
            return [outcome]
        after = targets[:, :-1, :, k:]
        if persistence is not None:
            after = after - persistence * design[:, :-1, :, states]
        state = solve(design, after, rows[1], of_states, uses[1])
        if persistence is not None:
            state[..., states] = persistence * np.eye(len(of_states))
        return [outcome, state]

    batches: list[list[Floats]] = [[] for _ in uses]
    for design, targets in chunks:
        raws = fit_chunk(design, targets)
        for batch, raw, used, size in zip(batches, raws, rows, sizes, strict=False):
            batch.append(separated(raw, design, used, panel, size))
    times = smoother.time, smoother.state_time
    return raws, [
        smooth_cells(batch, panel, time, smoother.space)
        for batch, time in zip(batches, times, strict=False)
    ]
