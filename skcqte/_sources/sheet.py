"""A table whose cells are not yet typed, and the names of its columns."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._output import from_cell
from skcqte._sources.columns import no_column
from skcqte._text import show, suggest

HEADER_LINES = 50  # searched for the header
SAMPLE_ROWS = 1000
TAIL_ROWS = 6
TOTAL = r"(?i)\s*(grand |sub-?)?(totals?|sum|summe|gesamt)\W*$"  # a label for a sum


def tidy(text: Any) -> str:
    """Remove stray spaces and invisible marks from a name or a label."""
    text = re.sub(
        "[\ufeff\u200b-\u200f\x1a]", "", unicodedata.normalize("NFC", str(text))
    )
    return " ".join(text.split())


def name_key(name: Any) -> str:
    """Return what two spellings of a column's name have in common."""
    return re.sub(r"[\s_-]+", "_", str(from_cell(tidy(name))).casefold())


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table as read. Its index is the number of each row in the file."""

    cells: pd.DataFrame  # the columns in use
    sample: pd.DataFrame  # the first rows of all columns
    tail: pd.DataFrame  # the last rows
    delimiter: str | None
    notes: list[str]
    has_footer: bool = True  # whether it can, as no frame does
    # If several files were joined, the index counts on through them: their names, and
    # the numbers of their own rows.
    origins: Sequence[tuple[str, pd.Index]] = ()

    def name_row(self, row: int) -> str:
        """Name a row of the index as the user would look for it."""
        for name, rows in self.origins:
            if row < len(rows):
                return f"row {rows[row]} of {name}"
            row -= len(rows)
        return f"row {row}"

    def refuse_empty(self, column: pd.Series) -> None:
        """Raise if a cell has no value. A row may be absent, but not empty."""
        if len(rows := column.index[column.isna()]):
            raise ValueError(
                f"Column {show(column.name)} is empty in {self.name_row(rows[0])} "
                f"({len(rows)} rows in all). Fill in the values, or delete those rows."
            )

    def find(self, name: str, role: str) -> str:
        """Return the column that the user means by a name."""
        names = list(self.sample.columns)
        found = [one for one in names if one == tidy(name)]
        found = found or [one for one in names if name_key(one) == name_key(name)]
        if not found:
            raise no_column(name, role, suggest(name, names))
        # Of two names that differ only in case, DuckDB adds "_1" to the second.
        if len(found) > 1 or (found != [tidy(name)] and f"{name}_1" in names):
            raise ValueError(f"Two columns are named {show(name)}. Rename or drop one.")
        return found[0]

    def has(self, name: str) -> bool:
        """Say whether some column goes by a name."""
        return name_key(name) in map(name_key, self.sample.columns)


def without_footer(sheet: Sheet, keys: list[str]) -> Sheet:
    """Drop up to five last rows that are totals, or lack the keys."""
    if not sheet.has_footer:
        return sheet
    first_cells = sheet.tail.iloc[:, 0].astype(object).astype(str)
    is_total = first_cells.str.match(TOTAL)
    has_keys = sheet.cells.tail(len(is_total))[keys].notna().sum(axis=1) >= min(
        len(keys), 2
    )
    is_alone = sheet.tail.notna().sum(axis=1) < 2
    is_data = has_keys.to_numpy() & ~(is_total | is_alone).to_numpy(dtype=bool)
    n_extra = int(np.argmax(is_data[::-1]))
    if not n_extra:
        return sheet
    first = sheet.cells.index[-n_extra]
    sheet.notes.append(
        f"{n_extra} rows, from row {first} on, were skipped as a footer."
    )
    return replace(
        sheet, cells=sheet.cells.iloc[:-n_extra], sample=sheet.sample.loc[: first - 1]
    )


def header_score(row: Sequence[Any], wanted: Sequence[str]) -> tuple[int, int]:
    """Rank a row as the header: by the names that it has, then by its width."""
    names = {name_key(cell) for cell in row if pd.notna(cell)}
    n_filled = sum(bool(tidy(cell)) for cell in row if pd.notna(cell))
    return len(names & set(map(name_key, wanted))), n_filled
