"""More days of a schedule, with the pattern of those that it has."""

import numpy as np
import pandas as pd

from skcqte._models.designs import Design
from skcqte._models.lag.randomisation import choose_shuffle, redraw
from skcqte._models.lag.timeline import Timeline
from skcqte._panel.build import read_experiment
from skcqte._panel.layout import Layout
from skcqte._table.variables import Variables
from skcqte._validation import resolve_seed
from skcqte.design._draw import blank_schedule

_CANDIDATES = 16


def _with_common_days(
    old: np.ndarray, new: np.ndarray, layout: Layout, rng: np.random.Generator
) -> np.ndarray:
    """Let a market's regions switch together on as many of the new days as of the old.

    Both are (n_days, n_intervals, n_regions).
    """
    markets = np.zeros(new.shape[2]) if layout.markets is None else layout.market_codes
    if len(np.unique(markets)) == len(markets):
        return new
    new = new.copy()
    order = rng.permutation(len(new))
    for market in np.unique(markets):
        first, *others = regions = np.flatnonzero(markets == market)
        was, now = (~np.ptp(x[..., regions], axis=2).any(axis=1) for x in (old, new))
        lacking = max(round(was.mean() * len(new)) - now.sum(), 0)
        for day in order[~now[order]][:lacking]:
            new[day][:, others] = new[day][:, [first]]
    return new


def continued(
    schedule: pd.DataFrame,
    days: pd.DatetimeIndex,
    design: Design | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return rows for further `days`, as re-randomisations of the schedule.

    They are drawn by any recorded `design`, as a test's are, and otherwise shuffled
    from the old days. So they keep its sides and its holdouts. Of a few, the one is
    taken that leaves the weekdays' hours most evenly treated.
    """
    roles = {role: role for role in schedule.columns}
    variables = Variables(**roles, control=schedule["treatment"].min(), states=[])
    experiment = read_experiment(schedule, variables, True, False)
    layout = experiment.layout
    timeline = Timeline.read(experiment.panel, None, len(layout.arms) - 1)
    recorded = design and redraw(timeline, design, resolve_seed(rng))
    shuffle = recorded or choose_shuffle(timeline)
    arms = timeline.completed
    n_old = len(experiment.days)

    def draw() -> np.ndarray:
        times = shuffle.apply(rng.random((len(days) // n_old + 2, shuffle.n_draws)))
        by_day = arms[times, np.arange(arms.shape[1])].reshape(-1, arms.size // n_old)
        more = by_day[rng.integers(n_old) :][: len(days)]
        old, new = (x.reshape(-1, *layout.shape) for x in (arms, more))
        return _with_common_days(old, new, layout, rng).reshape(more.shape)

    weekdays = np.eye(7)[:, pd.DatetimeIndex(experiment.days).append(days).day_of_week]

    def unevenness(more: np.ndarray) -> float:
        treated = np.vstack([arms.reshape(n_old, -1), more]) > 0
        return float(((weekdays @ (treated - treated.mean())) ** 2).sum())

    best = min((draw() for _ in range(_CANDIDATES)), key=unevenness)
    rows = blank_schedule(layout, len(days))
    rows = rows.assign(day=days[rows["day"]], treatment=layout.arms[best.ravel()])
    # A market that is closed at some hours stays so.
    cells = schedule.drop(columns=["day", "treatment"]).drop_duplicates()
    return rows.merge(cells, on=list(cells)).sort_values(
        ["day", "interval"], kind="stable"
    )
