"""Neighbours and coordinates, from the files and columns that the flags name."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from skcqte._sources.sheet import Sheet, tidy
from skcqte._sources.source import naming, read_sheet
from skcqte._sources.values import label_key, read_number_columns, refuse_empty
from skcqte._text import show_all
from skcqte._workflow.settings import Settings


def _regions(column: pd.Series, spelling: dict[Any, Any]) -> list[Any]:
    """Return a side table's regions in the spelling of the data."""
    refuse_empty(column)
    return [spelling.get(label_key(cell), tidy(cell)) for cell in column]


@contextmanager
def _side_table(
    source: Any,
    flag: str,
    width: int,
    o: Settings,
    spelling: dict[Any, Any],
    notes: list[str],
) -> Iterator[Sheet]:
    """Read a table whole, and name its flag in its errors and warnings."""
    with naming(flag):
        table = read_sheet(source, [], encoding=o.encoding, also=lambda _: True)
        if table.cells.shape[1] < width:
            raise ValueError(f"The table needs at least {width} columns.")
        if label_key(table.cells.columns[0]) in spelling:
            raise ValueError("The table needs a header. Add a first row of names.")
        if unnamed := table.sample.shape[1] - table.cells.shape[1]:
            table.notes.append(f"{unnamed} columns have no name, and were skipped.")
        yield table
    notes += [f"In {flag}: {note}" for note in dict.fromkeys(table.notes)]


def _places(sheet: Sheet, names: list[str], regions: Any, o: Settings) -> pd.DataFrame:
    places = pd.DataFrame(read_number_columns(sheet, names, o.decimal))
    places.insert(0, "", regions)
    return places.drop_duplicates()


def geography(
    o: Settings, sheet: Sheet, region: pd.Series, spelling: dict[Any, Any]
) -> dict[str, Any]:
    """Return the settings `neighbors` and `coordinates`, as far as they are given."""
    settings: dict[str, Any] = {}
    context = o, spelling, sheet.notes
    if o.neighbors is not None:
        with _side_table(o.neighbors, "--neighbors", 2, *context) as table:
            ends = (_regions(table.cells.iloc[:, i], spelling) for i in (0, 1))
            settings["neighbors"] = list(zip(*ends, strict=True))
            if others := list(table.cells.columns[2:]):
                table.notes.append(
                    f"Neighbours count equally, so {len(others)} columns are not used: "
                    f"{show_all(others)}."
                )
    if o.coordinates and len(o.coordinates) == 1:
        with _side_table(o.coordinates[0], "--coordinates", 3, *context) as table:
            regions = _regions(table.cells.iloc[:, 0], spelling)
            settings["coordinates"] = _places(
                table, list(table.cells.columns[-2:]), regions, o
            )
    elif o.coordinates:
        names = [sheet.find(name, "--coordinates") for name in o.coordinates]
        settings["coordinates"] = _places(sheet, names, region, o)
    return settings
