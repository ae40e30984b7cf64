"""A plan in words, for the terminal and for a page."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from skcqte._messages import Message, joined, message, setting, spelled
from skcqte._models.lag.belief import Prior
from skcqte._settings.rule import rule_words
from skcqte._settings.times import HOUR, MINUTE
from skcqte._text import counted, shorten
from skcqte.design._decision import days_needed
from skcqte.report._formatting import versions
from skcqte.report._html import block, figures, finish, fold, table, tag, warning_list
from skcqte.report._plan_figures import PlanFigures
from skcqte.report._plan_places import (
    describe_markets,
    describe_others,
    describe_sides,
)
from skcqte.report._terminal import wrap


@dataclass(frozen=True, eq=False)
class Advice(PlanFigures):
    """A recommendation's figures, and the sentences that go with them."""

    @property
    def _best(self) -> pd.DataFrame:
        return self.found.alternatives.query("recommended").set_index("n_days")

    @property
    def _own(self) -> pd.Series:
        """The best design at the schedule's own length."""
        return self._best.loc[self.settings.days[0]]

    def _whether_enough(self) -> str:
        settings = self.settings
        metrics = self._metrics
        goal = f"{abs(settings.effect):g}%"
        if metrics["metric"].nunique() > 1:
            goal += " with the guardrails' margins"
        power = metrics.groupby("n_days")["power"].prod()
        enough = power.index[power >= settings.power].min()
        if power[settings.days[0]] >= settings.power:
            if enough < settings.days[0]:
                return f"That is enough for your {goal}, and so would {enough} days be."
            return f"That is enough for your {goal}."
        if not np.isnan(enough):
            return message(
                "Your {goal} needs {enough} days: plan again with that in {@days}.",
                goal=goal,
                enough=enough,
            )
        longest = power.index.max()
        needed = days_needed(metrics[metrics["n_days"] == longest], settings.power)
        if needed == np.inf:
            return f"No length suffices for your {goal}."
        return f"Your {goal} needs about {max(needed, longest + 1):,.0f} days."

    def _what_sets_the_length(self) -> str:
        rows = self._metrics[self._metrics["n_days"] == self.settings.days[0]]
        if len(rows) == 1:
            return ""
        slowest = rows.loc[rows["days_needed"].idxmax()]
        return (
            f"With a gain of {abs(self.settings.effect):g}% and no harm, the decision "
            f"would be to ship in {rows['power'].prod():.0%} of experiments. The "
            f"{slowest['role']} metric {shorten(slowest['metric'])} sets the length."
        )

    def _whether_affordable(self) -> str:
        """Say if runs of days are more than a single market can bear."""
        sides = self.found.sides
        is_alone = sides is None or (sides["side"] != "holdout").sum() == 1
        is_long = (
            self.found.design == "balanced"
            or self.found.switch_length >= self._per_day > 1
        )
        if not (is_alone and is_long and self._own["power"] < self.settings.power):
            return ""
        return message(
            "One market cannot afford this reach: runs so long leave it few switches, "
            "and each day's own noise in full. Add markets that can mirror each other, "
            "with {@market}, or shorten {@reach} if you can vouch for that."
        )

    def headline(self) -> str:
        """Say what the schedule's own length can detect, and what length would do."""
        text = (
            f"{self.settings.days[0]} days find a change of "
            f"{self._own['detectable']:.1%} in {shorten(self.outcome)}, with "
            f"{self.settings.power:.0%} power. "
        )
        return text + self._whether_enough()

    def _what_to_run(self) -> str:
        found = self.found
        n_switches = max(
            np.count_nonzero(np.diff(one)) for one in self._arms().values()
        )
        n_times = self._per_day * self.settings.days[0]
        is_stretched = found.design == "drifting" and found.common_share in (0, 1)
        run = round(n_times / (n_switches + 1)) if is_stretched else found.switch_length
        length = self._duration(max(run, found.switch_length))
        when = f"For {self.settings.days[0]} days"
        if self.ends is not None:
            when += ", from {:%Y-%m-%d} to {:%Y-%m-%d}".format(*self.ends)
        parts = [
            f"{when}, use the {found.design} design, with runs of one arm that last "
            f"about {length}.",
            "" if found.sides is None else describe_sides(found.sides),
            self._what_sets_the_length(),
            self._whether_affordable(),
            "Save its settings, and analyse it with those.",
        ]
        return joined(" ", filter(None, parts))

    def _terms(self) -> str:
        if "if_twice_as_long" in self._own:
            kind = "confidence"
            is_auto = str(self.settings.horizon).casefold() == "auto"
            condition = message(
                "That holds if the effect ends within the horizon. If it lasted twice "
                "as long, this schedule would report {share:z.0%} of the true total. "
                "With {remedy} that guess is not needed.",
                share=self._own["if_twice_as_long"],
                # "auto" gives a fixed horizon only where each day is one interval.
                remedy=setting("reach", "2d")
                if is_auto
                else setting("horizon", "auto"),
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
        if self.length and reach % self._per_day == 0:
            value = f"{reach // self._per_day}d"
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
        n_draws = self.found.n_draws or count
        most = binom.ppf(0.975, n_draws, 0.05) / n_draws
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
        if self.found.company is not None and self.others is not None:
            texts.insert(2, describe_others(self.found.company, list(self.others)))
        if self.found.markets is not None:
            texts.insert(2, describe_markets(self.found))
        if isinstance(prior := self.settings.prior, Prior) and prior.n_experiments:
            past = counted(prior.n_experiments, "past experiment")
            texts.insert(2, f"These figures use a prior that was learnt from {past}.")
        if self.settings.only:
            texts[1] += (
                f" The new arm runs the policy only {rule_words(self.settings.only)}, "
                "as the exported flag does."
            )
        return [str(spelled(text, self.spelling)) for text in texts]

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
        body = [
            tag("h1", title),
            *self._body(),
            block("ul", (tag("li", note) for note in notes[:3]), "warnings")
            if notes
            else "",
            figures("The schedule to run.", [self._picture()], (5.6, 4.0)),
            warning_list(notes) if len(notes) > 3 else "",
            fold(
                "To repeat this result",
                [table([], {**settings, **versions()}.items(), "words")],
            ),
        ]
        return finish(title, body, path)
