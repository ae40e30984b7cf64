"""Which of a sheet's columns the settings mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._messages import message, setting
from skcqte._settings.choices import CALENDAR
from skcqte._settings.declared import Names, Settings
from skcqte._settings.times import as_hours
from skcqte._sources.sheet import Sheet, name_key
from skcqte._table.metrics import DAY, Metric, metric_meant, splits
from skcqte._table.segments import names_in
from skcqte._table.shares import is_column
from skcqte._table.states import guess_states
from skcqte._table.tallies import FUNCTIONS, Statistic
from skcqte._table.unnamed import find_id, find_logs, find_units
from skcqte._text import show
from skcqte._validation import check_option, must_be
from skcqte.exceptions import InputError

_KEYS = ("day", "interval", "timestamp", "market", "region", "treatment")


class NoOutcomeError(InputError):
    """A source lacks a column of one outcome."""

    def __init__(self, text: str, outcome: str = "") -> None:
        super().__init__(text)
        self.outcome = outcome


@dataclass(frozen=True)
class Roles:
    """Columns by their names in the sheet. One that counts rows is not in it."""

    keys: dict[str, str]  # by role
    metrics: list[Metric]
    states: list[str]
    covariates: list[str]
    strata: str | None
    by: Sequence[str]  # columns, or else words of the calendar
    statistics: list[Statistic] | None  # None if the rows are not to be combined
    logs: Sequence[str] = ()  # that may hold the arm, beside a schedule
    id: str | None = None  # of the events
    others: Sequence[str] = ()  # that hold other experiments' arms
    weight: str | None = None  # of the events that each row stands for
    units: Sequence[str] = ()  # that say what a row's value measures

    @property
    def outcomes(self) -> list[str]:
        """The columns of the metrics, but for percentiles of events or units."""
        return _columns([one for one in self.metrics if one.kind != "percentile"])

    @property
    def by_unit(self) -> Metric | None:
        """The first percentile of units' days, which makes each day one interval."""
        return next((one for one in self.metrics if one.is_of_units), None)

    @property
    def values(self) -> list[str]:
        """Those, and the states and covariates."""
        return list(dict.fromkeys([*self.outcomes, *self.states, *self.covariates]))

    def sources(self, metrics: Sequence[Metric]) -> list[Any]:
        """Return the source's own columns behind some metrics."""
        made_from = {one.name: one.column for one in self.statistics or []}
        return [made_from.get(name, name) for name in _columns(metrics)]

    def function(self, name: str) -> str | None:
        """Return how a column of the table was aggregated, if it was."""
        found = (one.function for one in self.statistics or [] if one.name == name)
        return next(found, None)


def count_column(name: str) -> str:
    """Name a column that holds counts already, as a saved history does."""
    return f"{name} (count)"


def _columns(metrics: Sequence[Metric]) -> list[str]:
    return list(dict.fromkeys(name for metric in metrics for name in metric.columns))


def _given_keys(settings: Settings) -> dict[str, str]:
    names = {role: getattr(settings, role) for role in _KEYS}
    return {role: name for role, name in names.items() if name is not None}


def find_keys(settings: Settings, sheet: Sheet) -> dict[str, str]:
    """Return the columns of the times, the region and the arm, by role."""
    given = _given_keys(settings)
    return {role: sheet.find(name, setting(role)) for role, name in given.items()}


def wanted_names(settings: Settings) -> list[str]:
    """Return every name that the settings may mean as a column."""
    outcomes = settings.outcome
    stems = [pair[0] for name in outcomes for pair in splits(name, ":")]
    units = [pair[1] for stem in stems for pair in splits(stem, ":")]
    parts = [
        part for name in [*outcomes, *stems] for pair in splits(name) for part in pair
    ]
    parts += [*stems, *(unit for unit in units if unit.casefold() != DAY)]
    coordinates = settings.coordinates or ()
    return [
        *_given_keys(settings).values(),
        *outcomes,
        *parts,
        *map(count_column, [*outcomes, *parts]),
        *(settings.states or ()),
        *settings.covariates,
        *map(str, filter(is_column, settings.alongside or ())),
        *(map(str, coordinates) if len(coordinates) == 2 else ()),
        *filter(None, [settings.strata, settings.weight]),
        *map(str, names_in(settings.by)),
    ]


def without_outcome(settings: Settings, outcome: str) -> Settings:
    """Return the settings less one outcome, and all that they say of it alone."""
    others = tuple(name for name in settings.outcome if name != outcome)
    fewer = replace(settings, outcome=others)
    still_wanted = {"", *map(name_key, wanted_names(fewer))}

    def kept(names: Names, column: Callable[[str], str] = str) -> Names:
        return names and tuple(n for n in names if name_key(column(n)) in still_wanted)

    margins = settings.guardrail_margin if len(others) > 1 else None
    return replace(
        fewer,
        average=kept(settings.average),
        lower_is_better=kept(settings.lower_is_better),
        guardrail_margin=kept(margins, lambda rule: rule.rpartition("=")[0]),
        aggregate=kept(settings.aggregate, lambda rule: rule.rpartition("=")[0]),
    )


