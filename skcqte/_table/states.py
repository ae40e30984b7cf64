"""The guess at the states, where the settings leave them open."""

import numpy as np
import pandas as pd

from skcqte._messages import message, setting
from skcqte._sources.files import is_named
from skcqte._sources.sheet import Sheet, name_key
from skcqte._sources.values import has_numbers, likeliest_numbers
from skcqte._text import show

_ALIKE = 0.9999
_ROWS = 50_000  # spread over the file, are enough to judge a column


def _unfit(
    values: pd.Series, outcomes: list[pd.Series], arm: pd.Series | None, n_rows: int
) -> str | None:
    """Say why a column of numbers cannot be a state."""
    if arm is not None and values.nunique() > 1:
        arms, codes = (
            pd.factorize(column, use_na_sentinel=False)[0] for column in (arm, values)
        )
        pairs = pd.DataFrame({"arm": arms, "value": codes}).value_counts()
        # A few stray rows do not make it less of a copy.
        if (
            pairs.groupby("arm").max().sum() > 0.95 * len(values)
            and pairs.groupby("arm").idxmax().str[1].is_unique
        ):
            return "a copy of the arm"
    if values.is_unique and len(values) > 10 and not (values % 1).any():
        in_order = values.is_monotonic_increasing or values.is_monotonic_decreasing
        if in_order or np.ptp(values.to_numpy()) < 1.5 * n_rows:
            return "a row counter"
    with np.errstate(invalid="ignore", divide="ignore"):
        if any(abs(values.corr(outcome)) > _ALIKE for outcome in outcomes):
            return "a copy of an outcome"
    return None


def guess_states(
    sheet: Sheet, outcomes: list[str], arm: str | None, taken: list[str]
) -> list[str]:
    """Return the columns of numbers that have no role and could be states, and warn."""
    known = set(map(name_key, [*outcomes, *taken]))
    cells = sheet.cells.iloc[:: 1 + len(sheet.cells) // _ROWS]
    measured = [
        likeliest_numbers(cells[name]) for name in outcomes if name in sheet.cells
    ]
    states = []
    others = []
    for name in sheet.sample.columns:
        if name_key(name) in known:
            continue
        why = "no name" if not is_named(name) else None
        if not why and not has_numbers(
            sheet.sample[sheet.find(name, setting("states"))]
        ):
            why = "not numbers"
        if not why:
            arms = None if arm is None else cells[arm]
            why = _unfit(
                likeliest_numbers(cells[name]), measured, arms, len(sheet.cells)
            )
        if why:
            others.append(f"{show(name)} ({why})")
        else:
            states.append(name)
    left_out = (
        f" {len(others)} columns are left out: {', '.join(others)}." if others else ""
    )
    sheet.notes.append(
        message(
            "States: {states}. That is a guess. A column that the policy moves in its "
            "own interval, such as another outcome, makes the effects wrong: set "
            "{@states} to choose.{left_out}",
            states=", ".join(map(show, states)) or "none",
            left_out=left_out,
        )
    )
    return states
