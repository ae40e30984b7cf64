"""Neighbours and coordinates, from the files and columns that the flags name."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from skcqte._cli.files import Sheet, read_file, tidy
from skcqte._cli.values import label_key, read_number_columns, refuse_empty


def geography(
    o: Namespace, sheet: Sheet, region: pd.Series, spelling: dict[Any, Any]
) -> dict[str, Any]:
    """Return the spatial model's settings. Regions match in any spelling."""

    def regions(column: pd.Series) -> list[Any]:
        refuse_empty(column)
        return [spelling.get(label_key(cell), tidy(cell)) for cell in column]

    def side_table(path: Path, width: int, flag: str) -> Sheet:
        table = read_file(path, [], o)
        if table.cells.shape[1] < width:
            raise ValueError(f"The table for {flag} needs at least {width} columns.")
        if label_key(table.cells.columns[0]) in spelling:
            raise ValueError(
                f"The table for {flag} needs a header. Add a first row of names."
            )
        return table

    settings: dict[str, Any] = {}
    if o.neighbors:
        cells = side_table(o.neighbors, 2, "--neighbors").cells
        settings["neighbors"] = list(
            zip(regions(cells.iloc[:, 0]), regions(cells.iloc[:, 1]), strict=True)
        )
    if o.coordinates:
        if len(o.coordinates) == 1:
            sheet = side_table(Path(o.coordinates[0]), 3, "--coordinates")
            names, region = (
                list(sheet.cells.columns[-2:]),
                regions(sheet.cells.iloc[:, 0]),
            )
        else:
            names = [sheet.find(name, "--coordinates") for name in o.coordinates]
        places = pd.DataFrame(read_number_columns(sheet, names, o.decimal))
        places.insert(0, "", region)
        settings["coordinates"] = places.drop_duplicates()
    return settings
