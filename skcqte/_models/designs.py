"""Drawing the schedule of a switchback."""

import re
from typing import Any, NamedTuple

import numpy as np

from skcqte._messages import setting
from skcqte._storage import record
from skcqte._typing import Floats, Ints
from skcqte._validation import check_fraction, check_number, check_option, must_be
from skcqte.exceptions import NotIdentifiedError

SERIES = ("jittered", "drifting", "balanced", "coin_flip")  # these run on across days
DESIGNS = ("fresh", "alternating", "one_draw", *SERIES)
_DRIFT = 0.45
_CANDIDATES = 8
_BALANCED_CANDIDATES = 64  # long runs are few, so most draws are lopsided
_MAX_TRIES = 1000


@record("design")
class Design(NamedTuple):
    """How a schedule was drawn. As text it is "drifting 8", or "drifting 8 to 10"."""

    name: str
    switch_length: int
    slowest: float = 1.0  # as in `draw_schedule`

    @classmethod
    def read(cls, text: Any) -> "Design":
        """Read the text."""
        pattern = rf"({'|'.join(SERIES)}) ([1-9]\d*)(?: to (\d+\.?\d*))?"
        found = re.fullmatch(pattern, str(text).strip())
        if not found or float(found[3] or found[2]) < int(found[2]):
            what = (
                f"one of {', '.join(SERIES)} with its switch length, as in 'drifting 3'"
            )
            raise must_be(setting("design"), what, text)
        return cls(found[1], int(found[2]), float(found[3] or found[2]) / int(found[2]))

    def __str__(self) -> str:
        longest = f" to {self.switch_length * self.slowest:g}" * (self.slowest > 1)
        return f"{self.name} {self.switch_length}{longest}"


