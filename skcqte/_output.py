"""Files that are written whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path


def write_whole(path: str | os.PathLike[str], text: str) -> None:
    """Write text as UTF-8 beside a file, and only then put it in the file's place."""
    target, data = Path(os.path.realpath(path)), text.encode("utf-8", errors="replace")
    if Path(path).exists() and not Path(path).is_file():  # such as a pipe
        Path(path).write_bytes(data)
        return
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def as_cell(value: object) -> object:
    """Keep text that starts like a formula from being run by a spreadsheet."""
    risky = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
    return f"'{value}" if risky else value


def from_cell(value: object) -> object:
    """Undo `as_cell`."""
    guarded = (
        isinstance(value, str) and value[:1] == "'" and as_cell(value[1:]) == value
    )
    return str(value)[1:] if guarded else value
