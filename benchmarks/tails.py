"""Bad days, the typical hour, low earners and whole curves, against known truths.

Each policy is a function of the real days, which owes nothing to the models. A run's
truth comes from its own days under both policies. Run it again to resume.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

import drivers
import questions
import skcqte
from common import Study, percent
from planted import KEYS, at, experiment, fading, real_days, table_of
from skcqte import DistributedLagRegressor, QuantileEffectTest, Scorecard
from skcqte.design import make_schedule

DAYS = 28


def worst_quarter(y, usual, scale):
    level = y.sum(axis=1) / usual.sum(axis=1)
    change = np.where(level <= np.quantile(level, 0.25), -0.03, 0.018)
    return y * (1 + scale * change[:, None])


# What each does to the days y, given what is usual for their weekday and hour.
OF_DAYS = {
    "departures shrink by 40%": lambda y, usual, _: usual + 0.6 * (y - usual),
    "half of each shortfall is made up": lambda y, u, _: y + np.maximum(u - y, 0) / 2,
    "a gain, and a loss on the worst quarter": worst_quarter,
    "the same gain on all days": lambda y, _, scale: y + 0.02 * scale * y.mean(axis=0),
}
# What each multiplies the hours by, and the typical hour's true change.
OF_HOURS = {
    "none": (lambda rng, n, scale: np.ones(n), 0),
    "noise alone": (lambda rng, n, scale: rng.normal(1, 0.05 * scale, n), 0),
    "a gain, with crashes": (
        lambda rng, n, scale: 1.02 * np.where(rng.random(n) < 0.04, 0.4, 1),
        0.02,
    ),
}


def draw(source, seed, **design):
    """Return a table with arms, its days with no policy, and what is usual for them."""
    design = {"design": "drifting", "switch_length": 8} | design
    X, y = experiment(source, seed, **design)
    days = real_days(*source)[..., 0]
    weekly = np.array([days[k::7].mean(axis=0) for k in range(7)])
    return X.drop(columns="region"), y[..., 0], weekly[X["day"].unique() % 7]


def scored(source, X, y, metrics, horizon, seed, resamples):
    model = DistributedLagRegressor(
        "mean",
        horizon=horizon,
        across_days=source[0] is not None,
        covariates=["forecast"],
        **KEYS,
    )
    test = QuantileEffectTest(model, n_resamples=resamples, random_state=seed)
    return Scorecard(test, metrics).analyse(X, pd.DataFrame({"y": y.ravel()}))


def days_run(seed, source, scale, policy, horizon, resamples):
    X, old, usual = draw(source, seed)
    new = OF_DAYS[policy](old, usual, scale)
    y = np.where(X["treatment"].to_numpy().reshape(old.shape), new, old)
    card = scored(
        source, X, y, ["y:day:p10", "y:day:p90", "y"], horizon, seed, resamples
    )
    size = old.sum(axis=1).mean()

    def truth(quantiles):
        ends = (np.quantile((x - usual).sum(axis=1), quantiles) for x in (new, old))
        return np.subtract(*ends)

    low, high, mean = card.summary().xs("total", level="effect").to_dict("records")
    true_mean = (new - old).sum(axis=1).mean()
    curve = card.distribution("y:day:p10").droplevel(["outcome", "arm"])
    along = pd.Series(truth(curve.index), curve.index)
    found = {"band": float(along.between(curve["low"], curve["high"]).all())}
    for name, row, true in zip(
        ("p10", "p90"), (low, high), truth([0.1, 0.9]), strict=True
    ):
        found |= {
            f"{name} true gap": (true - true_mean) / size,
            f"{name} gap": (row["estimate"] - mean["estimate"]) / size,
            f"{name} covered": float(row["ci_low"] <= true <= row["ci_high"]),
            f"{name} apart": float(
                not row["ci_low"] <= mean["estimate"] <= row["ci_high"]
            ),
        }
    return found


def typical_run(seed, source, scale, policy, horizon, resamples):
    X, y, _ = draw(source, seed)
    change, truth = OF_HOURS[policy]
    factors = change(np.random.default_rng([seed, 1]), y.size, scale)
    y = y.ravel() * np.where(X["treatment"], factors, 1)
    card = scored(source, X, y, ["y:typical", "y"], horizon, seed, resamples)
    typical, mean = card.decisions().to_dict("records")
    return {
        "error": typical["relative"] - truth,
        "the mean's error": mean["relative"] - truth,
        "own error": typical["estimate"] - truth * typical["baseline"],
        "the mean's own error": mean["estimate"] - truth * mean["baseline"],
        "covered": float(typical["relative_low"] <= truth <= typical["relative_high"]),
        "named": float(any(one.kind == "few hours" for one in card.findings_)),
    }


def covers_curve(card, old, new):
    curve = card.distribution().droplevel(["outcome", "arm"])
    truth = np.quantile(new, curve.index) - np.quantile(old, curve.index)
    return float(((curve["low"] <= truth) & (truth <= curve["high"])).all())


def events_run(seed, resamples):
    rows, plan, arm = questions.trial(seed)
    change, lateness = questions.EFFECTS["the tail alone, late"]
    old = rows["delay"] + np.random.default_rng(seed).uniform(-0.5, 0.5, len(rows))
    seen, new = (np.where(one, change(old), old) for one in arm(lateness))
    card = questions.analyze(
        rows.assign(delay=seen), plan, seed, resamples, "delay:p90", "p90"
    )
    return {"band": covers_curve(card, old, new)}


def drivers_run(seed, resamples):
    arms = make_schedule(DAYS, 1, design="coin_flip", random_state=seed)["treatment"]
    trips, old, new = (drivers.trips(x, seed) for x in (arms, 0 * arms, 0 * arms + 1))
    options = {"timestamp": "time", "treatment": "arm", "horizon": "auto", "seed": seed}
    with warnings.catch_warnings(action="ignore"):
        result = skcqte.analyze(
            trips, outcome="fare:driver:p10", resamples=resamples, **options
        )
    old, new = map(drivers.daily_totals, (old, new))
    truth = new.quantile(0.1) - old.quantile(0.1)
    row = result.decisions().iloc[0]
    return {
        "covered": float(row["low"] <= truth <= row["high"]),
        "ships": float(result.decision.action == "ship"),
        "band": covers_curve(result, old, new),
    }


def planned(study, source, metric):
    """Return the design that a plan chooses on all the days, with what it detects."""
    days = real_days(*source)
    table = table_of(0, len(days), days.shape[1:]).assign(y=days.ravel())
    plan = skcqte.plan(
        table,
        day="day",
        interval="interval",
        outcome=[metric, "y"],
        reach=8,
        across_days=source[0] is not None,
        days=DAYS,
        runs=2 * study.runs // 3,
        jobs=study.jobs,
        seed=0,
    )
    return plan.recommendation.alternatives.query("recommended")


def planned_run(seed, source, metric, best, speed, resamples):
    design = {name: best[name] for name in ("design", "switch_length")}
    X, y, _ = draw(source, seed, **design)
    response = {"fast": at(0), "slow": fading(3), "late": at(4)}[speed]
    arms = X["treatment"].to_numpy(float).reshape(1 if source[0] else DAYS, -1)
    shares = lfilter(response, [1], [arms, np.ones(arms.shape)]).reshape(2, *y.shape)
    arrived = np.average(shares[1].mean(axis=0), weights=y.mean(axis=0))
    y = y * (1 + best[f"detectable_{speed}"] / arrived * shares[0])
    card = scored(source, X, y, [metric, "y"], "auto", seed, resamples)
    return {"verdict": float(card.decisions()["gain"].iloc[0] > 0)}


def runs(study, function, *args):
    seeds = range(40_000, 40_000 + study.runs)
    tasks = (delayed(function)(seed, *args, study.resamples) for seed in seeds)
    return pd.DataFrame(Parallel(study.jobs)(tasks))


def cells(study, name, function, source, policies, horizons):
    for policy, horizon in itertools.product(policies, horizons):
        labels = {"policy": policy, "horizon": horizon}
        how = function, source, study.scale, policy, horizon
        cell = study.cell({"study": name, **labels}, runs, study, *how)
        yield labels, cell.drop(columns=["study", *labels])


def bad_days(study, source):
    rows = []
    for labels, cell in cells(study, "days", days_run, source, OF_DAYS, (2, "auto")):
        means = cell.mean().map(percent)
        rows.append({**labels, **means.drop("band"), "band": means["band"]})
    study.publish("bad_days", pd.DataFrame(rows))


def typical_hour(study, source):
    rows = []
    for labels, cell in cells(
        study, "hour", typical_run, source, OF_HOURS, (4, "auto")
    ):
        errors = np.sqrt((cell**2).mean())
        ratios = {
            "error, relative": errors["error"] / errors["the mean's error"],
            "error, in units": errors["own error"] / errors["the mean's own error"],
        }
        rates = cell[["covered", "named"]].mean().map(percent)
        rows.append({**labels, **{k: f"{v:.2f}" for k, v in ratios.items()}, **rates})
    study.publish("typical_hour", pd.DataFrame(rows))


def plans(study, source):
    rows = []
    for metric in ("y:day:p10", "y:typical"):
        best = study.cell(
            {"plan": metric[2:].replace(":", " ")}, planned, study, source, metric
        )
        best = best.iloc[0]
        hardest = best.filter(like="detectable_").astype(float).idxmax().split("_")[1]
        for speed in dict.fromkeys(["fast", hardest]):
            labels = {"metric": best["plan"], "response": speed}
            cell = study.cell(
                labels, runs, study, planned_run, source, metric, best, speed
            )
            size, rate = best[f"detectable_{speed}"], cell["verdict"].mean()
            rows.append(
                {**labels, "detectable": percent(size), "verdict": percent(rate)}
            )
    study.publish("tail_plans", pd.DataFrame(rows))


def events_and_units(study):
    events, units = (
        study.cell({"study": one.__name__}, runs, study, one).mean(numeric_only=True)
        for one in (events_run, drivers_run)
    )
    rates = {
        "departures: the band covers the whole curve": events["band"],
        "drivers: the 10th percentile is covered": units["covered"],
        "drivers: it ships": units["ships"],
        "drivers: the band covers the whole curve": units["band"],
    }
    table = pd.Series(rates, name="per cent").map(percent).rename_axis("case")
    study.publish("events_and_units", table.reset_index())


if __name__ == "__main__":
    files = {
        "hourly": "a CSV of timestamp and earnings by hour, in place of the flights"
    }
    numbers = {"scale": (8.0, "of the planted gains and noise: 1 for a quiet market")}
    study = Study("tails", __doc__, runs=300, resamples=199, numbers=numbers, **files)
    source = (study.hourly, "earnings") if study.hourly else (None, None)
    bad_days(study, source)
    typical_hour(study, source)
    plans(study, source)
    if not study.hourly:
        events_and_units(study)
