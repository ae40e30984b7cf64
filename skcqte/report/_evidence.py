"""The rest of the page: figures, tables and checks."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from skcqte import plot
from skcqte._estimators.sweep import QuantileSweep
from skcqte._estimators.vcdp import BaseVCDP
from skcqte._models.statistics import EFFECTS
from skcqte._resampling.inference import significance_level
from skcqte._results.board import Board
from skcqte._results.distribution import days_beside
from skcqte._results.reading import Reading
from skcqte._table.metrics import Metric
from skcqte._text import ordinal, quantile_words, shorten
from skcqte.plot._outcome import outcome_table
from skcqte.plot._spillover import RegionShares, sources_by_region
from skcqte.report._brief import UNITS, Brief
from skcqte.report._first_screen import rows
from skcqte.report._formatting import format_summary, with_percentiles
from skcqte.report._html import block, figures, fold, table, tag
from skcqte.report._rollout import rollout_section

_HEADINGS = {
    "quantile": "Quantile",
    "estimate": "Estimate",
    "relative": "Relative",
    "ci_low": "From",
    "ci_high": "to",
    "p_value": "p-value",
    "band_low": "Band from",
    "band_high": "to",
    "p_adjusted": "Adjusted p",
    "std_error": "Std. error",
}
_SOUGHT = {"greater": "an increase", "less": "a decrease", "two-sided": "a change"}
# Limits that keep the page short and light.
_MAX_TERMS = 6
_MAX_SEGMENTS = 8
_MAX_DRAWN = 6
_QUANTILES = (
    "A low quantile is an interval that turns out low, given its time of day, its "
    "weekday and what came just before. It is not a bad day, on which one poor hour "
    "follows another."
)
_DAYS = (
    "Days are ranked by their total, against what is usual for their weekday. The band "
    "holds for the whole curve."
)


def _heading(brief: Brief, reading: Reading, arm: Any) -> str:
    versus = f", {brief.arm_name(arm)}" if len(brief.arms) > 1 else ""
    return f"{shorten(reading.metric.name, 48)}{versus}"


def _words(brief: Brief, reading: Reading, arm: Any) -> dict[str, str]:
    level = quantile_words(reading.central.fit.quantile)
    if reading.metric.percentile is not None:
        level = f"the {ordinal(reading.metric.percentile)} percentile"
    unit = UNITS[reading.metric.kind]
    return {"outcome": _heading(brief, reading, arm), "level": level, "unit": unit}


def _carryover(brief: Brief, board: Board, reading: Reading, arm: Any) -> list[Any]:
    if (curve := board.carryover(reading.metric.name, arm)) is not None:
        display = plot.CarryoverDisplay(curve, **_words(brief, reading, arm))
        return [display.timed_by(brief.test(reading.metric.name).model_).plot]
    test = brief.test(reading.metric.name)
    if reading.metric.kind == "sum" and test.trusted_:
        return [partial(plot.AccumulatedEffectDisplay.from_estimator, test.model_)]
    return []


def _quantiles(
    brief: Brief, board: Board, reading: Reading, arm: Any, effects: Sequence[str]
) -> list[Any]:
    if len(reading.quantiles) < 2:
        return []
    found = board.table[
        (board.table["outcome"] == reading.metric.name) & (board.table["arm"] == arm)
    ]
    settings: dict[str, Any] = {
        "outcome": shorten(reading.metric.name, 48),
        "unit": UNITS[reading.metric.kind],
        "confidence_level": board.procedure.confidence_level,
    }
    parts = (
        found[found["effect"] == e].set_index(["quantile", "effect"]) for e in effects
    )
    return [plot.QuantileEffectDisplay(part, **settings).plot for part in parts]


def _section(
    title: str, caption: str, drawers: list[Any], size: tuple[float, float] = (4.8, 3.4)
) -> str:
    return (
        block("section", [tag("h2", title), figures(caption, drawers, size)])
        if drawers
        else ""
    )


def _curves(brief: Brief, board: Board, arm: Any) -> list[str]:
    """Return the primary metric's effect on bad and good days, or on its events."""
    reading = board.readings[0]
    metric = reading.metric
    if brief.table.loc[(metric.name, arm), "verdict"] == "distrusted":
        return []
    if metric.kind == "percentile":
        card = brief.card
        is_known = card is not None and card._events is not None  # not so if it is old
        table = card.distribution(metric.name) if card and is_known else None
        title, caption = (
            "From the lowest to the highest",
            "The band holds for the whole curve.",
        )
    else:
        table = days_beside(board)
        title, caption = "On bad days and on good ones", _DAYS
    if table is None:
        return []
    display = plot.DistributionDisplay._of_curve(table, metric, arm, board)
    return [_section(title, caption, [display.plot])]


