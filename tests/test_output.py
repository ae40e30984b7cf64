"""Files are written whole or not at all."""

import os
from pathlib import Path

import pytest

from skcqte._output import write_whole


@pytest.mark.parametrize("error", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_last_good_file(monkeypatch, error):
    def fail(_):
        raise error

    write_whole("report.html", "good")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        write_whole("report.html", "next")
    assert (os.listdir(), Path("report.html").read_text()) == (["report.html"], "good")
