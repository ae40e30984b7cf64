"""Every experiment in a folder, against one source."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

from skcqte._findings import distrusting
from skcqte._messages import Spelling, setting
from skcqte._models.lag.belief import Prior
from skcqte._output import as_csv
from skcqte._results.impact import Shipped, total_impact
from skcqte._settings.choices import FORMATS
from skcqte._settings.declared import FilePath, Settings, Source, names_for
from skcqte._settings.file import read_settings, settings_files
from skcqte._settings.parsing import parse
from skcqte._sources.shared import SharedSource
from skcqte._storage import public
from skcqte._table.calendar import as_dates
from skcqte._table.period import NotStartedError
from skcqte._validation import check_option, errors_spelled, must_be
from skcqte._workflow.analysis import run_analysis
from skcqte._workflow.outputs import check_outputs
from skcqte._workflow.past import run_learning
from skcqte._workflow.printable import FORMAT_VERSION, records
from skcqte._workflow.result import Result
from skcqte._workflow.windows import read_windows
from skcqte.report._brief import Line
from skcqte.report._formatting import versions
from skcqte.report._html import finish, tag
from skcqte.report._page import body
from skcqte.report._review import review_body, review_text

_FIGURES = ["estimate", "low", "high", "relative", "relative_low", "relative_high"]
_COLUMNS = ["status", "start", "end", "outcome", *_FIGURES, "reason"]
_LEVEL = 0.95  # of the total impact's interval


@public("skcqte")
class Review:
    """What :func:`review` finds. It prints as a table, with the total impact.

    Attributes
    ----------
    table : DataFrame of shape (n_experiments, 11)
        By `name`, which is a settings file's stem: the `status`, the schedule's `start`
        and `end`, the primary `outcome` with six columns of :meth:`Result.decisions`,
        and the `reason`. The status is a :class:`Decision`'s, "not started", or
        "failed", whose reason is the error.
    results : dict
        The :class:`Result` of each experiment that could be analysed.
    impact : DataFrame of shape (n_outcomes, 9)
        By primary `outcome`, the sum over the `n_shipped` experiments whose status is
        "ship": the same six columns, corrected for the winner's curse, with a 95%
        credible interval, and the uncorrected `plain_sum` and `plain_relative`. Shares
        are NaN unless all those experiments ran in the same places.

    Examples
    --------
    See :doc:`/programme`, and :func:`review`.
    """

    def __init__(
        self, name: str, table: pd.DataFrame, results: dict[str, Result]
    ) -> None:
        self._name = name
        self.table = table
        self.results = results

    @cached_property
    def _prior(self) -> Prior | None:
        with suppress(ValueError):  # too few have finished
            return run_learning(list(self.results.values()))[0]
        return None

    @cached_property
    def impact(self) -> pd.DataFrame:
        """What the experiments that ship add up to."""
        names = self.table.index[self.table["status"] == "ship"]
        cards = (self.results[name].scorecard for name in names)
        shipped = [
            Shipped.of(card.board(), card._primary, self._prior)
            for card in cards
            if card._primary is not None
        ]
        return total_impact(shipped, _LEVEL)

    def _views(self) -> tuple[pd.DataFrame, dict[str, Line], pd.DataFrame, int]:
        lines = {
            name: one._brief().lines(one.decision.arm)[0]
            for name, one in self.results.items()
        }
        prior = self._prior if len(self.impact) else None
        return self.table, lines, self.impact, prior.n_experiments if prior else 0

    def _keys(self) -> dict[str, Any]:
        days = {
            end: self.table[end].dt.strftime("%Y-%m-%d") for end in ("start", "end")
        }
        experiments = records(self.table.assign(**days).reset_index())
        for one in experiments:
            if one["name"] in self.results:
                one["result"] = json.loads(self.results[one["name"]].to_string("json"))
        return {
            "experiments": experiments,
            "impact": records(self.impact.reset_index()),
        }

    def to_string(self, format: str = "text") -> str:
        """Write it as "text", "table", "csv" or "json"."""
        check_option(format, "format", FORMATS)
        if format == "json":
            keys = {"format_version": FORMAT_VERSION, "versions": versions()}
            return json.dumps(keys | self._keys(), indent=2, allow_nan=False)
        if format == "csv":
            return as_csv(self.table.reset_index()).rstrip("\n")
        if format == "table":
            return self.table.drop(columns="reason").to_string(na_rep="")
        return review_text(*self._views())

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return one page with every report in it, and write it to any `path`."""
        check_outputs([("report", path)], [])

        def report_of(name: str) -> list[str]:
            result = self.results[name]
            return body(result._brief(), result._recorded(), result._spelling)

        title = f"Review of {self._name}"
        parts = review_body(*self._views(), report_of)
        return finish(title, [tag("h1", title), *parts], path)

    def __repr__(self) -> str:
        return self.to_string()


