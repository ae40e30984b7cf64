"""The report of a plan."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from skcqte._formatting import versions
from skcqte.plot import ScheduleDisplay
from skcqte.report._html import figures, finish, table, tag, warning_list


def plan_report(
    findings: list[str],
    tables: list[pd.DataFrame],
    schedule: pd.DataFrame,
    notes: list[str],
    settings: Mapping[str, Any],
    path: str | os.PathLike[str],
) -> None:
    """Write what ``skcqte plan`` prints as a page, with a picture of the schedule."""
    title = "Plan of a switchback experiment"
    body = [
        tag("h1", title),
        tag("p", findings[0], "headline"),
        *(tag("p", text) for text in findings[1:]),
        *(table(one.columns, one.to_numpy(), "numbers") for one in tables),
        figures(
            "The recommended schedule.",
            [partial(ScheduleDisplay.from_schedule, schedule)],
            (5.2, 4.0),
        ),
        warning_list(notes),
        tag("h2", "To repeat this result"),
        table([], {**settings, **versions()}.items(), "words"),
    ]
    finish(title, body, path)
