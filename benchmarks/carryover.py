"""The VCDP's two kinds of carryover at the median, and its other choices.

Effects are planted on 28 real days, and owe nothing to either kind. Run it again to
resume.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from cached import days_with_states
from common import EFFECTS, Study, percent
from planted import KEYS, at, fading
from skcqte import QuantileEffectTest, SpatioTemporalVCDP, TemporalVCDP
from skcqte.datasets import make_switchback
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning
from skcqte.model_selection import DayKFold

DAYS = 28
KINDS = ("schedule", "markov")
NO_STATE = "in the next hour, through no state"
RESPONSES = {
    "none": 0 * at(0),
    "in the same hour": at(0),
    "in the next hour": at(1),
    "with a half-life of 1 hour": fading(1),
    "with a half-life of 3 hours": fading(3),
    "at once, and paid back": at(0) - fading(2),
    NO_STATE: at(1),
}


def tested(model, X, y, seed, n_resamples):
    test = QuantileEffectTest(model, n_resamples=n_resamples, random_state=seed)
    return test.analyse(X, y)


def measures(test, truth, size):
    """Return what a test got right, given the three true effects."""
    table = test.summary()
    covered = (table["ci_low"] <= truth) & (truth <= table["ci_high"])
    trusted = test.trusted_effects_
    return {
        "error": (table["estimate"].iloc[0] - truth[0]) / size,
        "estimate": table["estimate"].iloc[0],
        "std_error": table["std_error"].iloc[0],
        **covered,
        "trusted": trusted["total"],
        "missed": trusted["total"] and not covered["total"],
        "direct trusted": trusted["direct"],
        "direct missed": trusted["direct"] and not covered["direct"],
        "rejects": test.reject_["total"],
    }


def stretch(source, rng):
    """Return 28 consecutive days, and a model for them."""
    days = days_with_states(*source)
    start = rng.integers(days.table["day"].max() + 2 - DAYS)
    table = days.table.query(f"{start} <= day < {start + DAYS}").reset_index(drop=True)
    shape = DAYS, table["interval"].nunique(), table["region"].nunique()
    roles = {"states": days.states, "covariates": days.covariates, **KEYS}
    model = SpatioTemporalVCDP(region="region", neighbors=days.edges, **roles)
    return table, shape, model


def with_schedule(table, shape, edges, rng, **design):
    regions = list(table["region"].unique())
    if edges is not None and design["design"] == "one_draw":
        design["neighbors"] = edges
    schedule = make_schedule(*shape[:2], regions, random_state=rng, **design)
    return table.assign(treatment=schedule["treatment"].to_numpy())


def planted_run(seed, n_resamples, source, size, case, length, kind):
    """Lift the states, and the part of the outcome that follows them, by a share."""
    rng = np.random.default_rng(seed)
    table, shape, model = stretch(source, rng)
    design = {"design": "jittered", "switch_length": length}
    X = with_schedule(table, shape, model.neighbors, rng, **design)
    response = size * RESPONSES[case]
    arms = X["treatment"].to_numpy(float).reshape(shape)
    lift = lfilter(response, [1], arms, axis=1).ravel()
    if case != NO_STATE:
        X[model.states] = X[model.states].mul(1 + lift, axis=0)
    y = X["outcome"] + lift * X["carried"]
    usual = X["carried"].to_numpy().reshape(shape).mean(axis=0).sum(axis=1)
    total = response.cumsum()[: len(usual)] @ usual
    direct = response[0] * usual.sum()
    test = tested(model.set_params(carryover=kind), X, y, seed, n_resamples)
    truth = np.array([total, direct, total - direct])
    return measures(test, truth, X["outcome"].sum() / DAYS)


def own_model_run(seed, n_resamples, effect, length, kind):
    """Fit days that the paper's own equations made."""
    sizes = {"direct_effect": effect, "state_effect": effect}
    design = {"design": "jittered", "switch_length": length}
    data = make_switchback(DAYS, **sizes, **design, random_state=seed)
    model = TemporalVCDP(carryover=kind, **KEYS)
    test = tested(model, data.data, data.target, seed, n_resamples)
    return measures(
        test, data.true_effects.loc[0.5].to_numpy(), data.target.sum() / DAYS
    )


def one_draw_run(seed, n_resamples, source, gain):
    """Give regions of unlike size one relative gain, under the paper's schedule."""
    rng = np.random.default_rng(seed)
    table, shape, model = stretch(source, rng)
    X = with_schedule(table, shape, model.neighbors, rng, design="one_draw")
    usual = X.groupby(["interval", "region"])["outcome"].transform("mean")
    y = X["outcome"] + gain * usual * X["treatment"]
    size = usual.sum() / DAYS
    row = tested(model, X, y, seed, n_resamples).summary().loc["direct"] / size
    return {
        "error": row["estimate"] - gain,
        "half-width": (row["ci_high"] - row["ci_low"]) / 2,
        "direct": row["ci_low"] <= gain <= row["ci_high"],
    }


