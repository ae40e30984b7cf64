"""The ``skcqte`` command."""

import sys
import warnings
from collections.abc import Sequence

from skcqte._cli.analyze import analyze, demo
from skcqte._cli.arguments import parse
from skcqte._cli.plan import plan
from skcqte.exceptions import DesignWarning, SolverError

_NO_MEMORY = (
    "The data is over the limit of this machine's memory. Aggregate it first, or use "
    "fewer rows or columns."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake is one message."""
    options = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DesignWarning)  # the commands print them
            {"analyze": analyze, "demo": demo, "plan": plan}[options.command](options)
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
    return 0
