"""From a history to a schedule, and to the settings that will analyse it."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skcqte._estimators.from_core import as_estimator
from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._faults.profile import profile_outcomes
from skcqte._faults.search import find_faults
from skcqte._findings import Finding, serious
from skcqte._messages import Spelling, message, text_of
from skcqte._models.base import Model
from skcqte._models.lag.model import LagModel
from skcqte._panel.layout import Layout
from skcqte._settings.declared import FilePath, Settings, Source
from skcqte._settings.resolution import resolve
from skcqte._table.history import read_what_it_has
from skcqte._table.shares import is_column
from skcqte._table.table import Table
from skcqte._text import show, show_all
from skcqte._typing import Floats
from skcqte._validation import emit, errors_spelled, resolve_seed
from skcqte._workflow import calendar
from skcqte._workflow.alongside import other_shares, sources_of
from skcqte._workflow.keywords import with_keywords
from skcqte._workflow.model import choose_model, note_rates
from skcqte._workflow.outputs import check_outputs
from skcqte._workflow.plan_files import PlanInputs, check_dated
from skcqte._workflow.plan_result import Plan
from skcqte._workflow.record import refuse_replacing
from skcqte._workflow.rollout import Rollout
from skcqte._workflow.targets import targets_of, where_measured
from skcqte.design._draw import blank_schedule
from skcqte.design._recommend import read_lengths, recommend
from skcqte.design._recommendation import Recommendation
from skcqte.exceptions import InputError

# What an earlier plan's file may hold, and has no bearing on a history.
_NOT_FOR_HISTORY = (
    "schedule",
    "treatment",
    "history",
    "burn_in",
    "by",
    "strata",
    "coordinates",
    "alongside",
)


def _check_outputs(settings: Settings, source: Source) -> None:
    records: dict[str, Any] = {"schedule": settings.schedule, "save": settings.save}
    check_outputs(
        [("report", settings.report), *records.items()], [source, settings.neighbors]
    )
    for path in filter(None, records.values()):
        check_dated(settings)
        if (
            settings.seed is None and not settings.overwrite
        ):  # a new draw is sure to differ
            refuse_replacing(Path(path))


def _read_history(settings: Settings, source: Source) -> Table:
    """Read the past days, and check them as an experiment's would be."""
    unused: dict[str, Any] = dict.fromkeys(_NOT_FOR_HISTORY)
    settings = replace(settings, states=(), **unused)
    table, lacking = read_what_it_has(settings, source, n_needed=1)
    notes = list(table.notes)
    for error in lacking:
        text = f"The guardrail {show(error.outcome)} is kept, but gets no forecast. "
        if settings.guardrail_margin:
            text += "The plan's length does not allow for any margin that it has. "
        notes.append(Finding(text + text_of(error), "forecast"))
    faults = find_faults(settings, table, profile_outcomes(table), notes)
    return replace(table, notes=notes + [fault.as_caution() for fault in faults])


def _others(
    settings: Settings,
    sources: dict[str, Any],
    table: Table,
    layout: Layout,
    notes: list[str],
) -> pd.DataFrame | None:
    """Return the other experiments' shares of the rows of the longest schedule."""
    if columns := list(filter(is_column, settings.alongside or ())):
        text = message(
            "{@alongside} has {names}, which is no file. It is kept as a column for "
            "the analysis, but the schedule is not planned around it.",
            names=show_all(columns),
        )
        notes.append(Finding(text, "alongside"))
    if not sources:
        return None
    if (start := calendar.read_day(settings.start)) is None:
        raise InputError(
            "With {@alongside}, give the experiment's first day in {@start}."
        )
    rows = blank_schedule(layout, max(read_lengths(settings.days)))
    rows["day"] = calendar.dates(rows["day"], table, start)
    shares = other_shares(settings, sources, rows, table, notes)
    return None if shares.empty else shares


