"""The commands' flags."""

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import skcqte
from skcqte._engine.inference import ALTERNATIVES, METHODS
from skcqte._estimators.lag_settings import SPILLOVERS
from skcqte._estimators.sweep import DECILES
from skcqte._vcdp.smoothing import KERNELS
from skcqte.preprocessing._digits import DATE_ORDERS

VCDP_DEFAULTS = {
    name: getattr(skcqte.SpatioTemporalVCDP(), name)
    for name in (
        "bandwidth",
        "state_bandwidth",
        "kernel",
        "spatial_bandwidth",
        "neighbor_states",
    )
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


def _add_experiment_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("arms").add_argument
    add("--treatment", metavar="COLUMN", help="which policy ran")
    add("--control", metavar="LABEL", help="the old policy, unless arms are 0/1")
    add(
        "--schedule",
        type=Path,
        metavar="FILE",
        help="take the arms from a plan's schedule",
    )
    add("--burn-in", metavar="LENGTH", help="drop rows this soon after a switch")

    add = parser.add_argument_group("metrics").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "OUTCOME"}
    add("--average", **several, help="outcomes to average over the day, and not to sum")
    add("--lower-is-better", **several, help="outcomes in which a fall is a gain")
    add(
        "--margin",
        type=percent,
        default=1.0,
        metavar="PERCENT",
        help="a change too small to matter (default: 1)",
    )

    add = parser.add_argument_group("model").add_argument
    add("--history", type=Path, metavar="FILE", help="earlier days, for a forecast")
    add(
        "--states",
        nargs="*",
        metavar="COLUMN",
        help="what the policy may change for later intervals (default: none with "
        "--horizon, and otherwise a guess)",
    )

    add = parser.add_argument_group("the VCDP models, with no --horizon").add_argument
    for name in ("bandwidth", "state_bandwidth", "spatial_bandwidth"):
        add(
            f"--{name.replace('_', '-')}",
            type=float,
            default=VCDP_DEFAULTS[name],
            metavar="H",
            help="default: %(default)s",
        )
    add(
        "--kernel",
        choices=list(KERNELS),
        default=VCDP_DEFAULTS["kernel"],
        help="default: %(default)s",
    )
    add(
        "--coordinates",
        nargs="+",
        metavar="SOURCE",
        help="two columns of FILE, longitude and latitude; or a table with the "
        "region first and those two last",
    )
    add(
        "--neighbor-states",
        action="store_true",
        help="add the neighbours' mean state to both models",
    )


def _add_table_flags(parser: argparse.ArgumentParser, horizon: str | None) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="CSV, TSV, Parquet or Excel; - for standard input",
    )
    add = parser.add_argument_group("columns").add_argument
    add(
        "--outcome",
        required=True,
        nargs="+",
        action="append",
        metavar="COLUMN",
        help="one or more, or a ratio such as completed/requests",
    )
    add(
        "--covariates",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="what the policy cannot change",
    )

    add = parser.add_argument_group(
        "keys: --day and --interval, or --timestamp"
    ).add_argument
    add("--day", metavar="COLUMN")
    add("--interval", metavar="COLUMN")
    add("--timestamp", metavar="COLUMN")
    add("--freq", help="the length of an interval (default: 1h)")
    add("--day-start", metavar="TIME", help="when a day starts (default: 00:00)")
    add(
        "--timezone",
        help="the market's zone, such as Europe/Berlin; times with no offset are "
        "taken to be in it",
    )
    add("--between", nargs=2, metavar="TIME", help="keep only this part of the day")
    add(
        "--aggregate",
        nargs="+",
        metavar="RULE",
        help="combine rows: sum or mean for all columns, or COLUMN=sum, COLUMN=mean, "
        "NAME=count",
    )
    add(
        "--exclude-days",
        nargs="+",
        action="extend",
        metavar="DAY",
        help="leave these days out",
    )
    add(
        "--empty",
        choices=["absent", "zero"],
        help="what an interval with no rows is (default: absent)",
    )

    add = parser.add_argument_group("regions").add_argument
    add("--region", metavar="COLUMN")
    add(
        "--neighbors",
        type=Path,
        metavar="FILE",
        help="a table whose first two columns are pairs of neighbours",
    )

    add = parser.add_argument_group("reading, if the file leaves it open").add_argument
    add("--date-order", choices=DATE_ORDERS)
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--encoding", help="such as cp1252")
    add("--sheet", help="the name of a workbook's sheet")

    add = parser.add_argument_group("the distributed lag model").add_argument
    add(
        "--horizon",
        default=horizon,
        metavar="N",
        help="auto, or how many later intervals an arm can reach, or a length such as "
        f"2h{f' (default: {horizon})' if horizon else ''}",
    )
    add(
        "--reach",
        metavar="N",
        help="for auto, a generous bound on that (default: a third of a day)",
    )
    add(
        "--spillover",
        choices=SPILLOVERS,
        default="unknown",
        help="how far an effect reaches across regions (default: %(default)s)",
    )
    add(
        "--across-days",
        choices=["yes", "no"],
        help="whether effects cross midnight (default: if the times fill the day)",
    )


