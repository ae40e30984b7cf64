"""Each setting, declared once: as a keyword, as a flag and in a settings file."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import time, timedelta, tzinfo
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from skcqte._settings.choices import (
    ALTERNATIVES,
    CARRYOVERS,
    DATE_ORDERS,
    DECILES,
    DECIMAL_MARKS,
    EMPTY,
    FAULT_KINDS,
    FORMATS,
    KERNEL_NAMES,
    METHODS,
    SPILLOVERS,
    USUAL_QUANTILES,
    Alternative,
    Carryover,
    DateOrder,
    DecimalMark,
    Empty,
    FaultKind,
    Format,
    KernelName,
    Method,
    Spillover,
)
from skcqte._storage import record


class Frame(Protocol):
    """An eager or lazy data frame, of any library that narwhals knows."""

    @property
    def columns(self) -> object:
        """Its columns."""


class Learnt(Protocol):
    """A `Prior`, which the settings only pass on."""

    @property
    def n_experiments(self) -> int:
        """That it was learnt from."""


Command = Literal["plan", "analyze", "demo"]
FilePath: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = FilePath | Sequence[FilePath] | Frame
Names: TypeAlias = tuple[str, ...] | None
Duration: TypeAlias = str | float | timedelta  # such as "30min"
TimeOfDay: TypeAlias = str | float | time | timedelta  # such as "06:00"


class About(NamedTuple):
    """What a setting is for, and what it takes."""

    group: str
    text: str
    kind: str | tuple[str, ...]  # the word for its value in the help, or its choices
    many: bool
    commands: tuple[Command, ...]


def _group(title: str, *commands: Command) -> Callable[..., Any]:
    """Return what declares a setting under a title of the help."""

    def declare(
        kind: str | tuple[str, ...],
        text: str,
        default: object = None,
        *,
        many: bool = False,
    ) -> Any:
        about = About(title, text, kind, many, commands)
        return field(default=default, metadata={"about": about})

    return declare


_metrics = _group("metrics", "plan", "analyze")
_keys = _group("keys: a timestamp, or a day and an interval", "plan", "analyze")
_arms = _group("arms", "analyze")
_schedule = _group("arms", "plan", "analyze")
_model = _group("the model", "plan", "analyze")
_history = _group("the model", "analyze")
_vcdp = _group("the VCDP models, which serve if there is no horizon", "analyze")
_reading = _group("reading, if a file leaves it open", "plan", "analyze")
_plan = _group("the plan", "plan")
_test = _group("the test", "analyze", "demo")
_output = _group("running and output", "plan", "analyze", "demo")


@record("settings")
@dataclass(frozen=True)
class Settings:
    """All that `plan` and `analyze` can be told, besides their source."""

    outcome: tuple[str, ...] = _metrics(
        "column",
        "a column, a ratio such as completed/requests, bad days as in income:day:p10, "
        "the typical hour as in income:typical, a percentile of events such as "
        "delay:p90, or of units' days such as fare:driver:p10. The first is primary, "
        "and the others are guardrails",
        (),
        many=True,
    )
    average: Names = _metrics(
        "column", "outcomes to average over the day, not to sum", many=True
    )
    lower_is_better: Names = _metrics(
        "column", "outcomes in which a fall is a gain", many=True
    )
    margin: float = _metrics(
        "percent", "a change too small to matter, in per cent", 1.0
    )
    guardrail_margin: Names = _metrics(
        "rule",
        "the most harm, in per cent, that a guardrail must be shown to lie within: one "
        "number for all, or OUTCOME=2",
        many=True,
    )
    by: str | tuple[str, ...] | None = _metrics(
        "column",
        "split the result by columns, weekday, hour or week, and look for a rule for "
        "where and when to run the policy. A column of numbers is cut into bands",
        many=True,
    )

    timestamp: str | None = _keys("column", "the column of times")
    day: str | None = _keys("column", "the column of days")
    interval: str | None = _keys("column", "the column of the intervals of a day")
    region: str | None = _keys("column", "the column of regions")
    market: str | None = _keys(
        "column", "the column of markets: places between which no effect passes"
    )
    holdout: Names = _keys(
        "label", "markets that keep the old policy throughout", many=True
    )
    freq: Duration | None = _keys(
        "length", "the length of an interval: by default the rows', or 1h"
    )
    day_start: TimeOfDay | None = _keys(
        "time", "when a day starts: by default 00:00, or when an overnight market opens"
    )
    timezone: str | tzinfo | Mapping[str, str | tzinfo] | None = _keys(
        "zone",
        "the market's zone, such as Europe/Berlin. Times with no offset are taken to "
        "be in it. Markets can each have one, as in "
        "nyc=America/New_York,rome=Europe/Rome",
    )
    between: tuple[TimeOfDay, ...] | None = _keys(
        "time", "two times: keep only that part of the day", many=True
    )
    aggregate: Names = _keys(
        "rule",
        "how to combine rows: sum or mean for all columns, or COLUMN=sum, COLUMN=mean, "
        "NAME=count",
        many=True,
    )
    weight: str | None = _keys(
        "column",
        "the column of how many events each row stands for, as in a histogram",
    )
    exclude_days: Names = _keys("day", "days to leave out", many=True)
    empty: Empty | None = _keys(
        EMPTY,
        "what an interval with no rows is: by default zero for events while the market "
        "is open, and otherwise absent",
    )

    treatment: str | None = _arms("column", "the column that says which policy ran")
    control: str | None = _arms("label", "the old policy, unless arms are 0/1")
    schedule: Source | None = _schedule(
        "table", "the schedule, which a plan writes and an analysis takes the arms from"
    )
    alongside: tuple[Source, ...] | None = _schedule(
        "experiment",
        "other experiments that run at the same time: settings files or a folder of "
        "them, schedules, or columns of the export",
        many=True,
    )
    only: Names = _schedule(
        "condition",
        "the new arm runs the policy only where these hold, such as hour=16..20 "
        "market=Rome: the experiment tests that rule",
        many=True,
    )
    design: str | None = _arms(
        "name",
        "how the schedule was drawn, such as 'drifting 3', as a plan records it: a "
        "test re-randomises by it",
    )
    burn_in: Duration | None = _arms("length", "drop rows this soon after a switch")
    planned_days: int | None = _arms(
        "count",
        "the experiment's full length, for a look before its end: by default the "
        "schedule's",
    )
    extended_from: tuple[int, ...] | None = _arms(
        "count",
        "the lengths at which the experiment was looked at and then made longer, as "
        "extend records them",
        many=True,
    )
    accept: tuple[FaultKind, ...] | None = _arms(
        FAULT_KINDS,
        "faults that you have looked into: they are still reported, and the result "
        "keeps its verdict",
        many=True,
    )

    horizon: Duration | None = _model(
        "lags",
        "auto, or how many later intervals an arm can reach, or a length such as 2h. A "
        "plan's default is auto",
    )
    reach: Duration | None = _model(
        "lags",
        "for auto, a generous bound on that, such as 12h or 2d: by default a third "
        "of a day",
    )
    prior: Learnt | FilePath | Mapping[str, object] | None = _model(
        "prior",
        "for auto, a prior that was learnt from past experiments, or its file",
    )
    across_days: bool | None = _model(
        "yes/no",
        "whether effects cross midnight: by default, if the times fill the day",
    )
    spillover: Spillover = _model(
        SPILLOVERS, "how far an effect reaches across regions", "unknown"
    )
    neighbors: Source | None = _model(
        "table", "a table whose first two columns are pairs of neighbours"
    )
    covariates: tuple[str, ...] = _model(
        "column", "what the policy cannot change", (), many=True
    )
    states: Names = _model(
        "column",
        "what the policy may change for later intervals: by default none with a "
        "horizon, and otherwise a guess",
        many=True,
    )
    history: Source | None = _history("table", "earlier days, for a forecast")

    carryover: Carryover | None = _vcdp(
        CARRYOVERS,
        "what carries the effect through the states: their response to the schedule, "
        "or the paper's state model. By default the schedule, wherever it shows that",
    )
    bandwidth: float = _vcdp("number", "over time", 0.1)
    state_bandwidth: float = _vcdp("number", "of the state model", 0.0)
    spatial_bandwidth: float = _vcdp("number", "over space", 0.2)
    kernel: KernelName = _vcdp(KERNEL_NAMES, "of the smoothers", "epanechnikov")
    coordinates: tuple[Source, ...] | None = _vcdp(
        "places",
        "two columns, longitude and latitude, or a table with the region first and "
        "those two last",
        many=True,
    )
    neighbor_states: bool = _vcdp("switch", "add the neighbours' mean state", False)

    date_order: DateOrder | None = _reading(
        DATE_ORDERS, "the order of day, month and year"
    )
    decimal: DecimalMark | None = _reading(DECIMAL_MARKS, "the decimal mark")
    encoding: str | None = _reading("name", "such as cp1252")
    sheet: str | None = _reading("name", "the name of a workbook's sheet")

    days: tuple[int, ...] = _plan(
        "count", "the length to run, then others to compare", (14, 28), many=True
    )
    effect: float = _plan(
        "percent", "the total to find, in per cent of the outcome", 2.0
    )
    power: float = _plan("number", "at which a total counts as detectable", 0.8)
    runs: int = _plan("count", "simulated experiments for each design and length", 200)
    start: str | None = _plan("day", "the experiment's first day, such as 2024-04-22")
    save: FilePath | None = _plan(
        "file", "write a settings file for the analysis, with the schedule beside it"
    )
    overwrite: bool = _plan(
        "switch", "replace a schedule or settings file that differs", False
    )

    quantiles: tuple[float | Literal["mean"], ...] = _test(
        "quantile", "numbers between 0 and 1, or mean", DECILES, many=True
    )
    method: Method = _test(METHODS, "how p-values are made", "bootstrap")
    strata: str | None = _test(
        "column", "permute within this column's values, or within weekday"
    )
    alternative: Alternative = _test(ALTERNATIVES, "what p-values test for", "greater")
    confidence_level: float = _test(
        "number", "of the confidence or credible intervals", 0.95
    )
    resamples: int = _test("count", "the number of replicates", 999)

    seed: int | None = _output("count", "by default it is drawn, and reported")
    jobs: int | None = _output("count", "workers, or -1 for all cores")
    format: Format = _output(FORMATS, "how the result prints", "text")
    report: FilePath | None = _output("file", "also write an HTML report")


ABOUT: dict[str, About] = {one.name: one.metadata["about"] for one in fields(Settings)}
SMOOTHING = (
    "bandwidth",
    "state_bandwidth",
    "kernel",
    "spatial_bandwidth",
    "neighbor_states",
)
DEFAULTS: dict[Command, dict[str, object]] = {
    "plan": {"horizon": "auto"},
    "analyze": {},
    "demo": {"seed": 0, "quantiles": USUAL_QUANTILES},
}


def names_for(command: Command) -> list[str]:
    """Return the settings that a command takes."""
    return [name for name, about in ABOUT.items() if command in about.commands]


def default_of(name: str, command: Command) -> object:
    """Return a setting's default in a command."""
    return DEFAULTS[command].get(name, getattr(Settings, name))
