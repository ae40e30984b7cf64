"""Size of the tests and coverage of the intervals and bands. Run it again to resume."""

import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from common import EFFECTS, QUANTILES, Study, histories, percent, spread
from skcqte import (
    DistributedLagRegressor,
    QuantileEffectTest,
    QuantileSweep,
    TemporalVCDP,
)
from skcqte.datasets import make_switchback
from skcqte.exceptions import DesignWarning
from skcqte.simulation import SwitchbackSimulator, power_analysis

DAYS = (14, 20, 40)


def size_table(study, name, model, X, y):
    """Reject rates of A/A tests on real days."""
    cases = {
        "random": ("replay", "fresh", 1.0),
        "random with absent rows": ("replay", "fresh", 0.95),
        "consecutive": ("consecutive", "alternating", 1.0),
    }
    cells = []
    for (case, (mode, design, kept)), method in itertools.product(
        cases.items(), ["bootstrap", "permutation"]
    ):
        rows = X.sample(frac=kept, random_state=0)
        cells.append(
            study.cell(
                {"history": name, "case": case, "method": method},
                power_analysis,
                SwitchbackSimulator(model, mode=mode).fit(rows, y[rows.index]),
                n_days=DAYS,
                effect_sizes=0,
                quantiles=QUANTILES,
                design=design,
                method=method,
                **study.settings,
            )
        )
    table = pd.concat(cells).rename(columns={"n_days": "days"})
    return table.pivot_table(
        "rejection_rate", ["case", "method", "days"], "effect", spread, sort=False
    )[EFFECTS]


def coverage_table(study, name, model, X, y):
    """Coverage of the pointwise intervals on replayed days."""
    table = study.cell(
        {"history": name, "case": "coverage"},
        power_analysis,
        SwitchbackSimulator(model).fit(X, y),
        n_days=DAYS,
        effect_sizes=(0, 0.01, 0.05),
        quantiles=QUANTILES,
        **study.settings,
    ).rename(columns={"n_days": "days"})
    return table.pivot_table("coverage", ["history", "days"], "effect", spread)[EFFECTS]


def lag_table(study, X, y):
    """Size and coverage of the lag model's total, on consecutive real days."""
    model = DistributedLagRegressor(
        day="day", interval="hour", states=[], covariates=["scheduled"]
    )
    cells = [
        study.cell(
            {"case": "lag", "schedule": f"{design}, {share:.0%} treated"},
            power_analysis,
            SwitchbackSimulator(model, mode="consecutive").fit(X, y),
            n_days=(14, 28),
            effect_sizes=0,
            quantiles=(*QUANTILES, "mean"),
            design=design,
            share=share,
            switch_lengths=length,
            **study.settings | {"n_runs": min(study.runs, 400)},
        )
        for design, length, share in (
            ("jittered", 2, 0.5),
            ("drifting", 3, 0.5),
            ("coin_flip", 1, 0.5),
            ("coin_flip", 1, 0.2),
        )
    ]
    names = {"n_days": "days", "rejection_rate": "A/A tests that reject"}
    table = pd.concat(cells).query("effect == 'total'").rename(columns=names)
    return table.groupby(["schedule", "days"], sort=False)[
        ["A/A tests that reject", "coverage"]
    ].agg(spread)


def band_covers(simulator, days, seed, n_resamples):
    """Say whether each effect's band holds the truth at all nine deciles."""
    if simulator is None:
        sample = make_switchback(
            days, direct_effect=0.05, state_effect=0.05, random_state=seed
        )
        model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    else:
        sample = simulator.sample(
            days, direct_effect=0.05, state_effect=0.05, random_state=seed
        )
        model = sample.model
    test = QuantileEffectTest(model, n_resamples=n_resamples, random_state=seed)
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        table = QuantileSweep(test).fit(sample.data, sample.target).summary()
    low, high = (
        table[edge].unstack()[EFFECTS].to_numpy() for edge in ("band_low", "band_high")
    )
    truth = np.asarray(sample.true_effects)
    return ((low <= truth) & (truth <= high)).all(axis=0)


def band_runs(study, simulator, days):
    runs = (
        delayed(band_covers)(simulator, days, seed, study.resamples)
        for seed in range(study.runs)
    )
    return pd.DataFrame(Parallel(study.jobs)(runs), columns=EFFECTS)


def main():
    study, pasts = Study("calibration", __doc__, runs=1000, resamples=199), histories()
    study.publish("lag", lag_table(study, *pasts["flights"][1:]).reset_index())
    study.publish("size", size_table(study, "flights", *pasts["flights"]).reset_index())
    tables = [coverage_table(study, name, *past) for name, past in pasts.items()]
    study.publish("intervals", pd.concat(tables).reset_index())

    model, X, y = pasts["flights"]
    sources = {"make_switchback": None, "flights": SwitchbackSimulator(model).fit(X, y)}
    bands = pd.concat(
        study.cell({"data": name, "days": days}, band_runs, study, simulator, days)
        for (name, simulator), days in itertools.product(sources.items(), DAYS)
    )
    study.publish(
        "bands", bands.groupby(["data", "days"]).mean().map(percent).reset_index()
    )


if __name__ == "__main__":
    main()
