"""Settings as TOML, with paths that are relative to the file itself."""

import json
import os
import re
import sys
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from skcqte._messages import message, setting
from skcqte._settings.declared import ABOUT, FilePath
from skcqte._settings.parsing import parse
from skcqte._settings.times import as_duration, read_duration
from skcqte._text import show
from skcqte._validation import naming
from skcqte.exceptions import InputError

FORMAT_VERSION = 1
_ENDINGS = re.compile(r"\.(toml|csv|tsv|txt|parquet|xlsx?|gz|zip)$", re.IGNORECASE)


def is_file_name(text: str, folder: Path = Path()) -> bool:
    """Say whether a name is that of a file in a folder, or ends as a file's does."""
    return bool(_ENDINGS.search(str(text))) or os.path.isfile(folder / str(text))


def is_experiments(text: str, folder: Path = Path()) -> bool:
    """Say whether a name is that of a file, or of a folder of settings files."""
    path = folder / str(text)
    is_folder = os.path.isdir(path) and (text.endswith("/") or any(path.glob("*.toml")))
    return is_folder or is_file_name(text, folder)


def _beside(value: Any, folder: Path) -> Any:
    if isinstance(value, list | tuple):
        return tuple(_beside(one, folder) for one in value)
    if not isinstance(value, str):
        raise ValueError(f"{show(value)} is not a path. Write it in quotes.")
    return folder / value


def load_toml(path: Path, newest: int) -> dict[str, Any]:
    """Return a file's values, if its format is not past the `newest` that is known."""
    try:
        found = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ValueError(f"Cannot read it: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise ValueError(f"It is not TOML in UTF-8: {error}. Correct it.") from None
    version = found.pop("format_version", None)
    if type(version) is not int or version < 1:
        raise ValueError(f"It needs the line format_version = {newest}.")
    if version > newest:
        raise ValueError(
            f"It has format version {version}, and this release reads up to "
            f"{newest}. Upgrade skcqte."
        )
    return found


def is_prior_file(path: Path) -> bool:
    """Say whether a file is a saved prior."""
    try:
        return load_toml(path, sys.maxsize).get("kind") == "prior"
    except ValueError:
        return False


def settings_files(folder: FilePath) -> list[Path]:
    """List the experiments in a folder: its TOML files, but for any priors."""
    paths = sorted(Path(folder).iterdir())
    found = (
        path for path in paths if path.suffix.lower() == ".toml" and path.is_file()
    )
    return [
        path
        for path in found
        if not (
            path.name.startswith(".") or path.stem == "pyproject" or is_prior_file(path)
        )
    ]


def read_settings(path: FilePath) -> dict[str, Any]:
    """Return the settings in a file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            "{@settings} must be a file's path, got {kind}.", kind=type(path).__name__
        )
    with naming(message("{@settings} {path}", path=show(os.fspath(path)))):
        found = parse(load_toml(Path(path), FORMAT_VERSION), list(ABOUT))
        for name, value in found.items():
            kind = ABOUT[name].kind
            if kind == "experiment":  # a name that is no file's is a column's
                folder = Path(path).parent
                is_file = [is_experiments(one, folder) for one in value]
                pairs = zip(value, is_file, strict=True)
                found[name] = tuple(folder / x if yes else x for x, yes in pairs)
            is_path = kind == "prior" and isinstance(value, str)
            if (
                is_path
                or kind in ("table", "file")
                or (kind == "places" and len(value) == 1)
            ):
                found[name] = _beside(value, Path(path).parent)
    return found


def literal(value: Any) -> str:
    """Write a value as TOML."""
    if isinstance(value, Mapping):
        pairs = (f"{literal(str(k))} = {literal(v)}" for k, v in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    # JSON's escapes are TOML's too, and TOML forbids one more character.
    plain = value if isinstance(value, int | float) else str(value)
    return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")


def as_toml(values: Mapping[str, Any]) -> str:
    """Write settings, in their groups."""
    lines = [
        "# A switchback experiment. Analyse it with:",
        "#   skcqte analyze EXPORT --settings THIS_FILE",
        f"format_version = {FORMAT_VERSION}",
    ]
    group = None
    for name, about in ABOUT.items():
        if (value := values.get(name)) is None:
            continue
        if about.kind in ("length", "lags") and not isinstance(value, str):
            value = as_duration(read_duration(value, setting(name)))
        if about.group != group:
            group = about.group
            lines += ["", f"# {group.capitalize()}"]
        lines.append(f"{name} = {literal(value)}")
    return "\n".join([*lines, ""])