def bandwidth_run(seed, _, source, size, shape_of_gain):
    """Return the errors of γ(t) and of its sum, for fixed and searched bandwidths."""
    rng = np.random.default_rng(seed)
    table, shape, model = stretch(source, rng)
    X = with_schedule(table, shape, None, rng, design="fresh")
    usual = X.groupby("interval")["outcome"].mean().to_numpy()
    hours = np.arange(shape[1])
    is_rush = np.abs(hours - 0.75 * shape[1]) < 1.5
    gain = size * usual * (1 if shape_of_gain == "even" else 4 * is_rush)
    y = X["outcome"] + gain[X["interval"]] * X["treatment"]
    grid = {"bandwidth": [0, 0.1, 0.2, 0.3, 0.5]}
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        fits = {h: clone(model).set_params(bandwidth=h).fit(X, y) for h in (0, 0.1)}
        search = GridSearchCV(model, grid, cv=DayKFold()).fit(X, y)
    found = {}
    for name, fit in (fits | {"searched": search.best_estimator_}).items():
        errors = (fit.interval_effects_["direct"].to_numpy() - gain) / usual.mean()
        found[f"curve, {name}"] = rms(errors)
        found[f"sum, {name}"] = errors.mean()
    return found


def runs(study, one_run, *settings):
    tasks = (
        delayed(one_run)(seed, study.resamples, *settings) for seed in range(study.runs)
    )
    return pd.DataFrame(Parallel(study.jobs)(tasks))


def rms(values):
    return np.sqrt((values**2).mean())


def figures(cell, *rates):
    shares = {name: percent(cell[name].mean()) for name in rates}
    return {"error": percent(rms(cell["error"])), **shares}


def planted_table(study, source, lengths, kinds):
    rows = []
    for case, length, kind in itertools.product(RESPONSES, lengths, kinds):
        labels = {"effect": case, "runs of": length, "carryover": kind}
        settings = source, study.size / 100, case, length, kind
        cell = study.cell(labels, runs, study, planted_run, *settings)
        rates = *EFFECTS, "trusted", "missed", "direct trusted", "direct missed"
        rows.append(labels | figures(cell, *rates))
    return pd.DataFrame(rows)


def own_model_table(study):
    rows = []
    for effect, length in itertools.product((0, 0.005, 0.02), (3, 8)):
        cells = {}
        for kind in KINDS:
            labels = {"δ": effect, "runs of": length, "carryover": kind}
            cells[kind] = study.cell(
                labels, runs, study, own_model_run, *labels.values()
            )
            rows.append(labels | figures(cells[kind], "total", "trusted", "rejects"))
        gap = cells["schedule"]["estimate"] - cells["markov"]["estimate"]
        error = np.hypot(*(cell["std_error"] for cell in cells.values()))
        rows[-2]["agree"] = percent((gap.abs() < 2 * error).mean())
    return pd.DataFrame(rows).rename(columns={"total": "coverage"}).fillna("")


def one_draw_table(study, source):
    rows = []
    for gain in (0.05, 0.1):
        cell = study.cell({"gain": gain}, runs, study, one_draw_run, source, gain)
        rows.append({"gain": percent(gain)} | figures(cell, "half-width", "direct"))
    return pd.DataFrame(rows).rename(columns={"direct": "coverage"})


def bandwidth_table(study, source):
    rows = []
    for shape in ("even", "in three hours"):
        settings = source, study.size / 100, shape
        cell = study.cell({"gain": shape}, runs, study, bandwidth_run, *settings)
        errors = cell.drop(columns="gain").sort_index(axis=1).apply(rms).map(percent)
        rows.append({"gain": shape, **errors})
    return pd.DataFrame(rows)


def main():
    study = Study(
        "carryover",
        __doc__,
        runs=200,
        resamples=199,
        numbers={"size": (20, "of the planted lift, in per cent")},
        hourly="a CSV of timestamp, states and the outcome, in place of the flights",
        zones="or one of timestamp, region, the states and the outcome",
        edges="with its pairs of neighbours",
    )
    if study.zones:
        source = study.zones, study.edges
        study.publish("one_draw", one_draw_table(study, source))
        study.publish("carryover", planted_table(study, source, (3, 8), KINDS[:1]))
        return
    source = study.hourly or "flights", None
    lengths = (3, 8) if study.hourly else (5,)
    study.publish("carryover", planted_table(study, source, lengths, KINDS))
    study.publish("bandwidths", bandwidth_table(study, source))
    if not study.hourly:
        study.publish("own_model", own_model_table(study))
        study.publish("one_draw", one_draw_table(study, ("city", None)))


if __name__ == "__main__":
    main()
