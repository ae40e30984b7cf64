"""The ``skcqte`` command: flags in, `plan` or `analyze`, and text out."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from skcqte._cli.arguments import parse
from skcqte._cli.output import prepare_streams, say, show
from skcqte._workflow.analysis import run_analysis
from skcqte._workflow.demo import run_demo
from skcqte._workflow.planning import run_plan, write_plan
from skcqte._workflow.settings import ABOUT, as_flags
from skcqte.exceptions import DesignWarning, SolverError

_NO_MEMORY = (
    "The data is over the limit of this machine's memory. Aggregate it first, or use "
    "fewer rows or columns."
)


def _run(flags: dict[str, Any]) -> None:
    keywords = {name: value for name, value in flags.items() if name in ABOUT}
    if flags["command"] == "plan":
        plan = run_plan(flags["file"], flags["settings"], keywords, as_flags)
        plan.recorded["command"] = flags["command_line"]
        written: list[Any] = write_plan(plan)
        show(plan, flags | {"output": plan.settings["schedule"]})
    else:
        if flags["command"] == "demo":
            result = run_demo(keywords, as_flags)
        else:
            result = run_analysis(flags["file"], flags["settings"], keywords, as_flags)
        result.recorded["command"] = flags["command_line"]
        show(result, flags)
        if written := list(filter(None, [result.settings["report"]])):
            result.report(written[0])
    for path in written:
        say(f"Wrote {path}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake is one message."""
    flags = parse(sys.argv[1:] if argv is None else argv)
    prepare_streams(flags.get("format"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DesignWarning)  # the commands print them
            _run(flags)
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
