"""The files that a call writes: checked before the work."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from skcqte._messages import setting
from skcqte._optional import require
from skcqte._output import is_stream
from skcqte._sources.folders import find_files
from skcqte._validation import must_be
from skcqte.exceptions import InputError


def _stats(inputs: Iterable[Any]) -> list[os.stat_result]:
    found = []
    for source in inputs:
        with suppress(OSError, ValueError):  # the reader says what is wrong
            for path in find_files(source, []) or []:
                found.append(
                    os.fstat(sys.stdin.fileno()) if str(path) == "-" else path.stat()
                )
    return found


def check_outputs(outputs: Iterable[tuple[str, Any]], inputs: Iterable[Any]) -> None:
    """Refuse any setting's file that could not be written, or would do harm."""
    paths: dict[str, str] = {}
    stats = _stats(inputs)
    for name, given in outputs:
        if given is None:
            continue
        own = setting(name)
        if not isinstance(given, str | os.PathLike):
            raise InputError(
                "{own} must be a file's path, got {kind}.",
                own=own,
                kind=type(given).__name__,
            )
        path = Path(given)
        if (other := paths.setdefault(os.path.realpath(path), own)) is not own:
            raise InputError(
                "{other} and {own} name the same file. Choose two names.",
                other=other,
                own=own,
            )
        if path.is_dir() or not path.parent.is_dir():
            raise must_be(own, "a file in a folder that exists", str(path))
        if path.is_file() and any(os.path.samestat(path.stat(), one) for one in stats):
            raise InputError(
                "{own} would replace '{path}', which is an input. Choose another name.",
                own=own,
                path=path,
            )
        if name == "report":
            require("matplotlib", "plot")
            is_page = path.resolve().suffix.lower() in (".html", ".htm")
            if path.is_file() and not (is_page or is_stream(path)):
                raise InputError(
                    "{@report} would replace '{path}', which is not an HTML file. "
                    "Choose another name.",
                    path=path,
                )
