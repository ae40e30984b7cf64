"""The paper's simulation study, on a generated and on a real history.

Each history has 72 cells of 500 runs and 500 resamples. Run it again to resume.
"""

import itertools
import time

import numpy as np
import pandas as pd
from sklearn.base import clone

from common import EFFECTS, QUANTILES, Study, histories, percent, spread
from skcqte.simulation import SwitchbackSimulator, power_analysis

DELTAS = (0, 0.001, 0.025, 0.05, 0.075, 0.1)
ROWS = ["quantile", "switch_length", "n_days"]
NAMES = {"quantile": "τ", "switch_length": "switch", "n_days": "days"}

# Per cent rejected at δ = 0 in the paper's appendix, sorted by ROWS.
PAPER = {
    "total": [3.8, 4.9, 5.2, 5.7, 3.6, 4.0, 4.4, 3.6, 4.2, 5.9, 5.0, 6.1],
    "direct": [7.2, 7.5, 7.4, 7.5, 6.4, 5.6, 6.4, 5.0, 5.4, 5.9, 7.8, 5.9],
    "indirect": [4.4, 4.8, 3.6, 4.0, 3.0, 3.0, 3.8, 3.4, 3.8, 3.4, 4.4, 3.4],
}


def plain_comparison(simulator, switch_length, n_runs):
    """Compare our total effect with the summed differences in intervals' medians."""
    rows = []
    for seed in range(n_runs):
        sample = simulator.sample(
            40,
            direct_effect=0.05,
            state_effect=0.05,
            switch_length=switch_length,
            design="alternating",
            random_state=seed,
        )
        keys = [sample.data["treatment"], sample.data[sample.model.interval]]
        medians = sample.target.groupby(keys).median()
        ours = clone(sample.model).fit(sample.data, sample.target).total_effect_
        rows.append(
            np.array([(medians[1] - medians[0]).sum(), ours])
            / sample.true_effects["total"]
            - 1
        )
    return pd.DataFrame(rows, columns=["plain difference", "skcqte"])


def main():
    study = Study("paper", __doc__, runs=500, resamples=500)
    cells, plain = [], []
    for name, (model, X, y) in histories().items():
        simulator, start = (
            SwitchbackSimulator(model, mode="model").fit(X, y),
            time.monotonic(),
        )
        for days, length, delta in itertools.product((20, 40), (1, 3), DELTAS):
            cells.append(
                study.cell(
                    {
                        "history": name,
                        "n_days": days,
                        "switch_length": length,
                        "effect_size": delta,
                    },
                    power_analysis,
                    simulator,
                    n_days=days,
                    switch_lengths=length,
                    effect_sizes=delta,
                    quantiles=QUANTILES,
                    design="alternating",
                    **study.settings,
                )
            )
        print(f"{name}: {time.monotonic() - start:.0f} s for the cells not on disk")
        for length in (1, 3):
            labels = {"table": "plain", "history": name, "switch": length}
            plain.append(
                study.cell(labels, plain_comparison, simulator, length, study.runs)
            )

    table = pd.concat(cells)
    for effect in EFFECTS:
        part = table[table["effect"] == effect]
        rates = part.pivot(
            index=ROWS, columns=["history", "effect_size"], values="rejection_rate"
        ).map(percent)
        rates.columns = [f"{name} {delta:g}" for name, delta in rates.columns]
        rates.insert(0, "paper 0", PAPER[effect])
        study.publish(effect, rates.reset_index().rename(columns=NAMES))
    small = table[table["effect_size"] <= 0.05]
    coverage = small.pivot_table("coverage", ["history", "n_days"], "effect", spread)
    study.publish("coverage", coverage[EFFECTS].reset_index().rename(columns=NAMES))
    errors = pd.concat(plain).drop(columns="table").groupby(["history", "switch"])
    bias = errors.agg(lambda e: f"{percent(e.mean())} ± {percent(e.sem())}")
    study.publish("plain", bias.reset_index())


if __name__ == "__main__":
    main()
