"""Business that is moved between regions, and the schedules that can show it."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from helpers import lagged, may_warn, run, spatial
from skcqte._models.lag.randomisation import choose_shuffle
from skcqte.design import make_schedule, recommend_schedule
from skcqte.plot import SpilloverDisplay

SIZES = np.array([20.0, 40, 60, 80, 100, 200])


def moved(common_share, seed=0, days=28, length=3):
    """A treated region gains 5%, which it takes from the others by their size."""
    rng = np.random.default_rng(seed)
    X = make_schedule(
        days,
        12,
        6,
        design="jittered",
        switch_length=length,
        common_share=common_share,
        random_state=rng,
    )
    gain = 0.05 * SIZES * X["treatment"].to_numpy().reshape(-1, 6)
    taken = (1 - np.eye(6)) * SIZES / (SIZES.sum() - SIZES[:, None])
    noise = 0.005 * (rng.normal(size=gain.shape) + rng.normal(size=(len(gain), 1)))
    return X, (SIZES * (1 + noise) + gain - gain @ taken).ravel()


def model(**settings):
    return lagged(
        **{"quantile": "mean", "region": "region", "across_days": True, **settings}
    )


def warned(test):
    return any(finding.kind == "spillover" for finding in test.findings_)


@pytest.mark.parametrize("horizon", [1, "auto"])
@pytest.mark.parametrize("level", ["mean", 0.5])
def test_the_city_term_finds_where_a_gain_came_from(horizon, level):
    test = run(
        model(spillover="city", horizon=horizon, quantile=level),
        *moved(0.7),
        n_resamples=99,
    )
    parts = test.sources()
    assert_allclose(parts["relative"], [0.05, -0.05], atol=0.008)
    assert_allclose(parts["estimate"].sum(), test.model_.total_effect_, atol=1e-6)
    assert_allclose(test.model_.region_effects_.sum()[1:], parts["estimate"])
    assert test.assumptions_[-1] == "for a launch everywhere"
    assert not warned(test)
    assert SpilloverDisplay.from_estimator(test).ax_.shape == (2,)


@may_warn("spillover")
def test_the_verdict_says_what_it_speaks_for(city):
    apart, together = run(model(), *moved(0)), run(model(), *moved(1))
    local = run(model(spillover="local"), *moved(0))
    assert apart.summary().loc["total", "relative"] > 0.04
    assert abs(together.summary().loc["total", "relative"]) < 0.005
    assert [warned(one) for one in (apart, together, local)] == [True, False, False]
    assert "whose surroundings do not change" in apart.assumptions_[-1]
    assert "if no effect reaches past" in local.assumptions_[-1]
    assert warned(run(model(), *moved(0.7)))
    assert warned(run(spatial(city), city.data, city.target))


@may_warn("joint switching")
def test_a_total_that_cannot_be_split():
    test, plain = run(model(spillover="city"), *moved(1)), run(model(), *moved(1))
    assert_allclose(test.summary(), plain.summary(), atol=1e-6)
    assert test.sources().isna().all(axis=None)
    assert any("cannot be split" in text for text in test.warnings_)


@pytest.mark.parametrize(
    ("settings", "regions", "message"),
    [
        ({"spillover": "global"}, 6, "'unknown', 'local', 'city'"),
        ({"spillover": "city"}, 1, "two regions or more"),
        ({"neighbors": [(8, 9)]}, 6, "not in the data: 8, 9"),
    ],
)
def test_mistakes(settings, regions, message):
    X, y = moved(0)
    with pytest.raises(ValueError, match=message):
        model(**settings).fit(X[X["region"] < regions], y[X["region"] < regions])


def test_common_days_and_the_draws_of_release_0_2_0():
    arms = moved(0.7, days=20)[0]["treatment"].to_numpy().reshape(20, 12, 6)
    assert (np.ptp(arms, axis=2) == 0).all(axis=1).sum() == 14
    released = make_schedule(
        2, 4, 2, design="jittered", switch_length=2, random_state=0
    )
    assert_array_equal(released["treatment"], list(map(int, "0011111100001011")))
    with pytest.raises(ValueError, match="from 0 to 1"):
        make_schedule(2, common_share=70)


@pytest.mark.parametrize("length", [3, 9, 30])
@may_warn("spillover")
def test_moved_schedules_keep_how_far_regions_agree(length):
    fit = model().fit(*moved(0.7, length=length)).fit_
    timeline = fit.setup.timeline(fit.panel)
    shuffle = choose_shuffle(timeline)
    times = shuffle.apply(np.random.default_rng(0).random((20, shuffle.n_draws)))
    agree = np.ptp(timeline.arms[times, np.arange(6)], axis=2) == 0
    assert_allclose(
        agree.mean(), (np.ptp(timeline.arms, axis=1) == 0).mean(), atol=0.12
    )


@pytest.mark.parametrize(
    ("spillover", "shares"),
    [("unknown", (1, 1)), ("local", (0, 0)), ("city", (0.3, 0.85))],
)
@may_warn("input")
def test_plans_switch_regions_as_the_analysis_needs(spillover, shares):
    X, _ = moved(0, days=35)
    y = np.tile(SIZES, 35 * 12) * np.random.default_rng(0).normal(1, 0.02, len(X))
    plan = recommend_schedule(
        X, y, 14, 1, region="region", spillover=spillover, n_runs=2, random_state=0
    )
    arms = plan.schedule["treatment"].to_numpy().reshape(14, 12, 6)
    assert shares[0] <= plan.common_share <= shares[1]
    assert (np.ptp(arms, axis=2) == 0).all(axis=1).sum() == round(
        14 * plan.common_share
    )
    assert set(plan.choices["spillover"]) == {"unknown", "local", "city"}
    assert plan.choices.query("recommended")["spillover"].item() == spillover


def test_both_parts_reach_the_terminal_json_and_the_report(command, tmp_path):
    X, y = moved(0.7)
    X.assign(sales=y).to_csv("a.csv", index=False)
    line = (
        "analyze a.csv --day day --interval interval --region region --treatment "
        "treatment --outcome sales --horizon 1 --spillover city --quantiles mean "
        "--resamples 99 --seed 0"
    )
    own, spillover = json.loads(command(f"{line} --format json")[1])["sources"]
    text, page = (
        command(f"{line} --report r.html")[1],
        (tmp_path / "r.html").read_text(),
    )
    for part in (own, spillover):
        figures = (
            "{relative:+.1%} ({relative_low:+.1%} to {relative_high:+.1%})".format(
                **part
            )
        )
        assert figures in text
        assert figures in page


@pytest.mark.rates
@may_warn("horizon", "fading")
def test_coverage_with_the_city_term():
    tests = [
        run(model(spillover="city", horizon=1), *moved(0.7, seed), n_resamples=99)
        for seed in range(200)
    ]
    assert np.mean([test.trusted_ for test in tests]) >= 0.95
    totals = np.array(
        [test.summary().loc["total", ["ci_low", "ci_high"]] for test in tests]
    )
    assert 0.9 < np.mean((totals[:, 0] < 0) & (totals[:, 1] > 0)) < 0.99
