"""The defaults, a settings file and the keywords, joined in that order."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from skcqte._findings import Finding
from skcqte._messages import joined, message, setting
from skcqte._settings.declared import DEFAULTS, Command, FilePath, Settings, names_for
from skcqte._settings.file import read_settings
from skcqte._settings.parsing import parse

# A recorded design describes one schedule, in its own intervals.
_OF_THE_DESIGN = ("schedule", "freq", "between")


class Resolved(NamedTuple):
    """The settings of a call, and how they came about."""

    settings: Settings
    stated: frozenset[str]  # the names of those that do not have the usual default
    notes: list[Finding]


def _is_same(given: Any, stored: Any) -> bool:
    # A frame is none of these, and its text would not show all of it.
    is_plain = isinstance(given, str | int | float | tuple | dict | Path)
    return is_plain and str(given) == str(stored)


def _is_another_experiment(
    path: FilePath | None, stored: Mapping[str, Any], given: Mapping[str, Any]
) -> bool:
    """Say whether a plan starts from another's file, whose schedule is its record."""
    if "save" not in given:
        return "history" in stored  # as every saved plan has
    return path is not None and Path(path).resolve() != Path(given["save"]).resolve()


def resolve(
    command: Command, path: FilePath | None, keywords: Mapping[str, Any]
) -> Resolved:
    """Return a call's settings, and say which keywords overrode the file."""
    given = parse(keywords, names_for(command))
    stored = {} if path is None else read_settings(path)
    if command == "plan" and _is_another_experiment(path, stored, given):
        stored.pop("schedule", None)
    if "alongside" in given:  # one that started later joins those that were planned for
        given["alongside"] = (*stored.pop("alongside", ()), *given["alongside"])
    changed = [
        setting(name)
        for name, value in given.items()
        if name in stored and not _is_same(value, stored[name])
    ]
    notes = []
    if changed:
        names = joined(", ", changed)
        text = message("The settings file is overridden for {names}.", names=names)
        notes.append(Finding(text, "overridden"))
    if any(not _is_same(given[k], stored.get(k)) for k in _OF_THE_DESIGN if k in given):
        stored.pop("design", None)
    stated: dict[str, Any] = DEFAULTS[command] | stored | given
    return Resolved(Settings(**stated), frozenset(stated), notes)
