"""A saved plan, made longer."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skcqte._messages import Spelling, setting
from skcqte._models.designs import Design
from skcqte._output import as_csv, encoded, from_cell
from skcqte._results.looks import Progress
from skcqte._settings.choices import Target
from skcqte._settings.declared import FilePath, Settings
from skcqte._settings.file import as_toml, read_settings
from skcqte._settings.times import HOUR, read_timezone
from skcqte._sources.folders import is_path
from skcqte._table.calendar import open_dates
from skcqte._table.clock import read_day_start
from skcqte._table.markets import ROLES, zones_by_market
from skcqte._table.schedule import read_schedule
from skcqte._validation import (
    check_count,
    check_most,
    check_size,
    errors_spelled,
    resolve_seed,
)
from skcqte._workflow import calendar
from skcqte._workflow.export import export_schedule
from skcqte._workflow.outputs import check_outputs
from skcqte._workflow.record import contents, own_name, relative_path, write_record
from skcqte.design._continuation import continued
from skcqte.exceptions import InputError
from skcqte.report._terminal import wrap


def _only_adds_rows(text: str, before: bytes | None) -> bool:
    """Say whether a text has every line of a file."""
    lines = set(text.encode().splitlines())
    return before is not None and set(before.splitlines()) <= lines


def _comments(toml: str) -> set[str]:
    return {line.partition("#")[2].strip() for line in toml.splitlines()}


@dataclass(frozen=True, eq=False, repr=False)
class Extension:
    """What :func:`extend` returns: a longer plan, which is yet to be saved.

    Attributes
    ----------
    schedule : DataFrame of shape (n_days * n_intervals * n_places, 2 to 5)
        As in :class:`Plan`. Its first days are those that ran.
    days : int
        Its length.

    Examples
    --------
    >>> import skcqte
    >>> files = skcqte.plan(
    ...     skcqte.datasets.load_flights().frame, day="day", interval="hour",
    ...     outcome="delay_minutes", days=14, start="2027-03-01", runs=5, seed=0,
    ... ).save("short.toml")
    >>> [path.name for path in skcqte.extend("short.toml", days=28).save("long.toml")]
    ['long-schedule.csv', 'long.toml']
    """

    schedule: pd.DataFrame
    days: int
    _path: Path
    _values: dict[str, Any]  # the new settings, with paths as they were read
    _zone: Any
    _spelling: Spelling
    # What the settings file and its schedule held then. Releases before 0.5.0 had none.
    _as_read: Mapping[Path, bytes | None] | None = None

    def __repr__(self) -> str:
        before = self._values["extended_from"]
        then, now = (
            Progress(self.days, self.days, count).widening(0.95)
            for count in (len(before) - 1, len(before))
        )
        width = now / then * np.sqrt(before[-1] / self.days)
        last = calendar.local_times(self.schedule, self._zone).max()
        text = (
            f"The plan now runs for {self.days} days, to "
            f"{last:%Y-%m-%d}, and its first {before[-1]} are "
            f"unchanged. The analysis allows for the look on day {before[-1]}, so the "
            f"last interval will be about {width:.0%} as wide as that day's. Serve the "
            "new schedule before the old one ends."
        )
        return "\n".join(wrap(text))

    def save(
        self, path: FilePath | None = None, *, overwrite: bool = False
    ) -> list[Path]:
        """Write the settings and the schedule: both, or neither.

        It is refused if the plan's files have changed since they were read.

        Parameters
        ----------
        path : path, default=None
            The TOML file. By default it is the plan's own, whose schedule only gains
            rows. A schedule in another form than a plan writes is left as it is, and
            settings with comments of your own are first copied.
        overwrite : bool, default=False
            Whether to replace any other files that have other content.

        Returns
        -------
        list of Path
            The files.
        """
        path = self._path if path is None else Path(path)
        texts = self._files(path)
        schedule = self._values["schedule"]
        replaceable = [own_name(schedule), path] if self._is_own(path) else []
        # Saving it once does not make this extension stale.
        in_place = {k: encoded(v) for k, v in self._files(self._path).items()}
        as_read = {k: [v, in_place.get(k, v)] for k, v in self._before.items()}
        with errors_spelled(self._spelling):
            outputs = [("schedule", next(iter(texts))), ("save", path)]
            check_outputs(outputs, [self._values.get("history")])
            write_record(texts, texts if overwrite else replaceable, as_read)
        return list(texts)

    @property
    def _before(self) -> Mapping[Path, bytes | None]:
        paths = self._path, self._values["schedule"]
        return self._as_read or {path: contents(path) for path in paths}

    def _is_own(self, path: Path) -> bool:
        return os.path.realpath(path) == os.path.realpath(self._path)

    def _files(self, path: Path) -> dict[Path, str]:
        """Return each file's text, with the schedule first and the settings last."""
        rows = as_csv(calendar.as_written(self.schedule, self._zone))
        old = self._values["schedule"]
        if not self._is_own(path):
            target = path.with_name(f"{path.stem}-schedule.csv")
        elif _only_adds_rows(rows, self._before[old]):
            target = own_name(old)
        else:
            target = path.with_name(f"{path.stem}-schedule-{self.days}-days.csv")

        def as_saved(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(as_saved, value))
            return (
                relative_path(value, path.parent) if isinstance(value, Path) else value
            )

        values = self._values | {"schedule": target}
        toml = as_toml({name: as_saved(one) for name, one in values.items()})
        texts = {target: rows}
        before = (self._before[self._path] or b"").decode("utf-8-sig")
        if self._is_own(path) and _comments(before) - _comments(toml):
            n_days = self._values["extended_from"][-1]
            texts[path.with_stem(f"{path.stem}-{n_days}-days")] = before
        return texts | {path: toml}

    def export(
        self,
        path: FilePath,
        to: Target,
        flag: str = "policy",
        *,
        timezone: Any = None,
        overwrite: bool = False,
    ) -> Path:
        """Write the whole schedule as :meth:`Plan.export` does."""
        settings = replace(
            Settings(**self._values),
            schedule=self.schedule,
            timezone=self._zone,
            overwrite=overwrite,
        )
        inputs = [self._path, self._values["schedule"], settings.history]
        with errors_spelled(self._spelling):
            return export_schedule(settings, path, to, flag, timezone, inputs)


