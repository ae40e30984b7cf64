"""The schedule that a plan hands over."""

import numpy as np
import pandas as pd

from skcqte._panel.layout import Layout
from skcqte._typing import Bools, Floats
from skcqte._validation import resolve_seed
from skcqte.design._planner import Planner
from skcqte.simulation._experiments import Scenario


def blank_schedule(layout: Layout, n_days: int) -> pd.DataFrame:
    """Return `day`, `interval` and the places, with a row for each, in that order."""
    m, r = layout.shape
    day, interval, place = np.unravel_index(np.arange(n_days * m * r), (n_days, m, r))
    columns = {"day": day, "interval": pd.Index(layout.intervals.labels)[interval]}
    if layout.markets is not None:
        columns["market"] = layout.markets[layout.market_codes[place]]
    if layout.region is not None:
        names = layout.regions if layout.markets is None else layout.region_names
        columns["region"] = pd.Index(names)[place]
    return pd.DataFrame(columns)


def _sides(
    planner: Planner, scenario: Scenario, is_mirror: Bools
) -> pd.DataFrame | None:
    past = planner.history.past
    panel = past.panel
    if panel.markets is None:
        return None
    sizes: Floats = np.abs(panel.outcome if planner.scale is None else planner.scale)
    sizes = panel.markets.sums(sizes.sum(axis=(0, 2)))
    usual = "own" if scenario.pattern == "independent" else "schedule"
    side = np.select([panel.held, is_mirror], ["holdout", "mirror"], usual)
    first = np.unique(panel.markets.codes, return_index=True)[1]
    columns = {"share": sizes / sizes.sum(), "side": side[first]}
    return pd.DataFrame({"market": past.layout.markets, **columns})


def draw_plan(
    planner: Planner, scenario: Scenario
) -> tuple[pd.DataFrame, pd.DataFrame | None, Bools]:
    """Return a schedule, `Recommendation.sides`, and the mirror image's regions."""
    history = planner.history
    is_mirror = np.zeros(history.past.layout.shape[1], dtype=bool)
    if scenario.pattern == "mirrored":
        is_mirror = history.mirror_side(scenario.switch_length)
    rng = np.random.default_rng([planner.seed, planner.n_runs, 1])
    rng = np.random.default_rng(resolve_seed(rng))
    arms = scenario.draw(history.past.panel, is_mirror, rng)
    schedule = blank_schedule(history.past.layout, scenario.n_days)
    schedule["treatment"] = np.moveaxis(arms, 2, 0).ravel().astype(np.int64)
    return schedule, _sides(planner, scenario, is_mirror), is_mirror
