"""The file of a schedule, and its times."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._cli.reading.files import read_file
from skcqte._cli.reading.values import label_key, read_label_column, refuse_empty
from skcqte._output import from_cell
from skcqte._panel.intervals import as_hours
from skcqte._text import show, show_all
from skcqte.preprocessing._clock import wall_clock
from skcqte.preprocessing._dates import read_times
from skcqte.preprocessing._schedule import Schedule


def start_times(days: Any, intervals: pd.Series) -> pd.Series:
    """Return when each interval starts, taking its label for the hour."""
    codes, labels = pd.factorize(intervals)
    hours = np.array([as_hours(label) for label in labels])
    if not (hours.min() >= 0 and np.ptp(hours) < 24 and hours.max() < 48):
        raise ValueError(
            f"A schedule needs times of day, and column {show(intervals.name)} has "
            f"{show_all(labels)}. Give hours or clock times, or use --timestamp."
        )
    return pd.to_datetime(days) + pd.to_timedelta(np.round(hours[codes] * 3600), "s")


def read_schedule(
    o: Namespace, regions: dict[Any, Any], notes: list[str]
) -> pd.DataFrame:
    """Read --schedule, with its regions in the data's spelling and arms of 0 and 1."""
    try:
        sheet = read_file(o.schedule, ["timestamp", "treatment", "region"])
        stamps, arm = (
            sheet.cells[sheet.find(name, "a schedule")]
            for name in ("timestamp", "treatment")
        )
        refuse_empty(stamps)
        table = {
            "timestamp": read_times(
                stamps, sheet.notes, o.timezone, o.date_order, "--date-order"
            ),
            "treatment": read_label_column(arm, sheet.notes)[0],
        }
        if not set(table["treatment"]) <= {0, 1}:
            raise ValueError(
                f"treatment must be 0 or 1, and has {show_all(arm.unique())}."
            )
        if sheet.has("region"):
            names = read_label_column(
                sheet.cells[sheet.find("region", "")], sheet.notes
            )[0]
            table["region"] = names.map(
                lambda n: regions.get(label_key(from_cell(n)), n)
            )
    except ValueError as error:
        raise ValueError(f"In --schedule: {error}") from None
    notes += [f"In --schedule: {note}" for note in sheet.notes]
    return pd.DataFrame(table)


def scheduled_arms(
    schedule: pd.DataFrame, frame: pd.DataFrame, keys: dict[str, str], notes: list[str]
) -> np.ndarray:
    """Return the arm of each row of a table of days and intervals."""
    if frame[keys["day"]].dtype.kind != "M":
        raise ValueError(
            "--schedule needs days that are dates. Convert them, or use --timestamp."
        )
    starts = wall_clock(start_times(frame[keys["day"]], frame[keys["interval"]]))
    regions = frame[keys["region"]].to_numpy() if "region" in keys else None
    plan = Schedule.read(schedule, None, regions is not None, notes)
    arms = plan.arms[plan.require(starts, regions, None)]
    if "treatment" in keys:
        differs = frame[keys["treatment"]].to_numpy() != arms
        notes += plan.note_conflicts(starts, regions, differs, differs.sum(), len(arms))
    return arms
