"""What ``skcqte analyze`` and ``skcqte demo`` do, and how they write it."""

import json
import sys
import textwrap
from argparse import Namespace
from typing import Any

import pandas as pd

from skcqte import QuantileEffectTest, QuantileSweep, TemporalVCDP
from skcqte._cli.load import Loaded, load
from skcqte._formatting import format_summary, settings_of, versions
from skcqte._optional import require
from skcqte.datasets import load_flights
from skcqte.diagnostics import check_fit
from skcqte.report import html_report
from skcqte.simulation import SwitchbackSimulator

FORMAT_VERSION = 1
_DEMO_DAYS, _DEMO_DIRECT, _DEMO_STATE = 364, 0.1, 0.05


def analyze(options: Namespace) -> None:
    """Analyse the experiment in a file."""
    _check_report(options)
    _run(options, load(options))


def demo(options: Namespace) -> None:
    """Analyse a known effect, laid over the flights table."""
    _check_report(options)
    model = TemporalVCDP(
        day="day", interval="hour", states=["backlog"], covariates=["scheduled"]
    )
    simulator = SwitchbackSimulator(model).fit(*load_flights(return_X_y=True))
    experiment = simulator.sample(
        _DEMO_DAYS,
        direct_effect=_DEMO_DIRECT,
        state_effect=_DEMO_STATE,
        random_state=options.seed,
    )
    about = (
        f"No experiment ran in this data: {_DEMO_DAYS} real days of departure delays "
        "at New York's airports in 2013. The demo lays an hourly switchback over "
        f"them, with a made-up policy that adds {_DEMO_DIRECT:.0%} of the median "
        f"delay to its hour and {_DEMO_STATE:.0%} of the mean backlog to the next. "
        "The truth is the same at every quantile, in minutes a day."
    )
    print(
        textwrap.fill(about),
        end="\n\n",
        file=sys.stdout if options.format == "table" else sys.stderr,
    )
    loaded = Loaded(
        experiment.model, experiment.data, experiment.target, options.strata, []
    )
    _run(options, loaded, experiment.true_effects, about)


def _check_report(options: Namespace) -> None:
    """Refuse a report that could not be written, or would replace an input."""
    if (path := options.report) is None:
        return
    require("matplotlib", "plot")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(
            f"--report must be a file in a folder that exists, got '{path}'."
        )
    if path.exists() and path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(
            f"--report would replace '{path}', which is not an HTML file. Choose "
            "another name."
        )


def _run(
    options: Namespace,
    loaded: Loaded,
    truth: pd.Series | None = None,
    about: str | None = None,
) -> None:
    test = QuantileEffectTest(
        loaded.model,
        method=options.method,
        strata=loaded.strata,
        n_resamples=options.resamples,
        alternative=options.alternative,
        confidence_level=options.confidence_level,
        n_jobs=options.jobs,
        random_state=options.seed,
        verbose=sys.stderr.isatty(),
    )
    _warn(loaded.notes)
    sweep = QuantileSweep(test, options.quantiles).fit(loaded.X, loaded.y)
    found = sweep.warnings_ + check_fit(sweep).warnings
    _warn(found)
    flags: dict[str, Any] = {**vars(options), "seed": sweep.estimators_[0].seed_}
    if options.seed is None:
        print(f"Repeat this result with --seed {flags['seed']}.", file=sys.stderr)

    table = sweep.summary().reset_index()
    if truth is not None:
        table.insert(2, "truth", table["effect"].map(truth))
    if options.format == "table":
        print(format_summary(table).to_string(index=False))
    elif options.format == "csv":  # numbers and fixed words only, so never a formula
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        result = {
            "format_version": FORMAT_VERSION,
            "versions": versions(),
            "settings": flags,
            "model": settings_of(sweep),
            "warnings": loaded.notes + found,
            "summary": table.astype(object)
            .where(table.notna(), None)
            .to_dict("records"),
        }
        print(json.dumps(result, indent=2, default=str, allow_nan=False))

    if options.report:
        html_report(
            sweep,
            options.report,
            description=about,
            warnings=loaded.notes,
            settings={"command": options.command_line},
        )
        print(f"Wrote {options.report}", file=sys.stderr)


def _warn(notes: list[str]) -> None:
    for note in notes:
        print(f"skcqte: warning: {note}", file=sys.stderr)
