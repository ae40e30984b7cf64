"""The files of a saved plan: its settings, and the tables that they name."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from skcqte._output import as_csv
from skcqte._settings.choices import USUAL_QUANTILES
from skcqte._settings.declared import FilePath, Settings, names_for
from skcqte._settings.file import as_toml
from skcqte._settings.times import as_duration, zone_name
from skcqte._sources.folders import is_path
from skcqte._sources.source import read_side_table
from skcqte._storage import record
from skcqte._table.history import forecast_columns
from skcqte._table.keys import start_times
from skcqte._table.roles import count_column
from skcqte._table.shares import folders_in, is_column, is_listed
from skcqte._table.table import Table
from skcqte._workflow.calendar import as_written
from skcqte._workflow.record import relative_path
from skcqte.exceptions import InputError

_NOT_SAVED = (
    "save",
    "overwrite",
    "report",
    "format",
    "jobs",
    "exclude_days",
    "runs",
    "extended_from",
    "sheet",
    "encoding",
    "decimal",
)


def check_dated(settings: Settings) -> None:
    """Require what a schedule's file needs."""
    if settings.start is None:
        raise InputError("To write a schedule, give its first day in {@start}.")


def _history_rows(table: Table) -> pd.DataFrame:
    """Return a history's intervals, such that the same settings read them."""
    frame = table.frame
    keys = table.roles.keys
    if stamp := keys.get("timestamp"):
        frame = frame.assign(**{stamp: start_times(frame["day"], frame["interval"])})
    names = forecast_columns(table)
    counts = {n: count_column(n) for n in names if table.roles.function(n) == "count"}
    outcomes = table.outcomes.columns[names].rename(columns=counts)
    return pd.concat([frame[list(keys.values())], outcomes], axis=1)


@record("plan inputs")
@dataclass(frozen=True, eq=False)
class PlanInputs:
    """What a plan keeps of its call, for the files."""

    settings: Settings
    stated: frozenset[str]  # the settings that do not have the usual default
    source: FilePath | None  # of the history, if it is a path
    history: pd.DataFrame
    neighbors: list[tuple[Any, Any]] | None
    length: int | None  # of an interval, in microseconds
    zone: Any
    outcome: str  # the name of the primary metric
    sources: dict[str, Any] = field(default_factory=dict)  # of other experiments
    others: pd.DataFrame | None = None  # their arms in the rows of the schedule

    @classmethod
    def of(
        cls,
        settings: Settings,
        stated: frozenset[str],
        source: Any,
        table: Table,
        sources: dict[str, Any],
        others: pd.DataFrame | None,
    ) -> "PlanInputs":
        """Keep what is needed of a history's table."""
        return cls(
            replace(settings, day_start=table.day_start),
            stated | {"day_start"},
            source if is_path(source) else None,
            _history_rows(table),
            table.variables.neighbors,
            table.length,
            table.zone,
            table.roles.metrics[0].name,
            sources,
            others,
        )

    def schedule_text(self, schedule: pd.DataFrame) -> str:
        """Return a schedule's file."""
        check_dated(self.settings)
        return as_csv(as_written(schedule, self.zone))

    def _values(self, seed: int) -> dict[str, Any]:
        settings = self.settings
        names = self.stated.intersection(names_for("plan")).difference(_NOT_SAVED)
        values = {name: getattr(settings, name) for name in names}
        values |= {"days": settings.days[0], "seed": seed, "quantiles": USUAL_QUANTILES}
        if settings.prior is not None:  # whole, since its own file may be learnt anew
            values["prior"] = vars(settings.prior)
        if settings.timestamp is not None:
            values["timezone"] = self.zone and zone_name(self.zone)
            values["freq"] = settings.freq or as_duration(self.length or 0)
        return values

    def _can_refer_to(self, source: Any, folder: Path) -> bool:
        """Say whether a source moves with the folder, and needs no more settings."""
        by_hand = ("exclude_days", "sheet", "encoding", "decimal")
        if not is_path(source) or any(getattr(self.settings, name) for name in by_hand):
            return False
        path = Path(source)
        return path.is_file() and path.resolve().is_relative_to(folder.resolve())

    def files(
        self, path: Path, schedule: pd.DataFrame, seed: int, design: str | None
    ) -> list[tuple[str, Path, str]]:
        """Return each file's setting, path and text, with the settings' own last."""
        folder = path.parent
        values = self._values(seed) | {"design": design}
        target = Path(
            str(self.settings.schedule or path.with_name(f"{path.stem}-schedule.csv"))
        )
        files = [("schedule", target, self.schedule_text(schedule))]
        values["schedule"] = relative_path(target, folder)
        tables: dict[str, tuple[Any, pd.DataFrame]] = {
            "history": (self.source, self.history)
        }
        if self.neighbors is not None:
            pairs = pd.DataFrame(self.neighbors, columns=["region", "neighbor"])
            tables["neighbors"] = self.settings.neighbors, pairs
        for name, (source, rows) in tables.items():
            if not self._can_refer_to(source, folder):
                source = path.with_name(f"{path.stem}-{name}.csv")
                files.append((name, source, as_csv(rows)))
            values[name] = relative_path(source, folder)
        # Another experiment's own file stays the record, as it may yet be lengthened.
        others = list(filter(is_column, self.settings.alongside or ()))
        folders = folders_in(self.settings)  # in which later experiments are found too
        others += [relative_path(one, folder) + "/" for one in folders]
        for name, source in self.sources.items():
            if is_listed(source, folders):
                continue
            if not is_path(source):
                rows = read_side_table(source, []).cells
                source = path.with_name(f"{path.stem}-{name.replace(' ', '-')}.csv")
                files.append((name, source, as_csv(rows)))
            others.append(relative_path(source, folder))
        values["alongside"] = others or None
        return [*files, ("save", path, as_toml(values))]
