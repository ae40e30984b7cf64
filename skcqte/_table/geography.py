"""Neighbours and coordinates, from the files and columns that the settings name."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd

from skcqte._findings import labelled
from skcqte._messages import message, setting
from skcqte._settings.declared import Settings, Source
from skcqte._sources.sheet import Sheet
from skcqte._sources.source import read_side_table
from skcqte._sources.values import as_spelled, label_key, read_number_columns
from skcqte._text import show_all
from skcqte._validation import naming


class Geography(NamedTuple):
    """Reads side tables, and spells their regions as the data does."""

    settings: Settings
    sheet: Sheet  # the data's, whose notes take those of the side tables
    spelling: Mapping[Any, Any]  # of the regions, by `label_key`

    @contextmanager
    def _side_table(self, source: Source, name: str, width: int) -> Iterator[Sheet]:
        """Read a table whole, and name its setting in its errors and warnings."""
        with naming(setting(name)):
            table = read_side_table(source, [], self.settings.encoding)
            if table.cells.shape[1] < width:
                raise ValueError(f"The table needs at least {width} columns.")
            if label_key(table.cells.columns[0]) in self.spelling:
                raise ValueError("The table needs a header. Add a first row of names.")
            if unnamed := table.sample.shape[1] - table.cells.shape[1]:
                table.notes.append(f"{unnamed} columns have no name, and were skipped.")
            yield table
        label = message("In {name}: ", name=setting(name))
        self.sheet.notes.extend(labelled(note, label) for note in table.notes)

    def _regions(self, table: Sheet, position: int) -> list[Any]:
        column = table.cells.iloc[:, position]
        table.refuse_empty(column)
        return [as_spelled(self.spelling, cell) for cell in column]

    def _places(self, table: Sheet, names: list[str], regions: Any) -> pd.DataFrame:
        places = pd.DataFrame(read_number_columns(table, names, self.settings.decimal))
        places.insert(0, "", regions)
        return places.drop_duplicates()

    def neighbors(self) -> list[tuple[Any, Any]] | None:
        """Return the pairs of neighbours, if they are given."""
        if self.settings.neighbors is None:
            return None
        with self._side_table(self.settings.neighbors, "neighbors", 2) as table:
            if others := list(table.cells.columns[2:]):
                table.notes.append(
                    f"Neighbours count equally, so {len(others)} columns are not used: "
                    f"{show_all(others)}."
                )
            return list(
                zip(self._regions(table, 0), self._regions(table, 1), strict=True)
            )

    def coordinates(self, regions: pd.Series) -> pd.DataFrame | None:
        """Return any places of the regions, given the region of each row."""
        given = self.settings.coordinates
        if not given:
            return None
        if len(given) == 2:
            names = [self.sheet.find(str(n), setting("coordinates")) for n in given]
            return self._places(self.sheet, names, regions)
        with self._side_table(given[0], "coordinates", 3) as table:
            names = list(table.cells.columns[-2:])
            return self._places(table, names, self._regions(table, 0))
