"""A plan's tables, and the picture of its schedule."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcqte._messages import Spelling
from skcqte._models.assumptions import as_time
from skcqte._settings.declared import Settings
from skcqte._settings.times import HOUR
from skcqte._text import shorten
from skcqte.design import Recommendation
from skcqte.plot import ScheduleDisplay, TimelineDisplay
from skcqte.plot._base import HOURS
from skcqte.plot._timeline import as_timeline


def _percent(column: pd.Series, digits: int = 2) -> pd.Series:
    return column.map(f"{{:z.{digits}%}}".format, na_action="ignore").fillna("")


@dataclass(frozen=True, eq=False)
class PlanFigures:
    """A recommendation, with the settings that asked for it."""

    found: Recommendation
    settings: Settings
    outcome: str
    length: int | None  # of an interval, in microseconds
    ends: pd.Series | None  # the first and last time, if the schedule has dates
    spelling: Spelling
    others: pd.DataFrame | None = None  # other experiments' arms in the schedule's rows

    @property
    def _metrics(self) -> pd.DataFrame:
        """The metrics that were sized. A plan of release 0.3.0 has only the first."""
        if self.found.metrics is not None:
            return self.found.metrics
        rows = self.found.alternatives.query("recommended")
        return rows.assign(metric=self.outcome, target=abs(self.settings.effect) / 100)

    @property
    def _per_day(self) -> int:
        return self.found.schedule["interval"].nunique()

    @property
    def _hours(self) -> float:
        """The length of an interval, or 0 if it is not known."""
        if self.length:
            return self.length / HOUR
        is_named = "hour" in str(self.settings.interval).casefold()
        labels = self.found.schedule["interval"].unique()
        if is_named and labels.dtype.kind in "iuf" and len(labels) > 1:
            return float(labels[1] - labels[0])
        return 0.0

    def _duration(self, count: float) -> str:
        return as_time(count, self._per_day, self._hours)

    def _arms(self) -> dict[Any, Any]:
        """Return the series of arms in each market's first region, by its name."""
        schedule = self.found.schedule
        n_places = len(schedule) // self._per_day // schedule["day"].nunique()
        by_place = schedule["treatment"].to_numpy().reshape(-1, n_places).T
        if "market" not in schedule:
            return {"this experiment": by_place[0]}
        markets = schedule["market"][:n_places].reset_index(drop=True)
        return {name: by_place[i] for i, name in markets.drop_duplicates().items()}

    def alternatives(self) -> pd.DataFrame:
        """Return every design and length, as people read them."""
        rows = self.found.alternatives
        if "if_twice_as_long" in rows:
            more = {"if twice as long": _percent(rows["if_twice_as_long"], 0)}
        else:
            more = {"if at once": _percent(rows["detectable_fast"])}
        columns = {
            "days": rows["n_days"],
            "design": rows["design"],
            "run length": rows["switch_length"].map(self._duration),
            "MDE": _percent(rows["detectable"]),
            **more,
            "error": _percent(rows["error"]),
            f"power at {abs(self.settings.effect):g}%": _percent(rows["power"], 0),
            "cost": rows["cost"].map("{:.2f}".format),
            "A/A rate": _percent(rows["aa_rate"], 1),
            "": np.where(rows["recommended"], "recommended", ""),
        }
        return pd.DataFrame(columns)

    def _tables(self) -> list[pd.DataFrame]:
        """Return the designs, and any metrics, markets and regions, marks first."""
        designs = self.alternatives().drop(columns="")
        rows = self.found.alternatives
        written = np.where(rows["n_days"] == self.settings.days[0], "use", "best")
        designs.insert(1, "MDE", designs.pop("MDE"))
        designs.insert(0, "", np.where(rows["recommended"], written, ""))
        tables = [designs]
        rows = self._metrics[self._metrics["n_days"] == self.settings.days[0]]
        if len(rows) > 1:
            columns = {
                "": rows["role"],
                "metric": rows["metric"].map(shorten),
                "effect or margin": _percent(rows["target"]),
                "least that passes": _percent(rows["detectable"]),
                "power": _percent(rows["power"], 0),
                "days needed": rows["days_needed"].map("{:,.0f}".format),
            }
            tables.append(pd.DataFrame(columns))
        if (rows := self.found.markets) is not None:
            columns = {
                "": np.where(rows["recommended"], "use", ""),
                "markets": rows["design"],
                "MDE": _percent(rows["detectable"]),
                "standard error": _percent(rows["std_error"]),
            }
            tables.append(pd.DataFrame(columns))
        if (rows := self.found.choices) is None:
            return tables
        columns = {
            "": np.where(rows["recommended"], "use", ""),
            "spillover": rows["spillover"],
            "days together": _percent(rows["common_share"], 0),
            "MDE": _percent(rows["detectable"]),
            "error": _percent(rows["error"]),
            "of own effect": _percent(rows["own_error"]),
            "of spillover": _percent(rows["spillover_error"]),
        }
        return [*tables, pd.DataFrame(columns)]

    def _picture(self) -> Any:
        """Return what draws the schedule, beside any markets' and others' own."""
        schedule = self.found.schedule
        if "market" not in schedule and self.others is None:
            table = schedule.drop_duplicates(["day", "interval"]).assign(
                day=lambda x: x["day"] + 1
            )
            table = table.pivot(index="day", columns="interval", values="treatment")
            table = table[schedule["interval"].unique()].rename_axis(
                columns=HOURS if self._hours else None
            )
            title = "Schedule" + " in the first region" * ("region" in schedule)
            return ScheduleDisplay(table, title=title).plot
        series = self._arms()
        n_times = self._per_day * self.settings.days[0]
        for name, shares in ({} if self.others is None else self.others).items():
            by_place = shares.to_numpy()[: len(schedule)].reshape(n_times, -1)
            series[name] = by_place[:, np.isnan(by_place).sum(axis=0).argmin()]
        return TimelineDisplay(as_timeline(series, self._per_day)).plot
