"""The distributed lag model, from its settings to its fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._messages import message, setting
from skcqte._models.assumptions import in_space, in_time, per_hour
from skcqte._models.base import Fitted, Model
from skcqte._models.designs import Design
from skcqte._models.lag import review
from skcqte._models.lag.belief import DEFAULT_PRIOR, Prior, as_prior
from skcqte._models.lag.fit import LagFit, fit_lags
from skcqte._models.lag.identification import MAX_HORIZON, longest_horizon
from skcqte._models.lag.interaction import (
    check_separable,
    note_idle,
    note_interactions,
    switching,
)
from skcqte._models.lag.learning import note_unusual
from skcqte._models.lag.prediction import Predictor
from skcqte._models.lag.problem import Problem, Setup
from skcqte._models.lag.reach import note_slow_states
from skcqte._models.lag.spikes import note_spikes
from skcqte._panel.arrays import Panel
from skcqte._panel.build import Experiment, read_experiment
from skcqte._panel.exposures import CityShare
from skcqte._panel.layout import Layout
from skcqte._settings.choices import SPILLOVERS
from skcqte._table.calendar import consecutive, day_numbers
from skcqte._table.variables import Variables
from skcqte._text import counted, show_all
from skcqte._typing import Bools, Floats, Labels, Quantile
from skcqte._validation import check_count, check_option, must_be
from skcqte.exceptions import InputError, NotIdentifiedError

_REACHES = 8  # in an experiment, at least: the lags go back four, or half of it
_STEP_OF_RUN = 0.6  # at most, so that averaging over a step blurs no switch away
_STRICT = 0.95  # of a schedule's runs have one length, if it alternates strictly
_FEWEST_RUNS = 12  # that could show that


def follows(layout: Layout, days: Labels) -> Bools:
    """Mark the days that carry on the one before."""
    if layout.day is None:
        raise InputError(
            "{@across_days=True} needs the order of the days, and rows can come in any "
            "order. Set {@day} to a column of dates, or to a counter of the rows."
        )
    return consecutive(days, is_series=layout.interval is None)


def check_horizon(horizon: Any) -> int | None:
    """Return a fixed horizon, or None for an open one."""
    if not isinstance(horizon, str):
        return check_count(horizon, message("{@horizon}, a count of intervals,"), 0)
    if horizon != "auto":
        raise must_be(
            setting("horizon"), '"auto" or a whole number of intervals', horizon
        )
    return None


def read_reach(
    reach: Any, horizon: int | None, layout: Layout, n_days: int, across_days: bool
) -> int:
    """Return the reach of an open horizon, or of the open total beside a fixed one.

    It is 0 where a fixed horizon leaves nothing open, or the data no room.
    """
    m = layout.shape[0]
    longest = min(n_days * m // _REACHES if across_days else m - 1, MAX_HORIZON)
    if reach is None:
        hour = per_hour(layout, across_days)
        reach = max(m // 3 // hour * hour or m // 3, 2)
        if horizon is not None:
            reach = min(max(reach, 2 * horizon), longest)
            return reach if reach >= max(horizon, 2) and horizon < longest else 0
        if m == 1:
            raise InputError(
                "With one row a day, or a plain series, {@horizon=auto} needs "
                "{@reach}: a generous bound on how many later rows an arm can affect. "
                "Set it, and {@across_days=True}."
            )
        reach = min(reach, max(longest, 2), MAX_HORIZON)
    reach = check_count(reach, message("{@reach}, a count of intervals,"), 2)
    if reach > longest:
        shorter = setting("reach", longest) + " or less"
        raise NotIdentifiedError(
            "A reach of {reach} is too long for {days} of {m} intervals. Set "
            "{shorter}, or {longer}.",
            reach=reach,
            days=f"{n_days} days" if across_days else "days that start afresh",
            m=m,
            shorter=shorter if longest >= 2 else "a fixed horizon",
            longer="run for longer"
            if across_days
            else message("set {@across_days=True}"),
        )
    return reach


def choose_step(layout: Layout, across_days: bool, longest: float) -> int:
    """Return the intervals in a step: an hour, or a part that is at most `longest`."""
    hour = per_hour(layout, across_days)
    parts = [n for n in range(2, hour + 1) if hour % n == 0 and n <= longest]
    if across_days:
        parts = [n for n in parts if layout.shape[0] % n == 0]
    return max(parts, default=1)


def _with_fallback(setup: Setup, panel: Panel) -> Setup:
    """Give up an open horizon if short runs alternate strictly, and fix one instead.

    All lags a run apart are then the same column, so no prior could tell them apart.
    Like a burn-in, the fixed horizon is half a run.
    """
    counts = np.bincount(setup.timeline(panel).run_lengths, minlength=1)
    run = int(counts.argmax())
    is_strict = counts[run] >= max(_STRICT * counts.sum(), _FEWEST_RUNS)
    if not is_strict or 2 * run > setup.horizon:
        return setup
    fixed = replace(setup, is_open=False, reach=setup.horizon, is_fallback=True)
    horizon = longest_horizon(panel, replace(fixed, horizon=run // 2 + 1))
    return setup if horizon < 0 else replace(fixed, horizon=horizon)


def _with_city(panel: Panel) -> Panel:
    """Add the treated share of all other regions, weighed by their usual outcome."""
    if max(map(len, panel.tested_markets())) < 2:
        raise InputError(
            "{@spillover=city} needs two regions or more. Name their column in "
            "{@region}, or leave {@spillover} out."
        )
    sums = (np.abs(panel.outcome) * panel.present).sum(axis=2)
    sizes = (sums / np.maximum(panel.present.sum(axis=2), 1)).sum(axis=0)
    city = CityShare(sizes, None if panel.markets is None else panel.markets.codes)
    return replace(panel, exposures={**panel.exposures, "city": city})


def _markets_in_focus(panel: Panel) -> Panel:
    """Leave out the tested markets that have no row in a segment."""
    if panel.markets is None:
        return panel
    codes = panel.markets.codes
    counting = codes[panel.rows.any(axis=(0, 2))]
    if not len(counting):
        raise NotIdentifiedError("These rows identify no effect.")
    kept = np.isin(codes, counting) | panel.held
    return panel if kept.all() else panel.only(np.flatnonzero(kept))


def _check_size(experiment: Experiment) -> None:
    panel = experiment.panel
    too_large = np.abs(panel.outcome[panel.present]) > 1e150
    if too_large.any():
        raise ValueError(
            f"The outcome on {experiment.name_row(int(too_large.argmax()))} is beyond "
            "1e150, too large to square. Correct or drop such rows."
        )


@dataclass(frozen=True)
class LagModel(Model):
    """The settings of `DistributedLagRegressor` that are not about columns."""

    horizon: int | str
    reach: int | None = None
    across_days: bool = False
    spillover: str = "unknown"
    design: str | None = None
    prior: Prior | None = None

    def read(self, frame: pd.DataFrame, variables: Variables) -> Experiment:
        """Read a table of any number of arms, with an outcome of 0."""
        return read_experiment(frame, variables, many_arms=True, neighbor_states=False)

    def setup(self, experiment: Experiment) -> Setup:
        """Check the settings, and join them to what the labels say."""
        fixed = check_horizon(self.horizon)
        check_option(self.across_days, setting("across_days"), [False, True])
        check_option(self.spillover, setting("spillover"), SPILLOVERS)
        layout = experiment.layout
        days = experiment.days
        numbers = None if layout.day is None else day_numbers(days)
        follow = follows(layout, days) if self.across_days else None
        weekday = None if numbers is None else numbers % 7
        if layout.treatment is None:
            return Setup(fixed or 0, 0, follow, weekday)
        reach = read_reach(self.reach, fixed, layout, len(days), self.across_days)
        setup = Setup(
            reach if fixed is None else fixed,
            len(layout.arms) - 1,
            follow,
            weekday,
            is_open=fixed is None,
            reach=0 if fixed is None else reach,
            spillover=self.spillover,
            prior=DEFAULT_PRIOR if self.prior is None else as_prior(self.prior),
            design=None if self.design is None else Design.read(self.design),
        )
        run = setup.timeline(experiment.panel).mean_run
        longest = min(_STEP_OF_RUN * run, reach / 2)
        return replace(setup, step=choose_step(layout, self.across_days, longest))

    def prepare(self, experiment: Experiment, robust: bool) -> Problem:
        """Make an experiment ready for the mean, or if `robust` for quantiles."""
        _check_size(experiment)
        setup = self.setup(experiment)
        panel = experiment.panel
        if setup.is_open:
            setup = _with_fallback(setup, panel)
        if experiment.layout.other_arms and setup.n_new_arms:
            check_separable(experiment, setup)
        if setup.spillover == "city":
            panel = _with_city(panel)
        return Problem.prepare(panel, setup, robust)

    def _fit_problem(
        self,
        experiment: Experiment,
        problem: Problem,
        quantiles: Sequence[Quantile],
        is_whole: bool,
    ) -> list[Fitted]:
        """Fit the quantiles that share a problem, and so one fit of its mean."""
        experiment = replace(experiment, panel=problem.panel)
        fits = fit_lags(problem, quantiles, is_whole)
        if fits is None:
            raise review.unidentified(experiment, problem.setup)
        notes = review.review(experiment, problem, fits[0])
        if is_whole:
            notes += note_idle(experiment) + note_interactions(experiment, fits[0])
            notes += note_slow_states(experiment, fits[0]) + note_unusual(fits[0])
        found = []
        for fit in fits:
            if is_whole:
                fit = replace(fit, predictor=Predictor.learn(problem, fit.quantile))
            own = review.note_few_rows(problem, fit.quantile)
            if is_whole and fit.quantile == "typical" and fit.work is not None:
                own += note_spikes(experiment, fit.work.mean.whitened)
            found.append(Fitted(self, experiment, fit, notes + own))
        return found

    def solve(self, experiment: Experiment, quantile: Quantile) -> Fitted:
        """Estimate the effects, with no predictor and no second, open total."""
        problem = self.prepare(experiment, robust=quantile != "mean")
        return self._fit_problem(experiment, problem, [quantile], is_whole=False)[0]

    def fit(
        self, experiment: Experiment, quantiles: Sequence[Quantile]
    ) -> list[Fitted]:
        """Fit all that a user may ask for, at each quantile."""
        by_quantile = {}
        for robust in sorted({quantile != "mean" for quantile in quantiles}):
            problem = self.prepare(experiment, robust)
            alike = [one for one in quantiles if (one != "mean") == robust]
            for one in self._fit_problem(experiment, problem, alike, is_whole=True):
                by_quantile[one.fit.quantile] = one
        return [by_quantile[quantile] for quantile in quantiles]

    def refit(
        self, fitted: Fitted, outcome: Floats, rows: Bools, quantile: Quantile
    ) -> Fitted:
        """Return the effects on another outcome, in some of a fit's rows.

        The other rows still lend their arms to the lags. The result cannot predict.
        """
        experiment = fitted.experiment.with_outcome(outcome, rows)
        panel = _markets_in_focus(experiment.panel)
        problem = Problem.prepare(panel, fitted.fit.setup, quantile != "mean")
        fits = fit_lags(problem, [quantile], is_whole=True)
        if fits is None:
            raise NotIdentifiedError("These rows identify no effect.")
        return replace(fitted, experiment=experiment, fit=fits[0])

    def design_notes(self, fit: LagFit) -> list[Finding]:
        """Say if the schedule hides the spillover, or what follows the horizon."""
        return review.note_limits(fit)

    def assumptions(self, fitted: Fitted) -> list[str]:
        """Say how long and how far the effect may reach."""
        setup = fitted.fit.setup
        layout = fitted.experiment.layout
        lasting = in_time(
            setup.horizon, setup.is_open, layout, setup.follows is not None
        )
        if setup.is_fallback and not setup.horizon:
            lasting = "if nothing carries into the next window"
        clauses = [lasting, in_space(fitted.fit.panel, setup.spillover)]
        if names := [
            k for k, changes in switching(fitted.experiment).items() if changes
        ]:
            clauses.append(f"on average over the arms of {show_all(names)} as they ran")
        if (count := setup.prior.n_experiments) and fitted.fit.open_total_name:
            past = counted(count, "past experiment")
            clauses.append(
                f"if the policy is like the {past} that the prior was learnt from"
            )
        return clauses