def story(brief: Brief, board: Board) -> Iterator[str]:
    """Yield the primary metric's figures, in the order in which people ask for them."""
    reading = board.readings[0]
    arm = brief.decision.arm
    card = brief.card
    name = reading.metric.name
    words = _words(brief, reading, arm)
    panels = []
    test = brief.test(name)
    if card and board.is_interim and board.fitted.fit.names.lags:
        looks = partial(plot.LooksDisplay.from_estimator, card, arm=arm)
        panels.append(
            _section(
                f"The {board.interval_name}, day by day",
                "It narrows as the days come in. A decision is due once it leaves 0.",
                [looks],
            )
        )
    caption = "The effect so far. It should be 0 before the switch, and level off."
    if not board.fitted.fit.names.lags:
        caption = "The effect so far in a day on which the policy always runs."
    panels.append(
        _section(
            "How long the effect lasts", caption, _carryover(brief, board, reading, arm)
        )
    )
    panels += _curves(brief, board, arm)
    panels.append(
        _section(
            "Intervals that go badly or well for their conditions",
            _QUANTILES,
            _quantiles(brief, board, reading, arm, ["total"]),
        )
    )
    yield block("div", panels, "columns")
    if others := brief.sensitivity_lines():
        yield tag("h2", "Under other assumptions")
        text = (
            f"These are {shorten(name)} from the same rows. A shorter horizon gives a "
            "narrower interval, and is right only if the effect ends within it."
        )
        yield tag("p", text, "small") + rows(others, True)
    layout = board.fitted.experiment.layout
    if brief.markets is not None and brief.analysis.by != layout.roles()["market"]:
        lines = brief.parts(brief.markets, name, arm)
        yield tag("h2", "Markets")
        title = f"{shorten(name)} in each of {len(lines)} markets"
        if len(lines) > _MAX_SEGMENTS:
            yield fold(title, [rows(lines)])
        else:
            yield tag("p", f"{title}. Each is noisier than the total.") + rows(lines)
    if brief.rollout is not None:
        yield from rollout_section(brief.rollout)
    if brief.segments is not None:
        yield tag("h2", "Segments")
        for i, one in enumerate(brief.metrics):
            title = brief.difference(one, arm)
            lines = brief.parts(brief.segments, one, arm)
            if i or len(lines) > _MAX_SEGMENTS:
                yield fold(title, [rows(lines)])
            else:
                yield tag("p", title) + rows(lines)
    if effects := brief.effect_lines(name, arm):
        yield tag("h2", "At once, and through the states") + rows(effects, True)
    if brief.sources is not None:
        yield tag("h2", "Regions") + rows(brief.parts(brief.sources, name, arm), True)
        if reading.metric.kind == "sum" and test.trusted_ and not reading.metric.unit:
            display = RegionShares(sources_by_region(test.model_, arm), **words)
            caption = (
                "Own is what a region gains from its own arm, and spillover what it "
                "gains or loses from the others'."
            )
            yield figures(caption, [display.plot], (5.2, 4.4))
    if layout.markets is not None or layout.other_arms:
        timeline = partial(plot.TimelineDisplay.from_estimator, test)
        caption = "Each row is a market or an experiment."
        yield _section("The schedules as they ran", caption, [timeline], (5.6, 3.6))
        return
    schedule = partial(plot.ScheduleDisplay.from_estimator, test)
    yield _section(
        "The schedule as it ran", "Each row is a day.", [schedule], (4.8, 4.0)
    )


def _series_name(metric: Metric) -> str:
    """Name the series behind a metric. Days and typical hours have their column's."""
    return metric.stem if metric.is_of_days else metric.at_mean().name


def overview(brief: Brief, board: Board) -> Iterator[str]:
    """Yield each metric over time, its carryover, and the arms' plain means."""
    yield tag(
        "p",
        "A plain mean is of an arm's own intervals. It misses what each arm carries "
        "into the other's, and keeps the luck of which hours and days each one drew. "
        "So it can differ from the change above, even in sign. Decide on that one.",
    )
    arms = list(map(brief.arm_name, board.arms))
    by_name: dict[str, Reading] = {}
    for one in board.readings:
        by_name.setdefault(_series_name(one.metric), one)
    means = (
        [name, *(f"{x:,.6g}" for x in one.plain_means())]
        for name, one in by_name.items()
    )
    yield table(["Plain means", *arms], means, "numbers")
    for reading in board.readings[:_MAX_DRAWN]:
        name = shorten(_series_name(reading.metric), 48)
        series = outcome_table(
            brief.test(reading.metric.name).model_, reading.over_time()
        )
        drawers = [plot.OutcomeDisplay(series, outcome=name, arms=board.arms).plot]
        if reading is not board.readings[0]:
            drawers += _carryover(brief, board, reading, brief.decision.arm)
        yield figures(f"{name}, over time.", drawers, (5.2, 3.5))


