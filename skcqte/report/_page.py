"""The report's page. Every text passes through `_tag`, which escapes it."""

import base64
import html
import io
import os
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

from skcqte import plot
from skcqte._engine.inference import EFFECTS
from skcqte._estimators.effect_test import QuantileEffectTest
from skcqte._estimators.sweep import QuantileSweep
from skcqte._estimators.vcdp import BaseVCDP
from skcqte._estimators.wrappers import central_model
from skcqte._formatting import format_summary, settings_of, versions
from skcqte._optional import require
from skcqte.diagnostics import check_design, check_fit
from skcqte.plot._base import level_name
from skcqte.report._finding import describe

_HEADINGS = {
    "quantile": "Quantile",
    "estimate": "Estimate",
    "relative": "Relative",
    "p_adjusted": "Adjusted p",
    "band_low": "Band from",
    "band_high": "to",
    "p_value": "p-value",
    "ci_low": "Interval from",
    "ci_high": "to",
    "std_error": "Std. error",
}
_MAX_TERMS = 6


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{html.escape(str(text))}</{name}>"


def _table(header: Iterable[Any], rows: Iterable[Iterable[Any]], kind: str) -> str:
    lines = [
        [_tag("th", cell) for cell in header],
        *([_tag("td", cell) for cell in row] for row in rows),
    ]
    body = "".join(f"<tr>{''.join(line)}</tr>\n" for line in lines if line)
    return f'<div class="scroll"><table class="{kind}">\n{body}</table></div>'


def _figures(
    caption: str, drawers: Iterable[Any], size: tuple[float, float] = (4.0, 3.6)
) -> str:
    """Draw each panel as an image of its own, so that a narrow screen stacks them."""
    images = []
    for draw in drawers:
        figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
        ax = draw(ax=figure.subplots()).ax_
        figure.savefig(
            picture := io.BytesIO(),
            format="png",
            dpi=150,
            bbox_inches="tight",
            metadata={"Software": None},
        )
        data, alt = (
            base64.b64encode(picture.getvalue()).decode(),
            html.escape(ax.get_title()),
        )
        images.append(f'<img alt="{alt}" src="data:image/png;base64,{data}">')
    panels = f'<div class="panels">{"".join(images)}</div>'
    return f"<figure>{panels}{_tag('figcaption', caption)}</figure>"


def _results(sweep: QuantileSweep) -> Iterator[str]:
    table = format_summary(sweep.summary().reset_index())
    yield _tag("h2", "Results")
    yield _tag(
        "p",
        "The interval and the p-value hold at each quantile alone. The band and the "
        "adjusted p-value hold for all of them at once.",
    )
    yield '<p class="narrow">Scroll the tables sideways for more columns.</p>'
    for effect in EFFECTS:
        yield _tag("h3", f"{effect.capitalize()} effect")
        yield _table(
            _HEADINGS.values(),
            table[table["effect"] == effect][list(_HEADINGS)].to_numpy(),
            "numbers",
        )
    yield _figures(
        "Points under the dotted line are significant.",
        (
            partial(plot.PValueDisplay.from_estimator, sweep, effects=effect)
            for effect in EFFECTS
        ),
    )

    model = central_model(sweep)
    drawers: list[Any] = [partial(plot.AccumulatedEffectDisplay.from_estimator, model)]
    if getattr(model, "coordinates", None) is not None:
        drawers.append(partial(plot.RegionEffectDisplay.from_estimator, model))
    yield _tag("h2", "Where the effect comes from")
    yield _figures("Estimates only, without their uncertainty.", drawers, (4.8, 4.0))
    if isinstance(model, BaseVCDP):
        terms = model.coef_.columns[1 : 1 + _MAX_TERMS]
        yield _figures(
            f"Coefficients at {level_name(model)}, averaged over any regions.",
            (
                partial(plot.CoefficientDisplay.from_estimator, model, terms=term)
                for term in terms
            ),
            (4.0, 3.2),
        )


