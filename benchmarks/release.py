"""Set this checkout beside another release: the same answers, and the time for each.

    git worktree add ../earlier <commit>
    python benchmarks/release.py ../earlier

Each side runs in processes of its own, and the two take turns.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
ROUNDING = 1e-7  # of a column's largest value


def answers(names=None):
    """Return the tables that each case gives, by the case's name and the table's."""
    import cases

    if unknown := set(names or []) - set(cases.ANALYSES) - set(cases.PLANS):
        raise SystemExit(f"cases.py has no case named {sorted(unknown)}.")
    found = {}
    for name, run in cases.ANALYSES.items():
        if names and name not in names:
            continue
        result = run()
        decision = [result.decision.action, result.decision.arm]
        found[name, "decision"] = pd.DataFrame([decision])
        found[name, "verdicts"] = result.decisions().drop(columns="assumes")
        kinds = sorted((one.kind, one.severity) for one in result.findings)
        found[name, "findings"] = pd.DataFrame(kinds)
        for table in ("summary", "segments", "sources", "looks"):
            try:
                rows = getattr(result.scorecard, table)()
            except ValueError:  # this case has no such table
                continue
            found[name, table] = rows.drop(columns="assumes", errors="ignore")
    for name, run in cases.PLANS.items():
        if names and name not in names:
            continue
        plan = run()
        found[f"plan: {name}", "schedule"] = plan.schedule
        found[f"plan: {name}", "alternatives"] = plan.alternatives
    return found


def seconds(name):
    """Return the CPU time of a job, in a process that has compiled its loops."""
    import cases

    def default_plan(**settings):
        past = cases.windows(175).drop(columns="arm")
        options = {"days": None, "runs": None} | settings
        return cases.plan(past, outcome="requests", **options)

    job = {
        "a year, the mean and three quantiles": cases.year(),
        "a year, the mean alone": cases.year("mean"),
        "the default plan": default_plan,
    }[name]
    job(**{"runs": 2} if job is default_plan else {"resamples": 2})
    start = time.process_time()
    job()
    return time.process_time() - start


def run_python(checkout, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    subprocess.run(
        [sys.executable, *arguments],
        cwd=HERE,
        env=environment,
        check=True,
        stdout=subprocess.DEVNULL,
    )


def call(checkout, function, *arguments):
    """Call a function of this file under another checkout's skcqte."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "result"))
        script = f"import release; release.store({path!r}, {function!r}, *{arguments})"
        run_python(checkout, "-c", script)
        return pickle.loads(Path(path).read_bytes())


def store(path, function, *arguments):
    from skcqte.exceptions import DesignWarning

    warnings.simplefilter("ignore", DesignWarning)  # they are compared as findings
    Path(path).write_bytes(pickle.dumps(globals()[function](*arguments)))


def difference(ours, theirs):
    """Return the largest gap as a share of its column, or infinity if labels differ."""
    if ours is None or theirs is None or ours.shape != theirs.shape:
        return np.inf
    ours = ours.reset_index()
    theirs = theirs.reset_index()
    numbers = ours.select_dtypes("float").columns
    if not ours.drop(columns=numbers).equals(theirs.drop(columns=numbers)):
        return np.inf
    a = ours[numbers].to_numpy()
    b = theirs[numbers].to_numpy()
    finite = np.isfinite(b)
    if not np.array_equal(a[~finite], b[~finite], equal_nan=True):
        return np.inf
    b = np.where(finite, b, 0)
    gaps = np.abs(np.where(finite, a, 0) - b) / (np.abs(b).max(0, initial=0) + 1e-300)
    return np.nan_to_num(gaps, nan=np.inf).max(initial=0)


def compare_answers(other, names):
    ours = call(HERE.parent, "answers", names)
    theirs = call(other, "answers", names)
    gaps = pd.Series({k: difference(ours.get(k), theirs.get(k)) for k in ours | theirs})
    by_case = gaps.groupby(level=0, sort=False).max()
    print(f"The largest difference in each case\n{by_case.map('{:.1e}'.format)}")
    differing = list(gaps.index[gaps > ROUNDING])
    print(f"Beyond rounding: {differing or 'none'}", flush=True)
    return not differing


def help_seconds(checkout):
    start = time.perf_counter()
    run_python(checkout, "-m", "skcqte", "--help")
    return time.perf_counter() - start


def compare_times(other, rounds):
    sides = {"this": HERE.parent, "the other": other}
    jobs = [
        "a year, the mean and three quantiles",
        "a year, the mean alone",
        "the default plan",
    ]
    times = []
    for _ in range(rounds):
        for job in jobs:
            times += [(job, k, call(path, "seconds", job)) for k, path in sides.items()]
        times += [("--help", k, help_seconds(path)) for k, path in sides.items()]
    table = pd.DataFrame(times, columns=["job", "side", "seconds"])
    best = table.pivot_table("seconds", "job", "side", "min", sort=False)
    best["ratio"] = best["this"] / best["the other"]
    print(f"\nSeconds of CPU, or for --help on the clock\n{best.round(2)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("other", type=Path, help="a checkout of another release")
    parser.add_argument("--rounds", type=int, default=3, help="of timing; 0 for none")
    parser.add_argument("--cases", nargs="+", help="names in cases.py: by default all")
    options = parser.parse_args()
    agree = compare_answers(options.other.resolve(), options.cases)
    if options.rounds:
        compare_times(options.other.resolve(), options.rounds)
    sys.exit(not agree)
