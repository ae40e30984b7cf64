"""Time and memory of `skcqte.analyze` on many events, beside DuckDB's own GROUP BY."""

import argparse
import tempfile
from itertools import product
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

import skcqte
from skcqte.design import make_schedule
from speed import in_new_process, show

DAYS = 28
CASES = {
    "a sum": {"outcome": "fare", "aggregate": "sum"},
    "a percentile": {"outcome": "fare:p90"},
    "its whole curve": {"outcome": "fare:p90"},
    "20 segments": {"outcome": "fare", "aggregate": "sum", "by": "area"},
}


def write(folder, n_events, kind, has_ids):
    for day in range(DAYS):
        ids = f", i + {day * n_events} AS trip_id" if has_ids else ""
        events = duckdb.sql(
            f"""SELECT TIMESTAMP '2025-05-05' + to_days({day})
                + to_seconds(i * 86400 // {n_events // DAYS}) AS time,
                'area ' || (hash(i) % 20) AS area,
                round(-10 * ln(1 - random()), 2) AS fare {ids}
            FROM range({n_events // DAYS}) AS t(i)"""
        )
        getattr(events, f"to_{kind}")(str(Path(folder, f"{day:02}.{kind}")))


def write_parts(folder, n_files):
    """Spread 100 events to a file over the days."""
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.integers(DAYS * 86_400, size=100 * n_files))
    time = pd.Timestamp("2025-05-05") + pd.to_timedelta(seconds, "s")
    events = pd.DataFrame({"time": time, "fare": rng.exponential(10, len(time))})
    for i in range(n_files):
        events[100 * i : 100 * (i + 1)].to_parquet(Path(folder, f"{i:05}.parquet"))


def analyze(folder, case):
    arms = make_schedule(DAYS, design="jittered", switch_length=8, random_state=0)
    times = pd.date_range("2025-05-05", periods=len(arms), freq="h")
    plan = arms[["treatment"]].assign(timestamp=times)
    options = {"timestamp": "time", "horizon": "auto", "quantiles": "mean", "seed": 0}
    result = skcqte.analyze(folder, schedule=plan, **options, **CASES[case])
    return result.distribution() if "curve" in case else result


def group_by(folder, kind):
    duckdb.execute("SET enable_progress_bar = false")
    rows = getattr(duckdb, f"read_{kind}")(str(Path(folder, "*")))
    return rows.aggregate("date_trunc('hour', time), sum(fare)").fetchall()


def measure(call):
    script = (
        f"from events import *; from speed import *; print(timed(lambda: {call}), "
        "peak_memory())"
    )
    return list(in_new_process(script))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", nargs="+", type=int, default=[10**7, 10**8])
    parser.add_argument("--parts", nargs="*", type=int, default=[1000, 10_000])
    options = parser.parse_args()
    rows = {}
    for n_events, kind, has_ids in product(
        options.events, ("parquet", "csv"), (False, True)
    ):
        with tempfile.TemporaryDirectory() as folder:
            write(folder, n_events, kind, has_ids)
            if has_ids:
                call = f"analyze({folder!r}, 'a sum')"
                rows[n_events, kind, "a sum, with ids"] = measure(call)
                continue
            rows[n_events, kind, "DuckDB"] = measure(f"group_by({folder!r}, {kind!r})")
            for case in CASES if kind == "parquet" else ["a sum"]:
                rows[n_events, kind, case] = measure(f"analyze({folder!r}, {case!r})")
    for n_files in options.parts:
        with tempfile.TemporaryDirectory() as folder:
            write_parts(folder, n_files)
            call = f"analyze({folder!r}, 'a sum')"
            rows[100 * n_files, "parquet", f"{n_files:,} files"] = measure(call)
    show("Each in a new process", pd.DataFrame(rows, ["seconds", "peak MB"]).T)


if __name__ == "__main__":
    main()
