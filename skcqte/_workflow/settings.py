"""Each setting, declared once: as a keyword, as a flag and in a settings file."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skcqte._engine.inference import ALTERNATIVES, METHODS
from skcqte._estimators.lag_settings import SPILLOVERS
from skcqte._estimators.spatiotemporal import SpatioTemporalVCDP
from skcqte._estimators.sweep import DECILES
from skcqte._text import as_text, show, suggest
from skcqte._validation import check_option
from skcqte._vcdp.smoothing import KERNELS
from skcqte.preprocessing._digits import DATE_ORDERS

Function = TypeVar("Function", bound=Callable[..., Any])
FORMATS = ("text", "table", "csv", "json")
USUAL_QUANTILES = ("mean", 0.1, 0.5, 0.9)  # that a saved plan asks for
_SMOOTHING = (
    "bandwidth",
    "state_bandwidth",
    "kernel",
    "spatial_bandwidth",
    "neighbor_states",
)
VCDP_DEFAULTS = {name: getattr(SpatioTemporalVCDP(), name) for name in _SMOOTHING}


class About(NamedTuple):
    """What a setting is for, and what it takes."""

    group: str
    text: str
    kind: Any  # a word in `_KINDS`, or a tuple of choices
    many: bool
    commands: tuple[str, ...]


def _group(title: str, *commands: str) -> Callable[..., Any]:
    def declare(
        kind: Any, text: str, default: Any = None, many: bool = False, only: str = ""
    ) -> Any:
        about = About(title, text, kind, many, (only,) if only else commands)
        return field(default=default, metadata={"about": about})

    return declare


_metrics = _group("metrics", "plan", "analyze")
_keys = _group("keys: a timestamp, or a day and an interval", "plan", "analyze")
_arms = _group("arms", "analyze")
_model = _group("the model", "plan", "analyze")
_vcdp = _group("the VCDP models, which serve if there is no horizon", "analyze")
_reading = _group("reading, if a file leaves it open", "plan", "analyze")
_plan = _group("the plan", "plan")
_test = _group("the test", "analyze", "demo")
_run = _group("running and output", "plan", "analyze", "demo")


@dataclass(frozen=True)
class Settings:
    """All that `plan` and `analyze` can be told, besides their source."""

    outcome: Any = _metrics(
        "column",
        "a column, a ratio such as completed/requests, or a percentile of events such "
        "as delay:p90. The first is primary, and the others are guardrails",
        (),
        True,
    )
    average: Any = _metrics(
        "column", "outcomes to average over the day, not to sum", None, True
    )
    lower_is_better: Any = _metrics(
        "column", "outcomes in which a fall is a gain", None, True
    )
    margin: Any = _metrics("percent", "a change too small to matter, in per cent", 1.0)
    by: Any = _metrics("column", "split the result by a column, weekday, hour or week")

    timestamp: Any = _keys("column", "the column of times")
    day: Any = _keys("column", "the column of days")
    interval: Any = _keys("column", "the column of the intervals of a day")
    region: Any = _keys("column", "the column of regions")
    freq: Any = _keys(
        "length", "the length of an interval: by default the rows', or 1h"
    )
    day_start: Any = _keys("time", "when a day starts: by default 00:00")
    timezone: Any = _keys(
        "zone",
        "the market's zone, such as Europe/Berlin. Times with no offset are taken to "
        "be in it",
    )
    between: Any = _keys(
        "time", "two times: keep only that part of the day", None, True
    )
    aggregate: Any = _keys(
        "rule",
        "how to combine rows: sum or mean for all columns, or COLUMN=sum, COLUMN=mean, "
        "NAME=count",
        None,
        True,
    )
    exclude_days: Any = _keys("day", "days to leave out", None, True)
    empty: Any = _keys(
        ("absent", "zero"),
        "what an interval with no rows is: by default zero for events while the market "
        "is open, and otherwise absent",
    )

    treatment: Any = _arms("column", "the column that says which policy ran")
    control: Any = _arms("label", "the old policy, unless arms are 0/1")
    schedule: Any = _group("arms", "plan", "analyze")(
        "table", "the schedule, which a plan writes and an analysis takes the arms from"
    )
    burn_in: Any = _arms("length", "drop rows this soon after a switch")
    planned_days: Any = _arms(
        "count",
        "the experiment's full length, for a look before its end: by default the "
        "schedule's",
    )

    horizon: Any = _model(
        "lags",
        "auto, or how many later intervals an arm can reach, or a length such as 2h. A "
        "plan's default is auto",
    )
    reach: Any = _model(
        "lags", "for auto, a generous bound on that: by default a third of a day"
    )
    across_days: Any = _model(
        "yes/no",
        "whether effects cross midnight: by default, if the times fill the day",
    )
    spillover: Any = _model(
        SPILLOVERS, "how far an effect reaches across regions", "unknown"
    )
    neighbors: Any = _model(
        "table", "a table whose first two columns are pairs of neighbours"
    )
    covariates: Any = _model("column", "what the policy cannot change", (), True)
    states: Any = _model(
        "column",
        "what the policy may change for later intervals: by default none with a "
        "horizon, and otherwise a guess",
        None,
        True,
    )
    history: Any = _model("table", "earlier days, for a forecast", only="analyze")

    bandwidth: Any = _vcdp("number", "over time", VCDP_DEFAULTS["bandwidth"])
    state_bandwidth: Any = _vcdp(
        "number", "of the state model", VCDP_DEFAULTS["state_bandwidth"]
    )
    spatial_bandwidth: Any = _vcdp(
        "number", "over space", VCDP_DEFAULTS["spatial_bandwidth"]
    )
    kernel: Any = _vcdp(tuple(KERNELS), "of the smoothers", VCDP_DEFAULTS["kernel"])
    coordinates: Any = _vcdp(
        "places",
        "two columns, longitude and latitude, or a table with the region first and "
        "those two last",
        None,
        True,
    )
    neighbor_states: Any = _vcdp("switch", "add the neighbours' mean state", False)

    date_order: Any = _reading(tuple(DATE_ORDERS), "the order of day, month and year")
    decimal: Any = _reading((".", ","), "the decimal mark")
    encoding: Any = _reading("name", "such as cp1252")
    sheet: Any = _reading("name", "the name of a workbook's sheet")

    days: Any = _plan(
        "count", "the length to run, then others to compare", (14, 28), True
    )
    effect: Any = _plan("percent", "the total to find, in per cent of the outcome", 2.0)
    power: Any = _plan("number", "at which a total counts as detectable", 0.8)
    runs: Any = _plan("count", "simulated experiments for each design and length", 200)
    start: Any = _plan("day", "the experiment's first day, such as 2024-04-22")
    save: Any = _plan(
        "file", "write a settings file for the analysis, with the schedule beside it"
    )
    overwrite: Any = _plan(
        "switch", "replace a schedule or settings file that differs", False
    )

    quantiles: Any = _test(
        "level", "numbers between 0 and 1, or mean", tuple(DECILES), True
    )
    method: Any = _test(METHODS, "how p-values are made", "bootstrap")
    strata: Any = _test(
        "column", "permute within this column's values, or within weekday"
    )
    alternative: Any = _test(ALTERNATIVES, "what p-values test for", "greater")
    confidence_level: Any = _test("number", "of the ranges", 0.95)
    resamples: Any = _test("count", "the number of replicates", 999)

    seed: Any = _run("count", "by default it is drawn, and reported")
    jobs: Any = _run("count", "workers, or -1 for all cores")
    format: Any = _run(FORMATS, "how the result prints", "text")
    report: Any = _run("file", "also write an HTML report")


ABOUT: dict[str, About] = {one.name: one.metadata["about"] for one in fields(Settings)}
DEFAULTS = {
    "plan": {"horizon": "auto"},
    "analyze": dict[str, Any](),
    "demo": {"seed": 0, "quantiles": USUAL_QUANTILES},
}


def names_for(command: str) -> list[str]:
    """Return the settings that a command takes."""
    return [name for name, about in ABOUT.items() if command in about.commands]


def default_of(name: str, command: str) -> Any:
    """Return a setting's default in a command."""
    return DEFAULTS[command].get(name, getattr(Settings, name))


