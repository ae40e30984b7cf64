"""Columns that no setting names, and that the checks can use: arms, ids and units."""

import re

import pandas as pd

from skcqte._sources.sheet import Sheet, name_key
from skcqte._table.variables import MAX_ARMS

# A column of one of these names is taken to be this experiment's log.
ARM_NAMES = (
    *("treatment", "treated", "is_treatment", "is_treated", "arm", "policy"),
    *("variant", "variation", "logged_arm", "treatment_arm", "treatment_group"),
)
# One with such a word in its name may be, or may belong to something else.
_ARM_WORDS = {*ARM_NAMES, "flag", "group", "bucket", "condition", "assignment", "ab"}
_MOST_LOGS = 3  # each splits the groups that an engine returns
_ID_WORDS = {"id", "uuid", "guid", "key", "no", "nr", "number", "ref", "reference", "#"}
_EVENT_WORDS = {"order", "trip", "ride", "booking", "transaction", "event", "invoice"}
_COUNT_NAMES = {"count", "cnt", "n", "freq", "frequency", "events", "n_events"}
_MEASURES = {"kpi", "metric", "measure", "variable", "indicator", "uom"}
_FEW_LABELS = 50
_DISTINCT = 0.3  # of an id's first values, since they may be there three times


def _words(name: object) -> list[str]:
    return name_key(re.sub(r"(?<=[a-z])(?=[A-Z#])|\.", "_", str(name))).split("_")


def names_an_arm(name: object) -> bool:
    """Say whether a column's name could be that of a logged arm."""
    return not _ARM_WORDS.isdisjoint(_words(name))


def names_an_id(name: object) -> bool:
    """Say whether it could be that of events' ids."""
    return _words(name)[-1] in _ID_WORDS | _EVENT_WORDS


def names_a_count(name: object) -> bool:
    """Say whether it is one for the number of events that a row stands for."""
    return name_key(name) in _COUNT_NAMES


def names_a_currency(name: object) -> bool:
    """Say whether it is one for a currency."""
    return "_".join(_words(name)).removesuffix("_code").split("_")[-1] in (
        "currency",
        "ccy",
    )


def names_a_unit(name: object) -> bool:
    """Say whether it is one for what a row's value measures, or in which currency."""
    return names_a_currency(name) or name_key(name).removesuffix("_name") in _MEASURES


def may_be_label(column: pd.Series) -> bool:
    """Say whether a column's first values are a few different ones, or just one."""
    return bool(column.map(str).nunique() <= _FEW_LABELS)


def may_be_arm(column: pd.Series) -> bool:
    """Say whether a column's name and first values could be those of a logged arm."""
    return names_an_arm(column.name) and column.map(str).nunique() <= MAX_ARMS + 1


def may_be_id(column: pd.Series) -> bool:
    """Say whether a column's name and first values could be those of events' ids."""
    if not names_an_id(column.name):
        return False
    return bool(column.map(str).nunique() >= _DISTINCT * len(column))


def _free(sheet: Sheet, taken: list[str]) -> list[pd.Series]:
    """Return the first rows of the columns that were kept, and have no role."""
    names = sheet.cells.columns.drop_duplicates(keep=False)
    return [sheet.sample[name] for name in names if name not in taken]


def find_logs(sheet: Sheet, taken: list[str]) -> list[str]:
    """Return the column that is plainly the logged arm, or else some that may be."""
    names = [str(one.name) for one in _free(sheet, taken) if may_be_arm(one)]
    plain = [name for name in names if name_key(name) in ARM_NAMES]
    plain.sort(key=lambda name: ARM_NAMES.index(name_key(name)))
    return plain[:1] or names[:_MOST_LOGS]


def find_units(sheet: Sheet, taken: list[str]) -> list[str]:
    """Return the columns that say what a row's value measures, or in which currency."""
    free = _free(sheet, taken)
    return [str(x.name) for x in free if names_a_unit(x.name) and may_be_label(x)]


def find_id(sheet: Sheet, taken: list[str]) -> str | None:
    """Return the column that best tells events apart, if any is named as an id."""
    columns = [one for one in _free(sheet, taken) if may_be_id(one)]
    if not columns:
        return None
    return str(max(columns, key=lambda one: one.map(str).nunique()).name)
