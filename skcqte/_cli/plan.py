"""What ``skcqte plan`` does."""

import datetime
import sys
import textwrap
from argparse import Namespace

import numpy as np
import pandas as pd

from skcqte._cli.load import lag_model
from skcqte._cli.output import as_csv, check_outputs, print_result, say, warn
from skcqte._cli.schedule import start_times
from skcqte._cli.table import Table, read_table
from skcqte._output import write_whole
from skcqte._text import show
from skcqte._validation import resolve_seed
from skcqte.design import Recommendation, recommend_schedule
from skcqte.report._plan import plan_report

_SETTINGS = ("across_days", "day", "interval", "region", "covariates", "neighbors")


def _first_day(o: Namespace) -> datetime.date | None:
    if (o.start is None) != (o.output is None):
        raise ValueError("To write a schedule, give both --start and --schedule.")
    try:
        return o.start and datetime.date.fromisoformat(o.start)
    except ValueError:
        raise ValueError(
            f"--start must be a date such as 2024-04-22, got {show(o.start)}."
        ) from None


def _outcome(table: Table) -> pd.Series:
    metric, *others = table.roles.metrics
    if others or metric.per is not None:
        raise ValueError(
            "A plan takes one --outcome, and no ratio. Give the one that decides."
        )
    return table.frame[metric.column]


def plan(o: Namespace) -> None:
    """Compare schedules on a history, and write the best."""
    check_outputs(o)
    first_day, seed = _first_day(o), resolve_seed(o.seed)
    table = read_table(o)
    y, settings = _outcome(table), lag_model(o, table).get_params()
    if first_day:  # fail before the long part, if the intervals are no times of day
        start_times(pd.Timestamp(first_day), table.frame[settings["interval"]])
    result = recommend_schedule(
        table.frame,
        y,
        o.days,
        settings["horizon"],
        **{name: settings[name] for name in _SETTINGS},
        effect=o.effect / 100,
        power=o.power,
        n_runs=o.runs,
        n_jobs=o.jobs,
        random_state=seed,
        verbose=sys.stderr.isatty(),
    )
    warn(notes := table.notes + result.warnings)
    findings, text = _findings(o, result, str(y.name)), _as_text(o, result.alternatives)
    print_result(o, result.alternatives, text, notes, seed, findings=findings)
    words = "\n".join(["", *map(textwrap.fill, findings)])
    print(words, file=sys.stdout if o.format == "table" else sys.stderr)
    if o.report:
        recorded = {"command": o.command_line, "seed": seed}
        plan_report(findings, text, result.schedule, notes, recorded, o.report)
        say(f"Wrote {o.report}")
    if first_day:
        write_whole(o.output, as_csv(_on_the_calendar(result.schedule, first_day)))
        say(f"Wrote {o.output}")


def _on_the_calendar(schedule: pd.DataFrame, first_day: datetime.date) -> pd.DataFrame:
    days = pd.Timestamp(first_day) + pd.to_timedelta(schedule["day"], "D")
    times = start_times(days, schedule["interval"])
    table = schedule.drop(columns=["day", "interval"])
    table.insert(0, "timestamp", times.dt.strftime("%Y-%m-%d %H:%M:%S"))
    return table


def _as_text(o: Namespace, table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "days": table["n_days"],
            "design": table["design"],
            "run length": table["switch_length"],
            "smallest total": table["detectable"].map("{:.2%}".format),
            "error": table["error"].map("{:.2%}".format),
            f"power at {abs(o.effect):g}%": table["power"].map("{:.0%}".format),
            "cost": table["cost"].map("{:.2f}".format),
            "A/A rate": table["aa_rate"].map("{:.1%}".format),
            "": np.where(table["recommended"], "recommended", ""),
        }
    )


def _findings(o: Namespace, result: Recommendation, outcome: str) -> list[str]:
    best = result.alternatives[result.alternatives["recommended"]].sort_values("n_days")
    effect, enough = abs(o.effect) / 100, best[best["power"] >= o.power]
    goal = f"a total of {abs(o.effect):g}% of {outcome} with {o.power:.0%} power"
    if len(enough):
        verdict = f"{enough['n_days'].iloc[0]} days suffice to find {goal}."
    else:
        days, least = best.iloc[-1][["n_days", "detectable"]]
        verdict = f"No length suffices to find {goal}: {days} days find {least:.2%}."
        if effect:
            needed = np.ceil(days * (least / effect) ** 2)
            verdict += f" It would take about {needed:,.0f} days."
    return [
        verdict,
        f"For {o.days[0]} days, run the {result.design} design with runs of "
        f"{result.switch_length} intervals. Analyse it with the same --horizon, "
        "--history and --quantiles mean.",
        "These figures hold for weeks like the history's. Weeks around a holiday, or "
        "in another season, can be noisier.",
        "The smallest total is what a one-sided test at 5% finds with that power, if "
        "the effect ends within the horizon. Cost is how many times as many days a "
        f"design needs. The A/A rate is the share of {o.runs} runs with no effect in "
        "which the test found one, and should be near 5%.",
    ]