def _checks(sweep: QuantileSweep, design: Any, fit: Any) -> Iterator[str]:
    yield _tag("h2", "Design check")
    yield _tag("pre", design)
    rows = [
        [
            name,
            *("" if x != x else f"{x:.3f}" for x in (value, p_value)),
            "flagged" if flagged else "",
        ]
        for name, value, p_value, flagged in fit.table.itertuples()
    ]
    rows.append(
        [
            "share of rows where fitted quantiles cross",
            f"{sweep.crossing_share_:.3f}",
            "",
            "",
        ]
    )
    yield _table(["Assumption", "Value", "p-value", ""], rows, "checks")
    displays = (plot.ScheduleDisplay, plot.ResidualDisplay)
    yield _figures(
        "The schedule, and each day's distance from the fit.",
        (partial(display.from_estimator, sweep) for display in displays),
        (4.8, 4.0),
    )


def html_report(
    sweep: QuantileSweep,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str = "Switchback experiment",
    description: str | None = None,
    warnings: Iterable[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> str:
    """Write a fitted sweep as one page that loads nothing from a network.

    It has the finding in plain words, every warning, the table, the figures, the
    design check, and the settings, seed and versions that repeat the result.

    Parameters
    ----------
    sweep : QuantileSweep
        Fitted around a :class:`~skcqte.QuantileEffectTest`.
    path : str or path, default=None
        The file to write, in UTF-8.
    title : str, default="Switchback experiment"
        The page's title.
    description : str, default=None
        A paragraph to show under it.
    warnings : iterable of str, default=()
        Warnings from before the fit, such as ``panel.attrs["warnings"]``.
    settings : mapping, default=None
        Further settings to record, such as those of `make_panel`.

    Returns
    -------
    str
        The page.

    Examples
    --------
    >>> from skcqte import QuantileEffectTest, QuantileSweep, TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.report import html_report
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> sweep = QuantileSweep(QuantileEffectTest(model, random_state=0), (0.3, 0.7))
    >>> page = html_report(sweep.fit(*make_switchback(random_state=0, return_X_y=True)))
    >>> "Total effect on income: evidence of an increase at all 2 quantiles." in page
    True
    """
    if not (
        isinstance(sweep, QuantileSweep)
        and isinstance(sweep.estimator, QuantileEffectTest)
    ):
        raise ValueError(
            "sweep must be a fitted QuantileSweep around a QuantileEffectTest."
        )
    summary, design, fit = sweep.summary(), check_design(sweep), check_fit(sweep)
    headline, paragraphs = describe(
        summary, sweep.estimators_[0].procedure_, central_model(sweep).outcome_name_
    )
    notes = list(
        dict.fromkeys([*warnings, *sweep.warnings_, *design.warnings, *fit.warnings])
    )
    recorded = {**settings_of(sweep), **(settings or {}), **versions()}
    body = [
        _tag("h1", title),
        _tag("p", description) if description else "",
        f'<p class="headline">{_tag("strong", headline)}</p>',
        _tag("p", "Read this with the warnings below.") if notes else "",
        _figures(
            "Low quantiles are days with a low outcome for their conditions, and "
            "high quantiles days with a high one.",
            (
                partial(
                    plot.QuantileEffectDisplay.from_estimator, sweep, effects=effect
                )
                for effect in EFFECTS
            ),
        ),
        *(_tag("p", paragraph) for paragraph in paragraphs),
        _tag("h2", "Warnings"),
        f'<ul class="warnings">{"".join(_tag("li", note) for note in notes)}</ul>'
        if notes
        else _tag("p", "None."),
        *_results(sweep),
        *_checks(sweep, design, fit),
        _tag("h2", "To repeat this result"),
        _table([], recorded.items(), "words"),
    ]
    style = (resources.files(__package__) / "style.css").read_text(encoding="utf-8")
    page = "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; '
            "img-src data:; style-src 'unsafe-inline'\">",
            f"{_tag('title', title)}\n<style>\n{style}</style>\n</head>\n<body>",
            *body,
            "</body>\n</html>\n",
        ]
    )
    if path is not None:
        Path(path).write_bytes(page.encode("utf-8", errors="replace"))
    return page