def counted(brief: Brief) -> Iterator[str]:
    """Yield what was counted of each outcome, if that is known."""
    if brief.profile is None or brief.profile.empty:
        return
    cells = (
        [
            shorten(name),
            shorten(place),
            brief.arm_name(arm),
            *(f"{n:,.0f}" for n in counts),
            "" if mean != mean else f"{mean:,.6g}",
        ]
        for (name, place, arm), *counts, mean in brief.profile.itertuples()
    )
    headings = ["Column", "Place", "Arm", "Rows", "Empty", "Placeholders", "Mean"]
    text = (
        "These are the export's own rows, with no model. The arms should be alike in "
        "their empty cells, and the places in their units."
    )
    yield fold("What was counted", [tag("p", text), table(headings, cells, "numbers")])


def results(brief: Brief, board: Board) -> Iterator[str]:
    """Yield every number."""
    test = board.procedure
    text = (
        "The direct effect comes at once, and the indirect one "
        f"later. A {board.interval_name} and a p-value hold for their own row. A "
        "band and an adjusted p-value hold for all metrics, arms and quantiles at "
        "once. "
        f"P-values test for {_SOUGHT[test.alternative]} at level "
        f"{significance_level(test.confidence_level):g}"
    )
    if test.alternative != "two-sided":
        if any(one.metric.lower_is_better for one in board.readings):
            text += ", or the opposite where lower is better"
        text += ", so a large one can go with a large effect the other way"
    if test.method == "permutation":
        text += (
            ". They ask whether the policy changes anything, so evidence under one "
            "effect can come from another"
        )
    text += f". The row to decide on has the {board.interval_name} of the first screen."
    yield tag("p", text)
    yield tag("p", "Scroll the tables sideways for more columns.", "narrow")
    for i, reading in enumerate(board.readings):
        for arm in brief.arms:
            yield from _result(brief, board, reading, arm)
        if i < _MAX_DRAWN and (
            drawers := _quantiles(
                brief, board, reading, brief.decision.arm, EFFECTS if i else EFFECTS[1:]
            )
        ):
            yield figures(_QUANTILES, drawers)


def _result(brief: Brief, board: Board, reading: Reading, arm: Any) -> Iterator[str]:
    name = reading.metric.name
    unit = UNITS[reading.metric.kind]
    found = board.table[
        (board.table["outcome"] == name) & (board.table["arm"] == arm)
    ].copy()
    decided = brief.table.loc[(name, arm)]
    chosen = (found["quantile"] == decided["quantile"]) & (found["effect"] == "total")
    found.loc[chosen, ["ci_low", "ci_high"]] = decided[["low", "high"]].to_numpy(float)
    text = format_summary(with_percentiles(found, [reading.metric]))
    for effect in EFFECTS:
        yield tag("h3", f"{_heading(brief, reading, arm)}: {effect} effect {unit}")
        cells = text[text["effect"] == effect][list(_HEADINGS)].to_numpy()
        yield table(_HEADINGS.values(), cells, "numbers")


def checks(brief: Brief, board: Board, design: Any, fit: Any) -> Iterator[str]:
    """Yield the checks of the design, and of the first metric's fit."""
    reading = board.readings[0]
    test = brief.test(reading.metric.name)
    yield tag("pre", design)
    lines = [list(row) for row in fit.table.itertuples()]
    if test.model_.growth is not None:
        lines.append(
            ["growth past the horizon", float("nan"), test.growth_p_value_, False]
        )
    if isinstance(sweep := brief.estimator(reading.metric.name), QuantileSweep):
        share = sweep.crossing_share_
        lines.append(
            ["share of rows where fitted quantiles cross", share, float("nan"), False]
        )
    cells = (
        [
            name,
            *("" if x != x else f"{x:.3f}" for x in numbers),
            "flagged" if flagged else "",
        ]
        for name, *numbers, flagged in lines
    )
    yield table([f"For {reading.metric.name}", "Value", "p-value", ""], cells, "checks")
    if reading.metric.percentile is not None:  # whose fit is of a mean, or of a share
        return
    displays: list[Any] = [plot.ResidualDisplay]
    if test.model_.get_params().get("coordinates") is not None:
        displays.append(plot.RegionEffectDisplay)
    yield figures(
        "Each day's distance from the fit.",
        (partial(display.from_estimator, test) for display in displays),
        (4.8, 4.0),
    )
    if isinstance(model := test.model_, BaseVCDP):
        yield figures(
            f"Coefficients at {quantile_words(model.fit_.quantile)}, averaged over any "
            "regions.",
            (
                partial(plot.CoefficientDisplay.from_estimator, model, terms=term)
                for term in model.coef_.columns[1 : 1 + _MAX_TERMS]
            ),
            (4.0, 3.2),
        )