def flag(name: str) -> str:
    """Return a keyword's flag."""
    return f"--{name.replace('_', '-')}"


def _one(name: str, kind: Any, value: Any) -> Any:
    """Check one value, and give it the type that the flag would have."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if isinstance(kind, tuple):
        check_option(value, flag(name), kind)
    elif kind in ("yes/no", "switch"):
        value = (
            {"yes": True, "no": False}.get(value, value)
            if isinstance(value, str)
            else value
        )
        check_option(value, flag(name), [False, True])
        return bool(value)
    elif kind == "count":
        if not (is_number and isinstance(value, Integral)):
            raise ValueError(f"{flag(name)} must be a whole number, got {show(value)}.")
        return int(value)
    elif kind in ("number", "percent", "level"):
        text = (
            str(value).strip().casefold().removesuffix("%" if kind == "percent" else "")
        )
        try:
            return text if kind == "level" and text == "mean" else float(text)
        except ValueError:
            raise ValueError(
                f"{flag(name)} must be a number, got {show(value)}."
            ) from None
    elif kind in ("column", "label", "name", "day", "rule") or (
        kind == "lags" and is_number
    ):
        return as_text(value)
    return value


def checked(given: Mapping[str, Any], command: str | None) -> dict[str, Any]:
    """Check the names and types of some settings. None stands for one not given."""
    known, result = names_for(command) if command else list(ABOUT), {}
    for name, value in given.items():
        if name not in known:
            raise ValueError(
                f"There is no setting {show(name)}. {suggest(name, known)}"
            )
        about = ABOUT[name]
        if value is None:
            continue
        if about.kind == "rule" and isinstance(value, Mapping):
            value = [f"{column}={rule}" for column, rule in value.items()]
        if about.many:
            listed = isinstance(value, list | tuple | range | np.ndarray)
            result[name] = [
                _one(name, about.kind, v) for v in (value if listed else [value])
            ]
        else:
            result[name] = _one(name, about.kind, value)
    return result


_QUOTED = r"(?<!\w)'[^']*'"  # a user's own text, which stays as it is
_NAMES = "|".join(sorted(ABOUT, key=len, reverse=True))


def as_keywords(text: str) -> str:
    """Name the settings in a message as Python does."""

    def reword(found: re.Match[str]) -> str:
        name = (found[1] or "").replace("-", "_")
        if name not in (*ABOUT, "settings"):
            return found[0]
        return f'{name}="{found[2]}"' if found[2] else name

    return re.sub(
        rf"{_QUOTED}|--([a-z-]+[a-z])(?: (auto|mean|city|local|unknown)\b)?",
        reword,
        text,
    )


def as_flags(text: str) -> str:
    """Name the settings in a message as the command line does."""

    def reword(found: re.Match[str]) -> str:
        name = found[1] or found[3] or found[4] or found[5]
        if name not in ABOUT:
            return found[0]
        value = {"True": "yes", "False": "no"}.get(found[2], found[2] or "").strip(
            "'\""
        )
        return f"{flag(name)} {value}".strip()

    patterns = [
        rf"""(?<![-\w(])({_NAMES})=("\w+"|'\w+'|\w+)""",
        r"(?<![-\w])([a-z]+_[a-z]+)\b",
        rf"(?:(?<=[Ss]et )|(?<=Raise )|(?<=Lower )|(?<=Check ))({_NAMES})\b",
        rf"^({_NAMES})(?= must|,| is )",
    ]
    return re.sub("|".join([_QUOTED, *patterns]), reword, text)


@contextmanager
def errors_worded(reword: Callable[[str], str]) -> Iterator[None]:
    """Name the settings in any error as the caller does."""
    try:
        yield
    except ValueError as error:
        error.args = (reword(str(error)),)
        raise


def with_keywords(command: str) -> Callable[[Function], Function]:
    """Show a function's settings in its signature, and in its docstring."""

    def describe(function: Any) -> Any:
        signature, lines = inspect.signature(function), []
        parameters = list(signature.parameters.values())[:-1]
        for name in names_for(command):
            default, about = default_of(name, command), ABOUT[name]
            only = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, only, default=default))
            kind = (
                about.kind
                if isinstance(about.kind, str)
                else " or ".join(map(repr, about.kind))
            )
            text = f"{about.text[0].upper()}{about.text[1:]}."
            lines.append(
                f"{name} : {kind}{' or list' * about.many}, default={default!r}"
            )
            lines += textwrap.wrap(
                text, 80, initial_indent="    ", subsequent_indent="    "
            )
        function.__signature__ = signature.replace(parameters=parameters)
        doc = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = doc.replace("**keywords", "\n".join(lines))
        return function

    return describe
