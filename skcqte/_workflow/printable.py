"""What a plan and a result share: their findings, and the formats they print in."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from skcqte._findings import spelled_findings
from skcqte._messages import Spelling, spelled
from skcqte._migration import upgrade_call
from skcqte._models.lag.belief import Prior
from skcqte._output import as_csv
from skcqte._settings.choices import FORMATS
from skcqte._settings.declared import Settings
from skcqte._sources.folders import is_path
from skcqte._storage import restored_state, stored_state
from skcqte._validation import check_option
from skcqte.report._formatting import versions

FORMAT_VERSION = 1  # of the JSON


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's rows for JSON, which has no NaN and no infinity."""
    known = table.notna() & ~table.isin([float("inf"), -float("inf")])
    return table.astype(object).where(known, None).to_dict("records")


def described(value: Any) -> Any:
    """Return a setting as JSON can hold it. A frame is only named."""
    if isinstance(value, list | tuple):
        return list(map(described, value))
    if isinstance(value, dict):
        return {str(key): described(one) for key, one in value.items()}
    if isinstance(value, Prior):
        return described(vars(value))
    if isinstance(value, Printable):
        return f"<{type(value).__name__}>"
    if value is None or isinstance(value, str | int | float):
        return value
    # `dir` does not evaluate them, which would make a lazy frame resolve its schema.
    is_frame = not {"columns", "schema"}.isdisjoint(dir(value))
    return (
        f"<{type(value).__name__}>" if is_frame and not is_path(value) else str(value)
    )


class Printable:
    """The outcome of a call, which prints in the format of its settings."""

    command = ""

    def __init__(
        self,
        settings: Settings,
        source: Any,
        seed: int,
        notes: Iterable[str],
        spelling: Spelling,
        remarks: Iterable[str] = (),
    ) -> None:
        self.findings = spelled_findings(notes, spelling)
        self.seed = seed
        self.settings = {k: described(v) for k, v in vars(settings).items()}
        self.settings["seed"] = seed
        self.is_seed_drawn = settings.seed is None
        self.remarks = [str(spelled(remark, spelling)) for remark in remarks]
        self.recorded: dict[str, Any] = {}  # how the call was made, for a report
        self._source = described(source)
        self._spelling = spelling

    def __getstate__(self) -> dict[str, Any]:
        return stored_state(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(restored_state(state, upgrade_call))

    @property
    def warnings(self) -> list[str]:
        """The text of each of `findings`."""
        return [str(finding) for finding in self.findings]

    def _text(self) -> str:
        raise NotImplementedError

    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the numbers, and the same as people read them."""
        raise NotImplementedError

    def _keys(self) -> dict[str, Any]:
        """Return what the JSON has besides the table."""
        raise NotImplementedError

    def to_string(
        self, format: str | None = None, flags: Mapping[str, Any] | None = None
    ) -> str:
        """Write it as "text", "table", "csv" or "json". JSON records `flags` too."""
        check_option(format := format or self.settings["format"], "format", FORMATS)
        if format == "text":
            return self._text()
        table, text = self._tables()
        if format != "json":
            return (
                text.to_string(index=False)
                if format == "table"
                else as_csv(table).rstrip("\n")
            )
        settings = {
            "command": self.command,
            "file": self._source,
            **self.settings,
            **(flags or {}),
        }
        if len(settings["outcome"]) == 1:
            settings["outcome"] = settings["outcome"][0]
        result = {
            "format_version": FORMAT_VERSION,
            "versions": versions(),
            "settings": settings,
            **self._keys(),
            "warnings": self.warnings,
            "summary": records(table),
        }
        return json.dumps(result, indent=2, default=str, allow_nan=False)

    def __repr__(self) -> str:
        return self.to_string()
