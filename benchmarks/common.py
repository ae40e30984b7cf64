"""What the simulation studies share: histories, flags, and cells kept on disk."""

import argparse
import sys
import warnings
from pathlib import Path

import pandas as pd

from skcqte import TemporalVCDP
from skcqte.datasets import load_flights, make_switchback
from skcqte.exceptions import DesignWarning

EFFECTS = ["total", "direct", "indirect"]
QUANTILES = (0.2, 0.5, 0.8)


def histories():
    """Return a model, a table and an outcome for each history with no experiment."""
    rides = make_switchback(68, direct_effect=0, state_effect=0, random_state=0)
    flights = TemporalVCDP(
        day="day", interval="hour", states=["backlog"], covariates=["scheduled"]
    )
    return {
        "rides": (
            TemporalVCDP(day="day", interval="interval"),
            rides.data.drop(columns="treatment"),
            rides.target,
        ),
        "flights": (flights, *load_flights(return_X_y=True)),
    }


class Study:
    """The command line of a study, and the folder from which it resumes."""

    def __init__(self, name, description, runs, resamples, numbers=None, **files):
        parser = argparse.ArgumentParser(description=description)
        for flag, (default, about) in (numbers or {}).items():
            parser.add_argument(f"--{flag}", type=float, default=default, help=about)
        for flag, about in files.items():
            parser.add_argument(f"--{flag}", type=Path, help=about)
        parser.add_argument(
            "--quick", action="store_true", help="4 runs of 39 resamples"
        )
        parser.add_argument("--runs", type=int, default=runs, help="for each case")
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument(
            "--output", type=Path, default=Path(__file__).parent / "output"
        )
        options = parser.parse_args()
        self.runs = 4 if options.quick else options.runs
        self.resamples = 39 if options.quick else resamples
        self.jobs = options.jobs
        given = {flag: getattr(options, flag) for flag in files}
        vars(self).update(given, **{x: getattr(options, x) for x in numbers or {}})
        name = "-".join([name, *(path.stem for path in given.values() if path)])
        self.folder = options.output / f"{name}-{self.runs}x{self.resamples}"
        (self.folder / "cells").mkdir(parents=True, exist_ok=True)
        warnings.simplefilter("ignore", DesignWarning)  # few days are the subject here

    @property
    def settings(self):
        return {
            "n_runs": self.runs,
            "n_resamples": self.resamples,
            "n_jobs": self.jobs,
            "random_state": 0,
        }

    def cell(self, labels, compute, *args, **kwargs):
        """Return a table with `labels` added, computed unless an earlier run has."""
        path = self.folder / "cells" / ("-".join(map(str, labels.values())) + ".csv")
        if not path.exists():
            print("running", path.stem, file=sys.stderr)
            compute(*args, **kwargs).to_csv(path.with_suffix(".part"), index=False)
            path.with_suffix(".part").replace(path)
        return pd.read_csv(path).assign(**labels)

    def publish(self, name, table):
        table.to_csv(self.folder / f"{name}.csv", index=False)
        print(f"\n{name}\n{table.to_string(index=False)}")


def percent(rate):
    return f"{100 * rate:.1f}"


def spread(rates):
    return f"{percent(rates.min())} to {percent(rates.max())}"
