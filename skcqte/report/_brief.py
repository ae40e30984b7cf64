"""What a result comes to, in the words that the terminal and the page both use.

Here an interval alone is always a part of the day. The other kind is named in full, as
a confidence interval or a credible interval.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._estimators.scorecard import Scorecard, board_of, by_metric, deciding_test
from skcqte._findings import Finding, by_severity, serious
from skcqte._models.base import Fitted
from skcqte._models.lag.model import LagModel
from skcqte._results.board import Board
from skcqte._results.decision import INCONCLUSIVE, Decision
from skcqte._results.rollout import Choice
from skcqte._results.segments import THIN
from skcqte._table.metrics import Metric
from skcqte._table.segments import names_in
from skcqte._text import amount, as_text, counted, first_few, shorten
from skcqte.exceptions import InputError
from skcqte.report._formatting import amount_format, format_p

_SENSIBLE = (
    -1.0,
    9.99,
)  # relative changes: beyond these the baseline is all but unknown
UNITS = {
    "sum": "per day",
    "average": "on average",
    "ratio": "as a ratio",
    "percentile": "in its own units",
}


def percent(share: float) -> str:
    """Write a relative change with its sign."""
    if not share:
        return "0%"
    return f"{share:+z.2%}" if 0 < abs(share) < 0.001 else f"{share:+z,.1%}"


def _make_sense(shares: pd.Series) -> bool:
    """Say whether all are changes that a percentage can tell."""
    return bool(shares.astype(float).between(*_SENSIBLE).all())


def change(row: pd.Series, relative: bool = True, prefix: str = "") -> tuple[str, str]:
    """Write a row of `decisions` as its estimate, and its bounds.

    What makes no sense in per cent is given in the metric's own units.
    """
    shares = row[["relative", f"{prefix}relative_low", f"{prefix}relative_high"]]
    if relative and _make_sense(shares):
        estimate, low, high = map(percent, shares)
        return estimate, f"{low} to {high}"
    sizes = {
        "estimate": [row["estimate"]],
        "std_error": [(row["high"] - row["low"]) / 4],
    }
    number = amount_format(pd.DataFrame(sizes))
    values = row[["estimate", f"{prefix}low", f"{prefix}high"]].astype(float)
    estimate, low, high = (f"+{number(x)}" if x > 0 else number(x) for x in values)
    if not relative or np.isnan(row["relative"]):
        return estimate, f"{low} to {high}"
    if _make_sense(shares[:1]):
        estimate = percent(row["relative"])
    return estimate, f"{low} to {high} in its own units"


class Line(NamedTuple):
    """One total with its bounds and its verdict."""

    name: str
    figures: str  # such as "+3.0% (+1.9% to +4.1%)", or "" if no number can be quoted
    verdict: str
    aside: str
    tone: str  # "gain", "loss", "distrusted" or "open"
    bar: tuple[float, float, float, float] | None  # low, estimate, high, and the margin
    is_relative: bool = False  # whether those are shares, or in the metric's units


def line(name: str, row: pd.Series, metric: Metric, aside: Sequence[str] = ()) -> Line:
    """Put a row of `decisions` or `segments` into words."""
    verdict = row.get("verdict", "")
    if verdict == "distrusted":
        return Line(name, "", "not to be trusted", "", "distrusted", None)
    if np.isnan(row["estimate"]):
        return Line(
            name,
            "",
            "too thin to estimate" if verdict == THIN else "too early to tell",
            "",
            "open",
            None,
        )
    relative = metric.kind != "percentile"
    notes = list(aside)
    if not relative and _make_sense(row[["relative", "relative_low", "relative_high"]]):
        notes.insert(0, "{} ({})".format(*change(row)))
    ends = row.get("open_low", np.nan), row.get("open_high", np.nan)
    if np.isfinite(ends).all() and ends != (row["low"], row["high"]):
        notes.append(
            "credible interval with no horizon assumed: "
            f"{change(row, relative, 'open_')[1]}"
        )
    gain = row.get("gain", 0)
    words = {
        "within margin": f"no change over {100 * metric.margin:g}%",
        INCONCLUSIVE: "inconclusive",
    }
    if metric.guardrail_margin is not None:
        words["within margin"] = "within its margin"
    words |= dict.fromkeys(
        ["rose", "fell"], f"{verdict}, {'better' if gain > 0 else 'worse'}"
    )
    margin = metric.guardrail_margin or metric.margin
    shares = row[["relative_low", "relative", "relative_high"]]
    is_relative = relative and _make_sense(shares)
    bar = (*row[["low", "estimate", "high"]], margin * abs(row["baseline"]))
    if is_relative:
        bar = (*shares, margin)
    figures = "{} ({})".format(*change(row, relative))
    return Line(
        name,
        figures,
        words.get(verdict, ""),
        "; ".join(notes),
        ["open", "gain", "loss"][gain],
        bar,
        is_relative,
    )


def _places(fitted: Fitted) -> list[str]:
    """Count an experiment's markets and regions, and name its holdouts."""
    layout = fitted.experiment.layout
    panel = fitted.fit.panel
    parts = []
    if layout.markets is not None:
        parts.append(counted(len(panel.tested_markets()), "market"))
    if layout.region is not None and (~panel.held).sum() > 1:
        parts.append(f"{(~panel.held).sum()} regions")
    if layout.markets is not None and panel.held.any():
        held = layout.markets[np.unique(layout.market_codes[panel.held])]
        parts.append(f"with {first_few(map(shorten, held), most=3)} held out")
    return parts


