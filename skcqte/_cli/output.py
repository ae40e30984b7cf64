"""What the commands share in writing: warnings, tables, and checks of the paths."""

import json
import os
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from skcqte._formatting import versions
from skcqte._optional import require
from skcqte._output import as_cell

FORMAT_VERSION = 1


def say(text: str) -> None:
    """Print a line that is no part of the result."""
    print(text, file=sys.stderr)


def warn(notes: list[str]) -> None:
    """Print warnings."""
    for note in notes:
        say(f"skcqte: warning: {note}")


def _inputs(o: Namespace) -> list[os.stat_result]:
    flags = vars(o)
    names = [flags.get(name) for name in ("file", "history", "neighbors", "schedule")]
    paths = [Path(name) for name in [*names, *(flags.get("coordinates") or [])] if name]
    found = [path.stat() for path in paths if path.exists()]
    if str(flags.get("file")) == "-":
        with suppress(OSError, ValueError):  # standard input need not be a file
            found.append(os.fstat(sys.stdin.fileno()))
    return found


def check_outputs(o: Namespace) -> None:
    """Refuse, before any work, a file that could not be written or would do harm."""
    outputs = {"--report": o.report, "--schedule": getattr(o, "output", None)}
    outputs = {flag: path for flag, path in outputs.items() if path is not None}
    if len(set(map(os.path.realpath, outputs.values()))) < len(outputs):
        raise ValueError(
            "--report and --schedule name the same file. Choose two names."
        )
    for flag, path in outputs.items():
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(
                f"{flag} must be a file in a folder that exists, got '{path}'."
            )
        if path.is_file() and any(
            os.path.samestat(path.stat(), one) for one in _inputs(o)
        ):
            raise ValueError(
                f"{flag} would replace '{path}', which is an input. Choose another "
                "name."
            )
    if o.report is not None:
        require("matplotlib", "plot")
        if o.report.is_file() and o.report.resolve().suffix.lower() not in (
            ".html",
            ".htm",
        ):
            raise ValueError(
                f"--report would replace '{o.report}', which is not an HTML file. "
                "Choose another name."
            )


def as_csv(table: pd.DataFrame) -> str:
    """Write a table so that a spreadsheet runs none of its text as a formula."""
    text = table.select_dtypes(exclude=["number", "bool", "datetime"])
    guarded = table.assign(
        **{name: column.map(as_cell) for name, column in text.items()}
    )
    return guarded.to_csv(index=False, lineterminator="\n")


def print_result(
    o: Namespace,
    table: pd.DataFrame,
    text: pd.DataFrame,
    notes: list[str],
    seed: int,
    **more: Any,
) -> None:
    """Print a table in the format asked for. `text` is its form for people."""
    if o.seed is None:
        say(f"Repeat this result with --seed {seed}.")
    if o.format == "table":
        print(text.to_string(index=False))
    elif o.format == "csv":
        print(as_csv(table), end="")
    else:
        flags = {**vars(o), "seed": seed}
        if len(flags.get("outcome", [])) == 1:
            flags["outcome"] = flags["outcome"][0]
        result = {
            "format_version": FORMAT_VERSION,
            "versions": versions(),
            "settings": flags,
            **more,
            "warnings": notes,
            "summary": records(table),
        }
        print(json.dumps(result, indent=2, default=str, allow_nan=False))


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's rows for JSON, which has no NaN."""
    return table.astype(object).where(table.notna(), None).to_dict("records")
