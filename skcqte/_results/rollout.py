"""Where and when to run a policy: the best rule, what it gains, and whether to use it.

Its intervals come from a posterior in which the segments are partly pooled. So they
allow for having picked the winners, and need no correction for that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skcqte._models.lag.causes import Causes
from skcqte._models.lag.closed_form import CLOSED_FORM_REPLICATES
from skcqte._models.statistics import TOTAL
from skcqte._results.board import Board, change_in_words
from skcqte._results.decision import SHIP
from skcqte._results.effects import EffectTest, Sweep
from skcqte._results.factors import Factor, in_panel
from skcqte._results.fitting import MetricFitter, PartTester
from skcqte._results.partition import read_partition
from skcqte._results.percentile import Percentile
from skcqte._results.reading import Reading
from skcqte._results.rule_search import Axis, best_rule
from skcqte._settings.rule import Clause, rule_words
from skcqte._storage import record
from skcqte._table.outcomes import Outcomes
from skcqte._table.segments import crossed_labels, names_in
from skcqte._text import shorten, show
from skcqte._typing import Bools, Floats, Ints, is_level
from skcqte.exceptions import NotIdentifiedError

# The chances of harm to a guardrail that bar a segment, until some rule passes.
_BARRED = (0.975, 0.75, 0.5)
_MOST_FACTORS = 4  # whose interactions are all fitted
_SHARES = ["relative", "relative_low", "relative_high"]
_COLUMNS = ["baseline", "estimate", "low", "high", *_SHARES]


@record("rollout")
@dataclass(frozen=True, eq=False)
class Choice:
    """The fields of the public `Rollout`."""

    rule: pd.Series
    only: tuple[str, ...]
    arm: Any
    recommended: bool
    reason: str
    decisions: pd.DataFrame
    over_everywhere: pd.Series
    effects: pd.DataFrame
    assumes: str

    @property
    def words(self) -> str:
        """The rule, as a person would state it."""
        return rule_words(self.only) or ("everywhere" if self.rule.all() else "nowhere")

    def sentence(self) -> str:
        """Say what running the policy by the rule would bring."""
        name, row = next(self.decisions.iterrows())
        return (
            f"run it only {self.words}. That changes {shorten(name)} by "
            f"{change_in_words(row)}."
        )


def _at_centre(reading: Reading, outcomes: Outcomes) -> Reading:
    """Return a reading whose segments add up: at the mean, in place of a quantile."""
    metric = reading.metric
    if metric.is_of_days:
        raise NotIdentifiedError(
            "There is no rule for {name}, since a bad day's change is no sum over "
            "segments. Give its mean or its typical hour in {@outcome}.",
            name=show(metric.name),
        )
    if not is_level(reading.central.fit.quantile):
        return reading
    own = outcomes.only(outcomes.known(metric))
    tester = PartTester(reading.central, np.ones(len(own), dtype=bool))
    return MetricFitter(tester, own).fit(metric, "mean")


def _slope(reading: Reading) -> float:
    """Return the metric's relative change for each unit of its test's total."""
    test = reading.central
    draws, _, baseline, _ = reading.convert(test)
    raw = test.result().bootstrap[:, 0, TOTAL]
    ratio = draws[1 : 1 + len(raw), 0, TOTAL].std() / (raw.std() or 1.0)
    return float(ratio / (abs(baseline) or 1.0))


@dataclass(frozen=True, eq=False)
class _Search:
    """The metrics, each with its total credited to the segments that caused it."""

    whole: Board
    readings: list[Reading]
    known: list[Bools]  # each one's rows in the table
    factors: list[Factor]
    codes: Ints  # (n_rows,) of the table
    levels: Ints  # (n_factors, n_segments)
    _causes: dict[int, Causes] = field(default_factory=dict)

    def causes(self, test: EffectTest, known: Bools) -> Causes:
        """Fit a test's departures, with any times of day first."""
        if id(test) not in self._causes:
            pairs = zip(self.factors, self.levels, strict=True)
            blocks = [
                (one.kind != "hour", one.basis()[:, own])
                for one, own in pairs
                if own.any()
            ]
            blocks.sort(key=lambda pair: pair[0])
            self._causes[id(test)] = Causes.fit(
                test.fit,
                in_panel(test.fitted.experiment, self.codes[known]),
                [basis for _, basis in blocks],
                not blocks[0][0],
                max(test.resampling.procedure.n_resamples, CLOSED_FORM_REPLICATES),
            )
        return self._causes[id(test)]

    def _central(self, metric: int) -> tuple[Causes, int]:
        """Return a metric's causes, and the sign that makes their totals gains."""
        reading = self.readings[metric]
        # A percentile falls as the share of the events below it rises.
        is_turned = reading.metric.lower_is_better != isinstance(reading, Percentile)
        return self.causes(reading.central, self.known[metric]), 1 - 2 * is_turned

    def _under(self, reading: Reading, known: Bools, rules: Bools) -> Reading:
        """Return the reading of a policy that runs only in each arm's segments."""
        if isinstance(reading, Percentile):
            shares = [self._under(one, known, rules) for one in reading.shares]
            return Percentile.of(reading.metric, reading.thresholds, shares)

        def restricted(test: EffectTest) -> EffectTest:
            causes = self.causes(test, known)
            fit = test.fit
            every = np.ones(fit.statistics.shape[1])
            statistics = (causes.means() * rules).sum(axis=1)[:, None] * every
            errors = causes.errors(rules)[..., None] * every
            return test.with_errors(replace(fit, statistics=statistics), errors)

        per = reading.denominator and restricted(reading.denominator)
        return Reading(
            reading.metric, Sweep([restricted(reading.central)]), per, reading.rate
        )

    def board(self, rules: Bools, n_metrics: int | None = None) -> Board:
        """Return the metrics' results, if each new arm ran by its rule."""
        pairs = list(zip(self.readings, self.known, strict=True))[:n_metrics]
        readings = [self._under(*pair, rules) for pair in pairs]
        return replace(self.whole, readings=readings)

    @cached_property
    def harm(self) -> Floats:
        """The chance of harm to any guardrail, at most: (n_new_arms, n_segments)."""
        each = np.eye(self.levels.shape[1], dtype=bool)
        chances = [0 * self._central(0)[0].means()]
        for metric in range(1, len(self.readings)):
            causes, sign = self._central(metric)
            reading = self.readings[metric]
            margin = (reading.metric.guardrail_margin or 0) / (_slope(reading) or 1.0)
            past = -sign * causes.means() - margin * causes.shares[0]
            sds = np.array([causes.sds(arm, each) for arm in range(len(past))])
            chances.append(ndtr(past / np.maximum(sds, 1e-300)))
        return np.max(chances, axis=0)

    def picks(self, barred: Bools) -> Bools:
        """Return the best rules, as (n_new_arms, n_factors, n_segments)."""
        causes, sign = self._central(0)
        gains = sign * causes.means()
        gains = np.where(barred, -np.abs(gains).sum(), gains)
        axes = [
            Axis(
                one.units()[own],
                one.is_ordered,
                one.kind == "hour" and one.timeline.across_days,
            )
            for one, own in zip(self.factors, self.levels, strict=True)
        ]
        return np.array([best_rule(own, axes) for own in gains])

    def effects(self, arm: int, picks: Bools) -> pd.DataFrame:
        """Return each level's own relative effect, where the other clauses hold."""
        causes, _ = self._central(0)
        reading = self.readings[0]
        slope = _slope(reading) * (-1 if isinstance(reading, Percentile) else 1)
        z = ndtri((1 + self.whole.procedure.confidence_level) / 2)
        tables = {}
        for i, factor in enumerate(self.factors):
            others = np.delete(picks, i, axis=0).all(axis=0) | (
                not picks.all(axis=0).any()
            )
            order = factor.ranks.argsort()
            sets = (self.levels[i] == order[:, None]) & others
            size = sets @ causes.shares[0]
            unit = slope / np.where(size > 0, size, np.nan)
            mean = unit * (sets @ causes.means()[arm])
            half = z * np.abs(unit) * causes.sds(arm, sets)
            columns = dict(zip(_SHARES, [mean, mean - half, mean + half], strict=True))
            tables[factor.name] = pd.DataFrame(
                columns | {"run": (sets & picks.all(axis=0)).any(axis=1)},
                [factor.partition.labels[level] for level in order],
            )
        return pd.concat(tables, names=["by", "segment"])

    def only(self, picks: Bools) -> tuple[str, ...]:
        """Write a rule's clauses. Two that are of one kind leave what both allow."""
        if not picks.all(axis=0).any():
            return ()
        clauses: dict[str, Clause] = {}
        for factor, levels, own in zip(self.factors, self.levels, picks, strict=True):
            if not own.all():
                picked = np.isin(np.arange(len(factor.ranks)), levels[own])
                clause = factor.clause(picked)
                clauses[clause.name] = clause
        first = self.factors[0]
        if "weekday" in clauses and first.hours and first.hours[1][-1] > 24:
            whole_day = [(float(first.hours[0][0]), float(first.hours[1][-1]))]
            clauses.setdefault("hour", Clause("hour", ranges=whole_day))
        return tuple(text for one in clauses.values() for text in one.texts())


