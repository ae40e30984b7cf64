"""A plan in words, for the terminal and for a page."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from skcqte._messages import Message, Spelling, joined, message, setting, spelled
from skcqte._settings.declared import Settings
from skcqte._settings.times import HOUR, MINUTE
from skcqte._text import shorten
from skcqte.design import Recommendation
from skcqte.plot import ScheduleDisplay
from skcqte.report._formatting import versions
from skcqte.report._html import block, figures, finish, fold, table, tag, warning_list
from skcqte.report._terminal import wrap


def _percent(column: pd.Series, digits: int = 2) -> pd.Series:
    return column.map(f"{{:z.{digits}%}}".format, na_action="ignore").fillna("")


@dataclass(frozen=True, eq=False)
class Advice:
    """A recommendation, with the settings that asked for it."""

    found: Recommendation
    settings: Settings
    outcome: str
    length: int | None  # of an interval, in microseconds
    ends: pd.Series | None  # the first and last time, if the schedule has dates
    spelling: Spelling

    @property
    def _best(self) -> pd.DataFrame:
        return self.found.alternatives.query("recommended").set_index("n_days")

    @property
    def _own(self) -> pd.Series:
        """The best design at the schedule's own length."""
        return self._best.loc[self.settings.days[0]]

    def _whether_enough(self) -> str:
        settings = self.settings
        best = self._best
        goal = f"{abs(settings.effect):g}%"
        enough = best.index[best["power"] >= settings.power].min()
        if self._own["power"] >= settings.power:
            if enough < settings.days[0]:
                return f"That is enough for your {goal}, and so would {enough} days be."
            return f"That is enough for your {goal}."
        if not np.isnan(enough):
            return message(
                "Your {goal} needs {enough} days: plan again with that in {@days}.",
                goal=goal,
                enough=enough,
            )
        if not settings.effect:
            return f"No length suffices for your {goal}."
        longest = best.index.max()
        shortfall = best.loc[longest, "detectable"] / (abs(settings.effect) / 100)
        needed = np.ceil(longest * shortfall**2)
        about = f"it would take about {needed:,.0f} days"
        return f"No length suffices for your {goal}: {about}."

    def headline(self) -> str:
        """Say what the schedule's own length can detect, and what length would do."""
        text = (
            f"{self.settings.days[0]} days find a change of "
            f"{self._own['detectable']:.1%} in {shorten(self.outcome)}, with "
            f"{self.settings.power:.0%} power. "
        )
        return text + self._whether_enough()

    def _duration(self, count: int) -> str:
        if self.length:
            return f"{count * self.length / HOUR:.3g} hours"
        return f"{count} intervals"

    def _what_to_run(self) -> str:
        found = self.found
        length = self._duration(found.switch_length)
        when = f"For {self.settings.days[0]} days"
        if self.ends is not None:
            when += ", from {:%Y-%m-%d} to {:%Y-%m-%d}".format(*self.ends)
        return (
            f"{when}, use the {found.design} design, with runs of one arm that last "
            f"about {length}. Save its settings, and analyse it with those."
        )

    def _terms(self) -> str:
        if "if_twice_as_long" in self._own:
            kind = "confidence"
            condition = message(
                "That holds if the effect ends within the horizon. If it lasted twice "
                "as long, this schedule would report {share:z.0%} of the true total. "
                "With {@horizon=auto} that guess is not needed.",
                share=self._own["if_twice_as_long"],
            )
        else:
            kind = "credible"
            condition = Message(
                "That holds whether the effect comes at once, slowly or late."
            )
        return message(
            "The minimum detectable effect (MDE) is the least change whose 95% {kind} "
            "interval leaves out 0 with that power. {condition} Weeks around a "
            "holiday, or in another season, can be noisier than the history's.",
            kind=kind,
            condition=condition,
        )

    def _shorter_reach(self, reaches: pd.DataFrame) -> str:
        planned, shorter = reaches["detectable"]
        reach = int(reaches["reach"].iloc[1])
        if shorter >= planned:
            return f"A reach of {self._duration(reach)} would find no smaller change."
        value = f"{reach * self.length // MINUTE}min" if self.length else reach
        if self.length and reach * self.length % HOUR == 0:
            value = f"{reach * self.length // HOUR}h"
        return message(
            "If you can vouch that the effect and any payback are mostly over within "
            "{length}, plan again with {reach}: the same days then find {shorter:.1%} "
            "in place of {planned:.1%}.",
            length=self._duration(reach),
            reach=setting("reach", value),
            shorter=shorter,
            planned=planned,
        )

    def _false_alarms(self) -> str:
        rate = self._own["aa_rate"]
        count = self.settings.runs
        most = binom.ppf(0.975, count, 0.05) / count
        text = (
            f"With no effect, {rate:.1%} of {count} simulated experiments gave a "
            "verdict (the A/A rate). "
        )
        if rate <= most + 1e-9:
            chance = f"chance alone gives up to {most:.1%} in so few"
            return f"{text}At most 5% should, and {chance}."
        return text + message(
            "That is over the {most:.1%} that chance explains. They share the "
            "history's days, so one outlier among those can do it: look for one, and "
            "leave it out with {@exclude_days}. Otherwise read a result near its "
            "limit with care.",
            most=most,
        )

    def _costs(self) -> str:
        text = "Cost is how many times as many days a design needs."
        if (self.found.alternatives["cost"] < 1).any():
            text += (
                " Those under 1 are passed over: they switch at the same hours every "
                "day, or their runs are too short to show a late effect."
            )
        return text

    def _regions(self, choices: pd.DataFrame) -> str:
        pairs = choices.drop_duplicates("spillover")[["spillover", "assumes"]]
        clauses = [
            f"{name} assumes nothing"
            if text == "nothing"
            else f"{name} assumes that {text}"
            for name, text in pairs.to_numpy()
        ]
        return message(
            "All regions switch together on {share:.0%} of the days, for {spillover}. "
            "Of the choices, {clauses}.",
            share=self.found.common_share,
            spillover=setting("spillover", self.settings.spillover),
            clauses="; ".join(clauses),
        )

    def sentences(self) -> list[str]:
        """Return the headline, what to run, and how to read the figures."""
        texts = [
            self.headline(),
            self._what_to_run(),
            self._terms(),
            joined(" ", [self._false_alarms(), self._costs()]),
        ]
        if self.found.reaches is not None:
            texts.insert(3, self._shorter_reach(self.found.reaches))
        if self.found.choices is not None:
            texts.append(self._regions(self.found.choices))
        return [str(spelled(text, self.spelling)) for text in texts]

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
            "run length": rows["switch_length"],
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
        """Return the alternatives and any choices for regions, with the mark first."""
        designs = self.alternatives().drop(columns="")
        rows = self.found.alternatives
        written = np.where(rows["n_days"] == self.settings.days[0], "use", "best")
        designs.insert(1, "MDE", designs.pop("MDE"))
        designs.insert(0, "", np.where(rows["recommended"], written, ""))
        if (rows := self.found.choices) is None:
            return [designs]
        columns = {
            "": np.where(rows["recommended"], "use", ""),
            "spillover": rows["spillover"],
            "days together": _percent(rows["common_share"], 0),
            "MDE": _percent(rows["detectable"]),
            "error": _percent(rows["error"]),
            "of own effect": _percent(rows["own_error"]),
            "of spillover": _percent(rows["spillover_error"]),
        }
        return [designs, pd.DataFrame(columns)]

    def as_lines(self, with_table: bool = True) -> str:
        """Write the advice, the tables, and how to read them."""
        first, second, *rest = ("\n".join(wrap(text)) for text in self.sentences())
        tables = [
            one.to_string(index=False) for one in self._tables()[not with_table :]
        ]
        return "\n\n".join([f"{first}\n{second}", *tables, "\n".join(rest)])

    def _body(self) -> list[str]:
        first, second, *rest = self.sentences()
        tables = [
            table(one.columns, one.to_numpy(), "numbers marked")
            for one in self._tables()
        ]
        note = tag("p", "Scroll the tables sideways for more columns.", "narrow")
        return [
            tag("p", first, "headline"),
            tag("p", second),
            *tables,
            note,
            *(tag("p", text) for text in rest),
        ]

    def as_html(self) -> str:
        """Write the same for a notebook."""
        return "".join(self._body())

    def page(
        self,
        notes: Sequence[str],
        settings: Mapping[str, Any],
        path: str | os.PathLike[str] | None,
    ) -> str:
        """Write it as a page, with a picture of the schedule."""
        title = "Plan of a switchback experiment"
        picture = partial(ScheduleDisplay.from_schedule, self.found.schedule)
        body = [
            tag("h1", title),
            *self._body(),
            block("ul", (tag("li", note) for note in notes[:3]), "warnings")
            if notes
            else "",
            figures("The schedule to run.", [picture], (5.2, 4.0)),
            warning_list(notes) if len(notes) > 3 else "",
            fold(
                "To repeat this result",
                [table([], {**settings, **versions()}.items(), "words")],
            ),
        ]
        return finish(title, body, path)
