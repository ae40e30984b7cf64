"""A plan's schedule, written for whatever serves it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from skcqte._messages import Spelling, setting
from skcqte._settings.choices import TARGETS
from skcqte._settings.declared import FilePath, Settings
from skcqte._settings.file import read_settings
from skcqte._settings.parsing import parse
from skcqte._settings.rule import OF_TIME, read_rule
from skcqte._table.markets import ROLES
from skcqte._validation import check_option, errors_spelled, must_be
from skcqte._workflow import flags
from skcqte._workflow.outputs import check_outputs
from skcqte._workflow.record import write_record
from skcqte._workflow.windows import read_windows
from skcqte.exceptions import InputError


def export_schedule(
    settings: Settings,
    path: FilePath,
    to: str,
    flag: str,
    timezone: Any,
    inputs: list[Any],
) -> Path:
    """Write the schedule of some settings, and never over one of the `inputs`.

    `timezone` serves only if they have none, since their own says when the arms switch.
    """
    given = parse({"timezone": timezone}, ["timezone"]).get("timezone")
    settings = replace(settings, timezone=settings.timezone or given)
    check_option(to, setting("to"), TARGETS)
    if not (isinstance(flag, str) and flag.strip()):
        raise must_be(setting("flag"), "a name", flag)
    check_outputs([("output", path)], inputs)
    rule = read_rule(settings.only)
    windows = read_windows(settings, [], needs_control=True, rule=rule)
    others = [one for one in rule if one.name not in (*OF_TIME, *ROLES)]
    windows = windows._replace(conditions=others)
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
        text = flags.as_flag(windows, to, flag)
    write_record({Path(path): text}, [Path(path)] * settings.overwrite)
    return Path(path)


def export_saved(given: Mapping[str, Any], spelling: Spelling) -> Path:
    """Export the schedule that a settings file names, as the command does."""
    with errors_spelled(spelling):
        settings = Settings(**read_settings(given["settings"]))
        settings = replace(settings, overwrite=given["overwrite"])
        if settings.schedule is None:
            raise ValueError(
                "The settings file names no schedule. Give a saved plan's."
            )
        inputs = [given["settings"], settings.schedule, settings.history]
        inputs.append(settings.neighbors)
        path = given["output"]
        to, flag, timezone = (given[name] for name in ("to", "flag", "timezone"))
        return export_schedule(settings, path, to, flag, timezone, inputs)