def _in_units(row: pd.Series, metric: Metric) -> str:
    """Give the baseline, and the change in the metric's own units."""
    if row["verdict"] == "distrusted" or np.isnan(row["estimate"]):
        return ""
    unit = " a day" if metric.kind == "sum" else ""
    baseline = amount(row["baseline"]).removeprefix("+")
    if metric.kind == "percentile":  # whose main figures are in those units
        return f"baseline {baseline}"
    is_rounding = abs(row["estimate"]) < 1e-12 * abs(row["baseline"])
    size = "no change" if is_rounding else change(row, relative=False)[0]
    return f"{size} on a baseline of {baseline}{unit}"


def _role(row: pd.Series, metric: Metric) -> str:
    """Say what a metric is for, and which way is good or bad."""
    if row["role"] == "primary":
        return f"primary, {'lower' if metric.lower_is_better else 'higher'} is better"
    harm = "a rise" if metric.lower_is_better else "a fall"
    if metric.guardrail_margin is not None:
        harm += f" of over {100 * metric.guardrail_margin:g}%"
    return f"guardrail, {harm} is harm"


@dataclass(frozen=True, eq=False)
class Brief:
    """A fitted scorecard, sweep or test, with what is known of it from elsewhere."""

    analysis: Any
    findings: Sequence[Finding]
    arm_names: Mapping[Any, Any] = field(default_factory=dict)
    about: str | None = None
    planted: Mapping[str, float] = field(default_factory=dict)
    profile: pd.DataFrame | None = None  # as in `Result`
    is_checked: bool = False  # whether the export was searched for faults

    @cached_property
    def card(self) -> Scorecard | None:
        """The analysis, if it is a scorecard."""
        return self.analysis if isinstance(self.analysis, Scorecard) else None

    @cached_property
    def board(self) -> Board | None:
        """The results, or None if it is too early for any."""
        return (
            None if self.card and not self.card.estimators_ else board_of(self.analysis)
        )

    @cached_property
    def metrics(self) -> dict[str, Metric]:
        """The metrics by name, with the primary one first."""
        found = (
            [one.metric for one in self.board.readings]
            if self.board
            else self.analysis.metrics_
        )
        return {one.name: one for one in found}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The verdicts."""
        return (self.board or self.analysis).decisions()

    @cached_property
    def decision(self) -> Decision:
        """What to do."""
        if self.card is None and self.board is not None:
            return self.board.decision
        return self.analysis.decision_

    @cached_property
    def rollout(self) -> Choice | None:
        """The best rule for where and when to run the policy, if `by` allows one."""
        if self.segments is None or self.card is None:
            return None
        try:
            return self.card.best_rule()
        except InputError:
            return None

    @cached_property
    def segments(self) -> pd.DataFrame | None:
        """The verdicts by segment, if there are any."""
        return (
            self.card.segments()
            if self.card and self.board and self.card.by is not None
            else None
        )

    @cached_property
    def sensitivity(self) -> pd.DataFrame | None:
        """The primary metric's total by assumption, if its rows were kept."""
        if self.card is None or self.board is None or self.card._primary is None:
            return None
        return self.card.sensitivity()

    def sensitivity_lines(self) -> list[Line]:
        """Return a line for each of those assumptions."""
        if self.sensitivity is None:
            return []
        rows = self.sensitivity.xs(self.decision.arm, level="arm")
        rows = rows.drop(columns=["open_low", "open_high"])
        metric = next(iter(self.metrics.values()))
        return [line(name, row, metric) for name, row in rows.iterrows()]

    @cached_property
    def markets(self) -> pd.DataFrame | None:
        """The primary metric in each market, if there are several."""
        if self.card is None or self.board is None:
            return None
        return (
            self.card.markets()
            if len(self.board.fitted.fit.panel.tested_markets()) > 1
            else None
        )

    @cached_property
    def sources(self) -> pd.DataFrame | None:
        """Own and spillover effects, if they can be told apart."""
        return self.board.sources() if self.board else None

    @cached_property
    def indirect_by_state(self) -> pd.DataFrame | None:
        """What passes through each state, if the model says."""
        return self.board.indirect_by_state() if self.board else None

    def effect_lines(self, name: str, arm: Any) -> list[Line]:
        """Return a VCDP's direct and indirect effect, and each state's part of that."""
        if self.board is None or isinstance(self.board.fitted.model, LagModel):
            return []
        metric = self.metrics[name]
        trusted = self.board.trust()[name, arm]
        lines = []
        for effect, row in self.board.effects().loc[name, arm].iterrows():
            if not trusted[effect]:
                row["verdict"] = "distrusted"
            lines.append(line(effect, row, metric))
        if self.indirect_by_state is None or not trusted["indirect"]:
            return lines
        states = self.parts(self.indirect_by_state, name, arm)
        if len(states) == 1:
            return [lines[0], lines[1]._replace(aside=f"through {states[0].name}")]
        return lines + [one._replace(name=f"through {one.name}") for one in states]

    def estimator(self, name: str) -> Any:
        """Return a metric's fitted test or sweep."""
        return by_metric(self.analysis)[name]

    def test(self, name: str) -> Any:
        """Return the fitted test that a metric's verdict comes from."""
        return deciding_test(self.estimator(name))

    @property
    def arms(self) -> list[Any]:
        """The new arms, with the one that the decision is about first."""
        others: Any = self.board.arms[1:] if self.board else []
        return [self.decision.arm, *(arm for arm in others if arm != self.decision.arm)]

    def arm_name(self, arm: Any) -> str:
        """Name an arm, with words for it if its label is only a code."""
        assert self.board is not None
        if isinstance(name := self.arm_names.get(arm, arm), str):
            return shorten(name)
        if arm == self.board.arms[0]:
            return "the old policy"
        return "the new policy" if len(self.board.arms) == 2 else f"arm {as_text(name)}"

    def versus(self, arm: Any) -> str:
        """Name a comparison."""
        if self.board is None:
            return "The new policy against the old"
        text = f"{self.arm_name(arm)} against {self.arm_name(self.board.arms[0])}"
        return (
            text
            if isinstance(self.arm_names.get(arm, arm), str)
            else f"{text[0].upper()}{text[1:]}"
        )

    @property
    def dates(self) -> str:
        """When the experiment ran, and how far it has come."""
        progress = self.card.progress if self.card else None
        parts = [str(progress)] if progress and progress.is_interim else []
        if self.board is not None:
            days = pd.Index(self.board.fitted.experiment.days)
            first, last = (shorten(day) for day in days[[0, -1]])
            span = f"{first} to {last}"
            if days.dtype.kind in "iuf":
                span = f"days {span}"
            parts = [span, *(parts or [f"{len(days)} days"])]
            parts += _places(self.board.fitted)
        return ", ".join(parts)

    @property
    def assumptions(self) -> list[str]:
        """What the figures assume, as clauses that follow "It holds"."""
        return list(filter(None, self.board.fitted.assumptions() if self.board else []))

    def terms(self, with_assumptions: bool = True) -> str:
        """Say what the figures are, and what they assume."""
        if self.board is None:
            return "No estimate is given before the third day, or before one can be."
        level = f"{100 * self.board.procedure.confidence_level:g}%"
        words = set(self._words.values())
        where = f"is {words.pop()}," if len(words) == 1 else "is what it would be"
        text = (
            f"Each change {where} if that policy ran all day, with its {level} "
            f"{self.board.interval_name}."
        )
        if self.decision.assumes and with_assumptions:
            text += f" It holds {self.decision.assumes}."
        if not isinstance(self.board.fitted.model, LagModel):
            name = type(self.test(next(iter(self.metrics))).model_).__name__
            text += f" No horizon was given, so the model is {name}."
        if self.board.is_interim:
            text += " These are wider until the last day, so you can look every day."
        elif self.board.widening > 1:
            text += " It is wider, to allow for the look before the extension."
        return text

    @cached_property
    def _words(self) -> dict[str, str]:
        """Where in its distribution each metric's change is."""
        readings = self.board.readings if self.board else []
        return {one.metric.name: one.words for one in readings}

    def _where(self, name: str, arm: Any) -> list[str]:
        """Say that for one metric if others differ, and give any mean beside it."""
        notes = [self._words[name]] if len(set(self._words.values())) > 1 else []
        mean = self.board.mean_beside(name, arm) if self.board else None
        if mean is not None:
            found = line(name, mean, self.metrics[name])
            notes.append(f"the mean: {found.figures or found.verdict}")
        return notes

    def lines(self, arm: Any) -> list[Line]:
        """Return a line for each metric."""
        rows = (
            self.table.xs(arm, level="arm")
            if self.board
            else self.table.droplevel("arm")
        )
        planted = {
            name: [f"planted: {percent(share)}"] for name, share in self.planted.items()
        }
        lines = []
        for name, metric in self.metrics.items():
            row = rows.loc[name]
            found = line(name, row, metric, planted.get(name, ()))
            notes = [_role(row, metric), *self._where(name, arm)]
            notes += [_in_units(row, metric), found.aside]
            lines.append(found._replace(aside="; ".join(filter(None, notes))))
        return lines

    def parts(self, table: pd.DataFrame, name: str, arm: Any) -> list[Line]:
        """Return a line for each of a metric's `segments` or `sources`."""
        rows = table.xs(name, level="outcome").xs(arm, level="arm")
        if self.table.loc[(name, arm), "verdict"] == "distrusted":
            rows = rows.assign(verdict="distrusted")
        return [line(label, row, self.metrics[name]) for label, row in rows.iterrows()]

    def difference(self, name: str, arm: Any) -> str:
        """Say whether a metric's segments differ."""
        assert self.segments is not None
        p = (
            self.segments.xs(name, level="outcome")
            .xs(arm, level="arm")["p_difference"]
            .min()
        )
        by = " and ".join(map(shorten, names_in(self.analysis.by)))
        title = f"{shorten(name)} by {by}"
        if np.isnan(p) or self.table.loc[(name, arm), "verdict"] == "distrusted":
            return title
        words = "the segments differ" if p <= 0.05 else "no clear difference"
        size = f"= {format_p(p)}" if p >= 0.001 else format_p(p)
        return f"{title}: {words} (p {size})"

    @property
    def serious(self) -> list[Finding]:
        """The findings that matter, the most serious first."""
        return by_severity(serious(self.findings))