def _rules(settings: Settings) -> tuple[str | None, dict[str, str]]:
    """Return the aggregate for all columns, and those for single ones by `name_key`."""
    parts = [rule.rpartition("=") for rule in settings.aggregate or ()]
    single = {name_key(name): function for name, _, function in parts if name}
    return next((function for name, _, function in parts if not name), None), single


def _functions(
    settings: Settings, values: list[str], events: list[str]
) -> dict[str, Any]:
    """Return each value's aggregate. `events` are the columns of percentiles."""
    default, rules = _rules(settings)
    if unused := sorted(rules.keys() - set(map(name_key, [*values, *events]))):
        raise InputError(
            "{@aggregate} names {name}, which is not the outcome, a state or a "
            "covariate.",
            name=show(unused[0]),
        )
    if default or events:  # `average` settles what a rule for all columns leaves open
        rules = dict.fromkeys(map(name_key, settings.average or ()), "mean") | rules
    found = {name: rules.get(name_key(name), default) for name in values}
    if lacking := [name for name in values if not found[name]]:
        raise InputError(
            "{@aggregate} has no rule for {name}. Add one, or 'sum' or 'mean' for all "
            "other columns.",
            name=show(lacking[0]),
        )
    for name, function in found.items():
        what = message("In {@aggregate}, the rule for {name}", name=show(name))
        check_option(function, what, FUNCTIONS)
    return found


def _statistics(
    settings: Settings, sheet: Sheet, roles: Roles
) -> list[Statistic] | None:
    percentiles = [one for one in roles.metrics if one.kind == "percentile"]
    if not (settings.aggregate or percentiles):
        if settings.weight is not None:
            raise InputError(
                "{@weight} applies only where rows are combined. Set {@aggregate}, or "
                "ask for a percentile."
            )
        return None
    statistics = []
    for name, function in _functions(
        settings, roles.values, _columns(percentiles)
    ).items():
        if function == "count" and sheet.has(count_column(name)):
            column = sheet.find(count_column(name), setting("outcome"))
            statistics.append(Statistic(name, column, "sum"))
        else:
            statistics.append(
                Statistic(name, name if sheet.has(name) else None, function)
            )
    for one in percentiles:
        statistics.append(
            Statistic(one.name, one.column, "percentile", one.percentile, one.unit)
        )
    return statistics


def _guardrail_margins(settings: Settings, roles: Roles) -> dict[str, float]:
    """Return the margins as shares, by the `name_key` of each guardrail with one."""
    guardrails = [name_key(metric.name) for metric in roles.metrics[1:]]
    margins: dict[str, float] = {}
    for rule in settings.guardrail_margin or ():
        name, _, text = rule.rpartition("=")
        if not guardrails or (name and name_key(name) not in guardrails):
            raise InputError(
                "{@guardrail_margin} has {rule}, which is for no guardrail. Those are "
                "the entries of {@outcome} after the first.",
                rule=show(rule),
            )
        margin = as_hours(text.strip().removesuffix("%")) / 100
        if not 0 < margin < np.inf:
            raise must_be(setting("guardrail_margin"), "a percentage above 0", rule)
        if name:
            margins[name_key(name)] = margin
        else:
            margins = dict.fromkeys(guardrails, margin) | margins
    return margins


def _names(metric: Metric) -> set[str]:
    """Return the keys by which `average` and `lower_is_better` can name a metric.

    What they say of a column holds for its typical hour, its days and its units too.
    """
    is_of_events = metric.percentile is not None and metric.unit is None
    return {
        name_key(metric.name),
        name_key(metric.name if is_of_events else metric.stem),
    }


def _qualified(settings: Settings, roles: Roles) -> list[Metric]:
    """Say which metrics are averages, and which are better when lower."""
    known = {key for metric in roles.metrics for key in _names(metric)}
    for role in ("average", "lower_is_better"):
        for name in getattr(settings, role) or ():
            if name_key(name) not in known:
                raise InputError(
                    "{role} names {name}, which is not an {@outcome}.",
                    role=setting(role),
                    name=show(name),
                )
    means = [name for name in roles.values if roles.function(name) == "mean"]
    averages = set(map(name_key, [*(settings.average or ()), *means]))
    lower = set(map(name_key, settings.lower_is_better or ()))
    margins = _guardrail_margins(settings, roles)
    return [
        replace(
            metric,
            guardrail_margin=margins.get(name_key(metric.name)),
            average=bool(_names(metric) & averages) and metric.kind != "percentile",
            lower_is_better=bool(_names(metric) & lower),
            margin=settings.margin / 100,
        )
        for metric in roles.metrics
    ]


