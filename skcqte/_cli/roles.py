"""Which of a file's columns the flags mean."""

from argparse import Namespace
from dataclasses import dataclass, replace

import pandas as pd

from skcqte._cli.reading.sheet import Sheet, name_key
from skcqte._cli.states import guess_states
from skcqte._scorecard.metric import Metric, columns_meant, splits
from skcqte._text import show


@dataclass(frozen=True)
class Roles:
    """Columns by their names in the file. One that counts rows is not in it."""

    keys: dict[str, str]  # by role
    metrics: list[Metric]
    states: list[str]
    covariates: list[str]
    strata: str | None
    statistics: dict[str, str]  # by which --aggregate combines each of `values`
    clocked: bool  # whether the intervals are written as clock times

    @property
    def outcomes(self) -> list[str]:
        """The columns of the metrics."""
        return _columns(self.metrics)

    @property
    def values(self) -> list[str]:
        """The columns of numbers."""
        return list(dict.fromkeys([*self.outcomes, *self.states, *self.covariates]))


def _rules(o: Namespace) -> tuple[str | None, dict[str, str]]:
    """Return --aggregate's statistic for all columns, and those for single ones."""
    parts = [rule.rpartition("=") for rule in o.aggregate or []]
    single = {name_key(name): statistic for name, _, statistic in parts if name}
    return next((s for name, _, s in parts if not name), None), single


def _statistics(o: Namespace, values: list[str]) -> dict[str, str]:
    default, rules = _rules(o)
    if unused := sorted(rules.keys() - set(map(name_key, values))):
        raise ValueError(
            f"--aggregate names {show(unused[0])}, which is not the outcome, a state "
            "or a covariate."
        )
    if default:  # --average settles what a rule for all columns leaves open
        rules = dict.fromkeys(map(name_key, o.average or []), "mean") | rules
    found = {name: rules.get(name_key(name), default or "") for name in values}
    if o.aggregate and (lacking := [name for name in values if not found[name]]):
        raise ValueError(
            f"--aggregate has no rule for {show(lacking[0])}. Add one, or 'sum' or "
            "'mean' for all other columns."
        )
    return found


def _columns(metrics: list[Metric]) -> list[str]:
    return list(dict.fromkeys(name for metric in metrics for name in metric.columns))


def wanted_names(o: Namespace) -> list[str]:
    """Return every name that the flags may mean as a column, besides the keys."""
    parts = [part for name in o.outcome for pair in splits(name) for part in pair]
    places = o.coordinates if len(o.coordinates or []) == 2 else []
    return [
        *o.outcome,
        *parts,
        *(o.states or []),
        *o.covariates,
        *places,
        *filter(None, [o.strata]),
    ]


def _qualified(
    o: Namespace, metrics: list[Metric], statistics: dict[str, str]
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
            average=name_key(metric.name) in averages,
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


def find_roles(o: Namespace, sheet: Sheet, keys: dict[str, str]) -> Roles:
    """Find the columns other than the keys, and give each one role."""
    counts = {name for name, rule in _rules(o)[1].items() if rule == "count"}

    def has(name: str) -> bool:
        return sheet.has(name) or name_key(name) in counts

    def find(name: str, flag: str) -> str:
        return name if has(name) and not sheet.has(name) else sheet.find(name, flag)

    metrics = []
    for name in o.outcome:
        column, *per = (find(one, "--outcome") for one in columns_meant(name, has))
        metrics.append(Metric(column, per[0] if per else None))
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
        taken = [*keys.values(), *covariates, strata or "", *(o.coordinates or [])]
        states = guess_states(sheet, outcomes, keys.get("treatment"), taken)

    # A denominator, such as the requests, can also be what the others are given.
    measured = list(dict.fromkeys(metric.column for metric in metrics))
    _refuse_repeats(
        [*keys.values(), *measured, *states, *covariates],
        "Column",
        "Give each column one role.",
    )
    _refuse_repeats([*keys.values(), *outcomes], "Column", "Give each column one role.")
    statistics = _statistics(o, list(dict.fromkeys([*outcomes, *states, *covariates])))
    clocked = "interval" in keys and ":" in str(sheet.cells[keys["interval"]].iloc[0])
    return Roles(
        keys,
        _qualified(o, metrics, statistics),
        states,
        covariates,
        strata,
        statistics,
        clocked,
    )