def _table(board: Board, whole: Board, arm: Any) -> pd.DataFrame:
    """Return an arm's `decisions`, relative to the baselines of the whole analysis."""
    table = board.decisions().xs(arm, level="arm")
    baseline = whole.decisions().xs(arm, level="arm")["baseline"].reindex(table.index)
    factors = (table["baseline"] / baseline.where(baseline != 0)).abs()
    table[_SHARES] = table[_SHARES].mul(factors, axis=0)
    return table.assign(baseline=baseline)[[*_COLUMNS, "verdict", "gain", "role"]]


def _judge(rule: Bools, board: Board, left_out: pd.Series, whole: Board) -> str | None:
    """Say why a rule is not recommended, or return None if it is."""
    decision = board.decision
    verdicts = whole.decisions().xs(decision.arm, level="arm")
    if not rule.any():
        return "no segment gains without harm"
    if rule.all():
        return "no segment is better left out"
    if whole.is_interim:
        return "days remain"
    if decision.action != SHIP:
        return f"under the best rule, {decision.reason.removesuffix('.')}"
    if left_out["gain"] >= 0 and (verdicts["gain"].iloc[1:] >= 0).all():
        return "the best rule is not clearly better than running everywhere"
    return None


def _read_factors(by: Any, reading: Reading, frame: pd.DataFrame) -> list[Factor]:
    fit = reading.central.fit
    if fit.setup.is_fallback:
        raise NotIdentifiedError(
            "There is no rule, since short runs that alternate strictly cannot tell a "
            "gain from one that is paid back. Run the schedule of a plan."
        )
    experiment = reading.central.fitted.experiment
    timeline = fit.setup.timeline(fit.panel)
    factors = []
    for name in names_in(by):
        partition = read_partition(name, experiment, frame).without_holdouts(experiment)
        if len(partition.labels) > 1:
            factors.append(Factor(name, partition, experiment, timeline))
            factors[-1].check(fit)
    kinds = [one.kind for one in factors if one.kind != "column"]
    if not 0 < len(factors) <= _MOST_FACTORS or len(set(kinds)) < len(kinds):
        raise NotIdentifiedError(
            "A rule needs two segments or more, from at most four columns of {@by}, of "
            "which no two both tell the time of day, the weekday or the place."
        )
    return factors