def _with_sums(roles: Roles) -> Roles:
    """Have a ratio of a mean to a total use that column's sum."""
    if roles.statistics is None:
        return roles
    metrics = []
    statistics = list(roles.statistics)
    for metric in roles.metrics:
        means = [name for name in metric.columns if roles.function(name) == "mean"]
        if metric.per is not None and len(means) == 1:
            total = Statistic(f"{means[0]} (sum)", means[0], "sum")
            if total not in statistics:
                statistics.append(total)
            side = "column" if means[0] == metric.column else "per"
            change: dict[str, Any] = {side: total.name}
            metric = replace(metric, label=metric.name, **change)
        metrics.append(metric)
    return replace(roles, metrics=metrics, statistics=statistics)


def _refuse_repeats(names: list[str], what: str, remedy: str) -> None:
    index = pd.Index(names)
    if index.has_duplicates:
        raise ValueError(
            f"{what} {show(index[index.duplicated()][0])} is given twice. {remedy}"
        )


class _Finder:
    """Finds a name in a sheet, or among those under which rows are to be counted."""

    def __init__(self, settings: Settings, sheet: Sheet) -> None:
        _, rules = _rules(settings)
        self._counts = {name for name, rule in rules.items() if rule == "count"}
        self._sheet = sheet

    def has(self, name: str) -> bool:
        return self._sheet.has(name) or name_key(name) in self._counts

    def find(self, name: str, role: str) -> str:
        if self.has(name) and not self._sheet.has(name):
            return name
        return self._sheet.find(name, setting(role))

    def metric(self, name: str) -> Metric:
        meant = metric_meant(name, self.has)
        try:
            column = self.find(meant.column, "outcome")
            per = None if meant.per is None else self.find(meant.per, "outcome")
            unit = self.find(meant.unit, "outcome") if meant.is_of_units else meant.unit
        except InputError as error:
            raise NoOutcomeError(error.args[0], name) from None
        return replace(meant, column=column, per=per, unit=unit)


def _find_strata(name: str | None, sheet: Sheet) -> str | None:
    if name is None or (name == "weekday" and name not in sheet.cells):
        return name
    return sheet.find(name, setting("strata"))


def _find_by(name: str, sheet: Sheet, moved: list[str | None]) -> str:
    if name in CALENDAR and not sheet.has(name):
        return name
    name = sheet.find(name, setting("by"))
    if name in moved:
        raise InputError(
            "{@by} is {name}, which the policy itself decides. Choose what it cannot "
            "change, such as a place.",
            name=show(name),
        )
    return name


def _find_others(settings: Settings, sheet: Sheet, arm: str | None) -> list[str]:
    """Return the columns of other experiments. This one's own is none of them."""
    names = filter(is_column, settings.alongside or ())
    found = dict.fromkeys(sheet.find(str(one), setting("alongside")) for one in names)
    return [name for name in found if name != arm]


def find_roles(settings: Settings, sheet: Sheet) -> Roles:
    """Find the columns, and give each one role."""
    keys = find_keys(settings, sheet)
    finder = _Finder(settings, sheet)
    metrics = [finder.metric(name) for name in settings.outcome]
    _refuse_repeats([one.name for one in metrics], "The outcome", "Give each once.")
    outcomes = _columns(metrics)
    covariates = [finder.find(name, "covariates") for name in settings.covariates]
    strata = _find_strata(settings.strata, sheet)
    states = [finder.find(name, "states") for name in settings.states or ()]
    others = _find_others(settings, sheet, keys.get("treatment"))
    weight = settings.weight and sheet.find(settings.weight, setting("weight"))
    taken = [*keys.values(), *outcomes, *covariates, *states, *others]
    taken += [
        *filter(None, [weight]),
        *(one.unit for one in metrics if one.is_of_units),
    ]
    is_unnamed = settings.schedule is not None and settings.treatment is None
    logs = find_logs(sheet, taken) if is_unnamed else []
    if settings.states is None and settings.horizon is None:
        arm = keys.get("treatment") or next(iter(logs), None)
        states = guess_states(sheet, outcomes, arm, wanted_names(settings))

    # A denominator, such as the requests, can also be what the others are given.
    measured = dict.fromkeys(metric.column for metric in metrics)
    for rest in ([*measured, *states, *covariates, *others], outcomes):
        _refuse_repeats([*keys.values(), *rest], "Column", "Give each column one role.")
    moved = [keys.get("treatment"), *outcomes]
    by = [_find_by(str(name), sheet, moved) for name in names_in(settings.by)]
    _refuse_repeats(by, "The segments' column", "Give each once.")
    roles = Roles(
        keys, metrics, states, covariates, strata, by, None, logs, None, others, weight
    )
    roles = replace(roles, units=find_units(sheet, [*taken, *by]))
    statistics = _statistics(settings, sheet, roles)
    if statistics is not None:
        roles = replace(roles, statistics=statistics, id=find_id(sheet, taken))
    return _with_sums(replace(roles, metrics=_qualified(settings, roles)))
