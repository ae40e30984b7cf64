"""Which of a file's columns the flags mean."""

import sys
from argparse import Namespace
from dataclasses import dataclass

import pandas as pd

from skcqte._cli.files import Sheet, name_key
from skcqte._cli.values import has_numbers
from skcqte._text import show


@dataclass(frozen=True)
class Roles:
    """Columns by their names in the file. One that counts rows is not in it."""

    keys: dict[str, str]  # by role
    outcome: str
    states: list[str]
    covariates: list[str]
    strata: str | None
    statistics: dict[str, str]  # by which --aggregate combines each of `values`
    clocked: bool  # whether the intervals are written as clock times

    @property
    def values(self) -> list[str]:
        """The columns of numbers."""
        return [self.outcome, *self.states, *self.covariates]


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
    found = {name: rules.get(name_key(name), default or "") for name in values}
    if o.aggregate and (lacking := [name for name in values if not found[name]]):
        raise ValueError(
            f"--aggregate has no rule for {show(lacking[0])}. Add one, or 'sum' or "
            "'mean' for all other columns."
        )
    return found


def _default_states(sheet: Sheet, taken: list[str]) -> list[str]:
    free = [name for name in sheet.cells if name_key(name) not in map(name_key, taken)]
    states = [name for name in free if has_numbers(sheet.cells[sheet.find(name, "")])]
    names = ", ".join(map(show, states)) or "none"
    print(f"States: {names}. Set --states to choose.", file=sys.stderr)
    return states


def find_roles(o: Namespace, sheet: Sheet, keys: dict[str, str]) -> Roles:
    """Find the columns other than the keys, and give each one role."""
    rules = _rules(o)[1]

    def find(name: str, flag: str) -> str:
        in_file = name_key(name) in map(name_key, sheet.cells)
        is_new = rules.get(name_key(name)) == "count" and not in_file
        return name if is_new else sheet.find(name, flag)

    outcome = find(o.outcome, "--outcome")
    covariates = [find(name, "--covariates") for name in o.covariates]
    strata = o.strata
    if strata not in (None, "weekday") or strata in sheet.cells:
        strata = sheet.find(strata, "--strata")
    if o.states is None:
        others = [outcome, *covariates, strata or "", *(o.coordinates or [])]
        states = _default_states(sheet, [*keys.values(), *others])
    else:
        states = [find(name, "--states") for name in o.states]
    values = [outcome, *states, *covariates]
    used = pd.Index([*keys.values(), *values])
    if used.has_duplicates:
        raise ValueError(
            f"Column {show(used[used.duplicated()][0])} is given twice. Give each "
            "column one role."
        )
    clocked = "interval" in keys and ":" in str(sheet.cells[keys["interval"]].iloc[0])
    statistics = _statistics(o, values)
    return Roles(keys, outcome, states, covariates, strata, statistics, clocked)
