"""The commands' flags, made from the settings that `plan` and `analyze` share."""

import argparse
import glob
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import skcqte
from skcqte._messages import flag
from skcqte._settings.choices import EXIT_CODES, TARGETS
from skcqte._settings.declared import ABOUT, Command, default_of, names_for

_COMMANDS: dict[Command, str] = {
    "plan": "Choose a schedule and a length, from past days.",
    "analyze": "Take an experiment's export to a decision.",
    "demo": "Lay a known effect over real flight delays, and estimate it.",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"skcqte: error: {message}. See '{self.prog} --help'.\n")


def percent(text: str) -> float:
    """Read a number, with or without the sign for per cent."""
    return float(text.removesuffix("%"))


def quantile(text: str) -> float | str:
    """Read a number or the word "mean"."""
    return "mean" if text.casefold() == "mean" else float(text)


_TYPES = {"count": int, "number": float, "percent": percent, "quantile": quantile}
# What a second use of a flag does, where it does not replace the first.
_REPEATED = {
    "outcome": "append",
    "average": "extend",
    "lower_is_better": "extend",
    "exclude_days": "extend",
    "accept": "extend",
    "holdout": "extend",
    "only": "extend",
    "alongside": "extend",
    "guardrail_margin": "extend",
}


def _options(name: str, command: Command) -> dict[str, Any]:
    about = ABOUT[name]
    default = default_of(name, command)
    shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
    stated = "" if shown in (None, "") or shown is False else f" (default: {shown})"
    options: dict[str, Any] = {
        "help": about.text + stated,
        "default": argparse.SUPPRESS,
    }
    if about.kind == "switch":
        return options | {"action": "store_true"}
    if isinstance(about.kind, tuple) or about.kind == "yes/no":
        options["choices"] = ("yes", "no") if about.kind == "yes/no" else about.kind
    else:
        options |= {"type": _TYPES.get(about.kind, str), "metavar": about.kind.upper()}
    if about.many:
        options["nargs"] = {"between": 2, "states": "*"}.get(name, "+")
        options["action"] = _REPEATED.get(name, "store")
    return options


def _add_rollout(own: Any) -> None:
    group = own.add_argument_group("a flag for the best rule by --by")
    text = "write the rule for where and when to run the policy"
    options: dict[str, dict[str, Any]] = {
        "--rollout": {"metavar": "FILE", "help": text},
        "--to": {"choices": TARGETS, "help": "its format (default: flagd)"},
        "--flag": {"metavar": "NAME", "help": "the flag's name (default: policy)"},
        "--start": {"metavar": "DAY", "help": "its first day (default: the export's)"},
        "--until": {"metavar": "DAY", "help": "its last day (default: in two years)"},
        "--overwrite": {"action": "store_true", "help": "replace another file"},
    }
    for name, more in options.items():
        group.add_argument(name, default=argparse.SUPPRESS, **more)


def _add_fail_on(own: Any) -> None:
    codes = ", ".join(f"{status} {code}" for status, code in EXIT_CODES.items())
    own.add_argument(
        "--fail-on",
        nargs="+",
        choices=[name.replace(" ", "-") for name in EXIT_CODES],
        default=argparse.SUPPRESS,
        metavar="STATUS",
        help=f"exit with a code of its own for each of these statuses, written with "
        f"hyphens: {codes}",
    )


def _add_review(commands: Any) -> None:
    about = (
        "Analyse every experiment in a folder of settings files, against one export."
    )
    own = commands.add_parser(
        "review", help=about, description=about, allow_abbrev=False
    )
    own.add_argument("folder", metavar="FOLDER", help="the plans' settings files")
    text = "a file, a folder, a pattern or several files"
    own.add_argument("file", nargs="+", metavar="FILE", help=text)
    for name in (
        "prior",
        "quantiles",
        "exclude_days",
        "seed",
        "jobs",
        "format",
        "report",
    ):
        own.add_argument(flag(name), **_options(name, "analyze"))
    _add_fail_on(own)


