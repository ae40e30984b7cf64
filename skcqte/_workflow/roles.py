"""Which of a file's columns the flags mean."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from skcqte._scorecard.metric import Metric, metric_meant, splits
from skcqte._scorecard.segments import CALENDAR
from skcqte._sources.sheet import Sheet, name_key
from skcqte._text import show
from skcqte._validation import check_option
from skcqte._workflow.settings import Settings
from skcqte._workflow.states import guess_states
from skcqte.preprocessing._aggregate import STATISTICS


@dataclass(frozen=True)
class Roles:
    """Columns by their names in the file. One that counts rows is not in it."""

    keys: dict[str, str]  # by role
    metrics: list[Metric]
    states: list[str]
    covariates: list[str]
    strata: str | None
    rules: dict[str, tuple[str | None, Any]]  # each value's column, and its statistic
    clocked: bool  # whether the intervals are written as clock times
    by: str | None  # a column, or else a word of the calendar

    @property
    def outcomes(self) -> list[str]:
        """The columns of the metrics, but for percentiles."""
        return _columns([one for one in self.metrics if one.percentile is None])

    @property
    def is_aggregated(self) -> bool:
        """Whether rows are combined."""
        return all(rule for _, rule in self.rules.values())


def counted(name: str) -> str:
    """Name a column that holds counts already, as a saved history does."""
    return f"{name} (count)"


def _rules(o: Settings) -> tuple[str | None, dict[str, str]]:
    """Return --aggregate's statistic for all columns, and those for single ones."""
    parts = [rule.rpartition("=") for rule in o.aggregate or []]
    single = {name_key(name): statistic for name, _, statistic in parts if name}
    return next((s for name, _, s in parts if not name), None), single


def _statistics(o: Settings, values: list[str], others: list[str]) -> dict[str, str]:
    """Return each value's statistic. `others` are the columns of percentiles."""
    default, rules = _rules(o)
    if unused := sorted(rules.keys() - set(map(name_key, [*values, *others]))):
        raise ValueError(
            f"--aggregate names {show(unused[0])}, which is not the outcome, a state "
            "or a covariate."
        )
    if default or others:  # --average settles what a rule for all columns leaves open
        rules = dict.fromkeys(map(name_key, o.average or []), "mean") | rules
    found = {name: rules.get(name_key(name), default or "") for name in values}
    if (o.aggregate or others) and (lacking := [k for k in values if not found[k]]):
        raise ValueError(
            f"--aggregate has no rule for {show(lacking[0])}. Add one, or 'sum' or "
            "'mean' for all other columns."
        )
    for name, rule in found.items():
        if rule:
            check_option(rule, f"In --aggregate, the rule for {show(name)}", STATISTICS)
    return found


def _summed(metric: Metric, rules: dict[str, tuple[str | None, Any]]) -> Metric:
    """Have a ratio of a mean to a total use that column's sum, which `rules` gains."""
    means = [rules[name][1] == "mean" for name in metric.columns if metric.per]
    if sum(means) != 1:
        return metric
    name = metric.columns[means.index(True)]
    rules[f"{name} (sum)"] = name, "sum"
    role: dict[str, Any] = {"column" if means[0] else "per": f"{name} (sum)"}
    return replace(metric, label=metric.name, **role)


def _columns(metrics: list[Metric]) -> list[str]:
    return list(dict.fromkeys(name for metric in metrics for name in metric.columns))


def wanted_names(o: Settings) -> list[str]:
    """Return every name that the flags may mean as a column, besides the keys."""
    parts = [part for name in o.outcome for pair in splits(name) for part in pair]
    parts += [name.rpartition(":")[0].strip() for name in o.outcome if ":" in name]
    places = o.coordinates if len(o.coordinates or []) == 2 else []
    return [
        *o.outcome,
        *parts,
        *map(counted, [*o.outcome, *parts]),
        *(o.states or []),
        *o.covariates,
        *places,
        *filter(None, [o.strata, o.by]),
    ]


