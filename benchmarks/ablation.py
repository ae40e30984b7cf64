"""Each part of the lag model on and off, under the effect that it exists for.

Each experiment is 28 days of drifting runs of 8 hours, with an open horizon. Run it
again to resume.
"""

from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

import worlds
from common import Study, percent
from planted import at, fading
from skcqte._models.lag.belief import DEFAULT_PRIOR
from skcqte._models.lag.posterior import posteriors
from skcqte._models.lag.prior import LEADS, members

# The size of an effect that is found about half the time.
UNITS = {"flights": 0.2, "rides": 0.025, "wave": 0.01, "kitchen": 0.01}


def planted(arms, usual, response, across_days):
    """Return what a response adds, in shares of `usual`, and its true total."""
    shape = 1 if across_days else worlds.DAYS, -1
    added, always = (
        lfilter(response, [1], x.reshape(shape)).ravel() * usual
        for x in (arms, np.ones(len(arms)))
    )
    truth = response.sum() * usual.sum() if across_days else always.sum()
    return added, truth / worlds.DAYS


def effect(name, X, y, unit, across_days, rng):
    """Return the table and the outcome under an effect, and its true total."""
    usual = pd.Series(y).groupby(X["interval"].to_numpy()).transform("mean").to_numpy()
    time = (X["interval"] / X["interval"].nunique()).to_numpy()
    response = unit * {"slow": 4 * fading(3), "two bumps": 2 * (at(1) + at(6))}.get(
        name, at(0)
    )
    if name == "rush and night":
        usual = 4 * usual * (1.0 * ((time > 0.65) & (time < 0.83)) - (time < 0.25))
    if name == "holidays":  # which are like a weekend, only more so
        days = X["day"].isin(rng.choice(X["day"].unique(), 2, replace=False))
        y = y + days * (X["forecast"] - 1.25 * usual).to_numpy() * 0.9
    if name == "a gain where it seldom runs":
        is_rare = time > 0.5
        keeps = rng.random(worlds.DAYS)[X["day"] - X["day"].min()] < 0.25
        X = X.assign(treatment=X["treatment"] * (keeps | ~is_rare))
        usual = 2 * usual * is_rare
    if name == "harm on a few days":
        days = X["day"].isin(rng.choice(X["day"].unique(), 4, replace=False))
        usual = -40 * usual * days.to_numpy() * (rng.random(len(y)) < 0.5)
    if name == "no forecast":
        X = X.assign(forecast=0.0)
    added, truth = planted(X["treatment"].to_numpy(float), usual, response, across_days)
    return X, np.asarray(y + added), truth


def setting(name, value):
    return lambda: patch(f"skcqte._models.lag.{name}", value)


def no_misfit():
    exact = replace(DEFAULT_PRIOR, misfit=0.0)
    return setting("open_horizon.posteriors", lambda x, _: posteriors(x, exact))()


PLAIN_RESIDUALS = property(lambda regression: regression.residuals)
# What is changed: the effect to try it under, and the change.
CHANGES = {
    "no whitening": ("at once", setting("noise.Noise.fit", lambda x, _: x.white())),
    "one autoregression for all hours": ("at once", setting("noise._POOLING", 1e6)),
    "erratic days count in full in the noise": (
        "harm on a few days",
        setting("noise._ERRATIC", 1e9),
    ),
    "no weekly effect": ("no forecast", setting("noise._MAX_WEEKLY", 0.0)),
    "no outlier days": ("holidays", setting("outliers._OUTLYING", np.inf)),
    "no types of day": ("holidays", setting("outliers._TYPES", 0)),
    "no variation by hour": ("rush and night", setting("hours._N_CURVES", 0)),
    "4 curves over the day": ("rush and night", setting("hours._N_CURVES", 4)),
    "no variation, even effect": ("at once", setting("hours._N_CURVES", 0)),
    "no balance of hours": (
        "a gain where it seldom runs",
        setting("problem.balance_hours", lambda _: 1.0),
    ),
    "plain residuals": (
        "slow",
        setting("least_squares.LeastSquares.deleted_residuals", PLAIN_RESIDUALS),
    ),
    "independent days": ("slow", setting("covariance.Sandwich._width", 1)),
    "exact shapes": ("two bumps", no_misfit),
}
OF_THE_NOISE = [
    "plain residuals",
    "independent days",
    "one autoregression for all hours",
]


def slow_z(lags):
    """Return the estimate of a slow response beside lag 0, in standard errors."""
    slow = members(lags.reach, int(lags.edges[-1]), DEFAULT_PRIOR.misfit).typical
    shapes = np.c_[np.eye(len(slow))[LEADS], slow]
    precision = shapes.T @ np.linalg.pinv(lags.covariance)
    covariance = np.linalg.inv(precision @ shapes)
    return (covariance @ precision @ lags.estimate)[1] / np.sqrt(covariance[1, 1])


def one_run(market, unit, seed):
    X, y, _ = worlds.draw(market, seed)
    model = worlds.model_for(market, X)
    cases = [(name, change) for change, (name, _) in CHANGES.items()]
    cases += [("none", change) for change in OF_THE_NOISE]
    cases += [(name, "") for name in dict(cases)]
    rows = []
    for name, change in cases:
        rng = np.random.default_rng(seed)
        size = unit * (name != "none")
        table, outcome, truth = effect(name, X, y, size, model.across_days, rng)
        with CHANGES[change][1]() if change else nullcontext():
            mean = model.solve(model.read(table, outcome), "mean")[0].work.mean
            total = mean.posteriors[0].mixture(mean.contrasts[0, :1])
        is_covered = abs(total.cdf(truth)[0] - 0.5) < 0.475
        error = (total.mean()[0] - truth) / (y.sum() / worlds.DAYS)
        rows.append([name, change, error, is_covered, slow_z(mean.estimates)])
    return pd.DataFrame(rows, columns=["effect", "change", "error", "covered", "z"])


def runs(study, market, unit):
    seeds = range(30_000, 30_000 + study.runs)
    return pd.concat(
        Parallel(study.jobs)(delayed(one_run)(market, unit, i) for i in seeds)
    )


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def main():
    files = {"hourly": "a CSV of timestamp and earnings by hour, as the only market"}
    numbers = {"unit": (0.02, "the effect to plant in it")}
    study = Study("ablation", __doc__, 300, 0, numbers=numbers, **files)
    units = {study.hourly: study.unit} if study.hourly else UNITS
    changes = pd.DataFrame({"effect": {k: v[0] for k, v in CHANGES.items()}})
    ratios = pd.DataFrame(index=["", *OF_THE_NOISE])
    for market, unit in units.items():
        label = worlds.label(market)
        cell = study.cell({"market": label}, runs, study, market, unit).fillna(
            {"change": ""}
        )
        found = cell.groupby(["effect", "change"]).agg(
            {"error": rms, "covered": "mean", "z": rms}
        )
        off = found.loc[list(zip(changes["effect"], changes.index, strict=True))]
        on = found.xs("", level="change").loc[changes["effect"]]
        changes[label] = [
            f"{a / b:.2f} ({percent(c)}, {percent(d)})"
            for a, b, c, d in zip(
                off["error"], on["error"], on["covered"], off["covered"], strict=True
            )
        ]
        ratios[label] = found.loc["none", "z"].map("{:.2f}".format)
    study.publish("ablation", changes.rename_axis("change").reset_index())
    ratios = ratios.rename({"": "as it is"}).rename_axis("covariance")
    study.publish("slow_errors", ratios.reset_index())


if __name__ == "__main__":
    main()