def _compare_designs(
    settings: Settings,
    table: Table,
    model: Model,
    seed: int,
    others: Floats | None,
    notes: list[str],
) -> Recommendation:
    estimator = as_estimator(model, table.variables)
    assert isinstance(estimator, DistributedLagRegressor)
    return recommend(
        table.frame,
        targets_of(table, notes),
        list(settings.days),
        estimator,
        effect=settings.effect / 100,
        power=settings.power,
        n_runs=settings.runs,
        n_jobs=settings.jobs,
        random_state=seed,
        verbose=sys.stderr.isatty(),
        others=others,
        n_guardrails=len(settings.outcome) - 1,
    )


def run_plan(
    source: Source,
    path: FilePath | None,
    keywords: Mapping[str, Any],
    spelling: Spelling,
) -> Plan:
    """Do all that `plan` does but warn and write."""
    with errors_spelled(spelling):
        settings, stated, overridden = resolve("plan", path, keywords)
        start = calendar.read_day(settings.start)
        _check_outputs(settings, source)
        table = _read_history(settings, source)
        model, unused, remarks = choose_model(settings, table)
        if isinstance(model, LagModel):
            settings = replace(settings, prior=model.prior)
        seed = resolve_seed(settings.seed)
        notes = [*overridden, *table.notes, *unused, *note_rates(table)]
        measured = where_measured(table, notes)
        layout = Layout.learn(measured.frame, table.variables, has_breaks=True)
        sources = sources_of(settings, path, notes)
        shares = _others(settings, sources, table, layout, notes)
        others = None
        if shares is not None:  # as a panel has them
            by_day = shares.to_numpy().reshape(-1, *layout.shape, shares.shape[1])
            others = np.moveaxis(by_day, 0, -1)
        found = _compare_designs(settings, measured, model, seed, others, notes)
        schedule = found.schedule
        if start is not None:
            schedule = calendar.dated(schedule, table, start)
        for role in schedule.columns.intersection(list(table.written)):
            schedule[role] = schedule[role].replace(table.written[role])
    result = Plan(settings, source, seed, notes + found.warnings, spelling, remarks)
    result.schedule = schedule
    result.recommendation = found
    result._inputs = PlanInputs.of(settings, stated, source, table, sources, shares)
    return result


def write_plan(result: Plan) -> list[FilePath]:
    """Write the files that a plan's settings name, and return them."""
    settings = result._inputs.settings
    written: list[FilePath] = []
    if settings.save is not None or settings.schedule is not None:
        written += result.save(settings.save, overwrite=settings.overwrite)
    if settings.report is not None:
        result.report(settings.report)
        written.append(settings.report)
    return written


@with_keywords("plan")
def plan(
    source: Source,
    *,
    settings: FilePath | None = None,
    rollout: Rollout | None = None,
    **keywords: Any,
) -> Plan:
    """Take a history to a schedule, by trying designs on its own days.

    The keywords are the flags of ``skcqte plan``. The first outcome sizes the
    experiment, with any guardrails that have a margin, and
    :meth:`Plan.save` keeps them all for :func:`analyze`.

    Parameters
    ----------
    source : path, list of paths, or data frame of shape (n_rows, n_columns)
        Past days with no experiment, in any form that :func:`analyze` takes. It needs
        the experiment's length and one week more, and at best four weeks more.
    settings : path, default=None
        An earlier plan's file, to start from.
    rollout : Rollout, default=None
        A rule to confirm. It sets `only`, and `effect` to the rule's estimated gain.
    **keywords

    Returns
    -------
    Plan
        The schedule, and what it can detect.

    Examples
    --------
    >>> import skcqte
    >>> plan = skcqte.plan(
    ...     skcqte.datasets.load_flights().frame, day="day", interval="hour",
    ...     outcome="delay_minutes", days=14, start="2027-03-01", runs=5, seed=0,
    ... )
    >>> list(plan.schedule.columns), len(plan.schedule)
    (['timestamp', 'treatment'], 196)
    """
    if rollout is not None:
        keywords = rollout._confirming() | keywords
    result = run_plan(source, settings, keywords, "keyword")
    emit(serious(result.findings))
    write_plan(result)
    return result
