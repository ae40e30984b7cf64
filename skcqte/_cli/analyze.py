"""What ``skcqte analyze`` and ``skcqte demo`` do."""

import sys
import textwrap
from argparse import Namespace

import pandas as pd

from skcqte import (
    DistributedLagRegressor,
    Metric,
    QuantileEffectTest,
    QuantileSweep,
    Scorecard,
)
from skcqte._cli.load import Loaded, load
from skcqte._cli.output import check_outputs, print_result, records, say, warn
from skcqte._findings import without_repeats
from skcqte._formatting import format_summary, settings_of
from skcqte.datasets import load_flights
from skcqte.diagnostics import check_fit
from skcqte.report import html_report
from skcqte.simulation import Response, SwitchbackSimulator

_DEMO_DAYS, _DEMO_RESPONSE = 364, Response(0.1, immediate=0.5)


def analyze(options: Namespace) -> None:
    """Analyse the experiment in a file."""
    check_outputs(options)
    _run(options, load(options))


def demo(options: Namespace) -> None:
    """Analyse a known effect, laid over the flights table."""
    check_outputs(options)
    model = DistributedLagRegressor(
        day="day", interval="hour", states=[], covariates=["scheduled"]
    )
    simulator = SwitchbackSimulator(model).fit(*load_flights(return_X_y=True))
    experiment = simulator.sample(
        _DEMO_DAYS,
        response=_DEMO_RESPONSE,
        design="jittered",
        switch_length=3,
        random_state=options.seed,
    )
    about = (
        f"No experiment ran in this data: {_DEMO_DAYS} real days of departure delays "
        "at New York's airports in 2013. The demo lays a switchback over them, with a "
        f"made-up policy that adds {_DEMO_RESPONSE.total:.0%} of the mean delay, half "
        "in its own hour and half in the next. The truth is the same at every "
        "quantile, in minutes a day."
    )
    print(
        textwrap.fill(about),
        end="\n\n",
        file=sys.stdout if options.format == "table" else sys.stderr,
    )
    y = experiment.target
    metrics = [Metric(y.name)]
    loaded = Loaded(
        experiment.model, experiment.data, y.to_frame(), metrics, options.strata, []
    )
    _run(options, loaded, experiment.true_effects, about)


def _fit(options: Namespace, loaded: Loaded) -> Scorecard:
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
    card = Scorecard(QuantileSweep(test, options.quantiles), loaded.metrics)
    return card.analyse(loaded.X, loaded.outcomes)


def _run(
    options: Namespace,
    loaded: Loaded,
    truth: pd.Series | None = None,
    about: str | None = None,
) -> None:
    card = _fit(options, loaded)
    model, board = card.central_model(), card.board()
    found = [
        *card.findings_,
        *model.design_notes(model.fit_),
        *check_fit(model).warnings,
    ]
    warn(notes := without_repeats(loaded.notes + found))

    table = board.summary().reset_index()
    text = table.groupby("outcome", sort=False, group_keys=False)[list(table)].apply(
        format_summary
    )
    if len(loaded.metrics) == 1:
        table = table.drop(columns="outcome")
        if truth is not None:
            table.insert(2, "truth", table["effect"].map(truth))
        text = format_summary(table)
    more = {
        "model": settings_of(board),
        "decisions": records(board.decisions().reset_index()),
    }
    print_result(options, table, text, notes, card.seed_, **more)
    if options.report:
        settings = {"command": options.command_line}
        if excluded := getattr(options, "exclude_days", None):
            settings["excluded days"] = ", ".join(excluded)
        html_report(
            card,
            options.report,
            description=about,
            warnings=loaded.notes,
            settings=settings,
        )
        say(f"Wrote {options.report}")
