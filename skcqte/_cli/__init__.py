"""The ``skcqte`` command: flags in, `plan` or `analyze`, and text out."""

import sys
from collections.abc import Sequence

from skcqte._cli.arguments import parse
from skcqte._cli.commands import run
from skcqte._cli.output import prepare_streams
from skcqte.exceptions import SolverError

_NO_MEMORY = (
    "The data is over the limit of this machine's memory. Aggregate it first, or use "
    "fewer rows or columns."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake is one message."""
    flags = parse(sys.argv[1:] if argv is None else argv)
    prepare_streams(flags.get("format"))
    try:
        return run(flags)
    except (ValueError, OSError, ImportError, MemoryError, SolverError) as error:
        message = (
            _NO_MEMORY
            if isinstance(error, MemoryError)
            else " ".join(str(error).splitlines())
        )
        print(f"skcqte: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
