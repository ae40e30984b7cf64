"""The open horizon under payback, early effects and fading, on real days.

Each experiment is 28 days of drifting runs of 8 hours, with a reach of 8. Run it again
to resume.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from common import Study, percent
from planted import KEYS, at, experiment, plant
from responses import PAYBACK, RESPONSES, SEEN, UNSEEN
from skcqte import DistributedLagRegressor, QuantileEffectTest, Scorecard

MEASURES = ["ships", "verdict", "covered", "missed unwarned", "early", "fading"]
FIRST_SEED = 20_000  # the prior was chosen on others


def shifted(weights):
    """Plant shares by lag, of which a negative one comes before the switch."""

    def add(arms, lift):
        parts = (x * arms.shift(lag, fill_value=0) for lag, x in weights.items())
        return lift * sum(parts)

    return add


def put_off(arms, lift):
    """Business waits up to 2 hours for the new policy, and comes when that starts."""
    if arms.to_numpy().all():
        return 0.0 * arms
    starts = 1.0 * (arms.diff() > 0)
    leaves = sum(starts.shift(-wait, fill_value=0) for wait in (1, 2))
    comes = starts * np.minimum(np.arange(len(arms)), 2)[:, None]
    return lift * (comes - leaves)


# Each has its lift in per cent, and what it adds to a table of arms by hour.
IN_TIME = {
    "a clock 60 minutes early": (4, shifted({-1: 1})),
    "a clock 15 minutes early": (4, shifted({-1: 0.25, 0: 0.75})),
    "a clock 15 minutes late": (4, shifted({0: 0.75, 1: 0.25})),
    "a clock 60 minutes late": (4, shifted({1: 1})),
    "put off for any later arm": (8, shifted({-2: -0.5, -1: -0.5, 0: 1})),
    "put off until the switch": (4, put_off),
}


def outcomes(X, y, across_days, scale):
    """Yield each case's group, name and lift, its outcome and its true total."""
    yield ("no effect", "", 0), y.ravel(), 0.0
    groups = {"usual": RESPONSES, "payback": PAYBACK, "other": SEEN, "unseen": UNSEEN}
    for group, responses in groups.items():
        for name, response in responses.items():
            for lift in (2, 8):
                planted = plant(X, y, scale * lift * response, across_days)
                yield (group, name, lift), *planted[:2]
    usual = y.mean(axis=0)[:, 0]
    arms = X["treatment"].to_numpy(float).reshape(1 if across_days else len(y), -1)
    for name, (lift, add) in IN_TIME.items():
        added, always = (
            add(pd.DataFrame(one.T), scale * lift).to_numpy().T.reshape(len(y), -1)
            for one in (arms, np.ones(arms.shape))
        )
        yield (
            ("in time", name, lift),
            y.ravel() + (added * usual).ravel(),
            always[1] @ usual,
        )
    steady, truth, _ = plant(X, y, scale * 3 * at(0), across_days)
    yield ("in time", "a steady gain", 3), steady, truth
    left = 8 / 3 * 0.5 ** (np.arange(y.size) / len(usual) / 5)
    fading = y.ravel() + (steady - y.ravel()) * left
    yield ("in time", "it halves every five days", 8), fading, truth * left.mean()


def one_run(seed, source, scale, resamples):
    X, y = experiment(source, seed, design="drifting", switch_length=8)
    X, across_days = X.drop(columns="region"), source[0] is not None
    model = DistributedLagRegressor(
        "mean", horizon="auto", reach=8, across_days=across_days, **KEYS
    ).set_params(covariates=["forecast"])
    test = QuantileEffectTest(model, n_resamples=resamples, random_state=seed)
    rows = []
    for case, outcome, truth in outcomes(X, y, across_days, scale):
        card = Scorecard(test).analyse(X, outcome)
        low, high, verdict = card.decisions().iloc[0][["low", "high", "verdict"]]
        kinds = [finding.kind for finding in card.findings_]
        covered = low <= truth <= high
        found = [verdict == "rose", verdict in ("rose", "fell"), covered]
        found.append(not covered and verdict != "distrusted")
        rows.append([*case, *found, "early effect" in kinds, "fading" in kinds])
    return pd.DataFrame(rows, columns=["group", "the effect", "lift", *MEASURES])


def some_runs(study, seeds):
    source = study.hourly, study.hourly and "earnings"
    tasks = (
        delayed(one_run)(seed, source, study.scale / 100, study.resamples)
        for seed in seeds
    )
    return pd.concat(Parallel(study.jobs)(tasks))


if __name__ == "__main__":
    files = {"hourly": "a CSV of timestamp and earnings by hour (default: the flights)"}
    scale = {"scale": (10.0, "what each lift is multiplied by, to match the noise")}
    study = Study("blind_spots", __doc__, 300, 199, numbers=scale, **files)
    seeds = range(FIRST_SEED, FIRST_SEED + study.runs)
    parts = [
        study.cell(
            {"scale": study.scale, "first": i}, some_runs, study, seeds[i : i + 50]
        )
        for i in range(0, study.runs, 50)
    ]
    runs = pd.concat(parts).fillna({"the effect": ""})
    rates = runs.groupby(["group", "the effect", "lift"], sort=False)[MEASURES].mean()
    study.publish("every_case", rates.map(percent).reset_index())
    shapes = runs[runs["group"].isin(["usual", "payback", "unseen"])]
    by_lift = shapes.pivot_table(["ships", "covered"], "the effect", "lift", sort=False)
    by_lift = by_lift.map(percent)
    by_lift.columns = [f"{name} at {study.scale * lift:g}%" for name, lift in by_lift]
    study.publish("shapes", by_lift.reset_index())
    in_time = rates.loc["in time"].drop(columns=["verdict", "covered"]).map(percent)
    in_time = in_time.reset_index()
    in_time["lift"] = [f"{study.scale * lift:g}%" for lift in in_time["lift"]]
    study.publish("in_time", in_time)
