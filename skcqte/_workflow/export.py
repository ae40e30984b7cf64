"""From a plan's schedule to the instants at which each arm is to be served."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skcqte._messages import Spelling, setting
from skcqte._settings.choices import TARGETS
from skcqte._settings.declared import FilePath, Settings
from skcqte._settings.resolution import resolve
from skcqte._settings.times import DAY, read_timezone
from skcqte._table.arms import find_control
from skcqte._table.clock import clock_changes, utc_offsets
from skcqte._table.schedule import read_schedule
from skcqte._text import show, show_all
from skcqte._validation import check_option, errors_spelled, must_be
from skcqte._workflow import flags
from skcqte._workflow.outputs import check_outputs, write_records
from skcqte.exceptions import InputError


def _in_utc(runs: pd.DataFrame, zone: Any) -> pd.DataFrame:
    """Return the instants at which a zone's clock shows a time within each run.

    So an hour that the clocks repeat is served twice, and one that they skip never.
    """
    days = np.arange(runs["start"].min() // DAY - 2, runs["end"].max() // DAY + 3)
    changes = [change.at for change in clock_changes(days, zone)]
    edges = np.array([days[0] * DAY, *changes, days[-1] * DAY])
    parts = []
    for span, offset in zip(pairwise(edges), utc_offsets(edges, zone), strict=False):
        ends = {end: (runs[end] - offset).clip(*span) for end in ("start", "end")}
        parts.append(runs.assign(**ends))
    windows = pd.concat(parts).query("start < end")
    return windows.sort_values("start", kind="stable", ignore_index=True)


def _read_windows(settings: Settings) -> flags.Windows:
    settings = replace(settings, timezone=read_timezone(settings.timezone))
    schedule = read_schedule(settings, []).with_regions({})
    if schedule.by_slot:
        raise InputError(
            "The schedule has numbered slots, which do not tell when to switch. Plan "
            "with {@timestamp}, or with an {@interval} of clock times."
        )
    runs = schedule.runs(settings.timezone)
    arms = runs.arms.tolist()
    if schedule.spelling.keys() != {0, 1}:  # beside those, it names a label of the log
        control = find_control(settings, schedule.spelling, schedule.column)
        if control not in (None, *arms):
            raise InputError(
                "{@control} is {control}, but the arms are {arms}.",
                control=show(control),
                arms=show_all(arms),
            )
        arms.sort(key=lambda arm: arm != control)
    table = runs.table.assign(treatment=runs.arms[runs.table["code"]])
    table = table.filter(["start", "end", "region", "treatment"])
    zone = settings.timezone or schedule.zone
    if zone is None:
        return flags.Windows(table, False, arms)
    return flags.Windows(_in_utc(table, zone), True, arms)


def export_schedule(
    settings: Settings,
    path: FilePath,
    to: str,
    flag: str,
    inputs: list[Any],
) -> Path:
    """Write the schedule of some settings, and never over one of the `inputs`."""
    check_option(to, setting("to"), TARGETS)
    if not (isinstance(flag, str) and flag.strip()):
        raise must_be(setting("flag"), "a name", flag)
    check_outputs([("output", path)], inputs)
    windows = _read_windows(settings)
    if to == "windows":
        text = flags.as_table(windows)
    elif not windows.in_utc:
        raise InputError(
            "A flag switches at instants, and the schedule's times have no zone. Set "
            "{@timezone} to the market's, such as 'Europe/Berlin'."
        )
    else:
        write = flags.as_flagd if to == "flagd" else flags.as_growthbook
        text = write(windows, flag)
    write_records({Path(path): text}, settings.overwrite)
    return Path(path)


def export_saved(given: Mapping[str, Any], spelling: Spelling) -> Path:
    """Export the schedule that a settings file names, as the command does."""
    with errors_spelled(spelling):
        keywords = {name: given[name] for name in ("timezone", "overwrite")}
        settings = resolve("plan", given["settings"], keywords).settings
        if settings.schedule is None:
            raise ValueError(
                "The settings file names no schedule. Give a saved plan's."
            )
        inputs = [given["settings"], settings.schedule, settings.history]
        inputs.append(settings.neighbors)
        path = given["output"]
        return export_schedule(settings, path, given["to"], given["flag"], inputs)
