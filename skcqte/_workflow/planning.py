"""From a history to a schedule, and to the settings that will analyse it."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from skcqte._findings import serious, worded
from skcqte._output import as_csv
from skcqte._sources.source import is_path
from skcqte._storage import public
from skcqte._validation import emit, resolve_seed
from skcqte._workflow import calendar
from skcqte._workflow.history import forecast_columns
from skcqte._workflow.model import lag_model, note_rates, without_gaps
from skcqte._workflow.outputs import check_outputs, refuse_replacing, write_records
from skcqte._workflow.roles import counted
from skcqte._workflow.schedule import start_times
from skcqte._workflow.settings import (
    USUAL_QUANTILES,
    Settings,
    as_keywords,
    default_of,
    errors_worded,
    names_for,
    with_keywords,
)
from skcqte._workflow.settings_file import as_toml, resolve
from skcqte._workflow.table import Table, read_table
from skcqte._workflow.views import Printable, records
from skcqte.design import Recommendation
from skcqte.design._recommend import recommend
from skcqte.preprocessing._clock import MINUTE
from skcqte.report._plan import Advice

_MODEL = (
    "horizon",
    "reach",
    "across_days",
    "day",
    "interval",
    "region",
    "covariates",
    "neighbors",
    "spillover",
)
_NOT_SAVED = (
    "save",
    "overwrite",
    "report",
    "format",
    "jobs",
    "exclude_days",
    "runs",
    "sheet",
    "encoding",
    "decimal",
)
_NEEDS_START = "To write a schedule, give its first day in --start."


def _relative(path: Any, folder: Path) -> str:
    return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()


@public("skcqte")
class Plan(Printable):
    """What :func:`plan` recommends. It prints as that advice, and the alternatives.

    Attributes
    ----------
    schedule : DataFrame of shape (n_days * n_intervals * n_regions, 2 to 4)
        `timestamp` in the market's zone, any `region`, and `treatment` as 0 or 1. With
        no `start`, or slots that are not hours, it has `day` and `interval` instead.
    recommendation : Recommendation
        The design, and the figures of every alternative.
    alternatives : DataFrame
        Those figures, as in :class:`~skcqte.design.Recommendation`.
    findings : list of Finding
        All that was dropped, filled or assumed.
    warnings : list of str
        Their texts.
    settings : dict
        Every setting, as it was used.
    seed : int
        The seed that repeats it, and its schedule.

    Examples
    --------
    >>> import skcqte
    >>> plan = skcqte.plan(
    ...     skcqte.datasets.load_flights().frame, day="day", interval="hour",
    ...     outcome="delay_minutes", days=14, start="2027-03-01", runs=5, seed=0,
    ... )
    >>> [path.name for path in plan.save("experiment.toml")]
    ['experiment-schedule.csv', 'experiment-history.csv', 'experiment.toml']
    """

    command = "plan"
    schedule: pd.DataFrame
    recommendation: Recommendation
    _o: Settings
    _table: Table
    _history: Any  # the source, if it is a path

    @property
    def alternatives(self) -> pd.DataFrame:
        """The figures of every design and length."""
        return self.recommendation.alternatives

    def _advice(self) -> Advice:
        o = self._o
        name = self._table.roles.metrics[0].name
        dated = self.schedule.iloc[[0, -1], 0] if o.start else None
        return Advice(
            self.recommendation, o, name, self._table.length, dated, self._reword
        )

    def _text(self) -> str:
        return self._advice().as_lines()

    def explain(self) -> str:
        """Return the advice in words, with any table of the regions."""
        return self._advice().as_lines(with_table=False)

    def _repr_html_(self) -> str:
        return self._advice().as_html()

    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.alternatives, self._advice().alternatives()

    def _keys(self) -> dict[str, Any]:
        choices = self.recommendation.choices
        more = {} if choices is None else {"choices": records(choices)}
        return {"findings": self._advice().sentences(), **more}

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the plan as one page of HTML, and write it if there is a `path`."""
        with errors_worded(self._reword):
            check_outputs({"--report": path}, [self._history])
        recorded = {**self.recorded, "seed": self.seed}
        return self._advice().page(self.findings, recorded, path)

    def _schedule_text(self) -> str:
        if self._o.start is None:
            raise ValueError(_NEEDS_START)
        return as_csv(calendar.as_written(self.schedule))

    def _history_text(self) -> str:
        """Write the history's intervals so that the same settings read them."""
        table, keys = self._table, self._table.roles.keys
        frame, names = table.frame, forecast_columns(table)
        if stamp := keys.get("timestamp"):
            frame = frame.assign(
                **{stamp: start_times(frame["day"], frame["interval"])}
            )
        counts = {n: counted(n) for n in names if table.roles.rules[n][1] == "count"}
        return (
            frame[[*keys.values(), *names]]
            .rename(columns=counts)
            .to_csv(index=False, lineterminator="\n")
        )

    def save(
        self, path: str | os.PathLike[str] | None, *, overwrite: bool = False
    ) -> list[Path]:
        """Write the settings that :func:`analyze` needs, with the schedule beside them.

        A history or neighbours from outside the file's folder are written there too, so
        that the folder can be moved.

        Parameters
        ----------
        path : path
            The TOML file. With None, only the `schedule` of the settings is written.
        overwrite : bool, default=False
            Whether to replace files that have other content.

        Returns
        -------
        list of Path
            The files.
        """
        with errors_worded(self._reword):
            if path is None:
                texts = {Path(self._o.schedule): self._schedule_text()}
            else:
                texts = self._files(Path(path))
            flags = ["--schedule", *map(str, list(texts)[1:-1]), "--save"]
            check_outputs(
                dict(zip(flags, texts, strict=False)),
                [self._history, self._o.neighbors],
            )
            write_records(texts, overwrite)
        return list(texts)

    def _files(self, path: Path) -> dict[Path, str]:
        o, table, folder = self._o, self._table, path.parent
        values = {
            name: getattr(o, name)
            for name in names_for("plan")
            if name not in _NOT_SAVED
            and getattr(o, name) is not default_of(name, "analyze")
        }
        values |= {"days": o.days[0], "seed": self.seed, "quantiles": USUAL_QUANTILES}
        if o.timestamp is not None:
            length = f"{(table.length or 0) / MINUTE:g}min"
            values |= {
                "timezone": table.zone and str(table.zone),
                "freq": o.freq or length,
            }
        schedule = Path(o.schedule or path.with_name(f"{path.stem}-schedule.csv"))
        texts, values["schedule"] = (
            {schedule: self._schedule_text()},
            _relative(schedule, folder),
        )
        sources = {"history": self._history, "neighbors": o.neighbors}
        by_hand = o.exclude_days or o.sheet or o.encoding or o.decimal
        for name, source in sources.items():
            if name == "neighbors" and source is None:
                continue
            inside = is_path(source) and Path(source).is_file() and not by_hand
            if not (inside and Path(source).resolve().is_relative_to(folder.resolve())):
                source = path.with_name(f"{path.stem}-{name}.csv")
                pairs = pd.DataFrame(
                    table.settings.get("neighbors", []), columns=["region", "neighbor"]
                )
                texts[source] = (
                    self._history_text()
                    if name == "history"
                    else pairs.to_csv(index=False, lineterminator="\n")
                )
            values[name] = _relative(source, folder)
        return texts | {path: as_toml(values)}


