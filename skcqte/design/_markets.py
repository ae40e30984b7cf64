"""The ways to use several markets, side by side."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from skcqte._typing import Bools
from skcqte.design._planner import Planner
from skcqte.exceptions import NotIdentifiedError
from skcqte.simulation._experiments import Scenario
from skcqte.simulation._sides import PATTERNS

ALONE = "largest alone"
HELD_OUT = "largest, others held out"
ALL_TREATED = "none held out"
UNUSED = "holdouts unused"
# Chance seldom takes the ratio of two patterns' standard errors below this, given so
# many simulated experiments and days to draw them from. With fewer it goes further.
_CLEARLY = 0.85
_ENOUGH_RUNS = 30
_ENOUGH_DAYS = 112


def _score_with(
    planner: Planner, scenario: Scenario, kept: Bools, held: Bools
) -> pd.DataFrame:
    """Score a scenario in the `kept` regions, of which some are `held` out."""
    panel = planner.history.past.panel
    assert panel.markets is not None
    regions = np.flatnonzero(kept)
    part = replace(panel, markets=panel.markets.holding_out(held)).only(regions)
    if scenario.others is not None:
        scenario = replace(scenario, others=scenario.others[:, regions])
    return planner.with_panel(part, regions).score([scenario])


def largest_market(planner: Planner) -> Bools:
    """Mark the regions of the largest market that is no holdout."""
    panel = planner.history.past.panel
    sizes = np.abs(panel.outcome if planner.scale is None else planner.scale)
    regions = max(panel.tested_markets(), key=lambda one: sizes[:, one].sum())
    return np.isin(np.arange(len(panel.held)), regions)


def _clear_ratio(planner: Planner, scenario: Scenario) -> float:
    """Return the ratio of standard errors below which a design is clearly better."""
    n_days = len(planner.history.starts(scenario.n_days)) + scenario.n_days - 1
    scarcity = max(_ENOUGH_RUNS / planner.n_runs, _ENOUGH_DAYS / n_days, 1)
    return _CLEARLY ** np.sqrt(scarcity)


def compare_markets(
    planner: Planner, scenario: Scenario, mirrored: pd.DataFrame
) -> pd.DataFrame:
    """Return `Recommendation.markets`, given the score of a `mirrored` scenario."""
    panel = planner.history.past.panel
    held = panel.held
    every = np.ones(len(held), dtype=bool)
    largest = largest_market(planner)
    has_several = len(panel.tested_markets()) > 1
    scores = {PATTERNS[0] if has_several else HELD_OUT: mirrored}
    others = {ALONE: (largest, ~every)}
    if has_several:
        for pattern in PATTERNS[1:]:
            scores[pattern] = planner.score([replace(scenario, pattern=pattern)])
        others[HELD_OUT] = every, ~largest
    if held.any():
        others[ALL_TREATED] = every, ~every
    if held.any() and has_several:
        others[UNUSED] = ~held, ~every
    for name, (kept, is_held) in others.items():
        with suppress(NotIdentifiedError):  # those markets lack too many rows
            scores[name] = _score_with(planner, scenario, kept, is_held)
    table = pd.concat(scores.values()).set_axis(pd.Index(list(scores), name="design"))
    errors = table["std_error"].filter(PATTERNS)
    # Where markets share nothing the patterns are alike, and only chance ranks them.
    limit = _clear_ratio(planner, scenario)
    is_better = errors < limit * table["std_error"].iloc[0]
    chosen = errors.idxmin() if is_better.any() else table.index[0]
    table["recommended"] = table.index == chosen
    table["worse"] = limit * table["std_error"] > table.loc[chosen, "std_error"]
    columns = ["std_error", "error", "detectable", "power", "worse", "recommended"]
    return table[columns].reset_index()
