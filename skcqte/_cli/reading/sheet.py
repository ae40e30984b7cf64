"""A table whose cells are not yet typed, and the names of its columns."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from skcqte._text import show, suggest

HEADER_LINES = 50  # searched for the header
SAMPLE_ROWS, TAIL_ROWS = 1000, 6


def tidy(text: Any) -> str:
    """Remove stray spaces and invisible marks from a name or a label."""
    text = re.sub(
        "[\ufeff\u200b-\u200f\x1a]", "", unicodedata.normalize("NFC", str(text))
    )
    return " ".join(text.split())


def name_key(name: Any) -> str:
    """Return what two spellings of a column's name have in common."""
    return re.sub(r"[\s_-]+", "_", tidy(name).casefold())


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table as read. Its index is the number of each row in the file."""

    cells: pd.DataFrame  # the columns in use
    sample: pd.DataFrame  # the first rows of all columns
    tail: pd.DataFrame  # the last rows
    delimiter: str | None
    notes: list[str]

    def find(self, name: str, flag: str) -> str:
        """Return the column that the user means by a name."""
        names = list(self.sample.columns)
        found = [one for one in names if one == tidy(name)]
        found = found or [one for one in names if name_key(one) == name_key(name)]
        if not found:
            raise ValueError(
                f"There is no column {show(name)} for {flag}. {suggest(name, names)}"
            )
        if len(found) > 1:
            raise ValueError(f"Two columns are named {show(name)}. Rename or drop one.")
        return found[0]

    def has(self, name: str) -> bool:
        """Say whether some column goes by a name."""
        return name_key(name) in map(name_key, self.sample.columns)


def _matches(cells: Iterable[Any], wanted: Sequence[str]) -> int:
    return len({name_key(cell) for cell in cells} & set(map(name_key, wanted)))


def header_score(row: Sequence[Any], wanted: Sequence[str]) -> tuple[int, int]:
    """Rank a row as the header: by the names that it has, then by its width."""
    return _matches(row, wanted), sum(
        bool(tidy(cell)) for cell in row if pd.notna(cell)
    )
