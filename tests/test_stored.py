"""What each release let users store still opens, with the same numbers."""

import json
import pickle
import shlex
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcqte._cli import main
from skcqte.diagnostics import check_design

RELEASES = sorted((Path(__file__).parent / "stored").iterdir())


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_pickled_estimators(folder):
    stored = pickle.loads((folder / "fitted.pkl").read_bytes())
    X = pd.read_csv(folder / "experiment.csv").drop(columns="income")
    now = {
        "summary": stored["sweep"].summary(),
        "predictions": stored["sweep"].predict(X),
        "coef": stored["model"].coef_at([0.5]),
        "truth": stored["simulator"].sample(10, state_effect=0.1).true_effects,
    }
    for name, expected in stored["expected"].items():
        assert_allclose(now[name], expected)
    assert check_design(stored["sweep"]).n_days == X["day"].nunique()


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_json_result_can_be_repeated(folder, monkeypatch, capsys):
    stored = json.loads((folder / "result.json").read_text())
    monkeypatch.chdir(folder)
    assert main(shlex.split(stored["settings"]["command_line"])[1:]) == 0
    now = json.loads(capsys.readouterr().out)
    assert now["format_version"] == stored["format_version"]
    for part in ("settings", "model"):
        assert {key: now[part][key] for key in stored[part]} == stored[part]
    before = pd.DataFrame(stored["summary"])
    pd.testing.assert_frame_equal(pd.DataFrame(now["summary"])[before.columns], before)
