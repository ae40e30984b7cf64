"""The whole decision: beside the usual methods, with guardrails, and after a look.

The days are those of a generated market, unless a file is given. The percentile's are
the departures of nycflights13. Run it again to resume.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import skcqte
from cached import GUARDRAILS, hourly_history
from common import Study, percent
from comparison import platforms
from planted import at, departures, experiment, fading
from skcqte._models.designs import draw_schedule
from skcqte.design import make_schedule
from skcqte.design._decision import days_needed
from skcqte.preprocessing import SeasonalForecast

BORROWED = at(0) - fading(2)
EFFECTS = {
    "real 1%": 0.01 * at(0),
    "real 2%": 0.02 * at(0),
    "borrowed 2%": 0.02 * BORROWED,
    "borrowed 8%": 0.08 * BORROWED,
}


def stretch(path, rng, n_days):
    """Return four weeks of history, and the days after them."""
    table = hourly_history(path)
    start = 24 * rng.integers(28, len(table) // 24 - n_days + 1)
    return table[start - 672 : start], table[start : start + 24 * n_days]


def default_arms(n_days, rng):
    arms = draw_schedule((24, 1, n_days), 8, "drifting", None, rng, slowest=1.25)
    return arms[:, 0].T.ravel().astype(int)


def with_effect(rows, column, response):
    usual = rows.groupby(rows["time"].dt.hour)[column].transform("mean")
    added = lfilter(response, [1], rows["treatment"]) * usual
    return rows.assign(**{column: rows[column] + added})


def analyse(rows, past, seed, resamples, **settings):
    usual = {"timestamp": "time", "treatment": "treatment", "outcome": "y"}
    usual |= {"horizon": "auto", "quantiles": "mean", "history": past}
    with warnings.catch_warnings(action="ignore"):
        return skcqte.analyze(rows, seed=seed, resamples=resamples, **usual | settings)


def ships(result):
    return result.decision.action == "ship"


def rival(seed, path, resamples, window):
    """Say under which effects a method ships. A `window` of 0 is this package's."""
    rng = np.random.default_rng([1, seed])
    past, rows = stretch(path, rng, 28)
    if not window:
        rows = rows.assign(treatment=default_arms(28, rng))
        return {
            name: ships(analyse(with_effect(rows, "y", one), past, seed, resamples))
            for name, one in EFFECTS.items()
        }
    X = make_schedule(28, design="coin_flip", switch_length=window, random_state=rng)
    before = X.assign(day=X["day"] - 28)
    X["forecast"] = SeasonalForecast().fit(before, past["y"].to_numpy()).predict(X)
    rows = rows.assign(treatment=X["treatment"].to_numpy())
    burn_in = window // 2 if window > 2 else 0
    outcomes = {
        k: with_effect(rows, "y", v)["y"].to_numpy() for k, v in EFFECTS.items()
    }
    return {k: platforms(X, y, window, burn_in)[1] > 0 for k, y in outcomes.items()}


def rival_on_flights(seed, _, resamples, window):
    """Do the same on real days of flights, with effects ten times as large."""
    rng = np.random.default_rng([6, seed])
    design = {"design": "coin_flip", "switch_length": window}
    if not window:
        design = {"design": "drifting", "switch_length": 5}
    X, y = experiment((None, "delay"), rng, **design)
    arms = X["treatment"].to_numpy().reshape(28, 14)
    # Row t says where its gain is paid back. The day's last hour borrows nothing.
    later = np.triu(toeplitz(fading(2)[:14]))
    moved = np.eye(14) - later / np.maximum(later.sum(axis=1, keepdims=True), 1e-9)
    moved[-1] = 0
    found = {}
    for name, response in EFFECTS.items():
        gains = 10 * response[0] * arms * y.mean(axis=0)[:, 0]
        outcome = y.ravel() + (gains @ moved if "borrowed" in name else gains).ravel()
        if window:
            burn_in = window // 2 if window > 2 else 0
            is_gain = platforms(X, outcome, window, burn_in)[1] > 0
        else:
            keys = {"timestamp": None, "day": "day", "interval": "interval"}
            rows = X.assign(y=outcome)
            is_gain = ships(
                analyse(rows, None, seed, resamples, covariates="forecast", **keys)
            )
        found[name.replace("%", "0%")] = is_gain
    return found


