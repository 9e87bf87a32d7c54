import io
import sys

import pytest

import mfbo
from mfbo._kriging import progress


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_fit_shows_progress_on_a_terminal_alone(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    mfbo.Surrogate().fit([[0.0], [0.3], [0.6], [1.0]], [1.0, 2.0, 2.5, 1.5])
    assert ("Fitting 4 runs: step" in stream.getvalue(), bool(stream.getvalue())) == (terminal, terminal)
