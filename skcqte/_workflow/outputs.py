"""The files that a call writes: checked before the work, and written all or none."""

import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from skcqte._optional import require
from skcqte._output import is_stream, write_whole
from skcqte._sources.source import find_files
from skcqte._text import show


def _stats(inputs: Iterable[Any]) -> list[os.stat_result]:
    found = []
    for source in inputs:
        with suppress(OSError, ValueError):  # the reader says what is wrong
            for path in find_files(source, []) or []:
                found.append(
                    os.fstat(sys.stdin.fileno()) if str(path) == "-" else path.stat()
                )
    return found


def check_outputs(outputs: Mapping[str, Any], inputs: Iterable[Any]) -> None:
    """Refuse a file that could not be written or would do harm. Keys are flags."""
    paths, stats = dict[str, str](), _stats(inputs)
    for flag, given in outputs.items():
        if given is None:
            continue
        if not isinstance(given, str | os.PathLike):
            raise ValueError(
                f"{flag} must be a file's path, got {type(given).__name__}."
            )
        path = Path(given)
        if (other := paths.setdefault(os.path.realpath(path), flag)) != flag:
            raise ValueError(
                f"{other} and {flag} name the same file. Choose two names."
            )
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(
                f"{flag} must be a file in a folder that exists, got '{path}'."
            )
        if path.is_file() and any(os.path.samestat(path.stat(), one) for one in stats):
            raise ValueError(
                f"{flag} would replace '{path}', which is an input. Choose another "
                "name."
            )
        if flag == "--report":
            require("matplotlib", "plot")
            is_page = path.resolve().suffix.lower() in (".html", ".htm")
            if path.is_file() and not (is_page or is_stream(path)):
                raise ValueError(
                    f"--report would replace '{path}', which is not an HTML file. "
                    "Choose another name."
                )


def refuse_replacing(path: Path, text: str | None = None) -> None:
    """Keep a record of what ran, unless it is sure to be replaced by the same text."""
    is_record = path.is_file() and not is_stream(path)
    if is_record and (text is None or path.read_bytes() != text.encode()):
        raise ValueError(
            f"{show(str(path))} exists with other content, and may be the only record "
            "of an experiment. Choose another name, or set --overwrite."
        )


def write_records(texts: Mapping[Path, str], overwrite: bool) -> None:
    """Write files that must not change unasked, once it is sure that none would."""
    if not overwrite:
        for path, text in texts.items():
            refuse_replacing(path, text)
    for path, text in texts.items():
        write_whole(path, text)
