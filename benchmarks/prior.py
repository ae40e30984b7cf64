"""Choose the open horizon's default prior, and try the choice on a market left out.

The weights are whole numbers. They are searched one at a time, for the most power on
small gains and the least error, with a penalty wherever a response is covered in under
95% of experiments or a true 0 ships in over 4%. The markets are those that the package
ships or generates. Any in --hourly are only ever left out.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import worlds
from common import percent
from planted import fading
from responses import PAYBACK, RESPONSES, SEEN
from skcqte._models.lag.belief import DEFAULT_PRIOR
from skcqte._models.lag.posterior import Posterior
from skcqte._models.lag.prior import LEADS
from skcqte.design._performance import signals_of

SHAPES = RESPONSES | SEEN | PAYBACK | {"with a half-life of 4 hours": fading(4)}
WANTED = {"in the same hour": 8, "with a half-life of 1 hour": 2, "4 hours later": 1}
# Totals, in standard errors of lag 0: one that is found half the time, and an easy one.
LIFTS = (5.5, 22)
# From two hours before a switch to one after it.
EARLY = {
    "an hour early": [0, 1, 0, 0],
    "a quarter of an hour early": [0, 0.25, 0.75, 0],
    "put off": [-0.5, -0.5, 1, 0],
    "put off, mostly by an hour": [-0.25, -0.75, 1, 0],
    "put off until the switch": [-0.25, -0.25, 1.25, -0.75],
}
OWN = "the simulator's own policy"
CASES = [(name, lift) for lift in LIFTS for name in SHAPES | EARLY] + [(OWN, 0)]
FAMILIES = list(DEFAULT_PRIOR.weights)
SCALES = [2, 3, 4, 6, 8]
ROUND = [1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 70, 80, 100]
# To outlast the reach is the subject of a finding, and keeps a weight of 1.
CHOICES = {name: ROUND for name in FAMILIES if name != "outlasts"} | {"scale": SCALES}
COVERAGE = 0.95
# How much coverage and error count beside power. These two set the trade between a real
# gain that ships and a borrowed one that does.
PENALTY = 5.0
ERROR = 0.25


def open_fit(name, X, y):
    model = worlds.model_for(name, X)
    return model.solve(model.read(X, y), "mean")[0].work.mean


def planted(mean):
    """Return what the lags' estimates would be in each planted case, and its total."""
    lags = mean.estimates
    unit = np.linalg.pinv(lags.covariance)[LEADS, LEADS] ** -0.5
    signals, truth = signals_of(mean.whitened, np.array(list(SHAPES.values())))
    early = np.zeros((len(EARLY), len(lags.estimate)))
    early[:, :4] = list(EARLY.values())
    signals = np.vstack([signals, early])
    truth = np.r_[truth, early @ mean.contrasts[0, 0]]
    sizes = unit * np.array(LIFTS)
    return lags.estimate + np.kron(sizes[:, None], signals), np.kron(sizes, truth)


def by_family(mean, estimates, truth):
    """Return (n_cases, n_scales, 4, n_families), under a prior of equal weights.

    The four are the family's posterior probability, and that times its chance of a
    gain, its chance of more than the truth, and its error as a share of the baseline.
    """
    day = mean.whitened.problem.cell_size.sum()
    found = []
    for scale in SCALES:
        prior = replace(DEFAULT_PRIOR, weights=dict.fromkeys(FAMILIES, 1), scale=scale)
        posterior = Posterior.of_arm(mean.estimates, prior, 0)
        total = posterior.ridges.mixture(estimates, mean.contrasts[0, :1])
        members = posterior.families.repeat(len(posterior.ridges.sizes))
        parts = []
        for family in FAMILIES:
            own = type(total)(*(x[..., members == family] for x in total))
            chance = own.weights.sum(axis=-1) + 0 * truth
            error = (own.mean() - chance * truth) / day
            parts.append(
                [chance, chance - own.cdf(0.0), chance - own.cdf(truth), error]
            )
        found.append(parts)
    return np.transpose(found, (3, 0, 2, 1))


