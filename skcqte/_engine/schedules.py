"""Drawing the schedule of a switchback."""

import numpy as np

from skcqte._typing import Floats, Ints

DESIGNS = ("fresh", "alternating", "one_draw")
_MAX_TRIES = 1000


def draw_schedule(
    shape: tuple[int, int, int],
    switch_length: int,
    design: str,
    neighbors: Floats | None,
    rng: np.random.Generator,
) -> Floats:
    """Return arms of 0 and 1, of `shape` (n_intervals, n_regions, n_days)."""
    n_intervals, n_regions, n_days = shape
    first = np.tile(np.arange(n_days) % 2.0, (n_regions, 1))
    if design == "fresh":
        first = _fresh(n_regions, n_days, neighbors, rng)
    elif design == "one_draw":
        first += _one_draw(n_regions, neighbors, rng)[:, None]
    switches = np.arange(n_intervals) // switch_length
    return ((first + switches[:, None, None]) % 2).astype(np.float64)


def _fresh(
    n_regions: int, n_days: int, neighbors: Floats | None, rng: np.random.Generator
) -> Floats:
    """Draw balanced first arms, and draw again where they would be confounded."""
    first, again = np.zeros((n_regions, n_days)), np.ones(n_regions, dtype=bool)
    for _ in range(_MAX_TRIES):
        balanced = (np.arange(n_days) + rng.integers(2, size=(again.sum(), 1))) % 2
        first[again] = rng.permuted(balanced, axis=1)
        own = first - first.mean(axis=1, keepdims=True)
        own /= np.linalg.norm(own, axis=1, keepdims=True)
        if neighbors is not None:
            share = neighbors @ own
            rest = share - own * (share * own).sum(axis=1, keepdims=True)
            again = neighbors.any(axis=1) & (np.linalg.norm(rest, axis=1) < 1e-9)
            again |= neighbors[again].any(axis=0)
        elif n_regions < n_days:  # independent arms serve any neighbours
            again = np.abs(np.diag(np.linalg.qr(own.T, mode="r"))) < 1e-9
        else:
            again = (np.abs(np.tril(own @ own.T, -1)) > 1 - 1e-9).any(axis=1)
        if not again.any():
            return first
    raise ValueError(
        f"{n_days} days are too few to tell the own and neighbour effects of "
        f"{n_regions} regions apart. Add days, or give neighbors if you have not."
    )


def _one_draw(
    n_regions: int, neighbors: Floats | None, rng: np.random.Generator
) -> Ints:
    """Draw each region's first arm, again if the slope across regions is lost."""
    for _ in range(_MAX_TRIES):
        arm = rng.integers(2, size=n_regions)
        if neighbors is None or not neighbors.any():
            return arm
        in_step = (neighbors * (arm[:, None] == arm)).sum(axis=1)[neighbors.any(axis=1)]
        if np.ptp(in_step) > 1e-9:
            return arm
    raise ValueError(
        "With these neighbors, no single draw tells a region's own effect from its "
        "neighbours'. Use design='fresh'."
    )