def _as_table(settings: Settings) -> tuple[pd.DataFrame, bool]:
    """Return a schedule by `day` and `interval`, and whether those are only slots."""
    schedule = read_schedule(settings, [])
    rows = schedule.windows
    if "end" in rows or schedule.zone is not None:
        raise InputError(
            "Only a schedule as a plan saves it can be extended: a row for each "
            "interval, on the local clock. Name that file in {@schedule}."
        )
    unit = pd.Timedelta(minutes=1 if schedule.by_slot else 60)
    shift = pd.Timedelta(
        0 if schedule.by_slot else read_day_start(settings.day_start), "us"
    )
    day = (rows["start"] - shift).dt.normalize()
    table = pd.DataFrame({"day": day, "interval": (rows["start"] - day) / unit})
    for role in rows.columns.intersection(ROLES):
        labels = rows[role].map(from_cell).astype(str)
        is_count = labels.str.fullmatch(r"0|[1-9][0-9]{0,14}").all()
        table[role] = labels.astype(np.int64) if is_count else labels
    return table.assign(treatment=rows["treatment"]), schedule.by_slot


def run_extension(path: FilePath, days: int, spelling: Spelling) -> Extension:
    """Do what `extend` does."""
    with errors_spelled(spelling):
        as_read = {Path(path): contents(Path(path))} if is_path(path) else {}
        values = read_settings(path)
        settings = Settings(**values)
        if settings.schedule is None:
            raise ValueError(
                "The settings file names no schedule. Give a saved plan's."
            )
        as_read[values["schedule"]] = contents(values["schedule"])
        zone = read_timezone(settings.timezone)
        table, by_slot = _as_table(replace(settings, timezone=zone))
        n_days = table["day"].nunique()
        days = check_most(check_count(days, setting("days")), "days")
        if days <= n_days:
            raise InputError(
                "The plan already has {n_days} days. Set {@days} to the new length in "
                "all, such as {longer}.",
                n_days=n_days,
                longer=2 * n_days,
            )
        rng = np.random.default_rng([resolve_seed(settings.seed), n_days, days])
        check_size(len(table) * days / n_days, f"A schedule of {days:,} days")
        first = table["day"].max() + pd.Timedelta(days=1)
        dates = open_dates(table["day"].unique(), first, days - n_days)
        design = None if settings.design is None else Design.read(settings.design)
        more = continued(table, dates, design, rng)
        table = pd.concat([table, more], ignore_index=True)
        if isinstance(zone, dict):
            zone = zones_by_market(zone, table["market"])
        if by_slot:
            schedule = table.assign(
                interval=pd.to_numeric(table["interval"], downcast="integer")
            )
        else:
            length = min(np.diff(np.unique(table["interval"])), default=24) * HOUR
            schedule = calendar.with_timestamps(table, zone, round(length))
    values |= {"days": days, "extended_from": (*(settings.extended_from or ()), n_days)}
    if "planned_days" in values:
        values["planned_days"] = days
    return Extension(schedule, days, Path(path), values, zone, spelling, as_read)


def extend(settings: FilePath, days: int, *, save: FilePath | None = None) -> Extension:
    """Lengthen a saved plan, and keep the days that ran.

    The new days are drawn by the plan's design, and markets keep their sides.
    Deciding to go on was a look at the result, so the new settings have the analysis
    widen its intervals to allow for that.

    Parameters
    ----------
    settings : path
        A file that :meth:`Plan.save` wrote.
    days : int
        The new length in all.
    save : path, default=None
        Where to save it at once. Otherwise nothing is written until
        :meth:`Extension.save`.

    Returns
    -------
    Extension
        The longer plan.

    Examples
    --------
    >>> import skcqte
    >>> files = skcqte.plan(
    ...     skcqte.datasets.load_flights().frame, day="day", interval="hour",
    ...     outcome="delay_minutes", days=14, start="2027-03-01", runs=5, seed=0,
    ... ).save("boarding.toml")
    >>> skcqte.extend("boarding.toml", days=28).schedule.shape
    (392, 2)
    """
    found = run_extension(settings, days, "keyword")
    if save is not None:
        found.save(save)
    return found
