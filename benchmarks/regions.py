"""A gain in treated regions that is taken from nowhere, or from other regions.

The city is generated unless files are given. Run it again to resume.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from common import Study, percent
from planted import KEYS, experiment, generated_city, real_days, table_of
from skcqte import DistributedLagRegressor, QuantileEffectTest
from skcqte._panel.regions import coordinate_mapping
from skcqte.design import recommend_schedule

GAIN = 0.05
SHORT = {"design": "jittered", "switch_length": 3, "horizon": 2}
SOURCES = ("nowhere", "neighbours", "all zones", "zones by distance")


def closeness(study):
    """Return how readily each zone takes from each other, by where the gain is from."""
    if study.zones is None:
        places = pd.DataFrame(coordinate_mapping(generated_city().coordinates)).T
        pairs = pd.DataFrame(
            [(a, b) for a, near in generated_city().neighbors.items() for b in near]
        )
    else:
        places = pd.read_csv(study.zones).groupby("region")[["lon", "lat"]].first()
        pairs = pd.read_csv(study.edges).iloc[:, :2]
    gaps = np.linalg.norm(places.to_numpy()[:, None] - places.to_numpy(), axis=2)
    near = np.zeros(gaps.shape)
    near[tuple(places.index.get_indexer(pairs[end]) for end in pairs)] = 1
    others = 1 - np.eye(len(gaps))
    weights = [
        0 * others,
        np.sign(near + near.T),
        others,
        np.exp(-2 * gaps / np.median(gaps)),
    ]
    return {name: others * one for name, one in zip(SOURCES, weights, strict=True)}


def one_run(seed, source, weights, resamples, horizon, spillover="unknown", **design):
    X, y = experiment(source, seed, **design)
    usual = y.mean(axis=0)
    taken = weights * usual[:, None, :]  # by hour, taker and giver
    taken /= taken.sum(axis=2, keepdims=True) + 1e-300

    def lost(gains):
        return np.einsum("...tr,trs->...ts", gains, taken)

    gains = GAIN * usual * X["treatment"].to_numpy().reshape(y.shape)
    own, moved = GAIN * usual.sum(), -lost(GAIN * usual).sum()
    model = DistributedLagRegressor(
        "mean", horizon=horizon, spillover=spillover, across_days=True, **KEYS
    ).set_params(region="region", covariates=list(X.filter(["forecast"])))
    test = QuantileEffectTest(model, n_resamples=resamples, random_state=seed)
    found = test.analyse(X, (y + gains - lost(gains)).ravel()).summary().loc[["total"]]
    found = pd.concat([found, test.sources()]) if spillover == "city" else found
    truth = pd.Series({"total": own + moved, "own": own, "spillover": moved})[
        found.index
    ]
    covered = (found["ci_low"] <= truth) & (truth <= found["ci_high"])
    warned = any(finding.kind == "spillover" for finding in test.findings_)
    return {
        "error": (found["estimate"] - truth)["total"] / usual.sum(),
        **covered.astype(float),
        "warned": float(warned),
        "silent": float(not (covered["total"] or warned or not test.trusted_)),
    }


def runs(study, weights, settings):
    source = study.zones, "fare_revenue"
    tasks = (
        delayed(one_run)(seed, source, weights, study.resamples, **settings)
        for seed in range(study.runs)
    )
    return pd.DataFrame(Parallel(study.jobs)(tasks))


def default_plan(study):
    days = real_days(study.zones, "fare_revenue")
    plan = recommend_schedule(
        table_of(0, len(days), days.shape[1:]),
        days.ravel(),
        min(28, len(days) - 10),
        region="region",
        across_days=True,
        n_runs=max(study.runs // 4, 2),
        n_jobs=study.jobs,
        random_state=0,
    )
    print(plan.choices.to_string())
    return plan.alternatives.query("recommended").assign(common_share=plan.common_share)


def main():
    files = {
        "zones": "a CSV of timestamp, region, lon, lat and fare_revenue by hour",
        "edges": "a CSV of pairs of neighbouring regions",
    }
    study, rows = Study("regions", __doc__, runs=200, resamples=199, **files), []
    if (study.zones is None) != (study.edges is None):
        raise SystemExit("Give both --zones and --edges, or neither.")
    plan = study.cell({"name": "plan"}, default_plan, study).to_dict("records")[0]
    plan = {key: plan[key] for key in ("design", "switch_length", "common_share")}
    cases = {
        "apart": SHORT,
        "together": SHORT | {"common_share": 1},
        "70% together, city": SHORT | {"common_share": 0.7, "spillover": "city"},
        "the default plan, auto": plan | {"horizon": "auto"},
        "the default plan, horizon 2": plan | {"horizon": 2},
    }
    for name, settings in cases.items():
        for source, weights in closeness(study).items():
            if source != SOURCES[-1] or "spillover" in settings:
                labels = {"schedule": name, "gain taken from": source}
                cell = study.cell(labels, runs, study, weights, settings)
                rates = cell.reindex(
                    columns=["total", "own", "spillover", "warned", "silent"]
                )
                error = percent(np.sqrt(np.mean(cell["error"] ** 2)))
                shown = rates.mean().map(percent, na_action="ignore")
                rows.append({**labels, "error": error, **shown})
    study.publish("regions", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