def _add_test_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("analysis").add_argument
    add(
        "--quantiles",
        nargs="+",
        type=quantile,
        default=list(DECILES),
        metavar="Q",
        help="numbers or 'mean' (default: 0.1 to 0.9)",
    )
    add("--method", choices=METHODS, default="bootstrap", help="default: %(default)s")
    add(
        "--strata",
        metavar="COLUMN",
        help="permute within this column's values, or within 'weekday'",
    )
    add(
        "--alternative",
        choices=ALTERNATIVES,
        default="greater",
        help="default: %(default)s",
    )
    add(
        "--confidence-level",
        type=float,
        default=0.95,
        metavar="LEVEL",
        help="default: %(default)s",
    )
    add("--resamples", type=int, default=999, metavar="N", help="default: %(default)s")


def _add_run_flags(parser: argparse.ArgumentParser, seed: int | None) -> None:
    add = parser.add_argument_group("running").add_argument
    add(
        "--seed",
        type=int,
        default=seed,
        help=f"default: {'drawn and reported' if seed is None else seed}",
    )
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="workers, or -1 for all cores (default: 1)",
    )

    add = parser.add_argument_group("output").add_argument
    add(
        "--format",
        choices=["table", "csv", "json"],
        default="table",
        help="default: %(default)s",
    )
    add("--report", type=Path, metavar="FILE", help="also write an HTML report")


def _add_plan_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("plan").add_argument
    add(
        "--days",
        nargs="+",
        type=int,
        default=[14, 28],
        metavar="N",
        help="lengths to compare (default: 14 28)",
    )
    add(
        "--effect",
        type=percent,
        default=2.0,
        metavar="PERCENT",
        help="the total to find, in per cent of the outcome (default: 2)",
    )
    add("--power", type=float, default=0.8, help="default: %(default)s")
    add(
        "--runs",
        type=int,
        default=200,
        metavar="N",
        help="for each design and length (default: 200)",
    )
    add(
        "--start", metavar="DATE", help="the experiment's first day, such as 2024-04-22"
    )
    add(
        "--schedule",
        dest="output",
        type=Path,
        metavar="FILE",
        help="write the first length's schedule",
    )
    # A history has no arms, and the lag model needs no states.
    unused = (
        "treatment",
        "schedule",
        "burn_in",
        "average",
        "lower_is_better",
        "strata",
        "coordinates",
    )
    parser.set_defaults(**dict.fromkeys(unused), **VCDP_DEFAULTS, states=[], margin=1.0)
    parser.add_argument("--states", dest="ignored", nargs="*", help=argparse.SUPPRESS)


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = _Parser(prog="skcqte", description=skcqte.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=skcqte.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, about: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=about, description=about, allow_abbrev=False
        )

    plan = command("plan", "Choose a schedule and a length, from a file of past days.")
    _add_table_flags(plan, horizon="auto")
    _add_plan_flags(plan)
    _add_run_flags(plan, None)

    analyze = command(
        "analyze", "Estimate and test the effects in an exported experiment."
    )
    _add_table_flags(analyze, horizon=None)
    _add_experiment_flags(analyze)
    _add_test_flags(analyze)
    _add_run_flags(analyze, None)

    demo = command(
        "demo", "Lay a known effect over real flight delays, and estimate it."
    )
    _add_test_flags(demo)
    _add_run_flags(demo, 0)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Read the command line. `outcome` becomes a flat list."""
    parser = make_parser()
    o = parser.parse_args(argv)
    o.command_line = shlex.join(["skcqte", *argv])
    if o.command == "demo":
        return o
    if o.file is None:  # then --outcome has taken it
        groups = [group for group in o.outcome if len(group) > 1]
        if not groups:
            parser.error("the following arguments are required: FILE")
        o.file = Path(max(groups, key=lambda group: Path(group[-1]).exists()).pop())
    o.outcome = [name for group in o.outcome for name in group]
    if o.command == "analyze" and o.treatment is None and o.schedule is None:
        parser.error("the following arguments are required: --treatment or --schedule")
    return o
