"""From an export to a decision."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from skcqte._estimators.base import EffectModel
from skcqte._estimators.effect_test import QuantileEffectTest
from skcqte._estimators.sweep import QuantileSweep
from skcqte._findings import serious, without_repeats, worded
from skcqte._formatting import format_summary, settings_of
from skcqte._scorecard.decision import Decision
from skcqte._scorecard.metric import Metric
from skcqte._scorecard.scorecard import Scorecard
from skcqte._storage import public
from skcqte._validation import check_count, emit
from skcqte._workflow.history import with_forecast
from skcqte._workflow.model import choose_model, note_rates, without_gaps
from skcqte._workflow.outputs import check_outputs
from skcqte._workflow.settings import (
    Settings,
    as_keywords,
    errors_worded,
    with_keywords,
)
from skcqte._workflow.settings_file import resolve
from skcqte._workflow.table import read_table
from skcqte._workflow.views import Printable, records
from skcqte.diagnostics import check_fit
from skcqte.report._brief import Brief
from skcqte.report._page import page
from skcqte.report._terminal import as_html, as_lines


@public("skcqte")
class Result(Printable):
    """What :func:`analyze` found. It prints as the decision, and a line per metric.

    Attributes
    ----------
    decision : Decision
        Ship, do not ship, keep running or no clear change, with the reason.
    scorecard : Scorecard
        The fitted estimators, for figures and for any further number.
    findings : list of Finding
        All that was dropped, filled, assumed or doubted, with its kind and severity.
    warnings : list of str
        Their texts.
    settings : dict
        Every setting, as it was used.
    seed : int
        The seed that repeats it.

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
    >>> result.decision.action, result.decisions().shape
    ('ship', (1, 15))
    """

    command = "analyze"
    scorecard: Scorecard
    arm_names: Mapping[Any, Any] = {}
    about: str | None = None  # of a demo, as is the next
    truth: pd.DataFrame | None = None  # by metric: the three effects, and "relative"

    @property
    def decision(self) -> Decision:
        """What to do, and why."""
        return self.scorecard.decision_

    def decisions(self) -> pd.DataFrame:
        """Return each metric's verdict, as :meth:`Scorecard.decisions` does."""
        return self.scorecard.decisions()

    def summary(self) -> pd.DataFrame:
        """Return every effect at every quantile, as :meth:`Scorecard.summary` does."""
        return self.scorecard.summary()

    def segments(self) -> pd.DataFrame:
        """Return the verdicts by segment, as :meth:`Scorecard.segments` does."""
        return self.scorecard.segments()

    def sources(self) -> pd.DataFrame:
        """Return own and spillover effects, as :meth:`Scorecard.sources` does."""
        return self.scorecard.sources()

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the report as one page of HTML, and write it if there is a `path`."""
        with errors_worded(self._reword):
            check_outputs({"--report": path}, [])
        recorded = dict(self.recorded)
        if days := self.settings["exclude_days"]:
            recorded["excluded days"] = ", ".join(days)
        return page(
            self._brief(), path, "Switchback experiment", recorded, self._reword
        )

    def _brief(self) -> Brief:
        planted = {} if self.truth is None else self.truth["relative"].to_dict()
        return Brief(self.scorecard, self.findings, self.arm_names, self.about, planted)

    def _text(self) -> str:
        return as_lines(self._brief())

    def _repr_html_(self) -> str:
        return as_html(self._brief())

    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        if not self.scorecard.estimators_:
            table = self.decisions().reset_index()[["outcome", "verdict"]]
            return table, table
        table = self.summary().reset_index()
        if self.truth is not None:
            keys = zip(table["outcome"], table["effect"], strict=True)
            table.insert(3, "truth", [self.truth.loc[key] for key in keys])
        metrics = table.groupby("outcome", sort=False, group_keys=False)[list(table)]
        unused = ["outcome"] * (len(self.scorecard.metrics_) == 1)
        return table.drop(columns=unused), metrics.apply(format_summary).drop(
            columns=unused
        )

    def _keys(self) -> dict[str, Any]:
        card = self.scorecard
        keys = {
            "model": settings_of(card.board()) if card.estimators_ else {},
            "decision": asdict(self.decision),
            "decisions": records(self.decisions().reset_index()),
        }
        brief = self._brief()
        for name, table in {
            "segments": brief.segments,
            "sources": brief.sources,
        }.items():
            if table is not None:
                keys[name] = records(table.reset_index())
        return keys


def fit_scorecard(
    o: Settings,
    model: EffectModel,
    X: pd.DataFrame,
    y: pd.DataFrame,
    metrics: list[Metric],
    strata: str | None,
    **more: Any,
) -> tuple[Scorecard, list[str]]:
    """Run the tests that the settings ask for, and return all their findings too."""
    test = QuantileEffectTest(
        model,
        method=o.method,
        strata=strata,
        n_resamples=o.resamples,
        alternative=o.alternative,
        confidence_level=o.confidence_level,
        n_jobs=o.jobs,
        random_state=o.seed,
        verbose=sys.stderr.isatty(),
    )
    card = Scorecard(QuantileSweep(test, list(o.quantiles)), metrics, **more).analyse(
        X, y
    )
    notes: list[str] = list(card.findings_)
    if card.estimators_:
        fitted = card.central_model()
        notes += [*fitted.design_notes(fitted.fit_), *check_fit(fitted).warnings]
    return card, notes


def run_analysis(
    source: Any, path: Any, keywords: Mapping[str, Any], reword: Callable[[str], str]
) -> Result:
    """Do all that `analyze` does but warn and write. `reword` names the settings."""
    with errors_worded(reword):
        o, overridden = resolve("analyze", path, keywords)
        tables = [o.history, o.neighbors, o.schedule, *(o.coordinates or [])]
        check_outputs({"--report": o.report}, [source, path, *tables])
        if o.treatment is None and o.schedule is None:
            raise ValueError(
                "Say which policy ran: give --treatment, --schedule or --settings."
            )
        table, remarks = with_forecast(o, read_table(o, source)), list[str]()
        model, frame, roles = (
            choose_model(o, table, remarks),
            without_gaps(table),
            table.roles,
        )
        planned = o.planned_days
        if planned is not None:
            planned = max(
                check_count(planned, "--planned-days") - len(o.exclude_days or []), 1
            )
        elif table.days_left is not None:
            planned = frame[table.settings["day"]].nunique() + table.days_left
        settings = table.settings
        keys = [
            settings.get(role) for role in ("day", "interval", "region", "treatment")
        ]
        given = [*keys, *roles.states, *settings["covariates"], roles.strata, roles.by]
        X = frame[[name for name in frame if name in given]]
        y = frame[
            [name for name in frame if name in roles.outcomes or name not in given]
        ]
        card, found = fit_scorecard(
            o,
            model,
            X,
            y,
            roles.metrics,
            roles.strata,
            by=roles.by,
            planned_days=planned,
        )
    notes = without_repeats([*overridden, *table.notes, *note_rates(table), *found])
    result = Result(o, source, card.seed_, worded(notes, reword), reword)
    result.scorecard, result.arm_names = card, table.arm_names
    result.remarks = list(map(reword, remarks))
    return result


@with_keywords("analyze")
def analyze(source: Any, *, settings: Any = None, **keywords: Any) -> Result:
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
        The decision, with each metric's range.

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
    result = run_analysis(source, settings, keywords, as_keywords)
    emit(serious(result.findings))
    if result.settings["report"] is not None:
        result.report(result.settings["report"])
    return result
