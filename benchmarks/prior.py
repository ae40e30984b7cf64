"""Choose the weights and the scale of the open horizon's prior.

The weights are whole numbers. They are searched one at a time, for the most power on
small gains, with a penalty wherever a response is covered in under 95% of experiments
or a true 0 ships in over 4%. The days are those that the package ships or generates.
"""

import argparse
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from planted import KEYS, experiment, fading
from responses import PAYBACK, RESPONSES, SEEN
from skcqte import DistributedLagRegressor
from skcqte._models.lag import prior
from skcqte._models.lag.estimate import Estimator
from skcqte._models.lag.fit import statistic_names
from skcqte._models.lag.identification import choose_columns
from skcqte._models.lag.pivots import OpenReplicates
from skcqte._models.lag.power import signals_of
from skcqte._models.lag.replicates import Fitted

# The days, and whether they are taken as one series.
MARKETS = [((None, None), False), ((None, None), True), ((None, "rides"), True)]
SHAPES = RESPONSES | SEEN | PAYBACK | {"with a half-life of 4 hours": fading(4)}
WANTED = {"in the same hour": 8, "with a half-life of 1 hour": 2, "4 hours later": 1}
# Totals, in standard errors of lag 0: one that is found half the time, and an easy one.
LIFTS = (5.5, 22)
EQUAL = dict.fromkeys(prior.WEIGHTS, 8) | {"outlasts": 1}
COVERAGE = 0.95
PENALTY = 5  # with more, a plain gain ships less often than under release 0.3.0
ROUND = np.r_[1, 2, 3, 4:41:2]
# From two hours before a switch to one after it.
EARLY = {
    "an hour early": [0, 1, 0, 0],
    "a quarter of an hour early": [0, 0.25, 0.75, 0],
    "put off": [-0.5, -0.5, 1, 0],
    "put off, mostly by an hour": [-0.25, -0.75, 1, 0],
    "put off until the switch": [-0.25, -0.25, 1.25, -0.75],
}
CHOICES = {name: ROUND for name in prior.WEIGHTS if name != "outlasts"}
CHOICES["scale"] = np.array([2, 3, 4, 6])


def early(estimator, lift):
    """Return what an early clock, and business that is put off, add to the score."""
    mean = estimator.mean
    coef = np.zeros((len(EARLY), len(mean.coef)))
    coef[:, :4] = lift * np.array(list(EARLY.values()))
    return coef @ mean.whitened.gram, coef @ mean.contrasts[0, 0]


def standardised_tail(whitened, posterior):
    """Return the estimate of a slow tail, which is truly 0, in standard errors."""
    shapes = np.c_[np.eye(len(whitened.gram))[prior.LEADS], posterior.shapes.typical]
    weights = shapes @ np.linalg.solve(shapes.T @ whitened.gram @ shapes, [0, 1])
    return weights @ whitened.score / whitened.std_errors(weights)


# The fit must not depend on the prior that is in use, or neither would the choice.
@patch("skcqte._models.lag.posterior.AFRESH", 1.0)
@patch.multiple(prior, WEIGHTS=EQUAL, SCALE=4)
def one_run(source, across_days, seed):
    """Return the evidence, and the chances of a gain and of more than the truth.

    Each is by response, family and size, and the chances are times the evidence.
    """
    X, y = experiment(source, seed, design="drifting", switch_length=8)
    model = DistributedLagRegressor(
        "mean", horizon="auto", reach=8, across_days=across_days, **KEYS
    ).set_params(covariates=["forecast"])
    problem = model.prepare(model.read(X.drop(columns="region"), y.ravel()), "mean")
    columns = choose_columns(problem)
    estimator = Estimator.fit(
        problem, columns, statistic_names(problem.setup, columns, 1)
    )
    mean = estimator.mean
    fits = [Fitted("mean", mean.statistics(), np.empty(0), None)]
    noise = OpenReplicates(estimator, fits, seed, None).noise(199)
    now = prior.LEADS
    unit = noise[:, now].std() / mean.whitened.gram[now, now]
    shapes = np.array(list(SHAPES.values()))
    parts = [signals_of(estimator, unit * lift * shapes) for lift in LIFTS]
    parts += [early(estimator, unit * lift) for lift in LIFTS]
    signals, truth = map(np.concatenate, zip(*parts, strict=True))
    scores = mean.whitened.score + signals

    (posterior,) = mean.posteriors
    total = mean.contrasts[0, 0]
    families = posterior.shapes.families == np.array(list(prior.WEIGHTS))[:, None]
    in_use = np.outer(list(prior.WEIGHTS.values()), prior.size_weights(prior.SCALE))
    weights = posterior.given(scores)[0]
    chances = [
        posterior.chances_above(total, scores, limit, noise)
        for limit in (0 * truth, truth)
    ]
    found = [families @ (weights * x) / in_use for x in (1, *chances)]
    is_zero = np.abs(truth) < 1e-3 * np.abs(truth).max()
    return np.float32(found), is_zero, standardised_tail(mean.whitened, posterior)


def rates(found, choice):
    """Return how often each response ships and is covered, in each market."""
    weights = [(prior.WEIGHTS | choice)[name] for name in prior.WEIGHTS]
    weights = np.outer(weights, prior.size_weights(choice["scale"]))
    evidence, *chances = np.moveaxis(np.tensordot(found, np.float32(weights)), 2, 0)
    gain, above = chances / evidence
    return (gain > 0.975).mean(axis=1), (np.abs(above - 0.5) < 0.475).mean(axis=1)


def merit(found, is_zero, choice):
    ships, covered = rates(found, choice)
    wanted = [list(SHAPES).index(name) for name in WANTED]
    powers = np.log(ships[:, wanted].mean(axis=0) + 1e-9)
    excess = np.maximum(COVERAGE - covered, 0), np.maximum(ships - 0.04, 0) * is_zero
    return (
        np.average(powers, weights=list(WANTED.values()))
        - PENALTY * np.square(excess).sum()
    )


def search(found, is_zero):
    choice = dict.fromkeys(CHOICES, 8) | {"scale": 4}
    while True:
        before = dict(choice)
        for name, values in CHOICES.items():
            merits = [merit(found, is_zero, choice | {name: x}) for x in values]
            choice[name] = int(values[np.argmax(merits)])
        if choice == before:
            return choice


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=300)
    seeds = range(10_000, 10_000 + parser.parse_args().runs)
    done = [
        Parallel(-1)(delayed(one_run)(*market, seed) for seed in seeds)
        for market in MARKETS
    ]
    found = np.array([[run[0] for run in runs] for runs in done])
    is_zero = np.array([runs[0][1] for runs in done])
    choice = search(found, is_zero)
    names = [(lift, name) for lift in LIFTS for name in SHAPES]
    names += [(lift, name) for lift in LIFTS for name in EARLY]
    ships, covered = (
        pd.DataFrame(100 * one.T, pd.MultiIndex.from_tuples(names))
        for one in rates(found, choice)
    )
    print(pd.concat({"ships": ships, "covered": covered}, axis=1).round().to_string())
    afresh = np.std([run[2] for run in done[0]])
    print(f"Errors over standard errors, where days start afresh: {afresh:.2f}")
    print("Chosen:", choice)
    print("In use:", prior.WEIGHTS | {"scale": prior.SCALE})


if __name__ == "__main__":
    main()
