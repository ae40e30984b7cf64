"""A plan's files as one record, which is replaced whole or not at all.

A file system can replace one file at a time, so the settings file is the switch. All
that will be needed is first put on the disk. Then:

1. The settings are replaced by the new ones, which name hidden copies of the tables.
2. Each table is replaced under its own name.
3. The settings are replaced by those that name the tables.

After any step the settings describe a whole plan, even if the process is killed. After
an error, the steps are undone in reverse.
"""

import glob
import hashlib
import os
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from skcqte._output import drafted, encoded, is_stream, write_whole
from skcqte._settings.declared import FilePath
from skcqte._settings.file import literal
from skcqte._text import show
from skcqte.exceptions import InputError

_DIGITS = 8  # of the fingerprint in a hidden copy's name


def relative_path(path: FilePath, folder: Path) -> str:
    """Write a path as a settings file in a folder has it."""
    return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()


def contents(path: Path) -> bytes | None:
    """Return what a file holds, or None if there is no such file."""
    return path.read_bytes() if path.is_file() and not is_stream(path) else None


def refuse_replacing(path: Path, *texts: str) -> None:
    """Keep a record of what ran, unless it holds one of some texts already."""
    if contents(path) not in (None, *map(encoded, texts)):
        raise InputError(
            "{path} exists with other content, and may be the only record of an "
            "experiment. Choose another name, or set {@overwrite}.",
            path=show(str(path)),
        )


def _hidden_copy(path: Path, text: str) -> Path:
    digest = hashlib.sha256(encoded(text)).hexdigest()[:_DIGITS]
    return path.with_name(f".{digest}-{path.name}")


def own_name(path: Path) -> Path:
    """Return the table that a hidden copy stands for. Any other path is its own."""
    table = path.with_name(path.name[_DIGITS + 2 :] or path.name)
    is_copy = path == _hidden_copy(
        table, (contents(path) or b"").decode(errors="replace")
    )
    return table if is_copy else path


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Keep other saves out of a folder. The system lets go if this process dies."""
    if sys.platform == "win32":  # where a second process gets an error, and cannot wait
        flags = os.O_CREAT | os.O_EXCL | os.O_TEMPORARY
        descriptor = os.open(folder / ".skcqte.lock", flags)
    else:
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
    try:
        yield
    finally:
        os.close(descriptor)


def _in_turn(steps: list[tuple[Path, bytes]]) -> None:
    """Give files their contents in turn, and after an error what they had, in reverse.

    No step needs more room on the disk than was taken before the first.
    """
    with ExitStack() as stack:
        moves = []
        held: dict[Path, bytes | None] = {}
        for given, data in steps:
            path = Path(os.path.realpath(given))
            before = held.get(path, contents(path))
            old = (
                None if before is None else stack.enter_context(drafted(given, before))
            )
            moves.append((path, stack.enter_context(drafted(given, data)), old))
            held[path] = data
        try:
            for path, new, _ in moves:
                new.replace(path)
        except BaseException:
            for path, new, old in reversed(moves):
                if new.exists():  # that step was not taken
                    continue
                if old is None:
                    path.unlink()
                else:
                    old.replace(path)
            raise


def write_record(
    texts: Mapping[Path, str],
    replaceable: Collection[Path] = (),
    as_read: Mapping[Path, Collection[bytes | None]] | None = None,
) -> None:
    """Write some tables and, last in `texts`, the settings that name them.

    A file with other content is replaced only if it is `replaceable`. Each file in
    `as_read` must still hold one of its contents there.
    """
    *tables, main = texts
    folder = main.parent
    is_saved = {path: not is_stream(path) for path in texts}
    copies = {one: _hidden_copy(one, texts[one]) for one in tables if is_saved[one]}
    meanwhile = texts[main]
    for table, copy in copies.items():
        name, hidden = (literal(relative_path(one, folder)) for one in (table, copy))
        meanwhile = meanwhile.replace(name, hidden)
    steps = [(copy, texts[table]) for table, copy in copies.items()]
    steps += [(main, meanwhile)] * (bool(copies) and is_saved[main])
    steps += [(path, text) for path, text in texts.items() if is_saved[path]]

    with _alone_in(folder):
        for path, known in (as_read or {}).items():
            if contents(path) not in known:
                raise InputError(
                    "{path} has changed since it was read, and nothing was saved. "
                    "Start again from the files as they are now.",
                    path=show(str(path)),
                )
        for path in (one for one in texts if one not in replaceable):
            refuse_replacing(path, texts[path], *[meanwhile] * (path == main))
        _in_turn([(path, encoded(text)) for path, text in steps])
        for table in copies:
            pattern = f".{'[0-9a-f]' * _DIGITS}-{glob.escape(table.name)}"
            for copy in table.parent.glob(pattern):  # a killed save's too
                with suppress(OSError):
                    copy.unlink()
    for path in (one for one in texts if not is_saved[one]):
        write_whole(path, texts[path])
