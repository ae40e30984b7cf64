"""The commands' flags."""

import argparse
from pathlib import Path
from typing import NoReturn

import skcqte
from skcqte._engine.inference import ALTERNATIVES, METHODS
from skcqte._estimators.sweep import DECILES
from skcqte._vcdp.smoothing import KERNELS
from skcqte.preprocessing._dates import DATE_ORDERS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"skcqte: error: {message}. See '{self.prog} --help'.\n")


def quantile(text: str) -> float | str:
    """Read a number or the word "mean"."""
    return "mean" if text.casefold() == "mean" else float(text)


def _add_table_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("columns").add_argument
    add("--treatment", required=True, metavar="COLUMN", help="which policy ran")
    add("--control", metavar="LABEL", help="the old policy, unless arms are 0/1")
    add("--outcome", required=True, metavar="COLUMN")
    add(
        "--states",
        nargs="*",
        metavar="COLUMN",
        help="what the policy may change for later intervals (default: every numeric "
        "column "
        "with no other role)",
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
    add("--burn-in", metavar="LENGTH", help="drop rows this soon after a switch")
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

    add = parser.add_argument_group("reading, if the file leaves it open").add_argument
    add("--date-order", choices=DATE_ORDERS)
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--encoding", help="such as cp1252")
    add("--sheet", help="the name of a workbook's sheet")

    add = parser.add_argument_group("the distributed lag model").add_argument
    add(
        "--horizon",
        metavar="N",
        help="use this model: how many later intervals an arm can reach, or a length "
        "such as 2h",
    )
    add(
        "--across-days",
        choices=["yes", "no"],
        help="whether effects cross midnight (default: if the times fill the day)",
    )
    add("--history", type=Path, metavar="FILE", help="earlier days, for a forecast")

    add = parser.add_argument_group("the VCDP models, with no --horizon").add_argument
    for name, default in (("", 0.1), ("state-", 0.0), ("spatial-", 0.2)):
        add(
            f"--{name}bandwidth",
            type=float,
            default=default,
            metavar="H",
            help="default: %(default)s",
        )
    add(
        "--kernel",
        choices=list(KERNELS),
        default="epanechnikov",
        help="default: %(default)s",
    )


def _add_test_flags(parser: argparse.ArgumentParser, seed: int | None) -> None:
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


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = _Parser(prog="skcqte", description=skcqte.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=skcqte.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    about = "Estimate and test the effects in an exported experiment."
    analyze = commands.add_parser(
        "analyze", help=about, description=about, allow_abbrev=False
    )
    analyze.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="CSV, TSV, Parquet or Excel; - for standard input",
    )
    _add_table_flags(analyze)
    _add_test_flags(analyze, None)

    about = "Lay a known effect over real flight delays, and estimate it."
    _add_test_flags(
        commands.add_parser("demo", help=about, description=about, allow_abbrev=False),
        0,
    )
    return parser