def _qualified(
    o: Settings, metrics: list[Metric], statistics: dict[str, str]
) -> list[Metric]:
    """Say which metrics are averages, and which are better when lower."""
    known = {name_key(metric.name) for metric in metrics}
    flagged = {
        "--average": o.average or [],
        "--lower-is-better": o.lower_is_better or [],
    }
    for flag, names in flagged.items():
        if unknown := [name for name in names if name_key(name) not in known]:
            raise ValueError(
                f"{flag} names {show(unknown[0])}, which is not an --outcome."
            )
    averages, lower = (set(map(name_key, names)) for names in flagged.values())
    averages |= {name_key(name) for name, rule in statistics.items() if rule == "mean"}
    return [
        replace(
            metric,
            average=name_key(metric.name) in averages and metric.percentile is None,
            lower_is_better=name_key(metric.name) in lower,
            margin=o.margin / 100,
        )
        for metric in metrics
    ]


def _refuse_repeats(names: list[str], what: str, remedy: str) -> None:
    index = pd.Index(names)
    if index.has_duplicates:
        raise ValueError(
            f"{what} {show(index[index.duplicated()][0])} is given twice. {remedy}"
        )


def find_roles(o: Settings, sheet: Sheet, keys: dict[str, str]) -> Roles:
    """Find the columns other than the keys, and give each one role."""
    counts = {name for name, rule in _rules(o)[1].items() if rule == "count"}

    def has(name: str) -> bool:
        return sheet.has(name) or name_key(name) in counts

    def find(name: str, flag: str) -> str:
        return name if has(name) and not sheet.has(name) else sheet.find(name, flag)

    metrics = []
    for name in o.outcome:
        meant = metric_meant(name, has)
        column, *per = (find(one, "--outcome") for one in meant.columns)
        metrics.append(replace(meant, column=column, per=per[0] if per else None))
    _refuse_repeats(
        [metric.name for metric in metrics], "The outcome", "Give each once."
    )
    outcomes, covariates = (
        _columns(metrics),
        [find(name, "--covariates") for name in o.covariates],
    )
    strata = o.strata
    if strata not in (None, "weekday") or strata in sheet.cells:
        strata = sheet.find(strata, "--strata")
    states = [find(name, "--states") for name in o.states or []]
    if o.states is None and o.horizon is None:
        taken = [
            *keys.values(),
            *covariates,
            strata or "",
            o.by or "",
            *wanted_names(o),
        ]
        states = guess_states(sheet, outcomes, keys.get("treatment"), taken)

    # A denominator, such as the requests, can also be what the others are given.
    measured = list(dict.fromkeys(metric.column for metric in metrics))
    _refuse_repeats(
        [*keys.values(), *measured, *states, *covariates],
        "Column",
        "Give each column one role.",
    )
    _refuse_repeats([*keys.values(), *outcomes], "Column", "Give each column one role.")
    events = [one for one in metrics if one.percentile is not None]
    totals = _columns([one for one in metrics if one.percentile is None])
    values = list(dict.fromkeys([*totals, *states, *covariates]))
    statistics = _statistics(o, values, _columns(events))
    rules: dict[str, tuple[str | None, Any]] = {}
    for name, rule in statistics.items():
        rules[name] = name if sheet.has(name) else None, rule
        if rule == "count" and sheet.has(counted(name)):
            rules[name] = sheet.find(counted(name), "--outcome"), "sum"
    rules |= {one.name: (one.column, one.percentile) for one in events}
    metrics = [_summed(one, rules) for one in _qualified(o, metrics, statistics)]
    clocked = "interval" in keys and ":" in str(sheet.cells[keys["interval"]].iloc[0])
    by = o.by
    if by is not None and (by not in CALENDAR or sheet.has(by)):
        by = sheet.find(by, "--by")
        if by in (keys.get("treatment"), *outcomes):
            raise ValueError(
                f"--by is {show(by)}, which the policy itself decides. Choose what it "
                "cannot change, such as a place."
            )
    return Roles(keys, metrics, states, covariates, strata, rules, clocked, by)
