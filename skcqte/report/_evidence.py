"""The rest of the page: figures, tables and checks."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from skcqte import plot
from skcqte._engine.inference import significance_level
from skcqte._engine.statistics import EFFECTS
from skcqte._estimators.sweep import QuantileSweep
from skcqte._estimators.vcdp import BaseVCDP
from skcqte._formatting import format_summary, level_words
from skcqte._scorecard.board import Board
from skcqte._scorecard.reading import Reading
from skcqte.plot._outcome import outcome_table
from skcqte.report._decision import UNITS, arm_name
from skcqte.report._html import figures, table, tag

_HEADINGS = {
    "quantile": "Quantile",
    "estimate": "Estimate",
    "relative": "Relative",
    "p_adjusted": "Adjusted p",
    "band_low": "Band from",
    "band_high": "to",
    "p_value": "p-value",
    "ci_low": "Range from",
    "ci_high": "to",
    "std_error": "Std. error",
}
_SOUGHT = {"greater": "an increase", "less": "a decrease", "two-sided": "a change"}
_MAX_TERMS = 6


def _heading(board: Board, reading: Reading, arm: Any) -> str:
    versus = f", {arm_name(arm)}" if len(board.arms) > 2 else ""
    return f"{reading.metric.name}{versus}"


def overview(board: Board) -> Iterator[str]:
    """Yield each metric over time, and its carryover."""
    for reading in board.readings:
        name, model = reading.metric.name, reading.tests[board.headline].model_
        words = {"outcome": name, "level": level_words(model.fit_.level)}
        series = outcome_table(model, reading.over_time())
        drawers: list[Any] = [
            plot.OutcomeDisplay(series, outcome=name, arms=board.arms).plot
        ]
        for arm in board.arms[1:]:
            if (curve := board.carryover(name, arm)) is not None:
                words["outcome"], unit = (
                    _heading(board, reading, arm),
                    UNITS[reading.metric.kind],
                )
                drawers.append(plot.CarryoverDisplay(curve, **words, unit=unit).plot)
        caption = (
            "The carryover curve is the effect up to each lag, and should level off."
        )
        if len(drawers) == 1:
            caption = ""
            if reading.metric.kind == "sum" and reading.tests[board.headline].trusted_:
                caption = "The model's carryover is the indirect effect."
                drawers.append(
                    partial(plot.AccumulatedEffectDisplay.from_estimator, model)
                )
        yield figures(f"{name}, over time. {caption}", drawers, (5.2, 3.5))


def results(board: Board) -> Iterator[str]:
    """Yield every number."""
    test = board.procedure
    text = (
        "The direct effect acts within the interval, and the indirect one in later "
        "intervals. A range and a p-value hold for their own row. A band and an "
        "adjusted p-value hold for all metrics, arms and quantiles at once. P-values "
        f"test for {_SOUGHT[test.alternative]} at level "
        f"{significance_level(test.confidence_level):g}"
    )
    if test.alternative != "two-sided":
        turned = any(one.metric.lower_is_better for one in board.readings)
        text += ", or the opposite where lower is better" * turned
        text += ", so a large one can go with a large effect the other way"
    if test.method == "permutation":
        text += (
            ". They ask whether the policy changes anything, so evidence under one "
            "effect can come from another"
        )
    yield tag("h2", "Results") + tag("p", f"{text}.")
    yield tag("p", "Scroll the tables sideways for more columns.", "narrow")
    for reading in board.readings:
        for arm in board.arms[1:]:
            yield from _result(board, reading, arm)


def _result(board: Board, reading: Reading, arm: Any) -> Iterator[str]:
    name, unit = reading.metric.name, UNITS[reading.metric.kind]
    rows = board.table[(board.table["outcome"] == name) & (board.table["arm"] == arm)]
    text = format_summary(rows)
    for effect in EFFECTS:
        yield tag("h3", f"{_heading(board, reading, arm)}: {effect} effect {unit}")
        cells = text[text["effect"] == effect][list(_HEADINGS)].to_numpy()
        yield table(_HEADINGS.values(), cells, "numbers")
    if len(reading.levels) > 1:
        settings: dict[str, Any] = {
            "outcome": name,
            "unit": unit,
            "confidence_level": board.procedure.confidence_level,
        }
        parts = (
            rows[rows["effect"] == e].set_index(["quantile", "effect"]) for e in EFFECTS
        )
        yield figures(
            "Low quantiles are intervals with a low outcome for their conditions, and "
            "high quantiles those with a high one.",
            (plot.QuantileEffectDisplay(part, **settings).plot for part in parts),
        )


def checks(board: Board, design: Any, fit: Any) -> Iterator[str]:
    """Yield the checks of the design, and of the first metric's fit."""
    reading = board.readings[0]
    test = reading.tests[board.headline]
    yield tag("h2", "Checks") + tag("pre", design)
    rows = [list(row) for row in fit.table.itertuples()]
    if test.model_.growth is not None:
        rows.append(
            ["growth past the horizon", float("nan"), test.growth_p_value_, False]
        )
    if isinstance(reading.analysis, QuantileSweep):
        share = reading.analysis.crossing_share_
        rows.append(
            ["share of rows where fitted quantiles cross", share, float("nan"), False]
        )
    cells = (
        [
            name,
            *("" if x != x else f"{x:.3f}" for x in numbers),
            "flagged" * bool(flagged),
        ]
        for name, *numbers, flagged in rows
    )
    yield table([f"For {reading.metric.name}", "Value", "p-value", ""], cells, "checks")
    displays: list[Any] = [plot.ScheduleDisplay, plot.ResidualDisplay]
    displays += [plot.RegionEffectDisplay] * (
        test.model_.get_params().get("coordinates") is not None
    )
    yield figures(
        "The schedule, and each day's distance from the fit.",
        (partial(display.from_estimator, test) for display in displays),
        (4.8, 4.0),
    )
    if isinstance(model := test.model_, BaseVCDP):
        yield figures(
            f"Coefficients at {level_words(model.fit_.level)}, averaged over any "
            "regions.",
            (
                partial(plot.CoefficientDisplay.from_estimator, model, terms=term)
                for term in model.coef_.columns[1 : 1 + _MAX_TERMS]
            ),
            (4.0, 3.2),
        )
