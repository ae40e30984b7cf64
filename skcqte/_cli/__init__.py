"""The ``skcqte`` command."""

import shlex
import sys
import warnings
from collections.abc import Sequence

from skcqte._cli.arguments import make_parser
from skcqte._cli.commands import analyze, demo
from skcqte.exceptions import DesignWarning, SolverError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake is one message."""
    argv = sys.argv[1:] if argv is None else argv
    options = make_parser().parse_args(argv)
    options.command_line = shlex.join(["skcqte", *argv])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DesignWarning)  # the commands print them
            {"analyze": analyze, "demo": demo}[options.command](options)
    except (ValueError, OSError, ImportError, SolverError) as error:
        print(f"skcqte: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
