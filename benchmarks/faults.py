"""How often the checks of an experiment speak up: on sound days, and on broken ones.

Each experiment is a stretch of real days under a new schedule, with a planted gain. The
days are the flights', or those of any hourly file with a column `timestamp`:

    python benchmarks/faults.py
    python benchmarks/faults.py --file hours.csv --outcome sales --region city
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import skcqte
from skcqte._settings.choices import FAULT_KINDS
from skcqte.datasets import load_flights
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning

DAY = pd.Timedelta(days=1)


def read_days(options):
    if options.file is None:
        table = load_flights().frame
        time = table["day"] + pd.to_timedelta(table["hour"], "h")
        return pd.DataFrame({"timestamp": time, "y": table["delay_minutes"]})
    table = pd.read_csv(options.file, parse_dates=["timestamp"])
    table = table.rename(columns={options.outcome: "y", options.region: "region"})
    return table.filter(["timestamp", "region", "y"])


def experiment(table, rng):
    """Return 14 to 28 days with a gain of up to 10%, and their schedule."""
    days = table["timestamp"].dt.floor("D").drop_duplicates().sort_values()
    n_days = rng.choice([14, 21, 28])
    first = rng.integers(len(days) - n_days + 1)
    hours = np.sort(table["timestamp"].dt.hour.unique())
    schedule = make_schedule(
        n_days, len(hours), design="drifting", switch_length=6, random_state=rng
    )
    starts = days.to_numpy()[first + schedule["day"]]
    schedule["timestamp"] = starts + pd.to_timedelta(hours[schedule["interval"]], "h")
    schedule = schedule[["timestamp", "treatment"]]
    rows = table.merge(schedule)
    rows["y"] = rows["y"] * (1 + rng.uniform(0, 0.1) * rows["treatment"])
    rows["day"] = (rows["timestamp"] - starts[0]) // DAY
    return rows, schedule


def one_day(rows, rng):
    return rows["day"] == rng.integers(1, rows["day"].max())


def late(rows, rng):
    return rows["day"] >= rng.integers(4, rows["day"].max() - 3)


def spike(rows, rng):
    size = rows["y"].sum() / (rows["day"].max() + 1)
    return rows.assign(y=rows["y"] + 2 * size * (rows.index == rng.choice(rows.index)))


def changed(column, change, where):
    return lambda rows, rng: rows.assign(
        **{column: rows[column].mask(where(rows, rng), change)}
    )


# Each way to break an export, with the kind of finding that it should give.
BREAKS = {
    "nothing": (None, lambda rows, rng: rows),
    "a flag that is off for a day": ("logged arm", changed("treatment", 0, one_day)),
    "a day of zeros": ("zeros", changed("y", 0, one_day)),
    "zeros for the days to come": ("zeros", changed("y", 0, late)),
    "cents from some day on": ("step", changed("y", lambda y: 100 * y, late)),
    "twice the level from some day on": ("step", changed("y", lambda y: 2 * y, late)),
    "one row with two days' worth": ("single value", spike),
    "a day that is missing": ("missing day", lambda r, rng: r[~one_day(r, rng)]),
}


def check(table, name, seed):
    rng = np.random.default_rng(seed)
    rows, schedule = experiment(table, rng)
    kind, spoil = BREAKS[name]
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        result = skcqte.analyze(
            spoil(rows, rng).drop(columns="day"),
            timestamp="timestamp",
            region="region" if "region" in rows else None,
            schedule=schedule,
            outcome="y",
            horizon="auto",
            quantiles="mean",
            resamples=99,
            seed=seed,
        )
    kinds = FAULT_KINDS if kind is None else [kind]
    found = [one for one in result.findings if one.kind in kinds]
    return bool(found), any(one.severity == "distrust" for one in found)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--file")
    parser.add_argument("--outcome")
    parser.add_argument("--region")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--sound", action="store_true", help="break nothing")
    options = parser.parse_args()
    table = read_days(options)
    seeds = range(options.seed, options.seed + options.runs)
    rates = {}
    for name in ["nothing"] if options.sound else BREAKS:
        found = Parallel(-1)(delayed(check)(table, name, seed) for seed in seeds)
        rates[name] = np.mean(found, axis=0)
    rates = pd.DataFrame(rates, ["reported", "distrusted"]).T
    print(rates.to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main()
