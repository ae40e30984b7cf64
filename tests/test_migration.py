"""What each release let users store still opens, with the same numbers."""

import io
import json
import pickle
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from events import QUICK, cities
from helpers import may_warn, spatial, temporal
from skcqte import Prior, QuantileEffectTest, QuantileSweep, analyze, learn_prior
from skcqte._cli import main
from skcqte.diagnostics import check_design
from skcqte.simulation import SwitchbackSimulator, power_analysis

STORED = Path(__file__).parent / "stored"
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
RELEASES = sorted(path.parent for path in STORED.glob("*/result.json"))


def test_pickles_of_0_1_0():
    folder = STORED / "0.1.0"
    stored = pickle.loads((folder / "fitted.pkl").read_bytes())
    X = pd.read_csv(folder / "experiment.csv").drop(columns="income")
    now = {
        "summary": stored["sweep"].summary(),
        "predictions": stored["sweep"].predict(X),
        "coef": stored["model"].coef_at([0.5]),
        "truth": stored["simulator"].sample(10, state_effect=0.1).true_effects,
    }
    for name, expected in stored["expected"].items():
        assert_allclose(now[name], expected)
    assert check_design(stored["sweep"]).n_days == X["day"].nunique()


def test_pickles_of_0_2_0():
    stored = pickle.loads((STORED / "0.2.0" / "fitted.pkl").read_bytes())
    X = pd.read_csv(STORED / "0.2.0" / "experiment.csv")[stored["columns"]]
    sweep = stored["scorecard"].estimators_["income"]
    now = {
        "summary": stored["scorecard"].summary(),
        "predictions": sweep.predict(X),
        "carryover": sweep.central().carryover(),
        "vcdp": stored["vcdp"].summary(),
        "forecast": stored["forecast"].predict(X),
        "sample": stored["simulator"]
        .sample(7, response=stored["response"], random_state=0)
        .target,
    }
    for name, expected in stored["expected"].items():
        assert_allclose(now[name], expected, atol=1e-9)


def test_pickles_of_0_3_0():
    stored = pickle.loads((STORED / "0.3.0" / "fitted.pkl").read_bytes())
    now = {
        "decisions": stored["result"].decisions().iloc[:, 1:8],
        "segments": stored["result"].segments().iloc[:, 1:8],
        "percentile": stored["card"].decisions().iloc[:, 1:8],
        "sources": stored["city"].sources(),
        "open": stored["city"].open_total(),
        "plan": stored["plan"].alternatives[["detectable"]],
    }
    for name, expected in stored["expected"].items():
        assert_allclose(now[name].to_numpy(float), expected, atol=1e-9)
    assert stored["result"].decision_ == stored["decision"]
    assert stored["result"].looks().index[-1] == (10, 1)
    assert stored["response"].by_lag == (1, -1)


@pytest.mark.parametrize("again", [False, True])
def test_results_and_a_plan_of_0_3_0(again):
    stored = pickle.loads((STORED / "0.3.0" / "calls.pkl").read_bytes())
    stored = pickle.loads(pickle.dumps(stored)) if again else stored
    result = stored["result"]
    regions = stored["regions"]
    plan = stored["plan"]
    now = {
        "decisions": result.decisions().iloc[:, 1:8],
        "segments": result.segments().iloc[:, 1:8],
        "sources": regions.sources().iloc[:, 1:8],
        "residuals": regions.scorecard.central_model().residuals_,
        "alternatives": plan.alternatives[["detectable"]],
    }
    for name, table in now.items():
        expected = stored["expected"][name]
        assert_allclose(np.asarray(table, float), expected, rtol=1e-6, atol=1e-9)
    # Earlier looks were never stored. They are fitted anew, and end at what was.
    looks = result.scorecard.looks().to_numpy(float)
    before = stored["expected"]["looks"]
    assert_allclose(looks[-1], before[-1], rtol=1e-6)
    assert (np.abs(looks[:, 0] - before[:, 0]) < 0.1 * np.ptp(before[:, 1:3], 1)).all()
    assert result.warnings == stored["warnings"]
    assert str(result.decision) in str(result)
    assert "7 days find" in plan.report()
    assert {p.name: p.read_text() for p in plan.save("plan.toml")} == stored["files"]


def held(fitted, X):
    """Return every result that a fitted object offers, as plain arrays."""
    found = {}
    for name in RESULTS:
        try:
            value = getattr(fitted, name)
            value = value(X) if name == "predict" else value
            value = value() if callable(value) else value
        except (AttributeError, ValueError):
            continue
        if isinstance(value, pd.DataFrame):
            found |= {f"{name} {key}": value[key].to_numpy() for key in value}
        elif value is not None:
            found[name] = np.asarray(value)
    return found


