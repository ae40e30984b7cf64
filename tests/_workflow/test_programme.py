"""A folder of experiments against one export, and a prior learnt from them."""

import json
import pickle
import shutil
from functools import cache
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import multivariate_normal
from sklearn.base import clone

import skcqte
from events import QUICK, cities, hours, total, trips
from helpers import may_warn
from skcqte._models.lag.belief import DEFAULT_PRIOR
from skcqte._models.lag.posterior import posteriors
from skcqte._models.lag.prior import SIZES, members, size_weights
from skcqte._sources.grouping import Events
from skcqte._workflow.past import _as_lags
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning

AUTO = QUICK | {"treatment": "arm", "outcome": "sales", "horizon": "auto"}
# Each one's first day, markets and gain.
PROGRAMME = {
    "gain": ("2025-05-05", ["Rome"], 0.1),
    "overlaps": ("2025-05-12", ["Rome", "Milan"], 0.06),
    "loss": ("2025-05-05", ["Oslo"], -0.1),
    "nothing <b>": ("2025-06-02", ["Oslo"], 0.0),
    "early": ("2025-06-23", ["Milan"], 0.0),
    "later": ("2025-08-04", ["Rome"], 0.0),
}


def write_experiment(
    name, start, markets, seed, more='market = "city"\noutcome = "sales"'
):
    arms = make_schedule(21, design="jittered", switch_length=8, random_state=seed)
    arms["timestamp"] = pd.date_range(start, periods=len(arms), freq="h")
    schedule = arms[["timestamp", "treatment"]]
    if markets:
        schedule = schedule.merge(pd.DataFrame({"market": markets}), how="cross")
    Path("plans").mkdir(exist_ok=True)
    schedule.to_csv(f"plans/{seed}.csv", index=False)
    Path(f"plans/{name}.toml").write_text(
        f'format_version = 1\ntimestamp = "time"\nhorizon = "auto"\nseed = 0\n'
        f'quantiles = "mean"\nschedule = "{seed}.csv"\n{more}\n'
    )
    return schedule


@pytest.fixture
def export():
    table = cities(lambda _: 0, ["Rome", "Milan", "Oslo"], days=56)[
        ["time", "city", "sales"]
    ]
    for seed, (name, (start, markets, gain)) in enumerate(PROGRAMME.items()):
        arms = write_experiment(name, start, markets, seed).set_index(
            ["timestamp", "market"]
        )
        ran = arms["treatment"].reindex(
            pd.MultiIndex.from_frame(table[["time", "city"]])
        )
        table["sales"] *= 1 + gain * ran.fillna(0).to_numpy()
    Path("plans/broken.toml").write_text("format_version = 1\nno_such = 1\n")
    DEFAULT_PRIOR.save("plans/prior.toml")
    return table


def test_each_experiment_takes_its_own_markets_and_days(export):
    found = skcqte.review("plans", export, jobs=2)
    table = found.table
    statuses = table["status"].to_dict()
    assert statuses.pop("nothing <b>") in ("no change", "inconclusive")
    assert statuses == {
        "broken": "failed",
        "early": "running",
        "gain": "ship",
        "later": "not started",
        "loss": "harm",
        "overlaps": "ship",
    }
    assert "no_such" in table.loc["broken", "reason"]
    assert table.loc["later", "end"] == pd.Timestamp("2025-08-24")
    for name in ("gain", "overlaps", "loss"):
        assert_allclose(table.loc[name, "relative"], PROGRAMME[name][2], atol=0.012)
    assert "the arms of 'overlaps'" in found.results["gain"].decision.assumes
    assert not any("overlap" in text for text in found.results["loss"].warnings)

    own = export[export["city"] == "Oslo"]
    alone = skcqte.analyze(own, settings="plans/loss.toml")
    assert total(alone) == total(found.results["loss"])
    assert alone.fingerprint == found.results["loss"].fingerprint
    assert total(skcqte.analyze(export, settings="plans/loss.toml")) == total(alone)


def test_the_total_impact_is_the_sum_under_the_programmes_prior(export):
    found = skcqte.review("plans", export)
    with pytest.warns(DesignWarning, match="Left out are"):
        prior = skcqte.learn_prior(found)
    again = skcqte.review("plans", export, prior=prior).table.query("status == 'ship'")
    row = found.impact.loc["sales"]
    assert_allclose(row["estimate"], again["estimate"].sum())
    assert row["low"] > again["low"].sum()
    assert row["low"] < row["estimate"] < row["high"]
    assert np.isnan(row["relative"])  # as they ran in unlike markets
    assert row["plain_sum"] == found.table.loc[["gain", "overlaps"], "estimate"].sum()
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_the_commands(export, command):
    export.to_csv("export.csv", index=False)
    status, out, _ = command("review plans export.csv --format json --report all.html")
    assert status == 0
    Path("all.json").write_text(out)
    loss = next(one for one in json.loads(out)["experiments"] if one["name"] == "loss")
    assert loss["status"] == loss["result"]["decision"]["status"] == "harm"
    page = Path("all.html").read_text()
    assert "Do not ship: loss (sales fell, which is worse)." in page
    assert "nothing &lt;b&gt;" in page
    assert "nothing <b>" not in page
    assert page.count("<summary>The report of") == 5
    assert command("review plans export.csv --fail-on harm not-started")[0] == 15

    status, out, err = command("learn-prior all.json --save learnt.toml")
    assert (status, skcqte.Prior.load("learnt.toml").n_experiments) == (0, 4)
    assert "'early': not finished" in err
    assert command("learn-prior all.json --save plans/gain.toml")[0] == 2

    line = "analyze export.csv --settings plans/loss.toml --prior learnt.toml"
    status, out, _ = command(f"{line} --sensitivity")
    assert status == 0
    assert "4 past experiments" in " ".join(out.split())
    assert "default prior" in out
    status, out, _ = command(f"{line} --sensitivity --format json --fail-on harm")
    assert status == 15
    written = json.loads(out)
    assert written["findings"][0]["kind"] == "input"
    assert written["findings"][0]["severity"] == "note"
    assert written["sensitivity"][1]["assumption"] == "default prior"


