"""A plan's schedule, written for whatever serves it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from skcqte._messages import Spelling, setting
from skcqte._settings.choices import TARGETS
from skcqte._settings.declared import FilePath, Settings
from skcqte._settings.resolution import resolve
from skcqte._validation import check_option, errors_spelled, must_be
from skcqte._workflow import flags
from skcqte._workflow.outputs import check_outputs, write_records
from skcqte._workflow.windows import read_windows
from skcqte.exceptions import InputError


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
    windows = read_windows(settings, needs_control=True)
    if windows.by_slot:
        raise InputError(
            "The schedule has numbered slots, which do not tell when to switch. Plan "
            "with {@timestamp}, or with an {@interval} of clock times."
        )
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