RESULTS = [
    *("predict", "summary", "carryover", "decisions", "warnings_", "trusted_"),
    *("total_effect_", "baseline_", "lag_effects_", "source_effects_", "residuals_"),
    *("interval_effects_", "odd_days_", "day_weights_", "growth_p_value_", "reject_"),
    *("bootstrap_distribution_", "permutation_distribution_", "crossing_share_"),
]


@pytest.mark.parametrize("again", [False, True])
@may_warn("absent rows", "spillover")
def test_every_kind_of_object_of_0_2_0(again):
    stored = pickle.loads((STORED / "0.2.0" / "every_kind.pkl").read_bytes())
    stored = pickle.loads(pickle.dumps(stored)) if again else stored
    X, expected = pd.read_csv(STORED / "0.2.0" / "regions.csv"), stored["expected"]
    for kind, fitted in stored["fitted"].items():
        now = held(fitted, X[fitted.feature_names_in_])
        for name, value in expected[kind].items():
            if value.dtype.kind == "f":
                assert_allclose(now[name], value, atol=1e-8, err_msg=f"{kind}: {name}")
            else:
                assert now[name].tolist() == value.tolist(), f"{kind}: {name}"
    later = X.assign(day=X["day"] + 14)
    assert_allclose(stored["forecast"].predict(later), expected["forecast"])
    sample = stored["simulator"].sample(
        7, response=stored["response"], spillover=0.5, random_state=0
    )
    assert_allclose(sample.target, expected["sample"])
    assert_allclose(stored["plan"].alternatives["detectable"], expected["plan"])
    for report in ("design", "fit"):
        assert repr(stored[report]).split() == expected[report].split()
    unfitted = stored["unfitted"].fit(
        X[stored["forecast"].feature_names_in_], X[["income"]]
    )
    assert len(unfitted.decisions()) == 1


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_json_result_can_be_repeated(folder, monkeypatch, capsys):
    stored = json.loads((folder / "result.json").read_text())
    monkeypatch.chdir(folder)
    assert main(words := shlex.split(stored["settings"]["command_line"])[1:]) == 0
    now = json.loads(capsys.readouterr().out)
    assert now["format_version"] == stored["format_version"]
    for part in ("settings", "model"):
        assert {key: now[part][key] for key in stored[part]} == stored[part]
    before = pd.DataFrame(stored["summary"])
    after = pd.DataFrame(now["summary"])[before.columns]
    if folder.name == "0.2.0":
        # Its lag model has been corrected since. Two estimators on one table differ
        # by a part of their error.
        # The draws differ too, and a standard error from so few is itself uncertain.
        assert main([*words, "--resamples", "999"]) == 0
        precise = pd.DataFrame(json.loads(capsys.readouterr().out)["summary"])
        gap = (after["estimate"] - before["estimate"]).abs()
        assert (gap < precise["std_error"]).all()
        df = stored["settings"]["resamples"] - 1
        ratio = df * (before["std_error"] / precise["std_error"]) ** 2
        assert ratio.between(*chi2.interval(0.99, df)).all()
        before, after = (one.loc[:, :"effect"] for one in (before, after))
    if folder.name in ("0.3.0", "0.4.0"):  # their open horizons had other priors
        gap = (after["estimate"] - before["estimate"]).abs()
        assert (gap < before["std_error"]).all()
        before, after = (one.loc[:, :"effect"] for one in (before, after))
    if folder.name == "0.1.0":  # its baseline was not a conditional quantile
        before, after = (one.drop(columns="relative") for one in (before, after))
    pd.testing.assert_frame_equal(after, before)


@pytest.mark.parametrize("again", [False, True])
def test_spatial_test_search_and_simulator_of_format_1(again):
    stored = pickle.loads((STORED / "0.1.0-spatial.pkl").read_bytes())
    stored = pickle.loads(pickle.dumps(stored)) if again else stored
    test, simulator = stored["test"], stored["simulator"]
    power = power_analysis(
        simulator,
        n_days=14,
        effect_sizes=0.05,
        n_runs=3,
        n_resamples=19,
        random_state=0,
    )
    now = {
        "summary": test.summary(),
        "permutations": test.permutation_distribution_,
        "regions": test.model_.region_effects_,
        "predictions": stored["search"].predict(stored["X"]),
        "sample": simulator.sample(10, state_effect=0.1, random_state=0).target,
        "power": power[["truth", "bias", "width"]],
    }
    for name, expected in stored["expected"].items():
        assert_allclose(now[name], expected, rtol=1e-6)
    assert stored["unfitted"].estimator.estimator.quantile == 0.3