def test_a_broken_pipeline_is_no_harm(export, command):
    is_down = (export["time"] >= "2025-05-20") & (export["city"] == "Oslo")
    export.assign(sales=export["sales"].mask(is_down, 0)).to_csv(
        "export.csv", index=False
    )
    line = "analyze export.csv --settings plans/loss.toml --fail-on harm distrusted"
    assert command(line)[0] == 16


@pytest.mark.parametrize("outcome", ["fare", "fare:p50"])
def test_a_lazy_source_is_grouped_once(monkeypatch, outcome):
    passes = []
    group = Events.group
    monkeypatch.setattr(Events, "group", lambda *a: passes.append(1) or group(*a))
    rows = trips(hours(42), rate=8).drop(columns="arm")
    more = f'aggregate = "sum"\noutcome = "{outcome}"'
    for seed, start in enumerate(["2025-05-05", "2025-05-12", "2025-05-26"]):
        write_experiment(f"e{seed}", start, [], seed, more)
    lazy = skcqte.review("plans", duckdb.from_df(rows), jobs=3).table
    assert len(passes) == 1
    assert lazy["estimate"].notna().all()
    assert_allclose(lazy["estimate"], skcqte.review("plans", rows).table["estimate"])


@may_warn("few days", "forecast", "input")
def test_a_plan_reads_the_folder_and_finds_later_experiments_there(export):
    past = cities(lambda _: 0, days=35).assign(
        time=lambda t: t["time"] - pd.Timedelta(days=35)
    )
    Path("plans/broken.toml").unlink()
    keys = {
        "timestamp": "time",
        "market": "city",
        "outcome": "sales",
        "runs": 2,
        "seed": 0,
    }
    plan = skcqte.plan(past, **keys, days=14, start="2025-05-05", alongside="plans")
    assert list(plan._inputs.others) == ["gain", "overlaps"]
    plan.save("plans/new.toml")
    write_experiment("newer", "2025-05-08", ["Rome"], 9)
    shutil.move("plans", "moved")
    result = skcqte.analyze(export, settings="moved/new.toml")
    assert "'gain', 'newer', 'overlaps'" in result.decision.assumes


def planted(response, seed, **settings):
    table = cities(lambda _: 0, seed=seed)
    table["sales"] += table["usual"] * lfilter(response, [1], table["arm"])
    return skcqte.analyze(table, **AUTO | settings)


BORROWED = np.r_[1, -0.25 * 0.75 ** np.arange(40)]


@cache
def quick_past():
    sizes = np.random.default_rng(0).normal(0, 0.03, 12)
    return [planted([size], seed) for seed, size in enumerate(sizes)]


@cache
def quick_prior():
    return skcqte.learn_prior(quick_past())


def test_a_prior_learns_shapes_and_sizes_and_keeps_a_floor():
    prior = quick_prior()
    usual = DEFAULT_PRIOR.weights["paid back"] / sum(DEFAULT_PRIOR.weights.values())
    assert prior.weights["at once"] > 0.6
    assert usual / 5 <= prior.weights["paid back"] < usual / 2
    assert 0.7 < prior.scale < 4
    borrowed = [planted(0.1 * BORROWED, seed) for seed in range(20, 26)]
    mixed = skcqte.learn_prior([*quick_past(), *borrowed])
    assert mixed.weights["paid back"] > 0.2


def test_results_and_their_json_teach_the_same():
    for i, result in enumerate(quick_past()):
        Path(f"{i}.json").write_text(result.to_string("json"))
    texts = [one.to_string("json") for one in quick_past()]
    for given in (".", texts, map(json.loads, texts)):
        assert skcqte.learn_prior(given) == quick_prior()
    assert skcqte.Prior.load(quick_prior().save("prior.toml")) == quick_prior()
    lags = _as_lags(json.loads(texts[0])["lags"][0])
    fitted = quick_past()[0].scorecard.central_model().fit_.lag_estimates
    assert_allclose(lags.covariance, fitted.covariance)
    assert_allclose(lags.spans, fitted.spans)