def _planned_dates(path: Path) -> dict[str, Any]:
    """Return a saved schedule's first and last day, if it can be read."""
    with suppress(ValueError, OSError):
        settings = Settings(**read_settings(path))
        if settings.schedule is not None:
            windows = read_windows(settings, [], to_utc=False).table
            ends = windows["start"].min(), windows["end"].max() - 1
            days = pd.to_datetime(list(ends), unit="us").normalize()
            return {"start": days[0], "end": days[1]}
    return {}


def _row(result: Result) -> dict[str, Any]:
    decision = result.decision
    card = result.scorecard
    name = card.metrics_[0].name
    row = {"status": decision.status, "outcome": name, "reason": decision.reason}
    if decision.status == "distrusted":
        causes = [one.reason or one for one in distrusting(result.findings)]
        return row | {
            "reason": f"{causes[0].rstrip('.')}." if causes else decision.reason
        }
    if not card.estimators_:
        return row
    figures = result.decisions().loc[(name, decision.arm), _FIGURES]
    if dates := as_dates(card.board().fitted.experiment.days):
        row |= {"start": pd.Timestamp(dates[0]), "end": pd.Timestamp(dates[-1])}
    return row | dict(figures)


def _one(
    path: Path, source: SharedSource, keywords: Mapping[str, Any], spelling: Spelling
) -> tuple[dict[str, Any], Result | None]:
    """Analyse one experiment. Whatever goes wrong is its own row's to say."""
    result = None
    try:
        stored = Settings(**read_settings(path))
        given = dict(keywords)
        if stored.horizon is not None:  # as only the lag model can fit others
            given["alongside"] = path.parent
        result = run_analysis(source, path, given, spelling)
        row = _row(result)
    except NotStartedError:
        row = {"status": "not started", "reason": "The source ends before it starts."}
    except Exception as error:
        is_ours = isinstance(error, ValueError | OSError)
        result = None
        row = {"status": "failed", "reason": str(error) if is_ours else repr(error)}
    return row | _planned_dates(path), result


def run_review(
    folder: FilePath, source: Source, keywords: Mapping[str, Any], spelling: Spelling
) -> Review:
    """Do all that `review` does but write."""
    with errors_spelled(spelling):
        is_folder = isinstance(folder, str | os.PathLike) and os.path.isdir(folder)
        if not (is_folder and (paths := settings_files(folder))):
            raise must_be("The first argument", "a folder of settings files", folder)
        given = parse(keywords, [x for x in names_for("analyze") if x != "alongside"])
        check_outputs([("report", given.pop("report", None))], [source])
        given.pop("format", None)
        if (jobs := given.pop("jobs", None)) == 0:
            raise must_be(setting("jobs"), "a number of workers, or -1", jobs)
    shared = SharedSource(source)
    tasks = (delayed(_one)(path, shared, given, spelling) for path in paths)
    found = Parallel(jobs, require="sharedmem")(tasks)
    names = pd.Index([path.stem for path in paths], name="name")
    table = pd.DataFrame([row for row, _ in found], names, _COLUMNS)
    table = table.astype(dict.fromkeys(_FIGURES, float))
    table = table.assign(
        **{end: pd.to_datetime(table[end]) for end in ("start", "end")}
    )
    pairs = zip(names, found, strict=True)
    results = {name: result for name, (_, result) in pairs if result is not None}
    return Review(Path(folder).resolve().name, table, results)


def review(folder: FilePath, source: Source, **keywords: Any) -> Review:
    """Analyse every experiment in a folder of settings files, against one source.

    Each takes its own markets and days from the source, and those that overlap are
    fitted alongside each other. One that fails stops no other. No warning is raised:
    each result has its own findings.

    Parameters
    ----------
    folder : path
        It holds the files that :meth:`Plan.save` wrote.
    source : path, list of paths, or data frame of shape (n_rows, n_columns)
        As in :func:`analyze`. Experiments that use the same columns share one reading.
    **keywords : dict
        `report` is the page to write, and `jobs` the number of experiments to analyse
        at once. Any other keyword of :func:`analyze` applies to all of them.

    Returns
    -------
    Review
        Each one's status and interval, and the total impact of those that ship.

    Examples
    --------
    >>> import skcqte
    >>> flights = skcqte.datasets.load_flights().frame
    >>> plan = skcqte.plan(
    ...     flights.query("day < '2013-07-01'"), day="day", interval="hour", days=14,
    ...     outcome="delay_minutes", start="2014-03-03", runs=5, seed=0,
    ...     save="gates.toml",
    ... )
    >>> skcqte.review(".", flights).table["status"].to_dict()
    {'gates': 'not started'}
    """
    found = run_review(folder, source, keywords, "keyword")
    if keywords.get("report") is not None:
        found.report(keywords["report"])
    return found
