"""Figures show the summary's values, and users' text as it was typed."""

import html.parser
import io
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from helpers import lagged, may_warn, spatial, temporal, warnings_of
from skcqte import QuantileEffectTest, QuantileSweep, plot
from skcqte.datasets import make_switchback
from skcqte.design import make_schedule
from skcqte.report import html_report
from skcqte.simulation import SwitchbackSimulator, power_analysis

EFFECTS = ["total", "direct", "indirect"]
NASTY = r"<b>$\x$ & $</b>"


def axes():
    return Figure().subplots()


def fit_sweep(model, X, y, **settings):
    test = QuantileEffectTest(model, n_resamples=99, random_state=0, **settings)
    return QuantileSweep(test, (0.7, 0.3, 0.5)).fit(X, y)


def test_effects_bands_and_p_values_are_the_summarys(table):
    sweep = fit_sweep(temporal(), *table)
    effects = plot.QuantileEffectDisplay.from_estimator(sweep, ax=axes())
    p_values = plot.PValueDisplay.from_estimator(sweep, ax=Figure().subplots(3))
    for effect, ax, p_ax in zip(EFFECTS, effects.ax_, p_values.ax_, strict=True):
        part = sweep.summary().xs(effect, level="effect").sort_index().reset_index()
        assert ax.get_title().lower() == f"{effect} effect"
        assert_array_equal(ax.lines[0].get_xydata(), part[["quantile", "estimate"]])
        bars, band = ax.collections
        assert_array_equal(
            np.array(bars.get_segments())[..., 1], part[["ci_low", "ci_high"]]
        )
        corners = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
        assert_array_equal(corners.agg(["min", "max"]), part[["band_low", "band_high"]])
        assert_array_equal(p_ax.lines[0].get_ydata(), part["p_value"])
        assert_array_equal(p_ax.lines[1].get_ydata(), part["p_adjusted"])


def test_sweep_around_a_model_has_estimates_only(table):
    sweep = QuantileSweep(temporal(), (0.3, 0.7)).fit(*table)
    assert (
        not plot.QuantileEffectDisplay.from_estimator(sweep, ax=axes())
        .ax_[0]
        .collections
    )
    with pytest.raises(ValueError, match="no p-values"):
        plot.PValueDisplay.from_estimator(sweep)


def test_figures_of_a_day_and_of_regions(city):
    X = city.data.drop(index=2)
    model = spatial(city).fit(X, city.target[X.index])
    rows = X["region"] == 2

    ax = plot.CoefficientDisplay.from_estimator(
        model, terms="demand", region=2, ax=axes()
    ).ax_
    for line, coef in zip(ax.lines, (model.coef_, model.raw_coef_), strict=False):
        assert_array_equal(line.get_ydata(), coef.xs(2, level="region")["demand"])

    ax = plot.AccumulatedEffectDisplay.from_estimator(model, ax=axes()).ax_
    assert_allclose(
        [line.get_ydata()[-1] for line in ax.lines[:3]], model.region_effects_.sum()
    )

    ax = plot.ResidualDisplay.from_estimator(model, region=2, ax=axes()).ax_
    drawn = np.ravel([line.get_ydata() for line in ax.lines[:24]])
    assert_array_equal(drawn, np.r_[np.nan, model.residuals_[rows]])

    ax = plot.ScheduleDisplay.from_estimator(model, region=2, ax=axes()).ax_
    assert_array_equal(
        ax.images[0].get_array().filled(-1).ravel(), np.r_[-1, X["treatment"][rows]]
    )

    points = plot.RegionEffectDisplay.from_estimator(
        model, effect="direct", ax=axes()
    ).ax_.collections[0]
    assert_array_equal(points.get_offsets(), list(city.coordinates.values()))
    assert_array_equal(points.get_array(), model.region_effects_["direct"])


@may_warn("spillover")
def test_figures_of_the_data_and_of_residuals_by_quantile(city):
    X, y = city.data, city.target
    sweep = QuantileSweep(spatial(city), [0.25, 0.5]).fit(X, y)
    rows = X["region"] == 4

    curves = plot.DailyCurvesDisplay.from_estimator(sweep, region=4, ax=axes())
    for ax, values in zip(curves.ax_, (y, X["demand"], X["supply"]), strict=True):
        assert_allclose(np.ravel([x.get_ydata() for x in ax.lines[:24]]), values[rows])

    display = plot.ResidualDisplay.from_estimator(
        sweep, region=4, quantiles=[0.25, 0.5], ax=axes()
    )
    for ax, model in zip(display.ax_, sweep.models_, strict=True):
        drawn = np.ravel([line.get_ydata() for line in ax.lines[:24]])
        assert_allclose(drawn, model.residuals_[rows])
    with pytest.raises(ValueError, match=r"no fit at the quantile 0\.9"):
        plot.ResidualDisplay.from_estimator(sweep, quantiles=[0.9])

    table = plot.OutcomeDisplay.from_estimator(sweep, region=4, ax=axes()).table
    assert_allclose(table, np.c_[y[rows], X["treatment"][rows]])

    table = plot.DensityDisplay.from_estimator(sweep, region=4, bins=5, ax=axes()).table
    below = y[rows & (X["treatment"] == 1)] < table.index[0].right
    assert_allclose(table[1].iloc[0] * table.index[0].length, below.mean())