def one_run(name, seed):
    """Return `by_family` for the `CASES`, and which of those have a total of 0."""
    X, y, policy = worlds.draw(name, seed)
    mean = open_fit(name, X, y)
    estimates, truth = planted(mean)
    found = by_family(mean, estimates, truth)
    own = np.full_like(found[:1], np.nan)
    if policy is not None:
        mean = open_fit(name, X, policy[0])
        own = by_family(mean, mean.estimates.estimate[None], np.array(policy[1:]))
    is_zero = np.r_[np.abs(truth) < 1e-3 * np.abs(truth).max(), False]
    return np.float32(np.vstack([found, own])), is_zero


def simulate(name, n_runs):
    seeds = range(10_000, 10_000 + n_runs)
    found, is_zero = zip(
        *Parallel(-1)(delayed(one_run)(name, i) for i in seeds), strict=True
    )
    return np.ascontiguousarray(np.moveaxis(found, (2, 3), (0, 1))), is_zero[0]


def rates(found, choice):
    """Return how often each case ships and is covered, and its error."""
    weights = np.float32([choice[name] for name in FAMILIES])
    evidence, *parts = found[SCALES.index(choice["scale"])] @ weights
    gain, above, error = parts / evidence
    covered = np.where(np.isnan(above), np.nan, np.abs(above - 0.5) < 0.475)
    return (gain > 0.975).mean(0), covered.mean(0), np.sqrt((error**2).mean(0))


def merit(markets, choice):
    wanted = [CASES.index((name, LIFTS[0])) for name in WANTED]
    merits = []
    for found, is_zero in markets:
        ships, covered, error = rates(found, choice)
        power = np.average(np.log(ships[wanted] + 0.01), weights=list(WANTED.values()))
        excess = np.fmax(COVERAGE - covered, 0), np.maximum(ships - 0.04, 0) * is_zero
        errors = np.log(error[:-1]).mean() + np.nan_to_num(np.log(error[-1]))
        merits.append(power - ERROR * errors - PENALTY * np.square(excess).sum())
    return np.mean(merits)


def search(markets):
    choice = dict.fromkeys(FAMILIES, 8) | {"outlasts": 1, "scale": 4}
    while True:
        before = dict(choice)
        for name, values in CHOICES.items():
            merits = [merit(markets, choice | {name: x}) for x in values]
            choice[name] = values[np.argmax(merits)]
        if choice == before:
            return choice


def figures(market, choice):
    found, is_zero = market
    ships, covered, error = rates(found, choice)
    borrowed = CASES.index(("all paid back, with a half-life of 4", LIFTS[0]))
    shares = {
        "a small gain ships": ships[CASES.index(("in the same hour", LIFTS[0]))],
        "borrowed, it ships": ships[borrowed] if is_zero[borrowed] else np.nan,
        "mean coverage": np.nanmean(covered),
        "least coverage": np.nanmin(covered),
        "error, planted": np.sqrt(np.mean(error[:-1] ** 2)),
        "error, own policy": error[-1],
    }
    return {name: "" if np.isnan(x) else percent(x) for name, x in shares.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument(
        "--hourly",
        type=Path,
        nargs="+",
        default=[],
        help="CSVs of timestamp and earnings",
    )
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    options = parser.parse_args()
    names = [*worlds.NAMES, *options.hourly]
    markets = {name: simulate(name, options.runs) for name in names}
    chosen = search([markets[name] for name in worlds.NAMES])
    rows = []
    for name in names:
        choice = chosen
        if name in worlds.NAMES:
            choice = search([markets[k] for k in worlds.NAMES if k != name])
            print(f"Without {name}:", choice)
        rows.append({"left out": worlds.label(name)} | figures(markets[name], choice))
    options.output.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(options.output / "left_out.csv", index=False)
    print(pd.DataFrame(rows).to_string(index=False))
    print("Chosen:", chosen)
    print("In use:", dict(DEFAULT_PRIOR.weights) | {"scale": DEFAULT_PRIOR.scale})


if __name__ == "__main__":
    main()