def _add_learning(commands: Any) -> None:
    about = "Learn a prior from the JSON of past results, or of a review."
    own = commands.add_parser(
        "learn-prior",
        aliases=["learn_prior"],
        help=about,
        description=about,
        allow_abbrev=False,
    )
    own.add_argument("file", nargs="+", metavar="FILE", help="JSON, or a folder of it")
    text = "the file to write (default: prior.toml)"
    own.add_argument("--save", default="prior.toml", metavar="FILE", help=text)


def _add_export(commands: Any) -> None:
    about = "Write a saved plan's schedule for whatever switches the policy."
    own = commands.add_parser(
        "export", help=about, description=about, allow_abbrev=False
    )
    own.add_argument("settings", metavar="SETTINGS", help="a plan's settings file")
    own.add_argument("output", metavar="FILE", help="the file to write")
    own.add_argument("--to", choices=TARGETS, required=True, help="its format")
    text = "the flag's name (default: policy)"
    own.add_argument("--flag", default="policy", metavar="NAME", help=text)
    text = "the market's zone, if the plan has none"
    own.add_argument("--timezone", metavar="ZONE", help=text)
    own.add_argument("--overwrite", action="store_true", help="replace another file")


def _add_extend(commands: Any) -> None:
    about = "Lengthen a saved plan, and keep the days that ran."
    own = commands.add_parser(
        "extend", help=about, description=about, allow_abbrev=False
    )
    own.add_argument("settings", metavar="SETTINGS", help="a plan's settings file")
    text = "the new length in all"
    own.add_argument("--days", type=int, required=True, metavar="COUNT", help=text)
    text = "a new settings file (default: the plan's own)"
    own.add_argument("--save", metavar="FILE", help=text)
    own.add_argument("--overwrite", action="store_true", help="replace another file")


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = _Parser(prog="skcqte", description=skcqte.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=skcqte.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for command, about in _COMMANDS.items():
        own = commands.add_parser(
            command, help=about, description=about, allow_abbrev=False
        )
        if command != "demo":
            text = "a file, a folder, a pattern or several files; - for standard input"
            own.add_argument("file", nargs="*", metavar="FILE", help=text)
            own.add_argument(
                "--settings", metavar="FILE", help="a plan's settings file"
            )
        groups: dict[str, Any] = {}
        for name in names_for(command):
            if (title := ABOUT[name].group) not in groups:
                groups[title] = own.add_argument_group(title)
            groups[title].add_argument(flag(name), **_options(name, command))
        if command == "analyze":
            text = "also give the total under other assumptions, as text or in JSON"
            own.add_argument(
                "--sensitivity",
                action="store_true",
                default=argparse.SUPPRESS,
                help=text,
            )
            _add_fail_on(own)
            _add_rollout(own)
    _add_export(commands)
    _add_extend(commands)
    _add_review(commands)
    _add_learning(commands)
    return parser


def _names_files(word: str) -> bool:
    return bool(glob.glob(word)) or Path(word).exists()


def parse(argv: Sequence[str]) -> dict[str, Any]:
    """Return the flags that were given, with `command`, `file` and `command_line`."""
    parser = make_parser()
    given: dict[str, Any] = vars(parser.parse_args(argv)) | {
        "command_line": shlex.join(["skcqte", *argv])
    }
    if given["command"] not in ("plan", "analyze"):
        return given
    if not given["file"]:  # --by may have taken them, as it once took a single name
        words = given.get("by", [])
        while len(words) > 1 and (words[-1] == "-" or _names_files(words[-1])):
            given["file"] = [words.pop(), *given["file"]]
    if not given["file"]:  # then --outcome has taken it
        groups = [group for group in given.get("outcome", []) if len(group) > 1]
        if not groups:
            parser.error("the following arguments are required: FILE")
        given["file"] = [max(groups, key=lambda group: Path(group[-1]).exists()).pop()]
    if len(given["file"]) == 1:
        given["file"] = given["file"][0]
    if "outcome" in given:
        given["outcome"] = [name for group in given["outcome"] for name in group]
    return given
