"""From an export to a decision."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from skcqte._faults.profile import profile_outcomes, profile_table
from skcqte._faults.search import find_faults
from skcqte._findings import Finding, serious, without_repeats
from skcqte._messages import Spelling, message, setting
from skcqte._models.base import SharedPanel
from skcqte._panel.forecast import with_forecast
from skcqte._results.fitting import check_model
from skcqte._results.scores import score
from skcqte._settings.declared import FilePath, Settings, Source
from skcqte._settings.resolution import resolve
from skcqte._settings.rule import rule_words
from skcqte._sources.shared import SharedSource
from skcqte._table.history import forecast_columns
from skcqte._table.table import Table, read_table
from skcqte._validation import check_count, emit, errors_spelled
from skcqte._workflow.alongside import with_others
from skcqte._workflow.keywords import with_keywords
from skcqte._workflow.model import choose_model, note_rates, with_papers_model
from skcqte._workflow.outputs import check_outputs
from skcqte._workflow.provenance import as_call, fingerprint
from skcqte._workflow.result import Result
from skcqte._workflow.rollout import Serving
from skcqte._workflow.scoring import all_findings, as_scorecard, make_tester
from skcqte.exceptions import InputError


def _check(settings: Settings, source: Source, path: FilePath | None) -> None:
    tables = [settings.history, settings.neighbors, settings.schedule]
    inputs = [source, path, *tables, *(settings.coordinates or ())]
    inputs += settings.alongside or ()
    check_outputs([("report", settings.report)], inputs)
    if settings.treatment is None and settings.schedule is None:
        raise InputError(
            "Say which policy ran: give {@treatment}, {@schedule} or {@settings}."
        )


def _planned_days(settings: Settings, table: Table, n_days: int) -> int | None:
    """Return the experiment's full length, less the excluded days, if it is known."""
    if settings.planned_days is not None:
        planned = check_count(settings.planned_days, setting("planned_days"))
        return max(planned - len(settings.exclude_days or ()), 1)
    return None if table.days_left is None else n_days + table.days_left


def _not_for_primary(table: Table) -> dict[str, list[str]]:
    """Keep the guardrails' forecasts from the primary metric, lest they move it."""
    primary = table.roles.metrics[0]
    own = forecast_columns(table, primary.columns)
    others = [name for column, name in table.forecasts.items() if column not in own]
    names = [primary.name, primary.divisor_name, primary.at_mean().name]
    return dict.fromkeys(
        [*names, primary.stem] if primary.is_of_days else names, others
    )


def _note_rule(settings: Settings) -> list[Finding]:
    if not settings.only:
        return []
    text = (
        f"The new arm runs the policy only {rule_words(settings.only)}. Each change is "
        "that rule's, over the whole day and all places."
    )
    return [Finding(text, "input")]


def run_analysis(
    source: Source | SharedSource,
    path: FilePath | None,
    keywords: Mapping[str, Any],
    spelling: Spelling,
) -> Result:
    """Do all that `analyze` does but warn and write."""
    shared = SharedSource.of(source)
    source = shared.source
    with errors_spelled(spelling):
        settings, _, overridden = resolve("analyze", path, keywords)
        settings = with_papers_model(settings)
        _check(settings, shared.source, path)
        table = with_forecast(settings, read_table(settings, shared))
        model, unused, remarks = choose_model(settings, table)
        check_model(table.roles.metrics, settings.horizon is not None)
        table = with_others(settings, path, table)
        panel = SharedPanel(
            model, table.frame, table.variables, _not_for_primary(table)
        )
        tester = make_tester(settings, panel, table.roles.strata)
        n_days = table.frame[table.variables.day].nunique()
        planned = _planned_days(settings, table, n_days)
        names = list(table.roles.by)
        by: Any = names if len(names) > 1 else next(iter(names), None)
        guesses: list[str] = []
        profiles = profile_outcomes(table)
        faults = find_faults(settings, table, profiles, guesses)
        scores = score(
            table.roles.metrics,
            table.outcomes,
            tester,
            by,
            planned,
            n_days,
            faults,
            settings.accept or (),
            len(settings.extended_from or ()),
        )
    if settings.only:
        text = message(
            "There is no rule, since {@only} makes this the test of one. Outside it, "
            "the policy never ran."
        )
        scores = replace(scores, rollout=text)
    card = as_scorecard(settings, panel, tester.resampling, scores, by, planned)
    notes = [
        *overridden,
        *table.notes,
        *guesses,
        *unused,
        *note_rates(table),
        *_note_rule(settings),
        *all_findings(card),
    ]
    result = Result(
        settings, source, card.seed_, without_repeats(notes), spelling, remarks
    )
    result.scorecard = card
    result.name = None if path is None else Path(path).stem
    result.fingerprint = fingerprint(table)
    given = {**keywords, "seed": card.seed_}
    result.recorded["command"] = as_call(source, path, given)
    result.profile = profile_table(table, profiles)
    result.arm_names = table.arm_names
    result._serving = Serving(table.zone, table.written)
    return result


@with_keywords("analyze")
def analyze(
    source: Source, *, settings: FilePath | None = None, **keywords: Any
) -> Result:
    """Take an experiment's export to a decision.

    The keywords are the flags of ``skcqte analyze``. Each that takes several values
    takes one too, and each that takes a table takes a file or a frame.

    Parameters
    ----------
    source : path, list of paths, or data frame of shape (n_rows, n_columns)
        A file, a folder, a pattern such as ``days/*.parquet``, an eager frame, or a
        lazy one of polars, DuckDB, Ibis or PySpark. Its rows are intervals or events.
    settings : path, default=None
        A file that :meth:`Plan.save` wrote. A keyword overrides it, and is reported.
    **keywords

    Returns
    -------
    Result
        The decision, with each metric's confidence or credible interval.

    Examples
    --------
    >>> import skcqte
    >>> table = skcqte.datasets.make_switchback(
    ...     28, design="jittered", switch_length=8, direct_effect=0.2, random_state=0
    ... ).frame
    >>> result = skcqte.analyze(
    ...     table, day="day", interval="interval", treatment="treatment",
    ...     outcome="income", horizon="auto", quantiles="mean", seed=0,
    ... )
    >>> print(result.decision)
    Ship: income rose.
    """
    result = run_analysis(source, settings, keywords, "keyword")
    emit(serious(result.findings))
    if result.settings["report"] is not None:
        result.report(result.settings["report"])
    return result
