"""The open horizon beside a fixed one and the platforms' method, on real days.

Run it again to resume.
"""

import itertools

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from common import Study, percent
from comparison import platforms
from planted import (
    KEYS,
    at,
    experiment,
    fading,
    plant,
    real_days,
    table_of,
)
from responses import RESPONSES
from skcqte import DistributedLagRegressor, QuantileEffectTest, Scorecard
from skcqte.design import recommend_schedule

TOO_LONG = {"a half-life of 4 hours": fading(4), "a half-life of 8 hours": fading(8)}
AUTO = {"design": "jittered", "switch_length": 8, "horizon": "auto", "level": "mean"}
METHODS = {
    "auto": AUTO,
    "horizon 2": AUTO | {"design": "drifting", "switch_length": 3, "horizon": 2},
    "platforms": AUTO | {"design": "coin_flip", "switch_length": 2, "horizon": None},
}
VARIANTS = {
    "the median": AUTO | {"level": 0.5},
    "14 days": AUTO | {"n_days": 14},
    "flights": AUTO | {"source": (None, None)},
    "coin flips every 4 hours": AUTO | {"design": "coin_flip", "switch_length": 4},
    "runs of 3": AUTO | {"switch_length": 3},
}
MEASURES = ["error", "half-width", "covered", "silent", "verdict", "rose", "distrusted"]


def one_run(seed, responses, resamples, source, level, horizon, **design):
    (X, y), across = experiment(source, seed, **design), source[0] is not None
    X, rows = X.drop(columns="region"), []
    for response in responses:
        outcome, truth, size = plant(X, y, response, across)
        if horizon is None:
            estimate, low, high, distrusted = platforms(X, outcome, 2, 1)
            beside = low, high
        else:
            model = DistributedLagRegressor(
                level, horizon=horizon, reach=8, across_days=across, **KEYS
            ).set_params(covariates=["forecast"])
            test = QuantileEffectTest(model, n_resamples=resamples, random_state=seed)
            found = Scorecard(test).analyse(X, outcome).decisions().iloc[0]
            estimate, low, high = found[["estimate", "low", "high"]]
            beside = found[["open_low", "open_high"]].to_numpy()
            distrusted = found["verdict"] == "distrusted"
        covered = low <= truth <= high
        silent = not (covered or beside[0] <= truth <= beside[1] or distrusted)
        sizes = (estimate - truth) / size, (high - low) / 2 / size
        rose = low > 0 and not distrusted
        rows.append([*sizes, covered, silent, low > 0 or high < 0, rose, distrusted])
    return rows


def runs(study, responses, settings):
    settings = {"source": (study.hourly, "earnings")} | settings
    tasks = (
        delayed(one_run)(seed, list(responses.values()), study.resamples, **settings)
        for seed in range(study.runs)
    )
    found = np.array(Parallel(study.jobs)(tasks), dtype=float)
    table = pd.DataFrame(found.reshape(-1, len(MEASURES)), columns=MEASURES)
    return table.assign(response=list(responses) * study.runs)


def summarise(study, name, responses, lift, settings):
    sized = {key: lift * one for key, one in responses.items()}
    cell = study.cell({"name": name, "lift": lift}, runs, study, sized, settings)
    groups = cell.groupby("response", sort=False)
    table = groups[MEASURES].mean()
    table["error"] = groups["error"].agg(lambda error: np.sqrt(np.mean(error**2)))
    table["half-width"] = groups["half-width"].median()
    return table


def lifts(study):
    """Return a total that is hard to find, and an easy one. Flights are very noisy."""
    return (0.02, 0.08) if study.hourly else (0.2, 0.8)


def main_table(study):
    rows = []
    for (name, settings), lift in itertools.product(METHODS.items(), lifts(study)):
        if lift == lifts(study)[0] or name == "auto":
            table = summarise(study, name, RESPONSES, lift, settings)
            table = table[["error", "half-width", "covered", "silent"]].map(percent)
            rows.append(table.reset_index().assign(method=name, lift=f"{lift:.0%}"))
    table = pd.concat(rows).set_index(["method", "lift"]).reset_index()
    study.publish("horizon", table.rename(columns={"response": "the effect comes"}))


def variant_table(study):
    cases = {name: (RESPONSES, settings) for name, settings in VARIANTS.items()}
    cases |= {name: ({name: one}, AUTO) for name, one in TOO_LONG.items()}
    rows = {}
    for (name, (responses, settings)), lift in itertools.product(
        cases.items(), lifts(study)
    ):
        table = summarise(study, name, responses, lift, settings)
        rows.setdefault(name, {"case": name}).update(
            {
                f"least coverage at {lift:.0%}": percent(table["covered"].min()),
                f"largest error at {lift:.0%}": percent(table["error"].max()),
            }
        )
    study.publish("horizon_variants", pd.DataFrame(rows.values()))


def promises(study):
    """Plant a plan's detectable total, and count the verdicts "rose"."""
    days, rows = real_days(study.hourly, "earnings"), {}
    X = table_of(0, len(days), days.shape[1:])
    options = {"across_days": study.hourly is not None, "n_jobs": study.jobs}
    for horizon, shapes in ((2, [0]), ("auto", [0, 2, 4])):
        plan = recommend_schedule(
            X, days.ravel(), 28, horizon, n_runs=study.runs, random_state=1, **options
        )
        lift = plan.alternatives.query("recommended")["detectable"].item()
        design = {"design": plan.design, "switch_length": plan.switch_length}
        responses = dict(list(RESPONSES.items())[i] for i in shapes)
        settings = AUTO | design | {"horizon": horizon}
        rose = summarise(study, f"plan {horizon}", responses, lift, settings)["rose"]
        rows[f"horizon {horizon}, {percent(lift)}%"] = rose.map(percent)
    null = summarise(study, "no effect", {"no effect": at(0)}, 0, AUTO)
    print(f"\nVerdicts with no effect: {percent(null['verdict'].item())}%")
    study.publish("promises", pd.DataFrame(rows).reset_index())


if __name__ == "__main__":
    files = {"hourly": "a CSV of timestamp and earnings by hour (default: the flights)"}
    study = Study("horizon", __doc__, runs=300, resamples=199, **files)
    main_table(study)
    if study.hourly:
        promises(study)
        variant_table(study)
