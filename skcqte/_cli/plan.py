"""What ``skcqte plan`` does."""

import datetime
import sys
import textwrap
from argparse import Namespace

import numpy as np
import pandas as pd

from skcqte._cli.load import lag_model
from skcqte._cli.output import as_csv, check_outputs, print_result, records, say, warn
from skcqte._cli.schedule import start_times
from skcqte._cli.table import Table, read_table
from skcqte._output import write_whole
from skcqte._text import show
from skcqte._validation import resolve_seed
from skcqte.design import Recommendation, recommend_schedule
from skcqte.report._plan import plan_report

_SETTINGS = (
    "across_days",
    "day",
    "interval",
    "region",
    "covariates",
    "neighbors",
    "reach",
    "spillover",
)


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
    choices = None if result.choices is None else _choices_as_text(result.choices)
    more = {} if result.choices is None else {"choices": records(result.choices)}
    print_result(o, result.alternatives, text, notes, seed, findings=findings, **more)
    words = "\n".join(["", *map(textwrap.fill, findings)])
    if choices is not None:
        words += f"\n\n{choices.to_string(index=False)}"
    print(words, file=sys.stdout if o.format == "table" else sys.stderr)
    if o.report:
        recorded = {"command": o.command_line, "seed": seed}
        tables = [text] if choices is None else [text, choices]
        plan_report(findings, tables, result.schedule, notes, recorded, o.report)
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


def _choices_as_text(table: pd.DataFrame) -> pd.DataFrame:
    def percent(name: str) -> pd.Series:
        return table[name].map("{:.2%}".format, na_action="ignore").fillna("")

    return pd.DataFrame(
        {
            "--spillover": table["spillover"],
            "days together": table["common_share"].map("{:.0%}".format),
            "smallest total": percent("detectable"),
            "error": percent("error"),
            "of own effect": percent("own_error"),
            "of spillover": percent("spillover_error"),
            "": np.where(table["recommended"], "planned", ""),
        }
    )


def _as_text(o: Namespace, table: pd.DataFrame) -> pd.DataFrame:
    if "if_twice_as_long" in table:
        more = {"if twice as long": table["if_twice_as_long"].map("{:z.0%}".format)}
    else:
        more = {"if at once": table["detectable_fast"].map("{:.2%}".format)}
    return pd.DataFrame(
        {
            "days": table["n_days"],
            "design": table["design"],
            "run length": table["switch_length"],
            "smallest total": table["detectable"].map("{:.2%}".format),
            **more,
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
    if "if_twice_as_long" in best:
        share = best.set_index("n_days").loc[o.days[0], "if_twice_as_long"]
        terms = (
            "if the effect ends within the horizon. If it lasted twice as long, this "
            f"schedule would report {share:z.0%} of the true total. With --horizon "
            "auto that guess is not needed"
        )
    else:
        terms = "whether the effect comes at once, slowly or late"
    findings = [
        verdict,
        f"For {o.days[0]} days, run the {result.design} design with runs of "
        f"{result.switch_length} intervals. Analyse it with --horizon {o.horizon}, "
        "--history and --quantiles mean.",
        "These figures hold for weeks like the history's. Weeks around a holiday, or "
        "in another season, can be noisier.",
        "The smallest total is the one whose 95% range lies above 0 with that power, "
        f"{terms}. Cost is how many times as many days a design needs. The A/A rate is "
        f"the share of {o.runs} runs with no effect whose range missed 0, and should "
        "be about 5% or less.",
    ]
    if result.choices is not None:
        assumed = result.choices.drop_duplicates("spillover")
        clauses = (
            f"{name} assumes {'that ' * (text != 'nothing')}{text}"
            for name, text in assumed[["spillover", "assumes"]].to_numpy()
        )
        findings.append(
            f"All regions switch together on {result.common_share:.0%} of the days. "
            f"Analyse with --spillover {o.spillover}. Of the regions, "
            f"{'; '.join(clauses)}."
        )
    return findings