def run_plan(
    source: Any, path: Any, keywords: Mapping[str, Any], reword: Callable[[str], str]
) -> Plan:
    """Do all that `plan` does but warn and write. `reword` names the settings."""
    with errors_worded(reword):
        o, overridden = resolve("plan", path, keywords)
        outputs = {"--report": o.report, "--schedule": o.schedule, "--save": o.save}
        check_outputs(outputs, [source, o.neighbors])
        start, records = calendar.first_day(o.start), [o.schedule, o.save]
        if start is None and any(one is not None for one in records):
            raise ValueError(_NEEDS_START)
        if o.seed is None and not o.overwrite:  # a new draw is sure to differ
            for one in filter(None, records):
                refuse_replacing(Path(one))
        unused = dict.fromkeys(
            [
                "schedule",
                "treatment",
                "history",
                "burn_in",
                "by",
                "strata",
                "coordinates",
            ]
        )
        table, remarks = (
            read_table(replace(o, states=[], **unused), source),
            list[str](),
        )
        metric, model = (
            table.roles.metrics[0],
            lag_model(o, table, remarks).get_params(),
        )
        if metric.kind in ("ratio", "percentile"):
            raise ValueError(
                "A plan is sized for the first --outcome, which cannot be a "
                f"{metric.kind}. Put first a sum or an average that moves with it."
            )
        frame = without_gaps(table).dropna(subset=metric.column)
        seed = resolve_seed(o.seed)
        found = recommend(
            frame,
            frame[metric.column],
            list(o.days),
            {name: model[name] for name in _MODEL},
            effect=o.effect / 100,
            power=o.power,
            n_runs=o.runs,
            n_jobs=o.jobs,
            random_state=seed,
            verbose=sys.stderr.isatty(),
        )
        schedule = (
            found.schedule
            if start is None
            else calendar.dated(found.schedule, table, start)
        )
    notes = [*overridden, *table.notes, *note_rates(table), *found.warnings]
    result = Plan(o, source, seed, worded(notes, reword), reword)
    result.schedule, result.recommendation = schedule, found
    result._o, result._table = o, table
    result._history, result.remarks = (
        source if is_path(source) else None,
        list(map(reword, remarks)),
    )
    return result


def write_plan(result: Plan) -> list[Path]:
    """Write the files that a plan's settings name."""
    o, written = result._o, []
    if o.save is not None or o.schedule is not None:
        written = result.save(o.save, overwrite=o.overwrite)
    if o.report is not None:
        result.report(o.report)
    return [*written, *filter(None, [o.report])]


@with_keywords("plan")
def plan(source: Any, *, settings: Any = None, **keywords: Any) -> Plan:
    """Take a history to a schedule, by trying designs on its own days.

    The keywords are the flags of ``skcqte plan``. The first outcome sizes the
    experiment, and :meth:`Plan.save` keeps them all for :func:`analyze`.

    Parameters
    ----------
    source : path, list of paths, or data frame of shape (n_rows, n_columns)
        Past days with no experiment, in any form that :func:`analyze` takes. It needs
        the experiment's length and one week more, and at best four weeks more.
    settings : path, default=None
        An earlier plan's file, to start from.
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
    result = run_plan(source, settings, keywords, as_keywords)
    emit(serious(result.findings))
    write_plan(result)
    return result
