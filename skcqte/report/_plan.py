"""A plan in words, for the terminal and for a page."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from skcqte._formatting import versions
from skcqte._text import shorten
from skcqte.design import Recommendation
from skcqte.plot import ScheduleDisplay
from skcqte.preprocessing._clock import HOUR
from skcqte.report._html import block, figures, finish, fold, table, tag, warning_list
from skcqte.report._terminal import wrap


def _percent(column: pd.Series, digits: int = 2) -> pd.Series:
    return column.map(f"{{:z.{digits}%}}".format, na_action="ignore").fillna("")


@dataclass(frozen=True, eq=False)
class Advice:
    """A recommendation, with the settings that asked for it."""

    found: Recommendation
    o: Any
    outcome: str
    length: int | None  # of an interval, in microseconds
    ends: pd.Series | None  # the first and last time, if the schedule has dates
    reword: Callable[[str], str]

    @property
    def _best(self) -> pd.DataFrame:
        return self.found.alternatives.query("recommended").set_index("n_days")

    def headline(self) -> str:
        """Say what the schedule's own length can find, and what length would do."""
        o, best = self.o, self._best
        own, effect = best.loc[o.days[0]], abs(o.effect) / 100
        text = (
            f"{o.days[0]} days find a change of {own['detectable']:.1%} in "
            f"{shorten(self.outcome)}, with {o.power:.0%} power."
        )
        enough, goal = best.index[best["power"] >= o.power].min(), f"{abs(o.effect):g}%"
        if own["power"] >= o.power:
            shorter = f", and so would {enough} days be" * bool(enough < o.days[0])
            return f"{text} That is enough for your {goal}{shorter}."
        if not np.isnan(enough):
            return (
                f"{text} Your {goal} needs {enough} days: plan again with that in "
                "--days."
            )
        longest = best.index.max()
        needed = np.ceil(
            longest * (best.loc[longest, "detectable"] / (effect or np.inf)) ** 2
        )
        about = f": it would take about {needed:,.0f} days" * bool(effect)
        return f"{text} No length suffices for your {goal}{about}."

    def _false_alarms(self) -> str:
        rate, runs = self._best.loc[self.o.days[0], "aa_rate"], self.o.runs
        most = binom.ppf(0.975, runs, 0.05) / runs
        text = (
            f"With no effect, {rate:.1%} of {runs} runs gave a verdict (the A/A rate). "
        )
        if rate <= most + 1e-9:
            return text + (
                f"At most 5% should, and chance alone gives up to {most:.1%} in so "
                "few runs."
            )
        return text + (
            f"That is over the {most:.1%} that chance explains. The runs share the "
            "history's days, so one odd day can do it: look for one, and leave it out "
            "with --exclude-days. Otherwise read a result near its limit with care."
        )

    def sentences(self) -> list[str]:
        """Return the headline, what to run, and how to read the figures."""
        o, found, own = self.o, self.found, self._best.loc[self.o.days[0]]
        runs = f"{found.switch_length} intervals"
        if self.length:
            runs = f"{found.switch_length * self.length / HOUR:.3g} hours"
        dates = (
            ""
            if self.ends is None
            else ", from {:%Y-%m-%d} to {:%Y-%m-%d}".format(*self.ends)
        )
        terms = "That holds whether the effect comes at once, slowly or late."
        if "if_twice_as_long" in own:
            terms = (
                "That holds if the effect ends within the horizon. If it lasted twice "
                f"as long, this schedule would report {own['if_twice_as_long']:z.0%} "
                "of the true total. With --horizon auto that guess is not needed."
            )
        texts = [
            self.headline(),
            f"For {o.days[0]} days{dates}, run the {found.design} design with runs of "
            f"about {runs}. Save its settings, and analyse it with those.",
            f"A change counts as found if its 95% range leaves out 0. {terms} Weeks "
            "around a holiday, or in another season, can be noisier than the "
            "history's.",
            f"{self._false_alarms()} Cost is how many times as many days a design "
            "needs.",
        ]
        if (found.alternatives["cost"] < 1).any():
            texts[-1] += (
                " Those under 1 are passed over: they switch at the same hours every "
                "day, or their runs are too short to show a late effect."
            )
        if found.choices is not None:
            pairs = found.choices.drop_duplicates("spillover")[["spillover", "assumes"]]
            clauses = (
                f"{name} assumes {'that ' * (text != 'nothing')}{text}"
                for name, text in pairs.to_numpy()
            )
            texts.append(
                f"All regions switch together on {found.common_share:.0%} of the days, "
                f"for --spillover {o.spillover}. Of the choices, {'; '.join(clauses)}."
            )
        return list(map(self.reword, texts))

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
            "smallest total": _percent(rows["detectable"]),
            **more,
            "error": _percent(rows["error"]),
            f"power at {abs(self.o.effect):g}%": _percent(rows["power"], 0),
            "cost": rows["cost"].map("{:.2f}".format),
            "A/A rate": _percent(rows["aa_rate"], 1),
            "": np.where(rows["recommended"], "recommended", ""),
        }
        return pd.DataFrame(columns)

    def _tables(self) -> list[pd.DataFrame]:
        """Return the alternatives and any choices for regions, with the mark first."""
        designs, rows = self.alternatives().drop(columns=""), self.found.alternatives
        written = np.where(rows["n_days"] == self.o.days[0], "run", "best")
        designs.insert(1, "smallest total", designs.pop("smallest total"))
        designs.insert(0, "", np.where(rows["recommended"], written, ""))
        if (rows := self.found.choices) is None:
            return [designs]
        columns = {
            "": np.where(rows["recommended"], "run", ""),
            "spillover": rows["spillover"],
            "days together": _percent(rows["common_share"], 0),
            "smallest total": _percent(rows["detectable"]),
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
