"""Data for the replicates: the bootstrap over whole days, and permutations."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from skcqte._models.draws import shuffle_days, uniforms
from skcqte._models.vcdp.dynamics import join_models, roll_forward
from skcqte._panel.absent import complete_schedule
from skcqte._panel.arrays import OWN, Panel
from skcqte._panel.build import observed_schedule
from skcqte._typing import Bools, Floats, Ints

_CHUNK_VALUES = 2**18  # of design and targets at a time: they stay in cache


class _Equation(Protocol):
    @property
    def coef(self) -> Floats: ...
    @property
    def residuals(self) -> Floats: ...


class Equations(Protocol):
    """The parts of a fit from which new days are made."""

    @property
    def panel(self) -> Panel:
        """The data."""

    @property
    def outcome(self) -> _Equation:
        """The outcome model."""

    @property
    def state(self) -> _Equation:
        """The state model."""

    @property
    def uses_state_model(self) -> bool:
        """Whether that model makes new states. Otherwise they stay as they were."""


def _pick_donors(rows: Bools, draws: Floats) -> Ints:
    """Return each row's donor: (n_replicates, n_intervals, n_regions, n_days)."""
    donors = (draws[:, 0] * rows.shape[2]).astype(np.intp)
    picked = np.zeros((len(draws), *rows.shape[:2], 1), np.intp) + donors[:, None, None]
    t, r, b, day = np.nonzero(~rows.take(donors, axis=2))
    existing = np.argsort(~rows, axis=2, kind="stable")
    rank = (draws[b, 1, day] * rows.sum(axis=2)[t, r]).astype(np.intp)
    picked[b, t, r, day] = existing[t, r, rank]
    return picked


def _chunk_size(fits: Sequence[Equations], count: int) -> int:
    panel = fits[0].panel
    per_row = panel.terms.size + panel.terms.n_states + len(fits)
    return min(count, max(1, _CHUNK_VALUES // (panel.present.size * per_row)))


def regenerate(
    fits: Sequence[Equations], draws: Floats, days: Ints | slice = slice(None)
) -> Iterator[tuple[Floats, Floats]]:
    """Yield new days as chunks for `estimate_effects`, in memory that is reused.

    Each of `days` keeps its first state, covariates and schedule, and takes the
    outcome and state residuals of one donor day, in all cells. After an absent row
    it restarts from its observed state. These are the pseudo outcomes of (12).

    `draws` are uniform numbers of shape (n_replicates, 2, n_days). The first picks
    the donor, and the second a substitute in the cells that the donor lacks.
    """
    panel = fits[0].panel
    state = fits[0].state
    outcomes = [fit.outcome for fit in fits]
    coef = join_models(np.concatenate([o.coef for o in outcomes], axis=2), state.coef)
    noise = join_models(
        np.concatenate([o.residuals for o in outcomes], axis=2), state.residuals
    )
    linked = panel.linked
    masks = [panel.present, np.concatenate([linked, panel.present[-1:]])]
    if panel.present.all():  # then one cell stands for all
        masks = [mask[:1, :1] for mask in masks]
    rolled = linked[..., days] & fits[0].uses_state_model
    donors = np.stack([_pick_donors(mask, draws) for mask in masks], axis=3)

    size = _chunk_size(fits, len(draws))
    design = np.repeat(panel.design[None, ..., days], size, axis=0)
    targets = np.empty((size, *noise.shape[:3], draws.shape[2]))
    for start in range(0, len(draws), size):
        part = donors[start : start + size]
        chunk = design[: len(part)], targets[: len(part)]
        roll_forward(*chunk, coef[None], panel, noise, part, rolled)
        yield chunk


def _permute(
    fits: Sequence[Equations], schedule: Floats, strata: Ints, draws: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the observed days with their schedules moved within strata."""
    panel = fits[0].panel
    donors = shuffle_days(strata, draws)

    size = _chunk_size(fits, len(draws))
    outcomes = np.stack([fit.panel.outcome for fit in fits], axis=2)
    observed = join_models(outcomes, panel.design[1:, :, panel.terms.states])
    design, targets = (
        np.repeat(a[None], size, axis=0) for a in (panel.design, observed)
    )
    for start in range(0, len(draws), size):
        moved = np.moveaxis(schedule[..., donors[start : start + size]], 3, 0)
        design[: len(moved), :, :, panel.terms.treatments] = moved
        yield design[: len(moved)], targets[: len(moved)]


def draw_chunks(
    fits: Sequence[Equations],
    seed: int,
    to_permute: tuple[Floats, Ints] | None,
    start: int,
    count: int,
) -> Iterator[tuple[Floats, Floats]]:
    """Yield a stretch of the replicates, given any schedule and strata to permute."""
    n_days = fits[0].panel.present.shape[2]
    if to_permute is not None:
        return _permute(fits, *to_permute, uniforms(seed, 1, start, count, n_days))
    draws = uniforms(seed, 0, start, count, 2 * n_days)
    return regenerate(fits, draws.reshape(count, 2, n_days))


def full_schedule(panel: Panel) -> Floats:
    """Return the treatment terms of every day, also where its rows are absent."""
    schedule = panel.design[:, :, panel.terms.treatments].copy()
    schedule[:, :, OWN - 1] = complete_schedule(observed_schedule(panel))
    return schedule