def choose_rule(
    by: Any, whole: Board, frame: pd.DataFrame, outcomes: Outcomes
) -> Choice:
    """Find the rule that gains most in the primary metric, and harms no guardrail."""
    if outcomes.segments:
        raise NotIdentifiedError(
            "There is no rule by {@by}, which differs between the events of one "
            "interval. Those always had the same arm and may take business from each "
            "other, so the experiment cannot show what treating only some would do."
        )
    readings = [_at_centre(one, outcomes) for one in whole.readings]
    known = [outcomes.known(one.metric) for one in readings]
    fullest = int(np.argmax(np.sum(known, axis=1)))
    factors = _read_factors(by, readings[fullest], frame[known[fullest]])
    parts: Sequence[Any] = [one.partition for one in factors]
    seen, labels, levels = crossed_labels(
        [one.codes for one in parts], [one.labels for one in parts]
    )
    codes = np.zeros(len(frame), np.intp)
    codes[known[fullest]] = seen
    whole = replace(whole, readings=readings)
    search = _Search(whole, readings, known, factors, codes, levels)

    tried = []
    for chance in _BARRED if len(readings) > 1 else _BARRED[:1]:
        picks = search.picks(search.harm > chance)
        board = search.board(np.min(picks, axis=1))
        tried.append((picks, board))
        if board.decision.action == SHIP or board.decisions()["gain"].max() <= 0:
            break
    picks, board = tried[-1 if board.decision.action == SHIP else 0]

    label = board.decision.arm
    arm = list(whole.arms[1:]).index(label)
    rules = np.min(picks, axis=1)
    left_out = _table(search.board(~rules, 1), whole, label).iloc[0]
    over = -left_out[["estimate", "high", "low", "relative", *_SHARES[:0:-1]]]
    reason = _judge(rules[arm], board, left_out, whole)
    columns = [show(one.name) for one in factors if one.kind == "column"]
    assumes = [f"if {name} is known before the policy acts" for name in columns]
    return Choice(
        pd.Series(rules[arm], pd.Index(labels, name="segment"), name="run"),
        search.only(picks[arm]),
        label,
        reason is None,
        reason or "",
        _table(board, whole, label),
        0.0 + over.astype(float).set_axis(_COLUMNS[1:]).rename(None),
        search.effects(arm, picks[arm]),
        ", and ".join([board.decision.assumes, *assumes]),
    )