def guarded(seed, path, resamples):
    rng = np.random.default_rng([2, seed])
    past, rows = stretch(path, rng, 28)
    rows = rows.assign(treatment=default_arms(28, rng))
    gained = with_effect(rows, "y", 0.02 * at(0))
    how = past, seed, resamples
    every = ["y", *GUARDRAILS]
    alone = analyse(gained, *how)
    beside = analyse(gained, *how, outcome=every)
    bounds = (one.decisions().iloc[0][["low", "high"]] for one in (alone, beside))
    harmed = with_effect(gained, "a", -0.03 * at(0))
    margin = analyse(harmed, *how, outcome=["y", "a"], guardrail_margin=3).decisions()
    return {
        "a real 2% ships, alone": ships(alone),
        "it ships beside three guardrails": ships(beside),
        "its interval is the same": pd.Series.equals(*bounds),
        "no effect ships beside them": ships(analyse(rows, *how, outcome=every)),
        "a guardrail harmed by its margin passes": margin["verdict"].iloc[1]
        == "within margin",
    }


def extended(seed, path, resamples):
    rng = np.random.default_rng([3, seed])
    past, rows = stretch(path, rng, 56)
    rows = rows.assign(treatment=default_arms(56, rng))
    found = {}
    for horizon in ("auto", 2):
        how = past, seed, resamples
        first = analyse(rows[:672], *how, horizon=horizon).decisions().iloc[0]
        last = first
        if first["verdict"] == "open":
            longer = analyse(rows, *how, horizon=horizon, extended_from=28)
            last = longer.decisions().iloc[0]
        found[f"a false verdict after extending, horizon {horizon}"] = last["gain"] != 0
    return found


def chance(seed, path, resamples):
    """Draw a total with a spread of 2%, which comes at once, slowly or late."""
    rng = np.random.default_rng([4, seed])
    past, rows = stretch(path, rng, 28)
    size = rng.normal(0, 0.02)
    shape = [at(0), fading(2), at(4)][seed % 3]
    rows = with_effect(rows.assign(treatment=default_arms(28, rng)), "y", size * shape)
    row = analyse(rows, past, seed, resamples).decisions().iloc[0]
    return {"stated": row["chance_better"], "better": size > 0}


def sized_metric(path, kind):
    """Return a history, its plan's settings, and the column and size of a gain."""
    if kind == "percentile":
        events = departures(7, 20).sort_values("time")
        seconds = np.random.default_rng(0).integers(60, size=len(events))
        table = pd.DataFrame({"time": events["time"] + pd.to_timedelta(seconds, "s")})
        table = table.assign(y=events["delay"] + 30.0, a=1.0)
        settings = {"outcome": ["y:p90", "a"], "lower_is_better": "y:p90", "effect": 15}
        return table, settings | {"aggregate": "sum", "guardrail_margin": 4}
    table = hourly_history(path)[: 24 * 175]
    noise = np.random.default_rng(0).normal(1, 0.03, len(table))
    table = table.assign(orders=(table["y"] ** 0.8 * noise).round())
    outcome, effect = ("y", 4 if path else 2) if kind == "sum" else ("y/orders", 2)
    return table, {"outcome": [outcome, "a"], "effect": effect, "guardrail_margin": 5}


