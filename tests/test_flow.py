"""One way through: what is shared is computed once, and imports follow the data."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcqte
from events import QUICK, hours
from helpers import lagged, market, may_warn, run
from skcqte import DistributedLagRegressor, Finding
from skcqte._models.lag.open_horizon import OpenHorizon
from skcqte._models.lag.timeline import Timeline
from skcqte._panel.layout import Layout

PACKAGE = Path(skcqte.__file__).parent


@pytest.fixture
def calls(monkeypatch):
    """Count the readings of a table and of its schedule, and list the posteriors."""
    counts = Counter()
    posteriors = []

    def spy(cls, name):
        original = getattr(cls, name)

        def counted(*arguments, **keywords):
            counts[cls.__name__] += 1
            found = original(*arguments, **keywords)
            if cls is OpenHorizon:
                posteriors.append(found.estimates.estimate.tobytes())
            return found

        monkeypatch.setattr(cls, name, counted)

    spy(Layout, "learn")
    spy(Timeline, "read")
    spy(OpenHorizon, "fit")
    return counts, posteriors


@may_warn("single value")
@pytest.mark.parametrize("has_spikes", [False, True])
@pytest.mark.parametrize("horizon", ["auto", 2])
@pytest.mark.parametrize(
    ("outcomes", "by", "n_posteriors"),
    [
        (["sales", "other"], None, 2),
        (["sales/other", "other"], None, 2),  # the denominator is the second's mean
        (["sales", "other"], "week", 2 + 2),  # each is fitted once more, to be split
    ],
)
def test_one_panel_and_no_posterior_twice(
    calls, has_spikes, horizon, outcomes, by, n_posteriors
):
    table = hours(length=8)
    table["other"] = np.random.default_rng(1).normal(50, 2, len(table))
    table["other"] = table["other"].clip(48, 52)
    table["sales"] = table["sales"].rank() % 7 + 100
    if has_spikes:
        table.loc[100, ["sales", "other"]] = [160, 70]
    n_posteriors += 2  # each metric's quantiles rest on one robust fit
    options = QUICK | {"horizon": horizon, "quantiles": ["mean", 0.1, 0.5, 0.9]}
    options["accept"] = "single value"  # to weigh it would take a fit without it
    skcqte.analyze(table, treatment="arm", outcome=outcomes, by=by, **options)
    counts, posteriors = calls
    assert counts == {"Layout": 1, "Timeline": 1, "OpenHorizon": n_posteriors}
    assert len(set(posteriors)) == n_posteriors - 2 * (by is not None)


@may_warn("absent rows")
def test_analyze_and_its_estimators_are_one_computation():
    table = hours(length=8).drop(index=[40, 300])
    table["other"] = np.random.default_rng(1).normal(50, 2, len(table))
    options = QUICK | {"horizon": "auto", "quantiles": ["mean", 0.25]}
    result = skcqte.analyze(
        table, treatment="arm", outcome=["sales", "sales/other"], **options
    )
    X = pd.DataFrame(
        {"day": table["time"].dt.floor("D"), "interval": table["time"].dt.hour}
    )
    X["arm"] = table["arm"]
    before = result.summary()
    sweep = result.scorecard.estimators_["sales"]
    alone = run(sweep.estimators_[1].estimator, X, table["sales"])
    assert_allclose(alone.summary(), sweep.estimators_[1].summary())
    assert_allclose(alone.predict(X), sweep.predict(X)[:, 1])
    assert_allclose(
        result.scorecard.fit(X, table[["sales", "other"]]).summary(), before
    )


@may_warn("mine")
def test_a_subclass_keeps_its_own_checks():
    class Wary(DistributedLagRegressor):
        def diagnose(self, result):
            return [Finding("Not on a Friday.", "mine", "distrust")]

    assert not run(Wary(**lagged().get_params()), *market(0)).trusted_


def mapped():
    """Return each name in the manual's map of the code, with the number of its row."""
    text = (Path(__file__).parents[1] / "doc" / "contributing.rst").read_text()
    cells = re.findall(r"^   \* - (.*)", text, flags=re.MULTILINE)
    return {n: i for i, cell in enumerate(cells) for n in re.findall(r"`(\w+)`", cell)}


def test_the_map_matches_the_folders_and_imports_follow_it():
    rows = mapped()
    files = [p for p in PACKAGE.rglob("*.py") if not p.match("skcqte/__*__.py")]
    homes = {path: Path(path.relative_to(PACKAGE).parts[0]).stem for path in files}
    assert set(rows) == set(homes.values())
    forward = []
    for path, home in homes.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("skcqte"):
                inner = node.module.split(".")[1:2] or [one.name for one in node.names]
                forward += [(path.name, n) for n in inner if rows[n] > rows[home]]
    assert forward == []


def test_help_loads_no_numerical_library():
    script = (
        "import sys; from skcqte._cli.arguments import make_parser;"
        "make_parser().format_help();"
        "print(sorted({'numpy', 'pandas', 'sklearn', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_every_public_name_is_there_after_a_bare_import():
    assert set(skcqte.__all__) <= set(dir(skcqte))
    for name in skcqte.__all__:
        assert getattr(skcqte, name).__name__.rpartition(".")[2] == name
    assert not hasattr(skcqte, "nothing")
