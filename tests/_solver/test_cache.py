"""Compiled code is cached where it can be, and never outlives its source."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skcqte

SCRIPT = (
    "import numpy as np; from skcqte._solver import cells;"
    "y = np.array([1.0, 7, 9]).reshape(1, 1, 1, 3);"
    "print(cells.__file__, cells.fit_location(y, y[0] > 0, 0.5).item())"
)


@pytest.fixture
def solver(tmp_path):
    """The solver's folder in a copy of the package, with any cache that it has."""
    package = shutil.copytree(Path(skcqte.__file__).parent, tmp_path / "skcqte")
    (package / "__init__.py").write_text("")  # nothing else needs to load
    return package / "_solver"


def median(solver, **environment):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=solver.parents[1],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        check=True,
    )
    path, value = done.stdout.rsplit(maxsplit=1)
    assert Path(path).parent == solver
    return float(value)


def test_a_change_to_a_helper_is_compiled(solver):
    assert median(solver) == 7
    helper = solver / "least_squares.py"
    helper.write_text(helper.read_text().replace("= value / ", "= 2 * value / "))
    assert median(solver) == 14


def test_runs_where_no_cache_can_be_written(solver):
    # A file in place of each cache folder stops even root from writing there.
    blocked = solver / "__pycache__"
    shutil.rmtree(blocked, ignore_errors=True)
    blocked.touch()
    homes = ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR")
    assert median(solver, **dict.fromkeys(homes, str(blocked))) == 7
    assert not list(solver.rglob("*.nbi"))
