"""What the experiments that shipped add up to, corrected for the winner's curse.

Those that ship are partly the lucky ones. A posterior under the prior that all of the
experiments came from is not biased by that choice (Dawid, 1994). So each total is taken
again under a prior that was learnt from them all, and the posteriors are added.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._models.lag.belief import Prior
from skcqte._models.lag.model import LagModel
from skcqte._results.board import Board
from skcqte._results.fitting import MetricFitter, ModelTester
from skcqte._table.outcomes import Outcomes
from skcqte._typing import Floats

_DRAWS = 9999
COLUMNS = [
    *["n_shipped", "estimate", "low", "high", "relative", "relative_low"],
    *["relative_high", "plain_sum", "plain_relative"],
]


class Shipped(NamedTuple):
    """One experiment's primary metric."""

    name: str
    places: frozenset[Any]  # that its total is of
    plain: Floats  # its own estimate, and that relative to the baseline
    corrected: Floats  # the same two, under the programme's prior
    errors: Floats  # (n_replicates, 2) of those
    is_sum: bool

    @classmethod
    def of(cls, board: Board, primary: Outcomes, prior: Prior | None) -> "Shipped":
        """Fit it again with an open horizon, if it has one and there is a prior."""
        reading = board.readings[0]
        metric = reading.metric
        key = metric.name, board.decision.arm
        plain = board.decisions().loc[key, ["estimate", "relative"]].to_numpy(float)
        test = reading.central
        model = test.fitted.model
        if prior is not None and isinstance(model, LagModel) and test.fit.lag_estimates:
            tester = ModelTester(test, replace(model, horizon="auto", prior=prior))
            reading = MetricFitter(tester, primary).fit(metric)
        again = Board([reading], board.progress)
        row = again.decisions().loc[key]
        relative = again.relative_draws(key[1])
        errors = (relative[1:] - relative[0]) * [abs(row["baseline"]), 1]
        places = test.fitted.experiment.layout.regions[~test.fit.panel.held]
        corrected = row[["estimate", "relative"]].to_numpy(float)
        is_sum = metric.kind == "sum"
        return cls(metric.name, frozenset(places), plain, corrected, errors, is_sum)


def total_impact(shipped: Sequence[Shipped], confidence_level: float) -> pd.DataFrame:
    """Add up each primary metric. Shares, and all but sums, need the same places."""
    rng = np.random.default_rng(0)
    tails = (1 + confidence_level) / 2, (1 - confidence_level) / 2
    rows = {}
    for name in dict.fromkeys(one.name for one in shipped):
        own = [one for one in shipped if one.name == name]
        are_alike = len({one.places for one in own}) == 1
        known = np.where([are_alike or own[0].is_sum, are_alike], 1.0, np.nan)
        total = known * np.sum([one.corrected for one in own], axis=0)
        errors = np.sum([rng.choice(one.errors, _DRAWS) for one in own], axis=0)
        figures = np.vstack([total, total - np.quantile(errors, tails, axis=0)])
        plain = known * np.sum([one.plain for one in own], axis=0)
        rows[name] = [len(own), *figures.T.ravel(), *plain]
    return pd.DataFrame.from_dict(rows, "index", columns=COLUMNS).rename_axis("outcome")
