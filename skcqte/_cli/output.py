"""Results on standard output, and all else on standard error."""

import io
import sys
import textwrap
from typing import Any


def prepare_streams(format: str | None) -> None:
    """Let a terminal show "?" for what it cannot, and keep every letter in a CSV."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_data = stream is sys.stdout and format == "csv" and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_data else None, errors="replace")


def say(text: str) -> None:
    """Print a line that is no part of the result."""
    print(text, file=sys.stderr)


def show(result: Any, flags: dict[str, Any]) -> None:
    """Print a plan or a result, and what goes with it."""
    format = result.settings["format"]
    if format != "text" and (about := getattr(result, "about", None)):
        print(
            textwrap.fill(about),
            end="\n\n",
            file=sys.stdout if format == "table" else sys.stderr,
        )
    for remark in result.remarks:
        say(remark)
    for finding in result.findings:
        say(f"skcqte: warning: {finding}")
    if result.is_seed_drawn:
        say(f"Repeat this result with --seed {result.seed}.")
    print(result.to_string(flags=flags), flush=True)
    if format != "text" and result.command == "plan":
        print(
            "",
            result.explain(),
            sep="\n",
            file=sys.stdout if format == "table" else sys.stderr,
        )
