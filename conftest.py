"""What the examples in the docs and docstrings need in order to run as tests."""

import os
import sys

import pytest

# Containers often forbid bytecode. Each process that a test starts would then spend ten
# seconds on compiling the libraries again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(autouse=True, scope="session")
def _libraries():
    import matplotlib as mpl
    import sklearn  # noqa: F401 (loads the libraries whose threads are limited below)
    from threadpoolctl import threadpool_limits

    mpl.use("agg")
    threadpool_limits(1)  # the tests already run on every core


@pytest.fixture(autouse=True)
def _sandbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