def draw_schedule(
    shape: tuple[int, int, int],
    switch_length: int,
    design: str,
    neighbors: Floats | None,
    rng: np.random.Generator,
    share: float = 0.5,
    common_share: float = 0.0,
    step: int = 1,
    slowest: float = 1.0,
) -> Floats:
    """Return arms of 0 and 1, of `shape` (n_intervals, n_regions, n_days).

    They switch only at every `step`-th interval of a day. A drifting schedule's runs
    are all stretched by one factor, which is drawn from 1 to `slowest`.
    """
    n_intervals, n_regions, n_days = shape
    if step > 1:
        steps = -(-n_intervals // step), n_regions, n_days
        others = neighbors, rng, share, common_share
        arms = draw_schedule(steps, switch_length // step, design, *others, 1, slowest)
        return arms.repeat(step, axis=0)[:n_intervals]
    if common_share and n_regions > 1:
        pattern = switch_length, design
        one = n_intervals, 1, n_days
        common = draw_schedule(one, *pattern, None, rng, share, slowest=slowest)
        together = rng.permutation(n_days) < round(common_share * n_days)
        if together.all():
            return common.repeat(n_regions, axis=1)
        own = draw_schedule(shape, *pattern, neighbors, rng, share)
        return np.where(together, common, own)
    if design in SERIES:
        size = n_days * n_intervals, n_regions
        if design == "coin_flip":
            series = _coin_flips(*size, switch_length, share, rng)
        elif design == "jittered":
            series = _jittered(*size, switch_length, share, rng)
        elif design == "balanced":
            count = n_regions * _BALANCED_CANDIDATES
            draws = _jittered(size[0], count, switch_length, share, rng)
            series = _even_over_the_week(draws, shape, share)
        elif slowest > 1:  # some lengths keep step with the week, and lose power
            more = n_intervals, n_regions * _CANDIDATES, n_days
            draws = _drifting(more, switch_length, share, rng, slowest)
            series = _even_over_the_week(draws, shape, share)
        else:
            series = _drifting(shape, switch_length, share, rng, slowest)
        days = series.reshape(n_days, n_intervals, n_regions)
        return np.moveaxis(days, 0, 2).astype(np.float64)
    first = np.tile(np.arange(n_days) % 2.0, (n_regions, 1))
    if design == "fresh":
        first = _fresh(n_regions, n_days, neighbors, rng)
    elif design == "one_draw":
        first += _one_draw(n_regions, neighbors, rng)[:, None]
    switches = np.arange(n_intervals) // switch_length
    return ((first + switches[:, None, None]) % 2).astype(np.float64)


def check_share(design: str, share: float) -> float:
    """Require a known design, and a treated share that it can keep."""
    check_option(design, "design", DESIGNS)
    if check_fraction(share, "share") != 0.5 and design not in SERIES:
        raise ValueError(
            f"design={design!r} treats half of the intervals. For another share, use "
            "'coin_flip' or 'jittered'."
        )
    return float(share)


def check_common_share(common_share: float) -> float:
    """Require a share of the days."""
    if check_number(common_share, "common_share", 0) > 1:
        raise ValueError(
            f"common_share is a share of the days, from 0 to 1, got {common_share}."
        )
    return float(common_share)


def _coin_flips(
    n_times: int, n_regions: int, length: int, share: float, rng: np.random.Generator
) -> Ints:
    """Flip a coin for each window, and again if a region lacks an arm."""
    flips = np.zeros((-(-n_times // length), n_regions), dtype=np.intp)
    for _ in range(_MAX_TRIES):
        if not (again := np.ptp(flips, axis=0) == 0).any():
            return flips[np.arange(n_times) // length]
        flips[:, again] = rng.random((len(flips), again.sum())) < share
    raise NotIdentifiedError(
        f"{len(flips)} windows are too few for both arms at share={share:g}. Add days, "
        "or shorten switch_length."
    )


def _jittered(
    n_times: int,
    n_regions: int,
    length: int,
    share: float,
    rng: np.random.Generator,
    jitter: float = 1.0,
    slowest: float = 1.0,
) -> Ints:
    """Alternate the arms, in runs that last `length` give or take a quarter, or 1.

    The rarer arm's runs have that length, and the other's are longer to match.
    `jitter` is the share of the runs whose length is drawn.
    """
    reach = max(1, round(length / 4))
    low = max(length - reach, 1)
    high = length + reach
    stretch = np.array([1 - share, share]) / min(share, 1 - share)
    lead = int(4 * high * stretch.sum())  # so that the start falls anywhere in a run
    n_runs = (n_times + lead) // low + 1
    series = np.empty((n_times, n_regions), dtype=np.intp)
    for region in range(n_regions):
        arms = (np.arange(n_runs) + rng.integers(2)) % 2
        lengths = rng.integers(low, high + 1, n_runs)
        if jitter < 1:
            lengths[rng.random(n_runs) > jitter] = length
        lengths = lengths * stretch[arms]
        if slowest > 1:
            lengths *= rng.uniform(1, slowest)
        ends = (lengths + rng.random(n_runs)).astype(np.intp).cumsum()
        times = rng.integers(lead) + np.arange(n_times)
        series[:, region] = (arms[0] + np.searchsorted(ends, times, side="right")) % 2
    return series


def _drifting(
    shape: tuple[int, int, int],
    length: int,
    share: float,
    rng: np.random.Generator,
    slowest: float,
) -> Ints:
    """Jitter only some runs, and keep the draw that covers the day most evenly."""
    m, r, n = shape
    draws = _jittered(n * m, r * _CANDIDATES, length, share, rng, _DRIFT, slowest)
    steps = np.diff(draws, axis=0, prepend=draws[:1]).reshape(n, m, -1)
    uneven = sum((steps == way).sum(axis=0).var(axis=0) for way in (1, -1))
    best = np.reshape(uneven, (r, _CANDIDATES)).argmin(axis=1)
    return draws[:, np.arange(r) * _CANDIDATES + best]


def _even_over_the_week(draws: Ints, shape: tuple[int, int, int], share: float) -> Ints:
    """Keep each region's draw that treats the week's hours most evenly."""
    m, r, n = shape
    count = draws.shape[1] // r
    weekdays = 1.0 * (np.arange(7)[:, None] == np.arange(n) % 7)
    excess = weekdays @ (draws - share).reshape(n, -1)
    uneven = (excess**2).reshape(7 * m, r, count).sum(axis=0)
    return draws[:, np.arange(r) * count + uneven.argmin(axis=1)]


def _fresh(
    n_regions: int, n_days: int, neighbors: Floats | None, rng: np.random.Generator
) -> Floats:
    """Draw balanced first arms, and draw again where they would be confounded."""
    first = np.zeros((n_regions, n_days))
    again = np.ones(n_regions, dtype=bool)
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
    raise NotIdentifiedError(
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
    raise NotIdentifiedError(
        "With these neighbors, no single draw tells a region's own effect from its "
        "neighbours'. Use design='fresh'."
    )