def plan_length(study, kind):
    """Plan, and plan again for the length that the plan asks for, as a user would."""
    table, settings = sized_metric(study.file, kind)
    longest = table["time"].dt.date.nunique() - 56
    days = 28
    for _ in range(2):
        how = {"days": days, "runs": max(2 * study.runs // 3, 2), "jobs": study.jobs}
        plan = skcqte.plan(table, timestamp="time", seed=0, **how, **settings)
        metrics = plan.recommendation.metrics
        needed = days_needed(metrics, 0.8)
        days = int(np.clip(needed, 14, longest))
    found = plan.recommendation
    best = found.alternatives.query("recommended").iloc[0]
    hardest = best.filter(like="detectable_").idxmax().removeprefix("detectable_")
    return pd.DataFrame(
        {
            "days": [days],
            "needed": needed,
            "design": found.design,
            "run": found.switch_length,
            "speed": hardest,
        }
    )


def at_length(seed, path, resamples, kind, days, design, run, speed):
    """Plant the plan's effect with the shape that it finds least easily."""
    rng = np.random.default_rng([5, seed])
    table, settings = sized_metric(path, kind)
    day = table["time"].dt.normalize()
    start = rng.choice(day.unique()[28 : day.nunique() - days + 1])
    since = (day - start).dt.days
    past, rows = table[since.between(-28, -1)], table[since.between(0, days - 1)]
    first, m = (7, 14) if kind == "percentile" else (0, 24)
    slowest = 1.25 if (m, run) == (24, 8) else 1.0
    arms = draw_schedule((m, 1, days), run, design, None, rng, slowest=slowest)[:, 0].T
    reach = m // 3
    response = {"fast": at(0), "slow": fading(3 * reach / 8), "late": at(reach // 2)}[
        speed
    ]
    arrived = 1.0 if m == 24 else response.cumsum()[:m].mean()
    late = lfilter(response, [1], arms if m < 24 else arms.ravel()).reshape(arms.shape)
    slot = since[rows.index], rows["time"].dt.hour - first
    gain = settings.pop("effect") / 100 * (-1 if m < 24 else 1) / arrived
    rows = rows.assign(
        treatment=arms[slot].astype(int), y=rows["y"] * (1 + gain * late[slot])
    )
    result = analyse(rows, past, seed, resamples, **settings)
    return {f"the decision is to ship at a plan's length, for a {kind}": ships(result)}


def runs(study, one_run, *args, times=1):
    tasks = (
        delayed(one_run)(seed, study.file, study.resamples, *args)
        for seed in range(times * study.runs)
    )
    return pd.DataFrame(Parallel(study.jobs)(tasks))


def main():
    about = "an hourly CSV with timestamp and earnings"
    study = Study("decisions", __doc__, 300, 199, file=about)

    def cell(name, one_run, *args, **more):
        found = study.cell({"name": name}, runs, study, one_run, *args, **more)
        return found.drop(columns="name")

    methods = {
        "skcqte": 0,
        "2-hour coin flips": 2,
        "4-hour coin flips, burn-in of 2": 4,
        "8-hour coin flips, burn-in of 4": 8,
    }
    for title, one_run in {"rivals": rival, "rivals_flights": rival_on_flights}.items():
        cells = {k: cell(f"{title} {k}", one_run, v) for k, v in methods.items()}
        rates = pd.DataFrame({name: one.mean() for name, one in cells.items()})
        study.publish(title, rates.T.map(percent).reset_index(names="method"))

    rates = [cell("guarded", guarded).mean(), cell("extended", extended).mean()]
    for kind in ("sum", "ratio", "percentile")[: 2 if study.file else 3]:
        plan = study.cell({"name": f"plan {kind}"}, plan_length, study, kind).iloc[0]
        how = kind, plan["days"], plan["design"], plan["run"], plan["speed"]
        rates.append(cell(kind, at_length, *how).mean())
    table = pd.concat(rates).map(percent).rename("per cent")
    study.publish("decisions", table.rename_axis("what happens").reset_index())

    drawn = cell("chance", chance, times=3).dropna()
    bins = pd.cut(drawn["stated"], [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1])
    table = drawn.groupby(bins, observed=True).mean().apply(lambda x: x.map(percent))
    table = table.set_axis(["mean chance stated", "truly gains"], axis=1)
    study.publish("chance", table.assign(runs=bins.value_counts()))


if __name__ == "__main__":
    main()
