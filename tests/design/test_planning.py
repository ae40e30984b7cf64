"""Responses that owe nothing to a model, and the way from a history to a schedule."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import lagged, temporal
from skcqte.datasets import load_flights, make_switchback
from skcqte.design import make_schedule, recommend_schedule
from skcqte.preprocessing import SeasonalForecast
from skcqte.simulation import Response, SwitchbackSimulator, power_analysis


def history(days=140, m=12, seed=0, regions=1):
    rng = np.random.default_rng(seed)
    X = make_schedule(days, m, regions).drop(
        columns=["treatment"] + ["region"] * (regions == 1)
    )
    week = np.random.default_rng(0).uniform(80, 120, (7, m))[
        X["day"] % 7, X["interval"]
    ]
    drift = np.convolve(rng.normal(size=len(X) + 40), 0.85 ** np.arange(41), "valid")
    return X, week + 3 * drift


@pytest.mark.parametrize("across", [False, True])
def test_response_is_the_stated_filter_and_total(across):
    X, y = history()
    X["queue"], response = 7.0, Response(0.05, 0.25, 2, hours=[3, 4, 5])
    simulator = SwitchbackSimulator(lagged(across_days=across), mode="consecutive").fit(
        X, y
    )
    sample = simulator.sample(
        140, response=response, design="coin_flip", random_state=0
    )
    later = 0.75 * (1 - 0.5**0.5) * 0.5 ** (np.arange(99) / 2)
    size = y.reshape(-1, 12).mean(axis=0) * np.isin(range(12), [3, 4, 5])

    def added(arms, now=0.25):
        rows = np.reshape(arms, (1 if across else 140, -1))
        return np.reshape(
            [np.convolve(r, [now, *later])[: len(r)] for r in rows], (-1, 12)
        )

    scale = 0.05 * y.sum() / 140 / (added(np.ones(len(y)))[-1] @ size)
    arms = sample.data["treatment"].to_numpy()
    assert_allclose(sample.target - y, (scale * size * added(arms)).ravel(), atol=1e-9)
    assert_allclose(
        sample.data["queue"] - 7,
        (7 * scale * (size > 0) * added(arms, 0)).ravel(),
        atol=1e-9,
    )
    assert_allclose(
        sample.true_effects[:2], [0.05 * y.sum() / 140, 0.25 * scale * size.sum()]
    )


def test_spread_makes_the_truth_differ_by_quantile():
    simulator = SwitchbackSimulator(lagged(horizon=1), mode="consecutive").fit(
        *history(600)
    )
    table = power_analysis(
        simulator,
        n_days=600,
        effect_sizes=0.03,
        response=Response(spread=0.8),
        quantiles=[0.1, "mean", 0.9],
        design="coin_flip",
        n_runs=4,
        n_resamples=19,
        random_state=0,
    ).query("effect == 'total'")
    assert_allclose(table["truth"] / table["truth"].iloc[1], [0.36, 1, 1.64])
    assert_allclose(table["bias"], 0, atol=0.15 * table["truth"].iloc[1])


def test_a_short_response_shows_which_model_fails():
    X, y = load_flights(return_X_y=True)
    keys = {"interval": "hour", "states": ["backlog"], "quantile": "mean"}
    settings = {
        "n_days": 60,
        "effect_sizes": 0.3,
        "n_runs": 40,
        "n_resamples": 39,
        "random_state": 0,
    }
    coverage = [
        power_analysis(
            SwitchbackSimulator(model).fit(X, y),
            response=Response(immediate=0),
            design=design,
            **settings,
        )["coverage"][0]
        for model, design in ((temporal(**keys), "fresh"), (lagged(**keys), "jittered"))
    ]
    assert coverage[0] < 0.3
    assert coverage[1] > 0.85


def test_the_papers_effects_mean_the_same_for_either_model():
    X, y = make_switchback(random_state=0, return_X_y=True)
    X = X.drop(columns="treatment")
    ours, theirs = (
        SwitchbackSimulator(model)
        .fit(X, y)
        .sample(20, direct_effect=0.1, state_effect=0.1, random_state=0)
        for model in (lagged(), temporal(bandwidth=0))
    )
    assert_allclose(ours.target, theirs.target)


def test_each_experiment_gets_the_forecast_of_the_weeks_before():
    X, y = history(60)
    simulator = SwitchbackSimulator(lagged(), mode="consecutive", forecast_weeks=4).fit(
        X, y
    )
    data = simulator.sample(14, random_state=0).data
    before = (X["day"] < data["day"].min()).to_numpy()
    assert_allclose(
        data["forecast"], SeasonalForecast().fit(X[before], y[before]).predict(data)
    )


@pytest.mark.rates
def test_predicted_power_holds_on_new_days():
    plan = recommend_schedule(
        *history(300), 14, 2, across_days=True, n_runs=60, random_state=0
    )
    table = plan.alternatives.set_index(["design", "switch_length"])
    best = table.loc[plan.design, plan.switch_length]
    assert best["error"] < 0.85 * table.loc[("coin_flip", 1), "error"]
    assert (
        plan.schedule["interval"][plan.schedule["treatment"].diff() != 0].nunique()
        == 12
    )
    model = lagged(quantile="mean", across_days=True)
    unseen = SwitchbackSimulator(model, mode="consecutive", forecast_weeks=4).fit(
        *history(600, seed=1)
    )
    found = power_analysis(
        unseen,
        n_days=14,
        effect_sizes=best["detectable"],
        response=Response(immediate=0.5),
        design=plan.design,
        switch_lengths=plan.switch_length,
        n_resamples=99,
        n_runs=150,
        random_state=0,
    )
    assert 0.7 <= found["rejection_rate"][0] <= 0.9


@pytest.mark.parametrize(
    ("rows", "message"),
    [("day < 18", "spans 18 days, too few"), ("day % 10 < 5", "gaps are too large")],
)
def test_a_history_that_cannot_be_used(rows, message):
    X, y = history()
    with pytest.raises(ValueError, match=message):
        recommend_schedule(X.query(rows), y[X.eval(rows)], 14, 2)


def as_file(X, y, first_day):
    start = pd.Timestamp(first_day) + pd.to_timedelta(
        24 * X["day"] + 2 * X["interval"], "h"
    )
    return pd.DataFrame(
        {"time": start, "zone": X["region"].map({0: "=east", 1: "west"}), "income": y}
    )


def test_from_a_history_to_a_found_effect(command):
    as_file(*history(70, regions=2), "2024-01-01").to_csv("past.csv", index=False)
    Path("edges.csv").write_text("a,b\n=east,west\n")
    flags = (
        "--timestamp time --freq 2h --outcome income --horizon 4h --region zone "
        "--neighbors edges.csv --seed 0"
    )
    planning = f"plan past.csv {flags} --days 21 14 --runs 6 --effect 0.1"
    status, out, _ = command(
        f"{planning} --start 2024-03-11 --schedule plan.csv --report plan.html"
    )
    assert status == 0
    assert "Your 0.1% needs about" in out
    assert "Your 0.1% needs about" in Path("plan.html").read_text(encoding="utf-8")
    plan = pd.read_csv("plan.csv")
    assert (list(plan), len(plan)) == (
        ["timestamp", "region", "treatment"],
        21 * 12 * 2,
    )
    assert plan["region"][0] == "'=east"

    table = as_file(*history(21, seed=1, regions=2), "2024-03-11")
    table["income"] += 8 * plan["treatment"].shift(2, fill_value=0)
    table["logged"] = plan["treatment"].map({0: "old", 1: "new"})
    table.loc[5, "logged"] = "old" if plan["treatment"][5] else "new"
    table.to_csv("now.csv", index=False)
    analysing = (
        f"analyze now.csv {flags} --schedule plan.csv --history past.csv --quantiles "
        "mean --format json --resamples 99"
    )
    alone, compared = (
        command(analysing + more) for more in ("", " --treatment logged --control old")
    )
    total = json.loads(alone[1])["summary"][0]
    assert 0 < total["ci_low"] < 8 * 24 < total["ci_high"]
    assert json.loads(compared[1])["summary"][0] == total
    assert "in 1 of 504 rows" in compared[2]
    assert "on 2024-03-11 in interval 4 of 'west'" in compared[2]

    keyed = table.assign(
        day=table["time"].dt.date, clock=table["time"].dt.strftime("%H:%M")
    )
    keyed.to_csv("now.csv", index=False)
    by_day = analysing.replace(
        "--timestamp time --freq 2h", "--day day --interval clock"
    ).replace("--history past.csv", "")
    assert json.loads(command(by_day)[1])["summary"][0]["ci_low"] > 0
    plan[:-3].to_csv("plan.csv", index=False)
    for line in (analysing, by_day):
        assert (
            "does not cover the data's intervals at 2024-03-31 20:00"
            in command(line)[2]
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_schedule(10**8),
        lambda: make_switchback(10**7),
        lambda: SwitchbackSimulator(lagged()).fit(*history(20)).sample(5_000_000),
    ],
)
def test_oversized_simulations_are_refused(make):
    with pytest.raises(ValueError, match="the limit is"):
        make()
