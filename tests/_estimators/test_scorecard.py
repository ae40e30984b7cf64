"""Several metrics and arms, and the page that they are decided on."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from helpers import lagged, may_warn, temporal
from skcqte import Metric, QuantileEffectTest, QuantileSweep, Scorecard
from skcqte.design import make_schedule
from skcqte.model_selection import DayKFold
from skcqte.report import html_report

METRICS = ["done", Metric("wait", average=True, lower_is_better=True), "done/requests"]


def market(seed, days=21, more=0.2, rate=0.03, wait=-0.5):
    """Return a table, outcomes, and the true totals of `METRICS`."""
    rng = np.random.default_rng(seed)
    X = make_schedule(days, 12, design="jittered", switch_length=2, random_state=rng)
    arm, hour = X["treatment"].to_numpy(), X["interval"].to_numpy()
    size, usual = 150 + 100 * np.sin(np.arange(12) / 2), np.linspace(0.7, 0.9, 12)
    busy = np.repeat(rng.lognormal(-0.005, 0.1, days), 12)
    requests = rng.poisson(size[hour] * busy * (1 + more * arm))
    done = rng.binomial(requests, usual[hour] + rate * arm)
    waits = 5 * busy + rng.gamma(2, 0.3, len(X)) + wait * arm
    truth = [size @ ((1 + more) * (usual + rate) - usual), wait, rate]
    return X, pd.DataFrame({"requests": requests, "done": done, "wait": waits}), truth


def make_test(seed=0, n_resamples=79, **settings):
    model = lagged(quantile="mean", horizon=1)
    return QuantileEffectTest(
        model, n_resamples=n_resamples, random_state=seed, **settings
    )


@pytest.mark.parametrize("method", ["bootstrap", "permutation"])
@may_warn("leak")
def test_one_metric_equals_the_plain_test(table, method):
    X, y = table
    test = QuantileEffectTest(temporal(), method=method, n_resamples=39, random_state=0)
    for estimator in (test, QuantileSweep(test, (0.3, 0.6))):
        plain = estimator.fit(X, y).summary()
        card = pickle.loads(
            pickle.dumps(Scorecard(estimator).fit(X.assign(income=y), y))
        )
        pd.testing.assert_frame_equal(
            card.summary().loc["income"][plain.columns], plain
        )


@pytest.mark.rates
@may_warn("horizon", "fading")
def test_each_kind_is_covered_when_the_policy_moves_the_denominator():
    covered, errors = [], []
    for seed in range(100):
        X, outcomes, truth = market(seed)
        table = (
            Scorecard(make_test(seed), METRICS)
            .fit(X, outcomes)
            .summary()
            .xs("total", level="effect")
        )
        covered.append((table["ci_low"] < truth) & (truth < table["ci_high"]))
        errors.append(table["estimate"] / truth - 1)
    assert np.mean(covered, axis=0).min() >= 0.88  # 95% less 3 standard errors
    assert np.mean(covered) <= 0.985
    assert_allclose(np.mean(errors, axis=0), 0, atol=0.04)


def test_adjusted_p_values_are_max_t_over_the_metrics():
    X, outcomes, _ = market(0, more=0, rate=0, wait=0)
    card = Scorecard(
        make_test(), ["done", "requests", Metric("wait", lower_is_better=True)]
    )
    table = card.fit(X, outcomes).summary().xs("total", level="effect")
    alone = [
        make_test().fit(X, outcomes[name]).bootstrap_distribution_["total"]
        for name in table.index
    ]
    scale = np.array([1, 1, -1]) * table["std_error"].to_numpy()
    estimate = table["estimate"].to_numpy()
    largest = ((np.transpose(alone) - estimate) / scale).max(axis=1)
    assert_allclose(
        table["p_adjusted"],
        (1 + (largest[:, None] >= estimate / scale).sum(axis=0)) / 80,
    )


def test_three_arms_recover_two_effects():
    rng = np.random.default_rng(0)
    X = make_schedule(60, 12).assign(treatment=rng.choice(["old", "b", "c"], 720))
    done = (
        50
        + rng.normal(size=720)
        + 2 * (X["treatment"] == "b")
        - 3 * (X["treatment"].shift(1) == "c")
    )
    model = lagged(control="old", horizon=1, across_days=True)
    test = QuantileEffectTest(model, n_resamples=39, random_state=0)
    total = test.fit(X, done).model_.total_effect_
    assert total.to_dict() == pytest.approx({"b": 24, "c": -36}, abs=4)
    assert_allclose(test.model_.lag_effects_.groupby("arm").sum(), total)
    assert_allclose(test.carryover().xs(1, level="lag")["estimate"], total)
    card = Scorecard(test, "done/all").fit(X, pd.DataFrame({"done": done, "all": 100}))
    assert_allclose(card.decisions()["estimate"], total / 1200, atol=0.002)
    assert card.decisions()["verdict"].tolist() == ["rose", "fell"]
    with pytest.raises(ValueError, match=r"has 3 arms.*use DistributedLagRegressor"):
        temporal(control="old").fit(X, done)


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        (["done", Metric("done", average=True)], "'done' is given twice"),
        (["done/none"], "'none' is zero in all rows"),
        (["done/reqests"], "Did you mean 'requests'"),
    ],
)
def test_bad_metrics(metrics, message):
    X, outcomes, _ = market(0)
    with pytest.raises(ValueError, match=message):
        Scorecard(make_test(), metrics).fit(X, outcomes.assign(none=0))


def test_a_denominator_with_some_zeros_is_ordinary():
    X, outcomes, _ = market(0, days=60)
    outcomes[(X["interval"] == 9) | (X.index % 17 == 0)] = 0
    row = Scorecard(make_test(), "done/requests").fit(X, outcomes).decisions().iloc[0]
    assert row["estimate"] == pytest.approx(0.03, abs=0.01)


@may_warn("horizon", "impossible range")
def test_the_page_opens_with_each_verdict_and_records_the_search():
    X, outcomes, _ = market(0, more=-0.62)
    X["treatment"] = X["treatment"].map({0: "old", 1: "new"})
    noise = np.random.default_rng(0).normal(size=len(X))
    outcomes = outcomes.assign(
        flat=100 + 0.1 * noise,
        rare=np.exp(4 * noise),
        late=100 + noise + 20 * (X["treatment"].shift(2) == "new"),
    )
    search = GridSearchCV(
        lagged(quantile="mean", control="old"), {"horizon": [1]}, cv=DayKFold(2)
    )
    test = QuantileEffectTest(
        make_pipeline(FunctionTransformer(), search), n_resamples=79, random_state=0
    )
    kept = X["day"] != 4
    card = Scorecard(test, [*METRICS[:2], "flat", "rare", "late"]).fit(
        X[kept], outcomes[kept]
    )
    assert card.decisions()["verdict"].tolist() == [
        "fell",
        "fell",
        "within margin",
        "open",
        "distrusted",
    ]
    page = re.sub("<[^>]*>", " ", html_report(card))
    top = page[: page.index("Each change is")]
    assert "the guardrail" not in top  # the primary metric itself fell
    assert re.search(r"Do not ship: +done fell, which is worse", top)
    assert re.search(r"done +-[56]\d\.\d% \(-\d.*?\) +fell, worse", top)
    assert re.search(r"new against old, days 0 to .*late +not to be trusted", top, re.S)
    means = outcomes["wait"][kept].groupby(X["treatment"]).mean()
    assert re.search(rf"wait +{means['old']:.6g} +{means['new']:.6g}", page)
    assert "reaches a fall of over 100%" in page
    assert "FunctionTransformer()" in page
    assert "param_grid={&#x27;horizon&#x27;: [1]}" in page
    assert re.search(r"days_left_out +\[&#x27;4&#x27;\]", page)


@pytest.mark.parametrize("order", [["sales", "wait"], ["wait", "sales"]])
@may_warn("absent rows", "spillover")
def test_metrics_with_other_lags_keep_their_own_statistics(order):
    # The average has no value at night, so its default reach and its lags are fewer.
    rng = np.random.default_rng(0)
    X = make_schedule(14, 24, 4, design="jittered", switch_length=6, random_state=rng)
    y = pd.DataFrame(rng.normal(50, 1, (len(X), 2)), columns=["sales", "wait"])
    y = y.add(3 * X["treatment"], axis=0)
    y["wait"] = y["wait"].where(X["interval"] >= 6)
    model = lagged(quantile="mean", horizon="auto", region="region", spillover="city")
    test = QuantileEffectTest(model, n_resamples=39, random_state=0)
    metrics = {"sales": "sales", "wait": Metric("wait", average=True)}
    both = Scorecard(test, [metrics[name] for name in order]).fit(X, y)
    for name, metric in metrics.items():
        alone = Scorecard(test, [metric]).fit(X, y)
        assert_allclose(
            both.sources().loc[name, "estimate"], alone.sources()["estimate"]
        )
    assert "How long the effect lasts" in html_report(both)