def test_figures_for_planning(table):
    schedule = make_schedule(["Mon", "Tue", "Wed", "Thu"], 5, random_state=0)
    ax = plot.ScheduleDisplay.from_schedule(schedule, ax=axes()).ax_
    assert_array_equal(ax.images[0].get_array().ravel(), schedule["treatment"])

    simulator = SwitchbackSimulator(temporal()).fit(
        table[0].drop(columns="treatment"), table[1]
    )
    settings = {"n_days": [14, 20], "n_runs": 5, "n_resamples": 19, "random_state": 0}
    ax = plot.PowerDisplay.from_estimator(simulator, ax=axes(), **settings).ax_[1]
    part = power_analysis(simulator, **settings).query(
        "effect == 'direct' and n_days == 20"
    )
    assert ax.containers[1].get_label() == "20 days"
    assert_allclose(
        ax.containers[1][0].get_xydata(),
        part[["relative_truth", "rejection_rate"]] * [100, 1],
    )


@pytest.fixture(scope="module")
def nasty_sweep():
    city = make_switchback(16, 4, 2, random_state=0)
    X = city.data.assign(
        **{
            key: NASTY + city.data[key].astype(str)
            for key in ("day", "region", "treatment")
        }
    )
    X = X.rename(columns={"demand": f"{NASTY}d", "interval": f"{NASTY}t"}).assign(
        **{f"{NASTY}c": 1}
    )
    places = {f"{NASTY}{r}": (r, r) for r in (0, 1)}
    model = spatial(
        city,
        interval=f"{NASTY}t",
        control=f"{NASTY}0",
        neighbors=[tuple(places)],
        coordinates=places,
    )
    with warnings_of("redundant column", "spillover"):
        return fit_sweep(model, X, city.target.rename(NASTY))


@pytest.mark.parametrize(
    "name",
    sorted(
        set(plot.__all__)
        - {
            f"{kind}Display"
            for kind in ("Power", "Carryover", "Spillover", "Looks", "Segment")
        }
        - {"DistributionDisplay"}
    ),
)
def test_names_come_out_as_typed_in_figures(nasty_sweep, name):
    # Read as mathematics, this name would stop the drawing with an error.
    figure = getattr(plot, name).from_estimator(nasty_sweep, ax=axes()).figure_
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert html.escape(NASTY) in svg.getvalue()


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.cells = set(), [], []
        self.feed(source)
        self.text = " ".join(self.cells)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.cells.append(data)


def test_report_keeps_text_as_text_and_loads_nothing(nasty_sweep, tmp_path):
    extras = {
        "title": NASTY,
        "description": NASTY,
        "warnings": ["<script>"],
        "settings": {NASTY: NASTY},
    }
    html_report(nasty_sweep, tmp_path / "report.html", **extras)
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    page = Page(source)
    assert not page.tags & {"b", "script", "link"}
    assert f"{NASTY}1 against {NASTY}0, " in page.text
    assert {"<script>", *nasty_sweep.warnings_} <= set(page.cells)
    assert len(page.links) > 10
    assert all(link.startswith("data:image/png") for link in page.links)
    assert "://" not in source
    assert page.cells[page.cells.index("random_state") + 1] == "0"
    assert {f"{value:,.0f}" for value in nasty_sweep.summary()["estimate"]} <= set(
        page.cells
    )


@pytest.mark.parametrize(
    ("size", "alternative", "words"),
    [
        (0.0, "greater", "No clear change:"),
        (-0.1, "greater", "Do not ship:"),
    ],
)
def test_the_finding_in_words(size, alternative, words):
    data = make_switchback(
        40, 6, direct_effect=size, state_effect=0, random_state=0, return_X_y=True
    )
    text = Page(html_report(fit_sweep(temporal(), *data, alternative=alternative))).text
    assert words in text
    assert "The new policy against the old policy, days 0 to 39" in text
    assert "no effect" not in text.lower()


def test_matplotlib_is_imported_only_to_draw():
    script = (
        "import sys, skcqte._cli, skcqte.plot; sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_styling_reaches_the_data_and_the_legend_but_no_guide():
    X, y = make_switchback(
        20, 8, state_effect=0, design="jittered", random_state=0, return_X_y=True
    )
    sweep = fit_sweep(lagged(), X, y)
    style = {"line_kwargs": {"color": "red"}, "area_kwargs": {"alpha": 0.9}}
    curve = plot.CarryoverDisplay.from_estimator(sweep, ax=axes(), **style).ax_
    assert [line.get_color() == "red" for line in curve.lines] == [True, False]
    assert_allclose(
        curve.lines[0].get_ydata(), sweep.central_model().lag_effects_.cumsum()
    )
    assert {area.get_alpha() for area in curve.collections} == {0.9}
    series = plot.OutcomeDisplay.from_estimator(sweep, ax=axes(), **style).ax_
    assert_allclose(series.lines[0].get_ydata(), y)
    assert_allclose(series.images[0].get_array()[0], X["treatment"])
    assert series.get_legend().legend_handles[0].get_facecolor()[3] == 0.9
