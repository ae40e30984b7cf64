"""What a prior that was learnt from 30 experiments does, and their total impact.

Each experiment is 28 days under a plan's schedule, with a planted effect. Past
ones are quick, with normal sizes, but in one world a third are borrowed. Run it again
to resume.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

import events
import skcqte
from cached import hourly_stretch
from common import Study, percent
from planted import at, fading
from skcqte._models.lag.belief import DEFAULT_PRIOR
from skcqte._models.lag.learning import Past, learn
from skcqte._models.lag.posterior import posteriors
from skcqte._settings.file import as_toml
from skcqte.design import make_schedule
from speed import best_of, show

DAYS = 28
N_PAST = 30
N_NEW = 5  # of each case, after each programme
QUICK = [at(0), (at(0) + at(1)) / 2, (at(0) + fading(1)) / 2]
BORROWED = at(0) - fading(4)
WORLDS = {"all quick": 0, "a third borrowed": 1 / 3}
# In sizes: the standard deviation of the past effects, which is 2% by default.
CASES = {
    "real": at(0),
    "none": 0 * at(0),
    "borrowed": BORROWED,
    "borrowed, 4 sizes": 4 * BORROWED,
}


def like_the_past(borrowed, rng):
    if rng.random() < borrowed:
        return BORROWED * abs(rng.normal(0, 2))
    return QUICK[rng.integers(len(QUICK))] * rng.normal()


def experiment(source, response, rng):
    """Return the lags' estimates, and the true total as a share of a day."""
    X, y = hourly_stretch(source, rng.random())
    arms = make_schedule(DAYS, design="drifting", switch_length=8, random_state=rng)
    arms = arms["treatment"].to_numpy()
    usual = np.tile(y.mean(axis=0).ravel(), DAYS)
    model = skcqte.DistributedLagRegressor(
        "mean",
        horizon="auto",
        across_days=True,
        day="day",
        interval="interval",
        treatment="arm",
        states=[],
        covariates=["forecast"],
    )
    y = y.ravel() + usual * lfilter(response, [1], arms)
    fit = model._model().solve(model.read(X.assign(arm=arms), y), "mean").fit
    return fit.lag_estimates, response.sum()


def total(lags, prior):
    (posterior,) = posteriors(lags, prior)
    return posterior.mixture(np.diff(lags.spans[:, 1:]).T.astype(float))


def bounds(lags, prior):
    return total(lags, prior).quantiles(np.array([0.025, 0.975]))[:, 0]


def impact(past, prior, rng):
    """Return the errors of the total of what shipped, as `skcqte.review` adds it."""
    shipped = [one for one in past if bounds(one[0], DEFAULT_PRIOR)[0] > 0]
    truth = sum(one for _, one in shipped)
    levels = np.arange(1, 1000) / 1000
    totals = [total(lags, prior) for lags, _ in shipped]
    draws = sum(
        (rng.choice(x.quantiles(levels)[:, 0], 9999) for x in totals), np.zeros(1)
    )
    low, high = np.quantile(draws, [0.025, 0.975])
    return {
        "shipped": truth,
        "error": sum(one.mean().item() for one in totals) - truth,
        "plain": sum(total(x, DEFAULT_PRIOR).mean().item() for x, _ in shipped) - truth,
        "total covered": low <= truth <= high,
    }


def programme(seed, source, size, borrowed):
    rng = np.random.default_rng(seed)
    run = partial(experiment, source, rng=rng)
    past = [run(size * like_the_past(borrowed, rng)) for _ in range(N_PAST)]
    prior = learn([Past(lags, True) for lags, _ in past])
    found = impact(past, prior, rng)
    for case, response in CASES.items():
        new = [run(size * response)[0] for _ in range(N_NEW)]
        found[case] = np.mean([bounds(lags, prior)[0] > 0 for lags in new])
        found[f"default {case}"] = np.mean(
            [bounds(x, DEFAULT_PRIOR)[0] > 0 for x in new]
        )
    new = [run(size * like_the_past(borrowed, rng)) for _ in range(N_NEW)]
    covered = [np.prod(bounds(lags, prior) - truth) <= 0 for lags, truth in new]
    return found | {"covered": np.mean(covered)}


def programmes(study, *settings):
    count = -(-study.runs // N_NEW)
    tasks = (delayed(programme)(seed, *settings) for seed in range(count))
    return pd.DataFrame(Parallel(study.jobs)(tasks))


def times(n_events):
    """Time a review of 20 experiments of a week, five at a time, beside one of them."""
    with (
        tempfile.TemporaryDirectory() as source,
        tempfile.TemporaryDirectory() as folder,
    ):
        events.write(source, n_events, "parquet", False)
        for i in range(20):
            arms = make_schedule(7, design="jittered", switch_length=8, random_state=i)
            first = pd.Timestamp("2025-05-05") + pd.Timedelta(days=7 * (i % 4))
            arms["timestamp"] = pd.date_range(first, periods=len(arms), freq="h")
            arms[["timestamp", "treatment"]].to_csv(f"{folder}/{i}.csv", index=False)
            settings = {"timestamp": "time", "outcome": "fare", "aggregate": "sum"}
            settings |= {"horizon": "auto", "quantiles": ["mean", 0.1, 0.5, 0.9]}
            settings |= {"seed": 0, "schedule": f"{i}.csv"}
            Path(folder, f"{i}.toml").write_text(as_toml(settings))
        jobs = {
            "one analysis": partial(
                skcqte.analyze, source, settings=f"{folder}/0.toml"
            ),
            "review": lambda: str(skcqte.review(folder, source)),
            "review, two jobs": lambda: str(skcqte.review(folder, source, jobs=2)),
        }
        seconds = best_of(2, jobs)
    show(
        "Seconds",
        pd.DataFrame({"seconds": seconds, "ratio": seconds / seconds.iloc[0]}),
    )


def main():
    study = Study(
        "programme",
        __doc__,
        runs=300,
        resamples=999,
        numbers={
            "size": (2, "of a real effect, in per cent"),
            "time": (0, "only time a review of so many events"),
        },
        file="an hourly CSV of timestamp, market and outcome, in place of made-up days",
    )
    if study.time:
        times(int(study.time))
        return
    rates = []
    sums = []
    for world, borrowed in WORLDS.items():
        labels = {"size": study.size, "past": world}
        settings = study.file, study.size / 100, borrowed
        cell = study.cell(labels, programmes, study, *settings)
        means = cell.drop(columns=list(labels)).mean().map(percent)
        if not borrowed:
            rates.append({"past": "none", **{x: means[f"default {x}"] for x in CASES}})
        rates.append({"past": world, **means[[*CASES, "covered"]]})
        sums.append(
            {
                "past": world,
                "true total": means["shipped"],
                "bias": f"{100 * cell['error'].mean():.2f}",
                "error": f"{100 * np.sqrt((cell['error'] ** 2).mean()):.2f}",
                "covered": means["total covered"],
                "plain sum's bias": f"{100 * cell['plain'].mean():.2f}",
            }
        )
    study.publish("learnt_prior", pd.DataFrame(rates).fillna(""))
    study.publish("impact", pd.DataFrame(sums))


if __name__ == "__main__":
    main()