@may_warn("spillover")
def test_a_pickle_names_only_public_classes(city):
    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    modules, test = set(), QuantileEffectTest(spatial(city), n_resamples=19)
    fitted = [
        QuantileSweep(test, [0.5]).fit(city.data, city.target),
        pickle.loads((STORED / "0.2.0" / "fitted.pkl").read_bytes()),
        SwitchbackSimulator(spatial(city)).fit(
            city.data.drop(columns="treatment"), city.target
        ),
    ]
    Listing(io.BytesIO(pickle.dumps(fitted))).load()
    assert {m for m in modules if "skcqte" in m} == {"skcqte._storage"}
    named = re.findall(rb"skcqte\.[\w.]+", pickle.dumps(fitted, 0))
    assert set(named) == {
        b"skcqte._storage",
        b"skcqte.preprocessing",
        b"skcqte.simulation",
    }


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade skcqte"):
        temporal().__setstate__({"format_version": 99})


@pytest.mark.parametrize("again", [False, True])
def test_results_and_a_plan_of_0_4_0(again):
    stored = pickle.loads((STORED / "0.4.0" / "calls.pkl").read_bytes())
    stored = pickle.loads(pickle.dumps(stored)) if again else stored
    result = stored["result"]
    model = stored["model"]
    X = pd.read_csv(STORED / "0.4.0" / "panel.csv")
    now = {
        "decisions": result.decisions().select_dtypes("number"),
        "predictions": model.predict(X[model.feature_names_in_]),
        "designs": stored["plan"].recommendation.markets[["detectable"]],
    }
    for name, table in now.items():
        expected = stored["expected"][name]
        assert_allclose(np.asarray(table, float), expected, rtol=1e-6, atol=1e-9)
    # The markets were never stored. They are split anew off the total, which was.
    markets = result.markets()["estimate"]
    _, _, low, high, *_ = np.transpose(stored["expected"]["markets"])
    assert_allclose(markets.sum(), result.decisions()["estimate"].iloc[0])
    assert markets.between(low, high).all()
    assert result.decision == stored["decision"]
    assert result.decision.progress == "day 9 of 9"
    assert "mirror image" in stored["plan"].report()


@pytest.mark.parametrize("again", [False, True])
def test_results_a_rollout_and_a_prior_of_0_5_0(again):
    folder = STORED / "0.5.0"
    stored = pickle.loads((folder / "calls.pkl").read_bytes())
    stored = pickle.loads(pickle.dumps(stored)) if again else stored
    result = stored["result"]
    expected = stored["expected"]
    assert_allclose(result.decisions().select_dtypes("number"), expected["decisions"])
    assert_allclose(stored["test"].summary(), expected["test"])
    assert result.decision == stored["decision"]
    assert repr(result.rollout()) == repr(stored["rollout"]) == expected["rollout"]
    assert stored["rollout"].export("flags.json", "flagd").stat().st_size
    assert Prior.load(folder / "prior.toml") == stored["prior"]
    assert result.scorecard.central_model().prior == stored["prior"]
    assert "only from 16:00 to 20:00" in stored["plan"].report()
    assert learn_prior([folder / "result.json", *other_results()]).n_experiments == 2


def other_results():
    keys = {"treatment": "arm", "outcome": "sales", "horizon": "auto"}
    return [analyze(cities(lambda _: 0, days=14), **QUICK | keys)]


def test_a_stored_decision_keeps_its_words_and_gains_a_status():
    table = cities(lambda _: 0.1).assign(wait=lambda t: 5 + 50 * t["noise"][::-1].array)
    keys = {"treatment": "arm", "outcome": ["sales", "wait"]}
    card = analyze(table, **QUICK | keys).scorecard
    assert card.decision_.reason.endswith("cannot rule out harm to wait.")
    state = card.__getstate__() | {"format_version": 4, "_primary": None}
    del state["_is_old"]
    old = type(card).__new__(type(card))
    old.__setstate__(state)
    assert old.decision_.reason.endswith("got worse (wait could still have).")
    stored = pickle.loads((STORED / "0.4.0" / "calls.pkl").read_bytes())
    assert stored["decision"].status == stored["result"].decision.status != ""