def test_the_evidence_is_the_marginal_density():
    lags = quick_past()[0].scorecard.central_model().fit_.lag_estimates
    prior = skcqte.Prior(DEFAULT_PRIOR.weights, 5.0, "per cent")
    shapes = members(lags.reach, int(lags.edges[-1]), prior.misfit)
    null = multivariate_normal(cov=lags.covariance).logpdf(lags.estimate)
    ratios = [
        np.exp(
            multivariate_normal(cov=lags.covariance + v).logpdf(lags.estimate) - null
        )
        for v in (0.05 * SIZES[:8, None, None]) ** 2
        * (shapes.roots[0] @ shapes.roots[0].T)
    ]
    expected = 40 / sum(prior.weights.values()) * size_weights()[:8] @ ratios
    assert_allclose(
        np.exp(posteriors(lags, prior)[0].log_evidence()[0]), expected, rtol=1e-3
    )


def test_what_cannot_be_learnt_from_is_reported():
    winners = [one for one in quick_past() if one.decision.status == "ship"]
    with pytest.warns(DesignWarning, match="from winners alone"):
        skcqte.learn_prior(winners)
    with pytest.warns(DesignWarning, match="given twice"):
        assert skcqte.learn_prior(quick_past()[:3] * 2).n_experiments == 3
    old = Path(__file__).parents[1] / "stored" / "0.4.0" / "result.json"
    with pytest.raises(ValueError, match=r"needs 2 finished .* Analyse them again"):
        skcqte.learn_prior([old, winners[0]])
    with pytest.raises(ValueError, match="not a result's JSON"):
        skcqte.learn_prior("nowhere.json")


def test_a_learnt_prior_narrows_the_interval_and_says_so():
    default = planted([0.02], 50)
    learnt = planted([0.02], 50, prior=quick_prior())
    widths = [
        np.ptp(one.decisions()[["low", "high"]].to_numpy()) for one in (learnt, default)
    ]
    assert widths[0] < widths[1]
    assert "12 past experiments" in learnt.decision.assumes
    assert "12 past experiments" in learnt.report().partition("<h2>")[0]
    assert_allclose(
        learnt.sensitivity().loc["default prior", "estimate"], total(default)
    )
    model = pickle.loads(pickle.dumps(learnt.scorecard.central_model()))
    assert clone(model).prior == quick_prior()


@pytest.mark.parametrize("response", [0.06 * BORROWED, [0.3]])
def test_an_experiment_unlike_the_past_is_named(response):
    prior = skcqte.learn_prior(
        quick_past() + [planted([0.01], k) for k in range(30, 38)]
    )
    with pytest.warns(DesignWarning, match="unlike the 20 past ones"):
        planted(response, 51, prior=prior)
    assert not planted([0.02], 51, prior=prior).findings


@may_warn("few days", "forecast", "input")
def test_a_plan_records_its_prior():
    keys = {"timestamp": "time", "outcome": "sales", "runs": 4, "seed": 0, "days": 14}
    keys |= {"start": "2025-05-05"}
    past = cities(lambda _: 0).assign(time=lambda t: t["time"] - pd.Timedelta(days=28))
    path = quick_prior().save("prior.toml")
    plan = skcqte.plan(past, **keys, prior=path, save="e.toml")
    least = [
        one.alternatives["detectable"].min()
        for one in (plan, skcqte.plan(past, **keys))
    ]
    assert least[0] != least[1]
    assert "12 past experiments" in " ".join(str(plan).split())
    path.unlink()
    skcqte.extend("e.toml", 21, save="e.toml")
    result = skcqte.analyze(cities(lambda _: 0)[["time", "sales"]], settings="e.toml")
    assert result.scorecard.central_model().prior == quick_prior()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (('"paid back" = ', '"paid back" = 0 #'), "no weight to 'paid back'"),
        (("scale = ", "scale = -"), "scale must be"),
        (('"late"', '"lately"'), "A family of the prior"),
        (("format_version = 1", "format_version = 2"), "Upgrade"),
    ],
)
def test_a_prior_that_was_edited_wrongly(change, message):
    path = DEFAULT_PRIOR.save("prior.toml")
    path.write_text(path.read_text().replace(*change))
    with pytest.raises(ValueError, match=message):
        skcqte.analyze(hours(), **AUTO, prior=path)


def test_a_report_for_a_sceptic(export):
    result = skcqte.analyze(export, settings="plans/loss.toml")
    page = result.report()
    assert "<title>loss</title>" in page
    for words in ("Under other assumptions", "Checks that passed", result.fingerprint):
        assert words in page
    assert "skcqte.analyze(" in page
    shuffled = export.sample(frac=1, random_state=0)
    assert (
        skcqte.analyze(shuffled, settings="plans/loss.toml").fingerprint
        == result.fingerprint
    )
    export.loc[export["city"].eq("Oslo").idxmax(), "sales"] += 0.01
    assert (
        skcqte.analyze(export, settings="plans/loss.toml").fingerprint
        != result.fingerprint
    )
